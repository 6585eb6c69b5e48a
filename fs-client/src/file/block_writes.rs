//! The writes of one file that are not yet on their chains.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use ringfs_common::cluster::ids::BlockIndex;

use super::changes::ChangeNumber;
use super::dirty_ranges::DirtyRanges;
use crate::trace::Calls;

/// Changes to one block that go out in one write.
pub struct PendingWrite {
    pub dirty_ranges: DirtyRanges,
    /// The oldest change in it.
    pub first_change: ChangeNumber,
    /// What it has taken from the write buffer.
    pub buffer_bytes: usize,
    /// It goes out as soon as it has a permit. Until then it is delayed, to gather more changes.
    pub is_ready: bool,
    /// For the debug log: the calls whose changes it has.
    pub calls: Calls,
}

/// A block has at most one write in flight, and one behind it.
#[derive(Default)]
struct Block {
    /// The write that new changes join.
    waiting: Option<PendingWrite>,
    /// Whether a task is sending this block's writes.
    has_sender: bool,
    /// The first change of the write in flight.
    in_flight: Option<ChangeNumber>,
}

#[derive(Default)]
pub struct BlockWrites {
    /// The blocks that have a write waiting or in flight.
    blocks: BTreeMap<BlockIndex, Block>,
    /// The first change and the block of each of those writes.
    unacknowledged: BTreeSet<(ChangeNumber, BlockIndex)>,
    /// Blocks whose writes failed, and which the next publish must leave out.
    failed: BTreeSet<BlockIndex>,
    /// How many writes wait for a dead chain.
    pub stalled: usize,
}

impl BlockWrites {
    pub fn indexes(&self) -> Vec<BlockIndex> {
        self.blocks.keys().copied().collect()
    }

    pub fn contains(&self, index: BlockIndex) -> bool {
        self.blocks.contains_key(&index)
    }

    /// The write that `change` joins.
    pub fn waiting(&mut self, index: BlockIndex, change: ChangeNumber) -> &mut PendingWrite {
        self.blocks.entry(index).or_default().waiting.get_or_insert_with(|| {
            self.unacknowledged.insert((change, index));
            let (dirty_ranges, calls) = Default::default();
            PendingWrite {
                dirty_ranges,
                first_change: change,
                buffer_bytes: 0,
                is_ready: false,
                calls,
            }
        })
    }

    /// Ends a write's delay. Returns its bytes, and whether the block needs a task to send it.
    pub fn mark_ready(&mut self, index: BlockIndex) -> Option<(usize, bool)> {
        let block = self.blocks.get_mut(&index)?;
        let pending = block.waiting.as_mut().filter(|pending| !pending.is_ready)?;
        pending.is_ready = true;
        pending.calls.add_current();
        Some((pending.buffer_bytes, !std::mem::replace(&mut block.has_sender, true)))
    }

    /// With nothing ready, the block's task ends.
    pub fn take_ready(&mut self, index: BlockIndex) -> Option<PendingWrite> {
        let block = self.blocks.get_mut(&index)?;
        let pending = block.waiting.take_if(|pending| pending.is_ready);
        block.in_flight = pending.as_ref().map(|pending| pending.first_change);
        block.has_sender = pending.is_some();
        if !block.has_sender && block.waiting.is_none() {
            self.blocks.remove(&index);
        }
        pending
    }

    pub fn finish(&mut self, index: BlockIndex) {
        if let Some(first) = self.blocks.get_mut(&index).and_then(|block| block.in_flight.take()) {
            self.unacknowledged.remove(&(first, index));
        }
    }

    /// Tells whether it is the first since the last publish.
    pub fn mark_failed(&mut self, index: BlockIndex) -> bool {
        self.failed.insert(index) && self.failed.len() == 1
    }

    pub fn has_failed(&self) -> bool {
        !self.failed.is_empty()
    }

    pub fn take_failed(&mut self) -> BTreeSet<BlockIndex> {
        std::mem::take(&mut self.failed)
    }

    /// The first change of the write that a read must wait for, and whether that write is unsent.
    pub fn before_read(
        &self,
        index: BlockIndex,
        bytes: &Range<u32>,
    ) -> Option<(ChangeNumber, bool)> {
        let block = self.blocks.get(&index)?;
        let waiting = block.waiting.as_ref().filter(|pending| pending.dirty_ranges.overlaps(bytes));
        waiting.map(|it| (it.first_change, true)).or(block.in_flight.map(|first| (first, false)))
    }

    pub fn has_ended(&self, index: BlockIndex, first_change: ChangeNumber) -> bool {
        !self.unacknowledged.contains(&(first_change, index))
    }

    pub fn have_ended_through(&self, change: ChangeNumber) -> bool {
        self.unacknowledged.first().is_none_or(|&(first, _)| first > change)
    }

    /// Returns the writes that are not in flight.
    pub fn discard(&mut self) -> Vec<PendingWrite> {
        let mut discarded = Vec::new();
        self.blocks.retain(|&index, block| {
            if let Some(pending) = block.waiting.take() {
                self.unacknowledged.remove(&(pending.first_change, index));
                discarded.push(pending);
            }
            block.has_sender
        });
        self.failed.clear();
        discarded
    }
}
