//! Reads from the chains, and tells a hole from a block that is lost.

use std::ops::Range;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use futures::future::try_join_all;
use ringfs_common::cluster::ids::{BlockIndex, Generation};
use ringfs_common::cluster::placement::{BlockKey, Class};
use ringfs_common::wire::Error;
use ringfs_common::wire::block::BlockRead;
use ringfs_common::wire::namespace::WaitReason;

use super::{BlockRange, File, ReadStream, State};
use crate::error::Result;
use crate::trace::{self, Calls};

impl File {
    /// Short only at the end of the file. With no stream, nothing is read ahead or taken from there.
    pub async fn read(
        self: &Arc<Self>,
        offset: u64,
        len: u32,
        stream: Option<&ReadStream>,
    ) -> Result<Bytes> {
        loop {
            let (end, generation) = {
                let state = self.state.lock();
                (state.size().min(offset.saturating_add(len.into())), state.view.attr().generation)
            };
            if end <= offset {
                return Ok(Bytes::new());
            }
            if let Some(stream) = stream {
                self.read_ahead(stream, offset..end);
            }
            let parts = self.split(offset..end).map(|part| self.read_part(part, stream.is_some()));
            let mut parts = try_join_all(parts).await?;
            // A truncate meanwhile may have put zeros where the file now ends.
            let has_changed =
                |state: &State| state.view.attr().generation != generation || state.size() < end;
            if has_changed(&self.state.lock()) {
                continue;
            }
            if parts.len() == 1 && parts[0].len() as u64 == end - offset {
                return Ok(parts.swap_remove(0));
            }
            let mut whole = BytesMut::with_capacity((end - offset) as usize);
            for (part, (_, bytes)) in parts.iter().zip(self.split(offset..end)) {
                whole.extend_from_slice(part);
                whole.resize(whole.len() + bytes.len() - part.len(), 0);
            }
            return Ok(whole.freeze());
        }
    }

    /// What is left off at the end is a hole.
    async fn read_part(
        self: &Arc<Self>,
        (index, bytes): BlockRange,
        may_use_cache: bool,
    ) -> Result<Bytes> {
        if may_use_cache && let Some(found) = self.take_fetched(index, &bytes).await {
            log::debug!("{}{} was read ahead", Calls::current(), trace::block(self.ino, index));
            return Ok(found);
        }
        self.await_own_writes(index, &bytes).await;
        self.fetch(index, bytes).await
    }

    async fn take_fetched(&self, index: BlockIndex, bytes: &Range<u32>) -> Option<Bytes> {
        let block = match self.take_read_ahead(index, bytes).await {
            Some(block) => block,
            None => self.take_prefetched(bytes).await?,
        };
        let end = block.len().min(bytes.end as usize);
        Some(block.slice(end.min(bytes.start as usize)..end))
    }

    pub(super) async fn await_own_writes(self: &Arc<Self>, index: BlockIndex, bytes: &Range<u32>) {
        let first = {
            let mut state = self.state.lock();
            let Some((first, is_unsent)) = state.writes.before_read(index, bytes) else { return };
            if is_unsent {
                self.mark_ready(&mut state, index);
            }
            first
        };
        self.wait_until(|state| state.writes.has_ended(index, first).then_some(())).await;
    }

    pub(super) async fn fetch(&self, index: BlockIndex, bytes: Range<u32>) -> Result<Bytes> {
        let mut had_data_in = None;
        loop {
            let (key, former_class, recovery) = {
                let state = self.state.lock();
                let attr = state.view.attr();
                let is_recovering = attr.cutting && attr.generation.since_recovery() == Some(0);
                (state.view.key(index), attr.former_class, is_recovering.then_some(attr.generation))
            };
            let (block, mut found) = self.read_either(key, former_class, &bytes).await?;
            if let Some(generation) = recovery
                && Box::pin(self.may_be_put_back(index, block.generation, generation)).await?
            {
                Box::pin(self.context.metadata.await_inode(self.ino, WaitReason::Cut)).await?;
                continue;
            }
            found.truncate(bytes.len());
            let leader_attr = self.state.lock().view.attr().generation;
            match block.generation {
                Some(generation) if generation > leader_attr => {
                    Box::pin(self.context.metadata.refresh(self.ino)).await?;
                    return Ok(found);
                }
                Some(_) => return Ok(found),
                None => {}
            }
            let Some(now) = Box::pin(self.expected_in(index)).await? else {
                return Ok(Bytes::new());
            };
            // The data may have been published just after the read, and a truncate may have come
            // before the next. So the block must be absent between two answers of one generation.
            if had_data_in.replace(now) == Some(now) && self.state.lock().view.key(index) == key {
                log::error!("{key} is lost: no current member has it");
                Box::pin(self.context.metadata.cluster.report_lost(key)).await;
                return Err(Error::Lost.into());
            }
        }
    }

    /// Whether the recovery that is under way may return bytes that an earlier one has trimmed.
    async fn may_be_put_back(
        &self,
        index: BlockIndex,
        block: Option<Generation>,
        recovery: Generation,
    ) -> Result<bool> {
        match block {
            Some(block) => Ok(block < recovery && block.since_recovery() == Some(0)),
            None => Ok(self.expected_in(index).await?.is_some()),
        }
    }

    /// While a file changes its class, a block is first copied to the new one, then freed in the old.
    async fn read_either(
        &self,
        key: BlockKey,
        former_class: Option<Class>,
        bytes: &Range<u32>,
    ) -> Result<(BlockRead, Bytes)> {
        let mut places =
            former_class.into_iter().flat_map(|class| [BlockKey { class, ..key }, key]);
        let mut place = key;
        loop {
            let read = self.context.router.read(place, bytes.clone()).await?;
            match places.next() {
                Some(next) if read.0.generation.is_none() => place = next,
                _ => return Ok(read),
            }
        }
    }

    /// Whether the absence of this block could be a loss, and not just a hole.
    pub(super) fn is_block_expected(&self, state: &State, index: BlockIndex) -> bool {
        let (leader_attr, map) = (state.view.attr(), self.context.metadata.cluster.map());
        let has_lost = |class| {
            let key = BlockKey { class, ..state.view.key(index) };
            map.chain(key.chain()).is_some_and(|chain| chain.lost_data)
        };
        self.block_size.start_of(index) < leader_attr.size
            && (leader_attr.is_dense()
                || leader_attr.classes().any(has_lost)
                || leader_attr.generation.is_recovered()
                || state.view.may_have_lost_blocks
                || !self.context.metadata.has_valid_leases())
    }

    /// The file's generation, if it has data in this block. The leader is asked only if that is expected.
    async fn expected_in(&self, index: BlockIndex) -> Result<Option<Generation>> {
        if !self.is_block_expected(&self.state.lock(), index) {
            return Ok(None);
        }
        let start = self.block_size.start_of(index);
        let block = start..start + u64::from(self.block_size.bytes());
        let (runs, generation) = self.extents_and_generation(block, 1).await?;
        Ok((!runs.is_empty()).then_some(generation))
    }
}
