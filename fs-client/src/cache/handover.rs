//! Makes way for another client's exclusive lease, which needs all shared ones gone.
//!
//! The kernel may keep what it was lent for seconds. So it is made to give that up first, with
//! nobody waiting: a program that holds the directory's lock may be waiting for the other client.

use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::lease::Item;
use ringfs_common::wire::namespace::Cookie;
use tokio::time::Instant;

use super::Cache;
use super::leases::{Moment, Ticket};

/// Of a larger directory, what the kernel has is left to time out.
const MAX_NAMES: usize = 65_536;
/// More would take up too much of the turn.
const MAX_LISTED_EACH_TURN: usize = 8192;

/// All that the kernel may keep under one lease.
pub struct Withdrawal {
    pub directory: Ino,
    pub names: Vec<Box<[u8]>>,
    pub inodes: Vec<Ino>,
    /// When the kernel last renewed a name, which it does without the directory's lock.
    pub name_renewed: Option<Instant>,
    began: Ticket,
}

impl Cache {
    /// For a recall that has just been taken.
    pub fn begin_withdrawal(&mut self, item: &Item) -> Option<Withdrawal> {
        let directory = match *item {
            Item::Lease(key) => key,
            Item::Name(parent, _) if self.exclusive.contention.has_rival(parent) => parent,
            _ => return None,
        };
        let (now, began) = (self.leases.now().moment, self.leases.ticket());
        let lease = self.leases.get_mut(directory)?;
        let names = self.directories.get(directory);
        if lease.kernel_until <= now
            || lease.withdrawal.is_some()
            || self.inodes.get(directory)?.is_arriving
            || names.is_some_and(|names| names.size().0 > MAX_NAMES)
            || !self.kernel.can_expire_names()
        {
            return None;
        }
        lease.withdrawal = Some(began);
        let children = names.into_iter().flat_map(|names| names.iter()).map(|(_, ino)| ino);
        let is_lent = |&ino: &Ino| {
            self.inodes.get(ino).is_some_and(|it| it.key(ino) == directory && now < it.kernel_until)
        };
        Some(Withdrawal {
            directory,
            names: names.map(|names| names.lent(now)).unwrap_or_default(),
            inodes: children.chain(self.open.all()).chain([directory]).filter(is_lent).collect(),
            name_renewed: lease.name_renewed,
            began,
        })
    }

    /// The kernel has given it all up.
    pub fn finish_withdrawal(&mut self, Withdrawal { directory, inodes, began, .. }: Withdrawal) {
        let now = self.leases.now().moment;
        let Some(lease) = self.leases.get_mut(directory).filter(|it| it.withdrawal == Some(began))
        else {
            return;
        };
        (lease.withdrawal, lease.kernel_until) = (None, Moment::default());
        let is_unused = lease.is_wanted;
        self.directories.change_if_cached(directory, |names| names.mark_none_lent());
        for ino in inodes {
            if let Some(inode) = self.inodes.get_mut(ino).filter(|it| it.key(ino) == directory) {
                inode.kernel_until = Moment::default();
            }
        }
        if is_unused {
            self.release_if_unused(directory, now);
        }
    }

    /// Whether a call that needs the leader does better to wait for the directory's exclusive lease.
    pub fn wants_turn(&self, ino: Ino) -> bool {
        let now = self.leases.now();
        self.exclusive.contention.takes_turns(ino)
            && self.exclusive.granted(ino).is_none()
            && (self.exclusive.contains(ino) || self.exclusive.may_request(ino))
            && now.is_valid()
            && !self.leases.is_lent(ino, now.moment)
    }

    /// The others cannot have their turns while this mount keeps its shared lease.
    pub fn make_way(&mut self, ino: Ino) {
        let now = self.leases.now().moment;
        if !self.leases.is_lent(ino, now) && self.exclusive.granted(ino).is_none() {
            self.leases.release(ino);
        }
    }

    pub fn request_turn(&mut self, ino: Ino) {
        self.exclusive.contention.note_waiting(ino);
        self.request_exclusive(ino);
    }

    /// Where to go on with the listing, if a turn has begun without it.
    pub fn listing_for_turn(&mut self, ino: Ino) -> Option<Cookie> {
        self.exclusive.granted(ino).filter(|_| self.exclusive.contention.takes_turns(ino))?;
        self.exclusive.note_lookup(ino);
        let (names, lease) =
            (self.directories.get(ino)?, self.valid_lease(ino, self.leases.now())?);
        let is_wanted = !names.is_complete(lease) && names.size().0 <= MAX_LISTED_EACH_TURN;
        is_wanted.then(|| names.listed_through(lease))
    }

    /// Another client waits for the directory. Returns when to call again, if it must wait longer.
    pub fn recall_exclusive(&mut self, ino: Ino) -> Option<Instant> {
        self.exclusive.recall(ino)
    }

    pub fn end_turn(&mut self, ino: Ino) -> Option<Instant> {
        self.exclusive.end_turn(ino)
    }
}
