//! Lets a truncate give up any number of extents at once.
//!
//! The keys of a file's extents count from its **base**. A truncate raises that, and writes the few
//! extents that stay again. The rows below the base are **retired**, and go in the background.

use std::io;

use ringfs_common::cluster::ids::Ino;
use ringfs_common::cluster::level::Level;
use ringfs_common::util::buffer::PAGE_BYTES;
use ringfs_common::wire::inode::MAX_FILE_BYTES;

use super::Namespace;
use super::extents::{DROPPED_AT_ONCE, pages_in};
use super::schema::{EXTENT_BASES, EXTENTS, Inode, RETIRED_EXTENTS};

const RETIRING_LEVEL: Level = Level(2);
/// Past the key of any file's last extent.
const BASE_STEP: u64 = 2 * (MAX_FILE_BYTES / PAGE_BYTES as u64);
/// Nobody waits for these, but any call can wait behind them.
const DROPPED_PER_COMMAND: usize = 512;

impl Namespace {
    pub(super) fn extent_base(&self, ino: Ino) -> io::Result<u64> {
        Ok(self.rows.get(EXTENT_BASES, ino)?.unwrap_or(0))
    }

    /// For a file that has many extents past its size, and few before. It does nothing to another.
    pub(super) fn retire_extents(&mut self, inode: &mut Inode) -> io::Result<()> {
        let (ino, end) = (inode.attr.ino, pages_in(inode.attr.size));
        if self.level < RETIRING_LEVEL
            || self.extents_from(inode, end + 1)?.nth(DROPPED_AT_ONCE).transpose()?.is_none()
        {
            return Ok(());
        }
        let first = self.extents_from(inode, 0)?.take(DROPPED_AT_ONCE + 1);
        let clipped = first.map(|extent| extent.map(|it| it.start..it.end.min(end)));
        let mut kept = clipped.collect::<io::Result<Vec<_>>>()?;
        kept.retain(|extent| !extent.is_empty());
        let base = self.extent_base(ino)?.checked_add(BASE_STEP);
        let Some(base) = base.filter(|_| kept.len() <= DROPPED_AT_ONCE) else { return Ok(()) };

        let mut allocation = self.allocation(inode)?;
        allocation.truncate(end, &kept);
        self.store_allocation(inode, allocation);
        self.rows.put(EXTENT_BASES, ino, &base);
        self.rows.put(RETIRED_EXTENTS, ino, &());
        (inode.attr.pages, inode.leading_pages) = (0, 0);
        kept.into_iter().try_for_each(|extent| self.put_extent(inode, extent))
    }

    pub fn first_with_retired_extents(&self) -> io::Result<Option<Ino>> {
        Ok(self.rows.scan(RETIRED_EXTENTS, Ino(0)).next().transpose()?.map(|(ino, ())| ino))
    }

    pub(super) fn drop_retired_extents(&mut self) -> io::Result<()> {
        let mut allowed = DROPPED_PER_COMMAND;
        while allowed > 0
            && let Some(ino) = self.first_with_retired_extents()?
        {
            let base = self.extent_base(ino)?;
            let rows = self.rows.scan_under(EXTENTS, ino, 0).take(allowed + 1);
            let rows = rows.collect::<io::Result<Vec<_>>>()?;
            let retired = rows.partition_point(|&(key, _)| key < base);
            for &(key, _) in &rows[..retired.min(allowed)] {
                self.rows.remove(EXTENTS, (ino, key));
            }
            if retired > allowed {
                break;
            }
            if retired == rows.len() {
                self.forget_extent_base(ino)?;
            } else {
                self.rows.remove(RETIRED_EXTENTS, ino);
            }
            allowed = allowed.saturating_sub(retired + 1);
        }
        Ok(())
    }

    /// For a file that has no rows left, or that is gone, so that they are all stray.
    pub(super) fn forget_extent_base(&mut self, ino: Ino) -> io::Result<()> {
        if self.extent_base(ino)? > 0 {
            self.rows.remove(EXTENT_BASES, ino);
            self.rows.remove(RETIRED_EXTENTS, ino);
        }
        Ok(())
    }
}
