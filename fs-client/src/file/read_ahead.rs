//! Fetches whole blocks ahead of a sequential reader, from many servers at once.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use ringfs_common::cluster::ids::BlockIndex;
use tokio::sync::{OwnedSemaphorePermit, SetOnce};
use tokio::task::AbortHandle;
use tokio::time::Instant;

use super::File;

/// A reader is sequential after this many bytes in a row: twice the kernel's usual first request.
const FIRST_RUN_BYTES: u64 = 256 << 10;
/// The window is this many times what has been read in a row, so little is wasted on a short run.
const WINDOW_GROWTH: u64 = 4;
/// A queue of this length keeps one server busy. Blocks that are fetched any earlier only drop out
/// of the processor's cache before they are read.
const QUEUE_BLOCKS: usize = 4;
const QUEUE_BYTES: usize = 4 << 20;
/// A small cluster gets the window of this many servers, which covers a far client's round trip.
const MIN_QUEUES: usize = 4;
/// The kernel has several requests out at once, and they may arrive out of order by this many.
const MAX_REORDERING: u64 = 4;
/// Blocks that nobody came for give their memory back after this long.
const IDLE_TIMEOUT: Duration = Duration::from_secs(2);

struct Fetched {
    /// `None` if the fetch failed: the reader then makes its own attempt, and sees the error.
    bytes: SetOnce<Option<Bytes>>,
    _space: OwnedSemaphorePermit,
}

struct Entry {
    fetched: Arc<Fetched>,
    task: AbortHandle,
    /// The kernel caches what it has been given, so the entry goes once all has been.
    unread_bytes: u32,
    touched: Instant,
    has_reader: bool,
}

impl Drop for Entry {
    fn drop(&mut self) {
        if !self.has_reader {
            self.task.abort();
        }
    }
}

#[derive(Default)]
pub(super) struct Cache(BTreeMap<BlockIndex, Entry>);

impl Cache {
    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn invalidate(&mut self, index: BlockIndex) {
        self.0.remove(&index);
    }
}

/// One descriptor's pattern of reads.
#[derive(Default)]
pub struct ReadStream(Mutex<SequentialRun>);

#[derive(Default)]
struct SequentialRun {
    bytes: Range<u64>,
    /// Blocks before this one have been asked for.
    next_block: BlockIndex,
    last_read: Option<Instant>,
    active: Option<ActiveStream>,
}

/// Counts one stream among those that share the memory.
struct ActiveStream(Arc<AtomicUsize>);

impl Drop for ActiveStream {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

impl ReadStream {
    /// Stops counting a reader that has paused.
    pub fn clean_up(&self) {
        let mut run = self.0.lock();
        if run.last_read.is_some_and(|last| last.elapsed() > IDLE_TIMEOUT) {
            (run.active, run.next_block) = (None, BlockIndex(0));
        }
    }
}

impl File {
    pub(super) fn read_ahead(self: &Arc<Self>, stream: &ReadStream, read: Range<u64>) {
        let (buffers, block_bytes) = (&self.context.buffers, self.block_size.bytes());
        let mut run = stream.0.lock();
        let slack = MAX_REORDERING * (read.end - read.start);
        if read.start.abs_diff(run.bytes.end) > slack {
            *run = SequentialRun { bytes: read.clone(), ..SequentialRun::default() };
        }
        run.bytes.end = run.bytes.end.max(read.end);
        run.last_read = Some(Instant::now());
        let length = run.bytes.end - run.bytes.start;
        if length < FIRST_RUN_BYTES || read == run.bytes && read.start > 0 {
            return;
        }
        run.active.get_or_insert_with(|| {
            buffers.streams.fetch_add(1, Ordering::Relaxed);
            ActiveStream(buffers.streams.clone())
        });
        let window = (length * WINDOW_GROWTH).min(self.max_window());

        let mut state = self.state.lock();
        let end = state.size().min(run.bytes.end + window);
        let start = read.start.max(self.block_size.start_of(run.next_block));
        for (index, from) in self.split(start..end) {
            // A fetch beside our own write could miss it, and be served after it is acknowledged.
            if !state.writes.contains(index) && !state.read_ahead.0.contains_key(&index) {
                let Ok(space) = buffers.read_space.clone().try_acquire_many_owned(block_bytes)
                else {
                    return;
                };
                let in_file = state.size() - self.block_size.start_of(index);
                let unread_bytes = in_file.min(block_bytes.into()) as u32 - from.start;
                state.read_ahead.0.insert(index, self.start_fetch(index, unread_bytes, space));
            }
            run.next_block = index.next();
        }
    }

    /// One stream's part of what all may have, less the blocks that are being read.
    fn max_window(&self) -> u64 {
        let (buffers, block_bytes) = (&self.context.buffers, self.block_size.bytes() as usize);
        let streams = buffers.streams.load(Ordering::Relaxed).max(1);
        let servers = self.context.metadata.cluster.map().servers.len().max(MIN_QUEUES);
        let queue_bytes = QUEUE_BYTES.max(QUEUE_BLOCKS * block_bytes);
        let useful = (servers * queue_bytes / streams).max(queue_bytes);
        useful.min(buffers.read_capacity / streams).saturating_sub(2 * block_bytes) as u64
    }

    fn start_fetch(
        self: &Arc<Self>,
        index: BlockIndex,
        unread_bytes: u32,
        space: OwnedSemaphorePermit,
    ) -> Entry {
        let fetched = Arc::new(Fetched { bytes: SetOnce::new(), _space: space });
        let (file, result) = (self.clone(), fetched.clone());
        let task = tokio::spawn(async move {
            let fetch = file.fetch(index, 0..file.block_size.bytes());
            let bytes = tokio::time::timeout(file.context.timeout, fetch).await;
            let _ = result.bytes.set(bytes.ok().and_then(Result::ok));
        });
        Entry {
            fetched,
            task: task.abort_handle(),
            unread_bytes,
            touched: Instant::now(),
            has_reader: false,
        }
    }

    /// The whole block, of which `bytes` count as read.
    pub(super) async fn take_read_ahead(
        &self,
        index: BlockIndex,
        bytes: &Range<u32>,
    ) -> Option<Bytes> {
        let fetched = {
            let cache = &mut self.state.lock().read_ahead;
            let entry = cache.0.get_mut(&index)?;
            let fetched = entry.fetched.clone();
            (entry.touched, entry.has_reader) = (Instant::now(), true);
            entry.unread_bytes = entry.unread_bytes.saturating_sub(bytes.len() as u32);
            if entry.unread_bytes == 0 {
                cache.invalidate(index);
            }
            fetched
        };
        fetched.bytes.wait().await.clone()
    }

    pub fn has_read_ahead(&self) -> bool {
        !self.state.lock().read_ahead.0.is_empty()
    }

    /// Frees the blocks that lie behind every reader, or all of them if nobody is reading.
    pub fn free_idle_read_ahead(&self) {
        let cache = &mut self.state.lock().read_ahead;
        let is_recent = |entry: &Entry| entry.touched.elapsed() < IDLE_TIMEOUT;
        let first_in_use =
            cache.0.iter().find(|(_, entry)| is_recent(entry)).map(|(&index, _)| index);
        cache.0.retain(|&index, _| first_in_use.is_some_and(|first| index >= first));
    }
}
