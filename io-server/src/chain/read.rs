//! Serves reads.

use bytes::Bytes;
use ringfs_common::buffer::PAGE_BYTES;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{BlockRead, ReadBlock};

use super::{Replica, count, pages};

impl Replica {
    pub async fn read(&self, read: ReadBlock) -> Result<(BlockRead, Bytes), Error> {
        count(&self.counters.client_requests, 1);
        self.catch_up_with(read.epoch).await;
        let shared = self.locks.shared(read.key).await;
        match self.read_locked(&read).await {
            Err(Error::Damaged) => drop(shared),
            result => return result,
        }
        let lock = self.locks.exclusive(read.key).await;
        self.mend(&lock).await?;
        self.read_locked(&read).await
    }

    /// With the lock held the block cannot change, so one check before the read is enough.
    async fn read_locked(&self, read: &ReadBlock) -> Result<(BlockRead, Bytes), Error> {
        let view = self.view(read.key.chain(), read.epoch)?;
        if read.bytes.start > read.bytes.end || read.bytes.end > view.map.block_size.bytes() {
            return Err(Error::Malformed);
        }
        if !view.chain().readers().contains(&self.me) || self.is_unsettled(read.key) {
            return Err(Error::NotReady);
        }
        let Some((state, pages)) = self.store.read(read.key, pages::covering(&read.bytes)).await?
        else {
            return Ok((BlockRead { generation: None }, Bytes::new()));
        };
        let start = pages.len().min((read.bytes.start % PAGE_BYTES) as usize);
        let end = pages.len().min(start + read.bytes.len());
        Ok((BlockRead { generation: Some(state.generation) }, pages.slice(start..end)))
    }
}
