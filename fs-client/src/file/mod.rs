//! The data of one open file: write-behind, publishing and read-ahead.
//!
//! Each change to the file gets a **serial** number. A **cohort** is a run of changes that is
//! published together, once all its blocks are on their chains.

mod holes;
mod pieces;
mod publish;
mod read;
mod read_ahead;
mod send;
mod stall;
mod sync;
mod write;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use parking_lot::Mutex;
use rangemap::RangeSet;
use ringfs_common::buffer::PAGE_BYTES;
use ringfs_common::ids::{BlockIndex, Generation, Ino};
use ringfs_common::placement::{BlockKey, BlockSize, Class};
use ringfs_common::wire::inode::{Attr, Timestamp};
use ringfs_common::wire::namespace::LockOwner;
use tokio::sync::{Notify, Semaphore};

pub use self::publish::Stage;
pub use self::read_ahead::Stream;
pub use self::sync::Solitude;
use crate::fault::Fault;
use crate::fs::Filesystem;
use crate::fs::locks::Held;

/// Enough to keep every server's disk queue full, and few enough that random writes to one block
/// gather while they wait.
const WRITES_AT_ONCE: usize = 256;

/// What all open files share.
pub struct Buffers {
    write_bytes: usize,
    write_room: Semaphore,
    /// For writes that wait for a dead chain, and so must not hold `write_room`.
    stalled_room: Semaphore,
    /// Of the blocks that nothing has yet asked to be sent.
    lingering_bytes: AtomicUsize,
    write_turns: Semaphore,
    write_ids: AtomicU64,
    read_bytes: usize,
    read_room: Arc<Semaphore>,
    /// How many descriptors are reading ahead.
    streams: Arc<AtomicUsize>,
}

impl Buffers {
    /// The rest of the memory goes to inodes, to the network, and to the allocator's slack.
    pub fn new(memory: u64) -> Self {
        let memory = memory.min(1 << 40) as usize;
        let (write_bytes, read_bytes) = (memory / 8, memory / 8);
        Self {
            write_bytes,
            write_room: Semaphore::new(write_bytes),
            stalled_room: Semaphore::new(write_bytes),
            lingering_bytes: AtomicUsize::new(0),
            write_turns: Semaphore::new(WRITES_AT_ONCE),
            write_ids: AtomicU64::new(1),
            read_bytes,
            read_room: Arc::new(Semaphore::new(read_bytes)),
            streams: Arc::default(),
        }
    }
}

type Serial = u64;

/// Changes to one block that go out in one write.
struct Batch {
    pieces: pieces::Pieces,
    first: Serial,
    /// What it has taken from the write buffer.
    cost: usize,
    is_due: bool,
}

#[derive(Default)]
struct Block {
    waiting: Option<Batch>,
    /// Whether a task is sending this block's batches.
    is_sending: bool,
    /// The first serial of the batch on its way.
    in_flight: Option<Serial>,
}

#[derive(Default)]
struct Cohort {
    size: u64,
    mtime: Timestamp,
    written: RangeSet<u64>,
    punched: RangeSet<u64>,
}

struct State {
    /// The newest that the namespace has told.
    known: Attr,
    /// Of our unpublished changes. It follows `known` once there are none.
    generation: Generation,
    /// Likewise. A change of class starts a generation.
    class: Option<Class>,
    blocks: BTreeMap<BlockIndex, Block>,
    /// The first serial and the block of every batch that is not yet on its chain.
    unacknowledged: BTreeSet<(Serial, BlockIndex)>,
    cohort: Cohort,
    /// Blocks whose writes failed, and which the next publish must not vouch for.
    failed_blocks: BTreeSet<BlockIndex>,
    /// How far our unpublished changes reach, and when the last was made.
    unpublished: Option<(u64, Option<Timestamp>)>,
    serial: Serial,
    wanted: Serial,
    queued: Serial,
    published: Serial,
    /// The last change that was more than an overwrite of published data.
    reshaped: Serial,
    /// `abandonments` when the publish in the queue was made, if others may have the file open.
    queued_under: Option<u64>,
    /// How many batches wait for a dead chain.
    stalled: usize,
    has_publisher: bool,
    /// Rises when the unpublished changes are given up.
    abandonments: u64,
    failures: u64,
    /// How many of them the kernel's cache has been cleared for.
    failures_shown: u64,
    last_failure: Fault,
    read_ahead: read_ahead::Cache,
    /// The blocks may be gone without our knowing, as after a lapse of the session.
    is_in_doubt: bool,
}

/// This session's standing with a file's lease.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Right {
    #[default]
    None,
    Asked,
    Held,
}

pub struct File {
    fs: Arc<Filesystem>,
    pub ino: Ino,
    block_size: BlockSize,
    state: Mutex<State>,
    /// Rings when a batch is done, or a cohort has moved on.
    progress: Notify,
    publish_wanted: Notify,
    /// Held for one append, or to give up the right.
    pub append_turn: tokio::sync::Mutex<()>,
    pub append_right: Mutex<Right>,
    pub solitude: Mutex<Solitude>,
    pub locks: Mutex<HashMap<LockOwner, Held>>,
}

impl State {
    fn size(&self) -> u64 {
        // Under a truncate by another client, our changes count as having come before it.
        let is_cut = self.generation != self.known.generation && self.class == self.known.class;
        let ours = self.unpublished.filter(|_| !is_cut);
        self.known.size.max(ours.map_or(0, |(size, _)| size))
    }

    fn key(&self, index: BlockIndex) -> BlockKey {
        // The namespace gives every regular file a class.
        let class = self.known.class.unwrap_or(Class::Depth(1));
        BlockKey { class, ino: self.known.ino, index }
    }

    /// For a file with no unpublished changes.
    fn follow_known(&mut self) {
        (self.generation, self.class) = (self.known.generation, self.known.class);
    }

    fn is_clean(&self) -> bool {
        self.published == self.serial
    }

    fn is_acknowledged(&self, serial: Serial) -> bool {
        self.unacknowledged.first().is_none_or(|&(first, _)| first > serial)
    }

    fn fail(&mut self, fault: Fault) {
        self.failures += 1;
        self.last_failure = fault;
    }
}

impl File {
    pub fn new(fs: Arc<Filesystem>, attr: Attr) -> Arc<Self> {
        // Neither a truncate nor a change of class waits for a read-only client to hear of it.
        let is_in_doubt = fs.is_read_only;
        Arc::new(Self {
            ino: attr.ino,
            block_size: fs.link.map().block_size,
            fs,
            state: Mutex::new(State {
                generation: attr.generation,
                class: attr.class,
                known: attr,
                blocks: BTreeMap::new(),
                unacknowledged: BTreeSet::new(),
                cohort: Cohort::default(),
                failed_blocks: BTreeSet::new(),
                unpublished: None,
                serial: 0,
                wanted: 0,
                queued: 0,
                published: 0,
                reshaped: 0,
                queued_under: None,
                stalled: 0,
                has_publisher: false,
                abandonments: 0,
                failures: 0,
                failures_shown: 0,
                last_failure: Fault::Lapsed,
                read_ahead: read_ahead::Cache::default(),
                is_in_doubt,
            }),
            progress: Notify::new(),
            publish_wanted: Notify::new(),
            append_turn: tokio::sync::Mutex::new(()),
            append_right: Mutex::default(),
            solitude: Mutex::default(),
            locks: Mutex::default(),
        })
    }

    /// Takes newer attributes from the namespace.
    pub fn learn(&self, attr: &Attr) {
        let mut state = self.state.lock();
        if attr.version <= state.known.version {
            return;
        }
        if attr.generation != state.known.generation {
            state.read_ahead.clear();
        } else if attr.size > state.known.size {
            // The block that was last would show zeros in place of the new bytes.
            let (last, _) = self.block_size.locate(state.known.size);
            state.read_ahead.forget(last);
        }
        state.known = attr.clone();
        if state.is_clean() {
            state.follow_known();
        } else if attr.generation == state.generation.next() && attr.cutting {
            // The truncate waits for us: what we have goes out first, and is then cut with the rest.
            state.wanted = state.serial;
            self.publish_wanted.notify_one();
        } else if attr.generation != state.generation {
            self.abandon_locked(&mut state);
        }
        self.progress.notify_waiters();
    }

    /// Adds what this client has written and not yet published.
    pub fn overlay(&self, attr: &mut Attr) {
        let state = self.state.lock();
        attr.size = state.size();
        attr.pages = state.known.pages;
        if let Some((_, mtime)) = state.unpublished {
            // An estimate from above: tools take a file with few blocks for a sparse one.
            attr.pages = attr.size.div_ceil(PAGE_BYTES.into());
            attr.mtime = mtime.unwrap_or(attr.mtime);
            attr.ctime = attr.ctime.max(mtime.unwrap_or_default());
        }
    }

    /// For a time set by hand, which comes after every write so far.
    pub fn forget_write_time(&self) {
        if let Some((_, mtime)) = &mut self.state.lock().unpublished {
            *mtime = None;
        }
    }

    /// The generation of the oldest write that this client may still send or publish.
    pub fn generation(&self) -> Generation {
        self.state.lock().generation
    }

    pub fn drop_read_ahead(&self) {
        self.state.lock().read_ahead.clear();
    }

    /// How many times writes have been lost, and why the last were.
    pub fn failures(&self) -> (u64, Fault) {
        let state = self.state.lock();
        (state.failures, state.last_failure.clone())
    }

    /// The session has expired. Writes made under a lock or the right to append are given up,
    /// because another client may have had either since.
    pub fn lapse(&self, had_locks: bool) {
        let was_appending = std::mem::take(&mut *self.append_right.lock()) == Right::Held;
        self.solitude.lock().right = Right::None;
        let mut state = self.state.lock();
        state.is_in_doubt = true;
        if (had_locks || was_appending) && !state.is_clean() {
            self.abandon_locked(&mut state);
        }
    }

    /// Waits until `check` has an answer.
    async fn until<T>(&self, mut check: impl FnMut(&mut State) -> Option<T>) -> T {
        loop {
            let progress = self.progress.notified();
            if let Some(answer) = check(&mut self.state.lock()) {
                return answer;
            }
            progress.await;
        }
    }

    /// Cuts a range of the file at block boundaries.
    fn split(&self, bytes: std::ops::Range<u64>) -> impl Iterator<Item = Part> + use<> {
        let (size, mut at) = (self.block_size, bytes.start);
        std::iter::from_fn(move || {
            let (index, start) = size.locate(at);
            let len = bytes.end.checked_sub(at)?.min((size.bytes() - start).into());
            at += len;
            (len > 0).then_some((index, start..start + len as u32))
        })
    }
}

/// A block, and bytes inside it.
type Part = (BlockIndex, std::ops::Range<u32>);
