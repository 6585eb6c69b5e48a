//! Wall-clock times as people read them.

use std::time::{Duration, UNIX_EPOCH};

use crate::wire::inode::Timestamp;

/// The end of the year 9999, which is the last that RFC 3339 can write.
const MAX_SECONDS: i64 = 253_402_300_799;

/// In UTC, such as `2026-03-01T12:00:00Z`.
pub fn format_date(at: Timestamp) -> String {
    let since = Duration::from_secs(at.seconds.clamp(0, MAX_SECONDS) as u64);
    humantime::format_rfc3339_seconds(UNIX_EPOCH + since).to_string()
}

/// In whole seconds. `None` for a time in the future.
pub fn age(at: Timestamp) -> Option<Duration> {
    u64::try_from(Timestamp::now().seconds.saturating_sub(at.seconds)).ok().map(Duration::from_secs)
}
