//! The descriptors of open files.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use ringfs_common::wire::namespace::LockOwner;
use tokio::time::Instant;

use super::drop_behind::Stream;
use super::lock_table::{Closer, LostLocks};
use super::{LockRequest, OpenFile, OpenRef};
use crate::error::{CallError, Result};
use crate::file::{FlushStage, ReadStream};

/// A handle is cleaned up this often after its last call, which outlasts the wait for a reader.
const CLEANUPS_AFTER_USE: u8 = 15;
/// One descriptor's reads renew atime at most this often.
const ACCESS_PERIOD: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct HandleId(pub u64);

#[derive(Clone, Copy)]
pub struct Access {
    pub reads: bool,
    pub writes: bool,
    pub appends: bool,
    /// It writes with `O_DIRECT`.
    pub is_direct: bool,
}

impl Access {
    pub fn of(flags: i32) -> Self {
        let writes = flags & libc::O_ACCMODE != libc::O_RDONLY;
        let (appends, is_direct) = (flags & libc::O_APPEND != 0, flags & libc::O_DIRECT != 0);
        let reads = flags & libc::O_ACCMODE != libc::O_WRONLY;
        Self { reads, writes, appends: writes && appends, is_direct: writes && is_direct }
    }

    /// The cluster chooses an append's offset, and the cache lets only one write wait at a time.
    pub fn bypasses_cache(self) -> bool {
        self.appends || self.is_direct
    }

    fn may_map(self) -> bool {
        self.reads && self.writes
    }
}

/// One `open` of a file. Descriptors that were duplicated or inherited share it.
pub struct Handle {
    pub file: Arc<OpenFile>,
    pub access: Access,
    /// Detects sequential reads.
    pub stream: ReadStream,
    pub cached_stream: Mutex<Stream>,
    /// For each [`ReportPoint`], how many of the file's failures it need not report any more.
    reported: [AtomicU64; 2],
    /// How many failures came before the open. Only a sync reports those.
    earlier_failures: u64,
    /// The last process whose close reported failures, and how many there were then.
    reported_at_close: Mutex<Option<(LockOwner, u64)>>,
    /// A lock taken through it expired with the session. Calls fail until the next lock call.
    lost_locks: LostLocks,
    /// The first write has removed the file's capabilities.
    pub has_written: AtomicBool,
    /// Some descriptor of it has been closed.
    was_closed: AtomicBool,
    /// Of the last read that counted for atime.
    accessed: Mutex<Option<Instant>>,
    /// Above zero while it is among the used ones.
    cleanups_left: AtomicU8,
    _open_ref: OpenRef,
}

/// The calls that report a lost write once for all processes. A sync does so for every other call.
#[derive(Clone, Copy)]
pub enum ReportPoint {
    Write,
    Sync,
}

impl Handle {
    pub fn check_locks(&self) -> Result<()> {
        if self.lost_locks.is_set() { Err(CallError::SessionLost) } else { Ok(()) }
    }

    pub fn is_new_access(&self) -> bool {
        let mut accessed = self.accessed.lock();
        let is_new = accessed.is_none_or(|last| last.elapsed() >= ACCESS_PERIOD);
        if is_new {
            *accessed = Some(Instant::now());
        }
        is_new
    }

    /// Waiting for another holder has no limit. Each wait for the servers has `limit`.
    pub async fn set_lock(
        &self,
        request: &LockRequest,
        waits: bool,
        limit: Duration,
    ) -> Result<()> {
        self.file.set_lock(request, &self.lost_locks, waits, limit).await?;
        // The program has unlocked, or locked afresh, so it no longer counts on what was lost.
        let had_lost = self.lost_locks.take();
        if had_lost && request.kind.is_none() { Err(CallError::SessionLost) } else { Ok(()) }
    }

    /// For each `close` of a descriptor.
    pub async fn flush(&self, process: LockOwner) -> Result<()> {
        if self.access.may_map() && !self.was_closed.swap(true, Ordering::Relaxed) {
            self.file.state.lock().mappings.closed_handles += 1;
        }
        if self.access.writes {
            self.file.data.flush_for_others().await;
        }
        self.file.unlock_all(Closer::Process(process)).await;
        if self.access.writes { self.report_failures_at_close(process) } else { Ok(()) }
    }

    pub fn report_failures(&self, point: ReportPoint) -> Result<()> {
        let (failures, error) = self.file.data.failures();
        let was_reported = self.reported[point as usize].fetch_max(failures, Ordering::Relaxed);
        let is_sync = matches!(point, ReportPoint::Sync);
        if is_sync {
            for reported in &self.reported {
                reported.fetch_max(failures, Ordering::Relaxed);
            }
        }
        if was_reported >= failures {
            return self.check_locks();
        }
        self.file.data.failure_reports().mark_reported(failures, is_sync);
        Err(error)
    }

    /// A close counts only for its own process: a child closes its copy at exec, and ignores errors.
    fn report_failures_at_close(&self, process: LockOwner) -> Result<()> {
        let (failures, error) = self.file.data.failures();
        let report = Some((process, failures));
        let synced = self.reported[ReportPoint::Sync as usize].load(Ordering::Relaxed);
        let is_new = synced.max(self.earlier_failures) < failures
            && std::mem::replace(&mut *self.reported_at_close.lock(), report) != report;
        if !is_new {
            return self.check_locks();
        }
        self.file.data.failure_reports().mark_reported(failures, false);
        Err(error)
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let mut state = self.file.state.lock();
        state.mappings.handles -= usize::from(self.access.may_map());
        state.mappings.closed_handles -= usize::from(*self.was_closed.get_mut());
        state.direct_readers -= usize::from(self.access.reads && self.access.is_direct);
    }
}

/// By the id that the kernel names them with.
#[derive(Default)]
pub struct Handles {
    last_id: AtomicU64,
    files: RwLock<HashMap<HandleId, Arc<Handle>>>,
    /// Those that have had a call lately. The file can outlive its handle.
    used: Mutex<Vec<(Weak<Handle>, Weak<OpenFile>)>>,
}

impl Handles {
    pub fn insert(&self, open_ref: OpenRef, access: Access) -> Result<HandleId> {
        let file = open_ref.file()?;
        let (failures, _) = file.data.failures();
        // As on Linux, a loss waits for a sync, even of a descriptor that is opened later.
        let synced = file.data.failure_reports().synced();
        let mut state = file.state.lock();
        state.mappings.handles += usize::from(access.may_map());
        state.direct_readers += usize::from(access.reads && access.is_direct);
        drop(state);
        let handle = Handle {
            file,
            access,
            stream: ReadStream::default(),
            cached_stream: Mutex::default(),
            reported: [failures, synced].map(AtomicU64::new),
            earlier_failures: failures,
            reported_at_close: Mutex::default(),
            lost_locks: LostLocks::default(),
            has_written: AtomicBool::new(false),
            was_closed: AtomicBool::new(false),
            accessed: Mutex::default(),
            cleanups_left: AtomicU8::new(0),
            _open_ref: open_ref,
        };
        let id = HandleId(self.last_id.fetch_add(1, Ordering::Relaxed) + 1);
        self.files.write().insert(id, Arc::new(handle));
        Ok(id)
    }

    /// After the last `close`. Nobody waits for it, so it has no deadline.
    pub async fn release(&self, id: HandleId) {
        let Some(handle) = self.files.write().remove(&id) else { return };
        handle.file.unlock_all(Closer::Descriptor(&handle.lost_locks)).await;
        if handle.access.writes {
            handle.file.data.flush(FlushStage::Published).await;
        }
    }

    pub fn get(&self, id: HandleId) -> Result<Arc<Handle>> {
        let handle = self.files.read().get(&id).cloned().ok_or(CallError::BadHandle)?;
        if handle.cleanups_left.swap(CLEANUPS_AFTER_USE, Ordering::Relaxed) == 0 {
            self.used.lock().push((Arc::downgrade(&handle), Arc::downgrade(&handle.file)));
        }
        Ok(handle)
    }

    #[cfg(test)]
    pub fn used(&self) -> usize {
        self.used.lock().len()
    }

    /// Passes over the files that are only held open.
    pub fn clean_up(&self) {
        let mut used = std::mem::take(&mut *self.used.lock());
        used.retain(|(handle, file)| {
            let Some(file) = file.upgrade() else { return false };
            let is_done = file.clean_up();
            let Some(handle) = handle.upgrade() else {
                return !is_done || file.data.has_read_ahead();
            };
            handle.stream.clean_up();
            // Beside `files` and this function, only a call that is under way has it.
            let is_idle = is_done && Arc::strong_count(&handle) <= 2;
            !is_idle || handle.cleanups_left.fetch_sub(1, Ordering::Relaxed) > 1
        });
        self.used.lock().append(&mut used);
    }
}
