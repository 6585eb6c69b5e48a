//! Has each voter back its own copy of the namespace up, to its own disk.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_common::config::{ServerConfig, UpkeepConfig};
use ringfs_common::util::date::age;
use ringfs_common::util::units::format_duration;
use ringfs_common::wire::backup::BackupList;
use ringfs_common::wire::inode::Timestamp;
use ringfs_common::wire::notice::Notice;
use tokio::time::{Instant, sleep, sleep_until};

use super::file::Label;
use super::folder::BackupFolder;
use super::verify::verify;
use crate::metadata::Metadata;
use crate::metadata::blocking::blocking;
use crate::metadata::raft_node::RaftNode;
use crate::metadata::stored::Position;
use crate::notices::NoticeSource;

/// From a start to the first backup, which leaves the disk to catch-up meanwhile. Also how often a
/// server that cannot make one looks again.
const SETTLE_TIME: Duration = Duration::from_secs(60);
/// A failed backup may have cost as much as a whole one.
const RETRY_PAUSE: Duration = Duration::from_secs(600);

pub(crate) struct ScheduledBackups {
    /// This server's.
    name: String,
    metadata: Arc<Metadata>,
    folder: BackupFolder,
    /// Zero for never.
    interval: Duration,
    state: Mutex<State>,
}

struct State {
    /// Since when a backup has been due. It may lie ahead.
    due: Instant,
    /// The last entry that the newest backup holds, once this process has verified it.
    verified: Option<Position>,
    /// Why the last attempt failed, if it did.
    failure: Option<String>,
}

impl ScheduledBackups {
    pub fn new(
        config: &ServerConfig,
        upkeep: &UpkeepConfig,
        metadata: Arc<Metadata>,
        path: PathBuf,
    ) -> Arc<Self> {
        let (interval, keep) = (upkeep.backup_interval, upkeep.backup_keep.get().into());
        let due = Instant::now() + SETTLE_TIME.min(interval);
        Arc::new(Self {
            name: config.name.clone(),
            metadata,
            folder: BackupFolder { path, cluster_id: config.cluster.0, keep },
            interval,
            state: Mutex::new(State { due, verified: None, failure: None }),
        })
    }

    pub async fn list(&self) -> BackupList {
        let folder = self.folder.clone();
        let mut files = blocking(move || folder.list()).await;
        let (verified, node) = (self.state.lock().verified, self.metadata.node());
        if let Some(newest) = files.last_mut() {
            newest.is_current =
                verified.is_some() && verified == applied(&node) && node.has_leader();
        }
        BackupList { interval: self.interval, files }
    }

    /// Returns only if backups are turned off.
    pub async fn run(self: Arc<Self>) {
        if self.interval.is_zero() {
            return;
        }
        let pause = SETTLE_TIME.min(self.interval);
        sleep(pause).await;
        // Restarts must not push the older backups out.
        let newest_age = self.list().await.files.last().and_then(|newest| age(newest.made));
        self.state.lock().due +=
            newest_age.map_or(Duration::ZERO, |age| self.interval.saturating_sub(age));
        loop {
            let due = self.state.lock().due;
            sleep_until(due).await;
            let node = self.metadata.node();
            if !node.has_member(node.id) {
                let mut state = self.state.lock();
                (state.due, state.failure) = (Instant::now() + pause, None);
            } else if !node.has_leader() || node.recovery().is_some() {
                // Its copy may be behind. If this lasts, the backup shows as overdue.
                drop(node);
                sleep(pause).await;
            } else if let Err(error) = self.back_up(node).await {
                log::error!("the scheduled backup of the namespace failed: {error}");
                self.state.lock().failure = Some(error.to_string());
                sleep(RETRY_PAUSE.min(self.interval)).await;
            }
        }
    }

    async fn back_up(&self, node: Arc<RaftNode>) -> io::Result<()> {
        let (folder, position) = (self.folder.clone(), applied(&node));
        // An idle namespace needs no new file, as long as the one that it has is sound.
        let is_unchanged = self.state.lock().verified.is_none_or(|known| Some(known) == position);
        let is_current = move || {
            let summary = verify(&folder.newest()?).ok()?;
            Some((summary.term, summary.index) == position.map(|at| (at.term.0, at.index))?)
        };
        if !is_unchanged || blocking(is_current).await != Some(true) {
            // First, as a checkpoint takes room too.
            let folder = self.folder.clone();
            blocking(move || folder.prepare()).await?;
            let label = Label { made: Timestamp::now(), server: self.name.clone() };
            let (folder, image) = (self.folder.clone(), node.machine.checkpoint().await?);
            let path = blocking(move || folder.add(&image, &label)).await?;
            log::info!("the namespace is backed up in {path:?}");
        }
        let due = Instant::now() + self.interval;
        *self.state.lock() = State { due, verified: position, failure: None };
        Ok(())
    }
}

fn applied(node: &RaftNode) -> Option<Position> {
    node.machine.summary.borrow().header.applied
}

impl NoticeSource for ScheduledBackups {
    fn notices(&self) -> Vec<Notice> {
        let (name, state) = (&self.name, self.state.lock());
        let next = |advice| format!("{advice}; `ringfs metadata backups` lists those that exist");
        if let Some(failure) = &state.failure {
            let what = format!("server {name} cannot back up the namespace: {failure}");
            let next = next("free some space on its disk or repair it, and it tries again");
            return vec![Notice::warning("backup_failed", what, next)];
        }
        if self.interval.is_zero() || state.due.elapsed() <= self.interval {
            return Vec::new();
        }
        let what = format!(
            "server {name}'s backup of the namespace is more than {} overdue",
            format_duration(self.interval)
        );
        vec![Notice::warning(
            "backup_overdue",
            what,
            next("it needs a leader, and a disk that answers"),
        )]
    }
}
