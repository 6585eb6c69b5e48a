//! Copies that have left the store, but that no user asked to erase. They are plain files beside
//! it, so no chain serves, compares or counts them.

mod calls;
mod expiry;
mod folder;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use ringfs_common::cluster::ids::Ino;
use ringfs_common::cluster::placement::{BlockKey, BlockSize};
use ringfs_common::util::buffer::PAGE_BYTES;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::Stamp;
use ringfs_common::wire::notice::Notice;
use ringfs_common::wire::salvage::{SetAsideBlock, SetAsideReason};
use tokio::sync::Notify;

pub(crate) use self::folder::Trim;
use self::folder::{Contents, Folder, REASONS, Summary};
use crate::notices::NoticeSource;
use crate::store::{Store, StoreError};

pub(crate) struct SetAside {
    /// This server's, for messages.
    name: String,
    store: Arc<dyn Store>,
    /// Shared to add or read a block, and exclusive to remove any.
    folder: RwLock<Folder>,
    /// What the folder holds.
    files: Mutex<BTreeMap<(Ino, SetAsideReason), Summary>>,
    /// Wakes the task that expires them.
    added: Notify,
}

impl SetAside {
    /// The folder is made when the first block is set aside.
    pub fn open(path: PathBuf, name: String, store: Arc<dyn Store>) -> Arc<Self> {
        let folder = Folder(path);
        let mut files = BTreeMap::new();
        for reason in REASONS {
            let list = folder.inodes(reason).and_then(|inodes| {
                inodes.into_iter().try_for_each(|ino| {
                    files.insert((ino, reason), folder.summary(ino, reason)?);
                    Ok(())
                })
            });
            if let Err(error) = list {
                log::error!("cannot list all the blocks in {:?}: {error}", folder.0);
            }
        }
        Arc::new(Self {
            name,
            store,
            folder: folder.into(),
            files: files.into(),
            added: Notify::new(),
        })
    }

    /// Once this succeeds the block may leave the store. A freed one is kept only if there is room.
    pub async fn keep(
        self: &Arc<Self>,
        key: BlockKey,
        size: BlockSize,
        reason: SetAsideReason,
        trim: Option<Trim>,
    ) -> Result<(), Error> {
        self.keep_from(&*self.store, key, size, reason, trim).await
    }

    /// As [`Self::keep`], for a block of any store.
    pub async fn keep_from(
        self: &Arc<Self>,
        store: &dyn Store,
        key: BlockKey,
        size: BlockSize,
        reason: SetAsideReason,
        trim: Option<Trim>,
    ) -> Result<(), Error> {
        let is_optional = reason == SetAsideReason::Freed;
        if is_optional && !self.has_room() {
            return Ok(());
        }
        let Some((stamp, contents)) = Self::read_store(store, key, size).await? else {
            return Ok(());
        };
        let block = SetAsideBlock { index: key.index, stamp, reason };
        let written = self.on_thread(move |this| {
            let folder = this.folder.read();
            let is_new = folder.write(key.ino, block, &Contents { trim, ..contents })?;
            let (mut files, last_added) = (this.files.lock(), SystemTime::now());
            let blocks = files.get(&(key.ino, reason)).map_or(0, |summary| summary.blocks);
            files.insert(
                (key.ino, reason),
                Summary { blocks: blocks + u64::from(is_new), last_added },
            );
            Ok(())
        });
        match written.await {
            Ok(()) => self.added.notify_one(),
            Err(Error::NoSpace) if is_optional => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    pub async fn freed_blocks(self: &Arc<Self>, ino: Ino) -> Result<Vec<SetAsideBlock>, Error> {
        if !self.files.lock().contains_key(&(ino, SetAsideReason::Freed)) {
            return Ok(Vec::new());
        }
        self.on_thread(move |this| this.folder.read().blocks(ino, SetAsideReason::Freed)).await
    }

    /// `None` unless it is a whole copy from before a trim.
    pub async fn read_trimmed(
        self: &Arc<Self>,
        ino: Ino,
        block: SetAsideBlock,
    ) -> Result<Option<(Trim, Bytes)>, Error> {
        match self.on_thread(move |this| this.folder.read().read(ino, block)).await {
            Ok(Contents { damaged, bytes, trim }) => {
                Ok(trim.filter(|_| damaged.is_empty()).zip(Some(bytes)))
            }
            Err(Error::Lost | Error::Damaged) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// `None` if nothing of the block can be read.
    async fn read_store(
        store: &dyn Store,
        key: BlockKey,
        size: BlockSize,
    ) -> Result<Option<(Stamp, Contents)>, Error> {
        match store.read(key, 0..size.pages()).await {
            Err(StoreError::Damaged) => {}
            read => {
                let whole = |bytes| Contents { damaged: Vec::new(), bytes, trim: None };
                return Ok(read?.map(|(state, bytes)| (state.stamp, whole(bytes))));
            }
        }
        let (mut stamp, mut damaged, mut bytes) = (None, Vec::new(), Vec::new());
        for page in 0..size.pages() {
            match store.read(key, page..page + 1).await {
                Err(StoreError::Damaged) => damaged.push(page),
                read => {
                    let (state, data) = read?.ok_or(Error::NotReady)?;
                    if *stamp.get_or_insert(state.stamp) != state.stamp {
                        return Err(Error::NotReady);
                    }
                    if !data.is_empty() {
                        bytes.resize((page * PAGE_BYTES) as usize, 0);
                        bytes.extend_from_slice(&data);
                    }
                }
            }
        }
        Ok(stamp.map(|stamp| (stamp, Contents { damaged, bytes: bytes.into(), trim: None })))
    }

    /// Returns how many blocks it erased. It blocks.
    fn remove(&self, ino: Ino, reason: SetAsideReason) -> io::Result<u64> {
        let folder = self.folder.write();
        folder.remove(ino, reason)?;
        Ok(self.files.lock().remove(&(ino, reason)).map_or(0, |summary| summary.blocks))
    }

    async fn on_thread<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Error> {
        let this = self.clone();
        let result = tokio::task::spawn_blocking(move || work(&this)).await;
        result.map_err(|_| Error::NotReady)?.map_err(|error| match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Error::NoSpace,
            io::ErrorKind::NotFound => Error::Lost,
            io::ErrorKind::InvalidData => Error::Damaged,
            _ => {
                log::error!("cannot use the blocks that are set aside: {error}");
                Error::DiskFailed
            }
        })
    }
}

impl NoticeSource for SetAside {
    fn notices(&self) -> Vec<Notice> {
        let files = self.files.lock();
        let doubtful = files.iter().filter(|((_, reason), _)| *reason == SetAsideReason::Doubtful);
        let blocks: u64 = doubtful.map(|(_, summary)| summary.blocks).sum();
        let notice = || {
            Notice::warning(
                "blocks_set_aside",
                format!(
                    "server {} has set aside {blocks} blocks that may be out of date",
                    self.name
                ),
                "`ringfs salvage list` names their files, and `ringfs salvage copy DIR` rebuilds them",
            )
        };
        Vec::from_iter((blocks > 0).then(notice))
    }
}
