//! What the kernel is given, and for how long it may keep it.

use std::time::Duration;

use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::{Attr, Kind};
use ringfs_common::wire::namespace::{Cookie, Entry, FsError, Listing};

use tokio::time::Instant;

use super::Cache;
use super::leases::{Moment, Now, Ticket};
use crate::error::{CallError, Result};

/// About what the kernel takes in one call.
const LISTED_AT_ONCE: usize = 256;

pub struct CachedAttr {
    pub attr: Attr,
    pub ttl: Duration,
}

/// A name and its inode, of which the kernel takes a reference.
pub struct CachedEntry {
    pub attr: Attr,
    pub name_ttl: Duration,
    pub attr_ttl: Duration,
}

impl CachedEntry {
    /// For an answer that has one time for both.
    pub fn ttl(&self) -> Duration {
        self.name_ttl.min(self.attr_ttl)
    }
}

impl Cache {
    /// With this client's unpublished writes.
    pub fn attr_with_writes(&self, ino: Ino) -> Result<Attr> {
        let mut attr = self.attr(ino)?;
        if let Some(file) = self.open.get(ino) {
            file.apply_unpublished(&mut attr);
        }
        Ok(attr)
    }

    fn lend(&mut self, key: Ino, now: Now) -> Option<(Duration, Moment)> {
        let lease = self.leases.get_mut(key)?;
        if self.exclusive.contention.has_rival(key) {
            lease.note_use(now.moment);
            return None;
        }
        lease.lend(now)
    }

    fn lend_attr(&mut self, ino: Ino, now: Now) -> Result<CachedAttr> {
        let attr = self.attr_with_writes(ino)?;
        if attr.kind == Kind::Directory {
            self.recent_lookups.note_checked(ino, self.leases.ticket());
        }
        let key = self.current_inode(ino, now).map(|inode| inode.key(ino));
        let key = key.filter(|_| attr.kind != Kind::Directory || self.moves.is_empty());
        let lent = key.and_then(|key| self.lend(key, now));
        let (ttl, until) = lent.unwrap_or_default();
        if let Some(inode) = self.inodes.get_mut(ino) {
            inode.kernel_until = inode.kernel_until.max(until);
        }
        Ok(CachedAttr { attr, ttl })
    }

    /// For a call on the inode itself, which shows that the kernel has it.
    pub fn attr_for_kernel(&mut self, ino: Ino) -> Result<CachedAttr> {
        self.note_arrived(ino);
        self.lend_attr(ino, self.leases.now())
    }

    pub fn note_arrived(&mut self, ino: Ino) {
        if let Some(inode) = self.inodes.get_mut(ino) {
            inode.is_arriving = false;
        }
    }

    fn lend_name(&mut self, parent: Ino, name: &[u8], ino: Ino, now: Now) -> Option<Duration> {
        self.current_name(parent, name, now)?.filter(|&found| found == ino)?;
        let (ttl, until) = self.lend(parent, now)?;
        self.directories.change(parent, |names| {
            names.is_used = true;
            names.entry_mut(name).map(|entry| entry.kernel_until = entry.kernel_until.max(until))
        })?;
        Some(ttl)
    }

    /// The kernel takes a reference.
    pub fn entry_for_kernel(
        &mut self,
        ino: Ino,
        place: Option<(Ino, &[u8])>,
    ) -> Result<CachedEntry> {
        let now = self.leases.now();
        let CachedAttr { attr, ttl } = self.lend_attr(ino, now)?;
        let name_ttl = place.and_then(|(parent, name)| self.lend_name(parent, name, ino, now));
        let inode = self.inodes.get_mut(ino).ok_or(FsError::Stale)?;
        // A recall can wait for a new inode only by the lock of the directory that it comes from.
        let is_new = !inode.is_in_kernel();
        let may_keep =
            !is_new || name_ttl.is_some() && place.is_some_and(|it| it.0 == inode.parent);
        inode.is_arriving |= is_new && may_keep;
        inode.add_lookup();
        let attr_ttl = if may_keep { ttl } else { Duration::ZERO };
        Ok(CachedEntry { attr, name_ttl: name_ttl.unwrap_or_default(), attr_ttl })
    }

    /// When a lookup arrives. The result is for [`Self::finish_lookup`].
    pub fn begin_lookup(&mut self, parent: Ino) -> Ticket {
        self.note_arrived(parent);
        let now = self.leases.now().moment;
        if let Some(lease) = self.leases.get_mut(parent) {
            lease.note_use(now);
        }
        self.recent_lookups.last_checked(parent)
    }

    pub fn finish_lookup(
        &mut self,
        (parent, name): (Ino, &[u8]),
        ino: Ino,
        checked: Ticket,
    ) -> Result<CachedEntry> {
        let has_one_name =
            self.attr(ino).is_ok_and(|it| it.kind == Kind::Directory || it.links == 1);
        if has_one_name && self.recent_lookups.may_be_second(ino, parent, name, checked) {
            // So that the kernel's second attempt shows as a new call.
            self.kernel.invalidate_attributes(parent);
            return Err(CallError::Renamed);
        }
        let may_renew = self.inode(ino)?.is_in_kernel();
        let entry = self.entry_for_kernel(ino, Some((parent, name)))?;
        if entry.name_ttl.is_zero() {
            let now = self.leases.ticket();
            match has_one_name {
                true => self.recent_lookups.note_lookup(ino, parent, name, now),
                false => self.recent_lookups.forget(ino),
            }
        } else if may_renew {
            self.leases.expect(parent).name_renewed = Some(Instant::now());
        }
        Ok(entry)
    }

    /// For an entry of a listing that may be old by now. `None` if it is known to be gone.
    pub fn listed_entry_for_kernel(&mut self, parent: Ino, entry: &Entry) -> Option<CachedEntry> {
        let current = self.current_name(parent, &entry.name.0, self.leases.now());
        let ino = current.unwrap_or(Some(entry.attr.ino))?;
        if ino == entry.attr.ino && self.inodes.get(ino).is_none() {
            self.merge(&entry.attr);
        }
        self.entry_for_kernel(ino, Some((parent, &entry.name.0))).ok()
    }

    /// A directory that the kernel has under this name, whether or not it is still there.
    pub fn last_directory_for_kernel(&mut self, parent: Ino, name: &[u8]) -> Option<CachedEntry> {
        let ino = self.last_seen(parent, name)?;
        self.inodes.get(ino).filter(|it| it.kind == Kind::Directory && it.is_in_kernel())?;
        self.entry_for_kernel(ino, None).ok()
    }

    pub fn forget(&mut self, ino: Ino, lookups: u64) {
        self.inodes.forget(ino, lookups);
    }

    /// The next entries and the last cookie, if all names are current. Their attributes need not be.
    pub fn listing(&self, ino: Ino, after: Cookie) -> Option<(Listing, Cookie)> {
        let lease = self.valid_lease(ino, self.leases.now())?;
        let all = self.directories.get(ino)?;
        let mut names = all.listing(after, lease)?;
        let entries = names.by_ref().take(LISTED_AT_ONCE).map(|(cookie, name, ino)| {
            Some(Entry { cookie, name: name.into(), attr: self.inodes.get(ino)?.attr() })
        });
        let (entries, directory) = (entries.collect::<Option<_>>()?, self.inodes.get(ino)?);
        let is_last = names.next().is_none();
        let (parent, directory) = (directory.parent, directory.attr());
        Some((Listing { directory, parent, entries, is_last }, all.last_cookie()))
    }

    /// What to pass to [`Self::mark_pages_dropped`], if the kernel's pages must be dropped.
    pub fn stale_pages(&self, ino: Ino) -> Option<u16> {
        self.inodes.get(ino)?.stale_pages()
    }

    /// Before the kernel can get any of the file's data into its cache.
    pub fn note_cached_use(&mut self, ino: Ino) {
        self.inodes.get_mut(ino).into_iter().for_each(|inode| inode.may_have_pages = true);
    }

    /// So that the next read comes to this client.
    pub fn mark_pages_unwanted(&mut self, ino: Ino) {
        self.inodes.get_mut(ino).into_iter().for_each(|inode| inode.mark_pages_stale());
    }

    pub fn mark_pages_dropped(&mut self, ino: Ino, changes: u16) {
        if let Some(inode) = self.inodes.get_mut(ino) {
            inode.mark_pages_dropped(changes);
        }
    }
}
