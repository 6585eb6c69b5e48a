//! What the store knows of one block, and changes to that.

use std::ops::Range;

use ringfs_common::cluster::ids::Generation;
use ringfs_common::cluster::placement::BlockSize;
use ringfs_common::wire::block::{BlockState, Page, PageSum, Stamp};
use serde::{Deserialize, Serialize};

use super::extents::{Extent, PageNumber};

/// The checksum of a damaged page whose own was lost with its block's row. It may have been a hole.
pub const UNKNOWN_SUM: PageSum = PageSum(1);

/// 1 MiB, beyond which a longer request gains a hard disk little.
const PAGES_PER_REQUEST: usize = 256;

/// New contents for consecutive pages of a block.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Span {
    Stored { first: u32, place: PageNumber, sums: Vec<PageSum> },
    Hole { pages: Range<u32> },
    Damaged { pages: Range<u32>, sum: PageSum },
}

/// The log holds a change to the block as it was, and the index a change to an empty block.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    pub state: BlockState,
    pub spans: Vec<Span>,
}

impl Change {
    /// The pages of the data file that it takes, in payload order.
    pub fn extents(&self) -> impl Iterator<Item = Extent> {
        self.spans.iter().filter_map(|span| match span {
            Span::Stored { place, sums, .. } => {
                Some(Extent { start: *place, pages: sums.len() as u64 })
            }
            Span::Hole { .. } | Span::Damaged { .. } => None,
        })
    }
}

/// One page of a block. An enum would be half as large again, and these fill most of the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageRef {
    place: PageNumber,
    pub sum: PageSum,
}

impl PageRef {
    // No block's page can lie in the data file's first two.
    const HOLE: Self = Self { place: PageNumber(0), sum: PageSum(0) };
    const DAMAGED: PageNumber = PageNumber(1);

    pub fn is_hole(self) -> bool {
        self == Self::HOLE
    }

    /// It keeps its checksum, so another copy can repair it.
    pub fn give_up_place(&mut self) {
        self.place = Self::DAMAGED;
    }

    /// Without a look at the page's bytes.
    pub fn outline(self) -> Page {
        match self.place() {
            Some(_) => Page::Sound(self.sum),
            None if self.is_hole() => Page::Hole,
            None => Page::Damaged(self.sum),
        }
    }

    /// `None` for a hole or a lost page.
    pub fn place(self) -> Option<PageNumber> {
        (self.place > Self::DAMAGED).then_some(self.place)
    }
}

/// Splits pages into runs that are stored side by side, or alike and not stored. Each comes with the
/// position of its first page.
pub fn runs(page_refs: &[PageRef]) -> impl Iterator<Item = (usize, &[PageRef])> {
    let continues = |before: &PageRef, after: &PageRef| match before.place() {
        Some(place) => after.place == place + 1,
        None => before == after,
    };
    page_refs.chunk_by(continues).scan(0, |next, run| {
        *next += run.len();
        Some((*next - run.len(), run))
    })
}

pub fn extents(page_refs: &[PageRef]) -> impl Iterator<Item = Extent> {
    runs(page_refs)
        .filter_map(|(_, run)| Some(Extent { start: run[0].place()?, pages: run.len() as u64 }))
}

pub fn without_last_holes(page_refs: &[PageRef]) -> &[PageRef] {
    &page_refs
        [..page_refs.iter().rposition(|page_ref| !page_ref.is_hole()).map_or(0, |last| last + 1)]
}

/// In how many places of the data file these pages lie.
fn pieces(page_refs: &[PageRef]) -> usize {
    let mut end = None;
    extents(page_refs).filter(|extent| end.replace(extent.end()) != Some(extent.start)).count()
}

/// Whether reading them takes over twice the requests that it need take.
pub fn are_fragmented(page_refs: &[PageRef]) -> bool {
    pieces(page_refs) > 2 * page_refs.len().div_ceil(PAGES_PER_REQUEST)
}

#[derive(Debug, PartialEq, Eq)]
pub struct Record {
    pub state: BlockState,
    /// The last is not a hole.
    pub page_refs: Vec<PageRef>,
}

impl Record {
    const UNKNOWN_PAGE: PageRef = PageRef { place: PageRef::DAMAGED, sum: UNKNOWN_SUM };

    /// Stands in for a row that is gone. The store does not know how long a block is.
    pub fn lost(stamp: Stamp) -> Self {
        let state = BlockState { stamp, generation: Generation(0), writers: Vec::new() };
        Self { state, page_refs: vec![Self::UNKNOWN_PAGE; BlockSize::MAX.pages() as usize] }
    }

    pub fn is_lost(&self) -> bool {
        self.page_refs.contains(&Self::UNKNOWN_PAGE)
    }

    pub fn pieces(&self) -> usize {
        pieces(&self.page_refs)
    }

    pub fn is_fragmented(&self) -> bool {
        are_fragmented(&self.page_refs)
    }

    /// Adds the pages that the change replaces to `freed`.
    pub fn changed(before: Option<&Self>, change: &Change, freed: &mut Vec<Extent>) -> Self {
        let mut page_refs = before.map(|record| record.page_refs.clone()).unwrap_or_default();
        for span in &change.spans {
            let pages = match span {
                Span::Stored { first, sums, .. } => *first as usize..*first as usize + sums.len(),
                Span::Hole { pages } | Span::Damaged { pages, .. } => {
                    pages.start as usize..pages.end as usize
                }
            };
            page_refs.resize(page_refs.len().max(pages.end), PageRef::HOLE);
            let replaced = &mut page_refs[pages];
            freed.extend(extents(replaced));
            match span {
                Span::Stored { place, sums, .. } => {
                    for (step, (page_ref, &sum)) in (0..).zip(replaced.iter_mut().zip(sums)) {
                        *page_ref = PageRef { place: *place + step, sum };
                    }
                }
                Span::Hole { .. } => replaced.fill(PageRef::HOLE),
                Span::Damaged { sum, .. } => {
                    replaced.fill(PageRef { place: PageRef::DAMAGED, sum: *sum })
                }
            }
        }
        page_refs.truncate(without_last_holes(&page_refs).len());
        page_refs.shrink_to_fit();
        Self { state: change.state.clone(), page_refs }
    }

    pub fn to_change(&self) -> Change {
        let spans =
            runs(&self.page_refs).filter(|(_, run)| !run[0].is_hole()).map(|(first, run)| {
                let first = first as u32;
                match run[0].place() {
                    Some(place) => Span::Stored {
                        first,
                        place,
                        sums: run.iter().map(|page_ref| page_ref.sum).collect(),
                    },
                    None => {
                        Span::Damaged { pages: first..first + run.len() as u32, sum: run[0].sum }
                    }
                }
            });
        Change { state: self.state.clone(), spans: spans.collect() }
    }
}

/// A block, or the knowledge that there is none.
pub type Entry = Option<std::sync::Arc<Record>>;

/// The memory that an entry takes in a table.
pub fn footprint(entry: &Entry) -> usize {
    /// Its key, in half-empty nodes of two trees.
    const IN_TABLE: usize = 128;
    let of_record = |record: &Record| {
        size_of::<Record>() + size_of_val(&*record.page_refs) + size_of_val(&*record.state.writers)
    };
    IN_TABLE + entry.as_deref().map_or(0, of_record)
}
