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
/// A walk fails while a rename between directories is under way, and always if the user may not go there.
const MAX_FAILED_WALKS: u8 = 32;

pub struct Move {
    kernel_parent: Ino,
    /// The parent that the latest move takes it from, and when that was recalled.
    leaves: Ino,
    recalled: Instant,
    failed_walks: u8,
}

impl Cache {
    pub(super) fn note_move(&mut self, ino: Ino, leaves: Ino) {
        let kernel_parent = self.moves.get(&ino).map_or(leaves, |it| it.kernel_parent);
        let recalled = Instant::now();
        self.moves.insert(ino, Move { kernel_parent, leaves, recalled, failed_walks: 0 });
    }

    /// Whether the kernel must be led to some before it has these attributes.
    pub fn has_moves_before(&self, ino: Ino) -> bool {
        !self.moves.is_empty() && self.has_valid_leases() && self.kind(ino) == Ok(Kind::Directory)
    }

    pub fn moved_directories(&mut self) -> Vec<Ino> {
        self.moves.retain(|&ino, _| self.inodes.get(ino).is_some_and(|it| it.is_in_kernel()));
        self.moves.keys().copied().collect()
    }

    pub fn kernel_has_elsewhere(&self, ino: Ino, parent: Ino) -> bool {
        self.moves.get(&ino).is_some_and(|it| it.kernel_parent != parent)
    }

    /// The kernel has it in `parent`, as the leader said in answer to a question of `asked`.
    pub fn note_followed(&mut self, ino: Ino, parent: Ino, asked: Instant) {
        let Some(latest) = self.moves.get_mut(&ino) else { return };
        latest.kernel_parent = parent;
        let is_over = parent != latest.leaves || asked > latest.recalled + MAX_DELAY;
        if is_over && latest.recalled <= asked {
            self.forget_move(ino);
        }
    }

    pub fn note_failed_walk(&mut self, ino: Ino) {
        let Some(latest) = self.moves.get_mut(&ino) else { return };
        latest.failed_walks += 1;
        if latest.failed_walks == MAX_FAILED_WALKS {
            self.forget_move(ino);
        }
    }

    pub fn forget_move(&mut self, ino: Ino) {
        self.moves.remove(&ino);
    }
}
