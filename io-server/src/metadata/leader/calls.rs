//! The clients' calls that involve their sessions, or that may have to wait.

use std::pin::pin;

use bytes::Bytes;
use ringfs_common::cluster::ids::{Ino, Sequence, SessionId};
use ringfs_common::wire::Error;
use ringfs_common::wire::inode::Attr;
use ringfs_common::wire::namespace::{
    AwaitInode, Checked, DescribeFiles, FsError, FsResult, HeldLock, IsAlone, LONG_POLL_LIMIT,
    MAX_BATCH_OPERATIONS, Open, Operation, Ownership, Renew, RenewV2, Renewed, Submit, WaitReason,
};
use tokio::time::{Instant, timeout_at};

use super::Leadership;
use super::session_tracker::Renewal;
use super::waiters::Waiter;
use crate::metadata::namespace::{
    Access, Applied, LeaderCommand, Namespace, OpResult, split_disk_error,
};
use crate::metadata::trace::{self, BatchId};
use crate::metadata::turns::off_worker;

/// Keeps a reply within the size of a message. The rest follow in the next.
const MAX_CHANGED_FILES: usize = 16_384;
/// Open files that a renewal compares with their inodes in one turn.
const CHECKED_PER_TURN: usize = 128;
/// Dropping more than this of a session's list is long work.
const SHORT_LIST_FILES: usize = 1024;

impl Leadership {
    /// Returns the encoded reply.
    pub async fn submit(&self, access: Access, batch: Submit) -> Result<Bytes, Error> {
        let id = BatchId::of(&batch);
        trace::batch_arrived(&batch);
        let reply = self.commit_batch(access, batch).await;
        trace::batch_ended(id, reply.as_deref());
        reply
    }

    async fn commit_batch(&self, access: Access, batch: Submit) -> Result<Bytes, Error> {
        if batch.operations.len() > MAX_BATCH_OPERATIONS {
            return Err(Error::Malformed);
        }
        let session = batch.session;
        let operations = || batch.operations.iter().map(|timed| &timed.operation);
        let known = self.read(|namespace| namespace.session_access(session))?;
        if known.is_some_and(|known| known != access) {
            return Err(Error::Forbidden);
        }
        if known.is_some() || operations().next() == Some(&Operation::Connect) {
            let made = operations().filter_map(|operation| match operation {
                Operation::Create { new, .. } => Some(new.ino),
                _ => None,
            });
            // A recovery forgets sessions whose mounts go on, and those are past their first batch.
            let is_new = batch.sequence == Sequence(1)
                && !self.read(|namespace| namespace.knows_session(session))?;
            let mut sessions = self.sessions.lock();
            if is_new {
                sessions.begin(session, Instant::now());
            }
            sessions.mark_open(session, batch.round, made, Instant::now())?;
        }
        let disconnects = operations().any(|operation| *operation == Operation::Disconnect);
        let released = operations().filter_map(|operation| match *operation {
            Operation::Release { ino } => Some(ino),
            _ => None,
        });
        let released: Vec<Ino> = released.collect();

        let applied = self.node.commit(&self.command_for(access, batch)?).await?;
        let Applied::Batch { reply, busy } = applied else { return Err(Error::NotReady) };
        for ino in released {
            // A recall for the lease as it was would hide a new one for the lease taken again.
            self.sessions.lock().forget_recall(session, ino);
        }
        for ino in busy {
            self.recall(session, ino)?;
        }
        if disconnects {
            self.read(|namespace| {
                if namespace.session_access(session)?.is_none() {
                    off_worker(|| self.sessions.lock().forget(session));
                }
                Ok(())
            })?;
        }
        Ok(reply)
    }

    fn recall(&self, asker: SessionId, ino: Ino) -> Result<(), Error> {
        self.read(|namespace| {
            if let Some(holder) = namespace.lease_holder(ino)?.filter(|&holder| holder != asker) {
                self.sessions.lock().recall(holder, ino);
            }
            Ok(())
        })
    }

    fn check_session(&self, session: SessionId, access: Access) -> Result<(), Error> {
        match self.read(|namespace| namespace.session_access(session))? {
            None => Err(Error::SessionExpired),
            Some(known) if known != access => Err(Error::Forbidden),
            Some(_) => Ok(()),
        }
    }

    pub async fn renew(&self, access: Access, renew: Renew) -> Result<Renewed, Error> {
        let (session, now) = (renew.session, Instant::now());
        self.check_session(session, access)?;
        let renewal = self.replacing_list(session, || self.sessions.lock().renew(&renew, now))?;
        self.answer_renewal(session, access, renewal, now).await
    }

    pub async fn renew_v2(&self, access: Access, call: RenewV2) -> Result<Option<Renewed>, Error> {
        let (session, now) = (call.renew.session, Instant::now());
        self.check_session(session, access)?;
        let take = || self.sessions.lock().renew_v2(&call, now);
        let taken = if call.base.is_some() { take() } else { self.replacing_list(session, take) };
        let Some(renewal) = taken? else { return Ok(None) };
        self.answer_renewal(session, access, renewal, now).await.map(Some)
    }

    /// A short request can replace a long list.
    fn replacing_list<T>(&self, session: SessionId, replace: impl FnOnce() -> T) -> T {
        let is_short = self.sessions.lock().listed.count(session) <= SHORT_LIST_FILES;
        if is_short { replace() } else { off_worker(replace) }
    }

    async fn answer_renewal(
        &self,
        session: SessionId,
        access: Access,
        Renewal { wakeup, was_awaited }: Renewal,
        now: Instant,
    ) -> Result<Renewed, Error> {
        if was_awaited {
            self.reported.notify_one();
        }
        loop {
            let woken = pin!(wakeup.notified());
            if self.sessions.lock().is_reply_due(session)
                || timeout_at(now + LONG_POLL_LIMIT, woken).await.is_err()
            {
                break;
            }
        }
        self.confirm()?;
        self.check_session(session, access)?;
        let recalls = self.sessions.lock().take_recalls(session);
        let mut renewed = Renewed::default();
        self.read(|namespace| {
            for ino in recalls {
                if namespace.lease_holder(ino)? == Some(session) {
                    renewed.recalls.push(ino);
                } else {
                    self.sessions.lock().forget_recall(session, ino);
                }
            }
            Ok(())
        })?;
        renewed.changed = self.changed_files(session).await?;
        Ok(renewed)
    }

    async fn changed_files(&self, session: SessionId) -> Result<Vec<Attr>, Error> {
        let (mut changed, mut from) = (Vec::new(), Ino(0));
        loop {
            let inos = self.sessions.lock().listed.unchecked(session, from, CHECKED_PER_TURN);
            // Under one lock, so that no change comes between the reading and the check.
            self.read(|namespace| {
                for &ino in &inos {
                    let attr = namespace.attr(ino)?;
                    if self.sessions.lock().listed.check(session, ino, attr.as_ref()) {
                        changed.extend(attr);
                    }
                }
                Ok(())
            })?;
            let has_room = changed.len() + CHECKED_PER_TURN <= MAX_CHANGED_FILES;
            match inos.get(CHECKED_PER_TURN - 1).and_then(|last| last.0.checked_add(1)) {
                Some(next) if has_room => from = Ino(next),
                _ => return Ok(changed),
            }
            tokio::task::yield_now().await;
        }
    }

    fn confirm(&self) -> Result<(), Error> {
        let is_same = self.node.confirm_leader()? == self.term;
        if is_same { Ok(()) } else { Err(Error::NotLeader { hint: None }) }
    }

    pub fn query<T>(
        &self,
        query: impl FnOnce(&Namespace) -> OpResult<T>,
    ) -> Result<FsResult<T>, Error> {
        self.read(|namespace| split_disk_error(query(namespace)))
    }

    /// Repeats a query for up to [`LONG_POLL_LIMIT`] while it is `Busy`, and recalls the lease in its way.
    pub async fn query_with_recall<T>(
        &self,
        session: SessionId,
        query: impl Fn(&Namespace) -> OpResult<T>,
    ) -> Result<FsResult<T>, Error> {
        self.long_poll(None, || {
            let result = self.query(&query)?;
            let Err(FsError::Busy(ino)) = result else { return Ok((result, None)) };
            self.recall(session, ino)?;
            Ok((result, Some(ino)))
        })
        .await
    }

    /// Runs `check` until it names no inode that is in its way, again whenever that one may be free.
    async fn long_poll<T>(
        &self,
        wanted: Option<&HeldLock>,
        check: impl Fn() -> Result<(T, Option<Ino>), Error>,
    ) -> Result<T, Error> {
        let deadline = Instant::now() + LONG_POLL_LIMIT;
        let mut waiter: Option<Waiter<'_>> = None;
        loop {
            let (answer, obstacle) = check()?;
            let Some(ino) = obstacle.filter(|_| Instant::now() < deadline) else {
                return Ok(answer);
            };
            // No entry is applied during a turn, so none has come since the check.
            waiter.take_if(|waiter| waiter.ino != ino);
            let waiter = waiter.get_or_insert_with(|| self.waiters.add(ino, wanted.cloned()));
            let _ = timeout_at(deadline, waiter.woken()).await;
            self.confirm()?;
        }
    }

    pub async fn open(
        &self,
        access: Access,
        open: Open,
        writes: bool,
    ) -> Result<FsResult<Checked<Attr>>, Error> {
        let (session, ino) = (open.session, open.ino);
        self.check_session(session, access)?;
        let attempt = |namespace: &Namespace| {
            let found =
                namespace.checked(session, &open.via, || namespace.attr_for_open(session, ino))?;
            let Checked::Current(attr) = &found else { return Ok(Ok(found)) };
            let mut sessions = self.sessions.lock();
            if attr.links == 0 && sessions.is_being_removed(ino) {
                return Err(FsError::Stale.into());
            }
            let file = (ino, attr.generation);
            Ok(sessions.open(session, open.round, file, Instant::now()).map(|()| found))
        };
        let found = match self.query_with_recall(session, attempt).await? {
            Ok(found) => found?,
            Err(error) => return Ok(Err(error)),
        };
        if writes && access == Access::ReadWrite && matches!(found, Checked::Current(_)) {
            let set = self.read(|namespace| namespace.write_set(session))?;
            // A narrowing that is on its way can drop the settled ones.
            if set.is_some_and(|set| !set.recent.contains(ino)) {
                self.commit_as_leader(LeaderCommand::AddToWriteSet(session, ino)).await?;
            }
        }
        Ok(Ok(found))
    }

    pub fn is_alone(&self, call: &IsAlone) -> Result<bool, Error> {
        let live = self.read(Namespace::live_sessions)?;
        Ok(self.sessions.lock().is_alone(&live, call.session, call.ino))
    }

    pub async fn await_inode(&self, call: AwaitInode) -> Result<FsResult<Attr>, Error> {
        let AwaitInode { session, ino, obstacle } = call;
        let check = |namespace: &Namespace| {
            let attr = namespace.attr(ino)?.ok_or(FsError::Stale)?;
            let is_clear = match &obstacle {
                WaitReason::Cut => !attr.cutting,
                WaitReason::Lock(wanted) => namespace.test_lock(ino, wanted)?.is_none(),
                WaitReason::Busy => match namespace.lease_holder(ino)? {
                    Some(holder) if holder != session => {
                        self.sessions.lock().recall(holder, ino);
                        false
                    }
                    _ => !attr.cutting,
                },
            };
            Ok((attr, is_clear))
        };
        let wanted = if let WaitReason::Lock(wanted) = &obstacle { Some(wanted) } else { None };
        self.long_poll(wanted, || {
            Ok(self.query(check)?.map_or_else(
                |error| (Err(error), None),
                |(a, done)| (Ok(a), (!done).then_some(ino)),
            ))
        })
        .await
    }

    pub fn describe(&self, call: &DescribeFiles) -> Result<Vec<Ownership>, Error> {
        let limit = match call.with_paths {
            true => DescribeFiles::MAX_FILES_WITH_PATHS,
            false => DescribeFiles::MAX_FILES,
        };
        if call.inos.len() > limit {
            return Err(Error::Malformed);
        }
        let describe = |&ino| self.read(|namespace| namespace.describe(ino, call.with_paths));
        call.inos.iter().map(describe).collect()
    }
}
