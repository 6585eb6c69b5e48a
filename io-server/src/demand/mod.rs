//! Lets copies follow demand: extra copies of hot blocks, and placement by reliability.

mod copy_cache;
mod meter;
mod promoter;
pub mod targets;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use parking_lot::Mutex;
use ringfs_common::cluster::ids::ServerId;
use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{BlockRead, ReadBlock, ReadBlocks, Source};
use ringfs_common::wire::demand::{Borrow, CopyLease, Load, Recall};
use ringfs_common::wire::rpc::Call;
use tokio::time::sleep;

use self::copy_cache::CopyCache;
use self::meter::Meter;
use self::promoter::Promoter;
use crate::chain::{Replica, TraceId};
#[doc(hidden)]
pub use crate::deprecated::demand::*;

#[derive(Clone, Copy)]
pub struct Settings {
    /// For extra copies of other servers' blocks. With none, this server asks for none either.
    pub hot_bytes: u64,
    /// How often reads are summed up.
    pub hot_period: Duration,
    /// How often the leader reviews the files that have a reliability target.
    pub reliability_period: Duration,
    /// In thousandths of a core.
    pub spare_cpu: fn() -> u32,
}

impl Settings {
    pub fn new(hot_bytes: u64, reliability_period: Duration) -> Self {
        // Long enough to hold many reads of a whole block on a slow link.
        Self { hot_bytes, hot_period: Duration::from_secs(1), reliability_period, spare_cpu }
    }
}

/// The share of the machine's cores that one more busy thread would get.
fn spare_cpu() -> u32 {
    let cores = std::thread::available_parallelism().map_or(1, usize::from) as f64;
    let mut load = 0.0;
    // SAFETY: the pointer is to one live `f64`, and the call is told to write at most one.
    unsafe { libc::getloadavg(&raw mut load, 1) };
    (1000.0 * cores / (1.0 + load)) as u32
}

/// Serves and counts reads, and spreads those of hot blocks over extra copies.
pub struct HotBlocks {
    replica: Arc<Replica>,
    settings: Settings,
    /// When this process began, on the lease's clock.
    started: Duration,
    /// This period's reads.
    meter: Mutex<Meter>,
    /// The hot blocks that this server heads.
    promoter: Promoter,
    /// This server's extra copies of others' hot blocks.
    copies: CopyCache,
    /// In thousandths of a core, as last measured.
    spare_cpu: Mutex<u32>,
}

impl HotBlocks {
    pub fn new(replica: Arc<Replica>, settings: Settings) -> Self {
        let started = replica.lease.now();
        Self {
            promoter: Promoter::new(replica.clone()),
            copies: CopyCache::new(replica.clone(), settings.hot_bytes),
            meter: Mutex::new(Meter::new(started)),
            spare_cpu: Mutex::new((settings.spare_cpu)()),
            replica,
            settings,
            started,
        }
    }

    pub async fn read(&self, read: ReadBlock) -> Result<(BlockRead, Bytes), Error> {
        let (key, source, feedback) = (read.key, read.source, read.feedback);
        let id = TraceId::of_block(key);
        log::debug!("{id} read of bytes {:?} arrived, for the {source:?} copy", read.bytes);
        let result = match source {
            Source::Member => self.replica.read(read).await,
            Source::Extra => Box::pin(self.copies.read(read)).await,
        };
        let (mut reply, bytes) =
            result.inspect_err(|error| log::debug!("{id} read failed: {error}"))?;
        log::debug!("{id} read gave {} bytes", bytes.len());
        let mut meter = self.meter.lock();
        meter.served(feedback, meter::cost(bytes.len()));
        if source == Source::Member {
            meter.count(key, meter::cost(bytes.len()));
            reply.extras = self.promoter.holders(key);
        }
        Ok((reply, bytes))
    }

    pub(crate) async fn read_all(
        &self,
        call: ReadBlocks,
    ) -> Result<(<ReadBlocks as Call>::Reply, Bytes), Error> {
        if call.reads.len() > ReadBlocks::MAX_READS || call.bytes() > ReadBlocks::MAX_BYTES {
            return Err(Error::Malformed);
        }
        let mut payload = Vec::with_capacity(call.bytes());
        let results = join_all(call.reads.into_iter().map(|read| self.read(read))).await;
        let mut take = |(read, bytes): (BlockRead, Bytes)| {
            payload.extend_from_slice(&bytes);
            (read, bytes.len() as u32)
        };
        let results = results.into_iter().map(|result| result.map(&mut take)).collect();
        Ok((results, payload.into()))
    }

    /// Each write would cost every holder the whole block, so a block that is written is not hot.
    pub fn note_write(&self, key: BlockKey) {
        self.meter.lock().forget(key);
        self.promoter.demote(key);
    }

    pub async fn grant_copy_lease(
        &self,
        holder: ServerId,
        request: Borrow,
    ) -> Result<(CopyLease, Bytes), Error> {
        let holders = self.promoter.renew(holder, &request).ok_or(Error::NotReady)?;
        self.replica.grant_copy_lease(holder, &request, holders).await
    }

    pub fn recall(&self, recall: &Recall) {
        self.copies.recall(recall.key);
    }

    pub fn load(&self) -> Load {
        Load {
            spare_cpu: *self.spare_cpu.lock(),
            uptime_seconds: self.replica.lease.now().saturating_sub(self.started).as_secs(),
            hot_blocks: self.promoter.hot_blocks(),
            held_bytes: self.copies.held_bytes(),
            ..self.meter.lock().load()
        }
    }

    /// Never returns.
    pub async fn run(&self) {
        loop {
            sleep(self.settings.hot_period).await;
            *self.spare_cpu.lock() = (self.settings.spare_cpu)();
            self.copies.drop_unused(self.settings.hot_period);
            let period = self.meter.lock().close_period(self.replica.lease.now());
            if self.settings.hot_bytes > 0 {
                self.promoter.review(&period).await;
            }
        }
    }
}
