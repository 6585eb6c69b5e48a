//! epoll, as far as tokio uses it.

use std::ffi::{c_int, c_uint};
use std::time::Duration;

use libc::epoll_event;

use super::system::deadline;
use super::threads::YIELD_TIME;
use crate::descriptors::{Descriptor, Errno, Object, Poller, is_simulated};
use crate::os;

fn wait_for_events(poller: Descriptor, milliseconds: c_int) -> Result<(), Errno> {
    if os::with(|os| os.descriptors.poller(poller).map(|poller| !poller.ready.is_empty()))? {
        return Ok(());
    }
    let limit = u64::try_from(milliseconds).ok().map(Duration::from_millis);
    let until = limit.and_then(|limit| deadline(limit.max(YIELD_TIME), false));
    let set_waiter =
        |waiter| os::with(|os| os.descriptors.poller(poller).map(|p| p.waiter = waiter));
    set_waiter(os::current())?;
    os::wait(until);
    set_waiter(None)
}

intercept! {
    fn epoll_create1(flags: c_int) -> c_int {
        Ok(os::with(|os| os.open(Object::Poller(Poller::default()))))
    }

    fn eventfd(count: c_uint, flags: c_int) -> c_int {
        Ok(os::with(|os| os.open(Object::Event)))
    }

    fn epoll_ctl(poller: c_int, operation: c_int, watched: c_int, event: *mut epoll_event) -> c_int {
        // Tokio's pipe for signals is real, and stays silent.
        if !is_simulated(watched) {
            return Ok(0);
        }
        let token = (operation != libc::EPOLL_CTL_DEL).then(|| (*event).u64);
        os::with(|os| {
            os.descriptors.watch(Descriptor(poller), Descriptor(watched), token)?;
            if os.socket(Descriptor(watched)).is_ok_and(|socket| !socket.received.is_empty()) {
                os.note_readable(Descriptor(watched));
            }
            Ok(0)
        })
    }

    fn epoll_wait(poller: c_int, events: *mut epoll_event, room: c_int, milliseconds: c_int) -> c_int {
        wait_for_events(Descriptor(poller), milliseconds)?;
        os::with(|os| {
            let ready = &mut os.descriptors.poller(Descriptor(poller))?.ready;
            let count = ready.len().min(room as usize);
            for (index, token) in ready.drain(..count).enumerate() {
                events.add(index).write(epoll_event { events: libc::EPOLLIN as u32, u64: token });
            }
            Ok(count as c_int)
        })
    }
}
