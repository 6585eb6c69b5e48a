//! When this server last finished a pass that met every copy.

use std::path::Path;
use std::time::Duration;

use ringfs_common::wire::inode::Timestamp;
use ringfs_common::wire::scrub::PassId;
use serde::{Deserialize, Serialize};

use super::checked_file::CheckedFile;
use super::record::Record;

/// A file of its own, so that the first release can still read the pass's [`Record`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct History {
    /// When this record was first made.
    pub began: Timestamp,
    pub last_complete: Option<Timestamp>,
    /// The latest pass to have checked a chain that was short of a member.
    pub incomplete_pass: Option<PassId>,
}

impl CheckedFile for History {
    const HEADER: &[u8] = b"ringfs-scrub-history 1\n";
}

impl History {
    /// Without the file, the pass that an earlier release finished last is all that is known.
    pub(super) fn load_or_begin(path: &Path, record: &Record) -> Self {
        let fresh =
            |last_complete| Self { began: Timestamp::now(), last_complete, incomplete_pass: None };
        match Self::load(path) {
            Ok(stored) => stored.unwrap_or_else(|| fresh(record.finished_at())),
            Err(error) => {
                log::warn!("cannot read {path:?}: {error}; the last scrub's date is forgotten");
                fresh(None)
            }
        }
    }

    /// How long the copies have gone unchecked.
    pub fn age(&self) -> Duration {
        let since = self.last_complete.unwrap_or(self.began).seconds;
        Duration::from_secs(Timestamp::now().seconds.saturating_sub(since).try_into().unwrap_or(0))
    }
}
