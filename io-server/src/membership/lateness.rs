//! How late heartbeats have lately been, which tells a busy sender from a dead one.
//!
//! It decides only how long to wait beyond what the leases demand. Nothing that it says, or that
//! another server's says, can make one unsafe.

use std::time::Duration;

use super::lease::{HEARTBEAT_PERIOD, LEASE_EXPIRY};

/// Spans the pauses of a bursty load, and forgets one stall within a minute.
const HALF_LIFE: Duration = Duration::from_secs(10);
/// A silence is suspect once it is this many times the longest gap that is remembered.
const GAPS: u32 = 4;

#[derive(Default)]
pub(crate) struct Lateness {
    worst: Duration,
    /// When `worst` was seen.
    at: Duration,
}

impl Lateness {
    /// `gap` is the time between two heartbeats of one sender.
    pub fn record(&mut self, now: Duration, gap: Duration) {
        let late = gap.min(LEASE_EXPIRY).saturating_sub(HEARTBEAT_PERIOD);
        if late > self.remembered(now) {
            *self = Self { worst: late, at: now };
        }
    }

    /// The silence after which a sender is taken for dead: 400 ms if all have been punctual.
    pub fn patience(&self, now: Duration) -> Duration {
        (HEARTBEAT_PERIOD + self.remembered(now)) * GAPS
    }

    fn remembered(&self, now: Duration) -> Duration {
        self.worst.mul_f64(0.5f64.powf(now.saturating_sub(self.at).div_duration_f64(HALF_LIFE)))
    }
}
