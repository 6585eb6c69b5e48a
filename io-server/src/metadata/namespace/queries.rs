//! Reading the namespace. A query that meets another session's lease is `Busy`.

use std::io;

use bytes::Bytes;
use ringfs_common::cluster::ids::{Ino, SessionId};
use ringfs_common::wire::inode::{Attr, Name};
use ringfs_common::wire::namespace::{
    Checked, Cookie, DescribeFiles, Entry, Extents, FsError, GetExtents, Listing, Lookup,
    Ownership, ReadDir, Step,
};

use super::schema::{COOKIES, INODES, Inode, NAMES, SYMLINK_TARGETS};
use super::{Namespace, OpResult, damaged, require};

/// An inode, and the key of the shared lease that could cover it.
#[derive(Clone, Copy, Debug)]
pub struct Coverage {
    pub ino: Ino,
    pub key: Option<Ino>,
}

impl Namespace {
    /// Runs `query` if every step still holds.
    pub fn checked<T>(
        &self,
        session: SessionId,
        via: &[Step],
        query: impl FnOnce() -> OpResult<T>,
    ) -> OpResult<Checked<T>> {
        let mut moved = Vec::new();
        for (position, step) in (0..).zip(via) {
            let entry = self.rows.get(NAMES, (step.parent, step.name.clone()))?;
            if entry.is_none_or(|(ino, _)| ino != step.child) {
                moved.push(position);
            } else if moved.is_empty() && self.named_inode(step.parent)?.is_leased_to_other(session)
            {
                let is_settled = self.named_inode(step.child)?.is_directory();
                require(is_settled, FsError::Busy(step.parent))?;
            }
        }
        if moved.is_empty() { query().map(Checked::Current) } else { Ok(Checked::Moved(moved)) }
    }

    pub fn lookup(&self, call: &Lookup) -> OpResult<Checked<Option<Attr>>> {
        self.checked(call.session, &call.via, || {
            self.directory(call.session, call.parent)?;
            let Some(found) = self.find(call.parent, &call.name)? else { return Ok(None) };
            found.inode.check_unleased(call.session)?;
            Ok(Some(found.inode.attr))
        })
    }

    pub fn get_attr(&self, session: SessionId, ino: Ino) -> OpResult<Attr> {
        Ok(self.unleased(session, ino)?.attr)
    }

    /// As stored, whoever leases it.
    pub fn attr(&self, ino: Ino) -> io::Result<Option<Attr>> {
        Ok(self.rows.get(INODES, ino)?.map(|inode| inode.attr))
    }

    pub fn read_dir(&self, call: &ReadDir) -> OpResult<Checked<Listing>> {
        let ReadDir { session, ino, after, limit, ref via } = *call;
        self.checked(session, via, || Ok(self.listing(session, ino, after, limit)?.0))
    }

    pub fn entry(
        &self,
        session: SessionId,
        parent: Ino,
        name: &Name,
    ) -> OpResult<Option<(Attr, Coverage)>> {
        self.directory(session, parent)?;
        self.find(parent, name)?.map(|found| self.current(session, found.inode)).transpose()
    }

    pub fn current_attr(&self, session: SessionId, ino: Ino) -> OpResult<(Attr, Coverage)> {
        let (attr, mut coverage) = self.current(session, self.inode(ino)?)?;
        if let Some(key) = coverage.key.filter(|&key| self.held_directories.contains(key))
            && self.named_inode(key)?.is_leased_to_other(session)
        {
            coverage.key = None;
        }
        Ok((attr, coverage))
    }

    /// Fails while another session may have changed the inode under its directory's lease.
    pub fn check_directory_unleased(&self, session: SessionId, ino: Ino) -> OpResult<()> {
        self.changeable(session, ino).map(drop)
    }

    fn current(&self, session: SessionId, inode: Inode) -> OpResult<(Attr, Coverage)> {
        inode.check_unleased(session)?;
        self.check_published(session, &inode)?;
        let coverage = self.coverage(session, &inode)?;
        Ok((inode.attr, coverage))
    }

    /// It is for the caller to see that the key is not a directory which another session leases.
    fn coverage(&self, session: SessionId, inode: &Inode) -> io::Result<Coverage> {
        let Attr { ino, links, cutting, former_class, .. } = inode.attr;
        // The leader changes such inodes by itself, and recalls nothing for that.
        let key = if links == 0 || cutting || former_class.is_some() {
            None
        } else if inode.is_directory() {
            Some(ino).filter(|_| !inode.is_leased_to_other(session))
        } else if self.may_lag(session, inode)? {
            None
        } else {
            inode.primary_link.map(|(parent, _)| if links == 1 { parent } else { ino })
        };
        Ok(Coverage { ino, key })
    }

    /// The directory's own coverage comes first. The cookie is the last that it has given out.
    pub fn listing(
        &self,
        session: SessionId,
        ino: Ino,
        after: Cookie,
        limit: u32,
    ) -> OpResult<(Listing, Vec<Coverage>, Cookie)> {
        let directory = self.unleased(session, ino)?;
        require(directory.is_directory(), FsError::NotDirectory)?;
        let mut rows = self.rows.scan_under(COOKIES, ino, Cookie(after.0.saturating_add(1)));
        let (mut entries, mut inodes) = (Vec::new(), vec![self.coverage(session, &directory)?]);
        for row in rows.by_ref().take(limit.min(ReadDir::MAX_ENTRIES) as usize) {
            let (cookie, (ino, name)) = row?;
            let inode = self.named_inode(ino)?;
            inodes.push(self.coverage(session, &inode)?);
            entries.push(Entry { cookie, name, attr: inode.attr });
        }
        let parent = directory.primary_link.map_or(ino, |(parent, _)| parent);
        let is_last = rows.next().is_none();
        let listing = Listing { directory: directory.attr, parent, entries, is_last };
        Ok((listing, inodes, directory.last_cookie))
    }

    pub fn read_link(&self, ino: Ino) -> OpResult<Bytes> {
        self.inode(ino)?;
        Ok(self.rows.get(SYMLINK_TARGETS, ino)?.ok_or(FsError::Invalid)?)
    }

    pub fn get_xattr(&self, ino: Ino, name: &Name) -> OpResult<Bytes> {
        Ok(self.xattr(&self.inode(ino)?, name)?.ok_or(FsError::NoAttribute)?)
    }

    pub fn list_xattrs(&self, ino: Ino) -> OpResult<Vec<Name>> {
        Ok(self.xattr_names(&self.inode(ino)?)?)
    }

    pub fn get_extents(&self, call: &GetExtents) -> OpResult<Extents> {
        let (inode, pages) = (self.inode(call.ino)?, &call.pages);
        require(pages.start <= pages.end, FsError::Invalid)?;
        let mut written = Vec::new();
        let extents = self.extents_from(&inode, pages.start.saturating_add(1))?;
        for extent in extents.take(call.limit.min(GetExtents::MAX_EXTENTS) as usize) {
            let extent = extent?;
            let clipped = extent.start.max(pages.start)..extent.end.min(pages.end);
            if clipped.is_empty() {
                break;
            }
            written.push(clipped);
        }
        Ok(Extents { attr: inode.attr, written })
    }

    pub fn list_inodes(&self, from: Ino) -> io::Result<Vec<Attr>> {
        /// Takes the leader about as long as a page of a listing.
        const PAGE: usize = 1024;
        self.rows.scan(INODES, from).take(PAGE).map(|row| Ok(row?.1.attr)).collect()
    }

    pub fn describe(&self, ino: Ino, with_path: bool) -> io::Result<Ownership> {
        Ok(match self.rows.get(INODES, ino)? {
            Some(inode) => {
                let path = if with_path { self.path(&inode)? } else { Bytes::new() };
                Ownership::File { attr: inode.attr, path }
            }
            None if self.may_yet_be_created(ino)? => Ownership::Reserved,
            None => Ownership::Nobody,
        })
    }

    pub fn parent_and_path(&self, ino: Ino) -> OpResult<(Ino, Bytes)> {
        let inode = self.inode(ino)?;
        Ok((inode.primary_link.ok_or(FsError::Stale)?.0, self.path(&inode)?))
    }

    fn path(&self, inode: &Inode) -> io::Result<Bytes> {
        let mut path = Vec::new();
        let mut next = inode.primary_link;
        while let Some(place) = next {
            let entry = self.rows.get(COOKIES, place)?;
            let (_, Name(name)) = entry.ok_or_else(|| damaged("an inode's entry is missing"))?;
            if 1 + name.len() + path.len() > DescribeFiles::MAX_PATH_BYTES {
                return Ok(Bytes::from(path).slice(1..));
            }
            path = [b"/", &name[..], &path].concat();
            next = self.named_inode(place.0)?.primary_link;
        }
        Ok(path.into())
    }
}
