//! Rewrites the blocks that overwrites have scattered, so that reading one takes few requests again.
//!
//! The index lists them. A rewrite is an ordinary change with the same state, which the commit
//! thread drops if the block has changed since it was read.

use std::io;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::wire::block::{PageContent, PageRun, SpacePriority, Stamp};
use tokio::sync::oneshot::{self, error::TryRecvError};

use super::format::PAGE;
use super::queue::Queue;
use super::record::{Record, runs};
use super::request::{Request, Write};
use super::shared::Shared;
use super::{StoreError, reading};

const BATCH_BLOCKS: usize = 1024;
/// A block that changes within this time would soon be scattered again.
const SETTLING: Duration = Duration::from_secs(3);
/// After a pass that could rewrite none of the listed blocks.
const FRUITLESS_PAUSE: Duration = Duration::from_secs(30);
/// At this many of the callers' requests a second, rewrites take half of the time.
const REQUESTS_FOR_HALF: f64 = 20.0;
/// However busy the disk is, they take a fiftieth.
const MAX_PAUSE_FACTOR: f64 = 49.0;
/// A block whose pieces are this long on average is mostly rewritten as it was. That wears flash
/// for little gain, so it is done for no more than a share of the disk each day.
const LONG_PIECE_PAGES: usize = 16;
const DAILY_SHARE: f64 = 0.05;
const DAY: Duration = Duration::from_secs(24 * 3600);
const ANSWER_POLL: Duration = Duration::from_millis(1);

pub struct Defragmenter {
    shared: Arc<Shared>,
    changes: Arc<Queue<Request>>,
    /// The share of the disk that has lately gone to blocks of long pieces, and as of when.
    spent: (f64, Instant),
    /// The count of the callers' requests, and when it was read.
    load: (u64, Instant),
}

impl Defragmenter {
    pub fn new(shared: Arc<Shared>, changes: Arc<Queue<Request>>) -> Self {
        let now = Instant::now();
        Self { shared, changes, spent: (0.0, now), load: (0, now) }
    }

    /// Ends, with an error, once the store has stopped.
    pub fn run(mut self) -> Result<(), StoreError> {
        let (mut start, mut may_gain, mut is_any_left) = (Bound::Unbounded, false, false);
        while !self.shared.allowed.rewrites.load(Ordering::Relaxed) {
            self.shared.watchdog.pause(SETTLING)?;
        }
        loop {
            let listed = self.list(start).map_err(|error| self.shared.watchdog.fail(error))?;
            self.shared.watchdog.pause(SETTLING)?;
            for &(key, stamp) in &listed {
                let record = self.shared.load(key).map_err(|_| StoreError::Failed)?;
                match record.filter(|record| record.is_fragmented()) {
                    None => self.shared.catalog.lock().note_fragmented(key, false),
                    Some(record) if Some(record.state.stamp) != stamp => may_gain = true,
                    Some(record) if self.rewrite(key, record.clone())? => may_gain = true,
                    Some(_) => is_any_left = true,
                }
            }
            start = match listed.get(BATCH_BLOCKS - 1) {
                Some(&(last, _)) => Bound::Excluded(last),
                None => {
                    if is_any_left && !may_gain {
                        self.shared.watchdog.pause(FRUITLESS_PAUSE)?;
                    }
                    (may_gain, is_any_left) = (false, false);
                    Bound::Unbounded
                }
            };
        }
    }

    fn list(&self, start: Bound<BlockKey>) -> io::Result<Vec<(BlockKey, Option<Stamp>)>> {
        let view = self.shared.catalog.lock().view.clone();
        let with_stamp = |key| Ok((key, self.shared.load(key)?.map(|record| record.state.stamp)));
        view.fragmented(start, BATCH_BLOCKS)?.into_iter().map(with_stamp).collect()
    }

    /// Tells whether it did. A damaged block is left to its repair, and a full disk alone.
    fn rewrite(&mut self, key: BlockKey, record: Arc<Record>) -> Result<bool, StoreError> {
        let stored =
            Vec::from_iter(record.page_refs.iter().copied().filter(|it| it.place().is_some()));
        let has_room =
            self.shared.allocator.lock().room(SpacePriority::Growth) > stored.len() as u64;
        if !has_room
            || stored.len() >= LONG_PIECE_PAGES * record.pieces() && !self.spend(stored.len())
        {
            return Ok(false);
        }
        let began = Instant::now();
        // With no pin, pages that were freed meanwhile fail their checksums, or the change is dropped.
        let outcome = match reading::verified(&self.shared.data, &stored) {
            Ok(Some(payload)) => {
                let data = runs(&record.page_refs).filter(|(_, run)| run[0].place().is_some());
                let data = Vec::from_iter(data.map(|(first, run)| PageRun {
                    pages: first as u32..(first + run.len()) as u32,
                    fill: PageContent::Data,
                }));
                let write = Write::new(record.state.clone(), &data, payload, SpacePriority::Growth);
                self.commit(key, write.map_err(|_| StoreError::Damaged)?, record)
            }
            Ok(None) | Err(_) => Err(StoreError::Damaged),
        };
        if outcome.is_ok() {
            self.shared.defragmented_pages.fetch_add(stored.len() as u64, Ordering::Relaxed);
        }
        let pause = began.elapsed().mul_f64(self.pause_factor());
        self.shared.watchdog.pause(pause).map(|()| outcome.is_ok())
    }

    fn commit(&self, key: BlockKey, write: Write, read: Arc<Record>) -> Result<(), StoreError> {
        let (reply, mut answer) = oneshot::channel();
        let request = Request { key, write: Some(write), rewrites: Some(read), reply };
        self.changes.try_push(request)?;
        loop {
            match answer.try_recv() {
                Ok(outcome) => return outcome,
                Err(TryRecvError::Closed) => return Err(StoreError::Failed),
                // A commit thread that has ended leaves its queue unanswered.
                Err(TryRecvError::Empty) => self.shared.watchdog.pause(ANSWER_POLL)?,
            }
        }
    }

    fn spend(&mut self, pages: usize) -> bool {
        let total_bytes = self.shared.allocator.lock().usage.total_bytes;
        let (spent, since) = self.spent;
        let spent = (spent - DAILY_SHARE * since.elapsed().div_duration_f64(DAY)).max(0.0);
        let is_allowed = spent < DAILY_SHARE;
        if is_allowed {
            self.spent = (spent + (pages * PAGE) as f64 / total_bytes as f64, Instant::now());
        }
        is_allowed
    }

    fn pause_factor(&mut self) -> f64 {
        let now = (self.shared.transfers.load(Ordering::Relaxed), Instant::now());
        let (requests, since) = std::mem::replace(&mut self.load, now);
        let rate = (now.0 - requests) as f64 / since.elapsed().max(ANSWER_POLL).as_secs_f64();
        (rate / REQUESTS_FOR_HALF).min(MAX_PAUSE_FACTOR)
    }
}
