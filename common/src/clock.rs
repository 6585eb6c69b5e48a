//! The clock that leases run by.

use std::time::Duration;

/// Time since some fixed moment.
pub trait Clock: Send + Sync {
    fn now(&self) -> Duration;
}

/// Unlike `Instant`, it keeps counting while the machine is suspended.
pub struct BootClock;

impl Clock for BootClock {
    fn now(&self) -> Duration {
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: the pointer is to a live `timespec`, and the call writes nothing else.
        let status = unsafe { libc::clock_gettime(libc::CLOCK_BOOTTIME, &raw mut time) };
        assert_eq!(status, 0, "Linux has this clock");
        Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
    }
}
