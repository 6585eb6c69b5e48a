//! Reads and sets an inode's own fields.

use std::time::Duration;

use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::{Attr, Kind, Timestamp};
use ringfs_common::wire::namespace::{AttrChange, FsError, Operation, TimedOperation, WaitReason};
use tokio::time::timeout;

use super::{CachedAttr, Filesystem};
use crate::error::{CallError, Result};
use crate::file::FlushStage;

/// `umount` looks at the root, and must work without the servers. This outlasts a failover.
const ROOT_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) fn privileges(attr: &Attr) -> u16 {
    let setgid = if attr.mode & 0o010 == 0 { 0 } else { 0o2000 };
    if attr.kind == Kind::Directory { 0 } else { attr.mode & (0o4000 | setgid) }
}

impl Filesystem {
    pub async fn get_attr(&self, ino: Ino) -> Result<CachedAttr> {
        if self.table.lock().remaining_ttl(ino, self.session.is_valid()).is_none() {
            let refreshed = match ino {
                Ino::ROOT => timeout(ROOT_TIMEOUT, self.refresh(ino)).await.unwrap_or(Ok(())),
                _ => self.refresh(ino).await,
            };
            let is_removed =
                || self.table.lock().inode(ino).is_ok_and(|inode| inode.attr.links == 0);
            match refreshed {
                // A removed directory or FIFO may still be open, which the leader is not told.
                Err(CallError::Namespace(FsError::Stale)) if is_removed() => {}
                refreshed => refreshed?,
            }
        }
        self.table.lock().attr_for_kernel(ino, self.session.is_valid())
    }

    pub async fn set_attr(&self, ino: Ino, mut change: AttrChange) -> Result<CachedAttr> {
        let (file, attr) = {
            let mut table = self.table.lock();
            (table.file(ino).cloned(), table.inode(ino)?.attr.clone())
        };
        change.clear_privileges &= attr.kind != Kind::Directory;
        // Writes that came before must not land after, and undo a time or a truncate.
        if let Some(file) = &file {
            match change {
                AttrChange { size: Some(_), .. } => file.flush_now().await,
                AttrChange { mtime: Some(_), .. } => {
                    file.flush(FlushStage::Queued).await;
                    file.clear_unpublished_mtime();
                }
                _ => {}
            }
        }
        if change.size.is_some() || change.uid.or(change.gid).is_some() {
            self.drop_capabilities(&attr).await?;
        }
        if !self.set_under_lease(ino, &change)? {
            let is_truncate = change.size.is_some();
            self.submit(Operation::SetAttr { ino, change }).await?;
            // Until then, another client's write could still count as having come before.
            while is_truncate && self.await_inode(ino, WaitReason::Cut).await?.cutting {}
        }
        self.table.lock().attr_for_kernel(ino, self.session.is_valid())
    }

    fn set_under_lease(&self, ino: Ino, change: &AttrChange) -> Result<bool> {
        let mut table = self.table.lock();
        let private = table.private_file(ino).filter(|_| self.session.is_valid());
        let Some(file) = private else { return Ok(false) };
        let attr = &table.inode(ino)?.attr;
        // An ACL must follow the mode, and an unlinked file may be gone from the namespace.
        if change.size.is_some() || attr.has_xattrs || attr.links == 0 {
            return Ok(false);
        }
        let at = Timestamp::now();
        table.apply_queued(ino, |attr| {
            attr.mode = change.mode.map_or(attr.mode, |mode| mode & 0o7777);
            attr.mode &= if change.clear_privileges { !privileges(attr) } else { !0 };
            attr.uid = change.uid.unwrap_or(attr.uid);
            attr.gid = change.gid.unwrap_or(attr.gid);
            attr.atime = change.atime.unwrap_or(attr.atime);
            attr.mtime = change.mtime.unwrap_or(attr.mtime);
            attr.ctime = at;
        })?;
        let operation = Operation::SetAttr { ino, change: change.clone() };
        self.session.queue_private_applied(TimedOperation { at, operation }, file);
        Ok(true)
    }

    pub async fn sync_directory(&self, ino: Ino) -> Result<()> {
        // The sizes and attributes of its files are queued under their inodes, not under this one.
        self.session.drain().await;
        self.sync_metadata(ino).await
    }
}
