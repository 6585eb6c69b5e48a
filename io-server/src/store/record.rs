//! What the store knows of one block, and changes to that.

use std::ops::Range;

use ringfs_common::wire::block::{BlockState, PageSum};
use serde::{Deserialize, Serialize};

use super::extents::{Extent, PageNumber};

/// New contents for consecutive pages of a block.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Span {
    Stored { first: u32, place: PageNumber, sums: Vec<PageSum> },
    Hole { pages: Range<u32> },
    Lost { pages: Range<u32>, sum: PageSum },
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
            Span::Hole { .. } | Span::Lost { .. } => None,
        })
    }
}

/// One page of a block. An enum would be half as large again, and these fill most of the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cell {
    place: PageNumber,
    pub sum: PageSum,
}

impl Cell {
    // No block's page can lie in the data file's first two.
    const HOLE: Self = Self { place: PageNumber(0), sum: PageSum(0) };
    const LOST: PageNumber = PageNumber(1);

    pub fn is_hole(self) -> bool {
        self == Self::HOLE
    }

    /// `None` for a hole or a lost page.
    pub fn place(self) -> Option<PageNumber> {
        (self.place > Self::LOST).then_some(self.place)
    }
}

/// Cuts cells into runs that are stored side by side, or alike and not stored. Each comes with the
/// position of its first cell.
pub fn runs(cells: &[Cell]) -> impl Iterator<Item = (usize, &[Cell])> {
    let continues = |before: &Cell, after: &Cell| match before.place() {
        Some(place) => after.place == place + 1,
        None => before == after,
    };
    cells.chunk_by(continues).scan(0, |next, run| {
        *next += run.len();
        Some((*next - run.len(), run))
    })
}

pub fn extents(cells: &[Cell]) -> impl Iterator<Item = Extent> {
    runs(cells)
        .filter_map(|(_, run)| Some(Extent { start: run[0].place()?, pages: run.len() as u64 }))
}

pub fn without_last_holes(cells: &[Cell]) -> &[Cell] {
    &cells[..cells.iter().rposition(|cell| !cell.is_hole()).map_or(0, |last| last + 1)]
}

#[derive(Debug, PartialEq, Eq)]
pub struct Record {
    pub state: BlockState,
    /// The last is not a hole.
    pub cells: Vec<Cell>,
}

impl Record {
    /// Adds the pages that the change replaces to `freed`.
    pub fn changed(before: Option<&Self>, change: &Change, freed: &mut Vec<Extent>) -> Self {
        let mut cells = before.map(|record| record.cells.clone()).unwrap_or_default();
        for span in &change.spans {
            let pages = match span {
                Span::Stored { first, sums, .. } => *first as usize..*first as usize + sums.len(),
                Span::Hole { pages } | Span::Lost { pages, .. } => {
                    pages.start as usize..pages.end as usize
                }
            };
            cells.resize(cells.len().max(pages.end), Cell::HOLE);
            let replaced = &mut cells[pages];
            freed.extend(extents(replaced));
            match span {
                Span::Stored { place, sums, .. } => {
                    for (step, (cell, &sum)) in (0..).zip(replaced.iter_mut().zip(sums)) {
                        *cell = Cell { place: *place + step, sum };
                    }
                }
                Span::Hole { .. } => replaced.fill(Cell::HOLE),
                Span::Lost { sum, .. } => replaced.fill(Cell { place: Cell::LOST, sum: *sum }),
            }
        }
        cells.truncate(without_last_holes(&cells).len());
        cells.shrink_to_fit();
        Self { state: change.state.clone(), cells }
    }

    pub fn to_change(&self) -> Change {
        let spans = runs(&self.cells).filter(|(_, run)| !run[0].is_hole()).map(|(first, run)| {
            let first = first as u32;
            match run[0].place() {
                Some(place) => {
                    Span::Stored { first, place, sums: run.iter().map(|cell| cell.sum).collect() }
                }
                None => Span::Lost { pages: first..first + run.len() as u32, sum: run[0].sum },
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
        size_of::<Record>() + size_of_val(&*record.cells) + size_of_val(&*record.state.writers)
    };
    IN_TABLE + entry.as_deref().map_or(0, of_record)
}
