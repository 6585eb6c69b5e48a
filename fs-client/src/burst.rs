//! When an exclusive lease is worth having, be it a directory's or a file's.

use std::time::Duration;

use tokio::time::Instant;

/// A lease costs two operations, so it is taken once this many calls have come in quick succession.
pub const CALLS_BEFORE_LEASE: u32 = 4;
/// A pause this long ends a burst.
const PAUSE: Duration = Duration::from_millis(300);
/// After a refusal or a recall, no lease on the inode is requested for up to this long.
pub const CONTENTION_BACKOFF: Duration = Duration::from_secs(2);

/// How many calls have come in quick succession, and when the last did.
#[derive(Default)]
pub struct CallBurst(Option<(u32, Instant)>);

impl CallBurst {
    /// Counts a call, and tells whether there have been enough for a lease.
    pub fn record_call(&mut self) -> bool {
        let before = self.0.filter(|_| !self.has_ended()).map_or(0, |(calls, _)| calls);
        self.0 = Some((before.saturating_add(1), Instant::now()));
        self.is_frequent()
    }

    pub fn is_frequent(&self) -> bool {
        !self.has_ended() && self.0.is_some_and(|(calls, _)| calls >= CALLS_BEFORE_LEASE)
    }

    /// Counts the time until now as part of the burst.
    pub fn prolong(&mut self) {
        self.0 = Some((self.0.map_or(0, |(calls, _)| calls), Instant::now()));
    }

    pub fn has_ended(&self) -> bool {
        self.0.is_none_or(|(_, last)| last.elapsed() > PAUSE)
    }
}
