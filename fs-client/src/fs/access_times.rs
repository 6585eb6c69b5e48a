//! Keeps atime, on a mount that asks for it.

use std::time::Duration;

use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::{Kind, Timestamp};
use ringfs_common::wire::namespace::Operation;
use tokio::time::timeout;

use super::Filesystem;
use crate::options::AccessTimes;

/// `relatime` renews an atime of this age, as Linux does.
const MAX_AGE_SECONDS: i64 = 24 * 60 * 60;
/// A read waits this long for its atime, which outlasts a failover or a dead reader's lease.
const UPDATE_TIMEOUT: Duration = Duration::from_millis(2500);

impl Filesystem {
    pub(super) fn keeps_access_times(&self) -> bool {
        self.settings.access_times(Kind::File) != AccessTimes::Never
    }

    pub(super) fn is_access_time_due(&self, ino: Ino) -> bool {
        if !self.keeps_access_times() {
            return false;
        }
        let Ok(attr) = self.metadata.cache().attr_with_writes(ino) else { return false };
        match self.settings.access_times(attr.kind) {
            AccessTimes::Never => false,
            AccessTimes::Strict => true,
            AccessTimes::Relative => {
                attr.atime <= attr.mtime.max(attr.ctime)
                    || attr.atime.seconds <= Timestamp::now().seconds - MAX_AGE_SECONDS
            }
        }
    }

    /// A failure is no reason to fail the read.
    pub(super) async fn note_access(&self, ino: Ino) {
        if self.is_access_time_due(ino) {
            let (metadata, limit) = (self.metadata.clone(), self.timeout);
            let update = async move {
                let _ = timeout(limit, metadata.submit(Operation::MarkAccessed { ino })).await;
            };
            let _ = timeout(UPDATE_TIMEOUT.min(limit / 2), tokio::spawn(update)).await;
        }
    }
}
