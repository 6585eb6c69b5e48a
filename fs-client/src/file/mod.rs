//! The data of one open file: write-behind, publishing and read-ahead.
//!
//! A change is buffered (`write`), sent to its block's chain (`send`), and then **published**: the
//! leader is given the new size, mtime and extents (`publish`). Changes are numbered, and each
//! stage records the number that it has reached.

mod dirty_ranges;
mod holes;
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
use ringfs_common::cluster::ids::{BlockIndex, Generation, Ino};
use ringfs_common::cluster::placement::{BlockKey, BlockSize, Class};
use ringfs_common::util::buffer::PAGE_BYTES;
use ringfs_common::wire::inode::{Attr, Timestamp};
use ringfs_common::wire::namespace::LockOwner;
use tokio::sync::{Notify, Semaphore};

pub use self::publish::FlushStage;
pub use self::read_ahead::ReadStream;
pub use self::sync::Solitude;
use crate::error::CallError;
use crate::fs::Filesystem;
use crate::fs::locks::OwnerLocks;
use crate::trace::Calls;

/// Enough to keep every server's disk queue full, and few enough that random writes to one block
/// gather while they wait.
const MAX_WRITES_IN_FLIGHT: usize = 256;

/// What all open files share.
pub struct Buffers {
    /// The size of the write buffer, in bytes.
    write_capacity: usize,
    /// One permit for each free byte of the write buffer.
    write_space: Semaphore,
    /// A second buffer of that size, for writes that wait for a dead chain.
    stalled_space: Semaphore,
    /// The buffered bytes of the writes that are not yet ready to be sent.
    delayed_bytes: AtomicUsize,
    /// One permit for each further write that may be in flight.
    write_permits: Semaphore,
    /// The sequence number for the next `WriteId`.
    next_write_id: AtomicU64,
    /// The size of the read-ahead buffer, in bytes.
    read_capacity: usize,
    /// One permit for each free byte of the read-ahead buffer.
    read_space: Arc<Semaphore>,
    /// How many descriptors are reading ahead.
    streams: Arc<AtomicUsize>,
}

impl Buffers {
    /// The rest of the memory goes to inodes, to the network, and to the allocator's slack.
    pub fn new(memory: u64) -> Self {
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

/// Counts the changes to one open file, from 1.
type ChangeNumber = u64;

/// Changes to one block that go out in one write.
struct PendingWrite {
    dirty_ranges: dirty_ranges::DirtyRanges,
    /// The oldest change in it.
    first_change: ChangeNumber,
    /// What it has taken from the write buffer.
    buffer_bytes: usize,
    /// It goes out as soon as it has a permit. Until then it is delayed, to gather more changes.
    is_ready: bool,
    /// For the debug log: the calls whose changes it has.
    calls: Calls,
}

/// A block has at most one write in flight, and one behind it.
#[derive(Default)]
struct BlockWrites {
    /// The write that new changes join.
    waiting: Option<PendingWrite>,
    /// Whether a task is running `send_loop` for this block.
    is_sending: bool,
    /// The first change of the write in flight.
    in_flight: Option<ChangeNumber>,
}

/// The effect of a run of changes, which is published once all their writes are acknowledged.
#[derive(Default)]
struct PendingPublish {
    /// The file becomes at least this long.
    size: u64,
    /// Of the last change. Zero while there is none.
    mtime: Timestamp,
    /// The pages that now hold data.
    written: RangeSet<u64>,
    /// The pages that have become holes.
    punched: RangeSet<u64>,
    /// For the debug log: the calls that wait for it.
    calls: Calls,
}

struct SharedPublish {
    /// The file's, when the publish was queued.
    discard_count: u64,
}

struct State {
    /// The newest attributes from the leader.
    leader_attr: Attr,
    /// What writes are sent with. It follows `leader_attr`, but only while nothing is unpublished.
    generation: Generation,
    /// Where writes are sent. It changes together with `generation`.
    class: Option<Class>,
    /// The blocks that have a write waiting or in flight.
    blocks: BTreeMap<BlockIndex, BlockWrites>,
    /// The first change and the block of each of those writes.
    unacknowledged: BTreeSet<(ChangeNumber, BlockIndex)>,
    /// Collects the changes that `publish_loop` has not taken yet.
    next_publish: PendingPublish,
    /// Blocks whose writes failed, and which the next publish must leave out.
    failed_blocks: BTreeSet<BlockIndex>,
    /// The size and mtime that the unpublished changes give. No mtime if one was set by hand since.
    unpublished: Option<(u64, Option<Timestamp>)>,
    /// The newest change.
    last_change: ChangeNumber,
    /// Changes up to this one are to be published without delay.
    flush_through: ChangeNumber,
    /// Changes up to this one are on their chains, and their publish is in the session's queue.
    queued_through: ChangeNumber,
    /// Changes up to this one are published, or counted in `failures`.
    published_through: ChangeNumber,
    /// The last change that was more than an overwrite of published data.
    last_non_overwrite: ChangeNumber,
    /// The last publish, unless it was of a file that no other client could know of yet.
    shared_publish: Option<SharedPublish>,
    /// How many writes wait for a dead chain.
    stalled: usize,
    /// Whether a task is running `publish_loop`.
    has_publisher: bool,
    /// How many times the unpublished changes were discarded. Work from before a rise is dropped.
    discard_count: u64,
    /// How many times changes were lost. Each handle remembers how many it has reported.
    failures: u64,
    /// How many of them the kernel's pages have been invalidated for.
    failures_invalidated: u64,
    /// The cause of the last of them.
    last_failure: CallError,
    /// Blocks that were fetched ahead of sequential readers.
    read_ahead: read_ahead::Cache,
    /// The blocks may be gone without our knowing, as after the session has expired.
    may_have_lost_blocks: bool,
    /// The latest generation may only reverse a change of class, which keeps our unpublished size.
    may_be_reversing: bool,
}

/// Whether this session has a file's lease.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum LeaseState {
    #[default]
    None,
    Requested,
    Held,
}

/// Shared by all of this mount's descriptors of one file.
pub struct File {
    fs: Arc<Filesystem>,
    pub ino: Ino,
    block_size: BlockSize,
    state: Mutex<State>,
    /// Notified when a write ends, a publish is queued or answered, or new attributes arrive.
    progress: Notify,
    /// Wakes `publish_loop` when `flush_through` rises.
    publish_wanted: Notify,
    /// Held for one append, or to take or release the file's lease.
    pub lease_lock: tokio::sync::Mutex<()>,
    /// The lease under which this client chooses the offsets of appends.
    pub append_lease: Mutex<LeaseState>,
    pub solitude: Mutex<Solitude>,
    /// The byte-range locks that this mount's processes hold.
    pub locks: Mutex<HashMap<LockOwner, OwnerLocks>>,
}

impl State {
    fn size(&self) -> u64 {
        // Under a truncate by another client, our changes count as having come before it.
        let is_truncated = self.generation != self.leader_attr.generation
            && self.class == self.leader_attr.class
            && !self.may_be_reversing;
        let ours = self.unpublished.filter(|_| !is_truncated);
        self.leader_attr.size.max(ours.map_or(0, |(size, _)| size))
    }

    fn key(&self, index: BlockIndex) -> BlockKey {
        // The namespace gives every regular file a class.
        let class = self.leader_attr.class.unwrap_or(Class::Depth(1));
        BlockKey { class, ino: self.leader_attr.ino, index }
    }

    /// For a file with no unpublished changes.
    fn follow_leader_attr(&mut self) {
        (self.generation, self.class) = (self.leader_attr.generation, self.leader_attr.class);
    }

    fn is_clean(&self) -> bool {
        self.published_through == self.last_change
    }

    fn is_acknowledged(&self, change: ChangeNumber) -> bool {
        self.unacknowledged.first().is_none_or(|&(first, _)| first > change)
    }

    fn record_failure(&mut self, error: CallError) {
        self.failures += 1;
        self.last_failure = error;
    }
}

impl File {
    pub fn new(fs: Arc<Filesystem>, attr: Attr) -> Arc<Self> {
        // Neither a truncate nor a change of class waits for a read-only client to learn of it.
        let may_have_lost_blocks = fs.is_read_only;
        Arc::new(Self {
            ino: attr.ino,
            block_size: fs.cluster.map().block_size,
            fs,
            state: Mutex::new(State {
                generation: attr.generation,
                class: attr.class,
                leader_attr: attr,
                blocks: BTreeMap::new(),
                unacknowledged: BTreeSet::new(),
                next_publish: PendingPublish::default(),
                failed_blocks: BTreeSet::new(),
                unpublished: None,
                last_change: 0,
                flush_through: 0,
                queued_through: 0,
                published_through: 0,
                last_non_overwrite: 0,
                shared_publish: None,
                stalled: 0,
                has_publisher: false,
                discard_count: 0,
                failures: 0,
                failures_invalidated: 0,
                last_failure: CallError::SessionLost,
                read_ahead: read_ahead::Cache::default(),
                may_have_lost_blocks,
                may_be_reversing: false,
            }),
            progress: Notify::new(),
            publish_wanted: Notify::new(),
            lease_lock: tokio::sync::Mutex::new(()),
            append_lease: Mutex::default(),
            solitude: Mutex::default(),
            locks: Mutex::default(),
        })
    }

    /// Takes newer attributes from the namespace.
    pub fn update_attr(&self, attr: &Attr) {
        let mut state = self.state.lock();
        if attr.version <= state.leader_attr.version {
            return;
        }
        if attr.generation != state.leader_attr.generation {
            state.read_ahead.clear();
            state.may_be_reversing = attr.former_class.or(state.leader_attr.former_class).is_some()
                && attr.size >= state.leader_attr.size;
        } else if attr.size > state.leader_attr.size {
            // The block that was last would show zeros in place of the new bytes.
            let (last, _) = self.block_size.locate(state.leader_attr.size);
            state.read_ahead.invalidate(last);
        }
        state.leader_attr = attr.clone();
        if state.is_clean() {
            state.follow_leader_attr();
        } else if attr.generation == state.generation.next() && attr.cutting {
            // The truncate waits for us: our writes go out first, and are then truncated too.
            state.flush_through = state.last_change;
            self.publish_wanted.notify_one();
        } else if attr.generation != state.generation {
            self.discard_unpublished(&mut state, CallError::WritesDiscarded);
        }
        self.progress.notify_waiters();
    }

    /// Adds what this client has written and not yet published.
    pub fn apply_unpublished(&self, attr: &mut Attr) {
        let state = self.state.lock();
        attr.size = state.size();
        attr.pages = state.leader_attr.pages;
        if let Some((_, mtime)) = state.unpublished {
            // An estimate from above: tools take a file with few blocks for a sparse one.
            attr.pages = attr.size.div_ceil(PAGE_BYTES.into());
            attr.mtime = mtime.unwrap_or(attr.mtime);
            attr.ctime = attr.ctime.max(mtime.unwrap_or_default());
        }
    }

    /// For a time set by hand, which comes after every write so far.
    pub fn clear_unpublished_mtime(&self) {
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
    pub fn failures(&self) -> (u64, CallError) {
        let state = self.state.lock();
        (state.failures, state.last_failure.clone())
    }

    /// The session has expired. Writes made under a lock or the append lease are discarded,
    /// because another client may have had either since.
    pub fn on_session_expired(&self, had_locks: bool) {
        let was_appending = std::mem::take(&mut *self.append_lease.lock()) == LeaseState::Held;
        self.solitude.lock().lease = LeaseState::None;
        let mut state = self.state.lock();
        state.may_have_lost_blocks = true;
        if (had_locks || was_appending) && !state.is_clean() {
            self.discard_unpublished(&mut state, CallError::SessionLost);
        }
    }

    /// Waits until `check` has an answer.
    async fn wait_until<T>(&self, mut check: impl FnMut(&mut State) -> Option<T>) -> T {
        loop {
            let progress = self.progress.notified();
            if let Some(answer) = check(&mut self.state.lock()) {
                return answer;
            }
            progress.await;
        }
    }

    /// Splits a range of the file at block boundaries.
    fn split(&self, bytes: std::ops::Range<u64>) -> impl Iterator<Item = BlockRange> + use<> {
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
type BlockRange = (BlockIndex, std::ops::Range<u32>);
