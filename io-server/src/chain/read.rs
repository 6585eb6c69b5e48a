//! Serves reads.

use std::time::Duration;

use bytes::Bytes;
use ringfs_common::cluster::ids::Epoch;
use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::util::buffer::PAGE_BYTES;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{BlockRead, ReadBlock};

use super::{ChainView, Replica, pages};

impl Replica {
    pub async fn read(&self, read: ReadBlock) -> Result<(BlockRead, Bytes), Error> {
        // Only the client can tell how long replies queue on their way.
        self.count_request(Duration::from_micros(read.feedback.wait_micros.into()));
        self.await_epoch(read.epoch).await;
        let shared = self.locks.shared(read.key).await;
        match self.read_locked(&read).await {
            Err(Error::Damaged) => drop(shared),
            result => return result,
        }
        let lock = self.locks.exclusive(read.key).await;
        Box::pin(self.repair_block(&lock)).await?;
        self.read_locked(&read).await
    }

    /// Succeeds if this copy is current. The caller holds the block's lock.
    pub(super) fn readable(&self, key: BlockKey, epoch: Epoch) -> Result<ChainView, Error> {
        let view = self.check_serving(key.chain(), epoch)?;
        let is_readable = view.chain().readers().contains(&self.me) && !self.is_unsettled(key);
        is_readable.then_some(view).ok_or(Error::NotReady)
    }

    /// With the lock held the block cannot change, so one check before the read is enough.
    async fn read_locked(&self, read: &ReadBlock) -> Result<(BlockRead, Bytes), Error> {
        let view = self.readable(read.key, read.epoch)?;
        if read.bytes.start > read.bytes.end || read.bytes.end > view.map.block_size.bytes() {
            return Err(Error::Malformed);
        }
        if self.truncates.void_before(read.key).is_some()
            && let Some(state) = self.store.state(read.key).await?
            && let generation @ Some(_) = self.voided_in(read.key, &state)
        {
            return Ok((BlockRead { generation, extras: Vec::new() }, Bytes::new()));
        }
        let Some((state, pages)) = self.store.read(read.key, pages::covering(&read.bytes)).await?
        else {
            return Ok((BlockRead { generation: None, extras: Vec::new() }, Bytes::new()));
        };
        let start = pages.len().min((read.bytes.start % PAGE_BYTES) as usize);
        let end = pages.len().min(start + read.bytes.len());
        Ok((
            BlockRead { generation: Some(state.generation), extras: Vec::new() },
            pages.slice(start..end),
        ))
    }
}
