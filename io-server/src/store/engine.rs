//! A store on one index, until that fails. It answers from memory where it can, and otherwise asks a thread.

use std::io;
use std::ops::{Bound, Range};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use ringfs_common::cluster::ids::{BlockIndex, ChangeCount, Ino};
use ringfs_common::cluster::placement::{BlockKey, ChainId, Class};
use ringfs_common::wire::block::{
    BlockManifest, BlockState, Digest, PageRun, SpacePriority, Stamp,
};
use ringfs_common::wire::cluster::Space;
use tokio::sync::{SetOnce, oneshot};

use super::background::{Checkpointer, reclaim_space, spawn};
use super::catalog::Lookup;
use super::commit::Committer;
use super::defragment::Defragmenter;
use super::format::{Header, PAGE};
use super::index_repair::audit;
use super::open::Opened;
use super::queue::Queue;
use super::record::Entry;
use super::request::{Request, Write};
use super::shared::Shared;
use super::{StoreError, reading};

/// Enough reads at once to keep an SSD busy.
const READER_THREADS: usize = 8;

type Job = Box<dyn FnOnce(&Shared) + Send>;

pub struct Engine {
    pub shared: Arc<Shared>,
    header: Header,
    /// Writes and removes, for the commit thread.
    pub changes: Arc<Queue<Request>>,
    /// Reads and listings, for the reader threads.
    jobs: Arc<Queue<Job>>,
    /// Set when the last change and the last checkpoint have ended.
    closed: Arc<SetOnce<Result<(), StoreError>>>,
    /// Set after its index has failed: when another has taken over, or with why none can.
    pub replaced: SetOnce<Result<(), String>>,
    /// Equal for stores on one filesystem.
    volume: u64,
}

impl Engine {
    /// The caller runs its watchdog.
    pub fn start(Opened { shared, index, header, log, tail }: Opened) -> io::Result<Arc<Self>> {
        let volume = shared.disk.volume()?;
        shared.space_wait.may_wait.store(true, Ordering::Relaxed);
        shared.flushed_to.store(log.head.0, Ordering::Relaxed);
        let (changes, jobs, closed, replaced) = Default::default();
        let shared = Arc::new(shared);
        let engine =
            Self { shared: shared.clone(), header, changes, jobs, closed, replaced, volume };
        let checkpointer = Checkpointer::new(shared.clone(), index, header.store_id, tail)?;
        engine.start_threads(Committer::new(shared, log, checkpointer))?;
        Ok(Arc::new(engine))
    }

    pub fn stop(&self) {
        self.shared.watchdog.stop();
        self.changes.close();
        self.jobs.close();
    }

    pub async fn check_index(&self) -> Result<(), StoreError> {
        let header = self.header;
        self.on_thread(move |shared| {
            audit(shared, header).map_err(|error| shared.watchdog.fail(error))
        })
        .await
    }

    fn start_threads(&self, committer: Committer) -> io::Result<()> {
        let (watchdog, changes, closed) =
            (self.shared.watchdog.clone(), self.changes.clone(), self.closed.clone());
        spawn("commit", move || {
            committer.run(&changes);
            let outcome = watchdog.check();
            watchdog.stop();
            closed.set(outcome).ok();
        })?;

        let shared = self.shared.clone();
        spawn("reclaim", move || {
            reclaim_space(&shared).map_err(|error| shared.watchdog.fail(error))
        })?;

        let defragmenter = Defragmenter::new(self.shared.clone(), self.changes.clone());
        spawn("defrag", move || defragmenter.run())?;

        for _ in 0..READER_THREADS {
            let (shared, jobs) = (self.shared.clone(), self.jobs.clone());
            spawn("read", move || {
                loop {
                    let mut first = true;
                    let only_first = |_: &Job| std::mem::take(&mut first);
                    let Some(taken) = jobs.take(Duration::MAX, only_first) else { break };
                    taken.into_iter().for_each(|job| job(&shared));
                }
            })?;
        }
        Ok(())
    }

    pub async fn close(&self) -> Result<(), StoreError> {
        self.changes.close();
        self.unless_failed(async { *self.closed.wait().await }).await
    }

    /// A thread on a hung disk never answers.
    async fn unless_failed<T>(
        &self,
        work: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        tokio::select! {
            biased;
            outcome = work => outcome,
            _ = self.shared.watchdog.failure() => Err(StoreError::Failed),
        }
    }

    async fn submit<T, Item>(
        &self,
        queue: &Queue<Item>,
        item: Item,
        answer: oneshot::Receiver<Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        self.shared.watchdog.check()?;
        self.unless_failed(async {
            queue.push(item).await?;
            answer.await.unwrap_or(Err(StoreError::Failed))
        })
        .await
    }

    async fn on_thread<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Shared) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let (reply, answer) = oneshot::channel();
        let job: Job = Box::new(move |shared| {
            if !reply.is_closed() {
                let outcome = work(shared);
                // Pages that a stopped store refused to read are not damaged.
                reply.send(shared.watchdog.check().and(outcome)).ok();
            }
        });
        self.submit(&self.jobs, job, answer).await
    }

    /// `None` leaves the read to a thread.
    async fn read_quickly(&self, key: BlockKey, pages: &Range<u32>) -> Option<(BlockState, Bytes)> {
        let (_pin, lookup) = {
            let mut catalog = self.shared.catalog.lock();
            (catalog.pin.clone(), catalog.lookup(key))
        };
        let Lookup::Known(Some(record)) = lookup else { return None };
        let bytes =
            reading::read_quickly(&self.shared.data, reading::select(&record, pages)).await?;
        Some((record.state.clone(), bytes))
    }

    async fn change(&self, key: BlockKey, write: Option<Write>) -> Result<(), StoreError> {
        let (reply, answer) = oneshot::channel();
        self.submit(&self.changes, Request { key, write, rewrites: None, reply }, answer).await
    }
}

fn load(shared: &Shared, key: BlockKey) -> Result<Entry, StoreError> {
    shared.load(key).map_err(|_| StoreError::Failed)
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.stop();
    }
}

/// As [`super::Store`] describes them.
impl Engine {
    pub async fn state(&self, key: BlockKey) -> Result<Option<BlockState>, StoreError> {
        Ok(self.record(key).await?.map(|record| record.state.clone()))
    }

    pub async fn outline(&self, key: BlockKey) -> Result<Option<BlockManifest>, StoreError> {
        Ok(self.record(key).await?.map(|record| BlockManifest {
            state: record.state.clone(),
            pages: record.page_refs.iter().map(|page_ref| page_ref.outline()).collect(),
        }))
    }

    async fn record(&self, key: BlockKey) -> Result<Entry, StoreError> {
        self.shared.watchdog.check()?;
        let lookup = self.shared.catalog.lock().lookup(key);
        match lookup {
            Lookup::Known(entry) => Ok(entry),
            Lookup::InIndex(_) => self.on_thread(move |shared| load(shared, key)).await,
        }
    }

    pub async fn read(
        &self,
        key: BlockKey,
        pages: Range<u32>,
    ) -> Result<Option<(BlockState, Bytes)>, StoreError> {
        self.shared.transfers.fetch_add(1, Ordering::Relaxed);
        if let Some(found) = self.unless_failed(self.read_quickly(key, &pages).map(Ok)).await? {
            return Ok(Some(found));
        }
        self.on_thread(move |shared| {
            let _pin = shared.catalog.lock().pin.clone();
            let Some(record) = load(shared, key)? else { return Ok(None) };
            let selected = reading::select(&record, &pages);
            shared.note_read(key, selected);
            let bytes = reading::read(&shared.data, selected)?;
            Ok(Some((record.state.clone(), bytes)))
        })
        .await
    }

    pub async fn inventory(&self, key: BlockKey) -> Result<Option<BlockManifest>, StoreError> {
        self.on_thread(move |shared| {
            let _pin = shared.catalog.lock().pin.clone();
            let Some(record) = load(shared, key)? else { return Ok(None) };
            shared.note_read(key, &record.page_refs);
            let pages = reading::check_pages(&shared.data, &record.page_refs);
            Ok(Some(BlockManifest { state: record.state.clone(), pages }))
        })
        .await
    }

    pub async fn write(
        &self,
        key: BlockKey,
        state: BlockState,
        runs: &[PageRun],
        payload: Bytes,
        priority: SpacePriority,
    ) -> Result<(), StoreError> {
        self.shared.watchdog.check()?;
        let write = Write::new(state, runs, payload, priority).map_err(|flaw| {
            log::error!("refused a write to {key}: {flaw}");
            StoreError::Damaged
        })?;
        self.shared.transfers.fetch_add(1, Ordering::Relaxed);
        self.change(key, Some(write)).await
    }

    pub async fn remove(&self, key: BlockKey) -> Result<(), StoreError> {
        self.change(key, None).await
    }

    pub async fn list_chain(
        &self,
        chain: ChainId,
        after: Option<BlockKey>,
        limit: usize,
    ) -> Result<Vec<(BlockKey, Stamp)>, StoreError> {
        let first = BlockKey { class: chain.class, ino: Ino(0), index: BlockIndex(0) };
        let start = match after {
            Some(key) if key.class > chain.class => return Ok(Vec::new()),
            Some(key) if key.class == chain.class => Bound::Excluded(key),
            _ => Bound::Included(first),
        };
        self.on_thread(move |shared| {
            let listing = shared.catalog.lock().list_chain(chain, start, limit);
            let blocks = listing.finish(|view, limit| view.list_chain(chain, start, limit));
            blocks.map_err(|error| shared.watchdog.fail(error))
        })
        .await
    }

    pub async fn list_file(
        &self,
        class: Class,
        ino: Ino,
        from: BlockIndex,
        limit: usize,
    ) -> Result<Vec<BlockIndex>, StoreError> {
        let from = BlockKey { class, ino, index: from };
        self.on_thread(move |shared| {
            let listing = shared.catalog.lock().list_file(from, limit);
            let blocks = listing.finish(|view, limit| view.list_file(from, limit));
            let blocks = blocks.map_err(|error| shared.watchdog.fail(error))?;
            Ok(blocks.into_iter().map(|(key, ())| key.index).collect())
        })
        .await
    }

    pub fn digest(&self, chain: ChainId) -> Digest {
        let catalog = self.shared.catalog.lock();
        catalog.totals.chains.get(&chain).map(|totals| totals.digest).unwrap_or_default()
    }

    pub fn holds(&self, chain: ChainId) -> bool {
        self.shared.catalog.lock().totals.chains.get(&chain).is_some_and(|totals| totals.blocks > 0)
    }

    pub fn chains(&self) -> Vec<ChainId> {
        let catalog = self.shared.catalog.lock();
        let chains = catalog.totals.chains.iter();
        chains.filter(|(_, totals)| totals.blocks > 0).map(|(chain, _)| *chain).collect()
    }

    pub fn space(&self) -> Space {
        let allocator = self.shared.allocator.lock();
        let free_pages = allocator.room(SpacePriority::Growth) + allocator.punching_pages();
        let total_bytes = allocator.usage.total_bytes;
        drop(allocator);
        let totals = &self.shared.catalog.lock().totals;
        Space {
            volume: self.volume,
            total_bytes,
            free_bytes: free_pages * PAGE as u64,
            stored_bytes: totals.pages * PAGE as u64,
            blocks: totals.blocks,
        }
    }

    pub fn change_count(&self) -> ChangeCount {
        ChangeCount(self.shared.flushed_to.load(Ordering::Relaxed))
    }
}
