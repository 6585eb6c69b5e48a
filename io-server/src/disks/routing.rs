//! Several disks as one store: each call goes to the disks of its block's chain.
//!
//! A block is on one of them. After a move that was cut short it is on two, with the same contents,
//! and the next change drops one copy first.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use ringfs_common::cluster::ids::{BlockIndex, ChangeCount, DiskId, Ino};
use ringfs_common::cluster::map::GiveUp;
use ringfs_common::cluster::placement::{BlockKey, BlockSize, ChainId, Class};
use ringfs_common::wire::block::{
    BlockManifest, BlockState, Digest, PageRun, SpacePriority, Stamp,
};
use ringfs_common::wire::cluster::Space;

use super::set::{DiskSet, Outage};
use super::table::Plan;
use crate::store::{DiskStore, IndexDamage, Store, StoreError};

impl DiskSet {
    /// What the first disk that has the block answers.
    async fn find<T, F: Future<Output = Result<Option<T>, StoreError>>>(
        &self,
        key: BlockKey,
        ask: impl Fn(Arc<DiskStore>) -> F,
    ) -> Result<Option<T>, StoreError> {
        let _chain = self.lock_of(key.chain()).read().await;
        let stores = self.state().stores_of(key.chain())?;
        for store in stores {
            if let Some(found) = ask(store).await? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// The one disk that has the block, or else the one that gets it. The caller has the chain's lock.
    async fn store_to_change(&self, key: BlockKey) -> Result<Option<Arc<DiskStore>>, StoreError> {
        let stores = self.state().stores_of(key.chain())?;
        let mut holder = None;
        for store in stores.iter().filter(|_| stores.len() > 1) {
            if store.state(key).await?.is_some()
                && let Some(duplicate) = holder.replace(store)
            {
                duplicate.remove(key).await?;
            }
        }
        Ok(holder.or(stores.first()).cloned())
    }

    async fn write_in_place(
        &self,
        key: BlockKey,
        state: BlockState,
        runs: &[PageRun],
        payload: Bytes,
        priority: SpacePriority,
    ) -> Result<(), StoreError> {
        let _chain = self.lock_of(key.chain()).read().await;
        let is_placed = !self.state().table.disks_of(key.chain()).is_empty();
        if !is_placed {
            Box::pin(self.place(&[key.chain()].into())).await?;
        }
        let store = self.store_to_change(key).await?.ok_or(StoreError::NoSpace)?;
        store.write(key, state, runs, payload, priority).await
    }

    fn stores(&self) -> Vec<Arc<DiskStore>> {
        self.state().members.values().map(|member| member.store.clone()).collect()
    }
}

#[async_trait]
impl Store for DiskSet {
    async fn state(&self, key: BlockKey) -> Result<Option<BlockState>, StoreError> {
        self.find(key, |store| async move { store.state(key).await }).await
    }

    async fn read(
        &self,
        key: BlockKey,
        pages: Range<u32>,
    ) -> Result<Option<(BlockState, Bytes)>, StoreError> {
        let pages = &pages;
        self.find(key, |store| async move { store.read(key, pages.clone()).await }).await
    }

    async fn inventory(&self, key: BlockKey) -> Result<Option<BlockManifest>, StoreError> {
        self.find(key, |store| async move { store.inventory(key).await }).await
    }

    async fn outline(&self, key: BlockKey) -> Result<Option<BlockManifest>, StoreError> {
        self.find(key, |store| async move { store.outline(key).await }).await
    }

    /// It is short of space only if all the disks are.
    async fn write(
        &self,
        key: BlockKey,
        state: BlockState,
        runs: &[PageRun],
        payload: Bytes,
        priority: SpacePriority,
    ) -> Result<(), StoreError> {
        match self.write_in_place(key, state.clone(), runs, payload.clone(), priority).await {
            Err(StoreError::NoSpace) => Box::pin(self.move_to_room(key)).await?,
            outcome => return outcome,
        }
        self.write_in_place(key, state, runs, payload, priority).await
    }

    async fn remove(&self, key: BlockKey) -> Result<(), StoreError> {
        let _chain = self.lock_of(key.chain()).read().await;
        match self.store_to_change(key).await? {
            Some(store) => store.remove(key).await,
            None => Ok(()),
        }
    }

    async fn list_chain(
        &self,
        chain: ChainId,
        after: Option<BlockKey>,
        limit: usize,
    ) -> Result<Vec<(BlockKey, Stamp)>, StoreError> {
        let _chain = self.lock_of(chain).read().await;
        let stores = self.state().stores_of(chain)?;
        let lists =
            try_join_all(stores.iter().map(|store| store.list_chain(chain, after, limit))).await?;
        Ok(BTreeMap::from_iter(lists.into_iter().flatten()).into_iter().take(limit).collect())
    }

    /// It leaves out the disks that are out of service.
    async fn list_file(
        &self,
        class: Class,
        ino: Ino,
        from: BlockIndex,
        limit: usize,
    ) -> Result<Vec<BlockIndex>, StoreError> {
        let (_listing, state) = (self.listing.read().await, self.state());
        let list = |disk: DiskId, store: Arc<DiskStore>| {
            let (table, mut next, mut found) = (state.table.clone(), Some(from), Vec::new());
            async move {
                while let Some(from) = next.filter(|_| found.len() < limit) {
                    let listed = store.list_file(class, ino, from, limit).await?;
                    next = listed.last().filter(|_| listed.len() == limit).map(|last| last.next());
                    let is_placed = |&index: &_| {
                        table.disks_of(BlockKey { class, ino, index }.chain()).contains(&disk)
                    };
                    found.extend(listed.into_iter().filter(is_placed));
                }
                Ok::<_, StoreError>(found)
            }
        };
        let lists =
            Vec::from_iter(state.members.iter().map(|(&disk, it)| list(disk, it.store.clone())));
        let all = BTreeSet::from_iter(try_join_all(lists).await?.into_iter().flatten());
        Ok(all.into_iter().take(limit).collect())
    }

    /// A block that is on two disks would drop out of their digests' sum.
    fn digest(&self, chain: ChainId) -> Digest {
        match self.state().stores_of(chain).as_deref() {
            Ok([]) => Digest::default(),
            Ok([store]) => store.digest(chain),
            _ => Digest(rand::random()),
        }
    }

    fn chains(&self) -> Vec<ChainId> {
        let state = self.state();
        let has_blocks = |&chain: &ChainId| {
            state.stores_of(chain).is_ok_and(|all| all.iter().any(|it| it.holds(chain)))
        };
        state.table.chains.keys().copied().filter(has_blocks).collect()
    }

    fn space(&self) -> Space {
        let (state, mut all) = (self.state(), Space::default());
        let mut volumes = BTreeMap::<u64, (u64, u64)>::new();
        for (&disk, member) in &state.members {
            let space = member.store.space();
            all.stored_bytes += space.stored_bytes;
            all.blocks += space.blocks;
            let (total, free) = volumes.entry(space.volume).or_default();
            if state.takes_chains(disk) {
                (*total, *free) = (space.total_bytes, space.free_bytes.max(*free));
            }
        }
        // Scraps on many disks do not add up to room for a block.
        let frees = || volumes.values().map(|&(_, free)| free);
        let usable: u64 = frees().filter(|&free| free >= BlockSize::MAX.bytes().into()).sum();
        Space {
            volume: volumes.keys().fold(0, |all, volume| all ^ volume),
            total_bytes: volumes.values().map(|&(total, _)| total).sum(),
            free_bytes: usable.max(frees().max().unwrap_or(0)),
            ..all
        }
    }

    fn change_count(&self) -> ChangeCount {
        self.state().table.changes
    }

    fn disk_counts(&self) -> Vec<(DiskId, Option<ChangeCount>)> {
        let state = self.state();
        let count = |disk| state.members.get(&disk).map(|member| member.store.change_count());
        state.table.disks.keys().map(|&disk| (disk, count(disk))).collect()
    }

    fn is_absent(&self, chain: ChainId) -> bool {
        self.state().is_absent(chain)
    }

    /// The server may not be admitted yet, so this does not count as a change.
    async fn forget_lost_disks(&self, chain: ChainId) -> Result<(), StoreError> {
        self.update_counting(false, |table, state| {
            let is_lost =
                |disk: &DiskId| table.plan(*disk) == Some(Plan::Remove(GiveUp::AcceptLoss));
            let lost = state.outages.keys().copied().filter(is_lost).collect();
            table.forget(&[chain], &lost);
        })
        .await
    }

    /// One at a time, as each holds a bitmap of its disk.
    async fn check_index(&self) -> Result<(), StoreError> {
        for store in self.stores() {
            // A disk that fails is taken out of service.
            let _ = store.check_index().await;
        }
        Ok(())
    }

    fn index_damage(&self) -> IndexDamage {
        let mut all = IndexDamage::default();
        for damage in self.stores().iter().map(|store| store.index_damage()) {
            all.corrected_bits += damage.corrected_bits;
            all.rebuilds += damage.rebuilds;
        }
        all
    }

    fn lost_blocks(&self) -> Vec<BlockKey> {
        let lost = self.stores().into_iter().flat_map(|store| store.lost_blocks());
        BTreeSet::from_iter(lost.filter(|&key| self.is_lost(key))).into_iter().collect()
    }

    fn is_lost(&self, key: BlockKey) -> bool {
        self.state()
            .stores_of(key.chain())
            .is_ok_and(|all| all.iter().any(|store| store.is_lost(key)))
    }

    async fn wait_for_rebuild(&self) {
        let stores = self.stores();
        join_all(stores.iter().map(|store| store.wait_for_rebuild())).await;
    }

    /// Once the home has failed. The server can go on without any other.
    async fn failure(&self) -> String {
        let mut changes = self.changed.subscribe();
        loop {
            let state = self.state();
            if let Some(Outage::Failed(cause)) = state.outages.get(&state.table.home) {
                return cause.clone();
            }
            drop(state);
            let _ = changes.changed().await;
        }
    }
}
