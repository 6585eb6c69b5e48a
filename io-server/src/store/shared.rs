//! What the store's callers and threads share.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;
use ringfs_common::cluster::placement::BlockKey;

use super::allocator::Allocator;
use super::catalog::{Catalog, Lookup, Update};
use super::disk::{Disk, DiskFile, is_out_of_space};
use super::index_file::{IndexFile, SpaceWait};
use super::record::{Entry, PageRef, are_fragmented};
use super::settings::{Allowed, StoreSettings};
use super::watchdog::{Watchdog, WatchedFile};

/// The catalog and the allocator are never locked across a call to the disk.
pub struct Shared {
    pub settings: StoreSettings,
    pub allowed: Arc<Allowed>,
    /// The store's folder.
    pub disk: Arc<dyn Disk>,
    /// The header, the intent log, and the pages of all blocks.
    pub data: WatchedFile,
    /// Under redb. Here only to be checked for deletion and damage.
    pub index_file: IndexFile,
    /// Held while redb commits, and until the catalog has the view of that commit.
    pub checkpointing: Mutex<()>,
    /// Only a rebuild makes orphans, so they are freed once. A later audit may not see that yet.
    pub has_freed_orphans: AtomicBool,
    /// Stops the store if the disk errs or hangs.
    pub watchdog: Arc<Watchdog>,
    /// Whether the index is waiting for a full filesystem.
    pub space_wait: Arc<SpaceWait>,
    /// Where each block's pages are.
    pub catalog: Mutex<Catalog>,
    /// Which pages of `data` are free.
    pub allocator: Mutex<Allocator>,
    /// Held during a punch, when its pages count neither as ours nor as the filesystem's.
    pub punching: Mutex<()>,
    /// Counts reads and writes, so that punching can wait for a pause.
    pub transfers: AtomicU64,
    /// Rewritten since the store was opened.
    pub defragmented_pages: AtomicU64,
    /// The log position after the last change that was flushed.
    pub flushed_to: AtomicU64,
}

impl Shared {
    /// May wait for the disk. An error has failed the store.
    pub fn load(&self, key: BlockKey) -> io::Result<Entry> {
        let lookup = self.catalog.lock().lookup(key);
        match lookup {
            Lookup::Known(entry) => Ok(entry),
            Lookup::InIndex(view) => {
                let entry = view.get(key).inspect_err(|error| _ = self.watchdog.fail(error))?;
                self.catalog.lock().remember(&view, key, entry.clone());
                Ok(entry)
            }
        }
    }

    /// For pages that are being read. No change lists a block that the first release has scattered.
    pub fn note_read(&self, key: BlockKey, page_refs: &[PageRef]) {
        if are_fragmented(page_refs) {
            let mut catalog = self.catalog.lock();
            if catalog.changed_bytes() < self.settings.checkpoint_bytes() {
                catalog.note_fragmented(key, true);
            }
        }
    }

    /// Shows flushed changes to readers.
    pub fn make_visible(&self, updates: Vec<Update>) {
        let (pin, freed) = self.catalog.lock().apply(updates);
        self.allocator.lock().free_when_unpinned(pin, freed);
    }

    pub fn refresh_free_space(&self) -> io::Result<()> {
        let usage = self.disk.usage()?;
        let mut allocator = self.allocator.lock();
        allocator.usage = usage;
        allocator.release_unpinned();
        Ok(())
    }

    /// Gives one extent back to the filesystem, if more than `kept_pages` are warm.
    pub fn punch_one(&self, kept_pages: u64) -> io::Result<bool> {
        let _punching = self.punching.lock();
        let Some(extent) = self.allocator.lock().start_punch(kept_pages) else { return Ok(false) };
        let punched = match self.data.punch(extent.bytes()) {
            Ok(()) => true,
            Err(error) if error.kind() == io::ErrorKind::Unsupported => true,
            // Splitting one of the filesystem's own extents can take space.
            Err(error) if is_out_of_space(&error) => false,
            Err(error) => return Err(error),
        };
        let usage = self.disk.usage()?;
        let mut allocator = self.allocator.lock();
        allocator.usage = usage;
        allocator.finish_punch(punched);
        Ok(punched)
    }
}
