//! The data of one open file: write-behind, publishing and read-ahead.
//!
//! A change is buffered (`write`), sent to its block's chain (`send`), and then **published**: the
//! leader is given the new size, mtime and extents (`publish`).

mod block_writes;
mod changes;
mod context;
mod dirty_ranges;
mod extents;
mod failures;
mod holes;
mod intake;
mod prefetch;
mod publish;
mod read;
mod read_ahead;
mod read_order;
mod send;
mod stall;
mod sync;
mod view;
mod write;

use std::sync::Arc;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use ringfs_common::cluster::ids::{BlockIndex, Generation, Ino};
use ringfs_common::cluster::placement::BlockSize;
use ringfs_common::util::buffer::PAGE_BYTES;
use ringfs_common::wire::inode::Attr;
use tokio::sync::Notify;

use self::block_writes::BlockWrites;
use self::changes::{ChangeNumber, Changes};
pub use self::context::FileContext;
use self::extents::KnownExtents;
use self::failures::Failures;
pub use self::intake::IntakePermit;
pub use self::publish::FlushStage;
pub use self::read_ahead::ReadStream;
use self::view::LeaderView;
use crate::error::CallError;

const PAGE: u64 = PAGE_BYTES as u64;

/// Under one lock, as a change passes through them all.
struct State {
    view: LeaderView,
    writes: BlockWrites,
    changes: Changes,
    failures: Failures,
    extents: KnownExtents,
    /// Blocks that were fetched ahead of sequential readers.
    read_ahead: read_ahead::Cache,
    /// How many truncates by this client are keeping writes back.
    write_holds: usize,
}

/// Shared by all of this mount's descriptors of one file.
pub struct File {
    context: Arc<FileContext>,
    pub ino: Ino,
    block_size: BlockSize,
    state: Mutex<State>,
    /// Notified when a write ends, a publish is queued or answered, or new attributes arrive.
    progress: Notify,
    /// Wakes `publish_loop` when a flush is requested.
    publish_wanted: Notify,
}

impl State {
    fn size(&self) -> u64 {
        let ours = self.changes.unpublished().filter(|_| !self.view.are_changes_truncated());
        self.view.attr().size.max(ours.map_or(0, |(size, _)| size))
    }

    fn forget_extents(&mut self) {
        self.extents = KnownExtents::default();
        self.changes.distrust_overwrites();
    }
}

impl File {
    pub fn new(context: Arc<FileContext>, attr: Attr) -> Arc<Self> {
        Arc::new(Self {
            ino: attr.ino,
            block_size: context.metadata.cluster.map().block_size,
            state: Mutex::new(State {
                // Neither a truncate nor a change of class waits for a read-only client.
                view: LeaderView::new(attr, context.is_read_only),
                writes: BlockWrites::default(),
                changes: Changes::default(),
                failures: Failures::default(),
                extents: KnownExtents::default(),
                read_ahead: read_ahead::Cache::default(),
                write_holds: 0,
            }),
            context,
            progress: Notify::new(),
            publish_wanted: Notify::new(),
        })
    }

    /// Takes newer attributes from the namespace.
    pub fn update_attr(&self, attr: &Attr) {
        let mut state = self.state.lock();
        let Attr { version, generation, size, pages, .. } = *state.view.attr();
        if attr.version <= version {
            return;
        }
        if attr.generation != generation {
            state.read_ahead.clear();
        } else if attr.size > size {
            // The block that was last would show zeros in place of the new bytes.
            state.read_ahead.invalidate(self.block_size.locate(size).0);
        }
        if attr.generation != generation || attr.pages < pages {
            state.forget_extents();
        }
        state.view.set_attr(attr);
        if state.changes.is_clean() {
            state.view.follow_leader();
        } else if attr.generation == state.view.write_generation().next() && attr.cutting {
            // The truncate waits for us: our writes go out first, and are then truncated too.
            state.changes.request_flush();
            self.publish_wanted.notify_one();
        } else if !state.view.writes_in_latest_generation() {
            self.discard_unpublished(&mut state, CallError::WritesDiscarded);
        }
        self.progress.notify_waiters();
    }

    /// Adds what this client has written and not yet published.
    pub fn apply_unpublished(&self, attr: &mut Attr) {
        let state = self.state.lock();
        attr.size = state.size();
        attr.pages = state.view.attr().pages;
        if let Some((_, mtime)) = state.changes.unpublished() {
            // An estimate from above: tools take a file with few blocks for a sparse one.
            let allocated = attr.pages + state.view.attr().unwritten_pages();
            attr.pages = attr.size.div_ceil(PAGE);
            attr.set_unwritten_pages(allocated.saturating_sub(attr.pages).try_into().unwrap_or(0));
            attr.mtime = mtime.unwrap_or(attr.mtime);
            attr.ctime = attr.ctime.max(mtime.unwrap_or_default());
        }
    }

    /// With this client's unpublished writes.
    pub fn size(&self) -> u64 {
        self.state.lock().size()
    }

    pub fn last_change(&self) -> ChangeNumber {
        self.state.lock().changes.last()
    }

    /// For a time set by hand, which comes after every write so far.
    pub fn clear_unpublished_mtime(&self) {
        self.state.lock().changes.clear_mtime();
    }

    /// The generation of the oldest write that this client may still send or publish.
    pub fn generation(&self) -> Generation {
        self.state.lock().view.write_generation()
    }

    /// They are not what this client had.
    pub fn forget_contents(&self) {
        let mut state = self.state.lock();
        state.read_ahead.clear();
        state.forget_extents();
    }

    pub fn drop_read_ahead(&self) {
        self.state.lock().read_ahead.clear();
    }

    /// How many times writes have been lost, and why the last were.
    pub fn failures(&self) -> (u64, CallError) {
        self.state.lock().failures.get()
    }

    /// It keeps the file locked.
    pub fn failure_reports(&self) -> MappedMutexGuard<'_, Failures> {
        MutexGuard::map(self.state.lock(), |state| &mut state.failures)
    }

    /// Writes that `relied_on_session`, for a lock or to append, are discarded: another client may
    /// have had its turn since.
    pub fn on_session_expired(&self, relied_on_session: bool) {
        let mut state = self.state.lock();
        state.view.may_have_lost_blocks = true;
        if relied_on_session && !state.changes.is_clean() {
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
