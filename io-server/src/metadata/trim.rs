//! Starts checkpoints, and drops from the log what they hold.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::raft_node::RaftNode;

/// Kept after a checkpoint, so that a follower which is a little behind needs no snapshot.
const LOG_BYTES_KEPT: usize = 8 << 20;
/// Kept while a snapshot is on its way, so that its receiver can go on from the log.
const LOG_BYTES_KEPT_FOR_SNAPSHOT: usize = 96 << 20;
const RETRY_PAUSE: Duration = Duration::from_millis(20);

impl RaftNode {
    pub async fn trim_log(&self) {
        let mut snapshots = self.raft.watch_snapshot_progress();
        loop {
            tokio::select! {
                () = self.machine.checkpoint_due.notified() => {
                    let _ = self.raft.trigger().snapshot().await;
                    // Raft ignores the request while it builds a snapshot.
                    sleep(RETRY_PAUSE).await;
                }
                Ok(()) = snapshots.changed() => {
                    let is_sending = Arc::strong_count(&self.peers.snapshots_in_flight) > 1;
                    let kept = if is_sending { LOG_BYTES_KEPT_FOR_SNAPSHOT } else { LOG_BYTES_KEPT };
                    if let Some(index) = self.log.index_before_last(kept) {
                        let _ = self.raft.trigger().purge_log(index).await;
                    }
                }
            }
        }
    }
}
