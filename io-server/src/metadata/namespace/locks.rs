//! What a session holds on an inode: byte-range locks and the lease.

use std::io;
use std::ops::Range;

use ringfs_common::cluster::ids::{Ino, SessionId};
use ringfs_common::cluster::level::Level;
use ringfs_common::planted::Bug;
use ringfs_common::wire::inode::Attr;
use ringfs_common::wire::locks;
use ringfs_common::wire::namespace::{FsError, HeldLock, LockKind, LockOwner, MAX_LOCKS_PER_FILE};

use super::schema::{INODES, Inode, LOCKS, SOLITUDES};
use super::{Namespace, OpResult, require};

/// From it on there are shared leases, and exclusive ones cover locks and the attributes of files.
pub const LEASES_LEVEL: Level = Level(2);

impl Namespace {
    pub fn locks(&self, ino: Ino) -> io::Result<Vec<HeldLock>> {
        Ok(self.rows.get(LOCKS, ino)?.unwrap_or_default())
    }

    pub fn test_lock(&self, ino: Ino, wanted: &HeldLock) -> OpResult<Option<HeldLock>> {
        self.lockable(wanted.session, ino)?;
        self.conflicting_lock(ino, wanted)
    }

    /// Among those that the namespace knows of.
    pub fn conflicting_lock(&self, ino: Ino, wanted: &HeldLock) -> OpResult<Option<HeldLock>> {
        self.inode(ino)?;
        require(!wanted.bytes.is_empty(), FsError::Invalid)?;
        Ok(locks::first_conflict(&self.locks(ino)?, wanted).cloned())
    }

    /// The holder of a file's lease may have granted locks itself.
    fn lockable(&self, session: SessionId, ino: Ino) -> OpResult<Inode> {
        let inode = self.inode(ino)?;
        let is_busy = self.level >= LEASES_LEVEL && inode.is_leased_to_other(session);
        require(!is_busy, FsError::Busy(ino))?;
        Ok(inode)
    }

    pub(super) fn lock(&mut self, ino: Ino, wanted: HeldLock) -> OpResult<Attr> {
        let (inode, session) = (self.lockable(wanted.session, ino)?, wanted.session);
        require(!wanted.bytes.is_empty(), FsError::Invalid)?;
        let locks = self.locks(ino)?;
        let is_free = locks::first_conflict(&locks, &wanted).is_none();
        require(is_free || Bug::LockConflictIgnored.is_planted(), FsError::Locked)?;
        // It may take the place of an exclusive one.
        let may_unblock = wanted.kind == LockKind::Shared;
        let locks = locks::with(locks, wanted);
        require(locks.len() <= MAX_LOCKS_PER_FILE, FsError::TooManyLocks)?;
        self.effects.unblocked.extend(may_unblock.then_some(ino));
        self.store_locks(ino, &locks);
        self.update_held_inodes(session, &inode, &locks);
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
        let locks = locks::without(self.locks(ino)?, (session, owner), bytes);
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
        self.changeable(session, ino)?;
        self.rows.put(SOLITUDES, ino, &());
        self.acquire(session, ino)
    }

    /// Whether another session may have synced overwrites of the file that it has not published.
    pub(super) fn may_lag(&self, session: SessionId, inode: &Inode) -> io::Result<bool> {
        Ok(inode.is_leased_to_other(session) && self.rows.get(SOLITUDES, inode.attr.ino)?.is_some())
    }

    pub(super) fn check_published(&self, session: SessionId, inode: &Inode) -> OpResult<()> {
        require(!self.may_lag(session, inode)?, FsError::Busy(inode.attr.ino))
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
