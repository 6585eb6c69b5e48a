//! The caches above this one.

use std::ops::Range;

use ringfs_common::cluster::ids::Ino;
use tokio::sync::{oneshot, watch};

/// How the kernel is to give up a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Removal {
    /// It asks before it uses the name again. Mounts and working directories below it stay.
    Expire,
    Drop,
}

/// No method may block, for the cache may be locked. A receiver resolves when the work is done.
pub trait KernelCache: Send + Sync {
    fn invalidate_attributes(&self, ino: Ino);

    /// The kernel first sends those that a mapping has changed.
    fn invalidate_range(&self, ino: Ino, bytes: Range<u64>) -> oneshot::Receiver<()>;

    fn invalidate_pages(&self, ino: Ino) -> oneshot::Receiver<()> {
        self.invalidate_range(ino, 0..u64::MAX)
    }

    /// It waits for the directory's lock, and so for the calls that are under way in it.
    fn invalidate_name(&self, parent: Ino, name: &[u8], how: Removal) -> oneshot::Receiver<()>;

    /// Has the kernel walk a path from the mount's root, and tells whether it got to the end.
    fn look_up(&self, path: &[u8]) -> oneshot::Receiver<bool>;

    /// The pid that the calls of such a walk come with, while one is under way.
    fn walker(&self) -> watch::Receiver<Option<u32>>;

    /// Otherwise [`Removal::Expire`] drops them.
    fn can_expire_names(&self) -> bool;

    /// Drops a name, after all that somebody waits for.
    fn evict_name(&self, parent: Ino, name: &[u8]);
}
