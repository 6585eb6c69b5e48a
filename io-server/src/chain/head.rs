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
use tokio::time::Instant;

use super::change::BlockChange;
use super::locks::Exclusive;
use super::merge::{WaitingWrite, is_retry, merge};
use super::{ChainView, Replica, TraceId, pages};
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
    /// The generation of the truncate that has made the block void.
    pub voided_in: Option<Generation>,
}

/// What becomes of a block that a truncate leaves with no bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Emptied {
    Removed,
    /// Until the next truncate, as a move or a server of the first release needs its generation.
    Kept,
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
        let began = Instant::now();
        let result = self.apply_write(&write, payload).await;
        self.count_request(began.elapsed());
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
        let (mut lock, mut may_merge) = match self.locks.try_exclusive(write.key) {
            Some(lock) => (lock, true),
            None => match Box::pin(self.wait_for_turn(write, &payload)).await {
                Some(turn) => turn,
                None => return Ok(()),
            },
        };
        loop {
            let block = self.as_head(lock, write.epoch).await?;
            let writers = block.state.as_ref().map_or(&[][..], |state| &state.writers);
            if is_retry(write.id, writers) && !Bug::WriteAppliedTwice.is_planted() {
                // The first attempt may not have reached the end of the chain.
                return self.restamp(block).await;
            }
            self.check_write(&block, write).await?;
            let others = may_merge.then(|| self.waiting_writes.take_fitting(write, writers));
            let Some(others) = others.filter(|others| !others.is_empty()) else {
                return self.apply_edits(&block, write, &[], &write.edits, payload).await;
            };
            let (edits, merged) = merge(&write.edits, &payload, &others);
            if Box::pin(self.apply_edits(&block, write, &others, &edits, merged)).await.is_ok() {
                others.into_iter().for_each(|other| _ = other.applied.send(()));
                return Ok(());
            }
            // It may be another's fault, so each is now tried by itself.
            (lock, may_merge) = (block.lock, false);
        }
    }

    /// `None` if another write has taken this one along. With the lock comes whether it may do the same.
    async fn wait_for_turn(
        &self,
        write: &WriteBlock,
        payload: &Bytes,
    ) -> Option<(Exclusive<'_>, bool)> {
        let mut place = self.waiting_writes.add(write, payload);
        let mut lock = std::pin::pin!(self.locks.exclusive(write.key));
        tokio::select! {
            biased;
            applied = &mut place.applied => match applied {
                Ok(()) => None,
                Err(_) => Some((lock.await, false)),
            },
            lock = &mut lock => Some((lock, true)),
        }
    }

    async fn check_write(&self, block: &HeadLock<'_>, write: &WriteBlock) -> Result<(), Error> {
        if let Some(state) = &block.state {
            let is_late = block.voided_in.unwrap_or(state.generation) > write.generation;
            return if is_late { Err(Error::OldGeneration) } else { Ok(()) };
        }
        self.check_not_truncated(write.key, write.generation).await?;
        let may_create = match write.if_absent {
            IfAbsent::Make => !block.view.chain().lost_data,
            IfAbsent::Refuse => false,
            IfAbsent::MakeAnyway => true,
        };
        may_create.then_some(()).ok_or(Error::Lost)
    }

    /// `edits` are those of `write` and the `others` together.
    async fn apply_edits(
        &self,
        block: &HeadLock<'_>,
        write: &WriteBlock,
        others: &[WaitingWrite],
        edits: &[Edit],
        payload: Bytes,
    ) -> Result<(), Error> {
        let priority =
            if payload.is_empty() { SpacePriority::Upkeep } else { SpacePriority::Growth };
        let is_full = |&member| block.view.map.is_full(member);
        if priority == SpacePriority::Growth && block.view.chain().current.iter().any(is_full) {
            return Err(Error::NoSpace);
        }
        let mut writers = block.state.as_ref().map(|s| s.writers.clone()).unwrap_or_default();
        for id in others.iter().map(|other| other.write.id).chain([write.id]) {
            writers.retain(|writer| writer.session != id.session);
            writers.insert(0, id);
        }
        writers.truncate(REMEMBERED_WRITERS);
        let state =
            BlockState { stamp: self.next_stamp(block), generation: write.generation, writers };
        self.edit_block(block, Some(state), edits, payload, priority).await
    }

    /// Drops the block's bytes from `keep` on, unless it has seen this truncate already.
    /// Tells whether there was anything to do.
    pub(crate) async fn truncate(
        &self,
        key: BlockKey,
        epoch: Epoch,
        keep: u32,
        generation: Generation,
        emptied: Emptied,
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
        if keep == 0
            && (emptied == Emptied::Removed
                || !self.store.is_lost(key) && self.store.is_empty(key).await?)
        {
            let removed = self.edit_block(&block, None, &[], Bytes::new(), SpacePriority::Upkeep);
            return removed.await.map(|()| true);
        }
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
        self.as_head(self.locks.exclusive(key).await, epoch).await
    }

    async fn as_head<'a>(&self, lock: Exclusive<'a>, epoch: Epoch) -> Result<HeadLock<'a>, Error> {
        let key = lock.key();
        let mut state = self.store.state(key).await?;
        if self.store.is_lost(key) {
            Box::pin(self.restore_lost(&lock)).await?;
            state = self.store.state(key).await?;
        }
        let view = self.check_serving(key.chain(), epoch)?;
        if view.chain().head() != Some(self.me) {
            return Err(Error::WrongEpoch(view.map.epoch));
        }
        let voided_in = state.as_ref().and_then(|state| self.voided_in(key, state));
        Ok(HeadLock { lock, view, state, voided_in })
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
        // Its void bytes must not come back with the new generation.
        let revives = block.voided_in.zip(to.as_ref()).is_some_and(|(at, to)| to.generation >= at);
        let whole = revives.then(|| pages::zeroing_the_rest(edits, block.view.map.block_size));
        let edits = whole.as_deref().unwrap_or(edits);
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
