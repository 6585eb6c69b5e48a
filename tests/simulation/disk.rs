//! A disk in memory that keeps the store's contract and no more.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use ringfs_common::cluster::ids::{BlockIndex, ChangeCount, DiskId, Ino};
use ringfs_common::cluster::map::DiskCount;
use ringfs_common::cluster::placement::{BlockKey, ChainId, Class};
use ringfs_common::wire::block::*;
use ringfs_common::wire::cluster::Space;
use ringfs_io_server::membership::disk_count::RestoreCount;
use ringfs_io_server::store::{Store, StoreError, block_digest, page_sum};

use crate::host::SeededRng;

const PAGE: usize = 4096;

#[derive(Clone, Debug, PartialEq)]
pub struct Block {
    pub state: BlockState,
    /// No bytes for a damaged page.
    pub pages: BTreeMap<u32, (PageSum, Option<Bytes>)>,
}

impl Block {
    pub fn describe(&self) -> String {
        let sums: Vec<_> =
            self.pages.iter().map(|(index, (sum, _))| (index, sum.0 as u16)).collect();
        format!("{:?} {sums:?}", self.state)
    }
}

#[derive(Default)]
pub struct Contents {
    pub blocks: BTreeMap<BlockKey, Block>,
    pub count: DiskCount,
    pub full: bool,
    pub slow: bool,
    /// Changes wait until this is cleared.
    pub stalled: bool,
}

pub struct Disk {
    pub id: DiskId,
    pub contents: Mutex<Contents>,
    rng: Arc<SeededRng>,
}

impl Disk {
    pub fn blank(rng: Arc<SeededRng>) -> Arc<Self> {
        let id = DiskId(rng.below(1 << 48) as u64);
        Arc::new(Self { id, contents: Mutex::default(), rng })
    }

    async fn work(&self) {
        let slow = self.contents.lock().slow;
        self.rng.sleep(if slow { 0..600 } else { 0..4 }).await;
    }

    /// A crash in the first wait drops the change. One in the second keeps it, unacknowledged.
    async fn change(&self, edit: impl FnOnce(&mut BTreeMap<BlockKey, Block>)) {
        self.work().await;
        while self.contents.lock().stalled {
            self.rng.sleep(10..20).await;
        }
        {
            let mut contents = self.contents.lock();
            edit(&mut contents.blocks);
            contents.count.changes = contents.count.changes.next();
        }
        self.rng.sleep(0..2).await;
    }

    fn stamps(&self, chain: ChainId) -> Vec<(BlockKey, Stamp)> {
        let contents = self.contents.lock();
        let blocks = contents.blocks.iter().filter(|(key, _)| key.chain() == chain);
        blocks.map(|(&key, block)| (key, block.state.stamp)).collect()
    }
}

#[async_trait]
impl RestoreCount for Disk {
    fn get(&self) -> u32 {
        self.contents.lock().count.restores
    }

    async fn raise_to(&self, restores: u32) {
        self.work().await;
        self.contents.lock().count.restores = restores;
    }
}

#[async_trait]
impl Store for Disk {
    async fn state(&self, key: BlockKey) -> Result<Option<BlockState>, StoreError> {
        Ok(self.contents.lock().blocks.get(&key).map(|block| block.state.clone()))
    }

    async fn read(
        &self,
        key: BlockKey,
        pages: Range<u32>,
    ) -> Result<Option<(BlockState, Bytes)>, StoreError> {
        self.work().await;
        let contents = self.contents.lock();
        let Some(block) = contents.blocks.get(&key) else { return Ok(None) };
        let mut bytes = Vec::new();
        for (index, (_, page)) in block.pages.range(pages.clone()) {
            bytes.resize((index - pages.start) as usize * PAGE, 0);
            bytes.extend_from_slice(page.as_ref().ok_or(StoreError::Damaged)?);
        }
        Ok(Some((block.state.clone(), bytes.into())))
    }

    async fn inventory(&self, key: BlockKey) -> Result<Option<BlockManifest>, StoreError> {
        self.work().await;
        Ok(self.contents.lock().blocks.get(&key).map(|block| {
            let mut pages = Vec::new();
            for (&index, (sum, page)) in &block.pages {
                pages.resize(index as usize, Page::Hole);
                pages.push(if page.is_some() { Page::Sound(*sum) } else { Page::Damaged(*sum) });
            }
            BlockManifest { state: block.state.clone(), pages }
        }))
    }

    async fn write(
        &self,
        key: BlockKey,
        state: BlockState,
        runs: &[Run],
        mut payload: Bytes,
        _: SpacePriority,
    ) -> Result<(), StoreError> {
        if self.contents.lock().full && !payload.is_empty() {
            return Err(StoreError::NoSpace);
        }
        self.change(|blocks| {
            let mut pages = blocks.remove(&key).map(|block| block.pages).unwrap_or_default();
            for run in runs {
                for index in run.pages.clone() {
                    match run.fill {
                        PageContent::Hole => pages.remove(&index),
                        PageContent::Damaged(sum) => pages.insert(index, (sum, None)),
                        PageContent::Data => {
                            let page = payload.split_to(PAGE);
                            pages.insert(index, (page_sum(&page), Some(page)))
                        }
                    };
                }
            }
            assert!(payload.is_empty());
            blocks.insert(key, Block { state, pages });
        })
        .await;
        Ok(())
    }

    async fn remove(&self, key: BlockKey) -> Result<(), StoreError> {
        self.change(|blocks| drop(blocks.remove(&key))).await;
        Ok(())
    }

    async fn list_chain(
        &self,
        chain: ChainId,
        after: Option<BlockKey>,
        limit: usize,
    ) -> Result<Vec<(BlockKey, Stamp)>, StoreError> {
        let stamps = self.stamps(chain);
        self.work().await;
        Ok(stamps.into_iter().filter(|&(key, _)| Some(key) > after).take(limit).collect())
    }

    async fn list_file(
        &self,
        class: Class,
        ino: Ino,
        from: BlockIndex,
        limit: usize,
    ) -> Result<Vec<BlockIndex>, StoreError> {
        let contents = self.contents.lock();
        let keys = contents.blocks.keys().filter(|key| (key.class, key.ino) == (class, ino));
        Ok(keys.map(|key| key.index).filter(|&index| index >= from).take(limit).collect())
    }

    fn digest(&self, chain: ChainId) -> Digest {
        Digest(self.stamps(chain).into_iter().fold(0, |all, (k, s)| all ^ block_digest(k, s)))
    }

    fn chains(&self) -> Vec<ChainId> {
        let contents = self.contents.lock();
        contents.blocks.keys().map(|key| key.chain()).collect::<BTreeSet<_>>().into_iter().collect()
    }

    fn space(&self) -> Space {
        let free_bytes = if self.contents.lock().full { 0 } else { 1 << 30 };
        Space { free_bytes, ..Space::default() }
    }

    fn change_count(&self) -> ChangeCount {
        self.contents.lock().count.changes
    }

    async fn failure(&self) -> String {
        std::future::pending().await
    }
}
