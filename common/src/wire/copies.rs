//! Calls that decide which copy of a block is current, and keep the one that may not be.

use serde::{Deserialize, Serialize};

use super::salvage::SetAsideReason;
use crate::cluster::ids::{Epoch, Generation, Incarnation};
use crate::cluster::map::{FormerMember, MissedBlocks};
use crate::cluster::placement::{BlockKey, ChainId};

/// From the head of chains that are short of members, to the leader, before it acknowledges a
/// change. The reply says of each block whether its chain still has that epoch.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RecordMissed {
    pub blocks: Vec<(BlockKey, Epoch)>,
}

impl RecordMissed {
    pub const MAX_BLOCKS: usize = 4096;
}

/// Answered by the leader.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetFormerMembers {
    pub chain: ChainId,
}

/// Has the head take the joining member's copy, if that is newer than its own.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Adopt {
    pub key: BlockKey,
    pub epoch: Epoch,
}

/// Has a server set aside a copy of its block, which the caller is about to remove or replace.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeepCopy {
    pub key: BlockKey,
    pub reason: SetAsideReason,
    /// The file has no data there and is of this generation. A copy from before that has been
    /// truncated away, and is not kept.
    pub truncated_in: Option<Generation>,
}

/// From the leader to the server that is to take over a chain which waits at this epoch: move
/// these blocks out of the store.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SetAsideMissed {
    pub chain: ChainId,
    pub epoch: Epoch,
    pub missed: MissedBlocks,
    /// Another process of the server may have a better folder, and refuses.
    pub incarnation: Incarnation,
}

crate::calls! {
    RecordMissed => Vec<bool>;
    GetFormerMembers => Vec<FormerMember>;
    Adopt => ();
    KeepCopy => ();
    SetAsideMissed => ();
}
