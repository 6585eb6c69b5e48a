//! Lets repair run flat out on an idle server, and makes it give way on a busy one.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};

/// Enough copies in flight to fill a link while others wait for disks.
pub const COPIES_AT_ONCE: usize = 8;
/// On a busy server one copy takes this many permits.
const BUSY_PERMITS: u32 = 4;
/// A busy server copies for a quarter of the time. Two neighbours copy to a returning server, which
/// then keeps at least half its link for clients.
const PAUSE_FACTOR: u32 = 3;
/// A server is busy for this long after a client's request.
const BUSY_FOR: Duration = Duration::from_millis(500);
/// A copy that was slow because it failed must not stop repair for long.
const MAX_PAUSE: Duration = Duration::from_secs(1);

pub struct Throttle {
    permits: Semaphore,
    /// The count of client requests, and when it was last seen to rise.
    activity: Mutex<(u64, Option<Instant>)>,
}

impl Default for Throttle {
    fn default() -> Self {
        Self { permits: Semaphore::new(COPIES_AT_ONCE), activity: Mutex::default() }
    }
}

impl Throttle {
    pub async fn run<T>(&self, client_requests: &AtomicU64, copy: impl Future<Output = T>) -> T {
        let is_busy = self.is_busy(client_requests.load(Ordering::Relaxed));
        let _guard = self.permits.acquire_many(if is_busy { BUSY_PERMITS } else { 1 }).await;
        let started = Instant::now();
        let result = copy.await;
        if is_busy {
            sleep(MAX_PAUSE.min(started.elapsed() * PAUSE_FACTOR)).await;
        }
        result
    }

    fn is_busy(&self, requests: u64) -> bool {
        let mut activity = self.activity.lock();
        if activity.0 != requests {
            *activity = (requests, Some(Instant::now()));
        }
        activity.1.is_some_and(|last| last.elapsed() < BUSY_FOR)
    }
}
