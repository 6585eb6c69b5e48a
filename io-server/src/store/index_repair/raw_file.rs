//! Reads the index without redb, which gives up for good at the first bad sector.

use std::io;
use std::ops::Range;

use ringfs_common::util::buffer::AlignedBuffer;
use serde::de::DeserializeOwned;

use crate::store::disk::DiskFile;
use crate::store::format::{PAGE, checked_length};
use crate::store::index_file::IndexFile;
use crate::store::sector::STORED_PAGE;
use crate::store::watchdog::WatchedFile;

/// A search of the whole file reads 1 MiB at a time.
const SEARCH_PAGES: u64 = 256;

/// A checked value's checksum and length.
const VALUE_HEAD: usize = 12;

/// Enough of a value for its first two numbers.
const VALUE_START: usize = 20;

/// Far more than the summary of the largest store takes. It bounds what a wrong length can cost.
pub const MAX_VALUE_BYTES: usize = 64 << 20;

/// Some of redb's pages.
pub struct Pages {
    pub bytes: Vec<u8>,
    /// The parts from bad sectors. They are as they were read, so some of their rows may be right.
    pub bad: Vec<Range<usize>>,
}

impl Pages {
    pub fn is_sound(&self, part: &Range<usize>) -> bool {
        self.bad.iter().all(|bad| bad.end <= part.start || part.end <= bad.start)
    }
}

pub struct RawFile {
    index: IndexFile,
    /// The same file, perhaps opened for direct I/O.
    source: WatchedFile,
    /// How many of redb's pages it has.
    pub pages: u64,
}

impl RawFile {
    pub fn new(index: IndexFile, source: WatchedFile) -> io::Result<Self> {
        Ok(Self { pages: source.size()? / STORED_PAGE as u64, index, source })
    }

    /// Leaves off what lies past the end of the file. What cannot be read is bad.
    pub fn read(&self, first: u64, count: u64) -> io::Result<Pages> {
        let count = count.min(self.pages.saturating_sub(first)) as usize;
        let mut bytes = vec![0; count * PAGE];
        if count == 0 {
            return Ok(Pages { bytes, bad: Vec::new() });
        }
        let start = first * STORED_PAGE as u64;
        let skipped = start as usize % PAGE;
        let (aligned, length) = (start - skipped as u64, skipped + count * STORED_PAGE);
        let mut stored = AlignedBuffer::zeroed(length.next_multiple_of(PAGE));
        if self.source.read(aligned, &mut stored).is_err() {
            self.read_singly(aligned, &mut stored)?;
        }
        let bad = self.index.unpack(first, &mut stored[skipped..length], &mut bytes)?;
        Ok(Pages { bytes, bad })
    }

    fn read_singly(&self, start: u64, stored: &mut [u8]) -> io::Result<()> {
        let size = self.source.size()?;
        for (offset, part) in (start..).step_by(PAGE).zip(stored.chunks_mut(PAGE)) {
            let read = match size.saturating_sub(offset) as usize {
                // Direct I/O takes only whole pages.
                left @ ..PAGE => self.index.file.read(offset, &mut part[..left]),
                _ => self.source.read(offset, part),
            };
            if let Err(error) = read {
                self.source.watchdog.check().map_err(io::Error::other)?;
                log::error!("{error}");
                part.fill(0);
            }
        }
        Ok(())
    }

    /// Shows `found` whatever may be a checked value that starts with a wanted `T`, anywhere in
    /// the file: also on pages that nothing points to, or that an earlier checkpoint left behind.
    pub fn search<T: DeserializeOwned>(
        &self,
        is_wanted: impl Fn(&T) -> bool,
        mut found: impl FnMut(T, &[u8]),
    ) -> io::Result<()> {
        for first in (0..self.pages).step_by(SEARCH_PAGES as usize) {
            let bytes = self.read(first, SEARCH_PAGES + 1)?.bytes;
            let left = (self.pages - first) as usize * PAGE;
            let starts = bytes.windows(VALUE_HEAD + VALUE_START).take(SEARCH_PAGES as usize * PAGE);
            for (at, start) in starts.enumerate() {
                let fits = |&length: &usize| VALUE_HEAD < length && length <= left - at;
                let Some(length) = checked_length(start).filter(fits) else { continue };
                let begins = postcard::from_bytes(&start[VALUE_HEAD..]).ok().filter(&is_wanted);
                let Some(begins) = begins else { continue };
                match bytes.get(at..at + length) {
                    Some(value) => found(begins, value),
                    None if length > MAX_VALUE_BYTES => {}
                    None => {
                        let more = self.read(first, (at + length).div_ceil(PAGE) as u64)?;
                        found(begins, &more.bytes[at..]);
                    }
                }
            }
        }
        Ok(())
    }
}
