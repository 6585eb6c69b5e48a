//! The head's job: it puts the changes to a block in order.

use std::sync::atomic::Ordering;

use bytes::Bytes;
use ringfs_common::cluster::ids::{Epoch, Generation};
use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::util::buffer::PAGE_BYTES;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{
    BlockState, Edit, Forward, IfAbsent, PageRun, SpacePriority, Stamp, WriteBlock,
};

use super::forward::UNSENT;
use super::locks::Exclusive;
use super::{Replica, View, count, pages};

/// A retry is applied twice only if this many other clients write the block before it arrives.
const REMEMBERED_WRITERS: usize = 16;

/// The head's hold on one block.
pub(super) struct Turn<'a> {
    pub lock: Exclusive<'a>,
    pub view: View,
    pub state: Option<BlockState>,
}

impl Turn<'_> {
    fn update(
        &self,
        to: Option<BlockState>,
        runs: Vec<PageRun>,
        purpose: SpacePriority,
    ) -> Forward {
        let from = self.state.as_ref().map(|state| state.stamp);
        let (key, epoch) = (self.lock.key(), self.view.chain().epoch);
        Forward { key, epoch, number: UNSENT, from, to, runs, purpose }
    }
}

impl Replica {
    pub async fn write(&self, write: WriteBlock, payload: Bytes) -> Result<(), Error> {
        count(&self.counters.client_requests, 1);
        self.catch_up_with(write.epoch).await;
        let id = write.key.chain();
        let view = self.view(id, write.epoch)?;
        if !pages::are_valid_edits(&write.edits, &payload, view.map.block_size) {
            return Err(Error::Malformed);
        }
        let head = view.chain().current[0];
        if head != self.me {
            return self.call_member(head, (id, write.epoch), &write, payload).await.map(drop);
        }

        let mut turn = self.take_turn(write.key, write.epoch).await?;
        if turn.state.is_none() && self.fences.lock().is_cut_after(write.key, write.generation) {
            return Err(Error::OldGeneration);
        }
        if let Some(class) = write.former_class {
            Box::pin(self.fill_from(class, write.generation, &mut turn)).await?;
        }
        let mut writers = turn.state.as_ref().map(|s| s.writers.clone()).unwrap_or_default();
        if writers.iter().any(|w| w.session == write.id.session && w.sequence >= write.id.sequence)
        {
            // The first attempt may not have reached the end of the chain.
            return self.restamp(turn).await;
        }
        let may_make = match write.if_absent {
            IfAbsent::Make => !turn.view.chain().lost_data,
            IfAbsent::Refuse => false,
            IfAbsent::MakeAnyway => true,
        };
        match &turn.state {
            Some(state) if state.generation > write.generation => return Err(Error::OldGeneration),
            None if !may_make => return Err(Error::Lost),
            _ => {}
        }
        let purpose =
            if payload.is_empty() { SpacePriority::Upkeep } else { SpacePriority::Growth };
        let is_full = |&member| turn.view.map.is_full(member);
        if purpose == SpacePriority::Growth && turn.view.chain().current.iter().any(is_full) {
            return Err(Error::NoSpace);
        }
        writers.retain(|writer| writer.session != write.id.session);
        writers.insert(0, write.id);
        writers.truncate(REMEMBERED_WRITERS);
        let state = BlockState { stamp: self.stamp(&turn), generation: write.generation, writers };
        self.change(&turn, Some(state), &write.edits, payload, purpose).await
    }

    /// Drops the block's bytes from `keep` on, unless it has seen this truncate already.
    /// Tells whether there was anything to do.
    pub(crate) async fn cut(
        &self,
        key: BlockKey,
        epoch: Epoch,
        keep: u32,
        generation: Generation,
    ) -> Result<bool, Error> {
        let turn = self.take_turn(key, epoch).await?;
        let Some(old) = turn.state.clone().filter(|state| state.generation < generation) else {
            if self.is_unsettled(key) {
                self.restamp(turn).await?;
            }
            return Ok(false);
        };
        // The block stays, even if empty: its generation is what turns a late write away.
        let state = BlockState { stamp: self.stamp(&turn), generation, ..old };
        let end = turn.view.map.block_size.bytes();
        let edits = Vec::from_iter((keep < end).then_some(Edit::Zero(keep..end)));
        let last_page = keep / PAGE_BYTES;
        match self
            .change(&turn, Some(state.clone()), &edits, Bytes::new(), SpacePriority::Upkeep)
            .await
        {
            // Otherwise the truncate waits until the page can be mended.
            Err(Error::Damaged) if Box::pin(self.is_beyond_repair(&turn, last_page)).await? => {
                let runs = pages::giving_up(last_page, turn.view.map.block_size);
                let update = turn.update(Some(state), runs, SpacePriority::Upkeep);
                self.apply(&turn.lock, &update, Bytes::new()).await?;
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
        let turn = self.take_turn(key, epoch).await?;
        if turn.state.as_ref().is_some_and(|state| state.generation >= before) {
            return Ok(false);
        }
        self.change(&turn, None, &[], Bytes::new(), SpacePriority::Upkeep).await.map(|()| true)
    }

    /// Makes every member's copy equal to the head's.
    pub async fn settle(&self, key: BlockKey, epoch: Epoch) -> Result<(), Error> {
        self.catch_up_with(epoch).await;
        self.restamp(self.take_turn(key, epoch).await?).await
    }

    /// The new stamp keeps any forward that is still on its way from applying afterwards.
    pub(super) async fn restamp(&self, turn: Turn<'_>) -> Result<(), Error> {
        let state = turn.state.clone().map(|old| BlockState { stamp: self.stamp(&turn), ..old });
        self.change(&turn, state, &[], Bytes::new(), SpacePriority::Upkeep).await
    }

    pub(super) async fn take_turn(&self, key: BlockKey, epoch: Epoch) -> Result<Turn<'_>, Error> {
        let lock = self.locks.exclusive(key).await;
        let state = self.store.state(key).await?;
        let view = self.view(key.chain(), epoch)?;
        if view.chain().head() != Some(self.me) {
            return Err(Error::WrongEpoch(view.map.epoch));
        }
        Ok(Turn { lock, view, state })
    }

    /// Unique, because a chain has one head process in each of its epochs.
    pub(super) fn stamp(&self, turn: &Turn<'_>) -> Stamp {
        Stamp {
            epoch: turn.view.chain().epoch,
            counter: self.stamps.fetch_add(1, Ordering::Relaxed),
        }
    }

    pub(super) async fn change(
        &self,
        turn: &Turn<'_>,
        to: Option<BlockState>,
        edits: &[Edit],
        payload: Bytes,
        purpose: SpacePriority,
    ) -> Result<(), Error> {
        // Only the head reads before it writes: the other members get whole pages.
        let partial = if turn.state.is_some() { pages::partial_pages(edits) } else { Vec::new() };
        let old = self.read_mending(&turn.lock, &partial).await?;
        let (runs, payload) = pages::paginate(edits, payload, &old);
        self.apply(&turn.lock, &turn.update(to, runs, purpose), payload).await
    }
}
