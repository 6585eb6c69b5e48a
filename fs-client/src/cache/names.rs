//! What is known of one directory's names.

use indexmap::IndexMap;
use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::namespace::Cookie;

use super::leases::{LeaseId, Moment};
use crate::session::Position;

/// Stands for no inode, in less room than an `Option`.
const ABSENT: Ino = Ino(0);
/// Fewer absent names than this are not worth a pass over the directory.
const MIN_COMPACTED: usize = 1024;

#[derive(Clone, Copy, Default)]
pub struct Entry {
    ino: Ino,
    /// The default if it is not known.
    cookie: Cookie,
    /// It is current while this lease lasts. After that it is only what the kernel may have.
    lease: LeaseId,
    /// The kernel may use the name without asking until then.
    pub kernel_until: Moment,
}

impl Entry {
    pub fn ino(&self) -> Option<Ino> {
        Some(self.ino).filter(|&ino| ino != ABSENT)
    }
}

#[derive(Default)]
pub struct Names {
    /// A removed name keeps its place, so that the order of the others costs nothing.
    entries: IndexMap<Box<[u8]>, Entry>,
    absent: usize,
    name_bytes: usize,
    /// While this lease lasts, a name that is not in `entries` does not exist.
    complete_under: Option<LeaseId>,
    /// `entries` is the listing: all are current, and in the order of their cookies.
    is_ordered: bool,
    /// How far the leader's listing has been taken in without a gap.
    listed: Option<(LeaseId, Cookie)>,
    /// The leader's answer about a name counts only once the queue is done up to here.
    pub unsent_through: Position,
    /// Lookups that the leader had to answer, since a part of the listing was last fetched.
    pub misses: usize,
    /// Since eviction last passed by.
    pub is_used: bool,
}

impl Names {
    pub fn empty(lease: LeaseId) -> Self {
        Self { complete_under: Some(lease), is_ordered: true, is_used: true, ..Self::default() }
    }

    /// How many names there are, and their bytes.
    pub fn size(&self) -> (usize, usize) {
        (self.entries.len(), self.name_bytes)
    }

    /// `None` if only the leader knows.
    pub fn find(&self, name: &[u8], lease: LeaseId) -> Option<Option<Ino>> {
        match self.entries.get(name) {
            Some(entry) => (entry.lease == lease).then(|| entry.ino()),
            None => self.is_complete(lease).then_some(None),
        }
    }

    pub fn is_complete(&self, lease: LeaseId) -> bool {
        self.complete_under == Some(lease)
    }

    pub fn is_known_to_be_empty(&self, lease: LeaseId) -> bool {
        let is_gone = |entry: &Entry| entry.lease == lease && entry.ino == ABSENT;
        self.is_complete(lease) && self.entries.values().all(is_gone)
    }

    /// Current or not.
    pub fn entry(&self, name: &[u8]) -> Option<&Entry> {
        self.entries.get(name)
    }

    pub fn entry_mut(&mut self, name: &[u8]) -> Option<&mut Entry> {
        self.entries.get_mut(name)
    }

    fn entry_or_insert(&mut self, name: &[u8]) -> &mut Entry {
        let index = self.entries.get_index_of(name).unwrap_or_else(|| {
            self.is_ordered = false;
            self.absent += 1;
            self.name_bytes += name.len();
            self.entries.insert_full(name.into(), Entry::default()).0
        });
        &mut self.entries[index]
    }

    /// Returns the inode that the name had. With no lease, it is only what the kernel may have.
    pub fn set(
        &mut self,
        name: &[u8],
        ino: Option<Ino>,
        cookie: Option<Cookie>,
        lease: Option<LeaseId>,
    ) -> Option<Ino> {
        let is_implied = lease.is_none_or(|lease| self.is_complete(lease));
        if ino.is_none() && is_implied && !self.entries.contains_key(name) {
            return None;
        }
        let entry = self.entry_or_insert(name);
        let former = *entry;
        (entry.ino, entry.lease) = (ino.unwrap_or(ABSENT), lease.unwrap_or_default());
        // A rename over a name keeps its cookie.
        let keeps_cookie = ino.is_none() || former.ino != ABSENT && former.lease == entry.lease;
        entry.cookie = cookie.or(keeps_cookie.then_some(former.cookie)).unwrap_or_default();
        self.is_ordered &= (entry.cookie, entry.lease) == (former.cookie, former.lease);
        self.absent = self.absent + usize::from(ino.is_none()) - usize::from(former.ino == ABSENT);
        former.ino()
    }

    /// The name is about to change. With `must_exist`, it gets an entry in any case.
    pub fn mark_unknown(&mut self, name: &[u8], must_exist: bool) -> Option<&mut Entry> {
        (self.is_ordered, self.listed) = (false, None);
        if must_exist || self.complete_under.is_some() {
            self.entry_or_insert(name);
        }
        let entry = self.entries.get_mut(name)?;
        entry.lease = LeaseId::default();
        Some(entry)
    }

    /// Where the leader's listing is to go on.
    pub fn listed_through(&self, lease: LeaseId) -> Cookie {
        self.listed.filter(|&(under, _)| under == lease).map(|(_, last)| last).unwrap_or_default()
    }

    /// The entries after the first cookie and up to the second have been set. Tells whether all
    /// before them have too.
    pub fn note_listed(&mut self, lease: LeaseId, after: Cookie, last: Cookie) -> bool {
        let through = self.listed_through(lease);
        if after <= through {
            self.listed = Some((lease, last.max(through)));
        }
        after <= through
    }

    /// The whole listing has been set. Returns the entries that are not in it.
    pub fn complete(&mut self, lease: LeaseId) -> Vec<(Box<[u8]>, Entry)> {
        let gone = self.remove_where(|entry| entry.lease != lease || entry.ino == ABSENT);
        self.entries.sort_unstable_by_key(|_, entry| entry.cookie);
        self.entries.shrink_to_fit();
        self.is_ordered = self.entries.first().is_none_or(|(_, it)| it.cookie != Cookie::default());
        (self.complete_under, self.listed) = (Some(lease), None);
        gone
    }

    /// The entries that follow `after`, if the whole listing is known.
    pub fn listing(
        &self,
        after: Cookie,
        lease: LeaseId,
    ) -> Option<impl Iterator<Item = (Cookie, &[u8], Ino)>> {
        (self.is_ordered && self.is_complete(lease)).then(|| {
            let first = self.entries.partition_point(|_, entry| entry.cookie <= after);
            let rest = self.entries[first..].iter();
            rest.filter_map(|(name, entry)| Some((entry.cookie, &**name, entry.ino()?)))
        })
    }

    /// Of a whole listing.
    pub fn last_cookie(&self) -> Cookie {
        self.entries.last().map(|(_, entry)| entry.cookie).unwrap_or_default()
    }

    /// Those that have an inode, current or not, in the order of the listing as far as it is known.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], Ino)> {
        self.entries.iter().filter_map(|(name, entry)| Some((&**name, entry.ino()?)))
    }

    /// Drops the absent names, once they are most. Tells whether the leader alone now knows of some.
    pub fn compact(&mut self, lease: LeaseId) -> bool {
        let is_due = self.absent > MIN_COMPACTED.max(self.entries.len() / 2);
        if is_due {
            self.remove_where(|entry| entry.ino == ABSENT && entry.lease == lease);
        }
        is_due && !self.is_complete(lease)
    }

    /// Drops up to `limit` of the oldest names that the kernel would have to ask for again.
    pub fn evict(&mut self, mut limit: usize, now: Moment) -> Vec<(Box<[u8]>, Entry)> {
        let evicted = self.remove_where(|entry| {
            let is_evicted = limit > 0 && entry.kernel_until <= now;
            limit -= usize::from(is_evicted);
            is_evicted
        });
        if !evicted.is_empty() {
            (self.complete_under, self.listed) = (None, None);
        }
        evicted
    }

    /// Those that the kernel may use without asking.
    pub fn lent(&self, now: Moment) -> Vec<Box<[u8]>> {
        let lent = self.entries.iter().filter(|(_, entry)| now < entry.kernel_until);
        lent.map(|(name, _)| name.clone()).collect()
    }

    pub fn mark_none_lent(&mut self) {
        self.entries.values_mut().for_each(|entry| entry.kernel_until = Moment::default());
    }

    /// Nothing is current any more. Returns the names that the kernel may use without asking.
    pub fn mark_all_unknown(&mut self, now: Moment) -> Vec<Box<[u8]>> {
        (self.complete_under, self.listed) = (None, None);
        self.entries.values_mut().for_each(|entry| entry.lease = LeaseId::default());
        self.lent(now)
    }

    fn remove_where(&mut self, mut test: impl FnMut(&Entry) -> bool) -> Vec<(Box<[u8]>, Entry)> {
        let removed: Vec<_> = self.entries.extract_if(.., |_, entry| test(entry)).collect();
        for (name, entry) in &removed {
            self.name_bytes -= name.len();
            self.absent -= usize::from(entry.ino == ABSENT);
        }
        if self.entries.capacity() > 2 * self.entries.len() {
            self.entries.shrink_to_fit();
        }
        removed
    }
}
