//! Makes inodes and links.

use std::sync::Arc;

use bytes::Bytes;
use ringfs_common::ids::Ino;
use ringfs_common::wire::inode::{Kind, Name, NewInode, Timestamp};
use ringfs_common::wire::namespace::{AttrChange, FsError, Operation, Timed};
use tokio::time::Instant;

use super::handles::{Access, Opening};
use super::names::Place;
use super::pipeline::Haste;
use super::{Cached, Caller, Filesystem};
use crate::fault::{Fault, Result};

/// What a program asks for in a new inode.
pub struct Making {
    pub kind: Kind,
    pub mode: u16,
    pub umask: u16,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    pub target: Bytes,
}

impl Filesystem {
    async fn new_inode(&self, making: &Making) -> Result<NewInode> {
        let Making { kind, mode, umask, uid, gid, device, .. } = *making;
        let (ino, target) = (self.session.new_ino().await?, making.target.clone());
        Ok(NewInode { ino, kind, mode, umask, uid, gid, device, target, class: self.class })
    }

    pub async fn make(&self, parent: Ino, name: Name, making: Making) -> Result<Cached> {
        let new = self.new_inode(&making).await?;
        self.add(parent, &name, &new).await?;
        self.table.lock().enter(new.ino, Some((parent, name)), self.session.is_trusted())
    }

    async fn add(&self, parent: Ino, name: &Name, new: &NewInode) -> Result<()> {
        // The leader leaves this to the holder of a lease.
        if !self.link.map().has_room() {
            return Err(FsError::NoSpace.into());
        }
        self.prepare_change(parent).await?;
        if self.add_under_lease(parent, name, new)? {
            return Ok(());
        }
        let change = self.undecided(&[parent]);
        let create = Operation::Create { parent, name: Some(name.clone()), new: new.clone() };
        let made = if new.kind == Kind::Directory && self.takes_leases(&self.table.lock()) {
            // Whoever makes a directory is about to fill it, and its lease rides in the same batch.
            let made = self.session.send(create.clone(), Haste::Later);
            self.ask_for_lease(new.ino, Some(parent)).await;
            match made.await {
                Err(Fault::Namespace(FsError::Busy(_))) => self.submit(create).await,
                made => made,
            }
        } else {
            self.submit(create).await
        };
        made?;
        change.conclude(&mut self.table.lock(), vec![(parent, name.clone(), Some(new.ino))]);
        Ok(())
    }

    /// Tells whether it could. Only what the leader is sure to accept is queued.
    fn add_under_lease(&self, parent: Ino, name: &Name, new: &NewInode) -> Result<bool> {
        let table = &mut *self.table.lock();
        let at = Timestamp::now();
        let directory = &table.node(parent)?.attr;
        let attr = directory.child(new, at);
        let map = self.link.map();
        // A directory with attributes may have a default ACL.
        let is_plain = new.kind != Kind::Directory
            && !directory.has_xattrs
            && directory.links > 0
            && attr.class.is_none_or(|class| map.classes.contains_key(&class))
            && map.servers.values().all(|server| !server.full);
        let lease = self
            .usable_lease(table, parent)
            .filter(|lease| is_plain && lease.find(name) == Some(None));
        let Some(lease) = lease else { return Ok(false) };
        lease.set(name.clone(), Some(new.ino));
        let made_under = Some((parent, lease.id));

        table.absorb(&attr, Instant::now());
        table.node(new.ino)?.made_under = made_under;
        table.note_change(parent);
        table.change_ahead(new.ino, |_| ())?;
        table.change_ahead(parent, |directory| (directory.mtime, directory.ctime) = (at, at))?;
        let operation = Operation::Create { parent, name: Some(name.clone()), new: new.clone() };
        self.session.defer(Timed { at, operation }, vec![new.ino, parent], Haste::Later);
        Ok(true)
    }

    pub async fn create(
        self: &Arc<Self>,
        caller: Caller,
        (parent, name): Place,
        making: Making,
        flags: i32,
    ) -> Result<(Cached, Opening)> {
        let (ino, opening) = loop {
            let new = self.new_inode(&making).await?;
            let hold = self.hold(new.ino);
            match self.add(parent, &name, &new).await {
                Ok(()) => break (new.ino, self.finish_open(hold, Access::of(flags))?),
                // Another client made it after the kernel's lookup.
                Err(Fault::Namespace(FsError::Exists)) if flags & libc::O_EXCL == 0 => {
                    let existing = Box::pin(self.open_existing(caller, parent, &name, flags)).await;
                    if let Some(opened) = self.note_retry(caller, existing)? {
                        break opened;
                    }
                }
                Err(fault) => return Err(fault),
            }
        };
        let cached =
            self.table.lock().enter(ino, Some((parent, name)), self.session.is_trusted())?;
        Ok((cached, opening))
    }

    /// `None` if the name is free again. The kernel checks no permission on a file that `create`
    /// returns, so all but the plainest cases go back to it.
    async fn open_existing(
        self: &Arc<Self>,
        caller: Caller,
        parent: Ino,
        name: &Name,
        flags: i32,
    ) -> Result<Option<(Ino, Opening)>> {
        let Some(ino) = self.find(caller, parent, name).await? else { return Ok(None) };
        let attr = self.table.lock().node(ino)?.attr.clone();
        let is_owner = attr.uid == caller.uid && attr.mode & 0o600 == 0o600;
        if attr.kind != Kind::File || attr.mode & 0o6000 != 0 || !(is_owner || caller.uid == 0) {
            return Err(Fault::Moved);
        }
        let hold = match self.confirm_open(ino, Vec::new()).await {
            Err(Fault::Namespace(FsError::Stale)) => return Ok(None),
            hold => hold?,
        };
        if flags & libc::O_TRUNC != 0 {
            self.set_attr(ino, AttrChange { size: Some(0), ..AttrChange::default() }).await?;
        }
        Ok(Some((ino, self.finish_open(hold, Access::of(flags))?)))
    }

    pub async fn create_unnamed(
        self: &Arc<Self>,
        parent: Ino,
        making: Making,
        flags: i32,
    ) -> Result<(Cached, Opening)> {
        let new = self.new_inode(&making).await?;
        let (ino, hold) = (new.ino, self.hold(new.ino));
        self.submit(Operation::Create { parent, name: None, new }).await?;
        let opening = self.finish_open(hold, Access::of(flags))?;
        let mut cached = self.table.lock().enter(ino, None, self.session.is_trusted())?;
        // The kernel takes one link off a new temporary file.
        cached.attr.links = 1;
        Ok((cached, opening))
    }

    pub async fn link(&self, ino: Ino, parent: Ino, name: Name) -> Result<Cached> {
        // Others can reach it by the new name without recalling the lease that it was made under.
        self.table.lock().node(ino)?.made_under = None;
        let change = self.undecided(&[parent]);
        self.submit(Operation::Link { ino, parent, name: name.clone() }).await?;
        let mut table = self.table.lock();
        change.conclude(&mut table, vec![(parent, name.clone(), Some(ino))]);
        table.share_refusal(ino, parent);
        table.enter(ino, Some((parent, name)), self.session.is_trusted())
    }
}
