//! Lets repair run flat out until clients feel it, and then makes it give way.
//!
//! The measure is the time that clients spend waiting for this server, per second: the mean number
//! of their requests that are under way. A few quick reads add up to little, whatever repair does.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};

use crate::chain::Replica;

/// Enough whole blocks in flight to fill a link while others wait for disks.
pub const COPIES_AT_ONCE: usize = 8;
/// A copy takes a permit for each unit of its bytes, within these bounds.
const UNIT_BYTES: usize = 16 << 10;
const MIN_PERMITS: usize = 2;
const MAX_PERMITS: usize = 64;
/// Repair starts to give way at the first number of waiting requests, and does so fully at the second.
const WAITING: Range<f64> = 0.25..1.0;
/// It then runs a quarter as many copies, for a quarter of the time. Two neighbours copy to a
/// returning server, which so keeps at least half its link for clients.
const SLOWING: f64 = 3.0;
const SAMPLE_PERIOD: Duration = Duration::from_millis(250);
/// A copy that was slow because it failed must not stop repair for long.
const MAX_PAUSE: Duration = Duration::from_secs(1);

struct Sample {
    at: Instant,
    /// The clients' total at that time.
    waited: Duration,
    waiting: f64,
}

pub struct Throttle {
    replica: Arc<Replica>,
    permits: Semaphore,
    sample: Mutex<Sample>,
    /// Keeps work that can wait from queueing ahead of last copies.
    background: Semaphore,
    /// Held by such work while `urgent` is not zero.
    background_turn: tokio::sync::Mutex<()>,
    urgent: AtomicUsize,
}

/// While it lives, work that can wait goes one block at a time.
pub struct Urgent<'a>(&'a AtomicUsize);

impl Drop for Urgent<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Throttle {
    pub fn new(replica: Arc<Replica>) -> Self {
        Self {
            replica,
            permits: Semaphore::new(COPIES_AT_ONCE * MAX_PERMITS),
            sample: Mutex::new(Sample { at: Instant::now(), waited: Duration::ZERO, waiting: 0.0 }),
            background: Semaphore::new(COPIES_AT_ONCE),
            background_turn: Default::default(),
            urgent: AtomicUsize::new(0),
        }
    }

    pub fn begin_urgent(&self) -> Urgent<'_> {
        self.urgent.fetch_add(1, Ordering::Relaxed);
        Urgent(&self.urgent)
    }

    /// For work on a whole block that gives no chain a missing copy.
    pub async fn run_background<T>(&self, work: impl Future<Output = T>) -> T {
        let _place = self.background.acquire().await;
        if self.urgent.load(Ordering::Relaxed) == 0 {
            return self.run(usize::MAX, work).await;
        }
        // Not behind all the urgent copies, as deletes wait for a file that is moving.
        let _turn = self.background_turn.lock().await;
        self.paced(work).await
    }

    pub async fn run<T>(&self, bytes: usize, copy: impl Future<Output = T>) -> T {
        let permits = (bytes / UNIT_BYTES).clamp(MIN_PERMITS, MAX_PERMITS) as f64;
        let _guard = self.permits.acquire_many((permits * (1.0 + self.slowing())) as u32).await;
        self.paced(copy).await
    }

    async fn paced<T>(&self, copy: impl Future<Output = T>) -> T {
        let started = Instant::now();
        let result = copy.await;
        let pause = started.elapsed().mul_f64(self.slowing());
        if !pause.is_zero() {
            sleep(pause.min(MAX_PAUSE)).await;
        }
        result
    }

    fn slowing(&self) -> f64 {
        self.sample.lock().slowing(Instant::now(), self.replica.client_wait())
    }
}

impl Sample {
    fn slowing(&mut self, now: Instant, waited: Duration) -> f64 {
        if now >= self.at + SAMPLE_PERIOD {
            let latest = waited.saturating_sub(self.waited).div_duration_f64(now - self.at);
            // It gives way at once, and comes back by halves.
            let former = self.waiting.min(2.0 * WAITING.end);
            *self = Self { at: now, waited, waiting: latest.max(former.midpoint(latest)) };
        }
        SLOWING * ((self.waiting - WAITING.start) / (WAITING.end - WAITING.start)).clamp(0.0, 1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repair_gives_way_to_the_time_that_clients_wait_and_not_to_their_number_of_calls() {
        let mut sample = Sample { at: Instant::now(), waited: Duration::ZERO, waiting: 0.0 };
        let mut second = |calls: u32, micros_each| {
            let waited = sample.waited + Duration::from_micros(micros_each) * calls;
            sample.slowing(sample.at + Duration::from_secs(1), waited)
        };
        assert_eq!([second(20, 5000), second(1000, 200)], [0.0; 2]);
        assert_eq!(second(200, 40_000), SLOWING);
        let easing = [(); 4].map(|()| second(0, 0));
        assert!(easing.is_sorted_by(|a, b| a >= b) && easing[1] > 0.0 && easing[3] == 0.0);
    }
}
