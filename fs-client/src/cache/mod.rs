//! What this mount knows of the namespace, and under which leases. Nothing here waits.
//!
//! A name or an inode is **current** while the lease that it was fetched under lasts, and has not
//! been recalled. The kernel may keep only what is current, and never for longer than the lease.

mod answers;
mod changes;
mod contention;
mod directories;
mod eviction;
mod exclusive;
mod handover;
mod inodes;
mod kernel;
mod leases;
mod losses;
mod moved;
mod names;
mod open;
mod own_changes;
mod recalls;
mod repeated_rename;
mod replies;
mod siblings;
mod symlinks;

use std::collections::HashMap;
use std::sync::Arc;

use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::{Attr, Kind};
use ringfs_common::wire::namespace::FsError;

pub use self::answers::{CachedAttr, CachedEntry};
pub use self::changes::names_of;
use self::directories::Directories;
use self::exclusive::ExclusiveLeases;
pub use self::handover::Withdrawal;
use self::inodes::{CachedInode, Inodes};
pub use self::kernel::{KernelCache, Removal};
pub use self::leases::Ticket;
use self::leases::{LeaseId, Leases, Now};
use self::losses::Losses;
use self::moved::Move;
use self::open::OpenSet;
pub use self::open::OpenState;
pub use self::own_changes::privileges;
pub use self::recalls::KernelWork;
use self::repeated_rename::RecentLookups;
pub use self::siblings::Order;
use self::symlinks::Symlinks;
use crate::error::{CallError, Result};
use crate::options::Options;
use crate::session::{Deadline, Position, Queue};

pub struct Cache {
    kernel: Arc<dyn KernelCache>,
    queue: Arc<Queue>,
    inodes: Inodes,
    directories: Directories,
    /// For `directories`, with their inodes.
    max_bytes: usize,
    pub leases: Leases,
    exclusive: ExclusiveLeases,
    pub open: OpenSet,
    pub symlinks: Symlinks,
    losses: Losses,
    recent_lookups: RecentLookups,
    /// While there is any, the kernel is lent no directory's attributes, so that it asks on each walk.
    moves: HashMap<Ino, Move>,
    /// For each inode, the last operation whose effect it has and the leader may not.
    queued: HashMap<Ino, Position>,
    /// For each file, the last change to its names that the leader has yet to decide.
    relinked: HashMap<Ino, Position>,
    /// The files whose contents the batch in flight changes, once for each such operation.
    data_changes_in_flight: Vec<Ino>,
    /// Those that calls under way are going to give the kernel, once for each call.
    pinned: Vec<Ino>,
}

impl Cache {
    pub fn new(
        kernel: Arc<dyn KernelCache>,
        queue: Arc<Queue>,
        leases_valid_until: Arc<Deadline>,
        options: &Options,
    ) -> Self {
        let is_dir_sync = options.flags.dir_sync || options.flags.sync;
        Self {
            kernel,
            exclusive: ExclusiveLeases::new(queue.clone(), !is_dir_sync),
            queue,
            inodes: Inodes::default(),
            directories: Directories::default(),
            max_bytes: (options.memory / 2).try_into().unwrap_or(usize::MAX),
            leases: Leases::new(leases_valid_until),
            open: OpenSet::default(),
            symlinks: Symlinks::default(),
            losses: Losses::default(),
            recent_lookups: RecentLookups::default(),
            moves: HashMap::new(),
            queued: HashMap::new(),
            relinked: HashMap::new(),
            data_changes_in_flight: Vec::new(),
            pinned: Vec::new(),
        }
    }

    fn inode(&self, ino: Ino) -> Result<&CachedInode> {
        Ok(self.inodes.get(ino).ok_or(FsError::Stale)?)
    }

    /// The newest that are known, current or not.
    pub fn attr(&self, ino: Ino) -> Result<Attr> {
        Ok(self.inode(ino)?.attr())
    }

    pub fn kind(&self, ino: Ino) -> Result<Kind> {
        Ok(self.inode(ino)?.kind)
    }

    fn has_valid_leases(&self) -> bool {
        self.leases.now().is_valid()
    }

    fn valid_lease(&self, key: Ino, now: Now) -> Option<LeaseId> {
        self.leases.id(key).filter(|_| now.is_valid())
    }

    fn current_inode(&self, ino: Ino, now: Now) -> Option<&CachedInode> {
        let inode = self.inodes.get(ino)?;
        (self.valid_lease(inode.key(ino), now)? == inode.lease).then_some(inode)
    }

    pub fn current_attr(&self, ino: Ino) -> Option<Attr> {
        self.current_inode(ino, self.leases.now()).map(CachedInode::attr)
    }

    pub fn is_current(&self, ino: Ino) -> bool {
        self.current_inode(ino, self.leases.now()).is_some()
    }

    /// What the name leads to. `None` if only the leader knows.
    fn current_name(&self, parent: Ino, name: &[u8], now: Now) -> Option<Option<Ino>> {
        self.directories.get(parent)?.find(name, self.valid_lease(parent, now)?)
    }

    /// As [`Self::current_name`], if the inode is current too.
    pub fn find(&self, parent: Ino, name: &[u8]) -> Option<Option<Ino>> {
        let now = self.leases.now();
        let found = self.current_name(parent, name, now)?;
        found.is_none_or(|ino| self.current_inode(ino, now).is_some()).then_some(found)
    }

    /// What the kernel may have under the name, current or not.
    pub fn last_seen(&self, parent: Ino, name: &[u8]) -> Option<Ino> {
        self.directories.get(parent)?.entry(name)?.ino()
    }

    /// Only a file that is current, and has one name, is known to be elsewhere.
    pub fn may_be_below(&self, ino: Ino, directory: Ino) -> bool {
        /// What was seen at different times can form a loop.
        const MAX_DEPTH: usize = 4096;
        let parent = |&ino: &Ino| Some(self.inodes.get(ino)?.parent).filter(|&it| it != ino);
        self.current_inode(ino, self.leases.now()).is_none_or(|inode| inode.is_own_key)
            || std::iter::successors(parent(&ino), parent).take(MAX_DEPTH).any(|it| it == directory)
    }

    /// The directory of an inode that no other client can know of yet.
    pub fn private_directory(&self, ino: Ino) -> Option<Ino> {
        let inode = self.inodes.get(ino)?;
        let is_private = self.exclusive.granted(inode.parent)? == inode.made_under;
        (is_private && self.has_valid_leases()).then_some(inode.parent)
    }

    /// How far the queue must be done before the leader knows the inode as this client does.
    pub fn unsent_through(&self, ino: Ino) -> Position {
        self.queued.get(&ino).max(self.relinked.get(&ino)).copied().unwrap_or_default()
    }

    fn has_queued(&self, ino: Ino) -> bool {
        self.unsent_through(ino) > self.queue.finished()
    }

    /// Likewise for a name.
    pub fn name_unsent_through(&self, parent: Ino, name: &[u8]) -> Position {
        let Some(names) = self.directories.get(parent) else { return self.unsent_through(parent) };
        // Each name that an operation in the queue has changed is known, unless it was dropped since.
        let is_untouched = self.exclusive.granted(parent).is_some()
            && self.leases.id(parent).is_some_and(|lease| names.find(name, lease).is_none());
        let own = if is_untouched { Position::default() } else { self.unsent_through(parent) };
        own.max(names.unsent_through)
    }

    /// Likewise for all names of a directory.
    pub fn listing_unsent_through(&self, ino: Ino) -> Position {
        let names = self.directories.get(ino).map(|names| names.unsent_through);
        self.unsent_through(ino).max(names.unwrap_or_default())
    }

    /// Until a publish of ours is answered, another client's change can pass for it.
    pub fn has_data_change_in_flight(&self, ino: Ino) -> bool {
        self.data_changes_in_flight.contains(&ino)
    }

    /// For the next sync of a file that is no longer open, and of its directory if no call has told of it.
    pub fn keep_loss(&mut self, ino: Ino, error: &CallError, is_reported: bool) {
        if let Some(inode) = self.inodes.get(ino).filter(|inode| inode.attr().links > 0) {
            // That of a file which was opened by its handle is not known.
            let is_known = self.inodes.get(inode.parent).is_some_and(is_live_directory);
            self.losses.record(ino, error);
            if !is_reported {
                self.losses.record(if is_known { inode.parent } else { Ino::ROOT }, error);
            }
        }
    }

    pub fn take_loss(&mut self, ino: Ino) -> Option<CallError> {
        self.losses.take(ino)
    }

    /// A loss that the sync of some directory has yet to report.
    pub fn unreported_loss(&self) -> Option<CallError> {
        let mut losses = self.losses.iter();
        let found = losses.find(|&(ino, _)| self.inodes.get(ino).is_some_and(is_live_directory));
        found.map(|(_, error)| error.clone())
    }

    /// Keeps an inode in the cache, from when it gets there until [`Self::unpin`].
    pub fn pin(&mut self, ino: Ino) {
        self.pinned.push(ino);
    }

    pub fn unpin(&mut self, ino: Ino) {
        if let Some(position) = self.pinned.iter().position(|&pinned| pinned == ino) {
            self.pinned.swap_remove(position);
        }
    }

    /// The attributes must be fetched again, by this client and by the kernel.
    fn mark_stale(&mut self, ino: Ino) {
        self.leases.note_change(ino);
        let now = self.leases.now().moment;
        let Some(inode) = self.inodes.get_mut(ino) else { return };
        inode.lease = LeaseId::default();
        if now < inode.kernel_until {
            self.kernel.invalidate_attributes(ino);
        }
    }

    /// Sets what a name leads to. The inode is in the cache.
    fn set_name(
        &mut self,
        (parent, name): (Ino, &[u8]),
        ino: Option<Ino>,
        cookie: Option<ringfs_common::wire::namespace::Cookie>,
        lease: Option<LeaseId>,
    ) {
        let former = self.directories.change(parent, |names| {
            names.is_used = true;
            names.set(name, ino, cookie, lease)
        });
        if former != ino {
            ino.into_iter().for_each(|ino| self.inodes.add_name(ino));
            former.into_iter().for_each(|ino| self.inodes.remove_name(ino));
        }
        if let Some(inode) = ino.and_then(|ino| self.inodes.get_mut(ino))
            && inode.is_own_key
        {
            inode.parent = parent;
        }
    }
}

fn is_live_directory(inode: &CachedInode) -> bool {
    inode.kind == Kind::Directory && inode.attr().links > 0
}
