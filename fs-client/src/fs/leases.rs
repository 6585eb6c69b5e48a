//! Directory leases, under which this client answers for a directory and queues its changes.
//!
//! The kernel locks a directory for each change to it, so those never overlap each other.

use std::collections::HashMap;

use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::Name;
use ringfs_common::wire::namespace::{Cookie, Operation};
use tokio::time::Instant;

use super::Filesystem;
use super::pipeline::Urgency;
use super::table::InodeTable;
use crate::burst::{CONTENTION_BACKOFF, CallBurst, LEASE_IDLE_TIMEOUT};
use crate::error::Result;

/// Moving a tree recalls the leases in it one by one. After this many recalls in quick succession
/// none is taken for a while, or new ones could keep the move waiting for ever.
const RECALLS_BEFORE_PAUSE: u32 = 8;
/// After this many lookups that the leader had to answer, the listing is worth fetching.
const MISSES_BEFORE_LISTING: u32 = 8;
const MAX_LISTING_PAGES: usize = 8;
/// Past this many, the names that the leader has are dropped from memory.
const MAX_NAMES: usize = 1 << 17;

/// Tells one lease from a later one on the same directory. The leader does not know of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LeaseId(u64);

pub struct Lease {
    pub id: LeaseId,
    /// `false` while the request is under way.
    is_granted: bool,
    /// Every name that a queued operation touches, and others that have been looked up. `None` for
    /// one that does not exist.
    names: HashMap<Name, Option<Ino>>,
    /// A name that is not in `names` does not exist.
    is_complete: bool,
    /// How many lookups the leader had to answer.
    misses: u32,
    /// The listing is fetched at most once for each lease.
    has_listed: bool,
    /// The time of the last change. An idle lease is released.
    last_used: Instant,
}

impl Lease {
    pub fn is_granted(&self) -> bool {
        self.is_granted
    }

    /// `None` if only the leader knows.
    pub fn find(&self, name: &Name) -> Option<Option<Ino>> {
        self.names.get(name).copied().or(self.is_complete.then_some(None))
    }

    pub fn record_lookup(&mut self, name: Name, ino: Option<Ino>) {
        self.misses += 1;
        self.names.entry(name).or_insert(ino);
    }

    pub fn set(&mut self, name: Name, ino: Option<Ino>) {
        self.last_used = Instant::now();
        match ino {
            None if self.is_complete => drop(self.names.remove(&name)),
            _ => drop(self.names.insert(name, ino)),
        }
    }
}

/// Which directories are worth a lease.
#[derive(Default)]
pub struct LeasePolicy {
    /// Of the newest lease.
    last_id: u64,
    /// For the directories that have no lease yet.
    recent_changes: HashMap<Ino, CallBurst>,
    /// Directories that other clients use too, and until when no lease is requested for them.
    backoff_until: HashMap<Ino, Instant>,
    /// How many leases were recalled in quick succession, and when the last was.
    recent_recalls: Option<(u32, Instant)>,
}

impl LeasePolicy {
    fn recent_recalls(&self) -> u32 {
        let recent = self.recent_recalls.filter(|(_, last)| last.elapsed() < CONTENTION_BACKOFF);
        recent.map_or(0, |(recalls, _)| recalls)
    }
}

/// A change to a directory that the leader decides. Unless it is committed, the lease is released,
/// because nobody knows what the names now are.
pub struct PendingDirChange<'a> {
    fs: &'a Filesystem,
    parents: Vec<Ino>,
}

impl PendingDirChange<'_> {
    pub fn commit(mut self, table: &mut InodeTable, names: Vec<(Ino, Name, Option<Ino>)>) {
        for (parent, name, ino) in names {
            table.count_change(parent);
            if let Some(lease) = table.leases.get_mut(&parent) {
                lease.set(name, ino);
            }
        }
        self.parents.clear();
    }
}

impl Drop for PendingDirChange<'_> {
    fn drop(&mut self) {
        for &parent in &self.parents {
            let mut table = self.fs.table.lock();
            table.count_change(parent);
            self.fs.release_directory(&mut table, parent);
        }
    }
}

impl InodeTable {
    pub fn count_change(&mut self, directory: Ino) {
        if let Ok(inode) = self.inode(directory) {
            inode.changes = inode.changes.wrapping_add(1);
        }
    }
}

impl Filesystem {
    pub(super) fn usable_lease<'t>(
        &self,
        table: &'t mut InodeTable,
        ino: Ino,
    ) -> Option<&'t mut Lease> {
        table.leases.get_mut(&ino).filter(|lease| lease.is_granted && self.session.is_valid())
    }

    pub(super) fn begin_dir_change(&self, parents: &[Ino]) -> PendingDirChange<'_> {
        PendingDirChange { fs: self, parents: parents.to_vec() }
    }

    pub(super) fn takes_leases(&self, table: &InodeTable) -> bool {
        !self.is_dir_sync && table.lease_policy.recent_recalls() < RECALLS_BEFORE_PAUSE
    }

    /// Queues the request at once. `parent` is for a directory that has just been made there, and
    /// so is known to be empty.
    pub(super) fn request_lease(&self, ino: Ino, parent: Option<Ino>) -> impl Future<Output = ()> {
        let mut table = self.table.lock();
        table.lease_policy.last_id += 1;
        let id = LeaseId(table.lease_policy.last_id);
        let (names, last_used) = (HashMap::new(), Instant::now());
        let lease = Lease {
            id,
            is_granted: false,
            names,
            is_complete: false,
            misses: 0,
            has_listed: false,
            last_used,
        };
        // Entered first: a recall may overtake the grant, and then removes it.
        table.leases.insert(ino, lease);
        let reply = self.session.queue_with_reply(Operation::Acquire { ino }, Urgency::Now);
        async move {
            let granted = reply.await;
            // From now on the path cannot move, but it may have since the kernel walked it.
            let is_in_place = granted.is_ok() && self.is_path_current(parent.unwrap_or(ino)).await;
            let mut table = self.table.lock();
            let Some(lease) = table.leases.get_mut(&ino).filter(|lease| lease.id == id) else {
                return;
            };
            if is_in_place && let Ok(attrs) = granted {
                lease.is_granted = true;
                // Another client could have come between the two operations.
                lease.is_complete =
                    parent.is_some() && attrs.first().is_some_and(|attr| attr.version.0 == 0);
            } else {
                self.release_directory(&mut table, ino);
                table.lease_policy.backoff_until.insert(ino, Instant::now() + CONTENTION_BACKOFF);
            }
        }
    }

    /// Called before each change to a directory: takes its lease, or its listing, when that pays.
    pub(super) async fn maybe_take_lease(&self, ino: Ino) -> Result<()> {
        self.session.wait_for_room().await;
        let (wants_lease, wants_listing, has_too_many_names) = {
            let table = &mut *self.table.lock();
            let takes_leases = self.takes_leases(table);
            match table.leases.get_mut(&ino) {
                Some(lease) => {
                    lease.last_used = Instant::now();
                    let wants_listing = lease.is_granted
                        && !lease.has_listed
                        && lease.misses >= MISSES_BEFORE_LISTING;
                    lease.has_listed |= wants_listing;
                    (false, wants_listing, lease.names.len() > MAX_NAMES)
                }
                None => {
                    let changes_often =
                        table.lease_policy.recent_changes.entry(ino).or_default().record_call();
                    let is_shared = table.lease_policy.backoff_until.contains_key(&ino);
                    (changes_often && !is_shared && takes_leases, false, false)
                }
            }
        };
        if wants_lease {
            self.request_lease(ino, None).await;
        } else if wants_listing {
            Box::pin(self.load_names(ino)).await?;
        } else if has_too_many_names {
            self.wait_for_queued(ino).await;
            if let Some(lease) = self.table.lock().leases.get_mut(&ino) {
                (lease.names, lease.is_complete, lease.has_listed) = (HashMap::new(), false, true);
            }
        }
        Ok(())
    }

    async fn load_names(&self, ino: Ino) -> Result<()> {
        let mut after = Cookie::default();
        for _ in 0..MAX_LISTING_PAGES {
            let page = self.fetch_page(ino, after, Vec::new()).await?;
            let mut table = self.table.lock();
            page.listing
                .entries
                .iter()
                .for_each(|entry| table.merge_attr(&entry.attr, page.requested_at));
            // Only a change to this directory asks for its lease, so it is the same lease or none.
            let Some(lease) = table.leases.get_mut(&ino) else { break };
            for entry in page.listing.entries {
                after = entry.cookie;
                lease.names.insert(entry.name, Some(entry.attr.ino));
            }
            if page.listing.is_last {
                lease.is_complete = true;
                break;
            }
        }
        Ok(())
    }

    /// Everything queued under the lease goes out ahead of its release.
    pub(super) fn release_directory(&self, table: &mut InodeTable, ino: Ino) {
        if table.leases.remove(&ino).is_some() {
            self.session.queue_no_reply(Operation::Release { ino }, Urgency::Later);
        }
    }

    pub(super) fn release_recalled_directory(&self, table: &mut InodeTable, ino: Ino) {
        if table.leases.remove(&ino).is_some() {
            let lease_policy = &mut table.lease_policy;
            lease_policy.recent_recalls = Some((lease_policy.recent_recalls() + 1, Instant::now()));
        }
        table.lease_policy.backoff_until.insert(ino, Instant::now() + CONTENTION_BACKOFF);
        self.session.queue_no_reply(Operation::Release { ino }, Urgency::Now);
    }

    pub(super) fn release_idle_leases(&self, table: &mut InodeTable) {
        // A program that waits for a slow leader is not idle, and the release would wait as long.
        let waiting = table.leases.keys().copied().filter(|&ino| table.has_queued(ino));
        for ino in waiting.collect::<Vec<_>>() {
            table.leases.entry(ino).and_modify(|lease| lease.last_used = Instant::now());
        }
        table.leases.retain(|&ino, lease| {
            let is_idle = lease.last_used.elapsed() > LEASE_IDLE_TIMEOUT;
            if is_idle {
                self.session.queue_no_reply(Operation::Release { ino }, Urgency::Later);
            }
            !is_idle
        });
        table.lease_policy.recent_changes.retain(|_, changes| !changes.has_ended());
        table.lease_policy.backoff_until.retain(|_, until| Instant::now() < *until);
    }
}
