//! Runs of pages in the data file, and sets of them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Add, Range};

use serde::{Deserialize, Serialize};

use super::format::PAGE;

/// A page's position in the data file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PageNumber(pub u64);

impl PageNumber {
    pub fn offset(self) -> u64 {
        self.0 * PAGE as u64
    }
}

impl Add<u64> for PageNumber {
    type Output = Self;

    fn add(self, pages: u64) -> Self {
        Self(self.0 + pages)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub start: PageNumber,
    pub pages: u64,
}

impl Extent {
    pub fn between(start: PageNumber, end: PageNumber) -> Self {
        Self { start, pages: end.0.saturating_sub(start.0) }
    }

    pub fn end(self) -> PageNumber {
        self.start + self.pages
    }

    pub fn bytes(self) -> Range<u64> {
        self.start.offset()..self.end().offset()
    }
}

/// Neighbours are merged.
#[derive(Default)]
pub struct ExtentSet {
    by_start: BTreeMap<PageNumber, u64>,
    by_size: BTreeSet<(u64, PageNumber)>,
    pages: u64,
}

impl ExtentSet {
    pub fn pages(&self) -> u64 {
        self.pages
    }

    pub fn count(&self) -> usize {
        self.by_start.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = Extent> {
        self.by_start.iter().map(|(&start, &pages)| Extent { start, pages })
    }

    pub fn insert(&mut self, mut extent: Extent) {
        if extent.pages == 0 {
            return;
        }
        if let Some(before) = self.last_before(extent.end()) {
            assert!(before.end() <= extent.start, "{extent:?} was freed twice");
            if before.end() == extent.start {
                self.unlink(before);
                extent = Extent::between(before.start, extent.end());
            }
        }
        if let Some(&pages) = self.by_start.get(&extent.end()) {
            self.unlink(Extent { start: extent.end(), pages });
            extent.pages += pages;
        }
        self.link(extent);
    }

    /// Returns how many of the pages were in the set.
    pub fn remove(&mut self, extent: Extent) -> u64 {
        let before = self.pages;
        while let Some(found) = self.last_before(extent.end()).filter(|it| it.end() > extent.start)
        {
            self.unlink(found);
            self.link(Extent::between(found.start, extent.start));
            self.link(Extent::between(extent.end(), found.end()));
        }
        before - self.pages
    }

    /// Cuts the pages from the smallest extent that has them, which spares large ones for streams.
    pub fn take_fitting(&mut self, pages: u64) -> Option<Extent> {
        let found = *self.by_size.range((pages, PageNumber(0))..).next()?;
        Some(self.take_from(found, pages))
    }

    pub fn take_largest(&mut self, max_pages: u64) -> Option<Extent> {
        Some(self.take_from(*self.by_size.last()?, max_pages))
    }

    pub fn take_smallest(&mut self) -> Option<Extent> {
        Some(self.take_from(*self.by_size.first()?, u64::MAX))
    }

    fn take_from(&mut self, (pages, start): (u64, PageNumber), max_pages: u64) -> Extent {
        let taken = Extent { start, pages: pages.min(max_pages) };
        self.unlink(Extent { start, pages });
        self.link(Extent::between(taken.end(), start + pages));
        taken
    }

    fn last_before(&self, end: PageNumber) -> Option<Extent> {
        self.by_start.range(..end).next_back().map(|(&start, &pages)| Extent { start, pages })
    }

    fn link(&mut self, extent: Extent) {
        if extent.pages > 0 {
            self.by_start.insert(extent.start, extent.pages);
            self.by_size.insert((extent.pages, extent.start));
            self.pages += extent.pages;
        }
    }

    fn unlink(&mut self, extent: Extent) {
        self.by_start.remove(&extent.start);
        self.by_size.remove(&(extent.pages, extent.start));
        self.pages -= extent.pages;
    }
}

impl Extend<Extent> for ExtentSet {
    fn extend<T: IntoIterator<Item = Extent>>(&mut self, extents: T) {
        extents.into_iter().for_each(|extent| self.insert(extent));
    }
}
