//! A change to one block, as the members of its chain apply it.

use ringfs_common::cluster::ids::{Epoch, ForwardNumber};
use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::wire::block::{BlockState, Forward, PageRun, SpacePriority, Stamp};

/// A [`Forward`] without its number, which each sending draws anew.
#[derive(Clone)]
pub(super) struct BlockChange {
    pub key: BlockKey,
    /// The chain's. A member applies the change in no other.
    pub epoch: Epoch,
    /// The stamp that the copy must have. `None` if there must be no copy.
    pub from: Option<Stamp>,
    /// `None` removes the block.
    pub to: Option<BlockState>,
    /// The pages that change. Those that hold data are in the payload.
    pub runs: Vec<PageRun>,
    pub priority: SpacePriority,
}

impl BlockChange {
    pub fn to_forward(&self, number: ForwardNumber) -> Forward {
        let Self { key, epoch, from, to, runs, priority } = self.clone();
        Forward { key, epoch, number, from, to, runs, purpose: priority }
    }
}

impl From<Forward> for BlockChange {
    fn from(Forward { key, epoch, from, to, runs, purpose, .. }: Forward) -> Self {
        Self { key, epoch, from, to, runs, priority: purpose }
    }
}
