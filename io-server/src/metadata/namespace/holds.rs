//! Which sessions **hold** each inode, by a lock or its lease, and letting go when a session ends.
//!
//! A session can hold any number, and one log entry must stay short. So its end releases only some,
//! and the rest are **stray** until the leader has them released.

use std::collections::BTreeSet;
use std::io;

use ringfs_common::cluster::ids::{Ino, SessionId};
use ringfs_common::cluster::level::Level;

use super::schema::{HELD_INODES, INODES, Inode, STRAY_HOLDS};
use super::{Namespace, OpResult};
use crate::metadata::rows::Rows;

/// Before it, a session's end releases all.
const STRAY_HOLDS_LEVEL: Level = Level(2);
/// What a session's end may spend, counted in inodes.
const RELEASED_AT_ONCE: usize = 32;
/// Likewise for one command of the leader's.
const RELEASED_PER_COMMAND: usize = 1024;
/// Rewriting this many locks of a file costs as much as one more inode.
const LOCKS_PER_INODE: usize = 32;

/// The keys of [`HELD_INODES`] that name a directory. Only those stand in the way of changes below.
pub struct HeldDirectories(BTreeSet<(Ino, SessionId)>);

impl HeldDirectories {
    pub fn load(rows: &Rows) -> io::Result<Self> {
        let mut held = BTreeSet::new();
        for row in rows.scan(HELD_INODES, (SessionId(0), Ino(0))) {
            let ((session, ino), ()) = row?;
            if rows.get(INODES, ino)?.is_some_and(|inode| inode.is_directory()) {
                held.insert((ino, session));
            }
        }
        Ok(Self(held))
    }

    pub fn contains(&self, ino: Ino) -> bool {
        self.0.range((ino, SessionId(0))..).next().is_some_and(|&(held, _)| held == ino)
    }
}

impl Namespace {
    pub(super) fn add_hold(&mut self, session: SessionId, inode: &Inode) {
        self.rows.put(HELD_INODES, (session, inode.attr.ino), &());
        if inode.is_directory() {
            self.held_directories.0.insert((inode.attr.ino, session));
        }
    }

    pub(super) fn remove_hold(&mut self, session: SessionId, ino: Ino) {
        self.rows.remove(HELD_INODES, (session, ino));
        self.held_directories.0.remove(&(ino, session));
    }

    /// A lease vouches for the whole path to its directory, so none may lie below one that moves.
    pub(super) fn check_unleased_below(&self, session: SessionId, top: &Inode) -> OpResult<()> {
        if !top.is_directory() || top.attr.links <= 2 {
            return Ok(());
        }
        for &(ino, holder) in &self.held_directories.0 {
            if holder != session && self.encloses(top, ino)? {
                self.unleased(session, ino)?;
            }
        }
        Ok(())
    }

    /// For a session that ends.
    pub(super) fn release_holds(&mut self, session: SessionId) -> io::Result<()> {
        let mut allowed =
            if self.level < STRAY_HOLDS_LEVEL { usize::MAX } else { RELEASED_AT_ONCE };
        if !self.release_some(session, &mut allowed)? {
            self.rows.put(STRAY_HOLDS, session, &());
        }
        Ok(())
    }

    /// Such a session cannot start again yet, as it would take them for its own.
    pub(super) fn has_stray_holds(&self, session: SessionId) -> io::Result<bool> {
        Ok(self.rows.get(STRAY_HOLDS, session)?.is_some())
    }

    pub fn first_with_stray_holds(&self) -> io::Result<Option<SessionId>> {
        Ok(self.rows.scan(STRAY_HOLDS, SessionId(0)).next().transpose()?.map(|(id, ())| id))
    }

    pub(super) fn release_stray_holds(&mut self) -> io::Result<()> {
        let mut allowed = RELEASED_PER_COMMAND;
        while let Some(session) = self.first_with_stray_holds()?
            && self.release_some(session, &mut allowed)?
        {
            self.rows.remove(STRAY_HOLDS, session);
        }
        Ok(())
    }

    /// Tells whether none is left.
    fn release_some(&mut self, session: SessionId, allowed: &mut usize) -> io::Result<bool> {
        let held =
            self.rows.scan_under(HELD_INODES, session, Ino(0)).take(allowed.saturating_add(1));
        for (ino, ()) in held.collect::<io::Result<Vec<_>>>()? {
            if *allowed == 0 {
                return Ok(false);
            }
            let locks = self.release_locks_and_lease(session, ino)?;
            self.remove_hold(session, ino);
            *allowed = allowed.saturating_sub(1 + locks / LOCKS_PER_INODE);
        }
        Ok(true)
    }
}
