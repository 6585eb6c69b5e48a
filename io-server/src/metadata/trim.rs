//! Starts checkpoints, and drops from the log what they hold.

use std::time::Duration;

use openraft::Instant as _;
use openraft::async_runtime::WatchReceiver;
use tokio::time::sleep;

use super::raft::retention::Follower;
use super::raft_node::RaftNode;

/// Kept in memory after a checkpoint, so that a follower which is a little behind needs no snapshot.
const KEPT_BYTES: usize = 8 << 20;
/// The same, when the log must make do with few segments.
const KEPT_BYTES_WHEN_LOW: usize = 1 << 20;
const RETRY_PAUSE: Duration = Duration::from_millis(20);
/// While entries are kept on the disk for a follower.
const REVIEW_PERIOD: Duration = Duration::from_secs(1);

impl RaftNode {
    pub async fn trim_log(&self) {
        let mut snapshots = self.raft.watch_snapshot_progress();
        loop {
            let is_held = match snapshots.get() {
                Some(saved) => self.trim_up_to(saved.index).await,
                None => false,
            };
            loop {
                tokio::select! {
                    () = self.machine.checkpoint_due.notified() => {
                        let _ = self.raft.trigger().snapshot().await;
                        // Raft ignores the request while it builds a snapshot.
                        sleep(RETRY_PAUSE).await;
                    }
                    Ok(()) = snapshots.changed() => break,
                    () = sleep(REVIEW_PERIOD), if is_held => break,
                }
            }
        }
    }

    /// `saved` is the last entry in a checkpoint. Tells whether a follower holds the purge back.
    async fn trim_up_to(&self, saved: u64) -> bool {
        let room = self.measure_room().await.ok();
        let is_low = room.is_some_and(|room| room.is_low());
        let old = self.log.index_before_last(if is_low { KEPT_BYTES_WHEN_LOW } else { KEPT_BYTES });
        let unloaded = self.log.inspect(|log| log.purged).map(|purged| purged.index);
        let Some(old) = old.map(|old| old.min(saved)).max(unloaded) else { return false };
        let needed = self.peers.retention.needed_after(&self.followers());
        let held = needed.filter(|&at| at < old && room.is_some_and(|room| room.may_keep_log()));
        if held.is_some() {
            // The watchdog knows why a log is closed.
            let _ = self.log.unload(old);
        }
        let index = held.unwrap_or(old);
        self.peers.retention.note_purge(index);
        let _ = self.raft.trigger().purge_log(index).await;
        held.is_some()
    }

    /// None unless this node leads.
    fn followers(&self) -> Vec<Follower> {
        let metrics = self.raft.metrics().borrow_watched().clone();
        let heard = metrics.heartbeat.unwrap_or_default();
        let all = metrics.replication.into_iter().flatten().filter(|(id, _)| *id != self.id);
        all.map(|(id, matched)| Follower {
            id,
            matched: matched.map(|entry| entry.index),
            silence: heard.get(&id).and_then(|at| Some(at.as_ref()?.elapsed())),
        })
        .collect()
    }
}
