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
/// A read does not wait out a failover for its atime.
const UPDATE_TIMEOUT: Duration = Duration::from_millis(500);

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
            let update = Box::pin(self.metadata.submit(Operation::MarkAccessed { ino }));
            let _ = timeout(UPDATE_TIMEOUT, update).await;
        }
    }
}
