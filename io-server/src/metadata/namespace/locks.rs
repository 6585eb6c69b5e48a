//! What a session holds on an inode: byte-range locks and the lease.

use std::io;
use std::ops::Range;

use ringfs_common::cluster::ids::{Ino, SessionId};
use ringfs_common::wire::inode::Attr;
use ringfs_common::wire::namespace::{FsError, HeldLock, LockKind, LockOwner, MAX_LOCKS_PER_FILE};

use super::schema::{HELD_INODES, INODES, Inode, LOCKS, SOLITUDES};
use super::{Namespace, OpResult, require};

fn overlap(one: &Range<u64>, other: &Range<u64>) -> bool {
    one.start < other.end && other.start < one.end
}

fn conflict(held: &HeldLock, wanted: &HeldLock) -> bool {
    (held.session, held.owner) != (wanted.session, wanted.owner)
        && overlap(&held.bytes, &wanted.bytes)
        && (held.kind == LockKind::Exclusive || wanted.kind == LockKind::Exclusive)
}

/// The locks that are left once one owner has let go of `bytes`.
fn without(locks: Vec<HeldLock>, who: (SessionId, LockOwner), bytes: &Range<u64>) -> Vec<HeldLock> {
    let mut left = Vec::with_capacity(locks.len() + 2);
    for lock in locks {
        if (lock.session, lock.owner) == who && overlap(&lock.bytes, bytes) {
            let ends = [lock.bytes.start..bytes.start, bytes.end..lock.bytes.end];
            let ends = ends.into_iter().filter(|bytes| !bytes.is_empty());
            left.extend(ends.map(|bytes| HeldLock { bytes, ..lock }));
        } else {
            left.push(lock);
        }
    }
    left
}

impl Namespace {
    fn locks(&self, ino: Ino) -> io::Result<Vec<HeldLock>> {
        Ok(self.rows.get(LOCKS, ino)?.unwrap_or_default())
    }

    pub fn test_lock(&self, ino: Ino, wanted: &HeldLock) -> OpResult<Option<HeldLock>> {
        self.inode(ino)?;
        require(!wanted.bytes.is_empty(), FsError::Invalid)?;
        let conflicts = self.locks(ino)?.into_iter().filter(|held| conflict(held, wanted));
        Ok(conflicts.min_by_key(|held| held.bytes.start))
    }

    pub(super) fn lock(&mut self, ino: Ino, mut wanted: HeldLock) -> OpResult<Attr> {
        let inode = self.inode(ino)?;
        require(!wanted.bytes.is_empty(), FsError::Invalid)?;
        let locks = self.locks(ino)?;
        require(!locks.iter().any(|held| conflict(held, &wanted)), FsError::Locked)?;
        let who = (wanted.session, wanted.owner);
        let mut locks = without(locks, who, &wanted.bytes);
        locks.retain(|held| {
            let joins = ((held.session, held.owner), held.kind) == (who, wanted.kind)
                && (held.bytes.end == wanted.bytes.start || held.bytes.start == wanted.bytes.end);
            if joins {
                wanted.bytes.start = wanted.bytes.start.min(held.bytes.start);
                wanted.bytes.end = wanted.bytes.end.max(held.bytes.end);
            }
            !joins
        });
        locks.push(wanted);
        require(locks.len() <= MAX_LOCKS_PER_FILE, FsError::TooManyLocks)?;
        self.store_locks(ino, &locks);
        self.update_held_inodes(who.0, &inode, &locks);
        Ok(inode.attr)
    }

    pub(super) fn unlock(
        &mut self,
        ino: Ino,
        session: SessionId,
        owner: LockOwner,
        bytes: &Range<u64>,
    ) -> OpResult<Option<Attr>> {
        require(!bytes.is_empty(), FsError::Invalid)?;
        let Some(inode) = self.rows.get(INODES, ino)? else { return Ok(None) };
        let locks = without(self.locks(ino)?, (session, owner), bytes);
        require(locks.len() <= MAX_LOCKS_PER_FILE, FsError::TooManyLocks)?;
        self.store_locks(ino, &locks);
        self.update_held_inodes(session, &inode, &locks);
        Ok(Some(inode.attr))
    }

    pub(super) fn acquire(&mut self, session: SessionId, ino: Ino) -> OpResult<Attr> {
        let mut inode = self.unleased(session, ino)?;
        if inode.is_directory() {
            require(inode.attr.links > 0, FsError::Stale)?;
        } else {
            inode.check_file()?;
        }
        if !inode.lease_queue.contains(&session) {
            inode.lease_queue.push(session);
            self.store(&inode);
            self.rows.put(HELD_INODES, (session, ino), &());
        }
        require(!inode.is_leased_to_other(session), FsError::Busy(ino))?;
        Ok(inode.attr)
    }

    pub(super) fn acquire_solitude(&mut self, session: SessionId, ino: Ino) -> OpResult<Attr> {
        let inode = self.inode(ino)?;
        inode.check_file()?;
        require(inode.lease_queue.iter().all(|&holder| holder == session), FsError::Locked)?;
        self.rows.put(SOLITUDES, ino, &());
        self.acquire(session, ino)
    }

    /// The attributes, unless another session must publish its overwrites first.
    pub fn attr_for_open(&self, session: SessionId, ino: Ino) -> OpResult<Attr> {
        let inode = self.unleased(session, ino)?;
        let is_busy = inode.is_leased_to_other(session) && self.rows.get(SOLITUDES, ino)?.is_some();
        require(!is_busy, FsError::Busy(ino))?;
        Ok(inode.attr)
    }

    /// A lease vouches for the whole path to its directory, so none may lie below one that moves.
    pub(super) fn check_unleased_below(&self, session: SessionId, top: &Inode) -> OpResult<()> {
        if !top.is_directory() || top.attr.links <= 2 {
            return Ok(());
        }
        for row in self.rows.scan(HELD_INODES, (SessionId(0), Ino(0))) {
            let ((holder, ino), ()) = row?;
            if holder != session && self.encloses(top, ino)? {
                self.unleased(session, ino)?;
            }
        }
        Ok(())
    }

    pub(super) fn release(&mut self, session: SessionId, ino: Ino) -> io::Result<Option<Attr>> {
        let Some(mut inode) = self.rows.get(INODES, ino)? else { return Ok(None) };
        if inode.lease_queue.contains(&session) {
            if !inode.is_directory() && !inode.is_leased_to_other(session) {
                self.rows.remove(SOLITUDES, ino);
            }
            inode.lease_queue.retain(|&other| other != session);
            self.store(&inode);
            self.update_held_inodes(session, &inode, &self.locks(ino)?);
        }
        Ok(Some(inode.attr))
    }

    pub fn lease_holder(&self, ino: Ino) -> io::Result<Option<SessionId>> {
        Ok(self.rows.get(INODES, ino)?.and_then(|inode| inode.lease_queue.first().copied()))
    }

    pub(super) fn release_all(&mut self, session: SessionId) -> io::Result<()> {
        let held = self.rows.scan_under(HELD_INODES, session, Ino(0));
        for (ino, ()) in held.collect::<io::Result<Vec<_>>>()? {
            let mut locks = self.locks(ino)?;
            locks.retain(|lock| lock.session != session);
            self.store_locks(ino, &locks);
            if self.rows.get(SOLITUDES, ino)?.is_some() && self.lease_holder(ino)? == Some(session)
            {
                // Its last overwrites will never be published, and no cache may outlast them.
                let mut inode = self.named_inode(ino)?;
                inode.attr.data_version = inode.attr.data_version.next();
                let ctime = inode.attr.ctime;
                self.store_changed(inode, ctime);
            }
            self.release(session, ino)?;
            self.rows.remove(HELD_INODES, (session, ino));
        }
        Ok(())
    }

    pub(super) fn drop_locks_and_lease(&mut self, inode: &Inode) -> io::Result<()> {
        let ino = inode.attr.ino;
        let locks = self.locks(ino)?;
        for session in
            locks.iter().map(|lock| lock.session).chain(inode.lease_queue.iter().copied())
        {
            self.rows.remove(HELD_INODES, (session, ino));
        }
        if !locks.is_empty() {
            self.rows.remove(LOCKS, ino);
        }
        if !inode.lease_queue.is_empty() {
            self.rows.remove(SOLITUDES, ino);
        }
        Ok(())
    }

    fn store_locks(&mut self, ino: Ino, locks: &Vec<HeldLock>) {
        if locks.is_empty() {
            self.rows.remove(LOCKS, ino);
        } else {
            self.rows.put(LOCKS, ino, locks);
        }
    }

    fn update_held_inodes(&mut self, session: SessionId, inode: &Inode, locks: &[HeldLock]) {
        if inode.lease_queue.contains(&session) || locks.iter().any(|lock| lock.session == session)
        {
            self.rows.put(HELD_INODES, (session, inode.attr.ino), &());
        } else {
            self.rows.remove(HELD_INODES, (session, inode.attr.ino));
        }
    }
}
