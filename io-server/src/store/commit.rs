//! The thread that makes changes durable: one flush for all that are waiting.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use ringfs_common::planted::Bug;
use ringfs_common::util::buffer::AlignedBuffer;
use ringfs_common::wire::block::SpacePriority;

use super::StoreError;
use super::allocator::MAX_PUNCHED_PAGES;
use super::background::Checkpointer;
use super::catalog::Update;
use super::disk::{DiskFile, Piece, had_room};
use super::extents::PageNumber;
use super::format::{PAGE, PROBE_PAGE};
use super::intent_log::{Frame, Intent, IntentLog};
use super::queue::Queue;
use super::record::Entry;
use super::request::{OVERHEAD_BYTES, Request};
use super::shared::Shared;

/// 8 MiB: the flush is then a small part of the cost, and a small write does not wait long.
const MAX_BATCH_PAGES: u64 = 2048;

/// A seal that voids them all still fits in one page.
const MAX_BATCH_REQUESTS: usize = 512;

/// The file grows by 64 MiB at a time, because writes past its end cannot run side by side.
const GROWTH_PAGES: u64 = 16_384;

/// Until it is sealed, rot in the last frame looks like a torn write. Under load the next frame
/// comes sooner, and does the same for nothing.
const SEAL_DELAY: Duration = Duration::from_millis(100);

/// After this pause, a checkpoint empties the log.
const IDLE_DELAY: Duration = Duration::from_secs(2);

/// How often a wait for a checkpoint looks whether it is still worthwhile.
const CHECKPOINT_POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Long enough for the pages of earlier removes to be punched, and for the index to take them.
const SPACE_WAIT_LIMIT: Duration = Duration::from_secs(2);

/// A request, and its block as it is now.
type Admitted = (Request, Entry);

/// How much of a frame is on the disk.
enum Persisted {
    Everything,
    /// The disk had no room for the data, so only the changes that carry none count.
    AllButData,
    Nothing,
}

pub struct Committer {
    shared: Arc<Shared>,
    /// Each batch is one frame in it.
    log: IntentLog,
    /// Moves logged changes into the index, which frees the log.
    checkpointer: Checkpointer,
    /// An empty frame follows the last one with changes, and so proves it complete.
    sealed: bool,
    /// An idle disk is probed some time after this.
    last_flush: Instant,
}

impl Committer {
    /// The log must be sealed.
    pub fn new(shared: Arc<Shared>, log: IntentLog, checkpointer: Checkpointer) -> Self {
        Self { shared, log, checkpointer, sealed: true, last_flush: Instant::now() }
    }

    /// Serves the queue until it is closed, then checkpoints.
    pub fn run(mut self, queue: &Queue<Request>) {
        let watchdog = self.shared.watchdog.clone();
        if let Err(error) = self.serve(queue) {
            watchdog.fail(error);
        }
        if let Err(error) = self.checkpointer.close() {
            watchdog.fail(error);
        }
    }

    fn serve(&mut self, queue: &Queue<Request>) -> io::Result<()> {
        while let Some(batch) = self.next_batch(queue) {
            self.check_running()?;
            if batch.is_empty() { self.on_idle()? } else { self.commit(batch)? }
        }
        self.shared.space_wait.may_wait.store(false, Ordering::Relaxed);
        self.seal()?;
        while self.used_log_pages() > 0 {
            self.await_checkpoint()?;
        }
        Ok(())
    }

    fn check_running(&self) -> io::Result<()> {
        self.shared.watchdog.check().map_err(io::Error::other)
    }

    fn used_log_pages(&self) -> u64 {
        self.log.head.0 - self.checkpointer.tail.0
    }

    fn next_batch(&self, queue: &Queue<Request>) -> Option<Vec<Request>> {
        let wait = if self.sealed { IDLE_DELAY } else { SEAL_DELAY };
        let max_bytes = self.log.pages() as usize * PAGE / 8;
        let (mut keys, mut pages, mut bytes) = (HashSet::new(), 0, 0);
        queue.take(wait.min(self.shared.settings.probe_interval), |request| {
            pages += request.pages();
            bytes += request.max_encoded_bytes();
            let fits =
                pages <= MAX_BATCH_PAGES && bytes <= max_bytes && keys.len() < MAX_BATCH_REQUESTS;
            (fits || keys.is_empty()) && keys.insert(request.key)
        })
    }

    fn on_idle(&mut self) -> io::Result<()> {
        if !self.sealed {
            return self.seal();
        }
        if self.checkpointer.wait_until_idle(Duration::ZERO)
            && (self.used_log_pages() > 0
                || self.shared.catalog.lock().changed_bytes() > 0
                || self.shared.allocator.lock().needs_spill())
        {
            self.checkpointer.start(self.log.head);
        }
        if self.last_flush.elapsed() >= self.shared.settings.probe_interval {
            let probe = AlignedBuffer::zeroed(PAGE);
            had_room(self.shared.data.write(&[(PROBE_PAGE.offset(), &probe)]))?;
            self.flush()?;
        }
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.shared.data.flush()?;
        self.last_flush = Instant::now();
        Ok(())
    }

    fn seal(&mut self) -> io::Result<()> {
        if !std::mem::replace(&mut self.sealed, true) {
            had_room(self.log.seal(&self.shared.data, Vec::new()))?;
        }
        Ok(())
    }

    /// Moves a checkpoint along, starting one if none is running.
    fn await_checkpoint(&mut self) -> io::Result<()> {
        if self.checkpointer.wait_until_idle(Duration::ZERO) && self.used_log_pages() > 0 {
            self.checkpointer.start(self.log.head);
        }
        self.checkpointer.wait_until_idle(CHECKPOINT_POLL_INTERVAL);
        self.check_running()
    }

    /// Waits until the log and the memory can take the batch. False if that needs disk space.
    fn make_room(&mut self, batch: &[Request]) -> io::Result<bool> {
        while self.shared.allocator.lock().is_punching_behind()
            && self.shared.punch_one(u64::MAX)?
        {}
        let bytes = OVERHEAD_BYTES + batch.iter().map(Request::max_encoded_bytes).sum::<usize>();
        // One more page stays free for a seal.
        let pages = bytes.div_ceil(PAGE) as u64 + 1;
        let start = Instant::now();
        while self.used_log_pages() + pages > self.log.pages()
            || self.shared.catalog.lock().changed_bytes() > self.shared.settings.max_changed_bytes()
        {
            // Removes must go on, or nothing would free space for the index. The log's size bounds them.
            let log_has_room = self.used_log_pages() + pages <= self.log.pages();
            if self.shared.space_wait.is_waiting()
                && (log_has_room || start.elapsed() > SPACE_WAIT_LIMIT)
            {
                return Ok(log_has_room);
            }
            self.await_checkpoint()?;
        }
        Ok(true)
    }

    fn commit(&mut self, batch: Vec<Request>) -> io::Result<()> {
        if !self.make_room(&batch)? {
            batch.into_iter().for_each(|request| request.answer(Err(StoreError::NoSpace)));
            return Ok(());
        }
        let (mut admitted, intents) = self.plan(batch)?;
        if admitted.is_empty() {
            return Ok(());
        }
        let frame = Frame { position: self.log.head, voided: Vec::new(), intents };
        let persisted = self.write_frame(&frame, &admitted)?;

        let mut updates = Vec::with_capacity(admitted.len());
        let mut outcomes = Vec::with_capacity(admitted.len());
        for (intent, (request, before)) in frame.intents.iter().zip(&mut admitted) {
            let is_durable = match persisted {
                Persisted::Everything => true,
                Persisted::AllButData => request.pages() == 0,
                Persisted::Nothing => false,
            };
            if is_durable {
                updates.push(Update::new(intent, before.take().as_deref()));
            } else {
                self.shared.allocator.lock().release(intent.extents());
            }
            outcomes.push(if is_durable { Ok(()) } else { Err(StoreError::NoSpace) });
        }
        self.shared.flushed_to.store(self.log.head.0, Ordering::Relaxed);
        self.shared.make_visible(updates);
        for ((request, _), outcome) in admitted.into_iter().zip(outcomes) {
            request.answer(outcome);
        }

        if self.checkpointer.wait_until_idle(Duration::ZERO) && self.wants_checkpoint() {
            self.checkpointer.start(self.log.head);
        }
        Ok(())
    }

    fn wants_checkpoint(&self) -> bool {
        self.used_log_pages() > self.log.pages() / 2
            || self.shared.catalog.lock().changed_bytes() > self.shared.settings.checkpoint_bytes()
            || self.shared.allocator.lock().needs_spill()
    }

    /// Finds pages for each request, and answers those that need no flush.
    fn plan(&self, batch: Vec<Request>) -> io::Result<(Vec<Admitted>, Vec<Intent>)> {
        let shared = &self.shared;
        let pages = batch.iter().map(Request::pages).sum();
        let mut _punching = None;
        if pages > 0 {
            self.grow_file(pages)?;
            shared.refresh_free_space()?;
            if shared.allocator.lock().room(SpacePriority::Growth) < pages + MAX_PUNCHED_PAGES {
                _punching = Some(shared.punching.lock());
                shared.refresh_free_space()?;
            }
        }
        let (mut admitted, mut intents) = (Vec::new(), Vec::new());
        for request in batch {
            let before = shared.load(request.key)?;
            let change = match &request.write {
                None if before.is_none() => {
                    request.answer(Ok(()));
                    continue;
                }
                None => None,
                Some(_) if request.rewrites.is_some() && request.rewrites != before => {
                    request.answer(Err(StoreError::NoSpace));
                    continue;
                }
                Some(write) => {
                    let extents = (write.pages() == 0 || !shared.space_wait.is_waiting())
                        .then(|| shared.allocator.lock().allocate(write.pages(), write.priority));
                    let Some(mut extents) = extents.flatten() else {
                        request.answer(Err(StoreError::NoSpace));
                        continue;
                    };
                    if request.rewrites.is_some() && extents.len() > 1 {
                        shared.allocator.lock().release(extents);
                        request.answer(Err(StoreError::NoSpace));
                        continue;
                    }
                    Some(write.place(&mut extents))
                }
            };
            intents.push(Intent { key: request.key, change });
            admitted.push((request, before));
        }
        Ok((admitted, intents))
    }

    fn grow_file(&self, pages: u64) -> io::Result<()> {
        let allocator = self.shared.allocator.lock();
        let (needed, file_end) = (allocator.end() + pages, allocator.file_end);
        drop(allocator);
        let end = PageNumber(needed.0.next_multiple_of(GROWTH_PAGES));
        if needed <= file_end {
            return Ok(());
        }
        let resized = self.shared.data.resize(end.offset());
        self.shared.allocator.lock().file_is_full =
            resized.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::FileTooLarge);
        if had_room(resized)? {
            // Recovery takes a frame or checkpoint that names pages past the end for damage.
            self.shared.data.flush()?;
            self.shared.allocator.lock().file_end = end;
        }
        Ok(())
    }

    fn write_frame(&mut self, frame: &Frame, admitted: &[Admitted]) -> io::Result<Persisted> {
        let encoded = self.log.encode(frame);
        let mut pieces: Vec<Piece> = self.log.pieces(&encoded);
        for (intent, (request, _)) in frame.intents.iter().zip(admitted) {
            let mut payload = request.write.as_ref().map_or(&[][..], |write| &write.payload);
            for extent in intent.extents() {
                let (bytes, rest) = payload.split_at(extent.pages as usize * PAGE);
                pieces.push((extent.start.offset(), bytes));
                payload = rest;
            }
        }
        pieces.sort_unstable_by_key(|(offset, _)| *offset);
        let complete = had_room(self.shared.data.write(&pieces))?;
        // The log itself lacks room only on a filesystem that copies on write.
        if !complete && !had_room(self.shared.data.write(&self.log.pieces(&encoded)))? {
            return self.abandon_frame();
        }
        if !Bug::NoBlockFlush.is_planted() {
            self.flush()?;
        }
        self.log.advance(&encoded);
        self.sealed = !complete;
        if complete {
            return Ok(Persisted::Everything);
        }
        let with_data = admitted.iter().enumerate().filter(|(_, (request, _))| request.pages() > 0);
        self.log.seal(&self.shared.data, with_data.map(|(place, _)| place).collect())?;
        Ok(Persisted::AllButData)
    }

    /// If the first try left the frame on the disk, a replay could apply it: its writes can then be
    /// neither confirmed nor refused.
    fn abandon_frame(&mut self) -> io::Result<Persisted> {
        self.flush()?;
        if !self.log.clone().recover(&self.shared.data)?.is_empty() {
            return Err(io::Error::other("the filesystem has no room to rewrite the log"));
        }
        Ok(Persisted::Nothing)
    }
}
