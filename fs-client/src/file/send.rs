//! Sends buffered changes to their chains, one write per block at a time.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use ringfs_common::cluster::ids::{BlockIndex, Epoch, Sequence};
use ringfs_common::cluster::map::{Chain, ClusterMap};
use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::util::inline_task;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{Edit, IfAbsent, WriteBlock, WriteId};
use tokio::time::timeout;

use super::stall::WritePermits;
use super::{File, PendingPublish, PendingWrite, State};
use crate::error::{CallError, Result};
use crate::trace;

impl File {
    pub(super) fn send_all(self: &Arc<Self>, state: &mut State) {
        for index in state.blocks.keys().copied().collect::<Vec<_>>() {
            self.mark_ready(state, index);
        }
    }

    /// Ends the delay of the block's waiting write.
    pub(super) fn mark_ready(self: &Arc<Self>, state: &mut State, index: BlockIndex) {
        let Some(block) = state.blocks.get_mut(&index) else { return };
        let Some(pending) = block.waiting.as_mut().filter(|pending| !pending.is_ready) else {
            return;
        };
        pending.is_ready = true;
        pending.calls.add_current();
        self.fs.buffers.delayed_bytes.fetch_sub(pending.buffer_bytes, Ordering::Relaxed);
        if !std::mem::replace(&mut block.is_sending, true) {
            inline_task::spawn(self.clone().send_loop(index));
        }
    }

    async fn send_loop(self: Arc<Self>, index: BlockIndex) {
        let buffers = &self.fs.buffers;
        loop {
            // While the write waits for a permit, later changes can still join it.
            let permit = buffers.write_permits.acquire().await.expect("never closed");
            let Some((
                PendingWrite { dirty_ranges, first_change, buffer_bytes, calls, .. },
                mut write,
                discard_count,
            )) = self.take_ready(index)
            else {
                return;
            };
            let payload;
            (write.edits, payload) = dirty_ranges.into_edits();
            let id = write.id;
            let log_prefix =
                || format!("{calls}{} {}", trace::block(self.ino, index), trace::write(id));
            log::debug!("{} sending len={}", log_prefix(), payload.len());
            let sending = self.send_write(
                write,
                payload,
                discard_count,
                WritePermits::new(&self, buffer_bytes, permit),
            );
            let sent = timeout(self.fs.timeout, sending).await;

            let error = sent.unwrap_or(Err(CallError::TimedOut)).err();
            match &error {
                None => log::debug!("{} acknowledged", log_prefix()),
                Some(error) => log::debug!("{} failed: {error}", log_prefix()),
            }
            let mut state = self.state.lock();
            state.unacknowledged.remove(&(first_change, index));
            state.blocks.entry(index).or_default().in_flight = None;
            if let Some(error) = error.filter(|_| state.discard_count == discard_count) {
                if state.failed_blocks.is_empty() {
                    log::error!("a write to {} is lost: {error}", state.key(index));
                }
                state.failed_blocks.insert(index);
                state.record_failure(error);
            }
            drop(state);
            self.progress.notify_waiters();
        }
    }

    /// With nothing ready, it ends this block's `send_loop`. Also returns `discard_count`.
    fn take_ready(&self, index: BlockIndex) -> Option<(PendingWrite, WriteBlock, u64)> {
        let mut state = self.state.lock();
        let block = state.blocks.get_mut(&index)?;
        let Some(pending) = block.waiting.take_if(|pending| pending.is_ready) else {
            block.is_sending = false;
            if block.waiting.is_none() {
                state.blocks.remove(&index);
            }
            return None;
        };
        block.in_flight = Some(pending.first_change);
        let sequence = Sequence(self.fs.buffers.next_write_id.fetch_add(1, Ordering::Relaxed));
        let key = state.key(index);
        let write = WriteBlock {
            key: BlockKey { class: state.class.unwrap_or(key.class), ..key },
            epoch: Epoch::default(),
            id: WriteId { session: self.fs.session.id, sequence },
            generation: state.generation,
            edits: Vec::new(),
            if_absent: match self.is_block_expected(&state, index) {
                true => IfAbsent::Refuse,
                false => IfAbsent::Make,
            },
            former_class: state
                .leader_attr
                .former_class
                .filter(|_| state.class == state.leader_attr.class),
        };
        Some((pending, write, state.discard_count))
    }

    /// If the head lacks a block that the extents show to be a hole, it is sent again to create it.
    async fn send_write(
        &self,
        mut write: WriteBlock,
        payload: Bytes,
        discard_count: u64,
        mut permits: WritePermits<'_>,
    ) -> Result<()> {
        let (cluster, id) = (&self.fs.cluster, write.key.chain());
        let is_dead = |map: &ClusterMap| !map.chain(id).is_some_and(Chain::is_available);
        loop {
            let mut attempt = std::pin::pin!(self.send_while_session_valid(
                write.clone(),
                &payload,
                discard_count
            ));
            let result = loop {
                tokio::select! {
                    biased;
                    result = &mut attempt => break result,
                    _ = cluster.map_where(is_dead), if !permits.has_stalled() => permits.stall(),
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

    async fn send_while_session_valid(
        &self,
        write: WriteBlock,
        payload: &Bytes,
        discard_count: u64,
    ) -> Result<()> {
        let fs = &self.fs;
        loop {
            // Once the session may have expired, others may have truncated or locked the file.
            fs.session.wait_until_valid().await;
            if self.state.lock().discard_count != discard_count {
                return Err(CallError::WritesDiscarded);
            }
            tokio::select! {
                biased;
                () = fs.session.wait_until_invalid() => {}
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

    /// Discards every unpublished change, and has the descriptors report it.
    pub(super) fn discard_unpublished(&self, state: &mut State, cause: CallError) {
        log::error!("writes to inode {} are lost: {cause}", self.ino);
        let buffers = &self.fs.buffers;
        state.blocks.retain(|&index, block| {
            if let Some(pending) = block.waiting.take() {
                state.unacknowledged.remove(&(pending.first_change, index));
                buffers.write_space.add_permits(pending.buffer_bytes);
                let delayed = if pending.is_ready { 0 } else { pending.buffer_bytes };
                buffers.delayed_bytes.fetch_sub(delayed, Ordering::Relaxed);
            }
            block.is_sending
        });
        state.next_publish = PendingPublish::default();
        state.failed_blocks.clear();
        state.unpublished = None;
        state.discard_count += 1;
        state.record_failure(cause);
        state.flush_through = state.last_change;
        self.publish_wanted.notify_one();
    }
}
