//! Sends buffered changes to their chains, one write per block at a time.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use ringfs_common::errand;
use ringfs_common::ids::{BlockIndex, Epoch, Sequence};
use ringfs_common::map::{Chain, ClusterMap};
use ringfs_common::placement::BlockKey;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{Edit, IfAbsent, WriteBlock, WriteId};
use tokio::time::timeout;

use super::stall::Passage;
use super::{Batch, Cohort, File, State};
use crate::fault::{Fault, Result};

impl File {
    pub(super) fn send_all(self: &Arc<Self>, state: &mut State) {
        for index in state.blocks.keys().copied().collect::<Vec<_>>() {
            self.send_block(state, index);
        }
    }

    pub(super) fn send_block(self: &Arc<Self>, state: &mut State, index: BlockIndex) {
        let Some(block) = state.blocks.get_mut(&index) else { return };
        let Some(batch) = block.waiting.as_mut().filter(|batch| !batch.is_due) else { return };
        batch.is_due = true;
        self.fs.buffers.lingering_bytes.fetch_sub(batch.cost, Ordering::Relaxed);
        if !std::mem::replace(&mut block.is_sending, true) {
            errand::spawn(self.clone().keep_sending(index));
        }
    }

    async fn keep_sending(self: Arc<Self>, index: BlockIndex) {
        let buffers = &self.fs.buffers;
        loop {
            // While the write waits for its turn, later changes can still join it.
            let turn = buffers.write_turns.acquire().await.expect("never closed");
            let Some((Batch { pieces, first, cost, .. }, mut write, abandonments)) =
                self.take_due(index)
            else {
                return;
            };
            let payload;
            (write.edits, payload) = pieces.into_edits();
            let transmit =
                self.transmit(write, payload, abandonments, Passage::new(&self, cost, turn));
            let sent = timeout(self.fs.timeout, transmit).await;

            let fault = sent.unwrap_or(Err(Fault::TimedOut)).err();
            let mut state = self.state.lock();
            state.unacknowledged.remove(&(first, index));
            state.blocks.entry(index).or_default().in_flight = None;
            if let Some(fault) = fault.filter(|_| state.abandonments == abandonments) {
                if state.failed_blocks.is_empty() {
                    log::error!("a write to {} is lost: {fault}", state.key(index));
                }
                state.failed_blocks.insert(index);
                state.fail(fault);
            }
            drop(state);
            self.progress.notify_waiters();
        }
    }

    /// With nothing due, it ends this block's sending.
    fn take_due(&self, index: BlockIndex) -> Option<(Batch, WriteBlock, u64)> {
        let mut state = self.state.lock();
        let block = state.blocks.get_mut(&index)?;
        let Some(batch) = block.waiting.take_if(|batch| batch.is_due) else {
            block.is_sending = false;
            if block.waiting.is_none() {
                state.blocks.remove(&index);
            }
            return None;
        };
        block.in_flight = Some(batch.first);
        let sequence = Sequence(self.fs.buffers.write_ids.fetch_add(1, Ordering::Relaxed));
        let key = state.key(index);
        let write = WriteBlock {
            key: BlockKey { class: state.class.unwrap_or(key.class), ..key },
            epoch: Epoch::default(),
            id: WriteId { session: self.fs.session.id, sequence },
            generation: state.generation,
            edits: Vec::new(),
            if_absent: match self.would_be_missed(&state, index) {
                true => IfAbsent::Refuse,
                false => IfAbsent::Make,
            },
            former_class: state.known.former_class.filter(|_| state.class == state.known.class),
        };
        Some((batch, write, state.abandonments))
    }

    async fn transmit(
        &self,
        mut write: WriteBlock,
        payload: Bytes,
        abandonments: u64,
        mut passage: Passage<'_>,
    ) -> Result<()> {
        let (link, id) = (&self.fs.link, write.key.chain());
        let is_dead = |map: &ClusterMap| !map.chain(id).is_some_and(Chain::is_available);
        loop {
            let mut attempt = std::pin::pin!(self.deliver(write.clone(), &payload, abandonments));
            let result = loop {
                tokio::select! {
                    biased;
                    result = &mut attempt => break result,
                    _ = link.map_where(is_dead), if !passage.has_stalled() => passage.stall(),
                }
            };
            let may_be_hole =
                result == Err(Error::Lost.into()) && write.if_absent != IfAbsent::MakeAnyway;
            if !may_be_hole || Box::pin(self.builds_on_old_data(&write)).await? {
                return result;
            }
            write.if_absent = IfAbsent::MakeAnyway;
        }
    }

    async fn deliver(&self, write: WriteBlock, payload: &Bytes, abandonments: u64) -> Result<()> {
        let fs = &self.fs;
        loop {
            // Once the session may have expired, others may have truncated or locked the file.
            fs.session.trusted().await;
            if self.state.lock().abandonments != abandonments {
                return Err(Fault::Lapsed);
            }
            tokio::select! {
                biased;
                () = fs.session.distrusted() => {}
                result = fs.router.write(write.clone(), payload.clone()) => return Ok(result?),
            }
        }
    }

    /// Whether the block has had data that this write does not replace.
    async fn builds_on_old_data(&self, write: &WriteBlock) -> Result<bool> {
        let replaced = match write.edits.first().map(Edit::bytes) {
            Some(bytes) if bytes.start == 0 => bytes.end,
            _ => 0,
        };
        let start = self.block_size.start_of(write.key.index);
        let rest = start + u64::from(replaced)..start + u64::from(self.block_size.bytes());
        Ok(self.first_data(rest).await?.is_some())
    }

    /// Gives up every unpublished change, and has the descriptors report it.
    pub(super) fn abandon_locked(&self, state: &mut State) {
        log::error!("writes to inode {} are lost: {}", self.ino, Fault::Lapsed);
        let buffers = &self.fs.buffers;
        state.blocks.retain(|&index, block| {
            if let Some(batch) = block.waiting.take() {
                state.unacknowledged.remove(&(batch.first, index));
                buffers.write_room.add_permits(batch.cost);
                let lingering = if batch.is_due { 0 } else { batch.cost };
                buffers.lingering_bytes.fetch_sub(lingering, Ordering::Relaxed);
            }
            block.is_sending
        });
        state.cohort = Cohort::default();
        state.failed_blocks.clear();
        state.unpublished = None;
        state.abandonments += 1;
        state.fail(Fault::Lapsed);
        state.wanted = state.serial;
        self.publish_wanted.notify_one();
    }
}
