//! What a store should hold, kept in the plainest way.

use std::collections::{BTreeMap, BTreeSet};

use rand::Rng;
use ringfs_common::cluster::ids::{Sequence, SessionId};
use ringfs_common::cluster::placement::SLOTS;
use ringfs_common::wire::block::{BlockManifest, Digest, Page, PageSum, WriteId};

use super::*;
use crate::store::{block_digest, page_sum};

#[derive(Clone, Debug)]
enum Content {
    Hole,
    Version(u64),
    Lost(PageSum),
}

#[derive(Clone, Debug)]
pub struct Block {
    pub state: BlockState,
    pages: Vec<Content>,
}

/// `None` removes the block.
pub type Step = Option<(BlockState, Vec<PageRun>)>;

/// Two classes and three files, with several blocks in each chain.
pub fn keys() -> Vec<BlockKey> {
    let files = [(1, 3), (2, 3), (2, 900)];
    let indexes = (0..3).flat_map(|slot| (0..4).map(move |lap| slot + lap * u64::from(SLOTS)));
    let of_index = |index| {
        let index = BlockIndex(index);
        files.map(|(depth, ino)| BlockKey { class: Class::Depth(depth), ino: Ino(ino), index })
    };
    indexes.flat_map(of_index).collect()
}

pub fn random_step(rng: &mut impl Rng, version: u64) -> Step {
    if rng.random_bool(0.15) {
        return None;
    }
    // Now and then, enough runs for a frame of several pages.
    let (count, longest) =
        if rng.random_bool(0.02) { (300, 1) } else { (rng.random_range(0..4), 6) };
    let mut end = 0;
    let runs = (0..count).map(|_| {
        let start = end + rng.random_range(0..=longest);
        end = start + rng.random_range(1..=longest);
        let fill = match rng.random_range(0..20) {
            0 => PageContent::Damaged(PageSum(version)),
            1..5 => PageContent::Hole,
            _ => PageContent::Data,
        };
        PageRun { pages: start..end, fill }
    });
    let runs = runs.collect();
    let writer = WriteId { session: SessionId(rng.random()), sequence: Sequence(version) };
    Some((BlockState { writers: vec![writer; rng.random_range(0..17)], ..state(version) }, runs))
}

pub async fn perform(store: &DiskStore, key: BlockKey, step: &Step) -> Result<(), StoreError> {
    let Some((state, runs)) = step else { return store.remove(key).await };
    let data = runs.iter().filter(|run| run.fill == PageContent::Data);
    let payload: Vec<_> = data.map(|run| content(state.stamp.counter, run.pages.clone())).collect();
    store.write(key, state.clone(), runs, payload.concat().into(), SpacePriority::Growth).await
}

impl Block {
    fn page(&self, page: u32) -> Option<Bytes> {
        match self.pages[page as usize] {
            Content::Hole => Some(vec![0; PAGE].into()),
            Content::Version(version) => Some(content(version, page..page + 1)),
            Content::Lost(_) => None,
        }
    }

    fn read(&self, pages: Range<u32>) -> Result<(BlockState, Bytes), StoreError> {
        let is_filled =
            |page: &u32| !matches!(self.pages.get(*page as usize), None | Some(Content::Hole));
        let end = pages.clone().rfind(is_filled).map_or(0, |last| last + 1);
        let pages: Option<Vec<_>> = (pages.start..end).map(|page| self.page(page)).collect();
        Ok((self.state.clone(), pages.ok_or(StoreError::Damaged)?.concat().into()))
    }

    fn inventory(&self) -> BlockManifest {
        let pages = (0..).zip(&self.pages).map(|(page, content)| match content {
            Content::Hole => Page::Hole,
            Content::Version(_) => Page::Sound(page_sum(&self.page(page).unwrap())),
            Content::Lost(sum) => Page::Damaged(*sum),
        });
        BlockManifest { state: self.state.clone(), pages: pages.collect() }
    }
}

#[derive(Default)]
pub struct Model(pub BTreeMap<BlockKey, Block>);

impl Model {
    pub fn apply(&mut self, key: BlockKey, step: &Step) {
        let mut pages = self.0.remove(&key).map(|block| block.pages).unwrap_or_default();
        let Some((state, runs)) = step else { return };
        for run in runs {
            pages.resize(pages.len().max(run.pages.end as usize), Content::Hole);
            pages[run.pages.start as usize..run.pages.end as usize].fill(match run.fill {
                PageContent::Data => Content::Version(state.stamp.counter),
                PageContent::Hole => Content::Hole,
                PageContent::Damaged(sum) => Content::Lost(sum),
            });
        }
        while pages.pop_if(|page| matches!(page, Content::Hole)).is_some() {}
        self.0.insert(key, Block { state: state.clone(), pages });
    }

    /// Gives `Failed` if the store has, and panics if it answers wrongly.
    pub async fn check(&self, store: &DiskStore, rng: &mut impl Rng) -> Result<(), StoreError> {
        for key in keys() {
            let block = self.0.get(&key);
            assert_eq!(store.state(key).await?, block.map(|block| block.state.clone()), "{key}");
            assert_eq!(store.inventory(key).await?, block.map(Block::inventory), "{key}");
            let pages = rng.random_range(0..12)..rng.random_range(0..40);
            match store.read(key, pages.clone()).await {
                Err(StoreError::Failed) => return Err(StoreError::Failed),
                read => assert!(read == block.map(|block| block.read(pages)).transpose(), "{key}"),
            }
        }
        self.check_totals(store);
        self.check_listings(store, rng).await
    }

    fn check_totals(&self, store: &DiskStore) {
        let chains = BTreeSet::from_iter(self.0.keys().map(|key| key.chain()));
        assert_eq!(store.chains(), Vec::from_iter(chains));
        for chain in keys().into_iter().map(BlockKey::chain) {
            let blocks = self.0.iter().filter(|(key, _)| key.chain() == chain);
            let digest =
                blocks.fold(0, |all, (key, block)| all ^ block_digest(*key, block.state.stamp));
            assert_eq!(store.digest(chain), Digest(digest));
        }
        let pages = self.0.values().flat_map(|block| &block.pages);
        let stored = pages.filter(|page| matches!(page, Content::Version(_))).count() * PAGE;
        let space = store.space();
        assert_eq!((space.blocks, space.stored_bytes), (self.0.len() as u64, stored as u64));
    }

    pub async fn check_listings(
        &self,
        store: &DiskStore,
        rng: &mut impl Rng,
    ) -> Result<(), StoreError> {
        let keys = keys();
        let [key, other] = [(); 2].map(|()| keys[rng.random_range(0..keys.len())]);
        let limit = [0, 1, 2, 5, usize::MAX][rng.random_range(0..5)];
        for after in [None, Some(key), Some(other)] {
            let blocks =
                self.0.iter().filter(|(it, _)| it.chain() == key.chain() && Some(**it) > after);
            let blocks: Vec<_> =
                blocks.map(|(it, block)| (*it, block.state.stamp)).take(limit).collect();
            assert_eq!(store.list_chain(key.chain(), after, limit).await?, blocks);
        }
        let later = self.0.range(key..).map(|(it, _)| it);
        let blocks = later.filter(|it| (it.class, it.ino) == (key.class, key.ino));
        let blocks: Vec<_> = blocks.map(|it| it.index).take(limit).collect();
        assert_eq!(store.list_file(key.class, key.ino, key.index, limit).await?, blocks);
        Ok(())
    }
}
