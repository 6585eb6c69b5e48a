//! Files that are set aside to become segments, so that a flush needs no free space.
//!
//! They are also the metadata's reserve: on a full disk the log makes do with a few, and gives the
//! others' space to the namespace. Several threads use them, so the folder is the only list.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use nix::fcntl::{FallocateFlags, fallocate};

use super::segment::{SEGMENT_BYTES, fill_with_zeros};
use crate::metadata::disk::{allocated_bytes, is_full, numbered, rename_durably, sync_parent};

/// With the segments. Covers what is written between two checkpoints and what is kept after one.
const FULL_COUNT: usize = 8;
/// Enough while checkpoints are small.
const MIN_COUNT: usize = 3;
/// What the log takes with all its spares.
pub const LOG_RESERVE_BYTES: u64 = (FULL_COUNT * SEGMENT_BYTES) as u64;
const PREFIX: &str = "spare-";
/// The one that is becoming a segment.
const CLAIMED: &str = "spare-0";

/// Those in an era's folder.
#[derive(Clone, Debug)]
pub struct Spares(pub PathBuf);

pub struct LogUsage {
    /// Of segments and spares.
    pub bytes: u64,
    /// What [`Spares::release`] could free.
    pub releasable_bytes: u64,
}

impl Spares {
    fn new_path(&self) -> PathBuf {
        self.0.join(format!("{PREFIX}{}", rand::random::<u64>().max(1)))
    }

    /// The unclaimed spares, and the number of segments.
    fn list(&self) -> io::Result<(Vec<PathBuf>, usize)> {
        let spares = numbered(&self.0, PREFIX)?.into_iter().map(|(_, path)| path);
        let spares = spares.filter(|path| !path.ends_with(CLAIMED)).collect();
        Ok((spares, numbered(&self.0, "log-")?.len()))
    }

    pub fn usage(&self) -> io::Result<LogUsage> {
        let (spares, segments) = self.list()?;
        let sizes = || spares.iter().map(|path| allocated_bytes(path));
        Ok(LogUsage {
            bytes: (segments * SEGMENT_BYTES) as u64
                + allocated_bytes(&self.0.join(CLAIMED))
                + sizes().sum::<u64>(),
            releasable_bytes: sizes().skip(MIN_COUNT.saturating_sub(segments)).sum(),
        })
    }

    /// Makes those that are missing, as far as `max_bytes` and the disk allow.
    pub fn refill(&self, max_bytes: u64) -> io::Result<()> {
        let (spares, segments) = self.list()?;
        let missing = FULL_COUNT.saturating_sub(segments + spares.len()) as u64;
        for _ in 0..missing.min(max_bytes / SEGMENT_BYTES as u64) {
            let draft = self.0.join("spare.draft");
            // Under a name that the log cannot claim while it is being written.
            let made = File::create(&draft).and_then(|file| allocate(&file));
            if made.is_err() {
                return unless_gone(fs::remove_file(draft)).map(drop);
            }
            fs::rename(&draft, self.new_path())?;
        }
        Ok(())
    }

    /// A file that no other thread will remove. It does not exist if there is no spare.
    pub(super) fn claim(&self) -> io::Result<PathBuf> {
        let claimed = self.0.join(CLAIMED);
        for spare in self.list()?.0 {
            if claimed.try_exists()? || unless_gone(fs::rename(spare, &claimed))? {
                break;
            }
        }
        Ok(claimed)
    }

    /// Takes a segment that is no longer needed.
    pub(super) fn add(&self, segment: &Path) -> io::Result<()> {
        let (spares, segments) = self.list()?;
        if segments + spares.len() <= FULL_COUNT {
            return rename_durably(segment, &self.new_path());
        }
        fs::remove_file(segment)?;
        sync_parent(segment)
    }

    /// Gives one's space back to the filesystem. Tells whether the log could spare one.
    pub fn release(&self) -> io::Result<bool> {
        let (spares, segments) = self.list()?;
        for spare in spares.iter().skip(MIN_COUNT.saturating_sub(segments)) {
            if unless_gone(fs::remove_file(spare))? {
                // A journalling filesystem reuses the space only after this.
                return sync_parent(spare).map(|()| true);
            }
        }
        Ok(false)
    }

    /// Repeats `write` while the disk is full and there is a spare to release.
    pub fn make_room_for<T>(&self, write: impl Fn() -> io::Result<T>) -> io::Result<T> {
        self.make_room_while(|| true, write)
    }

    /// As [`Self::make_room_for`], for a write that matters less than the next.
    pub fn make_room_keeping_one<T>(&self, write: impl Fn() -> io::Result<T>) -> io::Result<T> {
        let has_two =
            || self.usage().is_ok_and(|it| it.releasable_bytes >= 2 * SEGMENT_BYTES as u64);
        self.make_room_while(has_two, write)
    }

    fn make_room_while<T>(
        &self,
        may_release: impl Fn() -> bool,
        write: impl Fn() -> io::Result<T>,
    ) -> io::Result<T> {
        loop {
            match write() {
                Err(error)
                    if is_full(&error) && may_release() && self.release().unwrap_or(false) => {}
                result => return result,
            }
        }
    }
}

fn allocate(file: &File) -> io::Result<()> {
    match fallocate(file, FallocateFlags::FALLOC_FL_KEEP_SIZE, 0, SEGMENT_BYTES as i64) {
        Err(nix::Error::EOPNOTSUPP) => fill_with_zeros(file),
        result => Ok(result?),
    }
}

/// `false` if another thread has taken the file.
fn unless_gone(result: io::Result<()>) -> io::Result<bool> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        result => result.map(|()| true),
    }
}
