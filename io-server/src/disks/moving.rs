//! Moves blocks between the disks of one server. Each is copied, and then removed where it was.

use std::sync::Arc;

use futures::future::join_all;
use ringfs_common::cluster::ids::DiskId;
use ringfs_common::cluster::placement::{BlockKey, BlockSize, ChainId};
use ringfs_common::wire::block::{BlockManifest, Page, SpacePriority};

use super::set::DiskSet;
use crate::chain::pages;
use crate::store::{DiskStore, Store, StoreError, read_runs};

/// Calls on the chain wait meanwhile, so a step ends at either figure.
const STEP_BLOCKS: usize = 64;
const STEP_PAGES: usize = 1024;

async fn copy(from: &DiskStore, to: &DiskStore, key: BlockKey) -> Result<(), StoreError> {
    let read = |block: Option<BlockManifest>| async move {
        let Some(block) = block else { return Ok(None) };
        let runs = pages::difference(&block.pages, &[]);
        let payload = read_runs(from, key, &runs).await?;
        Ok(Some((block.state, runs, payload)))
    };
    let found = match read(from.outline(key).await?).await {
        // Its damaged pages keep their checksums, so that another server can repair them.
        Err(StoreError::Damaged) => read(from.inventory(key).await?).await?,
        found => found?,
    };
    let Some((state, runs, payload)) = found else { return Ok(()) };
    if to.state(key).await?.is_some() {
        to.remove(key).await?;
    }
    to.write(key, state, &runs, payload, SpacePriority::Growth).await
}

impl DiskSet {
    /// The caller has their chain's lock to itself.
    async fn move_blocks(
        &self,
        from: &DiskStore,
        to: &DiskStore,
        keys: &[BlockKey],
    ) -> Result<(), StoreError> {
        let copied = join_all(keys.iter().map(|&key| copy(from, to, key))).await;
        let mut removals = Vec::new();
        for (&key, _) in keys.iter().zip(&copied).filter(|(_, copied)| copied.is_ok()) {
            removals.push(from.remove(key));
        }
        let _listing = self.listing.write().await;
        join_all(removals).await.into_iter().chain(copied).collect()
    }

    /// Moves a few blocks from one of the chain's other disks to its first. Tells whether there were any.
    pub(super) async fn move_step(
        &self,
        chain: ChainId,
        source: DiskId,
    ) -> Result<bool, StoreError> {
        let _chain = self.lock_of(chain).write().await;
        let position =
            |disks: &[DiskId]| disks.iter().position(|&disk| disk == source).filter(|&at| at > 0);
        let (stores, at) = {
            let state = self.state();
            (state.stores_of(chain)?, position(state.table.disks_of(chain)))
        };
        let Some(from) = at.map(|at| &stores[at]) else { return Ok(false) };
        let (mut keys, mut pages) = (Vec::new(), 0);
        for (key, _) in from.list_chain(chain, None, STEP_BLOCKS).await? {
            if pages < STEP_PAGES {
                let all = from.outline(key).await?.into_iter().flat_map(|block| block.pages);
                pages += all.filter(|&page| page != Page::Hole).count();
                keys.push(key);
            }
        }
        self.move_blocks(from, &stores[0], &keys).await.map(|()| !keys.is_empty())
    }

    /// If the chain's first disk is full, its new blocks go to the emptiest.
    pub(super) async fn direct_to_room(&self, chain: ChainId) -> Result<(), StoreError> {
        let direct = self.update(|table, state| {
            // For the block as it is, and for a change to all of it.
            let needed = 2 * u64::from(BlockSize::MAX.bytes());
            let free = |disk: &DiskId| state.members[disk].store.space().free_bytes;
            let mut usable = Vec::from_iter(state.rooms().into_keys());
            usable.retain(|disk| free(disk) >= needed && !state.has_strays(*disk, chain));
            let first = table.disks_of(chain).first().copied().filter(|disk| usable.contains(disk));
            first.or(usable.into_iter().max_by_key(free)).map(|disk| table.direct(chain, disk))
        });
        direct.await?.ok_or(StoreError::NoSpace)
    }

    /// For a block whose own disk is full.
    pub(super) async fn move_to_room(&self, key: BlockKey) -> Result<(), StoreError> {
        let chain = key.chain();
        self.direct_to_room(chain).await?;
        let _chain = self.lock_of(chain).write().await;
        let stores: Vec<Arc<DiskStore>> = self.state().stores_of(chain)?;
        for from in stores.iter().skip(1) {
            self.move_blocks(from, &stores[0], &[key]).await?;
        }
        Ok(())
    }

    /// Takes each chain off the disks that it has left.
    pub(super) async fn forget_emptied(&self) -> Result<(), StoreError> {
        self.update(|table, state| {
            for (&chain, disks) in table.chains.iter_mut().filter(|(_, disks)| disks.len() > 1) {
                // A write that chose its disk before the chain was directed elsewhere has then ended.
                let Ok(_idle) = self.lock_of(chain).try_write() else { continue };
                let first = disks[0];
                disks.retain(|disk| {
                    *disk == first || state.members.get(disk).is_none_or(|it| it.store.holds(chain))
                });
            }
        })
        .await
    }
}
