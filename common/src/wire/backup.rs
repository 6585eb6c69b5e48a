//! The backups of the namespace that a server keeps on its own disk.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::inode::Timestamp;

/// Any server answers, with or without a leader.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListBackups;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BackupList {
    /// Zero if the server makes none.
    pub interval: Duration,
    /// Oldest first.
    pub files: Vec<BackupFile>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BackupFile {
    /// On the server's machine.
    pub path: String,
    pub made: Timestamp,
    pub bytes: u64,
    /// The server's namespace has not changed since.
    pub is_current: bool,
}

crate::calls! {
    ListBackups => BackupList;
}
