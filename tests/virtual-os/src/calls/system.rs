//! Clocks, random numbers, and what else a program asks about its machine.

use std::ffi::{c_char, c_int, c_uint, c_ulong, c_void};
use std::time::Duration;

use libc::{clockid_t, timespec};
use rand::RngCore;

use crate::descriptors::Errno;
use crate::os;

/// The calendar time at the start. Any will do.
const CALENDAR_START: Duration = Duration::from_secs(1_800_000_000);

/// Passing the turn to a thread on another core costs several times as much.
pub fn keep_to_one_core() {
    // SAFETY: the set is plain bits, and is as large as the call is told.
    unsafe {
        let mut cores: libc::cpu_set_t = std::mem::zeroed();
        libc::CPU_SET(libc::sched_getcpu() as usize, &mut cores);
        libc::sched_setaffinity(0, size_of_val(&cores), &raw const cores);
    }
}

pub fn duration(time: &timespec) -> Duration {
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// From the machine's clock to the true one.
pub fn deadline(time: Duration, is_absolute: bool) -> Option<Duration> {
    os::with(|os| {
        let now = os.scheduler.now();
        let machine = os.own_machine();
        machine.true_time(if is_absolute { time } else { machine.clock(now).checked_add(time)? })
    })
}

/// # Safety
/// `buffer` must have room for `length` bytes.
pub unsafe fn fill_randomly(buffer: *mut u8, length: usize) -> isize {
    if length > 0 {
        // SAFETY: as the caller promises.
        os::with(|os| os.rng.fill_bytes(unsafe { std::slice::from_raw_parts_mut(buffer, length) }));
    }
    length as isize
}

intercept! {
    fn clock_gettime(clock: clockid_t, time: *mut timespec) -> c_int {
        let reading = os::with(|os| {
            let now = os.scheduler.read_clock();
            if clock == libc::CLOCK_REALTIME { CALENDAR_START + now } else { os.own_machine().clock(now) }
        });
        *time = timespec { tv_sec: reading.as_secs() as _, tv_nsec: reading.subsec_nanos().into() };
        Ok(0)
    }

    fn clock_nanosleep(clock: clockid_t, flags: c_int, time: *const timespec, left: *mut timespec) -> c_int {
        os::wait(deadline(duration(&*time), flags & libc::TIMER_ABSTIME != 0));
        Ok(0)
    }

    fn nanosleep(time: *const timespec, left: *mut timespec) -> c_int {
        os::wait(deadline(duration(&*time), false));
        Ok(0)
    }

    fn getrandom(buffer: *mut c_void, length: usize, flags: c_uint) -> isize {
        Ok(fill_randomly(buffer.cast(), length))
    }

    fn getloadavg(loads: *mut f64, count: c_int) -> c_int {
        std::slice::from_raw_parts_mut(loads, count as usize).fill(0.0);
        Ok(count)
    }

    fn geteuid() -> c_int {
        Ok(0)
    }

    // The test's device is the whole of a mount.
    fn mount(source: *const c_char, target: *const c_char, kind: *const c_char, flags: c_ulong, data: *const c_void) -> c_int {
        Ok(0)
    }

    fn umount2(target: *const c_char, flags: c_int) -> c_int {
        Ok(0)
    }
}
