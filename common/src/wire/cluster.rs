//! Calls about the cluster itself: its leader, its map, its servers' health.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::cluster::ids::{DiskId, Epoch, Incarnation, ServerId, Term};
use crate::cluster::map::{AdminChange, ClusterMap};
use crate::cluster::placement::{ChainId, Class};
#[doc(hidden)]
pub use crate::deprecated::wire_cluster::*;

/// Asks any server who leads.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Locate;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Leader {
    pub term: Term,
    pub server: ServerId,
}

/// Any server answers as soon as it has a map newer than `after`, or with `None` after
/// [`WatchMap::HOLD`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WatchMap {
    pub after: Epoch,
}

impl WatchMap {
    pub const HOLD: Duration = Duration::from_secs(2);
}

/// Has the leader make a class's chains, if the map lacks them. The reply is the epoch that has them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UseClass {
    pub class: Class,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    /// Equal for servers that share one filesystem, so that its space is counted once.
    pub volume: u64,
    pub total_bytes: u64,
    /// What clients may still write: the reserve is left out.
    pub free_bytes: u64,
    /// Taken by this server's blocks.
    pub stored_bytes: u64,
    pub blocks: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RepairProgress {
    /// Chains that this server has yet to bring a joining member up to date in.
    pub chains_waiting: u32,
    /// Blocks whose copies may differ, after a write that was interrupted.
    pub blocks_unsettled: u32,
    /// Since the process started, as are the counts below.
    pub bytes_copied: u64,
    pub checksum_errors: u64,
    pub pages_mended: u64,
}

/// What a server says of itself with each heartbeat.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ServerMetrics {
    pub space: Space,
    pub repair: RepairProgress,
    /// Servers that this one needs and cannot reach.
    pub unreachable: Vec<ServerId>,
    pub load: super::demand::Load,
}

/// Sent by every server to the leader, to renew its lease.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Heartbeat {
    pub disk: DiskId,
    pub incarnation: Incarnation,
    /// Where the server now listens.
    pub address: String,
    /// The oldest map under which the server may still be serving reads.
    pub epoch: Epoch,
    /// The operator has agreed to give up the blocks whose last copy was on the former disk.
    pub accept_loss: bool,
    pub vitals: ServerMetrics,
}

/// The answer to a heartbeat.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LeaseStatus {
    /// The server may serve, once its map has this epoch.
    Leased(Epoch),
    /// Not admitted yet.
    Waiting,
    Refused(crate::cluster::map::Refusal),
}

/// From a server to the leader. The reply is the epoch of the map that reflects it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Report {
    /// The joining member of each chain, at that epoch, now has everything.
    CaughtUp(Vec<(ChainId, Epoch)>),
    /// The server has stopped serving, and will not start again in this incarnation.
    Leaving(Incarnation),
}

/// Has the leader change the map. The reply is the new epoch.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Administer {
    pub change: AdminChange,
}

/// Answered by the leader.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetStatus;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub epoch: Epoch,
    pub leader: ServerId,
    pub voters: Vec<ServerId>,
    /// Up in the map, and heard from just now.
    pub serving: Vec<ServerId>,
    /// The latest from each server that this leader has heard.
    pub vitals: BTreeMap<ServerId, ServerMetrics>,
    /// Why a running server is not admitted.
    pub refusals: BTreeMap<ServerId, crate::cluster::map::Refusal>,
    pub inodes: u64,
    /// Regular files in each class, counting those whose blocks are still to be freed.
    pub files: BTreeMap<Class, u64>,
    pub sessions: u32,
}

crate::calls! {
    Locate => Option<Leader>;
    WatchMap => Option<Arc<ClusterMap>>;
    UseClass => Epoch;
    Heartbeat => LeaseStatus;
    Report => Epoch;
    Administer => Epoch;
    GetStatus => Status;
}
