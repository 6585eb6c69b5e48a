//! What a session holds on an inode: byte-range locks and the lease.

use std::io;
use std::ops::Range;

use ringfs_common::ids::{Ino, SessionId};
use ringfs_common::wire::inode::Attr;
use ringfs_common::wire::namespace::{FsError, HeldLock, LockKind, LockOwner, MAX_LOCKS_PER_FILE};

use super::schema::{CLAIMS, INODES, Inode, LOCKS};
use super::{Attempt, Namespace, require};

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

    pub fn test_lock(&self, ino: Ino, wanted: &HeldLock) -> Attempt<Option<HeldLock>> {
        self.inode(ino)?;
        require(!wanted.bytes.is_empty(), FsError::Invalid)?;
        let conflicts = self.locks(ino)?.into_iter().filter(|held| conflict(held, wanted));
        Ok(conflicts.min_by_key(|held| held.bytes.start))
    }

    pub(super) fn lock(&mut self, ino: Ino, mut wanted: HeldLock) -> Attempt<Attr> {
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
        self.note_claim(who.0, &inode, &locks);
        Ok(inode.attr)
    }

    pub(super) fn unlock(
        &mut self,
        ino: Ino,
        session: SessionId,
        owner: LockOwner,
        bytes: &Range<u64>,
    ) -> Attempt<Option<Attr>> {
        require(!bytes.is_empty(), FsError::Invalid)?;
        let Some(inode) = self.rows.get(INODES, ino)? else { return Ok(None) };
        let locks = without(self.locks(ino)?, (session, owner), bytes);
        require(locks.len() <= MAX_LOCKS_PER_FILE, FsError::TooManyLocks)?;
        self.store_locks(ino, &locks);
        self.note_claim(session, &inode, &locks);
        Ok(Some(inode.attr))
    }

    pub(super) fn acquire(&mut self, session: SessionId, ino: Ino) -> Attempt<Attr> {
        let mut inode = self.unleased(session, ino)?;
        if inode.is_directory() {
            require(inode.attr.links > 0, FsError::Stale)?;
        } else {
            inode.check_file()?;
        }
        if !inode.lease.contains(&session) {
            inode.lease.push(session);
            self.store(&inode);
            self.rows.put(CLAIMS, (session, ino), &());
        }
        require(!inode.is_leased_to_other(session), FsError::Busy(ino))?;
        Ok(inode.attr)
    }

    pub(super) fn release(&mut self, session: SessionId, ino: Ino) -> io::Result<Option<Attr>> {
        let Some(mut inode) = self.rows.get(INODES, ino)? else { return Ok(None) };
        if inode.lease.contains(&session) {
            inode.lease.retain(|&other| other != session);
            self.store(&inode);
            self.note_claim(session, &inode, &self.locks(ino)?);
        }
        Ok(Some(inode.attr))
    }

    pub fn lease_holder(&self, ino: Ino) -> io::Result<Option<SessionId>> {
        Ok(self.rows.get(INODES, ino)?.and_then(|inode| inode.lease.first().copied()))
    }

    pub(super) fn drop_claims(&mut self, session: SessionId) -> io::Result<()> {
        let claims = self.rows.scan_under(CLAIMS, session, Ino(0));
        for (ino, ()) in claims.collect::<io::Result<Vec<_>>>()? {
            let mut locks = self.locks(ino)?;
            locks.retain(|lock| lock.session != session);
            self.store_locks(ino, &locks);
            self.release(session, ino)?;
            self.rows.remove(CLAIMS, (session, ino));
        }
        Ok(())
    }

    pub(super) fn drop_claims_on(&mut self, inode: &Inode) -> io::Result<()> {
        let ino = inode.attr.ino;
        let locks = self.locks(ino)?;
        for session in locks.iter().map(|lock| lock.session).chain(inode.lease.iter().copied()) {
            self.rows.remove(CLAIMS, (session, ino));
        }
        if !locks.is_empty() {
            self.rows.remove(LOCKS, ino);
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

    fn note_claim(&mut self, session: SessionId, inode: &Inode, locks: &[HeldLock]) {
        if inode.lease.contains(&session) || locks.iter().any(|lock| lock.session == session) {
            self.rows.put(CLAIMS, (session, inode.attr.ino), &());
        } else {
            self.rows.remove(CLAIMS, (session, inode.attr.ino));
        }
    }
}
