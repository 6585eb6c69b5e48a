//! The clients' queries that involve their sessions, or that may have to wait.

use ringfs_common::cluster::ids::{Ino, SessionId};
use ringfs_common::wire::Error;
use ringfs_common::wire::inode::Attr;
use ringfs_common::wire::lease::{Asker, GetAttrV2, Grant, LookupV2, OpenV2, ReadDirV2};
use ringfs_common::wire::namespace::{
    AwaitInode, Checked, Cookie, DescribeFiles, FsError, FsResult, HeldLock, IsAlone,
    LONG_POLL_LIMIT, Listing, LockWait, Open, Ownership, Step, WaitReason, WaitState,
};
use tokio::time::{Instant, timeout_at};

use super::Leadership;
use super::leases::Names;
use super::waiters::Waiter;
use crate::metadata::namespace::{Access, LeaderCommand, Namespace, OpResult, split_disk_error};

impl Leadership {
    /// Of an exclusive lease.
    pub(super) fn recall(&self, asker: SessionId, ino: Ino) -> Result<(), Error> {
        self.read(|namespace| {
            if let Some(holder) = namespace.lease_holder(ino)?.filter(|&holder| holder != asker) {
                self.sessions.lock().recall(holder, ino);
            }
            Ok(())
        })
    }

    pub(super) fn check_session(&self, session: SessionId, access: Access) -> Result<(), Error> {
        match self.read(|namespace| namespace.session_access(session))? {
            None => Err(Error::SessionExpired),
            Some(known) if known != access => Err(Error::Forbidden),
            Some(_) => Ok(()),
        }
    }

    pub(super) fn confirm(&self) -> Result<(), Error> {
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

    pub async fn lookup(&self, call: LookupV2) -> Result<FsResult<(Option<Attr>, Grant)>, Error> {
        let LookupV2 { asker, parent, ref name } = call;
        self.query_with_recall(asker.session, |namespace| {
            let (attr, coverage) = namespace.entry(asker.session, parent, name)?.unzip();
            let names = Names::One(parent, name);
            Ok((attr, self.leases.lock().grant(asker, names, coverage.as_slice())))
        })
        .await
    }

    pub async fn get_attr(&self, call: GetAttrV2) -> Result<FsResult<(Attr, Grant)>, Error> {
        let GetAttrV2 { asker, ino, recalls_directory } = call;
        self.query_with_recall(asker.session, |namespace| {
            if recalls_directory {
                namespace.check_directory_unleased(asker.session, ino)?;
            }
            let (attr, coverage) = namespace.current_attr(asker.session, ino)?;
            Ok((attr, self.leases.lock().grant(asker, Names::None, &[coverage])))
        })
        .await
    }

    pub async fn read_dir(
        &self,
        call: ReadDirV2,
    ) -> Result<FsResult<(Listing, Grant, Cookie)>, Error> {
        let ReadDirV2 { asker, ino, after, limit } = call;
        self.query_with_recall(asker.session, |namespace| {
            let (listing, inodes, last) = namespace.listing(asker.session, ino, after, limit)?;
            let names = if listing.directory.links > 0 { Names::All(ino) } else { Names::None };
            Ok((listing, self.leases.lock().grant(asker, names, &inodes), last))
        })
        .await
    }

    /// It does not say, so it may be for writing.
    pub async fn open(&self, access: Access, open: Open) -> Result<FsResult<Checked<Attr>>, Error> {
        let Open { session, round, ino, via } = open;
        let call = OpenV2 { asker: Asker { session, round }, ino, writes: true };
        Ok(self.open_checked(access, call, &via).await?.map(|found| match found {
            Checked::Current((attr, _)) => Checked::Current(attr),
            Checked::Moved(steps) => Checked::Moved(steps),
        }))
    }

    pub async fn open_v2(
        &self,
        access: Access,
        call: OpenV2,
    ) -> Result<FsResult<(Attr, Grant)>, Error> {
        Ok(self.open_checked(access, call, &[]).await?.and_then(|found| match found {
            Checked::Current(found) => Ok(found),
            Checked::Moved(_) => Err(FsError::Stale),
        }))
    }

    async fn open_checked(
        &self,
        access: Access,
        OpenV2 { asker, ino, writes }: OpenV2,
        via: &[Step],
    ) -> Result<FsResult<Checked<(Attr, Grant)>>, Error> {
        let Asker { session, round } = asker;
        self.check_session(session, access)?;
        let attempt = |namespace: &Namespace| {
            let (attr, coverage) =
                match namespace.checked(session, via, || namespace.current_attr(session, ino))? {
                    Checked::Current(found) => found,
                    Checked::Moved(steps) => return Ok(Ok(Checked::Moved(steps))),
                };
            let mut sessions = self.sessions.lock();
            if attr.links == 0 && sessions.is_being_removed(ino) {
                return Err(FsError::Stale.into());
            }
            let opened =
                sessions.open(session, round, (ino, attr.generation), writes, Instant::now());
            drop(sessions);
            let grant = self.leases.lock().grant(asker, Names::None, &[coverage]);
            Ok(opened.map(|()| Checked::Current((attr, grant))))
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
                WaitReason::Lock(wanted) => namespace.conflicting_lock(ino, wanted)?.is_none(),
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

    pub async fn report_wait(&self, call: LockWait) -> Result<FsResult<WaitState>, Error> {
        self.query_with_recall(call.wanted.session, |namespace| {
            // The holder of the file's lease has locks that the namespace lacks.
            namespace.test_lock(call.ino, &call.wanted)?;
            let locks_of = |ino| namespace.locks(ino);
            Ok(self.deadlocks.lock().report(call.clone(), Instant::now(), locks_of)?)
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
