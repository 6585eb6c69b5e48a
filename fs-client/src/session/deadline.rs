//! Until when something that the leader has granted can be relied on.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_common::util::clock::Clock;

pub struct Deadline {
    /// It goes on while the machine is suspended.
    clock: Arc<dyn Clock>,
    until: Mutex<Duration>,
}

impl Deadline {
    /// One that has passed.
    pub fn new(clock: Arc<dyn Clock>) -> Self {
        Self { clock, until: Mutex::default() }
    }

    /// By the clock.
    pub fn set(&self, until: Duration) {
        *self.until.lock() = until;
    }

    pub fn clear(&self) {
        self.set(Duration::ZERO);
    }

    pub fn left(&self) -> Duration {
        self.until.lock().saturating_sub(self.clock.now())
    }

    pub fn is_ahead(&self) -> bool {
        !self.left().is_zero()
    }
}
