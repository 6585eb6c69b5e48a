//! A recovery trims every file to the size that its namespace knows, which may merely be old. So
//! the bytes are set aside, and a later recovery whose file reaches further puts them back.

use std::cmp::Reverse;
use std::sync::Arc;

use ringfs_common::cluster::ids::{Epoch, Generation, Ino};
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::cluster::placement::{BlockKey, Class};
use ringfs_common::util::buffer::PAGE_BYTES;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{BlockState, Edit, SpacePriority};
use ringfs_common::wire::salvage::{SetAsideBlock, SetAsideReason};

use super::Replica;
use super::head::HeadLock;
use crate::set_aside::{SetAside, Trim};
use crate::store::StoreError;

impl Replica {
    pub(super) async fn keep_trimmed(&self, block: &HeadLock<'_>, trim: Trim) -> Result<(), Error> {
        let (key, size) = (block.lock.key(), block.view.map.block_size);
        match &self.set_aside {
            Some(set_aside)
                if block.voided_in.is_none() && self.has_bytes_from(block, trim.from).await? =>
            {
                Box::pin(set_aside.keep(key, size, SetAsideReason::Freed, Some(trim))).await
            }
            _ => Ok(()),
        }
    }

    async fn has_bytes_from(&self, block: &HeadLock<'_>, from: u32) -> Result<bool, Error> {
        let pages = from / PAGE_BYTES..block.view.map.block_size.pages();
        match self.store.read(block.lock.key(), pages).await {
            Err(StoreError::Damaged) => Ok(true),
            read => Ok(read?.is_some_and(|(_, bytes)| {
                bytes.iter().skip((from % PAGE_BYTES) as usize).any(|&byte| byte != 0)
            })),
        }
    }

    /// In the chains that this server heads, for a file that a recovery gives this size.
    pub(crate) async fn put_back_trimmed(
        &self,
        map: &ClusterMap,
        (ino, class): (Ino, Class),
        size: u64,
        generation: Generation,
    ) -> Result<(), Error> {
        let Some(set_aside) = &self.set_aside else { return Ok(()) };
        let mut copies = set_aside.freed_blocks(ino).await?;
        // Of several trims, the latest took the bytes that come first.
        copies.sort_unstable_by_key(|copy| (copy.index, Reverse(copy.stamp)));
        for copy in copies {
            let key = BlockKey { class, ino, index: copy.index };
            let end = size.saturating_sub(map.block_size.start_of(key.index));
            let end = end.min(map.block_size.bytes().into()) as u32;
            if let Some(chain) =
                map.chain(key.chain()).filter(|c| c.head() == Some(self.me) && end > 0)
            {
                self.put_back(set_aside, (key, chain.epoch), copy, end, generation).await?;
            }
        }
        Ok(())
    }

    async fn put_back(
        &self,
        set_aside: &Arc<SetAside>,
        (key, epoch): (BlockKey, Epoch),
        copy: SetAsideBlock,
        end: u32,
        generation: Generation,
    ) -> Result<(), Error> {
        let Some((trim, bytes)) = set_aside.read_trimmed(key.ino, copy).await? else {
            return Ok(());
        };
        let range = trim.from..end.min(bytes.len() as u32);
        let block = self.lock_as_head(key, epoch).await?;
        // No user has truncated or moved the file since, or written there.
        let is_as_trimmed = match &block.state {
            Some(state) => {
                state.generation.since_recovery() == Some(0)
                    && block.voided_in.is_none()
                    && (trim.generation..=generation).contains(&state.generation)
                    && !self.has_bytes_from(&block, trim.from).await?
            }
            None => trim.from == 0,
        };
        if range.is_empty() || !is_as_trimmed {
            return Ok(());
        }
        let writers = block.state.as_ref().map(|state| state.writers.clone()).unwrap_or_default();
        let state = BlockState { stamp: self.next_stamp(&block), generation, writers };
        let payload = bytes.slice(range.start as usize..range.end as usize);
        self.edit_block(&block, Some(state), &[Edit::Data(range)], payload, SpacePriority::Growth)
            .await
    }
}
