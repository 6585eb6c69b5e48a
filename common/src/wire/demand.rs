//! Calls and reports about load, and about the extra copies of hot blocks.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::block::Stamp;
use crate::cluster::ids::{Epoch, Generation, ServerId};
use crate::cluster::placement::BlockKey;
use crate::cluster::policy::target;
#[doc(hidden)]
pub use crate::deprecated::wire_demand::*;

/// What a server has measured of itself. Rates count bytes, and a fixed cost for each request.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Load {
    /// The rate at which reads have been seen to queue. Zero until they have.
    pub capacity: u64,
    pub is_saturated: bool,
    /// In thousandths of a core.
    pub spare_cpu: u32,
    pub uptime_seconds: u64,
    /// Since the process started.
    pub requests: u64,
    pub late_requests: u64,
    /// The shortest wait that each group of clients has lately reported. Zero where none has.
    pub link_micros: [u32; target::CLIENT_GROUPS],
    /// Of the chains that this server heads.
    pub hot_blocks: Vec<HotBlock>,
    /// The memory that holds extra copies of other servers' hot blocks.
    pub held_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HotBlock {
    pub key: BlockKey,
    pub level: u8,
    pub holders: Vec<ServerId>,
}

/// Asks the head for an extra copy, or for more time with one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Borrow {
    pub key: BlockKey,
    pub epoch: Epoch,
    /// If the block is still at this stamp, the reply has no payload.
    pub held: Option<Stamp>,
    /// The cost of the reads served since the last call.
    pub served: u64,
}

/// The right to serve an extra copy for a while.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CopyLease {
    pub stamp: Stamp,
    pub generation: Generation,
    /// Counted from when the call was sent. Until then the block changes only after a `Recall`.
    pub lasts: Duration,
    pub holders: Vec<ServerId>,
}

/// Ends the lease on an extra copy, and any that is still on its way.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Recall {
    pub key: BlockKey,
}

crate::calls! {
    Borrow => CopyLease;
    Recall => ();
}
