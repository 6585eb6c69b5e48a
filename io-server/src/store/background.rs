//! Work that no write waits for: checkpoints, and giving space back.

use std::io;
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::disk::DiskFile;
use super::format::{DATA_FILE, damaged};
use super::index::{Checkpoint, Index, Summary};
use super::index_repair::PanicMark;
use super::intent_log::LogPosition;
use super::shared::Shared;

/// Keeps the figures for free space under a second old.
const RECLAIM_INTERVAL: Duration = Duration::from_millis(500);
/// After this long with no read or write, a punch is unlikely to be in anyone's way.
const QUIET: Duration = Duration::from_secs(2);

pub fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    let mark = PanicMark::of_this_thread();
    std::thread::Builder::new().name(format!("store-{name}")).spawn(move || mark.during(work))
}

/// Runs one checkpoint at a time, on its own thread.
pub struct Checkpointer {
    shared: Arc<Shared>,
    /// Stored with each checkpoint, to tie the index to its data file.
    store_id: u64,
    /// To the thread.
    jobs: mpsc::SyncSender<Checkpoint>,
    /// From the thread, after each checkpoint.
    finished: mpsc::Receiver<()>,
    /// Hands the index back when it ends.
    thread: JoinHandle<Index>,
    /// How far the checkpoint that is under way reaches.
    running: Option<LogPosition>,
    /// The log is needed from here on.
    pub tail: LogPosition,
}

impl Checkpointer {
    pub fn new(
        shared: Arc<Shared>,
        index: Index,
        store_id: u64,
        tail: LogPosition,
    ) -> io::Result<Self> {
        let (jobs, inbox) = mpsc::sync_channel(1);
        let (report, finished) = mpsc::sync_channel(1);
        let thread = spawn("index", {
            let shared = shared.clone();
            move || {
                for checkpoint in inbox {
                    if let Err(error) = write_checkpoint(&shared, &index, checkpoint) {
                        shared.watchdog.fail(error);
                        break;
                    }
                    report.send(()).ok();
                }
                index
            }
        })?;
        Ok(Self { shared, store_id, jobs, finished, thread, running: None, tail })
    }

    /// Waits up to `timeout` for the running checkpoint, and says whether another may start.
    pub fn wait_until_idle(&mut self, timeout: Duration) -> bool {
        if let Some(position) = self.running
            && self.finished.recv_timeout(timeout).is_ok()
        {
            (self.tail, self.running) = (position, None);
        }
        self.running.is_none()
    }

    /// The catalog and the allocator must hold the effect of exactly the frames before `position`.
    pub fn start(&mut self, position: LogPosition) {
        let (changes, totals) = self.shared.catalog.lock().freeze();
        let (free, spill) = self.shared.allocator.lock().checkpoint();
        let summary = Summary { store_id: self.store_id, position, totals, free };
        self.running = Some(position);
        // If the thread has ended, it has failed the store.
        self.jobs.send(Checkpoint { summary, changes, spill }).ok();
    }

    pub fn close(self) -> io::Result<()> {
        self.shared.space_wait.may_wait.store(false, Ordering::Relaxed);
        drop(self.jobs);
        let index = self.thread.join().map_err(|_| io::Error::other("a checkpoint panicked"))?;
        let _checkpointing = self.shared.checkpointing.lock();
        index.close()
    }
}

fn write_checkpoint(shared: &Shared, index: &Index, checkpoint: Checkpoint) -> io::Result<()> {
    let _checkpointing = shared.checkpointing.lock();
    let reloaded = index.commit(checkpoint)?;
    shared.allocator.lock().add_reloaded(reloaded);
    let view = index.view()?;
    let _replaced = shared.catalog.lock().finish_checkpoint(view);
    Ok(())
}

/// Runs until the store stops.
pub fn reclaim_space(shared: &Shared) -> io::Result<()> {
    // Pages that the index calls warm may have been punched since, and would count as free twice.
    let mut may_keep_pool = false;
    let (mut transfers, mut quiet_since) = (0, Instant::now());
    while shared.watchdog.check().is_ok() {
        check_files(shared)?;
        shared.refresh_free_space()?;
        let round = Instant::now();
        // Half of the time at most, because reads and writes wait for a punch.
        while round.elapsed() < RECLAIM_INTERVAL {
            let latest = shared.transfers.load(Ordering::Relaxed);
            if std::mem::replace(&mut transfers, latest) != latest {
                quiet_since = Instant::now();
            }
            let is_busy = quiet_since.elapsed() < QUIET;
            let kept = if may_keep_pool { shared.allocator.lock().pool_pages(is_busy) } else { 0 };
            if !shared.punch_one(kept)? {
                may_keep_pool = true;
                break;
            }
        }
        shared.watchdog.pause(RECLAIM_INTERVAL).ok();
    }
    Ok(())
}

/// Writes to a deleted or shortened file would succeed, and be lost at the next start.
fn check_files(shared: &Shared) -> io::Result<()> {
    let expected = shared.allocator.lock().file_end.offset();
    if shared.data.size()? < expected {
        return Err(damaged(format!("the file `{DATA_FILE}` has been shortened")));
    }
    shared.index_file.file.size().map(drop)
}
