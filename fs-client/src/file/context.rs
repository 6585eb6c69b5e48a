//! What all open files of a mount share.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_common::cluster::ids::Ino;
use tokio::sync::Semaphore;

use super::File;
use super::intake::{Intake, IntakePermit};
use super::prefetch::Prefetcher;
use crate::metadata::Metadata;
use crate::options::Options;
use crate::routing::Router;

/// Enough to keep every server's disk queue full, and few enough that random writes to one block
/// gather while they wait.
const MAX_WRITES_IN_FLIGHT: usize = 256;
/// For what the write buffer loses to overheads and to writes that do not fit.
const INTAKE_SLACK: usize = 4 << 20;

pub struct FileContext {
    pub(super) metadata: Arc<Metadata>,
    pub(super) router: Arc<Router>,
    pub(super) buffers: Buffers,
    intake: Arc<Intake>,
    pub(super) prefetcher: Prefetcher,
    /// How long a read or a write waits for the servers.
    pub(super) timeout: Duration,
    pub(super) is_read_only: bool,
    /// The files with unpublished changes. Locked after a file's state.
    pub(super) dirty: Mutex<HashMap<Ino, Weak<File>>>,
}

impl FileContext {
    pub fn new(metadata: Arc<Metadata>, options: &Options) -> Arc<Self> {
        let buffers = Buffers::new(options.memory);
        Arc::new(Self {
            router: Router::new(metadata.cluster.clone()),
            metadata,
            intake: Intake::new(buffers.write_capacity + INTAKE_SLACK),
            buffers,
            prefetcher: Prefetcher::default(),
            timeout: options.timeout,
            is_read_only: options.flags.read_only,
            dirty: Mutex::default(),
        })
    }

    pub fn admit(&self, bytes: usize) -> IntakePermit {
        self.intake.admit(bytes)
    }

    /// How much may be on its way at once without blocking in [`Self::admit`].
    pub fn write_window(&self) -> usize {
        2 * self.buffers.write_capacity
    }

    pub fn dirty_files(&self) -> Vec<Arc<File>> {
        self.dirty.lock().values().filter_map(Weak::upgrade).collect()
    }

    pub fn clean_up(&self) {
        self.prefetcher.clean_up();
    }
}

pub(super) struct Buffers {
    /// The size of the write buffer, in bytes.
    pub write_capacity: usize,
    /// One permit for each free byte of the write buffer.
    pub write_space: Semaphore,
    /// A second buffer of that size, for writes that wait for a dead chain.
    pub stalled_space: Semaphore,
    /// The buffered bytes of the writes that are not yet ready to be sent.
    pub delayed_bytes: AtomicUsize,
    /// One permit for each further write that may be in flight.
    pub write_permits: Semaphore,
    /// The sequence number for the next `WriteId`.
    pub next_write_id: AtomicU64,
    /// The size of the read-ahead buffer, in bytes.
    pub read_capacity: usize,
    /// One permit for each free byte of the read-ahead buffer.
    pub read_space: Arc<Semaphore>,
    /// How many descriptors are reading ahead.
    pub streams: Arc<AtomicUsize>,
}

impl Buffers {
    /// The rest of the memory goes to inodes, to the network, and to the allocator's slack.
    fn new(memory: u64) -> Self {
        let memory = memory.min(1 << 40) as usize;
        let (write_capacity, read_capacity) = (memory / 8, memory / 8);
        Self {
            write_capacity,
            write_space: Semaphore::new(write_capacity),
            stalled_space: Semaphore::new(write_capacity),
            delayed_bytes: AtomicUsize::new(0),
            write_permits: Semaphore::new(MAX_WRITES_IN_FLIGHT),
            next_write_id: AtomicU64::new(1),
            read_capacity,
            read_space: Arc::new(Semaphore::new(read_capacity)),
            streams: Arc::default(),
        }
    }
}
