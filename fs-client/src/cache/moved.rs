//! Directories that the kernel has, and that another client has given a new parent.
//!
//! The kernel moves its own entry when it next finds the directory, but fails if that is during a
//! rename (`__d_unalias`). So it is led there before any path through a directory is walked.

use std::time::Duration;

use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::Kind;
use ringfs_common::wire::lease::LEASE_TIMEOUT;
use tokio::time::Instant;

use super::Cache;

/// From a move's recall until it is applied, if it ever is.
const MAX_DELAY: Duration = LEASE_TIMEOUT.saturating_mul(2);

pub struct Move {
    /// Where the kernel has it.
    from: Ino,
    applied_by: Instant,
}

impl Cache {
    pub(super) fn note_move(&mut self, ino: Ino, from: Ino) {
        let applied_by = Instant::now() + MAX_DELAY;
        self.moves.entry(ino).or_insert(Move { from, applied_by }).applied_by = applied_by;
    }

    /// Whether the kernel must be led to some before it has these attributes.
    pub fn has_moves_before(&self, ino: Ino) -> bool {
        !self.moves.is_empty() && self.has_valid_leases() && self.kind(ino) == Ok(Kind::Directory)
    }

    pub fn moved_directories(&mut self) -> Vec<Ino> {
        self.moves.retain(|&ino, _| self.inodes.get(ino).is_some_and(|it| it.is_in_kernel()));
        self.moves.keys().copied().collect()
    }

    /// Takes the leader's answer to a question asked at `asked`. Tells whether the caller is the one
    /// to lead the kernel there.
    pub fn take_parent(&mut self, ino: Ino, parent: Option<Ino>, asked: Instant) -> bool {
        let Some(&Move { from, applied_by }) = self.moves.get(&ino) else { return false };
        if parent != Some(from) || asked > applied_by {
            self.moves.remove(&ino);
        }
        parent.is_some_and(|parent| parent != from)
    }
}
