//! All that the store asks of a disk, so that tests can put a faulty one in its place.

mod aio;
mod host;
mod quick;
#[cfg(test)]
pub mod simulated;

use std::io;
use std::ops::Range;
use std::sync::Arc;

use ringfs_common::util::buffer::AlignedBuffer;
use tokio::sync::oneshot;

pub use self::host::HostDisk;

/// The most that a power cut is trusted to write either wholly or not at all.
pub const SECTOR_BYTES: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Past the page cache where possible. Offsets, lengths and buffers must be page-aligned.
    Direct,
    Buffered,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub total_bytes: u64,
    pub free_bytes: u64,
}

/// Bytes, and the offset to write them at.
pub type Piece<'a> = (u64, &'a [u8]);

/// One folder. Changes of names are durable when they return.
pub trait Disk: Send + Sync {
    fn exists(&self, name: &str) -> io::Result<bool>;
    /// Empties the file if it exists.
    fn create(&self, name: &str) -> io::Result<()>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn DiskFile>>;
    fn usage(&self) -> io::Result<Usage>;
    /// Equal for folders on one filesystem of one machine.
    fn volume(&self) -> io::Result<u64>;
}

/// Until `flush` returns, a power cut may keep any subset of the changed sectors.
pub trait DiskFile: Send + Sync {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    /// Fills each buffer from its offset, in any order.
    fn read_scattered(&self, parts: &mut [(u64, &mut [u8])]) -> io::Result<()> {
        parts.iter_mut().try_for_each(|(offset, buffer)| self.read(*offset, buffer))
    }
    /// Starts a read without blocking, if it can. Needs a runtime. If the receiver gets nothing,
    /// only a plain read can tell why.
    fn start_read(&self, _offset: u64, _len: usize) -> Option<oneshot::Receiver<AlignedBuffer>> {
        None
    }
    /// In any order. It reports a lack of space only if nothing worse happened.
    fn write(&self, pieces: &[Piece]) -> io::Result<()>;
    fn flush(&self) -> io::Result<()>;
    /// Fails if the file has been deleted.
    fn size(&self) -> io::Result<u64>;
    /// Growing takes no space.
    fn resize(&self, bytes: u64) -> io::Result<()>;
    /// Gives the space back to the filesystem.
    fn punch(&self, bytes: Range<u64>) -> io::Result<()>;
}

pub fn is_out_of_space(error: &io::Error) -> bool {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge)
}

/// Tells a full disk from a failed one.
pub fn had_room(outcome: io::Result<()>) -> io::Result<bool> {
    match outcome {
        Err(error) if is_out_of_space(&error) => Ok(false),
        outcome => outcome.map(|()| true),
    }
}

/// Goes on past a lack of space, which must not hide a worse error.
pub fn every_write(outcomes: impl Iterator<Item = io::Result<()>>) -> io::Result<()> {
    let mut overall = Ok(());
    for outcome in outcomes {
        match outcome {
            Err(error) if is_out_of_space(&error) => overall = Err(error),
            other => other?,
        }
    }
    overall
}
