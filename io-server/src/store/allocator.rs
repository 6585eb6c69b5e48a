//! Which pages of the data file are free, and whether the filesystem has room for more.
//!
//! A freed page is *pinned* while a reader may be on it, then *warm*: it still takes space, and is
//! cheap to write again. Punching makes it *cold*. Cold extents that do not fit in memory are
//! *spilled* to the index.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use ringfs_common::wire::block::SpacePriority;
use serde::{Deserialize, Serialize};

use super::disk::Usage;
use super::extents::{Extent, ExtentSet, PageNumber};
use super::format::{PAGE, damaged_index};

/// A punch locks the whole file, so each is kept to 16 MiB.
pub const MAX_PUNCHED_PAGES: u64 = 4096;

/// Held by a reader. No page that is freed after it was taken is reused meanwhile.
#[derive(Clone, Default)]
pub struct ReadPin(Arc<()>);

/// The free pages at a checkpoint, apart from the spilled ones.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct FreeSpace {
    /// No page from here on has been used.
    pub end: PageNumber,
    pub warm: Vec<Extent>,
    pub cold: Vec<Extent>,
}

/// Whether a checkpoint spills bundles of cold extents to the index, or reloads one.
pub enum SpillAction {
    Put(Vec<Vec<Extent>>),
    TakeOne,
}

#[derive(Default)]
pub struct Allocator {
    /// Freed pages, oldest first, each with the pin of the readers that may be on them.
    pinned: VecDeque<(ReadPin, Vec<Extent>)>,
    /// Free, and still taking space.
    warm: ExtentSet,
    /// On its way from `warm` to `cold`.
    punching: Option<Extent>,
    /// Free, and given back to the filesystem.
    cold: ExtentSet,
    /// Punched, and neither free nor in use in the index. The next checkpoint spills them.
    pub orphans: Vec<Extent>,
    /// No page from here on has been used.
    end: PageNumber,
    /// For each of `warm` and `cold`, which bounds their memory.
    max_extents: usize,
    /// The length of the data file.
    pub file_end: PageNumber,
    /// The filesystem allows no larger file.
    pub file_is_full: bool,
    /// The filesystem's, as last measured, less what has been allocated since.
    pub usage: Usage,
    /// Where the filesystem cannot punch, cold pages keep their space too.
    pub can_punch: bool,
}

impl Allocator {
    pub fn new(free: FreeSpace, max_extents: usize) -> Self {
        let mut allocator = Self { end: free.end, max_extents, ..Self::default() };
        allocator.warm.extend(free.warm);
        allocator.cold.extend(free.cold);
        allocator
    }

    pub fn end(&self) -> PageNumber {
        self.end
    }

    /// Left for the Raft log, the namespace and the index: 2% of the filesystem, at least 32 MiB
    /// (but no more than a quarter) and at most 8 GiB. Upkeep may use half.
    fn reserve_pages(&self, priority: SpacePriority) -> u64 {
        let total = self.usage.total_bytes;
        let pages = (total / 50).clamp((total / 4).min(32 << 20), 8 << 30) / PAGE as u64;
        match priority {
            SpacePriority::Growth => pages,
            SpacePriority::Upkeep => pages / 2,
        }
    }

    fn host_pages(&self) -> u64 {
        self.usage.free_bytes / PAGE as u64
    }

    /// How many pages a write may take.
    pub fn room(&self, priority: SpacePriority) -> u64 {
        let unpunched = if self.can_punch { 0 } else { self.cold.pages() };
        let on_disk = self.host_pages() + self.warm.pages() + unpunched;
        let in_file = if self.file_is_full {
            Extent::between(self.end, self.file_end).pages + self.warm.pages() + self.cold.pages()
        } else {
            u64::MAX
        };
        on_disk.saturating_sub(self.reserve_pages(priority)).min(in_file)
    }

    /// Gives one extent, unless only scattered ones are left.
    pub fn allocate(&mut self, pages: u64, priority: SpacePriority) -> Option<Vec<Extent>> {
        if pages == 0 {
            return Some(Vec::new());
        }
        if pages > self.room(priority) {
            return None;
        }
        let host_has_room = self.host_pages() >= pages + self.reserve_pages(priority);
        let whole = self.warm.take_fitting(pages);
        if let Some(extent) = whole.or_else(|| host_has_room.then(|| self.take_fresh(pages))?) {
            return Some(vec![extent]);
        }
        let (mut extents, mut missing) = (Vec::new(), pages);
        while missing > 0 {
            let gap = self.warm.take_largest(missing).or_else(|| self.take_cold_gap(missing));
            let Some(extent) = gap.or_else(|| self.take_fresh(missing)) else {
                self.warm.extend(extents);
                return None;
            };
            missing -= extent.pages;
            extents.push(extent);
        }
        Some(extents)
    }

    fn take_fresh(&mut self, pages: u64) -> Option<Extent> {
        let extent = self.cold.take_fitting(pages).or_else(|| {
            let extent = Extent { start: self.end, pages };
            (extent.end() <= self.file_end).then_some(extent)
        })?;
        self.end = self.end.max(extent.end());
        Some(self.charge(extent))
    }

    fn take_cold_gap(&mut self, max_pages: u64) -> Option<Extent> {
        self.cold.take_largest(max_pages).map(|extent| self.charge(extent))
    }

    fn charge(&mut self, extent: Extent) -> Extent {
        self.usage.free_bytes = self.usage.free_bytes.saturating_sub(extent.pages * PAGE as u64);
        extent
    }

    /// Repeats an allocation that the log records.
    pub fn replay_allocation(&mut self, extent: Extent) -> io::Result<()> {
        self.warm.insert(Extent::between(self.end, extent.end()));
        self.end = self.end.max(extent.end());
        if self.warm.remove(extent) + self.cold.remove(extent) == extent.pages {
            Ok(())
        } else {
            Err(damaged_index("it and the log disagree on which pages are free"))
        }
    }

    /// For pages that no reader can have seen.
    pub fn release(&mut self, extents: impl IntoIterator<Item = Extent>) {
        self.warm.extend(extents);
    }

    pub fn free_when_unpinned(&mut self, pin: ReadPin, extents: Vec<Extent>) {
        self.pinned.push_back((pin, extents));
        self.release_unpinned();
    }

    pub fn release_unpinned(&mut self) {
        while self.pinned.front_mut().is_some_and(|(pin, _)| Arc::get_mut(&mut pin.0).is_some()) {
            self.warm.extend(self.pinned.pop_front().into_iter().flat_map(|(_, extents)| extents));
        }
    }

    /// How many warm pages are worth keeping, and none once others may need the space: up to 64 MiB,
    /// or 4 GiB while clients would have to wait for each punch.
    pub fn pool_pages(&self, is_busy: bool) -> u64 {
        let spare = self.host_pages().saturating_sub(self.reserve_pages(SpacePriority::Growth));
        if is_busy { (spare / 16).min(1 << 20) } else { (spare / 64).min(16_384) }
    }

    /// Whether punching has fallen so far behind that writes must wait for it.
    pub fn is_punching_behind(&self) -> bool {
        self.warm.count() > 2 * self.max_extents
    }

    pub fn start_punch(&mut self, kept_pages: u64) -> Option<Extent> {
        if self.warm.pages() > kept_pages || self.warm.count() > self.max_extents {
            self.punching = self.warm.take_largest(MAX_PUNCHED_PAGES);
        }
        self.punching
    }

    pub fn finish_punch(&mut self, punched: bool) {
        if punched { &mut self.cold } else { &mut self.warm }.extend(self.punching.take());
    }

    pub fn punching_pages(&self) -> u64 {
        self.punching.map_or(0, |extent| extent.pages)
    }

    pub fn needs_spill(&self) -> bool {
        self.cold.count() > self.max_extents || !self.orphans.is_empty()
    }

    /// No allocation may be waiting for its flush.
    pub fn checkpoint(&mut self) -> (FreeSpace, SpillAction) {
        let bundle = self.max_extents / 4;
        let mut bundles: Vec<_> =
            std::mem::take(&mut self.orphans).chunks(bundle).map(Vec::from).collect();
        while self.cold.count() > 3 * bundle {
            bundles.push((0..bundle).filter_map(|_| self.cold.take_smallest()).collect());
        }
        let spill = if bundles.is_empty() && self.cold.count() < bundle {
            SpillAction::TakeOne
        } else {
            SpillAction::Put(bundles)
        };
        (self.free_space(), spill)
    }

    pub fn free_space(&self) -> FreeSpace {
        let pinned = self.pinned.iter().flat_map(|(_, extents)| extents).copied();
        let warm = self.warm.iter().chain(pinned).chain(self.punching).collect();
        FreeSpace { end: self.end, warm, cold: self.cold.iter().collect() }
    }

    /// Only once the checkpoint that removed them from the index is durable.
    pub fn add_reloaded(&mut self, extents: Vec<Extent>) {
        self.cold.extend(extents);
    }
}
