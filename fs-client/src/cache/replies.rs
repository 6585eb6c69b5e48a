//! Takes in what the leader has answered to a query.

use std::ops::RangeInclusive;

use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::Attr;
use ringfs_common::wire::lease::Grant;
use ringfs_common::wire::namespace::{Cookie, FsError, Listing};

use super::Cache;
use super::leases::{LeaseId, Ticket};
use crate::error::Result;

/// A part of the listing costs about as much as one lookup for this many of its names.
const NAMES_PER_MISS: usize = 16;
/// Lookups that the leader answers before a part of the listing is fetched instead.
const MISSES_BEFORE_LISTING: RangeInclusive<usize> = 4..=128;

impl Cache {
    /// Takes attributes from the leader, unless newer ones are known.
    pub fn merge(&mut self, attr: &Attr) {
        let (ino, has_queued) = (attr.ino, self.has_queued(attr.ino));
        let Some(inode) = self.inodes.get_mut(ino) else {
            self.inodes.insert(attr);
            return;
        };
        let is_taken = !has_queued && attr.version >= inode.attr().version;
        if is_taken {
            inode.set_attr(attr);
        }
        // A renewal can show our own change before its reply arrives.
        let own_changes = || self.data_changes_in_flight.iter().filter(|&&it| it == ino).count();
        let is_foreign = attr.data_version > inode.data_version
            && attr.data_version.0 > inode.data_version.0 + own_changes() as u64;
        if is_foreign {
            inode.data_version = attr.data_version;
        }
        // The leader recalls nothing of such an inode.
        let is_uncovered = attr.cutting
            || attr.former_class.is_some()
            || attr.links == 0 && inode.made_under == Default::default();
        if is_uncovered && inode.lease != LeaseId::default() {
            self.mark_stale(ino);
        }
        if let Some(file) = self.open.get(ino) {
            file.update_attr(attr);
        }
        if is_foreign {
            self.mark_pages_stale(ino);
        }
    }

    /// The leader no longer has the inode. A file's contents have gone with it.
    pub fn mark_removed(&mut self, ino: Ino) -> Result<()> {
        let inode = self.inodes.get_mut(ino).filter(|_| !self.open.contains(ino));
        let inode = inode.ok_or(FsError::Stale)?;
        inode.set_attr(&Attr { links: 0, ..inode.attr() });
        Ok(())
    }

    pub fn mark_pages_stale(&mut self, ino: Ino) {
        let Some(inode) = self.inodes.get_mut(ino) else { return };
        inode.mark_pages_stale();
        if let Some(file) = self.open.get(ino) {
            file.forget_contents();
            // It also makes the kernel pass over a size that is on its way there.
            if inode.may_have_pages {
                drop(self.kernel.invalidate_pages(ino));
            }
        }
    }

    fn take_grant(&mut self, key: Ino, grant: &Grant, ticket: Ticket) -> Option<LeaseId> {
        (grant.epoch == self.leases.epoch()).then(|| self.leases.take_grant(key, ticket)).flatten()
    }

    /// For the reply's inode at `index`, to the request of `ticket`.
    pub fn take_attr(&mut self, attr: &Attr, (grant, index): (&Grant, usize), ticket: Ticket) {
        self.merge(attr);
        let Some(&Some(key)) = grant.keys.get(index) else { return };
        if let Some(lease) = self.take_grant(key, grant, ticket)
            && self.leases.is_unchanged_since(attr.ino, ticket)
            && !self.has_queued(attr.ino)
        {
            self.cover(attr.ino, key, lease);
        }
    }

    pub(super) fn cover(&mut self, ino: Ino, key: Ino, lease: LeaseId) {
        let Some(inode) = self.inodes.get_mut(ino) else { return };
        let has_moved = inode.key(ino) != key;
        (inode.lease, inode.is_own_key) = (lease, key == ino);
        if key != ino {
            inode.parent = key;
        }
        // What the kernel still has of it now counts under this lease.
        if has_moved && self.leases.now().moment < inode.kernel_until {
            self.leases.expect(key).note_lent(inode.kernel_until);
        }
    }

    fn take_names_grant(&mut self, ino: Ino, grant: &Grant, ticket: Ticket) -> Option<LeaseId> {
        grant.has_names.then(|| self.take_grant(ino, grant, ticket)).flatten()
    }

    fn take_name(
        &mut self,
        (parent, name): (Ino, &[u8]),
        ino: Option<Ino>,
        cookie: Option<Cookie>,
        lease: Option<LeaseId>,
    ) {
        let known = self.leases.id(parent).zip(self.directories.get(parent));
        if lease.is_some() || known.is_none_or(|(held, names)| names.find(name, held).is_none()) {
            self.set_name((parent, name), ino, cookie, lease);
        }
    }

    pub fn take_entry(
        &mut self,
        (parent, name): (Ino, &[u8]),
        (attr, grant): &(Option<Attr>, Grant),
        ticket: Ticket,
    ) {
        attr.iter().for_each(|attr| self.take_attr(attr, (grant, 0), ticket));
        let lease = self.take_names_grant(parent, grant, ticket);
        self.take_name((parent, name), attr.as_ref().map(|attr| attr.ino), None, lease);
        self.directories.change(parent, |names| names.misses += usize::from(lease.is_some()));
    }

    pub fn take_listing(
        &mut self,
        after: Cookie,
        (listing, grant): (&Listing, &Grant),
        ticket: Ticket,
    ) {
        let ino = listing.directory.ino;
        self.take_attr(&listing.directory, (grant, 0), ticket);
        if let Some(inode) = self.inodes.get_mut(ino) {
            inode.parent = listing.parent;
        }
        let lease = self.take_names_grant(ino, grant, ticket);
        for (index, entry) in (1..).zip(&listing.entries) {
            self.take_attr(&entry.attr, (grant, index), ticket);
            self.take_name((ino, &entry.name.0), Some(entry.attr.ino), Some(entry.cookie), lease);
        }
        let last = listing.entries.last().map_or(after, |entry| entry.cookie);
        let gone = self.directories.change(ino, |names| {
            (names.misses, names.is_used) = (0, true);
            let lease = lease.filter(|&lease| names.note_listed(lease, after, last));
            lease.filter(|_| listing.is_last).map(|lease| names.complete(lease))
        });
        self.discard_names(ino, gone.unwrap_or_default());
    }

    /// Where to go on with the listing, if that is now cheaper than asking for each name.
    pub fn wanted_listing(&self, ino: Ino) -> Option<Cookie> {
        let (names, lease) =
            (self.directories.get(ino)?, self.valid_lease(ino, self.leases.now())?);
        let (least, most) = MISSES_BEFORE_LISTING.into_inner();
        let limit = (names.size().0 / NAMES_PER_MISS).clamp(least, most);
        (names.misses >= limit).then(|| names.listed_through(lease))
    }
}
