//! The open files: their descriptors, their locks and their exclusive leases.

mod drop_behind;
mod handles;
mod lease;
mod lock_table;
mod locks;
mod mappings;
mod shared;

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use ringfs_common::cluster::ids::Ino;

pub use self::drop_behind::DropBehind;
pub use self::handles::{Access, Handle, HandleId, Handles, ReportPoint};
pub use self::locks::LockRequest;
pub use self::shared::OpenFile;
use crate::error::{CallError, Result};
use crate::file::{File, FileContext};
use crate::metadata::Metadata;

#[derive(Default)]
struct Slot {
    refs: usize,
    /// `None` while the first open is under way.
    file: Option<Arc<OpenFile>>,
}

pub struct OpenFiles {
    metadata: Arc<Metadata>,
    context: Arc<FileContext>,
    /// Locked before the cache.
    slots: Mutex<HashMap<Ino, Slot>>,
}

impl OpenFiles {
    pub fn new(metadata: Arc<Metadata>, context: Arc<FileContext>) -> Arc<Self> {
        Arc::new(Self { metadata, context, slots: Mutex::default() })
    }

    pub fn get(&self, ino: Ino) -> Option<Arc<OpenFile>> {
        self.slots.lock().get(&ino)?.file.clone()
    }

    pub fn all(&self) -> Vec<Arc<OpenFile>> {
        self.slots.lock().values().filter_map(|slot| slot.file.clone()).collect()
    }

    /// A loss of writes that no call has told of.
    pub fn unreported_loss(&self) -> Option<CallError> {
        let unsynced = |file: Arc<OpenFile>| file.data.failure_reports().unsynced();
        self.all().into_iter().filter_map(unsynced).find(|it| !it.is_reported).map(|it| it.cause)
    }

    /// From now on the renewals list the file, whether or not it exists yet.
    pub fn reference(self: &Arc<Self>, ino: Ino) -> OpenRef {
        let mut slots = self.slots.lock();
        let slot = slots.entry(ino).or_default();
        slot.refs += 1;
        if slot.refs == 1 {
            self.metadata.cache().open.insert(ino);
        }
        OpenRef { files: self.clone(), ino }
    }

    /// Returns once the file's blocks are sure to stay, and its attributes are current.
    pub async fn open(self: &Arc<Self>, ino: Ino, writes: bool) -> Result<OpenRef> {
        let open_ref = self.reference(ino);
        let needs_leader = writes && !self.get(ino).is_some_and(|file| file.is_known_writer());
        let is_leased = {
            let mut cache = self.metadata.cache();
            cache.note_arrived(ino);
            // Its removal must recall it, and then learns from the renewal that it is open.
            cache.current_attr(ino).is_some_and(|attr| attr.links > 0)
        };
        if needs_leader || !is_leased {
            Box::pin(self.metadata.register_open(ino, writes)).await?;
            if writes {
                open_ref.file()?.mark_known_writer();
            }
        }
        Ok(open_ref)
    }
}

/// Keeps a file in the session's list of open ones. Dropping it locks the cache.
pub struct OpenRef {
    files: Arc<OpenFiles>,
    pub ino: Ino,
}

impl OpenRef {
    /// The inode must be in the cache.
    pub fn file(&self) -> Result<Arc<OpenFile>> {
        let OpenFiles { metadata, context, slots } = &*self.files;
        let mut slots = slots.lock();
        let slot = slots.entry(self.ino).or_default();
        if let Some(file) = &slot.file {
            return Ok(file.clone());
        }
        let mut cache = metadata.cache();
        let file =
            OpenFile::new(metadata.clone(), File::new(context.clone(), cache.attr(self.ino)?));
        cache.open.attach(self.ino, file.clone());
        Ok(slot.file.insert(file).clone())
    }
}

impl Drop for OpenRef {
    fn drop(&mut self) {
        let mut slots = self.files.slots.lock();
        let Some(slot) = slots.get_mut(&self.ino) else { return };
        slot.refs -= 1;
        if slot.refs > 0 {
            return;
        }
        if let Some(file) = slots.remove(&self.ino).and_then(|slot| slot.file) {
            file.close();
        }
        let state = self.files.metadata.cache().open.remove(self.ino);
        drop(state);
    }
}
