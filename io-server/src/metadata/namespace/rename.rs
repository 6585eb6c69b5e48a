//! Rename, with its checks in the order in which Linux makes them.

use std::io;

use ringfs_common::cluster::ids::{Ino, SessionId};
use ringfs_common::wire::inode::{Attr, Kind, Name, NewInode};
use ringfs_common::wire::namespace::{FsError, RenameMode};

use super::entries::Found;
use super::schema::Inode;
use super::{Caller, Namespace, OpResult, require};

pub(super) struct Parties {
    /// The one that the entry leaves, then the one that it enters if that is another.
    directories: Vec<Inode>,
    moved: Found,
    target: Option<Found>,
}

impl Namespace {
    pub(super) fn rename(
        &mut self,
        by: Caller,
        (parent, name): (Ino, Name),
        (new_parent, new_name): (Ino, Name),
        mode: RenameMode,
    ) -> OpResult<Vec<Attr>> {
        let Parties { mut directories, mut moved, target } =
            self.check_rename(by.session, (parent, &name), (new_parent, &new_name), mode)?;
        if target.as_ref().is_some_and(|target| target.inode.attr.ino == moved.inode.attr.ino) {
            return Ok(vec![moved.inode.attr]);
        }
        let (from, to, is_exchange) = (0, directories.len() - 1, mode == RenameMode::Exchange);
        self.remove_entry(&mut directories[from], name.clone(), &mut moved)?;
        let mut displaced = None;
        if let Some(mut target) = target {
            self.remove_entry(&mut directories[to], new_name.clone(), &mut target)?;
            self.put_entry(&mut directories[to], new_name, target.cookie, &mut moved.inode);
            if is_exchange {
                self.put_entry(&mut directories[from], name, moved.cookie, &mut target.inode);
            } else {
                self.drop_link(&mut target.inode);
            }
            displaced = Some(self.store_changed(target.inode, by.at));
        } else {
            self.add_entry(&mut directories[to], new_name, &mut moved.inode);
        }
        let mut attrs = vec![self.store_changed(moved.inode, by.at)];
        attrs.extend(directories.into_iter().map(|inode| self.store_directory(inode, by.at)));
        attrs.extend(displaced);
        Ok(attrs)
    }

    pub(super) fn rename_with_whiteout(
        &mut self,
        by: Caller,
        (parent, name): (Ino, Name),
        to: (Ino, Name),
        mode: RenameMode,
        whiteout: &NewInode,
    ) -> OpResult<Vec<Attr>> {
        // Nothing may refuse the whiteout once the entry has moved.
        require(mode != RenameMode::Exchange, FsError::Invalid)?;
        require(whiteout.kind == Kind::CharDevice && whiteout.target.is_empty(), FsError::Invalid)?;
        require(!self.is_used(whiteout.ino)?, FsError::Invalid)?;
        self.check_space()?;
        let mut attrs = self.rename(by, (parent, name.clone()), to, mode)?;
        // Both names may have been of one inode, and then nothing has moved.
        if self.find(parent, &name)?.is_none() {
            attrs.extend(self.create(by, parent, Some(name), whiteout)?);
        }
        Ok(attrs)
    }

    pub(super) fn check_rename(
        &self,
        session: SessionId,
        (parent, name): (Ino, &Name),
        (new_parent, new_name): (Ino, &Name),
        mode: RenameMode,
    ) -> OpResult<Parties> {
        let mut directories = vec![self.directory(session, parent)?];
        if new_parent != parent {
            directories.push(self.directory(session, new_parent)?);
        }
        let moved = self.find(parent, name)?.ok_or(FsError::NotFound)?;
        let target = self.find(new_parent, new_name)?;
        let is_exchange = mode == RenameMode::Exchange;
        require(mode != RenameMode::NoReplace || target.is_none(), FsError::Exists)?;
        require(!is_exchange || target.is_some(), FsError::NotFound)?;
        if new_parent != parent {
            require(!self.encloses(&moved.inode, new_parent)?, FsError::Invalid)?;
            if let Some(target) = &target {
                let error = if is_exchange { FsError::Invalid } else { FsError::NotEmpty };
                require(!self.encloses(&target.inode, parent)?, error)?;
            }
        }
        moved.inode.check_unleased(session)?;
        self.check_unleased_below(session, &moved.inode)?;
        if let Some(target) = target.as_ref().filter(|it| it.inode.attr.ino != moved.inode.attr.ino)
        {
            target.inode.check_unleased(session)?;
            if is_exchange {
                self.check_unleased_below(session, &target.inode)?;
            } else {
                check_replaceable(&moved.inode, &target.inode)?;
            }
        }
        Ok(Parties { directories, moved, target })
    }

    /// Whether `ancestor` is `directory`, or lies on the way from it to the root.
    pub(super) fn encloses(&self, ancestor: &Inode, mut directory: Ino) -> io::Result<bool> {
        if !ancestor.is_directory() {
            return Ok(false);
        }
        while directory != ancestor.attr.ino {
            let Some((parent, _)) = self.named_inode(directory)?.primary_link else {
                return Ok(false);
            };
            directory = parent;
        }
        Ok(true)
    }
}

fn check_replaceable(moved: &Inode, target: &Inode) -> OpResult<()> {
    match (moved.is_directory(), target.is_directory()) {
        (true, false) => Err(FsError::NotDirectory.into()),
        (false, true) => Err(FsError::IsDirectory.into()),
        _ => require(target.entries == 0, FsError::NotEmpty),
    }
}
