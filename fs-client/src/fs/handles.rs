//! Opens and closes files.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use ringfs_common::cluster::ids::Ino;
use ringfs_common::planted::Bug;
use ringfs_common::wire::Error;
use ringfs_common::wire::namespace::{LockOwner, Open, OpenV2, Step};

use super::listing::Directory;
use super::{Caller, Filesystem};
use crate::error::{CallError, Result};
use crate::file::{File, FlushStage, ReadStream};

/// A handle is cleaned up this often after its last call, which outlasts the wait for a reader.
const CLEANUPS_AFTER_USE: u8 = 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct HandleId(pub u64);

#[derive(Clone, Copy)]
pub struct Access {
    pub writes: bool,
    pub appends: bool,
}

impl Access {
    pub fn of(flags: i32) -> Self {
        let writes = flags & libc::O_ACCMODE != libc::O_RDONLY;
        Self { writes, appends: writes && flags & libc::O_APPEND != 0 }
    }
}

/// The answer to an open.
pub struct OpenedFile {
    pub handle: HandleId,
    /// Whether the pages that the kernel has cached are still right.
    pub keeps_pages: bool,
    /// The cluster chooses an append's offset, so it cannot pass through the page cache.
    pub is_direct: bool,
}

/// Keeps a file in the session's list of open ones.
pub struct OpenRef {
    fs: Arc<Filesystem>,
    ino: Ino,
}

impl Drop for OpenRef {
    fn drop(&mut self) {
        let mut table = self.fs.table.lock();
        let Some(opened) = table.opened.get_mut(&self.ino) else { return };
        opened.refs -= 1;
        if opened.refs > 0 {
            return;
        }
        table.unlisted.insert(self.ino);
        if let Some(file) = table.opened.remove(&self.ino).and_then(|opened| opened.file) {
            self.fs.release_closed_file(&file);
            file.drop_read_ahead();
        }
    }
}

/// One `open` of a file. Descriptors that were duplicated or inherited share it.
pub struct Handle {
    pub file: Arc<File>,
    pub access: Access,
    /// Detects sequential reads.
    pub stream: ReadStream,
    /// For each [`ReportPoint`], how many of the file's failures it need not report any more.
    reported: [AtomicU64; 2],
    /// The last process whose close reported failures, and how many there were then.
    reported_at_close: Mutex<Option<(LockOwner, u64)>>,
    /// A lock taken through it expired with the session. Calls fail until the next lock call.
    pub has_lost_locks: AtomicBool,
    /// The first write has removed the file's capabilities.
    pub has_written: AtomicBool,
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
        if self.has_lost_locks.load(Ordering::Relaxed) {
            Err(CallError::SessionLost)
        } else {
            Ok(())
        }
    }

    pub fn report_failures(&self, point: ReportPoint) -> Result<()> {
        let (failures, error) = self.file.failures();
        let was_reported = self.reported[point as usize].fetch_max(failures, Ordering::Relaxed);
        if matches!(point, ReportPoint::Sync) {
            for reported in &self.reported {
                reported.fetch_max(failures, Ordering::Relaxed);
            }
        }
        if was_reported < failures { Err(error) } else { self.check_locks() }
    }

    /// A close counts only for its own process: a child closes its copy at exec, and ignores errors.
    fn report_failures_at_close(&self, process: LockOwner) -> Result<()> {
        let (failures, error) = self.file.failures();
        let report = Some((process, failures));
        let is_new = self.reported[ReportPoint::Sync as usize].load(Ordering::Relaxed) < failures
            && std::mem::replace(&mut *self.reported_at_close.lock(), report) != report;
        if is_new { Err(error) } else { self.check_locks() }
    }
}

/// The open files and directories, by the id that the kernel names them with.
#[derive(Default)]
pub struct Handles {
    /// Files and directories share one series of ids.
    last_id: AtomicU64,
    files: RwLock<HashMap<HandleId, Arc<Handle>>>,
    /// Those that have had a call lately. The file can outlive its handle.
    used: Mutex<Vec<(Weak<Handle>, Weak<File>)>>,
    pub(super) directories: RwLock<HashMap<HandleId, Arc<Directory>>>,
}

impl Handles {
    pub(super) fn new_id(&self) -> HandleId {
        HandleId(self.last_id.fetch_add(1, Ordering::Relaxed) + 1)
    }

    pub(super) fn file(&self, id: HandleId) -> Result<Arc<Handle>> {
        let handle = self.files.read().get(&id).cloned().ok_or(CallError::BadHandle)?;
        if handle.cleanups_left.swap(CLEANUPS_AFTER_USE, Ordering::Relaxed) == 0 {
            self.used.lock().push((Arc::downgrade(&handle), Arc::downgrade(&handle.file)));
        }
        Ok(handle)
    }

    pub(super) fn is_listing(&self, ino: Ino) -> bool {
        self.directories.read().values().any(|directory| directory.ino == ino)
    }

    /// Passes over the files that are only held open. `clean_up` tells whether it is done with a file.
    pub(super) fn clean_up_used(&self, clean_up: impl Fn(&Arc<File>) -> bool) {
        let mut used = std::mem::take(&mut *self.used.lock());
        used.retain(|(handle, file)| {
            let Some(file) = file.upgrade() else { return false };
            let is_done = clean_up(&file);
            let Some(handle) = handle.upgrade() else { return !is_done || file.has_read_ahead() };
            handle.stream.clean_up();
            // Beside `files` and this function, only a call that is under way has it.
            let is_idle = is_done && Arc::strong_count(&handle) <= 2;
            !is_idle || handle.cleanups_left.fetch_sub(1, Ordering::Relaxed) > 1
        });
        self.used.lock().append(&mut used);
    }
}

impl Filesystem {
    pub(super) fn open_ref(self: &Arc<Self>, ino: Ino) -> OpenRef {
        let mut table = self.table.lock();
        table.opened.entry(ino).or_default().refs += 1;
        table.unlisted.insert(ino);
        OpenRef { fs: self.clone(), ino }
    }

    pub async fn open(
        self: &Arc<Self>,
        caller: Caller,
        ino: Ino,
        flags: i32,
    ) -> Result<OpenedFile> {
        let via = self.steps_for_open(caller, ino);
        let access = Access::of(flags);
        let open_ref = self.note_retry(caller, self.register_open(ino, via, access).await)?;
        self.finish_open(open_ref, access)
    }

    /// Has the leader count the file as open, and learns what other clients have done to it.
    pub(super) async fn register_open(
        self: &Arc<Self>,
        ino: Ino,
        via: Vec<Step>,
        access: Access,
    ) -> Result<OpenRef> {
        let open_ref = self.open_ref(ino);
        let round = self.session.round();
        if self.is_private(ino) && self.table.lock().file(ino).is_some() {
            return Ok(open_ref);
        }
        self.wait_for_queued(ino).await;
        let open = Open { session: self.session.id, round, ino, via };
        // The leader hears of no further open of a private file.
        let is_private = self.table.lock().private_file(ino).is_some();
        let call = OpenV2 { open, writes: access.writes || is_private };
        let (checked, requested_at) = match self.query(&call, Duration::ZERO).await {
            Err(CallError::Cluster(Error::UnknownProtocol(_))) => {
                self.query(&call.open, Duration::ZERO).await?
            }
            reply => reply?,
        };
        let attr = self.current(checked, &call.open.via)?;
        self.table.lock().merge_attr(&attr, requested_at);
        self.wait_for_own_data_change(ino).await;
        Ok(open_ref)
    }

    pub(super) fn file_of(self: &Arc<Self>, open_ref: &OpenRef) -> Result<Arc<File>> {
        let mut table = self.table.lock();
        let attr = table.inode(open_ref.ino)?.attr.clone();
        let opened = table.opened.entry(open_ref.ino).or_default();
        Ok(opened.file.get_or_insert_with(|| File::new(self.clone(), attr)).clone())
    }

    pub(super) fn finish_open(
        self: &Arc<Self>,
        open_ref: OpenRef,
        access: Access,
    ) -> Result<OpenedFile> {
        let file = self.file_of(&open_ref)?;
        let (keeps_pages, kernel_is_current) = {
            let mut table = self.table.lock();
            let inode = table.inode(open_ref.ino)?;
            let keeps_pages = !inode.has_stale_pages || Bug::StalePagesKept.is_planted();
            // The kernel drops no pages for a direct open.
            inode.has_stale_pages &= access.appends;
            (keeps_pages, inode.kernel_version == inode.attr.version)
        };
        if !kernel_is_current {
            self.kernel.invalidate_attributes(open_ref.ino);
        }
        let (id, (failures, _)) = (self.handles.new_id(), file.failures());
        let handle = Handle {
            file,
            access,
            stream: ReadStream::default(),
            reported: [failures; 2].map(AtomicU64::new),
            reported_at_close: Mutex::default(),
            has_lost_locks: AtomicBool::new(false),
            has_written: AtomicBool::new(false),
            cleanups_left: AtomicU8::new(0),
            _open_ref: open_ref,
        };
        self.handles.files.write().insert(id, Arc::new(handle));
        Ok(OpenedFile { handle: id, keeps_pages, is_direct: access.appends })
    }

    /// For each `close` of a descriptor.
    pub async fn flush(&self, id: HandleId, owner: LockOwner) -> Result<()> {
        let handle = self.handles.file(id)?;
        if handle.access.writes {
            handle.file.flush(FlushStage::Queued).await;
            // A private file is seen only after its lease's recall, which sends the queue.
            if !self.is_private(handle.file.ino) || handle.file.is_publish_shared() {
                handle.file.flush_now().await;
            }
        }
        self.unlock_all(&handle.file, |held_by, _| held_by == owner).await;
        if handle.access.writes { handle.report_failures_at_close(owner) } else { Ok(()) }
    }

    /// After the last `close`. Nobody waits for it, so it has no deadline.
    pub async fn release(&self, id: HandleId) {
        let Some(handle) = self.handles.files.write().remove(&id) else { return };
        self.unlock_all(&handle.file, |_, held| held.handle == id).await;
        if handle.access.writes {
            handle.file.flush(FlushStage::Published).await;
        }
    }
}
