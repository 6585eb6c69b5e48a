//! Finds, links, moves and removes names.

use std::time::Duration;

use futures::future::try_join_all;
use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::{Kind, MAX_NAME_BYTES};
use ringfs_common::wire::namespace::{FsError, Operation, RenameMode};
use tokio::time::timeout;

use super::{CreateParams, Filesystem, Place};
use crate::cache::CachedEntry;
use crate::error::{CallError, Result};

/// By this much a lookup gives up before its call does.
const LOOKUP_MARGIN: Duration = Duration::from_millis(10);

/// Programs know a directory that has been removed as one in which nothing is found.
pub(super) fn not_found_if_stale(error: CallError) -> CallError {
    if error == FsError::Stale.into() { FsError::NotFound.into() } else { error }
}

impl Filesystem {
    pub async fn lookup(&self, (parent, name): Place) -> Result<CachedEntry> {
        if name.0.len() > MAX_NAME_BYTES {
            return Err(FsError::NameTooLong.into());
        }
        if matches!(&name.0[..], b"." | b"..") {
            return Box::pin(self.find_by_handle(parent, name.0.len() == 2)).await;
        }
        let checked = self.metadata.cache().begin_lookup(parent);
        let limit = self.timeout.saturating_sub(LOOKUP_MARGIN);
        let Ok(found) = timeout(limit, self.metadata.find(parent, &name)).await else {
            // On an error the kernel would unmount all that is mounted below. Whatever the program
            // then does with the directory still needs the leader.
            let last = self.metadata.cache().last_directory_for_kernel(parent, &name.0);
            return last.ok_or(CallError::TimedOut);
        };
        let ino = found.map_err(not_found_if_stale)?.ok_or(FsError::NotFound)?;
        self.metadata.cache().finish_lookup((parent, &name.0), ino, checked)
    }

    /// For a file handle, whose inode or its parent the kernel may have forgotten long ago.
    async fn find_by_handle(&self, ino: Ino, wants_parent: bool) -> Result<CachedEntry> {
        let ino = if wants_parent { self.metadata.parent(ino).await? } else { ino };
        let _pinned = self.metadata.pin(ino);
        self.metadata.make_current_without_path(ino).await?;
        let mut cache = self.metadata.cache();
        if cache.attr(ino)?.links == 0 {
            return Err(FsError::Stale.into());
        }
        cache.entry_for_kernel(ino, None)
    }

    pub(super) fn entry_for_kernel(&self, ino: Ino, (parent, name): &Place) -> Result<CachedEntry> {
        self.metadata.cache().entry_for_kernel(ino, Some((*parent, &name.0)))
    }

    pub(super) async fn change_names(&self, operation: Operation) -> Result<()> {
        self.metadata.change(operation).await.map_err(not_found_if_stale)
    }

    pub async fn link(&self, ino: Ino, place: Place) -> Result<CachedEntry> {
        self.flush_before_naming(ino).await?;
        self.change_names(Operation::Link { ino, parent: place.0, name: place.1.clone() }).await?;
        self.entry_for_kernel(ino, &place)
    }

    pub async fn unlink(&self, (parent, name): Place) -> Result<()> {
        self.change_names(Operation::Unlink { parent, name, expect: None }).await
    }

    pub async fn remove_directory(&self, (parent, name): Place) -> Result<()> {
        self.change_names(Operation::RemoveDirectory { parent, name }).await
    }

    /// `whiteout` takes the name that is left.
    pub async fn rename(
        &self,
        from: Place,
        to: Place,
        mode: RenameMode,
        whiteout: Option<CreateParams>,
    ) -> Result<()> {
        let moving = [Some(&from), (mode == RenameMode::Exchange).then_some(&to)];
        for (parent, name) in moving.into_iter().flatten() {
            let moved = self.metadata.cache().last_seen(*parent, &name.0);
            if let Some(ino) = moved {
                self.flush_before_naming(ino).await?;
            }
        }
        let ((parent, name), (new_parent, new_name)) = (from, to);
        let operation = match whiteout {
            None => Operation::Rename { parent, name, new_parent, new_name, mode },
            // That is how a filesystem says that it lacks a flag.
            Some(_) if !self.metadata.is_past_first_level() => return Err(FsError::Invalid.into()),
            Some(params) => {
                let whiteout = self.new_inode(&params).await?;
                Operation::RenameWithWhiteout { parent, name, new_parent, new_name, mode, whiteout }
            }
        };
        self.change_names(operation).await
    }

    /// A new name never shows before the data that was written before it, to the file or below the
    /// directory. If that is lost, whatever has the name keeps it.
    async fn flush_before_naming(&self, ino: Ino) -> Result<()> {
        let mut files = Vec::from_iter(self.open_files.get(ino).map(|file| file.data.clone()));
        if self.metadata.cache().kind(ino) == Ok(Kind::Directory) {
            files = self.data.dirty_files();
            files.retain(|file| self.metadata.cache().may_be_below(file.ino, ino));
        }
        let flushes = files.iter().map(|file| async move {
            let (before, _) = file.failures();
            file.flush_for_others().await;
            let (after, cause) = file.failures();
            if before == after { Ok(()) } else { Err(cause) }
        });
        try_join_all(flushes).await.map(drop)
    }
}
