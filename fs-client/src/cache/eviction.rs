//! Keeps the cache within its memory, and gives back what is idle.

use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::Kind;

use super::Cache;
use super::names::Entry;

/// Names and directories that one step looks at, which bounds how long the cache is locked.
const EVICTED_AT_ONCE: usize = 8192;

impl Cache {
    pub fn clean_up(&mut self) {
        let finished = self.queue.finished();
        self.queued.retain(|_, position| *position > finished);
        self.relinked.retain(|_, position| *position > finished);
        self.exclusive.release_idle(|ino| self.queued.contains_key(&ino));
        self.leases.clean_up();
        let now = self.leases.now().moment;
        for key in self.leases.take_idle() {
            self.release_if_unused(key, now);
        }
        self.recent_lookups.clean_up();
        let dropped = self.inodes.clean_up(|ino, inode| {
            self.queued.contains_key(&ino)
                || self.open.contains(ino)
                || self.exclusive.contains(ino)
                || self.pinned.contains(&ino)
                || self.losses.contains(ino) && inode.attr().links > 0
        });
        dropped.into_iter().for_each(|ino| _ = self.losses.take(ino));
    }

    /// Tells whether another step is due.
    pub fn evict_some(&mut self) -> bool {
        let (mut work, before) = (0, self.directories.bytes());
        // Each directory gets a second chance.
        for _ in 0..2 * self.directories.len() {
            if self.directories.bytes() <= self.max_bytes || work >= EVICTED_AT_ONCE {
                break;
            }
            work += 1 + self.directories.next_unused().map_or(0, |ino| self.evict_from(ino, false));
        }
        self.max_bytes < self.directories.bytes()
            && (self.directories.bytes() < before || work >= EVICTED_AT_ONCE)
    }

    /// Returns how many names it dropped.
    pub(super) fn evict_from(&mut self, ino: Ino, is_whole: bool) -> usize {
        let (now, unsent) = (self.leases.now().moment, self.unsent_through(ino));
        let evicted = self.directories.change(ino, |names| {
            names.unsent_through = names.unsent_through.max(unsent);
            // Each time costs a pass over all of them.
            let share = if is_whole { usize::MAX } else { names.size().0 / 16 };
            names.evict(EVICTED_AT_ONCE.max(share), now)
        });
        let count = evicted.len();
        self.discard_names(ino, evicted);
        let is_changing = self.listing_unsent_through(ino) > self.queue.finished();
        if !is_changing && self.directories.remove_if_empty(ino) {
            self.release_if_unused(ino, now);
        }
        count
    }

    /// For entries that the cache no longer has. The kernel holds on to their inodes otherwise.
    pub(super) fn discard_names(&mut self, parent: Ino, entries: Vec<(Box<[u8]>, Entry)>) {
        for (name, entry) in entries {
            let Some(ino) = entry.ino() else { continue };
            self.inodes.remove_name(ino);
            // Something may be mounted on a directory.
            let is_file = |kind| kind != Kind::Directory;
            if self.inodes.get(ino).is_some_and(|it| it.is_in_kernel() && is_file(it.kind))
                && !self.open.contains(ino)
            {
                self.kernel.evict_name(parent, &name);
            }
        }
    }
}
