//! Which pages of a file hold data. Extents never overlap or touch.

use std::io;
use std::ops::Range;

use ringfs_common::cluster::ids::Ino;
use ringfs_common::util::buffer::PAGE_BYTES;

use super::Namespace;
use super::schema::{EXTENTS, INODES, Inode};

/// A file can have millions of extents, and one log entry must stay short. So a truncate or a
/// delete drops only this many, and the rest are **stray** until the leader has them dropped.
pub(super) const DROPPED_AT_ONCE: usize = 32;
/// By one such command.
const DROPPED_PER_COMMAND: usize = 8192;

pub(super) fn pages_in(size: u64) -> u64 {
    size.div_ceil(PAGE_BYTES.into())
}

impl Namespace {
    /// The extents that end at or after `page`, in order.
    pub(super) fn extents_from(
        &self,
        inode: &Inode,
        page: u64,
    ) -> io::Result<impl Iterator<Item = io::Result<Range<u64>>>> {
        let (ino, leading) = (inode.attr.ino, inode.leading_pages);
        let base = (inode.attr.pages > leading).then(|| self.extent_base(ino)).transpose()?;
        let rest = base.map(|base| {
            let rows = self.rows.scan_under(EXTENTS, ino, base.saturating_add(page));
            rows.map(move |row| row.map(|(key, start)| start..key - base))
        });
        let first = (leading > 0 && leading >= page).then_some(Ok(0..leading));
        Ok(first.into_iter().chain(rest.into_iter().flatten()))
    }

    pub(super) fn add_pages(&mut self, inode: &mut Inode, pages: Range<u64>) -> io::Result<()> {
        if !pages.is_empty() && pages.end > inode.leading_pages {
            let merged = self.take_touching(inode, &pages)?;
            self.put_extent(inode, merged)?;
        }
        Ok(())
    }

    pub(super) fn remove_pages(&mut self, inode: &mut Inode, pages: Range<u64>) -> io::Result<()> {
        if !pages.is_empty() {
            let taken = self.take_touching(inode, &pages)?;
            self.put_extent(inode, taken.start..pages.start)?;
            self.put_extent(inode, pages.end..taken.end)?;
        }
        Ok(())
    }

    /// Drops up to `limit` of the extents that reach past the file's size, and counts them.
    pub(super) fn trim_extents(&mut self, inode: &mut Inode, limit: usize) -> io::Result<usize> {
        self.drop_extents(inode, pages_in(inode.attr.size), limit)
    }

    /// Likewise for the extents from the page `end` on. With the last goes all that is allocated.
    pub(super) fn drop_extents(
        &mut self,
        inode: &mut Inode,
        end: u64,
        limit: usize,
    ) -> io::Result<usize> {
        let stray =
            self.extents_from(inode, end + 1)?.take(limit + 1).collect::<io::Result<Vec<_>>>()?;
        let mut allocation = self.allocation(inode)?;
        let kept = stray.get(limit).map_or(u64::MAX, |next| next.start);
        let last = stray[..stray.len().min(limit)].last().map_or(end, |last| last.end);
        self.free_pages(inode, &mut allocation, end..last)?;
        allocation.remove_unwritten(last..kept);
        self.store_allocation(inode, allocation);
        Ok(stray.len().min(limit))
    }

    /// Those that lie past the file's size, or all if the file is gone.
    pub fn has_stray_extents(&self, ino: Ino) -> io::Result<bool> {
        Ok(match self.rows.get(INODES, ino)? {
            Some(inode) => {
                self.extents_from(&inode, pages_in(inode.attr.size) + 1)?.next().is_some()
            }
            None => self.rows.scan_under(EXTENTS, ino, 0).next().is_some(),
        })
    }

    pub(super) fn drop_stray_extents(&mut self, inos: &[Ino]) -> io::Result<()> {
        let mut allowed = DROPPED_PER_COMMAND;
        for &ino in inos {
            if let Some(mut inode) = self.rows.get(INODES, ino)? {
                allowed -= self.trim_extents(&mut inode, allowed)?;
                self.store(&inode);
                continue;
            }
            let rows = self.rows.scan_under(EXTENTS, ino, 0).take(allowed);
            for (end, _) in rows.collect::<io::Result<Vec<_>>>()? {
                self.rows.remove(EXTENTS, (ino, end));
                allowed -= 1;
            }
        }
        Ok(())
    }

    /// Removes the extents that overlap or touch `pages`, and returns the span of them and `pages`.
    fn take_touching(&mut self, inode: &mut Inode, pages: &Range<u64>) -> io::Result<Range<u64>> {
        let is_past = |row: &io::Result<Range<u64>>| matches!(row, Ok(e) if e.start > pages.end);
        let touching = self.extents_from(inode, pages.start)?.take_while(|row| !is_past(row));
        let mut span = pages.clone();
        for extent in touching.collect::<io::Result<Vec<_>>>()? {
            match extent.start {
                0 => inode.leading_pages = 0,
                _ => self.rows.remove(EXTENTS, self.extent_key(inode, &extent)?),
            }
            inode.attr.pages -= extent.end - extent.start;
            span = span.start.min(extent.start)..span.end.max(extent.end);
        }
        Ok(span)
    }

    fn extent_key(&self, inode: &Inode, extent: &Range<u64>) -> io::Result<(Ino, u64)> {
        Ok((inode.attr.ino, self.extent_base(inode.attr.ino)? + extent.end))
    }

    pub(super) fn put_extent(&mut self, inode: &mut Inode, extent: Range<u64>) -> io::Result<()> {
        if extent.is_empty() {
            return Ok(());
        }
        match extent.start {
            0 => inode.leading_pages = extent.end,
            start => self.rows.put(EXTENTS, self.extent_key(inode, &extent)?, &start),
        }
        inode.attr.pages += extent.end - extent.start;
        Ok(())
    }
}
