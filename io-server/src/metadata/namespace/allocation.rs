//! The pages that `fallocate` has given a file, so that `stat` can count those not yet written.

use std::io;
use std::ops::Range;

use rangemap::RangeSet;
use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::{Attr, MAX_FILE_BYTES};
use ringfs_common::wire::namespace::{FsError, GetExtents};

use super::extents::pages_in;
use super::schema::{ALLOCATIONS, Inode};
use super::{Caller, Namespace, OpResult, require};

/// Each change rewrites them all. A file that would have more counts only its written pages.
const MAX_RANGES: usize = 1024;

#[derive(Default)]
pub(super) struct Allocation {
    /// They may have been written since.
    ranges: RangeSet<u64>,
    /// How many of their pages no extent covers.
    unwritten: u64,
    /// As they were loaded.
    stored: Vec<Range<u64>>,
}

impl Allocation {
    fn within(&self, pages: &Range<u64>) -> Vec<Range<u64>> {
        let clip = |it: &Range<u64>| it.start.max(pages.start)..it.end.min(pages.end);
        self.ranges.overlapping(pages).map(clip).filter(|it| !it.is_empty()).collect()
    }

    /// `extents` are all those before the page `end`.
    pub fn truncate(&mut self, end: u64, extents: &[Range<u64>]) {
        self.ranges.remove(end..u64::MAX);
        let count =
            |pages: &Range<u64>| self.within(pages).iter().map(|it| it.end - it.start).sum::<u64>();
        self.unwritten = count(&(0..end)) - extents.iter().map(count).sum::<u64>();
    }

    /// No extent overlaps these pages.
    pub fn remove_unwritten(&mut self, pages: Range<u64>) {
        for allocated in self.within(&pages) {
            self.unwritten -= allocated.end - allocated.start;
            self.ranges.remove(allocated);
        }
    }
}

impl Namespace {
    pub(super) fn allocate(&mut self, by: Caller, ino: Ino, pages: Range<u64>) -> OpResult<Attr> {
        let mut inode = self.inode(ino)?;
        inode.check_file()?;
        require(!pages.is_empty(), FsError::Invalid)?;
        require(pages.end <= pages_in(MAX_FILE_BYTES), FsError::FileTooLarge)?;
        require(!inode.attr.cutting, FsError::Busy(ino))?;
        let mut allocation = self.allocation(&inode)?;
        let (mut added, mut extents) = (0, 0);
        for gap in allocation.ranges.gaps(&pages) {
            added += gap.end - gap.start;
            for extent in self.extents_from(&inode, gap.start + 1)? {
                let extent = extent?;
                if extent.start >= gap.end {
                    break;
                }
                added -= extent.end.min(gap.end) - extent.start.max(gap.start);
                extents += 1;
                // Each gap can split one extent.
                require(
                    extents <= GetExtents::MAX_EXTENTS as usize + MAX_RANGES,
                    FsError::Invalid,
                )?;
            }
        }
        if added > 0 {
            self.check_space()?;
            allocation.ranges.insert(pages);
            allocation.unwritten += added;
            self.store_allocation(&mut inode, allocation);
        }
        Ok(self.store_changed(inode, by.at))
    }

    pub(super) fn allocation(&self, inode: &Inode) -> io::Result<Allocation> {
        let unwritten = inode.attr.unwritten_pages();
        let row = if unwritten > 0 { self.rows.get(ALLOCATIONS, inode.attr.ino)? } else { None };
        Ok(row.map_or_else(Allocation::default, |stored| Allocation {
            ranges: stored.iter().cloned().collect(),
            unwritten,
            stored,
        }))
    }

    pub(super) fn store_allocation(&mut self, inode: &mut Inode, allocation: Allocation) {
        let Allocation { ranges, unwritten, stored } = allocation;
        if stored.is_empty() && ranges.is_empty() {
            return;
        }
        let count = u32::try_from(unwritten).ok().filter(|_| ranges.len() <= MAX_RANGES);
        inode.attr.set_unwritten_pages(count.unwrap_or(0));
        if inode.attr.unwritten_pages() == 0 {
            self.rows.remove(ALLOCATIONS, inode.attr.ino);
        } else if !ranges.iter().eq(&stored) {
            self.rows.put(ALLOCATIONS, inode.attr.ino, &ranges.into_iter().collect());
        }
    }

    /// They now hold data.
    pub(super) fn write_pages(
        &mut self,
        inode: &mut Inode,
        allocation: &mut Allocation,
        pages: Range<u64>,
    ) -> io::Result<()> {
        for allocated in allocation.within(&pages) {
            let before = inode.attr.pages;
            self.add_pages(inode, allocated)?;
            allocation.unwritten -= inode.attr.pages - before;
        }
        self.add_pages(inode, pages)
    }

    /// They become a hole.
    pub(super) fn free_pages(
        &mut self,
        inode: &mut Inode,
        allocation: &mut Allocation,
        pages: Range<u64>,
    ) -> io::Result<()> {
        for allocated in allocation.within(&pages) {
            let before = inode.attr.pages;
            self.remove_pages(inode, allocated.clone())?;
            allocation.unwritten -= allocated.end - allocated.start - (before - inode.attr.pages);
            allocation.ranges.remove(allocated);
        }
        self.remove_pages(inode, pages)
    }
}
