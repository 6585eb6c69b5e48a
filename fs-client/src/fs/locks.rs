//! Cluster-wide locks. Taking one refreshes the file's caches, and changing one flushes them.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use rangemap::RangeSet;
use ringfs_common::wire::namespace::{
    FsError, HeldLock, LONG_POLL_LIMIT, LockKind, LockOwner, Operation, TestLock, WaitReason,
};
use tokio::time::{Instant, timeout};

use super::Filesystem;
use super::handles::HandleId;
use super::pipeline::Urgency;
use crate::error::{CallError, Result};
use crate::file::File;

const WHOLE_FILE: Range<u64> = 0..u64::MAX;

/// One owner's locks on a file.
pub struct OwnerLocks {
    /// The descriptor through which it last locked.
    pub handle: HandleId,
    bytes: RangeSet<u64>,
    /// A request was given up before its answer came, so it may hold more.
    is_uncertain: bool,
    /// Requests under way. The threads of a process are one owner.
    attempts: usize,
}

#[derive(Clone)]
pub struct Request {
    pub owner: LockOwner,
    pub bytes: Range<u64>,
    /// `None` unlocks.
    pub kind: Option<LockKind>,
    pub pid: u32,
}

/// Undoes a first lock that may be granted after its caller has given up.
struct LockAttempt<'a> {
    fs: &'a Filesystem,
    file: &'a File,
    owner: LockOwner,
    is_answered: bool,
}

impl Drop for LockAttempt<'_> {
    fn drop(&mut self) {
        let mut locks = self.file.locks.lock();
        let Some(held) = locks.get_mut(&self.owner) else { return };
        held.attempts = held.attempts.saturating_sub(1);
        if !self.is_answered {
            held.is_uncertain = true;
            if held.bytes.is_empty() && held.attempts == 0 {
                self.fs.session.queue_no_reply(unlock(self.file, self.owner), Urgency::Now);
            }
        }
    }
}

fn unlock(file: &File, owner: LockOwner) -> Operation {
    Operation::Lock { ino: file.ino, owner, bytes: WHOLE_FILE, kind: None, pid: 0 }
}

impl Filesystem {
    fn wanted(&self, request: Request) -> Result<HeldLock> {
        let Request { owner, bytes, kind, pid } = request;
        Ok(HeldLock {
            session: self.session.id,
            owner,
            bytes,
            kind: kind.ok_or(FsError::Invalid)?,
            pid,
        })
    }

    /// A lock of another machine has pid 0.
    pub async fn test_lock(&self, id: HandleId, request: Request) -> Result<Option<HeldLock>> {
        let ino = self.handles.file(id)?.file.ino;
        // Unlocks at `close` may still be in the queue.
        self.session.drain().await;
        let (held, _) =
            self.query(&TestLock { ino, wanted: self.wanted(request)? }, Duration::ZERO).await?;
        Ok(held.map(|held| HeldLock {
            pid: if held.session == self.session.id { held.pid } else { 0 },
            ..held
        }))
    }

    /// Waiting for another holder has no limit. Each wait for the servers has the usual one.
    pub async fn set_lock(&self, id: HandleId, request: Request, waits: bool) -> Result<()> {
        let handle = self.handles.file(id)?;
        loop {
            let attempt =
                timeout(self.timeout, self.try_lock(id, &handle.file, request.clone())).await;
            match attempt.map_err(|_| CallError::TimedOut)? {
                Err(CallError::Namespace(FsError::Locked)) if waits => {}
                Ok(()) => break,
                Err(error) => return Err(error),
            }
            let wanted = TestLock { ino: handle.file.ino, wanted: self.wanted(request.clone())? };
            while !timeout(self.timeout, self.await_unlock(&wanted))
                .await
                .map_err(|_| CallError::TimedOut)??
            {}
        }
        // The program has unlocked, or locked afresh, so it no longer counts on what was lost.
        let had_lost = handle.has_lost_locks.swap(false, Ordering::Relaxed);
        if had_lost && request.kind.is_none() { Err(CallError::SessionLost) } else { Ok(()) }
    }

    /// Waits a while, and tells whether to try again. Each attempt costs every voter a flush.
    async fn await_unlock(&self, test: &TestLock) -> Result<bool> {
        let began = Instant::now();
        self.await_inode(test.ino, WaitReason::Lock(test.wanted.clone())).await?;
        Ok(began.elapsed() < LONG_POLL_LIMIT || self.query(test, Duration::ZERO).await?.0.is_none())
    }

    async fn try_lock(&self, handle: HandleId, file: &Arc<File>, request: Request) -> Result<()> {
        let Request { owner, bytes, kind, pid } = request;
        let fresh =
            || OwnerLocks { handle, bytes: RangeSet::default(), is_uncertain: false, attempts: 0 };
        let holds_any = {
            let mut locks = file.locks.lock();
            let held = locks.entry(owner).or_insert_with(fresh);
            held.is_uncertain || !held.bytes.is_empty()
        };
        if holds_any {
            file.flush_now().await;
        } else if kind.is_none() {
            return Ok(());
        }
        file.locks.lock().entry(owner).or_insert_with(fresh).attempts += 1;
        let mut attempt = LockAttempt { fs: self, file, owner, is_answered: false };
        let locked = self
            .submit(Operation::Lock { ino: file.ino, owner, bytes: bytes.clone(), kind, pid })
            .await;
        attempt.is_answered = true;
        locked?;
        {
            let mut locks = file.locks.lock();
            let held = locks.entry(owner).or_insert_with(fresh);
            held.handle = handle;
            match kind {
                // The set panics on an empty range.
                _ if bytes.is_empty() => {}
                Some(_) => held.bytes.insert(bytes),
                None => held.bytes.remove(bytes),
            }
        }
        if kind.is_some() {
            self.wait_for_own_data_change(file.ino).await;
            self.refresh_kernel_cache(file).await?;
        }
        Ok(())
    }

    async fn refresh_kernel_cache(&self, file: &File) -> Result<()> {
        let (has_stale_pages, version, kernel_is_current) = {
            let mut table = self.table.lock();
            let inode = table.inode(file.ino)?;
            (
                inode.has_stale_pages,
                inode.attr.data_version,
                inode.kernel_version == inode.attr.version,
            )
        };
        if has_stale_pages {
            let _ = self.kernel.invalidate_pages(file.ino).await;
            let mut table = self.table.lock();
            let inode = table.inode(file.ino)?;
            inode.has_stale_pages &= inode.attr.data_version != version;
        } else if !kernel_is_current {
            self.kernel.invalidate_attributes(file.ino);
        }
        Ok(())
    }

    pub(super) async fn unlock_all(
        &self,
        file: &Arc<File>,
        chosen: impl Fn(LockOwner, &OwnerLocks) -> bool,
    ) {
        let holds_any = |held: &OwnerLocks| held.is_uncertain || !held.bytes.is_empty();
        if file.locks.lock().iter().any(|(&owner, held)| chosen(owner, held) && holds_any(held)) {
            file.flush_now().await;
        }
        let mut has_unlocked = false;
        file.locks.lock().retain(|&owner, held| {
            if chosen(owner, held) && holds_any(held) {
                self.session.queue_no_reply(unlock(file, owner), Urgency::Now);
                has_unlocked = true;
            }
            !chosen(owner, held)
        });
        if has_unlocked {
            self.session.drain().await;
        }
    }

    /// Marks the descriptors concerned, and tells whether there were any.
    pub(super) fn mark_locks_lost(&self, file: &File) -> bool {
        let mut locks = file.locks.lock();
        let lost = locks.values_mut().filter_map(|held| {
            (!std::mem::take(&mut held.bytes).is_empty()).then_some(held.handle)
        });
        let lost: Vec<_> = lost.collect();
        drop(locks);
        for handle in lost.iter().filter_map(|&id| self.handles.file(id).ok()) {
            log::error!("a lock on inode {} is lost: {}", file.ino, CallError::SessionLost);
            handle.has_lost_locks.store(true, Ordering::Relaxed);
        }
        !lost.is_empty()
    }
}
