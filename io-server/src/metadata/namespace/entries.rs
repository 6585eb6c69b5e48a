//! Making and removing directory entries.

use std::io;

use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::{
    Attr, Kind, MAX_LINKS, MAX_NAME_BYTES, MAX_SYMLINK_BYTES, Name, NewInode, Timestamp,
};
use ringfs_common::wire::namespace::{Cookie, FsError};

use super::schema::{COOKIES, EntryRef, HARD_LINKS, Inode, NAMES, ORPHANS, SYMLINK_TARGETS};
use super::{Caller, LEASES_LEVEL, Namespace, OpResult, Shortage, require};

/// An entry, and the inode that it points at.
pub(super) struct Found {
    pub cookie: Cookie,
    pub inode: Inode,
}

fn check_name(Name(name): &Name) -> OpResult<()> {
    require(name.len() <= MAX_NAME_BYTES, FsError::NameTooLong)?;
    let is_special = matches!(&name[..], b"" | b"." | b"..");
    require(!is_special && !name.contains(&b'/') && !name.contains(&0), FsError::Invalid)
}

fn check_target(new: &NewInode) -> OpResult<()> {
    if new.kind != Kind::Symlink {
        return require(new.target.is_empty(), FsError::Invalid);
    }
    require(!new.target.is_empty(), FsError::NotFound)?;
    require(new.target.len() <= MAX_SYMLINK_BYTES, FsError::NameTooLong)?;
    require(!new.target.contains(&0), FsError::Invalid)
}

impl Namespace {
    pub(super) fn find(&self, parent: Ino, name: &Name) -> OpResult<Option<Found>> {
        check_name(name)?;
        let Some((ino, cookie)) = self.rows.get(NAMES, (parent, name.clone()))? else {
            return Ok(None);
        };
        Ok(Some(Found { cookie, inode: self.named_inode(ino)? }))
    }

    pub(super) fn create(
        &mut self,
        by: Caller,
        parent: Ino,
        name: Option<Name>,
        new: &NewInode,
    ) -> OpResult<Vec<Attr>> {
        let mut directory = self.directory(by.session, parent)?;
        match &name {
            Some(name) => require(self.find(parent, name)?.is_none(), FsError::Exists)?,
            None => require(new.kind == Kind::File, FsError::Invalid)?,
        }
        check_target(new)?;
        require(!self.is_used(new.ino)?, FsError::Invalid)?;
        self.check_space_in(&directory)?;
        let mut inode = Inode::new(directory.attr.child(new, by.at));
        if let Some(class) = inode.attr.class.filter(|_| new.kind == Kind::File) {
            self.count_file(class)?;
        }
        self.header.counts.inodes += 1;
        self.mark_used(new.ino)?;
        if new.kind == Kind::File {
            self.add_to_write_set(by.session, new.ino)?;
        }
        if new.kind == Kind::Symlink {
            self.rows.put(SYMLINK_TARGETS, new.ino, &new.target);
        } else {
            self.inherit_acl(&directory, &mut inode, new.mode)?;
        }
        let Some(name) = name else {
            inode.is_tmpfile = true;
            self.make_orphan(&mut inode);
            self.store(&inode);
            return Ok(vec![inode.attr]);
        };
        self.add_entry(&mut directory, name, &mut inode);
        self.store(&inode);
        Ok(vec![inode.attr, self.store_directory(directory, by.at)])
    }

    /// The holder of the directory's lease may have told its program already. It checks for itself.
    fn check_space_in(&self, directory: &Inode) -> OpResult<()> {
        let is_checked =
            directory.lease_queue.is_empty() || self.shortage == Some(Shortage::RefuseAll);
        if is_checked { self.check_space() } else { Ok(()) }
    }

    pub(super) fn link(
        &mut self,
        by: Caller,
        ino: Ino,
        parent: Ino,
        name: Name,
    ) -> OpResult<Vec<Attr>> {
        let mut inode = self.inode(ino)?;
        if !inode.is_directory() {
            self.changeable(by.session, ino)?;
        }
        let mut directory = self.directory(by.session, parent)?;
        require(self.find(parent, &name)?.is_none(), FsError::Exists)?;
        require(!inode.is_directory(), FsError::NotPermitted)?;
        require(inode.attr.links > 0 || inode.is_tmpfile, FsError::Stale)?;
        require(inode.attr.links < MAX_LINKS, FsError::TooManyLinks)?;
        if self.level >= LEASES_LEVEL {
            self.check_space_in(&directory)?;
        } else {
            self.check_space()?;
        }
        if std::mem::take(&mut inode.is_tmpfile) {
            self.rows.remove(ORPHANS, ino);
        }
        inode.attr.links += 1;
        self.add_entry(&mut directory, name, &mut inode);
        Ok(vec![self.store_changed(inode, by.at), self.store_directory(directory, by.at)])
    }

    pub(super) fn unlink(
        &mut self,
        by: Caller,
        parent: Ino,
        name: Name,
        expect: Option<Ino>,
    ) -> OpResult<Vec<Attr>> {
        let directory = self.directory(by.session, parent)?;
        let found = self.find(parent, &name)?.ok_or(FsError::NotFound)?;
        require(expect.is_none_or(|ino| ino == found.inode.attr.ino), FsError::NotFound)?;
        require(!found.inode.is_directory(), FsError::IsDirectory)?;
        Ok(self.remove(directory, name, found, by.at)?)
    }

    pub(super) fn remove_directory(
        &mut self,
        by: Caller,
        parent: Ino,
        name: Name,
    ) -> OpResult<Vec<Attr>> {
        let directory = self.directory(by.session, parent)?;
        let found = self.find(parent, &name)?.ok_or(FsError::NotFound)?;
        require(found.inode.is_directory(), FsError::NotDirectory)?;
        found.inode.check_unleased(by.session)?;
        require(found.inode.entries == 0, FsError::NotEmpty)?;
        Ok(self.remove(directory, name, found, by.at)?)
    }

    fn remove(
        &mut self,
        mut directory: Inode,
        name: Name,
        mut found: Found,
        at: Timestamp,
    ) -> io::Result<Vec<Attr>> {
        self.remove_entry(&mut directory, name, &mut found)?;
        self.drop_link(&mut found.inode);
        Ok(vec![self.store_changed(found.inode, at), self.store_directory(directory, at)])
    }

    pub(super) fn store_directory(&mut self, mut directory: Inode, at: Timestamp) -> Attr {
        directory.attr.mtime = at;
        self.store_changed(directory, at)
    }

    pub(super) fn add_entry(&mut self, directory: &mut Inode, name: Name, child: &mut Inode) {
        let cookie = Cookie(directory.last_cookie.0 + 1);
        directory.last_cookie = cookie;
        self.put_entry(directory, name, cookie, child);
    }

    pub(super) fn put_entry(
        &mut self,
        directory: &mut Inode,
        name: Name,
        cookie: Cookie,
        child: &mut Inode,
    ) {
        let (parent, ino) = (directory.attr.ino, child.attr.ino);
        self.rows.put(NAMES, (parent, name.clone()), &(ino, cookie));
        self.rows.put(COOKIES, (parent, cookie), &(ino, name));
        match child.primary_link {
            None => child.primary_link = Some((parent, cookie)),
            Some(_) => self.rows.put(HARD_LINKS, (ino, (parent, cookie)), &()),
        }
        directory.entries += 1;
        directory.attr.links = directory.attr.links.wrapping_add(child.is_directory().into());
    }

    /// Undoes `put_entry`. The child's count of links is the caller's business.
    pub(super) fn remove_entry(
        &mut self,
        directory: &mut Inode,
        name: Name,
        Found { cookie, inode: child }: &mut Found,
    ) -> io::Result<()> {
        let place = (directory.attr.ino, *cookie);
        self.rows.remove(NAMES, (directory.attr.ino, name));
        self.rows.remove(COOKIES, place);
        let spare = if child.primary_link == Some(place) {
            child.primary_link = self.other_place(child)?;
            child.primary_link
        } else {
            Some(place)
        };
        if let Some(spare) = spare {
            self.rows.remove(HARD_LINKS, (child.attr.ino, spare));
        }
        directory.entries -= 1;
        directory.attr.links = directory.attr.links.wrapping_sub(child.is_directory().into());
        Ok(())
    }

    fn other_place(&self, inode: &Inode) -> io::Result<Option<EntryRef>> {
        if inode.is_directory() || inode.attr.links < 2 {
            return Ok(None);
        }
        let mut links = self.rows.scan_under(HARD_LINKS, inode.attr.ino, EntryRef::default());
        Ok(links.next().transpose()?.map(|(place, ())| place))
    }

    pub(super) fn drop_link(&mut self, inode: &mut Inode) {
        if inode.is_directory() || inode.attr.links == 1 {
            self.make_orphan(inode);
        } else {
            inode.attr.links -= 1;
        }
    }

    fn make_orphan(&mut self, inode: &mut Inode) {
        inode.attr.links = 0;
        self.rows.put(ORPHANS, inode.attr.ino, &());
        self.header.counts.orphaned += 1;
    }
}
