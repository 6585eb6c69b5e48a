//! How long a leader may answer on the strength of its voters' last acknowledgement.

use std::time::Duration;

use openraft::{Instant as _, TokioInstant as Instant};
use parking_lot::Mutex;

use super::config::VOTE_HOLD_OFF;

/// `VOTE_HOLD_OFF`, less 10% for clocks that run apart.
pub const READ_LEASE: Duration = Duration::from_millis(270);
/// Far below any real suspension, and within the margin that the lease leaves.
const CLOCK_SLACK: Duration = Duration::from_millis(10);

const _: () = assert!(READ_LEASE.as_nanos() * 10 <= VOTE_HOLD_OFF.as_nanos() * 9);

/// openraft's clock stands still while the machine is suspended, and the voters' clocks do not.
pub struct ReadLease {
    /// Both clocks, as they were when this machine was last seen to wake.
    woke: Mutex<(Duration, Instant)>,
}

impl ReadLease {
    pub fn new(since_boot: Duration, now: Instant) -> Self {
        Self { woke: Mutex::new((since_boot, now)) }
    }

    /// `acknowledged` is when the leader sent the latest message that a majority has answered.
    /// Read `since_boot` before `now`, so that a delay between them is not taken for a suspension.
    pub fn holds(&self, acknowledged: Instant, since_boot: Duration, now: Instant) -> bool {
        let mut woke = self.woke.lock();
        if since_boot.saturating_sub(woke.0) > now.saturating_duration_since(woke.1) + CLOCK_SLACK {
            *woke = (since_boot, now);
        }
        acknowledged > woke.1 && now < acknowledged + READ_LEASE
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lease_ends_with_time_and_with_a_suspension() {
        let (start, millis) = (Instant::now(), Duration::from_millis);
        let lease = ReadLease::new(millis(0), start);
        let holds = |acknowledged, now, suspended: u64| {
            lease.holds(start + millis(acknowledged), millis(now + suspended), start + millis(now))
        };
        assert!(holds(100, 369, 0));
        assert!(!holds(100, 370, 0));
        assert!(!holds(400, 401, 5000));
        assert!(!holds(400, 402, 5000));
        assert!(holds(403, 404, 5000));
    }
}
