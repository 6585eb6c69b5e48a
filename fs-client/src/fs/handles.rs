//! Opens and closes files.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::RwLock;
use ringfs_common::ids::Ino;
use ringfs_common::wire::namespace::{LockOwner, Open, Step};

use super::listing::Directory;
use super::{Caller, Filesystem};
use crate::fault::{Fault, Result};
use crate::file::{File, Stage, Stream};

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

pub struct Opening {
    pub handle: HandleId,
    pub keeps_pages: bool,
    /// The cluster chooses an append's offset, so it cannot pass through the page cache.
    pub is_direct: bool,
}

/// Keeps a file in the session's list of open ones.
pub struct Hold {
    fs: Arc<Filesystem>,
    ino: Ino,
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut table = self.fs.table.lock();
        let Some(opened) = table.opened.get_mut(&self.ino) else { return };
        opened.holds -= 1;
        if opened.holds == 0
            && let Some(file) = table.opened.remove(&self.ino).and_then(|opened| opened.file)
        {
            self.fs.release_file(&file);
            file.drop_read_ahead();
        }
    }
}

pub struct Handle {
    pub file: Arc<File>,
    pub access: Access,
    pub stream: Stream,
    /// For each occasion, how many of the file's failures need no more reporting on it.
    reported: [AtomicU64; 3],
    pub has_lost_locks: AtomicBool,
    pub has_written: AtomicBool,
    _hold: Hold,
}

/// Each reports a failure once, and a sync reports it for all. A close stands in for neither of the
/// others: it may be that of a child process, which closes its copy of the descriptor unawares.
#[derive(Clone, Copy)]
pub enum Occasion {
    Write,
    Close,
    Sync,
}

impl Handle {
    pub fn check_locks(&self) -> Result<()> {
        if self.has_lost_locks.load(Ordering::Relaxed) { Err(Fault::Lapsed) } else { Ok(()) }
    }

    pub fn report(&self, occasion: Occasion) -> Result<()> {
        let (failures, fault) = self.file.failures();
        let was_reported = self.reported[occasion as usize].fetch_max(failures, Ordering::Relaxed);
        if matches!(occasion, Occasion::Sync) {
            for reported in &self.reported {
                reported.fetch_max(failures, Ordering::Relaxed);
            }
        }
        if was_reported < failures { Err(fault) } else { self.check_locks() }
    }
}

#[derive(Default)]
pub struct Handles {
    last_id: AtomicU64,
    files: RwLock<HashMap<HandleId, Arc<Handle>>>,
    pub(super) directories: RwLock<HashMap<HandleId, Arc<Directory>>>,
}

impl Handles {
    pub(super) fn new_id(&self) -> HandleId {
        HandleId(self.last_id.fetch_add(1, Ordering::Relaxed) + 1)
    }

    pub(super) fn file(&self, id: HandleId) -> Result<Arc<Handle>> {
        self.files.read().get(&id).cloned().ok_or(Fault::BadHandle)
    }

    pub(super) fn is_listing(&self, ino: Ino) -> bool {
        self.directories.read().values().any(|directory| directory.ino == ino)
    }

    pub(super) fn tidy_streams(&self) {
        self.files.read().values().for_each(|handle| handle.stream.tidy());
    }
}

impl Filesystem {
    pub(super) fn hold(self: &Arc<Self>, ino: Ino) -> Hold {
        self.table.lock().opened.entry(ino).or_default().holds += 1;
        Hold { fs: self.clone(), ino }
    }

    pub async fn open(self: &Arc<Self>, caller: Caller, ino: Ino, flags: i32) -> Result<Opening> {
        let via = self.steps_for_open(caller, ino);
        let hold = self.note_retry(caller, self.confirm_open(ino, via).await)?;
        self.finish_open(hold, Access::of(flags))
    }

    /// Has the leader count the file as open, and learns what other clients have done to it.
    pub(super) async fn confirm_open(self: &Arc<Self>, ino: Ino, via: Vec<Step>) -> Result<Hold> {
        let hold = self.hold(ino);
        let round = self.session.round();
        if self.is_private(ino) && self.table.lock().file(ino).is_some() {
            return Ok(hold);
        }
        self.settle(ino).await;
        let call = Open { session: self.session.id, round, ino, via };
        let (checked, asked) = self.query(&call, Duration::ZERO).await?;
        let attr = self.current(checked, &call.via)?;
        self.table.lock().absorb(&attr, asked);
        self.settle_data(ino).await;
        Ok(hold)
    }

    pub(super) fn file_of(self: &Arc<Self>, hold: &Hold) -> Result<Arc<File>> {
        let mut table = self.table.lock();
        let attr = table.node(hold.ino)?.attr.clone();
        let opened = table.opened.entry(hold.ino).or_default();
        Ok(opened.file.get_or_insert_with(|| File::new(self.clone(), attr)).clone())
    }

    pub(super) fn finish_open(self: &Arc<Self>, hold: Hold, access: Access) -> Result<Opening> {
        let file = self.file_of(&hold)?;
        let (keeps_pages, is_told) = {
            let mut table = self.table.lock();
            let node = table.node(hold.ino)?;
            let keeps_pages = !node.has_old_pages;
            // The kernel drops no pages for a direct open.
            node.has_old_pages &= access.appends;
            (keeps_pages, node.told == node.attr.version)
        };
        if !is_told {
            self.kernel.forget_attributes(hold.ino);
        }
        let (id, (failures, _)) = (self.handles.new_id(), file.failures());
        let handle = Handle {
            file,
            access,
            stream: Stream::default(),
            reported: [failures; 3].map(AtomicU64::new),
            has_lost_locks: AtomicBool::new(false),
            has_written: AtomicBool::new(false),
            _hold: hold,
        };
        self.handles.files.write().insert(id, Arc::new(handle));
        Ok(Opening { handle: id, keeps_pages, is_direct: access.appends })
    }

    /// For each `close` of a descriptor.
    pub async fn flush(&self, id: HandleId, owner: LockOwner) -> Result<()> {
        let handle = self.handles.file(id)?;
        if handle.access.writes {
            handle.file.flush(Stage::Queued).await;
            // A private file is seen only after its lease's recall, which sends the queue.
            if !self.is_private(handle.file.ino) || handle.file.is_publish_shared() {
                handle.file.flush_now().await;
            }
        }
        self.unlock_all(&handle.file, |held_by, _| held_by == owner).await;
        if handle.access.writes { handle.report(Occasion::Close) } else { Ok(()) }
    }

    /// After the last `close`. Nobody waits for it, so it has no deadline.
    pub async fn release(&self, id: HandleId) {
        let Some(handle) = self.handles.files.write().remove(&id) else { return };
        self.unlock_all(&handle.file, |_, held| held.handle == id).await;
        if handle.access.writes {
            handle.file.flush(Stage::Published).await;
        }
    }
}
