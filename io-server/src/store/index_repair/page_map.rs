//! A bit for each page of the data file: 32 MiB for a terabyte, however scattered the blocks are.

use std::ops::Range;

use crate::store::extents::{Extent, PageNumber};

pub struct PageMap {
    pages: Range<PageNumber>,
    words: Vec<u64>,
}

impl PageMap {
    pub fn new(pages: Range<PageNumber>) -> Self {
        Self { words: vec![0; pages.end.0.div_ceil(64) as usize], pages }
    }

    /// False if it was claimed already, or is not among the pages.
    pub fn claim(&mut self, page: PageNumber) -> bool {
        let is_open = self.pages.contains(&page) && !self.is_claimed(page);
        if is_open {
            self.words[(page.0 / 64) as usize] |= 1 << (page.0 % 64);
        }
        is_open
    }

    /// Stops at the first page that cannot be claimed.
    pub fn claim_all(&mut self, extent: Extent) -> bool {
        (0..extent.pages).all(|step| self.claim(extent.start + step))
    }

    pub fn is_claimed(&self, page: PageNumber) -> bool {
        self.words.get((page.0 / 64) as usize).is_some_and(|word| word >> (page.0 % 64) & 1 == 1)
    }

    /// The unclaimed pages that `accept` agrees to.
    pub fn unclaimed(&self, accept: impl Fn(PageNumber) -> bool) -> Vec<Extent> {
        let mut extents: Vec<Extent> = Vec::new();
        let pages = (self.pages.start.0..self.pages.end.0).map(PageNumber);
        for page in pages.filter(|&page| !self.is_claimed(page) && accept(page)) {
            match extents.last_mut() {
                Some(last) if last.end() == page => last.pages += 1,
                _ => extents.push(Extent { start: page, pages: 1 }),
            }
        }
        extents
    }
}
