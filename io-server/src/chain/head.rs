//! The head's job: it puts the changes to a block in order.

use std::sync::atomic::Ordering;

use bytes::Bytes;
use ringfs_common::cluster::ids::{Epoch, Generation};
use ringfs_common::cluster::map::Chain;
use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::planted::Bug;
use ringfs_common::util::buffer::PAGE_BYTES;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{
    BlockState, Edit, IfAbsent, PageRun, SpacePriority, Stamp, WriteBlock,
};
use ringfs_common::wire::salvage::SetAsideReason;

use super::change::BlockChange;
use super::locks::Exclusive;
use super::{ChainView, Replica, TraceId, count, pages};
use crate::set_aside::Trim;

/// A retry is applied twice only if this many other clients write the block before it arrives.
const REMEMBERED_WRITERS: usize = 16;

/// A block that this server has locked as the head of its chain.
pub(super) struct HeadLock<'a> {
    pub lock: Exclusive<'a>,
    /// Checked after the lock was taken.
    pub view: ChainView,
    /// That of the head's copy. `None` if the block is absent.
    pub state: Option<BlockState>,
}

impl HeadLock<'_> {
    fn change_to(
        &self,
        to: Option<BlockState>,
        runs: Vec<PageRun>,
        priority: SpacePriority,
    ) -> BlockChange {
        if let Some((old, new)) = self.state.as_ref().zip(to.as_ref()) {
            assert!(old.generation <= new.generation, "a block's generation never falls");
        }
        let from = self.state.as_ref().map(|state| state.stamp);
        let (key, epoch) = (self.lock.key(), self.view.chain().epoch);
        // Epochs and the counter rise, so stamps do. The old stamp is the disk's, so unchecked.
        let is_stamped_now = to.as_ref().is_none_or(|new| new.stamp.epoch == epoch);
        assert!(is_stamped_now, "the head stamps each change in its own epoch");
        BlockChange { key, epoch, from, to, runs, priority }
    }
}

impl Replica {
    /// Succeeds once the write is on stable storage on every member of its chain.
    pub async fn write(&self, write: WriteBlock, payload: Bytes) -> Result<(), Error> {
        let (id, key) = (TraceId::of_write(&write), write.key);
        log::debug!(
            "{id} {}: arrived with {} bytes, in epoch {}",
            self.role(key),
            payload.len(),
            write.epoch
        );
        let result = self.apply_write(&write, payload).await;
        match &result {
            Ok(()) => log::debug!("{id} {}: durable on every member", self.role(key)),
            Err(error) => log::debug!("{id} {}: failed: {error}", self.role(key)),
        }
        result
    }

    /// A client that cannot reach the head has another member relay its write.
    fn role(&self, key: BlockKey) -> &'static str {
        let head = self.cluster.map().chain(key.chain()).and_then(Chain::head);
        if head == Some(self.me) { "head" } else { "relay" }
    }

    async fn apply_write(&self, write: &WriteBlock, payload: Bytes) -> Result<(), Error> {
        count(&self.counters.client_requests, 1);
        self.await_epoch(write.epoch).await;
        let id = write.key.chain();
        let view = self.check_serving(id, write.epoch)?;
        if !pages::are_valid_edits(&write.edits, &payload, view.map.block_size) {
            return Err(Error::Malformed);
        }
        let head = view.chain().current[0];
        if head != self.me {
            return self.call_member(head, (id, write.epoch), write, payload).await.map(drop);
        }

        if let Some(former) = write.former_class {
            Box::pin(self.migrate_for_write(write, former)).await?;
        }
        let block = self.lock_as_head(write.key, write.epoch).await?;
        if block.state.is_none()
            && self.fences.lock().is_truncated_after(write.key, write.generation)
        {
            return Err(Error::OldGeneration);
        }
        let mut writers = block.state.as_ref().map(|s| s.writers.clone()).unwrap_or_default();
        if writers.iter().any(|w| w.session == write.id.session && w.sequence >= write.id.sequence)
            && !Bug::WriteAppliedTwice.is_planted()
        {
            // The first attempt may not have reached the end of the chain.
            return self.restamp(block).await;
        }
        let may_create = match write.if_absent {
            IfAbsent::Make => !block.view.chain().lost_data,
            IfAbsent::Refuse => false,
            IfAbsent::MakeAnyway => true,
        };
        match &block.state {
            Some(state) if state.generation > write.generation => return Err(Error::OldGeneration),
            None if !may_create => return Err(Error::Lost),
            _ => {}
        }
        let priority =
            if payload.is_empty() { SpacePriority::Upkeep } else { SpacePriority::Growth };
        let is_full = |&member| block.view.map.is_full(member);
        if priority == SpacePriority::Growth && block.view.chain().current.iter().any(is_full) {
            return Err(Error::NoSpace);
        }
        writers.retain(|writer| writer.session != write.id.session);
        writers.insert(0, write.id);
        writers.truncate(REMEMBERED_WRITERS);
        let state =
            BlockState { stamp: self.next_stamp(&block), generation: write.generation, writers };
        self.edit_block(&block, Some(state), &write.edits, payload, priority).await
    }

    /// Drops the block's bytes from `keep` on, unless it has seen this truncate already.
    /// Tells whether there was anything to do.
    pub(crate) async fn truncate(
        &self,
        key: BlockKey,
        epoch: Epoch,
        keep: u32,
        generation: Generation,
    ) -> Result<bool, Error> {
        let block = self.lock_as_head(key, epoch).await?;
        let Some(old) = block.state.clone().filter(|state| state.generation < generation) else {
            if self.is_unsettled(key) {
                self.restamp(block).await?;
            } else if block.state.is_some() {
                // An interrupted attempt may have reached this member, and not a former one.
                self.record_missed(&block.view, key).await?;
            }
            return Ok(false);
        };
        if generation.since_recovery() == Some(0) {
            self.keep_trimmed(&block, Trim { from: keep, generation }).await?;
            if keep == 0 {
                // Under a namespace that has data there, it must read as lost and not as zeros.
                return self
                    .edit_block(&block, None, &[], Bytes::new(), SpacePriority::Upkeep)
                    .await
                    .map(|()| true);
            }
        }
        if keep == 0 && !self.store.is_lost(key) && self.store.is_empty(key).await? {
            // Or each truncate would rewrite every block that the file has ever had.
            let removed = self.edit_block(&block, None, &[], Bytes::new(), SpacePriority::Upkeep);
            return removed.await.map(|()| true);
        }
        // The block stays until the next truncate: its generation turns a late write away.
        let state = BlockState { stamp: self.next_stamp(&block), generation, ..old };
        let end = block.view.map.block_size.bytes();
        let edits = Vec::from_iter((keep < end).then_some(Edit::Zero(keep..end)));
        let last_page = keep / PAGE_BYTES;
        match self
            .edit_block(&block, Some(state.clone()), &edits, Bytes::new(), SpacePriority::Upkeep)
            .await
        {
            // Otherwise the truncate waits until the page can be repaired.
            Err(Error::Damaged) if Box::pin(self.is_beyond_repair(&block, last_page)).await? => {
                let runs = pages::ending_in_lost_page(last_page, block.view.map.block_size);
                let change = block.change_to(Some(state), runs, SpacePriority::Upkeep);
                self.apply(&block.lock, &change, Bytes::new()).await?;
            }
            result => result?,
        }
        Ok(true)
    }

    /// Removes the block if it is from a generation before `before`, and tells whether it was.
    pub(crate) async fn delete(
        &self,
        key: BlockKey,
        epoch: Epoch,
        before: Generation,
    ) -> Result<bool, Error> {
        let block = self.lock_as_head(key, epoch).await?;
        if block.state.as_ref().is_some_and(|state| state.generation >= before) {
            return Ok(false);
        }
        if before.since_recovery() == Some(1) {
            // The file may have moved to this class after the recovered namespace was saved.
            self.keep_copy(key, SetAsideReason::Freed).await?;
        }
        self.edit_block(&block, None, &[], Bytes::new(), SpacePriority::Upkeep).await.map(|()| true)
    }

    /// Makes every member's copy equal to the head's.
    pub async fn settle(&self, key: BlockKey, epoch: Epoch) -> Result<(), Error> {
        self.await_epoch(epoch).await;
        self.restamp(self.lock_as_head(key, epoch).await?).await
    }

    /// The new stamp keeps any forward that is still on its way from applying afterwards.
    pub(super) async fn restamp(&self, block: HeadLock<'_>) -> Result<(), Error> {
        let state =
            block.state.clone().map(|old| BlockState { stamp: self.next_stamp(&block), ..old });
        self.edit_block(&block, state, &[], Bytes::new(), SpacePriority::Upkeep).await
    }

    pub(super) async fn lock_as_head(
        &self,
        key: BlockKey,
        epoch: Epoch,
    ) -> Result<HeadLock<'_>, Error> {
        let lock = self.locks.exclusive(key).await;
        let mut state = self.store.state(key).await?;
        if self.store.is_lost(key) {
            Box::pin(self.restore_lost(&lock)).await?;
            state = self.store.state(key).await?;
        }
        let view = self.check_serving(key.chain(), epoch)?;
        if view.chain().head() != Some(self.me) {
            return Err(Error::WrongEpoch(view.map.epoch));
        }
        Ok(HeadLock { lock, view, state })
    }

    /// Unique, because a chain has one head process in each of its epochs.
    pub(super) fn next_stamp(&self, block: &HeadLock<'_>) -> Stamp {
        assert_eq!(block.view.chain().head(), Some(self.me), "only the head gives stamps");
        Stamp {
            epoch: block.view.chain().epoch,
            counter: self.stamp_counter.fetch_add(1, Ordering::Relaxed),
        }
    }

    pub(super) async fn edit_block(
        &self,
        block: &HeadLock<'_>,
        to: Option<BlockState>,
        edits: &[Edit],
        payload: Bytes,
        priority: SpacePriority,
    ) -> Result<(), Error> {
        self.check_editable(block, edits)?;
        // Only the head reads before it writes: the other members get whole pages.
        let partial = if block.state.is_some() { pages::partial_pages(edits) } else { Vec::new() };
        let old = self.read_with_repair(&block.lock, &partial).await?;
        let (runs, payload) = pages::to_whole_pages(edits, payload, &old);
        debug_assert!(
            pages::are_valid_runs(&runs, &payload, block.view.map.block_size),
            "the head sends what mirrors accept"
        );
        self.apply(&block.lock, &block.change_to(to, runs, priority), payload).await
    }
}
