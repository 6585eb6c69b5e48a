//! Says that a recovery waits, or that it was cancelled.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_common::util::clock::{BootClock, Clock};
use ringfs_common::wire::notice::Notice;
use tokio::time::sleep;

use super::Metadata;
use super::blocking::blocking;
use super::era::Era;
use super::folder::Folder;
use super::pending::{self, Cancelled};
use crate::notices::NoticeSource;

const CHECK_PERIOD: Duration = Duration::from_millis(500);

pub(crate) struct RecoveryNotices {
    /// This server's.
    name: String,
    metadata: Arc<Metadata>,
    folder: Folder,
    cancelled: Mutex<Option<Cancelled>>,
}

impl RecoveryNotices {
    pub fn new(name: String, metadata: Arc<Metadata>, folder: PathBuf) -> Arc<Self> {
        Arc::new(Self { name, metadata, folder: Folder(folder), cancelled: Mutex::default() })
    }

    /// Returns once there is nothing left to say, as only a restart can bring a new recovery.
    pub async fn run(self: Arc<Self>) {
        loop {
            let (folder, is_pending) =
                (self.folder.clone(), self.metadata.node().recovery().is_some());
            let era = Era::of(self.metadata.cluster.map().epoch);
            let cancelled = blocking(move || pending::last_cancelled(&folder)).await;
            // A later recovery that took effect settles the matter.
            *self.cancelled.lock() = cancelled.filter(|cancelled| cancelled.era > era);
            if !is_pending && self.cancelled.lock().is_none() {
                return;
            }
            sleep(BootClock.until_next(CHECK_PERIOD)).await;
        }
    }
}

impl NoticeSource for RecoveryNotices {
    fn notices(&self) -> Vec<Notice> {
        let (name, node) = (&self.name, self.metadata.node());
        if node.recovery().is_some() {
            let progress = node.resumption.progress();
            let mut next = match &progress.blockers[..] {
                [] => "wait a few seconds".into(),
                blockers => blockers.join("; "),
            };
            if !(progress.is_announced || progress.is_decided) {
                next += &format!(
                    "; to give it up, stop {name} and run `ringfs metadata cancel {name}.toml --data PATH`"
                );
            }
            let what = format!("a restore or recovery of the namespace waits on server {name}");
            return vec![Notice::problem("recovery_pending", what, next)];
        }
        Vec::from_iter(self.cancelled.lock().as_ref().map(|Cancelled { path, reason, .. }| {
            let what = format!(
                "a restore or recovery on server {name} was cancelled and changed nothing, because {reason}"
            );
            let next = format!(
                "to roll the cluster back on purpose, follow docs/recovery.md; to dismiss this, \
                 remove {path:?} on {name}"
            );
            Notice::warning("recovery_cancelled", what, next)
        }))
    }
}
