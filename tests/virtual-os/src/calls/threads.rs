//! Starting, joining and waking threads.

use std::cell::Cell;
use std::ffi::{c_int, c_long, c_void};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use libc::{pthread_attr_t, pthread_t, timespec};

use super::system::{deadline, duration, fill_randomly};
use crate::descriptors::Errno;
use crate::machine::Process;
use crate::os;
use crate::scheduler::{ThreadId, Turn};

/// So that a thread which spins lets time pass.
pub const YIELD_TIME: Duration = Duration::from_micros(5);

type Routine = extern "C" fn(*mut c_void) -> *mut c_void;

struct Start {
    thread: ThreadId,
    turn: &'static Turn,
    routine: Routine,
    argument: *mut c_void,
}

thread_local! {
    /// Of the next thread that this one starts, if not its own.
    static NEXT_PROCESS: Cell<Option<Process>> = const { Cell::new(None) };
}

pub fn spawn_in(process: Process, main: impl FnOnce() + Send + 'static) {
    NEXT_PROCESS.set(Some(process));
    std::thread::spawn(main);
}

pub fn real_futex(word: &AtomicU32, operation: c_int, value: u32) {
    let (number, operation) = (libc::SYS_futex, operation | libc::FUTEX_PRIVATE_FLAG);
    let (word, timeout) = (word.as_ptr(), 0);
    // SAFETY: the word is live, and neither operation takes another pointer.
    unsafe {
        real!(syscall(number: c_long, word: *mut u32, operation: c_int, value: u32, timeout: usize) -> c_long)
    };
}

/// A key's destructor runs after those of the thread-locals, which may still wake other threads.
fn end_with_this_thread() {
    static KEY: OnceLock<libc::pthread_key_t> = OnceLock::new();
    extern "C" fn end(_: *mut c_void) {
        os::end_thread();
    }
    let make_key = || {
        let mut key = 0;
        // SAFETY: it writes one key.
        assert_eq!(unsafe { libc::pthread_key_create(&raw mut key, Some(end)) }, 0);
        key
    };
    // SAFETY: the value is never followed.
    unsafe { libc::pthread_setspecific(*KEY.get_or_init(make_key), std::ptr::dangling()) };
}

extern "C" fn start_thread(start: *mut c_void) -> *mut c_void {
    // SAFETY: `pthread_create` below made the box, for this thread alone.
    let start = *unsafe { Box::from_raw(start.cast::<Start>()) };
    os::enter(start.thread, start.turn);
    end_with_this_thread();
    (start.routine)(start.argument)
}

fn wait_on_futex(word: &AtomicU32, expected: u32, until: Option<Duration>) -> Result<(), Errno> {
    if word.load(Ordering::SeqCst) != expected {
        return Err(Errno(libc::EAGAIN));
    }
    let (address, me) = (word.as_ptr().addr(), os::current().expect("the thread is simulated"));
    os::with(|os| os.scheduler.join_futex(address, me));
    if os::wait(until) {
        return Ok(());
    }
    os::with(|os| os.scheduler.leave_futex(address, me));
    Err(Errno(libc::ETIMEDOUT))
}

/// # Safety
/// As for the system call.
unsafe fn futex(word: usize, operation: c_int, value: u32, time: usize) -> Result<c_long, Errno> {
    match operation & !libc::FUTEX_PRIVATE_FLAG {
        libc::FUTEX_WAKE => Ok(os::with(|os| os.scheduler.wake_futex(word, value as usize)) as _),
        operation @ (libc::FUTEX_WAIT | libc::FUTEX_WAIT_BITSET) => {
            // SAFETY: a wait names a live word, and a time or null.
            let (word, time) =
                unsafe { (AtomicU32::from_ptr(word as _), (time as *const timespec).as_ref()) };
            let is_absolute = operation == libc::FUTEX_WAIT_BITSET;
            let until = time.and_then(|time| deadline(duration(time), is_absolute));
            wait_on_futex(word, value, until).map(|()| 0)
        }
        other => unimplemented!("futex operation {other}"),
    }
}

intercept! {
    fn pthread_create(id: *mut pthread_t, attributes: *const pthread_attr_t, routine: Routine, argument: *mut c_void) -> c_int {
        let (thread, turn) = os::with(|os| {
            let process = NEXT_PROCESS.take().unwrap_or_else(|| os.own_process());
            os.scheduler.add_thread(process)
        });
        let start = Box::into_raw(Box::new(Start { thread, turn, routine, argument })).cast();
        let routine = start_thread;
        let status = real!(pthread_create(id: *mut pthread_t, attributes: *const pthread_attr_t, routine: Routine, start: *mut c_void) -> c_int);
        assert_eq!(status, 0, "cannot start a thread");
        os::with(|os| os.scheduler.pthreads.insert(*id, thread));
        Ok(0)
    }

    fn pthread_join(id: pthread_t, result: *mut *mut c_void) -> c_int {
        let me = os::current().expect("the thread is simulated");
        while !os::with(|os| os.scheduler.has_ended(os.scheduler.pthreads[&id], me)) {
            os::wait(None);
        }
        Ok(real!(pthread_join(id: pthread_t, result: *mut *mut c_void) -> c_int))
    }

    // To name a stack that overflows, Rust would keep a tree of threads by their stacks' addresses.
    // Its nodes would shift everything else on the heap.
    fn pthread_getattr_np(id: pthread_t, attributes: *mut pthread_attr_t) -> c_int {
        Ok(libc::ENOSYS)
    }

    fn sched_yield() -> c_int {
        os::pause(YIELD_TIME);
        Ok(0)
    }

    fn syscall(number: c_long, first: usize, second: usize, third: usize, fourth: usize, fifth: usize, sixth: usize) -> c_long {
        match number {
            libc::SYS_futex => futex(first, second as c_int, third as u32, fourth),
            libc::SYS_getrandom => Ok(fill_randomly(first as _, second) as _),
            _ => Err(Errno(libc::ENOSYS)),
        }
    }
}
