//! The names of the files, the layout of the data file, and checksummed encoding.

use std::io;

use ringfs_common::util::buffer::{AlignedBuffer, PAGE_BYTES};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::extents::PageNumber;
use super::{OpenError, page_sum};

/// Covers both files.
pub const FORMAT_VERSION: u32 = 1;

pub const DATA_FILE: &str = "pages";
/// The data file's name until the store is complete.
pub const UNFINISHED_DATA_FILE: &str = "pages.new";
pub const INDEX_FILE: &str = "index";
/// An index while it is rebuilt. Even an empty one has the next start rebuild the index.
pub const UNFINISHED_INDEX_FILE: &str = "index.new";
/// A rebuilt index, until the damaged one has been moved out of its way.
pub const REBUILT_INDEX_FILE: &str = "index.rebuilt";
/// With a number after it, an index that has been replaced.
pub const DAMAGED_INDEX_FILE: &str = "index.damaged";

pub const PAGE: usize = PAGE_BYTES as usize;
pub const PROBE_PAGE: PageNumber = PageNumber(1);
pub const FIRST_LOG_PAGE: PageNumber = PageNumber(2);

const MAGIC: &[u8; 12] = b"ringfs store";

/// The smallest log holds the largest intent several times. The largest lets 2,000 flushes pass
/// between checkpoints, and is read in a moment at start-up.
const LOG_PAGES: std::ops::RangeInclusive<u64> = 64..=4096;

/// Page 0 of the data file. It never changes.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Header {
    /// Random. It ties the index and the log to this file.
    pub store_id: u64,
    pub log_pages: u64,
}

impl Header {
    pub fn new(volume_bytes: u64) -> Self {
        let log_pages =
            (volume_bytes / 64 / PAGE as u64).clamp(*LOG_PAGES.start(), *LOG_PAGES.end());
        Self { store_id: rand::random(), log_pages }
    }

    pub fn first_data_page(&self) -> PageNumber {
        FIRST_LOG_PAGE + self.log_pages
    }

    pub fn encode(&self) -> AlignedBuffer {
        whole_pages(&[&MAGIC[..], &FORMAT_VERSION.to_le_bytes(), &encode_checked(0, self)].concat())
    }

    pub fn decode(page: &[u8]) -> Result<Self, OpenError> {
        let bad = || damaged(format!("the header of the file `{DATA_FILE}` is damaged"));
        let (version, rest) =
            page.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk).ok_or_else(bad)?;
        match u32::from_le_bytes(*version) {
            FORMAT_VERSION => Ok(decode_checked(0, rest).ok_or_else(bad)?),
            found => Err(OpenError::UnknownVersion { found }),
        }
    }
}

/// Pads with zeros.
pub fn whole_pages(bytes: &[u8]) -> AlignedBuffer {
    let mut buffer = AlignedBuffer::zeroed(bytes.len().next_multiple_of(PAGE));
    buffer[..bytes.len()].copy_from_slice(bytes);
    buffer
}

pub fn damaged(what: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what.into())
}

#[derive(Debug, thiserror::Error)]
#[error("the file `{INDEX_FILE}` is damaged: {0}")]
struct NeedsRebuild(String);

/// Damage that a rebuild of the index may cure.
pub fn damaged_index(what: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, NeedsRebuild(what.to_string()))
}

pub fn needs_rebuild(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|cause| cause.is::<NeedsRebuild>())
}

/// The salt says where the bytes belong, so that sound bytes in the wrong place fail too.
pub fn checksum(salt: u64, bytes: &[u8]) -> [u8; 8] {
    (page_sum(bytes).0 ^ salt).to_le_bytes()
}

/// Encodes a value behind a checksum and a length.
pub fn encode_checked(salt: u64, value: &impl Serialize) -> Vec<u8> {
    let mut bytes = postcard::to_extend(value, vec![0; 12]).expect("a vector takes any value");
    let length = (bytes.len() - 12) as u32;
    bytes[8..12].copy_from_slice(&length.to_le_bytes());
    let sum = checksum(salt, &bytes[8..]);
    bytes[..8].copy_from_slice(&sum);
    bytes
}

/// How many bytes the checked value at the start of `bytes` claims to take.
pub fn checked_length(bytes: &[u8]) -> Option<usize> {
    (u32::from_le_bytes(*bytes.get(8..)?.first_chunk()?) as usize).checked_add(12)
}

/// The encoded value, if its checksum is right. Ignores what follows it.
pub fn checked_body(salt: u64, bytes: &[u8]) -> Option<&[u8]> {
    let bytes = bytes.get(..checked_length(bytes)?)?;
    (bytes[..8] == checksum(salt, &bytes[8..])).then(|| &bytes[12..])
}

pub fn decode_checked<T: DeserializeOwned>(salt: u64, bytes: &[u8]) -> Option<T> {
    postcard::from_bytes(checked_body(salt, bytes)?).ok()
}
