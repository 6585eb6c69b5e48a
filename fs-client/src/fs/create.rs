//! Makes inodes and links.

use std::sync::Arc;

use bytes::Bytes;
use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::{Kind, Name, NewInode, Timestamp};
use ringfs_common::wire::namespace::{AttrChange, FsError, Operation, TimedOperation};
use tokio::time::Instant;

use super::handles::{Access, OpenedFile};
use super::names::EntryKey;
use super::pipeline::Urgency;
use super::table::PinnedInode;
use super::{CachedAttr, Caller, Filesystem};
use crate::error::{CallError, Result};

/// What a program asks for in a new inode.
pub struct CreateParams {
    pub kind: Kind,
    pub mode: u16,
    pub umask: u16,
    pub uid: u32,
    pub gid: u32,
    /// Of a device file.
    pub device: u32,
    /// Of a symlink.
    pub target: Bytes,
}

impl Filesystem {
    async fn new_inode(&self, params: &CreateParams) -> Result<NewInode> {
        let CreateParams { kind, mode, umask, uid, gid, device, .. } = *params;
        let (ino, target) = (self.session.new_ino().await?, params.target.clone());
        Ok(NewInode { ino, kind, mode, umask, uid, gid, device, target, class: self.class })
    }

    pub async fn create_inode(
        &self,
        parent: Ino,
        name: Name,
        params: CreateParams,
    ) -> Result<CachedAttr> {
        let new = self.new_inode(&params).await?;
        let _pinned = PinnedInode::new(&self.table, new.ino);
        self.add_entry(parent, &name, &new).await?;
        self.table.lock().entry_for_kernel(new.ino, Some((parent, name)), self.session.is_valid())
    }

    async fn add_entry(&self, parent: Ino, name: &Name, new: &NewInode) -> Result<()> {
        // The leader leaves this check to the holder of a lease.
        if !self.cluster.map().has_room() {
            return Err(FsError::NoSpace.into());
        }
        self.maybe_take_lease(parent).await?;
        if self.add_entry_under_lease(parent, name, new)? {
            return Ok(());
        }
        let change = self.begin_dir_change(&[parent]);
        let create = Operation::Create { parent, name: Some(name.clone()), new: new.clone() };
        let created = if new.kind == Kind::Directory && self.takes_leases(&self.table.lock()) {
            // A new directory is about to be filled, so its lease is requested in the same batch.
            let created = self.session.queue_with_reply(create.clone(), Urgency::Later);
            self.request_lease(new.ino, Some(parent)).await;
            match created.await {
                Err(CallError::Namespace(FsError::Busy(_))) => self.submit(create).await,
                created => created,
            }
        } else {
            self.submit(create).await
        };
        created?;
        change.commit(&mut self.table.lock(), vec![(parent, name.clone(), Some(new.ino))]);
        Ok(())
    }

    /// Answers the call here and queues it for the leader, if it can. Only what the leader is sure
    /// to accept is queued.
    fn add_entry_under_lease(&self, parent: Ino, name: &Name, new: &NewInode) -> Result<bool> {
        let table = &mut *self.table.lock();
        let at = Timestamp::now();
        let directory = &table.inode(parent)?.attr;
        let attr = directory.child(new, at);
        let map = self.cluster.map();
        // A directory with attributes may have a default ACL.
        let is_predictable = new.kind != Kind::Directory
            && !directory.has_xattrs
            && directory.links > 0
            && attr.class.is_none_or(|class| map.classes.contains_key(&class))
            && map.servers.values().all(|server| !server.full);
        let lease = self
            .usable_lease(table, parent)
            .filter(|lease| is_predictable && lease.find(name) == Some(None));
        let Some(lease) = lease else { return Ok(false) };
        lease.set(name.clone(), Some(new.ino));
        let created_under = Some((parent, lease.id));

        table.merge_attr(&attr, Instant::now());
        table.inode(new.ino)?.created_under = created_under;
        table.count_change(parent);
        table.apply_queued(new.ino, |_| ())?;
        table.apply_queued(parent, |directory| (directory.mtime, directory.ctime) = (at, at))?;
        let operation = Operation::Create { parent, name: Some(name.clone()), new: new.clone() };
        self.session.queue_applied(
            TimedOperation { at, operation },
            vec![new.ino, parent],
            Urgency::Later,
        );
        Ok(true)
    }

    pub async fn create(
        self: &Arc<Self>,
        caller: Caller,
        (parent, name): EntryKey,
        params: CreateParams,
        flags: i32,
    ) -> Result<(CachedAttr, OpenedFile)> {
        let (ino, opened) = loop {
            let new = self.new_inode(&params).await?;
            let open_ref = self.open_ref(new.ino);
            match self.add_entry(parent, &name, &new).await {
                Ok(()) => break (new.ino, self.finish_open(open_ref, Access::of(flags))?),
                // Another client made it after the kernel's lookup.
                Err(CallError::Namespace(FsError::Exists)) if flags & libc::O_EXCL == 0 => {
                    let existing = Box::pin(self.open_existing(caller, parent, &name, flags)).await;
                    if let Some(opened) = self.note_retry(caller, existing)? {
                        break opened;
                    }
                }
                Err(error) => return Err(error),
            }
        };
        let cached = self.table.lock().entry_for_kernel(
            ino,
            Some((parent, name)),
            self.session.is_valid(),
        )?;
        Ok((cached, opened))
    }

    /// `None` if the name is free again. The kernel checks no permission on a file that `create`
    /// returns, so all but the plainest cases go back to it.
    async fn open_existing(
        self: &Arc<Self>,
        caller: Caller,
        parent: Ino,
        name: &Name,
        flags: i32,
    ) -> Result<Option<(Ino, OpenedFile)>> {
        let Some(ino) = self.find(caller, parent, name).await? else { return Ok(None) };
        let attr = self.table.lock().inode(ino)?.attr.clone();
        let is_owner = attr.uid == caller.uid && attr.mode & 0o600 == 0o600;
        if attr.kind != Kind::File || attr.mode & 0o6000 != 0 || !(is_owner || caller.uid == 0) {
            return Err(CallError::Moved);
        }
        let open_ref = match self.register_open(ino, Vec::new(), Access::of(flags)).await {
            Err(CallError::Namespace(FsError::Stale)) => return Ok(None),
            open_ref => open_ref?,
        };
        if flags & libc::O_TRUNC != 0 {
            self.set_attr(ino, AttrChange { size: Some(0), ..AttrChange::default() }).await?;
        }
        Ok(Some((ino, self.finish_open(open_ref, Access::of(flags))?)))
    }

    pub async fn create_unnamed(
        self: &Arc<Self>,
        parent: Ino,
        params: CreateParams,
        flags: i32,
    ) -> Result<(CachedAttr, OpenedFile)> {
        let new = self.new_inode(&params).await?;
        let (ino, open_ref) = (new.ino, self.open_ref(new.ino));
        self.submit(Operation::Create { parent, name: None, new }).await?;
        let opened = self.finish_open(open_ref, Access::of(flags))?;
        let mut cached = self.table.lock().entry_for_kernel(ino, None, self.session.is_valid())?;
        // The kernel takes one link off a new temporary file.
        cached.attr.links = 1;
        Ok((cached, opened))
    }

    pub async fn link(&self, ino: Ino, parent: Ino, name: Name) -> Result<CachedAttr> {
        // Others can reach it by the new name without recalling the lease that it was made under.
        self.table.lock().inode(ino)?.created_under = None;
        let change = self.begin_dir_change(&[parent]);
        self.submit(Operation::Link { ino, parent, name: name.clone() }).await?;
        let mut table = self.table.lock();
        change.commit(&mut table, vec![(parent, name.clone(), Some(ino))]);
        table.copy_deferred_error(ino, parent);
        table.entry_for_kernel(ino, Some((parent, name)), self.session.is_valid())
    }
}
