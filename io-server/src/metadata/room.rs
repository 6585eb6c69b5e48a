//! How much room an era's disk has for the metadata, and what follows from that.
//!
//! As a disk fills, the block store stops first. Then the voter is *low*, and the namespace should
//! not grow. What is left, with the log's spare segments, is for deletes.

use std::io;
use std::path::Path;

use super::blocking::blocking;
use super::disk::{NAMESPACE_FILE, allocated_bytes, space};
use super::raft::log::{LOG_RESERVE_BYTES, LogUsage, Spares};
use super::raft_node::RaftNode;

/// A checkpoint is due after this much of either log or changed rows. That bounds memory, and
/// keeps the replay after a crash under a second.
pub const MAX_CHECKPOINT_BYTES: usize = 16 << 20;
const MIN_CHECKPOINT_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug)]
pub struct Room {
    /// The filesystem's size.
    total: u64,
    free: u64,
    /// Its segments and spares.
    log: u64,
    /// What the log can give up.
    releasable: u64,
    /// What the namespace's file takes.
    pub database: u64,
}

impl Room {
    pub fn measure(era: &Path) -> io::Result<Self> {
        let (total, free) = space(era)?;
        let LogUsage { bytes: log, releasable_bytes: releasable } = Spares(era.into()).usage()?;
        let database = allocated_bytes(&era.join(NAMESPACE_FILE));
        Ok(Self { total, free, log, releasable, database })
    }

    /// A quarter of what the block store leaves free, and half of what its upkeep does.
    pub fn floor(&self) -> u64 {
        (self.total / 200).clamp((self.total / 16).min(8 << 20), 2 << 30)
    }

    /// What would be free if the log had its usual size.
    fn available(&self) -> u64 {
        (self.free + self.log).saturating_sub(LOG_RESERVE_BYTES)
    }

    /// What a write to the namespace can get.
    pub fn usable(&self) -> u64 {
        self.free + self.releasable
    }

    pub fn is_low(&self) -> bool {
        self.available() < self.floor()
    }

    /// Whether the disk would be well clear of low, with `more` bytes on it and `less` removed.
    pub fn fits(&self, more: u64, less: u64) -> bool {
        self.free + self.log + less
            >= (LOG_RESERVE_BYTES + self.floor() * 3 / 2).saturating_add(more)
    }

    /// Whether the block store is full, or nearly.
    pub fn is_tight(&self) -> bool {
        self.available() < 4 * self.floor() + (16 << 20)
    }

    /// What may go to new spares. The rest is for the other files, such as the index of blocks.
    pub fn for_spares(&self) -> u64 {
        self.free.saturating_sub(self.floor())
    }

    /// A checkpoint writes each page that it changes anew, and the former ones are free only two
    /// checkpoints later. At worst a small row costs a page, up to the size of the whole file.
    pub fn checkpoint_bytes(&self) -> usize {
        let beside_copy = self.usable().saturating_sub(2 * self.database) / 16;
        let bytes = usize::try_from(beside_copy.max(self.usable() / 256)).unwrap_or(usize::MAX);
        bytes.clamp(MIN_CHECKPOINT_BYTES, MAX_CHECKPOINT_BYTES)
    }

    /// Whether the log may go on growing for a follower. One that needs several times the namespace
    /// is slower than the load, and is better off with a new snapshot.
    pub fn may_keep_log(&self) -> bool {
        let extra = self.log.saturating_sub(LOG_RESERVE_BYTES);
        let is_needed_back = self.is_low() && self.releasable == 0;
        !is_needed_back && extra <= self.free.min((4 * self.database).max(1 << 30))
    }
}

impl RaftNode {
    pub async fn measure_room(&self) -> io::Result<Room> {
        let path = self.path.clone();
        blocking(move || Room::measure(&path)).await
    }
}
