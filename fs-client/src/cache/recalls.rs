//! Gives up what the leader recalls.

use std::time::Duration;

use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::{Kind, Name};
use ringfs_common::wire::lease::{Item, LeaseNews, LeaseReport};

use tokio::time::Instant;

use super::Cache;
use super::leases::Moment;
use crate::session::Position;

/// A directory counts as contended for this long after names were recalled in quick succession.
const CONTENTION_PERIOD: Duration = Duration::from_secs(2);
const QUICK_SUCCESSION: Duration = Duration::from_secs(1);
/// With this many recalls and no use between them, a lease only slows the others down.
const MAX_RECALLS_SINCE_USE: u8 = 8;
/// A lease that was used within this time is not given up at another's first request.
const IN_USE: Duration = Duration::from_millis(100);
/// Longer than the kernel takes to act on an answer.
const JUST_NOW: Duration = Duration::from_millis(100);

/// What the kernel must still be made to drop before a recall is finished. Each kind waits for a
/// directory's lock.
pub enum KernelWork {
    /// An inode whose first answer may still be on its way through `parent`.
    Arriving { ino: Ino, parent: Ino },
    Name {
        parent: Ino,
        name: Name,
        is_directory: bool,
        /// When the kernel last renewed a name in the directory, if that was just now.
        renewed: Option<Instant>,
        until: Moment,
    },
    /// Unless it is in use, the kernel then forgets the directory, and need not be led to it.
    Move { parent: Ino, name: Name },
}

impl Cache {
    /// From now on the item is not used, nor given to the kernel.
    pub fn recall(&mut self, item: Item) -> Option<KernelWork> {
        let now = self.leases.now().moment;
        match item {
            Item::Inode(ino) => {
                self.give_up_exclusive(ino);
                self.mark_stale(ino);
                let inode = self.inodes.get_mut(ino).filter(|inode| now < inode.kernel_until)?;
                if !inode.is_arriving {
                    inode.kernel_until = Moment::default();
                }
                inode.is_arriving.then_some(KernelWork::Arriving { ino, parent: inode.parent })
            }
            Item::Name(parent, name) => self.recall_name(parent, name, now),
            Item::Lease(key) => {
                self.recall_lease(key, now);
                None
            }
            Item::Move { ino, parent, name } => {
                self.inodes.get(ino).filter(|inode| inode.is_in_kernel())?;
                self.note_move(ino, parent);
                Some(KernelWork::Move { parent, name })
            }
        }
    }

    /// The leader must have the changes up to here before the one that the recall is for. A write
    /// to an open file does not wait for its directory's exclusive lease.
    pub fn answered_through(&self, item: &Item) -> Option<Position> {
        let Item::Inode(ino) = *item else { return None };
        let position = self.queued.get(&ino).filter(|_| self.kind(ino) == Ok(Kind::File));
        position.copied().filter(|&position| position > self.queue.finished())
    }

    fn recall_lease(&mut self, key: Ino, now: Moment) {
        self.exclusive.contention.note_rival(key);
        self.give_up_exclusive(key);
        let is_in_use = self.leases.get_mut(key).is_some_and(|lease| {
            lease.contended_until = now.after(CONTENTION_PERIOD);
            !std::mem::replace(&mut lease.is_wanted, true) && now < lease.last_used.after(IN_USE)
        });
        if self.exclusive.contention.gives_way(key) {
            self.make_way(key);
        } else if !is_in_use {
            self.release_if_unused(key, now);
        }
    }

    fn recall_name(&mut self, parent: Ino, name: Name, now: Moment) -> Option<KernelWork> {
        self.exclusive.contention.note_rival(parent);
        self.give_up_exclusive(parent);
        self.leases.note_change(parent);
        let entry = self.directories.change_if_cached(parent, |names| {
            names.mark_unknown(&name.0, false).map(|entry| *entry)
        });
        let in_kernel = entry.flatten().filter(|entry| now < entry.kernel_until);
        let (mut is_idle, mut renewed) = (true, None);
        if let Some(lease) = self.leases.get_mut(parent) {
            let is_repeated = lease.last_recall.is_some_and(|at| now < at.after(QUICK_SUCCESSION));
            if is_repeated || in_kernel.is_some() {
                lease.contended_until = now.after(CONTENTION_PERIOD);
            }
            lease.last_recall = Some(now);
            lease.recalls_since_use = lease.recalls_since_use.saturating_add(1);
            is_idle = lease.recalls_since_use >= MAX_RECALLS_SINCE_USE;
            renewed = lease.name_renewed.filter(|at| at.elapsed() < JUST_NOW);
        }
        if is_idle {
            self.release_if_unused(parent, now);
        }
        let entry = in_kernel?;
        let kind = entry.ino().and_then(|ino| self.kind(ino).ok());
        let is_directory = kind.is_none_or(|kind| kind == Kind::Directory);
        Some(KernelWork::Name { parent, name, is_directory, renewed, until: entry.kernel_until })
    }

    /// The kernel has dropped a name that it could have used until then.
    pub fn finish_name_recall(&mut self, parent: Ino, name: &Name, until: Moment) {
        self.directories.change_if_cached(parent, |names| {
            if let Some(entry) = names.entry_mut(&name.0).filter(|it| it.kernel_until == until) {
                entry.kernel_until = Moment::default();
            }
        });
    }

    /// Another client is about to change the directory, and will find it leased.
    fn give_up_exclusive(&mut self, ino: Ino) {
        if self.exclusive.contains(ino) && !self.exclusive.contention.takes_turns(ino) {
            self.exclusive.recall(ino);
        }
    }

    pub(super) fn release_if_unused(&mut self, key: Ino, now: Moment) {
        let is_changing = self.listing_unsent_through(key) > self.queue.finished();
        if !self.leases.is_lent(key, now) && !is_changing && !self.exclusive.contains(key) {
            self.leases.release(key);
        }
    }

    /// Takes all of the reply to `report` but its recalls, which come between the two calls.
    /// Tells whether a new epoch has begun.
    pub fn take_epoch(&mut self, report: &LeaseReport, news: &LeaseNews) -> bool {
        let is_new = news.epoch != self.leases.epoch();
        if is_new {
            self.leases.begin_epoch(news.epoch);
        } else {
            self.leases.confirm(report);
        }
        if self.leases.have_lapsed_unreclaimed() {
            self.release_all();
        }
        is_new
    }

    /// `sent` is when the renewal was sent, by the session's clock.
    pub fn extend_leases(&mut self, sent: Duration) {
        self.leases.extend(sent);
    }

    /// Only once the leases are no longer valid.
    pub fn release_all(&mut self) {
        self.exclusive.release_all();
        self.leases.release_all();
    }
}
