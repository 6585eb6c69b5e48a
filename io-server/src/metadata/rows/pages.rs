//! The file under redb, with a checksum in memory for each page.
//!
//! redb verifies its pages only as it opens a file, and trusts them afterwards: a flipped bit in a
//! key would hide a row. So each page's checksum is noted as that check reads it or as redb writes
//! it, and every later read must match. The file itself stays a plain redb file.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use nix::fcntl::{FallocateFlags, fallocate};
use parking_lot::RwLock;
use redb::{BackendError, StorageBackend};
use serde::{Deserialize, Serialize};

use crate::metadata::disk::{
    Format, checksum, damaged, is_damage, is_full, space, unreadable, write_back,
};
use crate::metadata::raft::log::Spares;
use crate::metadata::turns::off_worker;

const PAGE_BYTES: usize = 4096;
const SUMS_FILE: &str = "namespace.sums";
pub const SUMS: Format = Format { name: "list of checksums", magic: *b"ringfsPS", version: 1 };
/// No page has this checksum.
const UNKNOWN: u32 = 0;
/// A checkpoint reaches the disk in pieces of this size, as each flush of the log waits behind one.
const WRITE_BACK_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Sums {
    /// redb's header, which names one commit and holds its root's checksum. redb never overwrites a
    /// page of its latest commit, so `pages` is right for as long as the file has this header.
    pub header: Vec<u8>,
    /// By page number.
    pub pages: Vec<u32>,
}

#[derive(Debug)]
pub struct Pages {
    file: File,
    sums: RwLock<Sums>,
    /// While redb verifies every page that it reads.
    is_learning: AtomicBool,
    /// The first that was met. redb's later errors do not name it.
    damage: OnceLock<String>,
    /// A write has found no room, which later errors do not name either.
    is_full: AtomicBool,
    /// Those beside the file. Their space is taken when there is no other.
    spares: Spares,
    keeps_a_spare: AtomicBool,
    /// A larger file keeps its checksums in `sums_path`, to spare the next start a full check.
    full_check_bytes: u64,
    sums_path: PathBuf,
    /// Written to the page cache since the last write-back.
    dirty_bytes: AtomicUsize,
}

fn page_sum(page: &[u8]) -> u32 {
    u32::from_le_bytes(checksum(&[page])).max(UNKNOWN + 1)
}

impl Pages {
    /// `file` is the one at `path`.
    pub fn new(file: File, path: &Path, full_check_bytes: u64) -> io::Result<Arc<Self>> {
        file.try_lock().map_err(|error| {
            io::Error::new(io::ErrorKind::ResourceBusy, format!("{path:?} is in use: {error}"))
        })?;
        let sums_path = path.with_file_name(SUMS_FILE);
        let is_current = |sums: &Sums| {
            let mut header = vec![0; sums.header.len()];
            file.read_exact_at(&mut header, 0).is_ok() && header == sums.header
        };
        let is_large = file.metadata()?.len() > full_check_bytes;
        let saved = is_large.then(|| SUMS.read(&sums_path).ok().flatten()).flatten();
        let saved = saved.filter(is_current);
        Ok(Arc::new(Self {
            file,
            is_learning: AtomicBool::new(saved.is_none()),
            sums: RwLock::new(saved.unwrap_or_default()),
            damage: OnceLock::new(),
            is_full: AtomicBool::new(false),
            spares: Spares(path.with_file_name("")),
            keeps_a_spare: AtomicBool::new(false),
            full_check_bytes,
            sums_path,
            dirty_bytes: AtomicUsize::new(0),
        }))
    }

    /// If so, redb must verify the whole file as it opens it.
    pub fn is_learning(&self) -> bool {
        self.is_learning.load(Ordering::SeqCst)
    }

    pub fn finish_learning(&self) {
        self.is_learning.store(false, Ordering::SeqCst);
        self.save_sums();
    }

    pub fn damage(&self) -> Option<&str> {
        self.damage.get().map(String::as_str)
    }

    pub fn is_full(&self) -> bool {
        self.is_full.load(Ordering::SeqCst)
    }

    pub fn folder(&self) -> &Path {
        &self.spares.0
    }

    fn note_if_full(&self, error: &io::Error) {
        self.is_full.fetch_or(is_full(error), Ordering::SeqCst);
    }

    fn with_room(&self, write: impl Fn() -> io::Result<()>) -> io::Result<()> {
        let written = match self.keeps_a_spare.load(Ordering::SeqCst) {
            true => self.spares.make_room_keeping_one(write),
            false => self.spares.make_room_for(write),
        };
        written.inspect_err(|error| self.note_if_full(error))
    }

    fn pace(&self, written: usize) -> io::Result<()> {
        if self.dirty_bytes.fetch_add(written, Ordering::Relaxed) + written < WRITE_BACK_BYTES {
            return Ok(());
        }
        self.dirty_bytes.store(0, Ordering::Relaxed);
        write_back(&self.file).inspect_err(|error| self.note_if_full(error))
    }

    /// From now on no write takes the last spare's space. Tells whether there is one.
    pub fn keep_a_spare(&self) -> io::Result<bool> {
        self.keeps_a_spare.store(true, Ordering::SeqCst);
        let (_, free) = space(self.folder())?;
        self.spares.refill(free)?;
        Ok(self.spares.usage()?.releasable_bytes > 0)
    }

    /// Gives back the pages that redb has neither verified nor written since it opened the file, which
    /// takes no room. Reading one would count as damage anyway. Call it between commits.
    pub fn punch_unused(&self) -> io::Result<()> {
        let mut sums = self.sums.read().pages.clone();
        sums.resize(self.file.metadata()?.len() as usize / PAGE_BYTES, UNKNOWN);
        // The commit that was verified must be the one that a power cut leaves.
        self.file.sync_data()?;
        let mode = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        let mut offset = PAGE_BYTES;
        let after_header = sums.get(1..).unwrap_or_default();
        for run in after_header.chunk_by(|one, next| (*one == UNKNOWN) == (*next == UNKNOWN)) {
            let bytes = run.len() * PAGE_BYTES;
            if run[0] == UNKNOWN {
                match fallocate(&self.file, mode, offset as i64, bytes as i64) {
                    // Splitting one of the filesystem's own extents can take space.
                    Ok(()) | Err(nix::Error::EOPNOTSUPP | nix::Error::ENOSPC) => {}
                    Err(error) => return Err(error.into()),
                }
            }
            offset += bytes;
        }
        // A journalling filesystem reuses the space only after this.
        self.file.sync_all()
    }

    /// Call it between commits. It is not flushed: a list that is torn, stale or missing only costs
    /// the next start a full check.
    pub fn save_sums(&self) {
        let is_large = self.file.metadata().is_ok_and(|file| file.len() > self.full_check_bytes);
        if is_large && !self.is_learning() && self.damage().is_none() {
            let sums = self.sums.read().clone();
            let _ = fs::write(&self.sums_path, SUMS.encode(&sums));
        }
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(out, offset).map_err(unreadable)?;
        // The header has checksums of its own, and is read only as the file is opened.
        if offset < PAGE_BYTES as u64 {
            return Ok(());
        }
        for (number, page) in (offset as usize / PAGE_BYTES..).zip(out.chunks(PAGE_BYTES)) {
            let known = self.sums.read().pages.get(number).copied().unwrap_or(UNKNOWN);
            if known == UNKNOWN && self.is_learning() {
                self.note(number, page);
            } else if known != page_sum(page) {
                return Err(damaged(format!("page {number} fails its checksum")));
            }
        }
        Ok(())
    }

    fn note(&self, number: usize, page: &[u8]) {
        let sum = page_sum(page);
        let pages = &mut self.sums.write().pages;
        pages.resize(pages.len().max(number + 1), UNKNOWN);
        pages[number] = sum;
    }
}

/// What redb owns. Beyond its header, it reads and writes whole pages.
#[derive(Debug)]
pub struct Backend(pub Arc<Pages>);

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.file.metadata()?.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let note_damage = |error: &io::Error| {
            if is_damage(error) && self.0.damage.set(error.to_string()).is_ok() {
                // The next start must not take the file for sound.
                let _ = fs::remove_file(&self.0.sums_path);
            }
        };
        Ok(off_worker(|| self.0.read(offset, out).inspect_err(note_damage))?)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.0.with_room(|| self.0.file.set_len(length))?;
        self.0.sums.write().pages.truncate(length as usize / PAGE_BYTES);
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.file.sync_data().inspect_err(|error| self.0.note_if_full(error))?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.0.with_room(|| self.0.file.write_all_at(data, offset))?;
        if offset == 0 {
            self.0.sums.write().header = data.into();
            return Ok(());
        }
        let pages = (offset as usize / PAGE_BYTES..).zip(data.chunks(PAGE_BYTES));
        pages.for_each(|(number, page)| self.0.note(number, page));
        Ok(self.0.pace(data.len())?)
    }

    fn close(&self) -> Result<(), BackendError> {
        self.0.save_sums();
        Ok(self.0.file.unlock()?)
    }
}
