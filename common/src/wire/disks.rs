//! Calls about the disks of one server.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::cluster::Space;
use crate::cluster::ids::{Epoch, Incarnation};
use crate::cluster::map::GiveUp;
use crate::cluster::placement::ChainId;

/// Any server answers from memory.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetDisks;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DiskState {
    Up,
    /// Its blocks are moving to the server's other disks.
    Draining,
    /// It has no blocks and gets none, so it can be taken out.
    Drained,
    Failed,
    /// The server did not find it when it started.
    Missing,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskStatus {
    /// Its folder, on that server.
    pub path: String,
    pub state: DiskState,
    /// The server keeps the namespace and its own files there.
    pub has_metadata: bool,
    /// Zeros unless it is in service.
    pub space: Space,
    /// Reads and writes of blocks since the process started.
    pub requests: u64,
    /// Likewise.
    pub defragmented_bytes: u64,
}

/// Repeating it does no harm. The reply's error is text for the administrator.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ChangeDisk {
    pub path: String,
    pub action: DiskAction,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DiskAction {
    Drain,
    /// Puts the folder into service, whether it is empty or has the disk that it had.
    Add,
    /// For a disk that is drained, failed or missing.
    Remove(GiveUp),
}

/// From a server to the leader: all the chains that it has on disks which are out of service. The
/// reply lists those of `give_up` that it has given up as of that epoch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReportAbsent {
    pub incarnation: Incarnation,
    pub chains: BTreeSet<ChainId>,
    pub give_up: Vec<(ChainId, GiveUp)>,
}

crate::calls! {
    GetDisks => Vec<DiskStatus>;
    ChangeDisk => Result<(), String>;
    ReportAbsent => (Epoch, Vec<ChainId>);
}
