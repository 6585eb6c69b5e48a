//! One file of the log: a header, then checksummed frames. Each frame is one write and one flush.
//!
//! The file is written in full before its first use and reused afterwards, so a flush touches no
//! filesystem metadata and needs no free space.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use ringfs_common::planted::Bug;

use crate::metadata::disk::{Format, checksum, damaged, rename_durably, unreadable};

/// Holds the largest entry, and takes only milliseconds to fill with zeros.
pub const SEGMENT_BYTES: usize = 4 << 20;
/// Frames start on sector boundaries, so a torn write cannot reach an earlier frame.
pub const SECTOR_BYTES: usize = 512;
/// For the purge that frees a segment when the disk has no room for a new one.
const RESERVE_BYTES: usize = 2 * SECTOR_BYTES;
/// The salt, the length and the checksum.
const FRAME_HEADER_BYTES: usize = 16;
/// Where the salt is repeated once the next segment exists, so that the loss of that one shows.
const SUCCESSOR_OFFSET: usize = 20;
const FORMAT: Format = Format { name: "metadata log", magic: *b"ringfsLG", version: 1 };

/// Drawn anew for each use of a file. It tells frames from what the file held before, and from
/// users' bytes that imitate one.
type Salt = [u8; 8];

pub struct Segment {
    file: File,
    salt: Salt,
    end: usize,
    /// The last frame is empty.
    is_sealed: bool,
    /// As it was when the file was opened.
    pub has_successor: bool,
}

impl Segment {
    /// Turns the file `spare` into a segment at `path`, with `opening` as its first frame.
    pub fn begin(spare: &Path, path: &Path, opening: &[u8]) -> io::Result<Self> {
        let file = File::options().write(true).create(true).truncate(false).open(spare)?;
        let length = file.metadata()?.len();
        if length > SEGMENT_BYTES as u64 {
            file.set_len(SEGMENT_BYTES as u64)?;
        } else if length < SEGMENT_BYTES as u64 {
            fill_with_zeros(&file)?;
        }
        let salt: Salt = rand::random();
        file.write_all_at(&[&FORMAT.header()[..], &salt].concat(), 0)?;
        let mut segment =
            Self { file, salt, end: SECTOR_BYTES, is_sealed: false, has_successor: false };
        segment.append(opening)?;
        rename_durably(spare, path)?;
        Ok(segment)
    }

    /// Passes each frame to `visit`, and stops at a torn one. No frame is written before the one
    /// ahead of it is flushed, so a sound frame behind a bad one proves damage.
    pub fn open(path: &Path, mut visit: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<Self> {
        let bytes = std::fs::read(path).map_err(unreadable)?;
        let salt = FORMAT.check(&bytes)?.first_chunk().filter(|_| bytes.len() == SEGMENT_BYTES);
        let salt = *salt.ok_or_else(|| damaged("the file has the wrong length"))?;
        let (mut end, mut is_sealed) = (SECTOR_BYTES, false);
        while let Some(body) = frame(&bytes[end..], salt) {
            visit(body)?;
            end += frame_bytes(body.len());
            is_sealed = body.is_empty();
        }
        let is_frame = |offset: usize| frame(&bytes[offset..], salt).is_some();
        if end == SECTOR_BYTES || (end..SEGMENT_BYTES).step_by(SECTOR_BYTES).any(is_frame) {
            return Err(damaged(format!("the frame at byte {end} fails its checksum")));
        }
        let file = File::options().write(true).open(path)?;
        // A killed process may have left frames that only the page cache holds.
        file.sync_data()?;
        let has_successor = bytes[SUCCESSOR_OFFSET..].starts_with(&salt);
        Ok(Self { file, salt, end, is_sealed, has_successor })
    }

    pub fn note_successor(&self) -> io::Result<()> {
        self.file.write_all_at(&self.salt, SUCCESSOR_OFFSET as u64)?;
        self.file.sync_data()
    }

    /// Whether a frame of this length fits, and leaves room for the closing one and the reserve.
    pub fn has_room(&self, body_bytes: usize) -> bool {
        self.end + frame_bytes(body_bytes) + SECTOR_BYTES + RESERVE_BYTES <= SEGMENT_BYTES
    }

    /// Whether a frame of one sector and a closing one still fit.
    pub fn has_reserve(&self) -> bool {
        self.end + RESERVE_BYTES <= SEGMENT_BYTES
    }

    pub fn append(&mut self, body: &[u8]) -> io::Result<()> {
        let next = self.end + frame_bytes(body.len());
        if next > SEGMENT_BYTES {
            return Err(io::Error::other("an entry is larger than a log segment"));
        }
        let length = (body.len() as u32).to_le_bytes();
        let frame = [&self.salt[..], &length, &checksum(&[&length, body]), body].concat();
        self.file.write_all_at(&frame, self.end as u64)?;
        if body.is_empty() || !Bug::NoLogFlush.is_planted() {
            self.file.sync_data()?;
        }
        (self.end, self.is_sealed) = (next, body.is_empty());
        Ok(())
    }

    /// Adds an empty frame, so that damage to the last real one cannot pass for a torn write.
    pub fn seal(&mut self) -> io::Result<()> {
        if !self.is_sealed && self.end < SEGMENT_BYTES { self.append(&[]) } else { Ok(()) }
    }
}

pub fn fill_with_zeros(file: &File) -> io::Result<()> {
    // Larger writes would make larger cache pages, each flushed whole.
    let page = [0; 4096];
    for offset in (0..SEGMENT_BYTES as u64).step_by(page.len()) {
        file.write_all_at(&page, offset)?;
    }
    Ok(())
}

fn frame_bytes(body_bytes: usize) -> usize {
    (FRAME_HEADER_BYTES + body_bytes).next_multiple_of(SECTOR_BYTES)
}

fn frame(bytes: &[u8], salt: Salt) -> Option<&[u8]> {
    let (length, rest) = bytes.strip_prefix(&salt)?.split_first_chunk()?;
    let (sum, rest) = rest.split_first_chunk()?;
    let body = rest.get(..u32::from_le_bytes(*length) as usize)?;
    (*sum == checksum(&[length, body])).then_some(body)
}
