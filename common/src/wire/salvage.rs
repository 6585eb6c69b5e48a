//! An administrator's calls on the blocks that one server has set aside.

use serde::{Deserialize, Serialize};

use super::block::Stamp;
use super::namespace::Ownership;
use crate::cluster::ids::{BlockIndex, Ino};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SetAsideReason {
    /// Its file lacks the block, and this copy may be out of date. Kept for as long as the file.
    Doubtful,
    /// No file seems to need it. Kept for a grace period, while there is room.
    Freed,
}

/// Lists files by inode number, from this one on. An empty reply is the last.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListSetAside {
    pub from: Ino,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SetAsideFile {
    pub ino: Ino,
    pub owner: Ownership,
    pub reason: SetAsideReason,
    pub blocks: u64,
    /// When the last of them was set aside, in seconds since 1970.
    pub at_seconds: u64,
}

/// Lists one file's blocks in order, after this one. An empty reply is the last.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListSetAsideBlocks {
    pub ino: Ino,
    pub after: Option<SetAsideBlock>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SetAsideBlock {
    pub index: BlockIndex,
    pub stamp: Stamp,
    pub reason: SetAsideReason,
}

/// The payload holds the block. The reply lists its damaged pages, which are zeros there.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadSetAside {
    pub ino: Ino,
    pub block: SetAsideBlock,
}

/// The reply counts the blocks that were erased.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiscardSetAside {
    pub ino: Ino,
}

crate::calls! {
    ListSetAside => Vec<SetAsideFile>;
    ListSetAsideBlocks => Vec<SetAsideBlock>;
    ReadSetAside => Vec<u32>;
    DiscardSetAside => u64;
}
