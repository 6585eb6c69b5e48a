//! The clock that leases run by.

use std::time::Duration;

/// The period of heartbeats, and of the other work that never stops.
pub const TICK_INTERVAL: Duration = Duration::from_millis(100);

/// Time since some fixed moment.
pub trait Clock: Send + Sync {
    fn now(&self) -> Duration;

    /// The time to a coming multiple of `period`. Waking is most of what an idle process costs, and
    /// all work that sleeps by this shares one wake-up.
    fn until_next(&self, period: Duration) -> Duration {
        // A timer may fire a little early by this clock.
        let slack = period / 8;
        let past = (self.now() + slack).as_nanos() % period.as_nanos();
        period + slack - Duration::from_nanos(past as u64)
    }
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
