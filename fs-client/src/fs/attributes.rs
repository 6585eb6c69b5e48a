//! Reads and sets an inode's own fields.

use std::time::Duration;

use bytes::Bytes;
use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::{Attr, Kind};
use ringfs_common::wire::namespace::{AttrChange, FsError, Operation, ReadLink, WaitReason};
use tokio::time::timeout;

use super::privileges::without_setgid;
use super::{Caller, Filesystem};
use crate::cache::CachedAttr;
use crate::error::{CallError, Result};
use crate::file::FlushStage;

/// `umount` looks at the root, and must work without the servers. This outlasts a failover.
const ROOT_TIMEOUT: Duration = Duration::from_secs(2);
/// For the leader's answer, and for other programs' walks to a moved directory.
const FOLLOW_TIMEOUT: Duration = Duration::from_secs(1);

impl Filesystem {
    async fn make_current(&self, ino: Ino) -> Result<()> {
        let fetch = self.metadata.make_current(ino);
        let fetched = match ino {
            Ino::ROOT => timeout(ROOT_TIMEOUT, fetch).await.unwrap_or(Ok(())),
            _ => fetch.await,
        };
        match fetched {
            // A removed directory or FIFO may still be in use, which the leader is not told.
            Err(CallError::Namespace(FsError::Stale)) => self.metadata.cache().mark_removed(ino),
            fetched => fetched,
        }
    }

    pub(super) async fn current_attr(&self, ino: Ino) -> Result<Attr> {
        self.make_current(ino).await?;
        self.metadata.cache().attr_with_writes(ino)
    }

    pub async fn get_attr(&self, caller: Caller, ino: Ino) -> Result<CachedAttr> {
        self.make_current(ino).await?;
        if self.metadata.cache().has_moves_before(ino) {
            let _ = timeout(FOLLOW_TIMEOUT, Box::pin(self.metadata.follow_moves(caller.pid))).await;
        }
        self.metadata.cache().attr_for_kernel(ino)
    }

    pub async fn set_attr(
        &self,
        caller: Caller,
        ino: Ino,
        change: AttrChange,
    ) -> Result<CachedAttr> {
        self.change_attr(caller, ino, change).await?;
        self.metadata.cache().attr_for_kernel(ino)
    }

    pub(super) async fn change_attr(
        &self,
        caller: Caller,
        ino: Ino,
        mut change: AttrChange,
    ) -> Result<()> {
        let (file, attr) = (self.open_files.get(ino), self.metadata.cache().attr(ino)?);
        let (file, is_truncate) = (file.as_ref().map(|file| &file.data), change.size.is_some());
        change.clear_privileges &= attr.kind != Kind::Directory;
        if change.clear_privileges && change.mode.is_none() && caller.loses_idle_setgid(&attr) {
            // The whole mode is sent, and must not undo another client's.
            change.mode = Some(without_setgid(&self.current_attr(ino).await?));
        }
        // The kernel does not lock the file for a truncate that is part of an open.
        let _hold = file.filter(|_| is_truncate).map(|file| file.hold_writes());
        // Writes that came before must not land after, and undo a time or a truncate.
        match file {
            Some(file) if is_truncate => file.flush_now().await,
            Some(file) if change.mtime.is_some() => {
                file.flush(FlushStage::Queued).await;
                file.clear_unpublished_mtime();
            }
            _ => {}
        }
        if is_truncate || change.uid.or(change.gid).is_some() {
            self.drop_capabilities(&attr).await?;
        }
        self.metadata.change(Operation::SetAttr { ino, change }).await?;
        // Until then, another client's write could still count as having come before.
        while is_truncate && self.metadata.await_inode(ino, WaitReason::Cut).await?.cutting {}
        Ok(())
    }

    pub async fn read_link(&self, ino: Ino) -> Result<Bytes> {
        self.note_access(ino).await;
        if let Some(target) = self.metadata.cache().symlinks.target(ino) {
            return Ok(target);
        }
        self.metadata.wait_for_queued(ino).await;
        let target = self.metadata.query(&ReadLink { ino }, Duration::ZERO).await?;
        self.metadata.cache().symlinks.insert(ino, &target);
        Ok(target)
    }

    pub async fn sync_directory(&self, ino: Ino) -> Result<()> {
        // The sizes and attributes of its files are queued under their inodes, not under this one.
        self.metadata.session.queue.drain_promised().await;
        self.metadata.sync(ino).await
    }
}
