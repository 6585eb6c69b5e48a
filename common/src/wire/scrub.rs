//! Calls of the scrub, which reads every copy before a program needs it.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::block::BlockManifest;
use crate::cluster::ids::{Epoch, Ino};
use crate::cluster::placement::{BlockKey, ChainId};

/// Asks one server about its latest pass over the chains that it heads.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Scrub {
    Look,
    /// Starts a pass, unless this very one has begun. Without a rate in bytes per second, it runs
    /// as repair does: flat out while no client needs the server.
    Start {
        pass: PassId,
        rate: Option<u64>,
    },
}

/// Drawn at random by whoever starts the pass.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PassId(pub u64);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pass {
    pub id: PassId,
    pub is_running: bool,
    pub chains_checked: BTreeSet<ChainId>,
    pub findings: Findings,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Findings {
    pub blocks: u64,
    /// Read from the disks, counting every copy.
    pub bytes: u64,
    pub pages_mended: u64,
    /// Blocks that a member lacked, or held in an older state.
    pub copies_replaced: u64,
    /// Blocks that no file owned.
    pub blocks_freed: u64,
    /// Blocks that are gone, have a page that no copy has right, or differ for no known reason.
    pub blocks_damaged: u64,
    /// The paths of the first [`Findings::MAX_FILES`] such files. An unlinked one's is empty.
    pub damaged_files: BTreeMap<Ino, Bytes>,
}

impl Findings {
    /// With paths of the greatest length, these still fit in one message. The log names them all.
    pub const MAX_FILES: usize = 500;

    pub fn add(&mut self, more: Self) {
        self.blocks += more.blocks;
        self.bytes += more.bytes;
        self.pages_mended += more.pages_mended;
        self.copies_replaced += more.copies_replaced;
        self.blocks_freed += more.blocks_freed;
        self.blocks_damaged += more.blocks_damaged;
        let room = Self::MAX_FILES.saturating_sub(self.damaged_files.len());
        self.damaged_files.extend(more.damaged_files.into_iter().take(room));
    }
}

/// From the head: read this block from the disk, and repair what can be repaired.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VerifyBlock {
    pub key: BlockKey,
    pub epoch: Epoch,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Verified {
    /// After any repair.
    pub copy: Option<BlockManifest>,
    pub pages_mended: u32,
}

crate::calls! {
    Scrub => Pass;
    VerifyBlock => Verified;
}
