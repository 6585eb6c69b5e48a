//! Which pages of a sparse file are known to hold published data.

use std::ops::Range;

use rangemap::RangeSet;

/// Bounds the memory of one open file to a few megabytes.
const MAX_RANGES: usize = 65_536;

#[derive(Default)]
pub struct KnownExtents {
    written: RangeSet<u64>,
    /// The pages of which `written` has all that hold data.
    examined: RangeSet<u64>,
    /// The last page that was written and has not been examined.
    missed: Option<u64>,
}

impl KnownExtents {
    pub fn hold_data(&mut self, pages: &Range<u64>) -> bool {
        let is_known = self.written.gaps(pages).next().is_none();
        if !is_known && let Some(gap) = self.examined.gaps(pages).next() {
            self.missed = Some(gap.start);
        }
        is_known
    }

    pub fn has_missed(&self) -> bool {
        self.missed.is_some()
    }

    /// The pages to ask the leader about, so that further overwrites are known for what they are.
    pub fn take_wanted(&mut self) -> Option<Range<u64>> {
        let missed = self.missed.take()?;
        // One answer usually has all of a file's extents.
        Some(if self.examined.is_empty() { 0 } else { missed }..u64::MAX)
    }

    pub fn add_examined(&mut self, pages: Range<u64>, written: Vec<Range<u64>>) {
        if self.written.len() > MAX_RANGES {
            *self = Self::default();
        }
        if !pages.is_empty() {
            self.examined.insert(pages);
        }
        self.add_written(written);
    }

    pub fn add_written(&mut self, written: impl IntoIterator<Item = Range<u64>>) {
        if !self.examined.is_empty() && self.written.len() <= MAX_RANGES {
            self.written.extend(written.into_iter().filter(|pages| !pages.is_empty()));
        }
    }
}
