//! Sends buffered changes to their chains, one write per block at a time.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use ringfs_common::cluster::ids::{BlockIndex, Epoch, Sequence};
use ringfs_common::cluster::map::{Chain, ClusterMap};
use ringfs_common::util::inline_task;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{Edit, IfAbsent, WriteBlock, WriteId};
use tokio::time::timeout;

use super::block_writes::PendingWrite;
use super::changes::Discards;
use super::stall::WritePermits;
use super::{File, State};
use crate::error::{CallError, Result};
use crate::trace;

impl File {
    pub(super) fn send_all(self: &Arc<Self>, state: &mut State) {
        for index in state.writes.indexes() {
            self.mark_ready(state, index);
        }
    }

    /// Ends the delay of the block's waiting write.
    pub(super) fn mark_ready(self: &Arc<Self>, state: &mut State, index: BlockIndex) {
        let Some((bytes, needs_sender)) = state.writes.mark_ready(index) else { return };
        self.context.buffers.delayed_bytes.fetch_sub(bytes, Ordering::Relaxed);
        if needs_sender {
            inline_task::spawn(self.clone().send_loop(index));
        }
    }

    async fn send_loop(self: Arc<Self>, index: BlockIndex) {
        let buffers = &self.context.buffers;
        loop {
            // While the write waits for a permit, later changes can still join it.
            let permit = buffers.write_permits.acquire().await.expect("never closed");
            let Some((PendingWrite { dirty_ranges, buffer_bytes, calls, .. }, mut write, discards)) =
                self.take_ready(index)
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
                discards,
                WritePermits::new(&self, buffer_bytes, permit),
            );
            let sent = timeout(self.context.timeout, sending).await;

            let error = sent.unwrap_or(Err(CallError::TimedOut)).err();
            match &error {
                None => log::debug!("{} acknowledged", log_prefix()),
                Some(error) => log::debug!("{} failed: {error}", log_prefix()),
            }
            let mut state = self.state.lock();
            state.writes.finish(index);
            if let Some(error) = error.filter(|_| state.changes.discards() == discards) {
                if state.writes.mark_failed(index) {
                    log::error!("a write to {} is lost: {error}", state.view.key(index));
                }
                state.failures.record(error);
            }
            drop(state);
            self.progress.notify_waiters();
        }
    }

    /// With nothing ready, it ends this block's `send_loop`.
    fn take_ready(&self, index: BlockIndex) -> Option<(PendingWrite, WriteBlock, Discards)> {
        let mut state = self.state.lock();
        let pending = state.writes.take_ready(index)?;
        let sequence = Sequence(self.context.buffers.next_write_id.fetch_add(1, Ordering::Relaxed));
        let (key, former_class) = state.view.write_place(index);
        let write = WriteBlock {
            key,
            epoch: Epoch::default(),
            id: WriteId { session: self.context.metadata.session.id, sequence },
            generation: state.view.write_generation(),
            edits: Vec::new(),
            if_absent: match self.is_block_expected(&state, index) {
                true => IfAbsent::Refuse,
                false => IfAbsent::Make,
            },
            former_class,
        };
        Some((pending, write, state.changes.discards()))
    }

    /// If the head lacks a block that the extents show to be a hole, it is sent again to create it.
    async fn send_write(
        &self,
        mut write: WriteBlock,
        payload: Bytes,
        discards: Discards,
        mut permits: WritePermits<'_>,
    ) -> Result<()> {
        let (cluster, id) = (&self.context.metadata.cluster, write.key.chain());
        let is_dead = |map: &ClusterMap| !map.chain(id).is_some_and(Chain::is_available);
        loop {
            let mut attempt =
                std::pin::pin!(self.send_while_session_valid(write.clone(), &payload, discards));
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
        discards: Discards,
    ) -> Result<()> {
        let (session, router) = (&self.context.metadata.session, &self.context.router);
        loop {
            // Once the session may have expired, others may have truncated or locked the file.
            session.wait_until_valid().await;
            if self.state.lock().changes.discards() != discards {
                return Err(CallError::WritesDiscarded);
            }
            tokio::select! {
                biased;
                () = session.wait_until_invalid() => {}
                result = router.write(write.clone(), payload.clone()) => return Ok(result?),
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
        let buffers = &self.context.buffers;
        for pending in state.writes.discard() {
            buffers.write_space.add_permits(pending.buffer_bytes);
            let delayed = if pending.is_ready { 0 } else { pending.buffer_bytes };
            buffers.delayed_bytes.fetch_sub(delayed, Ordering::Relaxed);
        }
        state.changes.discard();
        state.failures.record(cause);
        self.publish_wanted.notify_one();
    }
}
