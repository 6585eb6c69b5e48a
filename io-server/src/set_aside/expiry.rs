//! When the blocks that are set aside are erased.

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use ringfs_common::cluster::ids::Ino;
use ringfs_common::net::client::ClusterClient;
use ringfs_common::wire::Error;
use ringfs_common::wire::namespace::{DescribeFiles, Ownership};
use ringfs_common::wire::salvage::SetAsideReason;
use tokio::time::{Instant, sleep};

use super::SetAside;

/// Outlasts a weekend and a short holiday.
pub const GRACE_PERIOD: Duration = Duration::from_secs(7 * 24 * 3600);
/// Freed blocks give way below the larger of these, which no client fills between two checks.
const ROOM_SHARE: u64 = 20;
const ROOM_BYTES: u64 = 256 << 20;
const ROOM_CHECK: Duration = Duration::from_millis(250);
/// The pause after a review of all files, for each of them and at least.
const REVIEW_PAUSE_PER_FILE: Duration = Duration::from_millis(10);
const MIN_REVIEW_PAUSE: Duration = Duration::from_secs(2);
/// Keeps one question to the leader short.
const OWNERS_AT_ONCE: usize = 256;

impl SetAside {
    /// Never returns.
    pub async fn keep_expiring(self: Arc<Self>, cluster: Arc<ClusterClient>) {
        let make_room = async {
            let mut next_review = Instant::now();
            loop {
                if self.files.lock().is_empty() {
                    self.added.notified().await;
                }
                if !self.has_room() || Instant::now() >= next_review {
                    let _ = self.on_thread(|this| this.expire(SystemTime::now())).await;
                    next_review = Instant::now() + self.review_pause();
                }
                sleep(ROOM_CHECK).await;
            }
        };
        // Apart, because it may wait for a leader.
        let follow_deletes = async {
            loop {
                sleep(self.review_pause()).await;
                let _ = self.free_those_of_deleted_files(&cluster).await;
            }
        };
        futures::join!(make_room, follow_deletes);
    }

    fn review_pause(&self) -> Duration {
        MIN_REVIEW_PAUSE.max(REVIEW_PAUSE_PER_FILE * self.files.lock().len() as u32)
    }

    /// In bytes.
    fn lack_of_room(&self) -> u64 {
        let space = self.store.space();
        ROOM_BYTES.max(space.total_bytes / ROOM_SHARE).saturating_sub(space.free_bytes)
    }

    pub(super) fn has_room(&self) -> bool {
        self.lack_of_room() == 0
    }

    /// The files that have blocks set aside for this reason, oldest first.
    fn by_age(&self, wanted: SetAsideReason) -> Vec<(SystemTime, Ino)> {
        let files = self.files.lock();
        let chosen = files.iter().filter(|((_, reason), _)| *reason == wanted);
        let mut found: Vec<_> = chosen.map(|(&(ino, _), file)| (file.last_added, ino)).collect();
        drop(files);
        found.sort_unstable();
        found
    }

    /// Erases the freed blocks that are past their grace period, or else in the way. It blocks.
    pub(super) fn expire(&self, now: SystemTime) -> io::Result<()> {
        // The store's figure follows only later.
        let mut lacking = self.lack_of_room();
        for (last_added, ino) in self.by_age(SetAsideReason::Freed) {
            if lacking == 0 && now < last_added + GRACE_PERIOD {
                break;
            }
            let bytes = self.folder.read().bytes(ino, SetAsideReason::Freed)?;
            let blocks = self.remove(ino, SetAsideReason::Freed)?;
            log::info!("erased {blocks} freed block(s) of inode {ino}");
            lacking = lacking.saturating_sub(bytes);
        }
        Ok(())
    }

    async fn free_those_of_deleted_files(
        self: &Arc<Self>,
        cluster: &ClusterClient,
    ) -> Result<(), Error> {
        for files in self.by_age(SetAsideReason::Doubtful).chunks(OWNERS_AT_ONCE) {
            let call = DescribeFiles {
                inos: files.iter().map(|&(_, ino)| ino).collect(),
                with_paths: false,
            };
            let owners = cluster.call_leader(&call).await?;
            for (ino, owner) in call.inos.into_iter().zip(owners) {
                if owner == Ownership::Nobody {
                    self.on_thread(move |this| this.free(ino)).await?;
                }
            }
        }
        Ok(())
    }

    /// It blocks.
    pub(super) fn free(&self, ino: Ino) -> io::Result<()> {
        let folder = self.folder.write();
        folder.free(ino)?;
        let summary = folder.summary(ino, SetAsideReason::Freed)?;
        let mut files = self.files.lock();
        files.remove(&(ino, SetAsideReason::Doubtful));
        files.insert((ino, SetAsideReason::Freed), summary);
        Ok(())
    }
}
