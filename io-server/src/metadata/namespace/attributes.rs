//! Changes to an inode's own fields: by hand, by truncate, and by published writes.

use std::io;
use std::ops::Range;

use ringfs_common::cluster::ids::{Generation, Ino, SessionId};
use ringfs_common::cluster::map::MapChange;
use ringfs_common::cluster::placement::Class;
use ringfs_common::wire::inode::{Attr, MAX_FILE_BYTES};
use ringfs_common::wire::namespace::{AttrChange, FsError, Publish};

use super::extents::{DROPPED_AT_ONCE, pages_in};
use super::schema::{Inode, TRUNCATIONS, Truncation, TruncationPurpose};
use super::sessions::check_time;
use super::{Caller, Namespace, OpResult, damaged, require};

const SETUID: u16 = 0o4000;
pub(super) const SETGID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;

impl Namespace {
    pub(super) fn set_attr(&mut self, by: Caller, ino: Ino, change: &AttrChange) -> OpResult<Attr> {
        let mut inode = self.changeable(by.session, ino)?;
        change.atime.into_iter().chain(change.mtime).try_for_each(check_time)?;
        if let Some(size) = change.size {
            inode.check_file()?;
            require(size <= MAX_FILE_BYTES, FsError::FileTooLarge)?;
            require(!inode.attr.cutting, FsError::Busy(ino))?;
            let generation = inode.attr.generation.next();
            let highest_size = inode.attr.size;
            self.start_truncation(&mut inode, size..highest_size, generation, Some(by.session))?;
            inode.attr.mtime = by.at;
        }
        if let Some(mode) = change.mode {
            inode.attr.mode = mode & 0o7777;
            self.follow_mode(&mut inode)?;
        }
        let attr = &mut inode.attr;
        if change.clear_privileges {
            attr.mode &= !(SETUID | if attr.mode & GROUP_EXECUTE == 0 { 0 } else { SETGID });
        }
        attr.uid = change.uid.unwrap_or(attr.uid);
        attr.gid = change.gid.unwrap_or(attr.gid);
        attr.atime = change.atime.unwrap_or(attr.atime);
        if let Some(mtime) = change.mtime {
            attr.mtime = mtime;
            inode.mtime_set_at = Some(by.at);
        }
        Ok(self.store_changed(inode, by.at))
    }

    pub(super) fn mark_accessed(&mut self, by: Caller, ino: Ino) -> OpResult<Attr> {
        let mut inode = self.changeable(by.session, ino)?;
        inode.attr.atime = by.at;
        let ctime = inode.attr.ctime;
        Ok(self.store_changed(inode, ctime))
    }

    /// The range runs from the new size to as far as blocks may reach, which can be less.
    pub(super) fn start_truncation(
        &mut self,
        inode: &mut Inode,
        Range { start: size, end: highest_size }: Range<u64>,
        generation: Generation,
        by: Option<SessionId>,
    ) -> io::Result<()> {
        inode.attr.size = size;
        // A file that grows has no extent past its end, and keeps what is allocated there.
        if size <= highest_size || inode.attr.unwritten_pages() == 0 {
            self.retire_extents(inode)?;
            self.trim_extents(inode, DROPPED_AT_ONCE)?;
        }
        if inode.attr.former_class.is_some() {
            // The blocks that it empties stay, to keep the move from bringing their bytes back.
            self.mark_overrun(inode.attr.ino)?;
        }
        inode.attr.data_version = inode.attr.data_version.next();
        self.start_generation(
            &mut inode.attr,
            generation,
            TruncationPurpose::Truncate,
            highest_size,
            by,
        )
    }

    pub(super) fn start_generation(
        &mut self,
        attr: &mut Attr,
        generation: Generation,
        purpose: TruncationPurpose,
        highest_size: u64,
        by: Option<SessionId>,
    ) -> io::Result<()> {
        let class = attr.class.ok_or_else(|| damaged("a file has no class"))?;
        let Attr { size, former_class, .. } = *attr;
        let truncation =
            Truncation { class, generation, size, highest_size, by, former_class, purpose };
        self.rows.put(TRUNCATIONS, attr.ino, &truncation);
        self.header.counts.truncates += 1;
        attr.generation = generation;
        attr.cutting = true;
        Ok(())
    }

    /// How far the file's blocks are known to reach.
    pub(super) fn highest_size(&self, inode: &Inode) -> io::Result<u64> {
        Ok(self
            .truncation_of(inode)?
            .map_or(0, |truncation| truncation.highest_size)
            .max(inode.attr.size))
    }

    pub(super) fn truncation_of(&self, inode: &Inode) -> io::Result<Option<Truncation>> {
        if inode.attr.cutting { self.rows.get(TRUNCATIONS, inode.attr.ino) } else { Ok(None) }
    }

    pub(super) fn publish(&mut self, publish: &Publish) -> OpResult<Attr> {
        let mut inode = self.inode(publish.ino)?;
        inode.check_file()?;
        check_time(publish.mtime)?;
        require(publish.size <= MAX_FILE_BYTES, FsError::FileTooLarge)?;
        let mut ranges = publish.punched.iter().chain(&publish.written);
        require(ranges.all(|pages| pages.start <= pages.end), FsError::Invalid)?;
        require(publish.generation <= inode.attr.generation, FsError::Invalid)?;
        let mut ctime = inode.attr.ctime;
        let truncation = self
            .truncation_of(&inode)?
            .filter(|truncation| publish.generation.next() == truncation.generation);
        let is_moving =
            truncation.is_some_and(|truncation| truncation.purpose == TruncationPurpose::Move);
        let end_page = if publish.generation == inode.attr.generation || is_moving {
            inode.attr.size = inode.attr.size.max(publish.size);
            if inode.mtime_set_at.is_none_or(|set_at| set_at <= publish.mtime) {
                inode.attr.mtime = publish.mtime;
            }
            ctime = ctime.max(publish.mtime);
            pages_in(inode.attr.size)
        } else {
            let mut truncation = truncation.ok_or(FsError::OldGeneration)?;
            truncation.highest_size = truncation.highest_size.max(publish.size);
            self.rows.put(TRUNCATIONS, publish.ino, &truncation);
            pages_in(truncation.size)
        };
        let mut allocation = self.allocation(&inode)?;
        for pages in &publish.punched {
            self.free_pages(&mut inode, &mut allocation, pages.start..pages.end.min(end_page))?;
        }
        for pages in &publish.written {
            self.write_pages(&mut inode, &mut allocation, pages.start..pages.end.min(end_page))?;
        }
        self.store_allocation(&mut inode, allocation);
        inode.attr.data_version = inode.attr.data_version.next();
        Ok(self.store_changed(inode, ctime))
    }

    pub(super) fn set_class(
        &mut self,
        by: Caller,
        ino: Ino,
        class: Option<Class>,
    ) -> OpResult<Attr> {
        let mut inode = self.directory(by.session, ino)?;
        let is_possible = |class| {
            self.map.classes.contains_key(&class)
                || self.map.changed(&MapChange::UseClass(class)).is_ok()
        };
        require(class.is_none_or(is_possible), FsError::Invalid)?;
        inode.attr.class = class;
        Ok(self.store_changed(inode, by.at))
    }
}
