//! The store's present contents: the changes since the last checkpoint, laid over the index.
//! Nothing here waits for the disk, apart from [`Listing::finish`].

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Bound;
use std::sync::Arc;

use ringfs_common::cluster::ids::Ino;
use ringfs_common::cluster::placement::{BlockKey, ChainId};
use ringfs_common::wire::block::{Digest, Stamp};
use serde::{Deserialize, Serialize};

use super::allocator::ReadPin;
use super::block_digest;
use super::cache::Cache;
use super::extents::Extent;
use super::index::{IndexView, last_key};
use super::intent_log::Intent;
use super::record::{self, Entry, Record, footprint};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ChainTotals {
    pub blocks: u64,
    pub digest: Digest,
    /// The index has no higher key in this chain. New files have high inode numbers, so this says
    /// that their blocks are new without a look at the disk.
    pub max_key: Option<BlockKey>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Totals {
    pub blocks: u64,
    pub pages: u64,
    pub chains: BTreeMap<ChainId, ChainTotals>,
}

#[derive(Default)]
pub struct Changes {
    /// The new record of each changed block.
    pub entries: BTreeMap<BlockKey, Entry>,
    /// Their stamps again, in the order in which chains are listed.
    pub by_chain: BTreeMap<(ChainId, BlockKey), Option<Stamp>>,
    /// Those that have become lost, or with `None`, that no longer are.
    pub lost: BTreeMap<BlockKey, Option<()>>,
    /// Likewise for those that are fragmented.
    pub fragmented: BTreeMap<BlockKey, Option<()>>,
    /// The memory that they take.
    bytes: usize,
}

/// An intent with its effect worked out, so that applying it holds the lock only briefly.
pub struct Update {
    key: BlockKey,
    /// The block's former stamp.
    before: Option<Stamp>,
    /// Its new record.
    after: Entry,
    /// That record has pages of which nothing is known.
    is_lost: bool,
    /// Whether that record is fragmented, if the former was otherwise.
    is_fragmented: Option<bool>,
    /// Newly taken in the data file.
    added_pages: u64,
    /// The pages that it replaces.
    freed: Vec<Extent>,
}

impl Update {
    pub fn new(intent: &Intent, before: Option<&Record>) -> Self {
        let mut freed = Vec::new();
        let after = match &intent.change {
            Some(change) => Some(Arc::new(Record::changed(before, change, &mut freed))),
            None => {
                freed.extend(before.iter().flat_map(|record| record::extents(&record.page_refs)));
                None
            }
        };
        let added_pages = intent.extents().map(|extent| extent.pages).sum();
        let is_fragmented = Some(after.as_deref().is_some_and(Record::is_fragmented))
            .filter(|&now| now != before.is_some_and(Record::is_fragmented));
        let before = before.map(|record| record.state.stamp);
        let is_lost = after.as_deref().is_some_and(Record::is_lost);
        Self { key: intent.key, before, after, is_lost, is_fragmented, added_pages, freed }
    }
}

pub enum Lookup {
    Known(Entry),
    InIndex(Arc<IndexView>),
}

pub struct Catalog {
    /// Made since the last checkpoint began.
    recent: Changes,
    /// On their way into the index.
    frozen: Arc<Changes>,
    /// Of `view` and of finished checkpoints.
    cache: Cache,
    /// The index as the last checkpoint left it.
    pub view: Arc<IndexView>,
    /// The blocks with pages of which nothing is known, since an index lost their rows.
    pub lost: BTreeSet<BlockKey>,
    /// Counts and digests, with every change included.
    pub totals: Totals,
    /// Readers clone it. Each batch of changes replaces it.
    pub pin: ReadPin,
}

impl Catalog {
    pub fn new(view: Arc<IndexView>, totals: Totals, cache_bytes: usize) -> Self {
        let (recent, frozen, lost, pin) = Default::default();
        Self { recent, frozen, cache: Cache::new(cache_bytes), view, lost, totals, pin }
    }

    pub fn changed_bytes(&self) -> usize {
        self.recent.bytes
    }

    pub fn lookup(&mut self, key: BlockKey) -> Lookup {
        let changed = self.recent.entries.get(&key).or_else(|| self.frozen.entries.get(&key));
        if let Some(entry) = changed.cloned().or_else(|| self.cache.get(key)) {
            return Lookup::Known(entry);
        }
        match self.totals.chains.get(&key.chain()) {
            Some(chain) if chain.blocks > 0 && Some(key) <= chain.max_key => {
                Lookup::InIndex(self.view.clone())
            }
            _ => Lookup::Known(None),
        }
    }

    /// Ignores an answer that a checkpoint may have overtaken.
    pub fn remember(&mut self, view: &Arc<IndexView>, key: BlockKey, entry: Entry) {
        if Arc::ptr_eq(view, &self.view) {
            self.cache.insert(key, entry);
        }
    }

    /// Returns the pages that the updates free, and the pin of the readers that may be on them.
    pub fn apply(&mut self, updates: impl IntoIterator<Item = Update>) -> (ReadPin, Vec<Extent>) {
        let mut all_freed = Vec::new();
        for Update { key, before, after, is_lost, is_fragmented, added_pages, freed } in updates {
            let stamp = after.as_ref().map(|record| record.state.stamp);
            let chain = self.totals.chains.entry(key.chain()).or_default();
            for stamp in before.into_iter().chain(stamp) {
                chain.digest.0 ^= block_digest(key, stamp);
            }
            for blocks in [&mut chain.blocks, &mut self.totals.blocks] {
                *blocks = *blocks + u64::from(stamp.is_some()) - u64::from(before.is_some());
            }
            self.totals.pages += added_pages;
            self.totals.pages -= freed.iter().map(|extent| extent.pages).sum::<u64>();
            all_freed.extend(freed);

            let is_news = if is_lost { self.lost.insert(key) } else { self.lost.remove(&key) };
            if is_news {
                self.recent.lost.insert(key, is_lost.then_some(()));
            }
            is_fragmented.into_iter().for_each(|now| self.note_fragmented(key, now));
            self.cache.remove(key);
            self.recent.by_chain.insert((key.chain(), key), stamp);
            self.recent.bytes += footprint(&after);
            self.recent.bytes -=
                self.recent.entries.insert(key, after).as_ref().map_or(0, footprint);
        }
        (std::mem::take(&mut self.pin), all_freed)
    }

    /// The next checkpoint lists the block as fragmented, or no longer does.
    pub fn note_fragmented(&mut self, key: BlockKey, is_fragmented: bool) {
        if self.recent.fragmented.insert(key, is_fragmented.then_some(())).is_none() {
            self.recent.bytes += footprint(&None);
        }
    }

    /// Starts a checkpoint. The one before must have finished.
    pub fn freeze(&mut self) -> (Arc<Changes>, Totals) {
        self.frozen = Arc::new(std::mem::take(&mut self.recent));
        self.totals.chains.retain(|_, chain| chain.blocks > 0);
        for (chain, key) in self.frozen.by_chain.keys() {
            if let Some(chain) = self.totals.chains.get_mut(chain) {
                chain.max_key = chain.max_key.max(Some(*key));
            }
        }
        (self.frozen.clone(), self.totals.clone())
    }

    /// Ends a checkpoint. Returns what it replaces, to be dropped outside the lock.
    pub fn finish_checkpoint(&mut self, view: Arc<IndexView>) -> (Arc<Changes>, Arc<IndexView>) {
        for (&key, entry) in &self.frozen.entries {
            match entry {
                Some(_) => self.cache.insert(key, entry.clone()),
                None => self.cache.remove(key),
            }
        }
        (std::mem::take(&mut self.frozen), std::mem::replace(&mut self.view, view))
    }

    pub fn list_chain(
        &self,
        chain: ChainId,
        start: Bound<BlockKey>,
        limit: usize,
    ) -> Listing<Stamp> {
        let end = (chain, last_key(chain.class, Ino(u64::MAX)));
        let keys = (start.map(|key| (chain, key)), Bound::Included(end));
        let layers = [&*self.frozen, &self.recent].into_iter();
        let changed = layers.flat_map(|changes| changes.by_chain.range(keys));
        let changed = changed.map(|(&(_, key), stamp)| (key, *stamp));
        self.listing(changed, limit)
    }

    pub fn list_file(&self, from: BlockKey, limit: usize) -> Listing<()> {
        let layers = [&*self.frozen, &self.recent].into_iter();
        let changed =
            layers.flat_map(|changes| changes.entries.range(from..=last_key(from.class, from.ino)));
        self.listing(changed.map(|(&key, entry)| (key, entry.as_ref().map(drop))), limit)
    }

    fn listing<T>(
        &self,
        oldest_first: impl Iterator<Item = (BlockKey, Option<T>)>,
        limit: usize,
    ) -> Listing<T> {
        Listing { changed: oldest_first.collect(), view: self.view.clone(), limit }
    }
}

/// The changes in a range of keys, and the index that they apply to.
pub struct Listing<T> {
    /// Later ones win.
    changed: Vec<(BlockKey, Option<T>)>,
    view: Arc<IndexView>,
    limit: usize,
}

impl<T> Listing<T> {
    pub fn finish(
        self,
        list_index: impl FnOnce(&IndexView, usize) -> io::Result<Vec<(BlockKey, T)>>,
    ) -> io::Result<Vec<(BlockKey, T)>> {
        // Each removal may cancel one of the index's rows.
        let removals = self.changed.iter().filter(|(_, value)| value.is_none()).count();
        let mut rows =
            BTreeMap::from_iter(list_index(&self.view, self.limit.saturating_add(removals))?);
        for (key, value) in self.changed {
            match value {
                Some(value) => rows.insert(key, value),
                None => rows.remove(&key),
            };
        }
        Ok(rows.into_iter().take(self.limit).collect())
    }
}
