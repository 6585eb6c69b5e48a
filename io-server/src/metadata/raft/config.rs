//! Raft's timing and options.

use std::time::Duration;

use openraft::{Config, SnapshotPolicy};
use ringfs_common::util::clock::TICK_INTERVAL;

/// A voter that has heard from the leader elects nobody else for this long. The leader's read lease
/// rests on it, so it is the same in every release, and adapts to nothing.
pub const VOTE_HOLD_OFF: Duration = Duration::from_millis(300);

pub fn config() -> Config {
    let millis = |duration: Duration| duration.as_millis() as u64;
    let config = Config {
        cluster_name: "ringfs".into(),
        heartbeat_interval: millis(TICK_INTERVAL),
        election_timeout_min: millis(TICK_INTERVAL * 2),
        election_timeout_max: millis(VOTE_HOLD_OFF),
        // The node sends the heartbeats, and chooses when to stand.
        enable_tick: false,
        enable_elect: false,
        // What was in memory is gone, so a restarted leader must win a new term.
        enable_leader_restore: Some(false),
        // Damage to a follower's last write looks like a torn one. That must not stop the leader.
        allow_log_reversion: Some(true),
        // Checkpoints and purges go by bytes, which openraft does not count.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        max_payload_entries: 4096,
        backoff: "20ms 40ms ...200ms".into(),
        ..Config::default()
    };
    config.validate().expect("the constants above agree")
}
