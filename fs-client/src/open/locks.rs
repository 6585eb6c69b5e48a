//! Cluster-wide locks. Taking one refreshes the file's caches, and giving one up syncs the file.
//!
//! The leader grants them, or this mount does while it has the file's exclusive lease.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use ringfs_common::cluster::ids::{Ino, SessionId, WaitId};
use ringfs_common::wire::locks::first_conflict;
use ringfs_common::wire::namespace::{
    FsError, HeldLock, LONG_POLL_LIMIT, LockKind, LockOwner, LockWait, Operation, TestLock,
    WaitReason, WaitState,
};
use tokio::time::{Instant, timeout, timeout_at};

use super::OpenFile;
use super::lease::Scope;
use super::lock_table::{Closer, LostLocks};
use crate::error::{CallError, Result};
use crate::process::{LockCall, Thread};
use crate::session::Urgency;

const WHOLE_FILE: Range<u64> = 0..u64::MAX;
/// A recall waits while they are given to the leader one by one.
const MAX_LOCAL_LOCKS: usize = 64;

#[derive(Clone)]
pub struct LockRequest {
    pub owner: LockOwner,
    pub bytes: Range<u64>,
    /// `None` unlocks.
    pub kind: Option<LockKind>,
    pub pid: u32,
    pub thread: Thread,
}

impl LockRequest {
    pub(super) fn wanted(&self, session: SessionId) -> Option<HeldLock> {
        let Self { owner, bytes, kind, pid, .. } = self.clone();
        Some(HeldLock { session, owner, bytes, kind: kind?, pid })
    }
}

/// A request at the leader.
struct LockAttempt<'a> {
    file: &'a OpenFile,
    owner: LockOwner,
    is_answered: bool,
}

impl Drop for LockAttempt<'_> {
    fn drop(&mut self) {
        let OpenFile { state, metadata, data, .. } = self.file;
        let mut state = state.lock();
        if state.locks.end_attempt(self.owner, self.is_answered) {
            metadata.session.queue.push_no_reply(unlock(data.ino, self.owner), Urgency::Now);
        }
    }
}

fn unlock(ino: Ino, owner: LockOwner) -> Operation {
    Operation::Lock { ino, owner, bytes: WHOLE_FILE, kind: None, pid: 0 }
}

impl OpenFile {
    fn lock_test(&self, request: &LockRequest) -> Result<TestLock> {
        let wanted = request.wanted(self.metadata.session.id).ok_or(FsError::Invalid)?;
        Ok(TestLock { ino: self.data.ino, wanted })
    }

    fn grants_locks(&self) -> bool {
        self.state.lock().locks.local().is_some()
    }

    /// A lock of another machine has pid 0.
    pub async fn test_lock(&self, request: &LockRequest) -> Result<Option<HeldLock>> {
        let (session, test) = (&self.metadata.session, self.lock_test(request)?);
        loop {
            session.wait_until_valid().await;
            if let Some(locks) = self.state.lock().locks.local() {
                return Ok(first_conflict(locks, &test.wanted).cloned());
            }
            // Unlocks at `close` may still be in the queue.
            session.queue.drain().await;
            let held = self.metadata.query(&test, Duration::ZERO).await?;
            if !self.grants_locks() {
                let pid = |held: &HeldLock| if held.session == session.id { held.pid } else { 0 };
                return Ok(held.map(|held| HeldLock { pid: pid(&held), ..held }));
            }
        }
    }

    /// Waiting for another holder has no limit. Each wait for the servers has `limit`.
    pub(super) async fn set_lock(
        self: &Arc<Self>,
        request: &LockRequest,
        lost: &LostLocks,
        waits: bool,
        limit: Duration,
    ) -> Result<()> {
        let began = Instant::now();
        let mut wait_id = None;
        loop {
            let changed = self.locks_changed.notified();
            let attempt = timeout(limit, self.try_lock(request, lost)).await;
            match attempt.map_err(|_| CallError::TimedOut)? {
                Err(CallError::Namespace(FsError::Locked)) if waits => {}
                result => return result,
            }
            if self.grants_locks() {
                let mut changed = std::pin::pin!(changed);
                // Only the leader sees all the waits that can make a deadlock.
                if timeout_at(began + LONG_POLL_LIMIT, &mut changed).await.is_err() {
                    self.yield_lease();
                    changed.await;
                }
                continue;
            }
            let TestLock { ino, wanted } = self.lock_test(request)?;
            let id = *wait_id.get_or_insert_with(|| WaitId(rand::random()));
            let wait = LockWait { ino, wanted, id };
            let mut state = WaitState::Blocked;
            while state == WaitState::Blocked {
                let waited = timeout(limit, self.await_unlock(&wait)).await;
                state = waited.map_err(|_| CallError::TimedOut)??;
            }
            if state == WaitState::Deadlocked {
                Box::pin(self.end_deadlock(request, lost, limit)).await?;
            }
        }
    }

    /// Waits a while. Each new attempt would cost every voter a flush.
    async fn await_unlock(&self, wait: &LockWait) -> Result<WaitState> {
        let began = Instant::now();
        self.metadata.await_inode(wait.ino, WaitReason::Lock(wait.wanted.clone())).await?;
        match began.elapsed() < LONG_POLL_LIMIT {
            true => Ok(WaitState::Free),
            false => self.metadata.report_wait(wait).await,
        }
    }

    /// Linux gives EDEADLK only for a process's locks.
    async fn end_deadlock(
        self: &Arc<Self>,
        request: &LockRequest,
        lost: &LostLocks,
        limit: Duration,
    ) -> Result<()> {
        match request.thread.lock_call() {
            Some(LockCall::Process) | None => Err(CallError::Deadlock),
            // Another thread may unlock through the same descriptor.
            Some(LockCall::OpenFile) => Ok(()),
            // A change of such a lock gives up the old one first.
            Some(LockCall::Flock) => {
                let unlock = LockRequest { kind: None, ..request.clone() };
                timeout(limit, self.try_lock(&unlock, lost))
                    .await
                    .map_err(|_| CallError::TimedOut)?
            }
        }
    }

    async fn try_lock(self: &Arc<Self>, request: &LockRequest, lost: &LostLocks) -> Result<()> {
        let (metadata, ino) = (&self.metadata, self.data.ino);
        let (holds_any, is_frequent, may_begin_granting) = {
            let mut state = self.state.lock();
            let is_unused = state.locks.local().is_none() && state.locks.is_unused();
            (state.locks.holds_any(request.owner), state.lease.note_call(), is_unused)
        };
        match request.kind {
            None if !holds_any => return Ok(()),
            None | Some(LockKind::Shared) if holds_any => {
                if self.state.lock().locks.may_hold_exclusive(request.owner) {
                    self.collect_stores_for_unlock(request.thread).await;
                }
                self.sync().await;
            }
            _ if may_begin_granting => Box::pin(self.try_begin_granting(is_frequent)).await?,
            _ => {}
        }
        if request.kind.is_some() {
            // First, as a wait for the leader may be interrupted, and must then leave no lock behind.
            metadata.make_current_without_path(ino).await?;
        }
        let is_local = self.change_locks(request, lost).await?;
        if request.kind.is_some() {
            // The leader's answer comes with the attributes.
            if is_local {
                metadata.make_current(ino).await?;
            }
            metadata.drop_stale_pages(ino).await;
        }
        Ok(())
    }

    async fn try_begin_granting(self: &Arc<Self>, is_frequent: bool) -> Result<()> {
        let (metadata, scope) = (&self.metadata, Scope::AppendsAndLocks);
        let Ok(guard) = self.lease_guard.try_lock() else { return Ok(()) };
        if !self.inherit_lease(scope, &guard) {
            if !(is_frequent
                && metadata.has_valid_leases()
                && self.request_lease(scope, &guard).await)
            {
                return Ok(());
            }
            let (owner, kind) = (LockOwner(0), Some(LockKind::Exclusive));
            let test = self.lock_test(&LockRequest {
                owner,
                bytes: WHOLE_FILE,
                kind,
                pid: 0,
                thread: Thread(0),
            })?;
            if metadata.query(&test, Duration::ZERO).await?.is_some() {
                self.yield_lease();
                return Ok(());
            }
        }
        let mut state = self.state.lock();
        if state.lease.covers(scope) {
            state.locks.begin_granting();
        }
        Ok(())
    }

    /// Tells whether this mount has granted it.
    async fn change_locks(
        self: &Arc<Self>,
        request: &LockRequest,
        lost: &LostLocks,
    ) -> Result<bool> {
        let (session, ino) = (&self.metadata.session, self.data.ino);
        if self.grants_locks() {
            session.wait_until_valid().await;
        }
        let granted = {
            let locks = &mut self.state.lock().locks;
            let granted = locks.grant(session.id, request, lost);
            if granted.is_none() {
                locks.begin_attempt(request.owner, lost);
            }
            granted.map(|granted| granted.map(|()| locks.local().map_or(0, <[_]>::len)))
        };
        if let Some(count) = granted.transpose()? {
            self.locks_changed.notify_waiters();
            if count >= MAX_LOCAL_LOCKS {
                self.yield_lease();
            }
            return Ok(true);
        }
        let LockRequest { owner, bytes, kind, pid, .. } = request.clone();
        let mut attempt = LockAttempt { file: self, owner, is_answered: false };
        let locked = self.metadata.submit(Operation::Lock { ino, owner, bytes, kind, pid }).await;
        attempt.is_answered = true;
        locked?;
        self.state.lock().locks.record(request, lost);
        Ok(false)
    }

    pub(super) async fn unlock_all(self: &Arc<Self>, closer: Closer<'_>) {
        if self.state.lock().locks.is_held_by(closer) {
            Box::pin(self.sync()).await;
        }
        let queue = &self.metadata.session.queue;
        let last = {
            let mut state = self.state.lock();
            let send = |owner| queue.push_no_reply(unlock(self.data.ino, owner), Urgency::Now);
            state.locks.remove(closer).into_iter().map(send).max()
        };
        self.locks_changed.notify_waiters();
        queue.drain_through(last.unwrap_or_default()).await;
    }
}
