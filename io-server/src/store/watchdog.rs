//! Whether the store still runs, and the watch for a disk that hangs.

use std::borrow::Borrow;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use ringfs_common::util::buffer::AlignedBuffer;
use tokio::sync::SetOnce;

use super::StoreError;
use super::disk::{DiskFile, Piece, every_write};
use super::format::needs_rebuild;

/// Time is counted in the watchdog's own ticks, so a process that was stopped and continued does
/// not blame its disk.
const TICKS_PER_TIMEOUT: u32 = 10;

/// An operation that others have overtaken for this many timeouts is stuck, not queued.
const MAX_TIMEOUTS: u64 = 6;

/// A spinning disk seeks this often in under a second, so a long scattered transfer shows progress.
const PARTS_PER_OPERATION: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Direction {
    Read,
    Write,
}

#[derive(Default)]
struct Activity {
    /// The watchdog's clock.
    tick: u64,
    /// The direction and starting tick of each operation in flight.
    running: Vec<(Direction, u64)>,
    /// The tick at which an operation last ended.
    last_end: u64,
    /// Reads do not vouch for writes: a frozen filesystem still serves them.
    last_write_end: u64,
}

impl Activity {
    fn is_hung(&self) -> bool {
        let timeout = u64::from(TICKS_PER_TIMEOUT);
        self.running.iter().any(|&(direction, start)| {
            let progress = match direction {
                Direction::Read => self.last_end,
                Direction::Write => self.last_write_end,
            };
            self.tick - start.max(progress) > timeout || self.tick - start > timeout * MAX_TIMEOUTS
        })
    }
}

#[derive(Default)]
pub struct Watchdog {
    /// By a failure or on purpose. No operation starts afterwards.
    stopped: AtomicBool,
    /// Of the first failure.
    cause: SetOnce<String>,
    /// That failure was damage to the index, and the store can go on once that is rebuilt.
    needs_rebuild: AtomicBool,
    /// The operations on the disk.
    activity: Mutex<Activity>,
    /// Signalled when the store stops or fails, and when an operation ends after that.
    stopping: Condvar,
}

impl Watchdog {
    pub fn check(&self) -> Result<(), StoreError> {
        if self.stopped.load(Ordering::Acquire) { Err(StoreError::Failed) } else { Ok(()) }
    }

    /// The first cause stays. Errors that come from having stopped are not failures.
    pub fn fail(&self, cause: impl Borrow<io::Error>) -> StoreError {
        if self.check().is_ok() {
            self.record_failure(cause.borrow());
        }
        StoreError::Failed
    }

    fn record_failure(&self, cause: &io::Error) {
        let activity = self.activity.lock();
        if self.cause.initialized() {
            return;
        }
        self.needs_rebuild.store(needs_rebuild(cause), Ordering::Release);
        self.stopped.store(true, Ordering::Release);
        self.cause.set(cause.to_string()).ok();
        self.stopping.notify_all();
        drop(activity);
        if self.needs_rebuild() {
            log::error!("{cause}");
        } else {
            log::error!("the store has failed: {cause}");
        }
    }

    pub fn needs_rebuild(&self) -> bool {
        self.needs_rebuild.load(Ordering::Acquire)
    }

    pub fn cause(&self) -> Option<&str> {
        self.cause.get().map(String::as_str)
    }

    /// After a failure, waits for the operations in flight, and tells whether they have ended.
    pub fn drain(&self, timeout: Duration) -> bool {
        let mut activity = self.activity.lock();
        self.stopping.wait_while_for(&mut activity, |it| !it.running.is_empty(), timeout);
        activity.running.is_empty()
    }

    pub async fn failure(&self) -> &str {
        self.cause.wait().await
    }

    /// After this, nothing more reaches the disk, unless it is hung.
    pub fn stop(&self) {
        let mut activity = self.activity.lock();
        self.stopped.store(true, Ordering::Release);
        self.stopping.notify_all();
        self.stopping.wait_while(&mut activity, |activity| {
            !activity.running.is_empty() && !self.cause.initialized()
        });
    }

    /// Returns early, with an error, if the store stops.
    pub fn pause(&self, duration: Duration) -> Result<(), StoreError> {
        let mut activity = self.activity.lock();
        self.stopping.wait_while_for(&mut activity, |_| self.check().is_ok(), duration);
        self.check()
    }

    /// Runs until the store has stopped. It does no I/O, so it cannot hang itself.
    pub fn watch(&self, timeout: Duration) {
        let mut activity = self.activity.lock();
        while !self.cause.initialized() && (self.check().is_ok() || !activity.running.is_empty()) {
            if self.stopping.wait_for(&mut activity, timeout / TICKS_PER_TIMEOUT).timed_out() {
                activity.tick += 1;
            }
            if activity.is_hung() {
                drop(activity);
                let cause = io::Error::other(format!("the disk has hung for over {timeout:?}"));
                return self.record_failure(&cause);
            }
        }
    }

    fn begin(&self, direction: Direction) -> io::Result<Operation<'_>> {
        let mut activity = self.activity.lock();
        self.check().map_err(|_| io::Error::other("the store has stopped"))?;
        let entry = (direction, activity.tick);
        activity.running.push(entry);
        Ok(Operation { watchdog: self, entry })
    }
}

/// Is watched until it is dropped.
struct Operation<'a> {
    watchdog: &'a Watchdog,
    entry: (Direction, u64),
}

impl Drop for Operation<'_> {
    fn drop(&mut self) {
        let mut activity = self.watchdog.activity.lock();
        if let Some(position) = activity.running.iter().position(|entry| *entry == self.entry) {
            activity.running.swap_remove(position);
        }
        activity.last_end = activity.tick;
        if self.entry.0 == Direction::Write {
            activity.last_write_end = activity.tick;
        }
        if self.watchdog.check().is_err() {
            self.watchdog.stopping.notify_all();
        }
    }
}

/// A file whose operations are watched for hangs, and whose errors name it.
#[derive(Clone)]
pub struct WatchedFile {
    pub name: &'static str,
    pub file: Arc<dyn DiskFile>,
    pub watchdog: Arc<Watchdog>,
}

impl WatchedFile {
    /// `None` if the bytes must be read in the plain way.
    pub async fn read_quickly(&self, offset: u64, len: usize) -> Option<AlignedBuffer> {
        let _operation = self.watchdog.begin(Direction::Read).ok()?;
        self.file.start_read(offset, len)?.await.ok()
    }

    fn explain(&self, verb: &str, error: io::Error) -> io::Error {
        io::Error::new(error.kind(), format!("cannot {verb} the file `{}`: {error}", self.name))
    }

    fn change(&self, verb: &str, action: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let _operation = self.watchdog.begin(Direction::Write)?;
        action().map_err(|error| self.explain(verb, error))
    }
}

impl DiskFile for WatchedFile {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let _operation = self.watchdog.begin(Direction::Read)?;
        self.file.read(offset, buffer).map_err(|error| self.explain("read", error))
    }

    fn read_scattered(&self, parts: &mut [(u64, &mut [u8])]) -> io::Result<()> {
        parts.chunks_mut(PARTS_PER_OPERATION).try_for_each(|parts| {
            let _operation = self.watchdog.begin(Direction::Read)?;
            self.file.read_scattered(parts).map_err(|error| self.explain("read", error))
        })
    }

    fn write(&self, pieces: &[Piece]) -> io::Result<()> {
        let groups = pieces.chunks(PARTS_PER_OPERATION);
        every_write(groups.map(|pieces| self.change("write", || self.file.write(pieces))))
    }

    /// Never reports a mere lack of space: after any failed flush, the kernel may have dropped data.
    fn flush(&self) -> io::Result<()> {
        self.change("flush", || self.file.flush().map_err(io::Error::other))
    }

    /// Not watched: the kernel answers from memory, which says nothing of the disk's progress.
    fn size(&self) -> io::Result<u64> {
        self.file.size().map_err(|error| self.explain("use", error))
    }

    fn resize(&self, bytes: u64) -> io::Result<()> {
        self.change("resize", || self.file.resize(bytes))
    }

    fn punch(&self, bytes: Range<u64>) -> io::Result<()> {
        self.change("free space in", || self.file.punch(bytes))
    }
}
