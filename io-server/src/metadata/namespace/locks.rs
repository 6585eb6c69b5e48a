//! What a session holds on an inode: byte-range locks and the lease.

use std::io;
use std::ops::Range;

use ringfs_common::cluster::ids::{Ino, SessionId};
use ringfs_common::planted::Bug;
use ringfs_common::wire::inode::Attr;
use ringfs_common::wire::namespace::{FsError, HeldLock, LockKind, LockOwner, MAX_LOCKS_PER_FILE};

use super::schema::{INODES, Inode, LOCKS, SOLITUDES};
use super::{Namespace, OpResult, require};

fn overlap(one: &Range<u64>, other: &Range<u64>) -> bool {
    one.start < other.end && other.start < one.end
}

pub fn locks_conflict(held: &HeldLock, wanted: &HeldLock) -> bool {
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
    pub fn locks(&self, ino: Ino) -> io::Result<Vec<HeldLock>> {
        Ok(self.rows.get(LOCKS, ino)?.unwrap_or_default())
    }

    pub fn test_lock(&self, ino: Ino, wanted: &HeldLock) -> OpResult<Option<HeldLock>> {
        self.inode(ino)?;
        require(!wanted.bytes.is_empty(), FsError::Invalid)?;
        let conflicts = self.locks(ino)?.into_iter().filter(|held| locks_conflict(held, wanted));
        Ok(conflicts.min_by_key(|held| held.bytes.start))
    }

    pub(super) fn lock(&mut self, ino: Ino, mut wanted: HeldLock) -> OpResult<Attr> {
        let inode = self.inode(ino)?;
        require(!wanted.bytes.is_empty(), FsError::Invalid)?;
        let locks = self.locks(ino)?;
        let is_free = !locks.iter().any(|held| locks_conflict(held, &wanted));
        require(is_free || Bug::LockConflictIgnored.is_planted(), FsError::Locked)?;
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
        // It may take the place of an exclusive one.
        let may_unblock = wanted.kind == LockKind::Shared;
        locks.push(wanted);
        require(locks.len() <= MAX_LOCKS_PER_FILE, FsError::TooManyLocks)?;
        self.effects.unblocked.extend(may_unblock.then_some(ino));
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
        self.effects.unblocked.push(ino);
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
            self.add_hold(session, &inode);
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

    pub(super) fn release(&mut self, session: SessionId, ino: Ino) -> io::Result<Option<Attr>> {
        let Some(mut inode) = self.rows.get(INODES, ino)? else { return Ok(None) };
        if inode.lease_queue.contains(&session) {
            if !inode.is_directory() && !inode.is_leased_to_other(session) {
                self.rows.remove(SOLITUDES, ino);
            }
            inode.lease_queue.retain(|&other| other != session);
            self.store(&inode);
            self.update_held_inodes(session, &inode, &self.locks(ino)?);
            self.effects.unblocked.push(ino);
        }
        Ok(Some(inode.attr))
    }

    pub fn lease_holder(&self, ino: Ino) -> io::Result<Option<SessionId>> {
        Ok(self.rows.get(INODES, ino)?.and_then(|inode| inode.lease_queue.first().copied()))
    }

    /// For a session that has ended. Tells how many locks the file had.
    pub(super) fn release_locks_and_lease(
        &mut self,
        session: SessionId,
        ino: Ino,
    ) -> io::Result<usize> {
        let mut locks = self.locks(ino)?;
        let count = locks.len();
        locks.retain(|lock| lock.session != session);
        self.store_locks(ino, &locks);
        self.effects.unblocked.push(ino);
        if self.rows.get(SOLITUDES, ino)?.is_some() && self.lease_holder(ino)? == Some(session) {
            // Its last overwrites will never be published, and no cache may outlast them.
            let mut inode = self.named_inode(ino)?;
            inode.attr.data_version = inode.attr.data_version.next();
            let ctime = inode.attr.ctime;
            self.store_changed(inode, ctime);
        }
        self.release(session, ino)?;
        Ok(count)
    }

    pub(super) fn drop_locks_and_lease(&mut self, inode: &Inode) -> io::Result<()> {
        let ino = inode.attr.ino;
        let locks = self.locks(ino)?;
        for session in
            locks.iter().map(|lock| lock.session).chain(inode.lease_queue.iter().copied())
        {
            self.remove_hold(session, ino);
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
            self.add_hold(session, inode);
        } else {
            self.remove_hold(session, inode.attr.ino);
        }
    }
}
