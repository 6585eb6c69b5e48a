//! The file under redb, with a checksum in every sector.
//!
//! redb trusts the pages that it reads: one flipped bit could hide a block or end the process. A
//! checksum for each sector stops that, and still lets a power cut tear a page as redb expects.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{fmt, io};

use redb::{BackendError, StorageBackend};

use super::disk::{DiskFile, SECTOR_BYTES, had_room, is_out_of_space};
use super::format::{INDEX_FILE, PAGE, damaged_index};
use super::index_repair::DamageCounts;
use super::sector::{self, Condition, SECTOR_PAYLOAD, STORED_PAGE};
use super::watchdog::WatchedFile;

/// Soon enough after space is freed that the log rarely fills meanwhile.
const RETRY_INTERVAL: Duration = Duration::from_millis(50);

/// redb gives up for good after one failed write, so on a full filesystem its writes wait.
#[derive(Default)]
pub struct SpaceWait {
    /// Off while the store opens and closes, when nothing would free space.
    pub may_wait: AtomicBool,
    waiting: AtomicBool,
}

impl SpaceWait {
    pub fn is_waiting(&self) -> bool {
        self.waiting.load(Ordering::Relaxed)
    }
}

#[derive(Clone)]
pub struct IndexFile {
    pub file: WatchedFile,
    pub space_wait: Arc<SpaceWait>,
    pub damage: Arc<DamageCounts>,
}

impl IndexFile {
    /// Fills `pages` from their `stored` form, and returns the parts that are from bad sectors.
    /// It corrects flipped bits, in the file too, so redb must not be writing these pages.
    pub fn unpack(
        &self,
        first_page: u64,
        stored: &mut [u8],
        pages: &mut [u8],
    ) -> io::Result<Vec<Range<usize>>> {
        let parts = pages.chunks_mut(PAGE).flat_map(|page| page.chunks_mut(SECTOR_PAYLOAD));
        let offsets = (first_page * STORED_PAGE as u64..).step_by(SECTOR_BYTES);
        let (mut bad, mut at) = (Vec::new(), 0);
        for ((part, sector), offset) in parts.zip(stored.chunks_mut(SECTOR_BYTES)).zip(offsets) {
            match sector::check_and_correct(offset, sector) {
                Condition::Sound => {}
                Condition::Corrected => {
                    log::warn!("corrected a bit in the file `{INDEX_FILE}`, after byte {offset}");
                    self.damage.count_corrected_bit();
                    had_room(self.file.write(&[(offset, &*sector)]))?;
                }
                Condition::Bad => bad.push(at..at + part.len()),
            }
            part.copy_from_slice(&sector[..part.len()]);
            at += part.len();
        }
        Ok(bad)
    }

    fn read_pages(&self, first_page: u64, pages: &mut [u8]) -> io::Result<()> {
        let start = first_page * STORED_PAGE as u64;
        let mut stored = vec![0; pages.len() / PAGE * STORED_PAGE];
        let flaw = match self.file.read(start, &mut stored) {
            Ok(()) if self.unpack(first_page, &mut stored, pages)?.is_empty() => return Ok(()),
            Ok(()) => format!("the page at byte {start} fails its checksum"),
            Err(error) => error.to_string(),
        };
        // At once, because from now on redb fails every thread's calls without saying why.
        self.file.watchdog.fail(damaged_index(&flaw));
        Err(damaged_index(flaw))
    }

    fn write_pages(&self, first_page: u64, pages: &[u8]) -> io::Result<()> {
        let start = first_page * STORED_PAGE as u64;
        let mut stored = vec![0; pages.len() / PAGE * STORED_PAGE];
        let parts = pages.chunks(PAGE).flat_map(|page| page.chunks(SECTOR_PAYLOAD));
        let offsets = (start..).step_by(SECTOR_BYTES);
        for ((part, sector), offset) in parts.zip(stored.chunks_mut(SECTOR_BYTES)).zip(offsets) {
            sector[..part.len()].copy_from_slice(part);
            sector::seal(offset, sector);
        }
        self.retry_while_full(|| self.file.write(&[(start, &stored)]))
    }

    fn retry_while_full(&self, action: impl Fn() -> io::Result<()>) -> io::Result<()> {
        loop {
            let outcome = action();
            let must_wait = outcome.as_ref().is_err_and(is_out_of_space)
                && self.space_wait.may_wait.load(Ordering::Relaxed);
            if !self.space_wait.waiting.swap(must_wait, Ordering::Relaxed) && must_wait {
                log::warn!("the filesystem is full; the index is waiting for space");
            }
            if !must_wait || self.file.watchdog.pause(RETRY_INTERVAL).is_err() {
                return outcome;
            }
        }
    }

    /// The whole pages around some bytes, and where in them those start. redb's header needs this.
    fn read_around(&self, offset: u64, length: usize) -> io::Result<(Vec<u8>, usize)> {
        let skipped = (offset % PAGE as u64) as usize;
        let mut pages = vec![0; (skipped + length).next_multiple_of(PAGE)];
        self.read_pages(offset / PAGE as u64, &mut pages)?;
        Ok((pages, skipped))
    }
}

fn is_whole_pages(offset: u64, length: usize) -> bool {
    offset.is_multiple_of(PAGE as u64) && length.is_multiple_of(PAGE)
}

impl StorageBackend for IndexFile {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.file.size()? / STORED_PAGE as u64 * PAGE as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        if is_whole_pages(offset, out.len()) {
            return Ok(self.read_pages(offset / PAGE as u64, out)?);
        }
        let (pages, skipped) = self.read_around(offset, out.len())?;
        out.copy_from_slice(&pages[skipped..][..out.len()]);
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        if self.file.size()? == 0 {
            // The header's page is read before it is first written.
            self.write_pages(0, &[0; PAGE])?;
        }
        let stored = length.div_ceil(PAGE as u64) * STORED_PAGE as u64;
        Ok(self.retry_while_full(|| self.file.resize(stored))?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.file.flush()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        if is_whole_pages(offset, data.len()) {
            return Ok(self.write_pages(offset / PAGE as u64, data)?);
        }
        let (mut pages, skipped) = self.read_around(offset, data.len())?;
        pages[skipped..][..data.len()].copy_from_slice(data);
        Ok(self.write_pages(offset / PAGE as u64, &pages)?)
    }
}

impl fmt::Debug for IndexFile {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(INDEX_FILE)
    }
}
