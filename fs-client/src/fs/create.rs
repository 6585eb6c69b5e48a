//! Makes inodes.

use bytes::Bytes;
use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::{Kind, NewInode};
use ringfs_common::wire::namespace::{FsError, Operation};

use super::{Filesystem, OpenParams, OpenedFile, Place};
use crate::cache::CachedEntry;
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
    pub(super) async fn new_inode(&self, params: &CreateParams) -> Result<NewInode> {
        let CreateParams { kind, mode, umask, uid, gid, device, .. } = *params;
        let (ino, target) = (self.metadata.session.new_ino().await?, params.target.clone());
        Ok(NewInode { ino, kind, mode, umask, uid, gid, device, target, class: self.class })
    }

    pub async fn create_inode(&self, place: Place, params: CreateParams) -> Result<CachedEntry> {
        let new = self.new_inode(&params).await?;
        let (ino, _pinned) = (new.ino, self.metadata.pin(new.ino));
        self.add_entry(&place, new).await?;
        self.entry_for_kernel(ino, &place)
    }

    async fn add_entry(&self, (parent, name): &Place, new: NewInode) -> Result<()> {
        // The leader leaves this check to the holder of a lease.
        if !self.metadata.cluster.map().has_room() {
            return Err(FsError::NoSpace.into());
        }
        self.change_names(Operation::Create { parent: *parent, name: Some(name.clone()), new })
            .await
    }

    pub async fn create(
        &self,
        place: Place,
        params: CreateParams,
        open: OpenParams,
    ) -> Result<(CachedEntry, OpenedFile)> {
        let (ino, opened) = loop {
            let new = self.new_inode(&params).await?;
            let open_ref = self.open_files.reference(new.ino);
            match self.add_entry(&place, new).await {
                Ok(()) => break (open_ref.ino, self.open_new(open_ref, open)?),
                // Another client made it after the kernel's lookup.
                Err(CallError::Namespace(FsError::Exists)) if open.flags & libc::O_EXCL == 0 => {
                    if let Some(opened) = Box::pin(self.open_existing(&place, open)).await? {
                        break opened;
                    }
                }
                Err(error) => return Err(error),
            }
        };
        Ok((self.entry_for_kernel(ino, &place)?, opened))
    }

    /// `None` if the name is free again. The kernel checks no permission on a file that `create`
    /// returns, so all but the plainest cases go back to it.
    async fn open_existing(
        &self,
        (parent, name): &Place,
        open: OpenParams,
    ) -> Result<Option<(Ino, OpenedFile)>> {
        let Some(ino) = self.metadata.find(*parent, name).await? else { return Ok(None) };
        let attr = self.metadata.cache().attr(ino)?;
        let uid = open.caller.uid;
        let is_owner = attr.uid == uid && attr.mode & 0o600 == 0o600;
        if attr.kind != Kind::File || attr.mode & 0o6000 != 0 || !(is_owner || uid == 0) {
            return Err(CallError::Renamed);
        }
        match self.open(ino, open).await {
            Err(CallError::Namespace(FsError::Stale)) => Ok(None),
            opened => Ok(Some((ino, opened?))),
        }
    }

    pub async fn create_unnamed(
        &self,
        parent: Ino,
        params: CreateParams,
        open: OpenParams,
    ) -> Result<(CachedEntry, OpenedFile)> {
        let new = self.new_inode(&params).await?;
        let (ino, open_ref) = (new.ino, self.open_files.reference(new.ino));
        self.change_names(Operation::Create { parent, name: None, new }).await?;
        let opened = self.open_new(open_ref, open)?;
        let mut entry = self.metadata.cache().entry_for_kernel(ino, None)?;
        // The kernel takes one link off a new temporary file.
        entry.attr.links = 1;
        Ok((entry, opened))
    }
}
