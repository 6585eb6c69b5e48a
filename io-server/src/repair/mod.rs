//! Background work that brings the disks into line with the map and the namespace.

mod catch_up;
mod evict;
mod listings;
mod lost_blocks;
mod pauses;
mod reclaim;
mod round;
pub mod scrub;
mod throttle;
mod unmatched;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use ringfs_common::wire::cluster::RepairProgress;

use self::throttle::Throttle;
use crate::chain::Replica;
use crate::chain::locks::BlockLocks;

pub struct Repair {
    replica: Arc<Replica>,
    /// Makes copies give way to clients.
    pub(crate) throttle: Throttle,
    /// Those whose joining member this server has yet to bring up to date.
    chains_waiting: AtomicU32,
    /// Those of them that wait for room.
    pauses: parking_lot::Mutex<pauses::Pauses>,
    /// One block job runs on a file at a time. A file's first block stands for the file.
    job_locks: BlockLocks,
    /// Where the block jobs that ran out of time go on.
    resume_points: parking_lot::Mutex<reclaim::ResumePoints>,
    /// Held shared while a block is evicted. A joining member takes it before it describes its
    /// blocks, so that no eviction decided under an older map lands afterwards.
    evicting: tokio::sync::RwLock<()>,
}

impl Repair {
    pub fn new(replica: Arc<Replica>) -> Self {
        Self {
            throttle: Throttle::new(replica.clone()),
            replica,
            chains_waiting: AtomicU32::new(0),
            pauses: Default::default(),
            job_locks: BlockLocks::default(),
            resume_points: Default::default(),
            evicting: tokio::sync::RwLock::new(()),
        }
    }

    /// Never returns.
    pub async fn run(&self) {
        futures::join!(self.keep_catching_up(), self.keep_evicting());
    }

    pub fn progress(&self) -> RepairProgress {
        let counters = &self.replica.counters;
        RepairProgress {
            chains_waiting: self.chains_waiting.load(Ordering::Relaxed),
            blocks_unsettled: self.replica.unsettled_blocks() as u32,
            bytes_copied: counters.bytes_copied.load(Ordering::Relaxed),
            checksum_errors: counters.checksum_errors.load(Ordering::Relaxed)
                + self.replica.store.index_damage().errors(),
            pages_mended: counters.pages_mended.load(Ordering::Relaxed),
        }
    }
}
