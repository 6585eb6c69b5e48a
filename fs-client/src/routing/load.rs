//! Predicts which server will answer a read soonest.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_common::cluster::ids::ServerId;
use tokio::time::Instant;

/// A request costs about as much time as moving this many bytes.
pub(super) const REQUEST_COST: u64 = 64 << 10;
/// Until measured: a byte per nanosecond.
const INITIAL_SECONDS_PER_COST: f64 = 1e-9;
/// The weight of the newest measurement.
const SMOOTHING: f64 = 0.125;
/// An unused server looks twice as quick after this long, so one that was slow is tried again.
const RECOVERY_TIME: Duration = Duration::from_millis(500);
/// A second request costs bandwidth, so it goes out only when the first is far overdue.
const OVERDUE_FACTOR: f64 = 4.0;
const OVERDUE_MARGIN: Duration = Duration::from_millis(30);
/// A failure counts as an answer this slow.
const FAILURE_PENALTY: Duration = Duration::from_millis(100);

struct Load {
    /// The bytes of the reads in flight, plus `REQUEST_COST` for each.
    queued_cost: u64,
    seconds_per_cost: f64,
    measured: Instant,
    /// How long the last answered read took.
    last_wait: Duration,
}

impl Load {
    fn seconds_per_cost(&self, now: Instant) -> f64 {
        if self.queued_cost > 0 {
            return self.seconds_per_cost;
        }
        self.seconds_per_cost / (1.0 + (now - self.measured).div_duration_f64(RECOVERY_TIME))
    }
}

#[derive(Default)]
pub struct Loads(Mutex<BTreeMap<ServerId, Load>>);

impl Loads {
    /// The one that would answer a small read soonest. One that has not been tried comes first.
    pub fn fastest(&self, servers: &[ServerId]) -> Option<ServerId> {
        let (loads, now) = (self.0.lock(), Instant::now());
        let wait =
            |load: &Load| (load.queued_cost + REQUEST_COST) as f64 * load.seconds_per_cost(now);
        let wait = |server: &ServerId| loads.get(server).map_or(0.0, wait);
        servers.iter().copied().min_by(|a, b| wait(a).total_cmp(&wait(b)))
    }

    /// Removes the quickest of `servers`, and queues a read of `bytes` on it.
    pub fn take_fastest(
        &self,
        servers: &mut Vec<ServerId>,
        bytes: usize,
    ) -> Option<PendingRead<'_>> {
        let cost = bytes as u64 + REQUEST_COST;
        let now = Instant::now();
        let mut loads = self.0.lock();
        let mut wait = |server: &ServerId| {
            let fresh = Load {
                queued_cost: 0,
                seconds_per_cost: INITIAL_SECONDS_PER_COST,
                measured: now,
                last_wait: Duration::ZERO,
            };
            let load = loads.entry(*server).or_insert(fresh);
            (load.queued_cost + cost) as f64 * load.seconds_per_cost(now)
        };
        let (position, expected) =
            servers.iter().map(&mut wait).enumerate().min_by(|a, b| a.1.total_cmp(&b.1))?;
        let server = servers.remove(position);
        let load = loads.get_mut(&server)?;
        load.queued_cost += cost;
        let (queue, usual_wait) = (load.queued_cost, load.last_wait);
        let expected = Duration::from_secs_f64(expected);
        Some(PendingRead {
            loads: self,
            server,
            cost,
            queue,
            expected,
            usual_wait,
            sent: now,
            took: None,
        })
    }
}

/// A read in flight. Dropping it takes the read off its server's queue.
pub struct PendingRead<'a> {
    loads: &'a Loads,
    server: ServerId,
    cost: u64,
    /// The cost of this read and of those ahead of it.
    queue: u64,
    expected: Duration,
    usual_wait: Duration,
    sent: Instant,
    took: Option<Duration>,
}

impl PendingRead<'_> {
    pub fn server(&self) -> ServerId {
        self.server
    }

    pub fn usual_wait(&self) -> Duration {
        self.usual_wait
    }

    /// How long to wait for it before a second server is asked too.
    pub fn hedge_delay(&self) -> Duration {
        self.expected.mul_f64(OVERDUE_FACTOR) + OVERDUE_MARGIN
    }

    pub fn finish(mut self, succeeded: bool) {
        let took = self.sent.elapsed();
        self.took = Some(if succeeded { took } else { took.max(FAILURE_PENALTY) });
    }
}

impl Drop for PendingRead<'_> {
    fn drop(&mut self) {
        // An abandoned read would have taken at least as long as it has.
        let took = self.took.unwrap_or_else(|| self.sent.elapsed().max(self.expected));
        if let Some(load) = self.loads.0.lock().get_mut(&self.server) {
            load.queued_cost -= self.cost;
            load.seconds_per_cost +=
                SMOOTHING * (took.as_secs_f64() / self.queue as f64 - load.seconds_per_cost);
            load.measured = Instant::now();
            load.last_wait = self.took.unwrap_or(load.last_wait);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAIR: [ServerId; 2] = [ServerId(0), ServerId(1)];

    fn take(loads: &Loads) -> PendingRead<'_> {
        loads.take_fastest(&mut PAIR.to_vec(), 1 << 20).unwrap()
    }

    #[tokio::test(start_paused = true)]
    async fn equal_servers_share_the_queue() {
        let loads = Loads::default();
        let reads: Vec<_> = (0..10).map(|_| take(&loads)).collect();
        assert_eq!(reads.iter().filter(|read| read.server() == PAIR[0]).count(), 5);
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_server_is_avoided_but_not_for_ever() {
        let loads = Loads::default();
        let mut slow_reads = 0;
        for _ in 0..10_000 {
            let read = take(&loads);
            let is_slow = read.server() == PAIR[0];
            slow_reads += u32::from(is_slow);
            sleep(if is_slow { 50 } else { 2 }).await;
            read.finish(true);
        }
        assert!((2..100).contains(&slow_reads), "{slow_reads}");
    }

    async fn sleep(milliseconds: u64) {
        tokio::time::sleep(Duration::from_millis(milliseconds)).await;
    }
}
