//! Directory leases, under which this client answers for a directory and queues its changes.
//!
//! The kernel locks a directory for each change to it, so those never overlap each other.

use std::collections::HashMap;

use ringfs_common::ids::Ino;
use ringfs_common::wire::inode::Name;
use ringfs_common::wire::namespace::{Cookie, Operation};
use tokio::time::Instant;

use super::Filesystem;
use super::pipeline::Haste;
use super::table::Table;
use crate::fault::Result;
use crate::streak::{IDLE, SHARING_SPELL, Streak};

/// Moving a tree recalls the leases in it one by one. After this many recalls in quick succession
/// none is taken for a spell, or new ones could keep the move waiting for ever.
const RECALLS_BEFORE_PAUSE: u32 = 8;
/// After this many lookups that the leader had to answer, the listing is worth fetching.
const MISSES_BEFORE_LISTING: u32 = 8;
const MAX_LISTING_PAGES: usize = 8;
/// Past this many, the names that the leader has are dropped from memory.
const MAX_NAMES: usize = 1 << 17;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LeaseId(u64);

pub struct Lease {
    pub id: LeaseId,
    is_granted: bool,
    /// Every name that a queued operation touches, and others that have been looked up.
    names: HashMap<Name, Option<Ino>>,
    /// A name that is not in `names` does not exist.
    is_complete: bool,
    misses: u32,
    has_listed: bool,
    used: Instant,
}

impl Lease {
    pub fn is_granted(&self) -> bool {
        self.is_granted
    }

    /// `None` if only the leader knows.
    pub fn find(&self, name: &Name) -> Option<Option<Ino>> {
        self.names.get(name).copied().or(self.is_complete.then_some(None))
    }

    pub fn learn(&mut self, name: Name, ino: Option<Ino>) {
        self.misses += 1;
        self.names.entry(name).or_insert(ino);
    }

    pub fn set(&mut self, name: Name, ino: Option<Ino>) {
        self.used = Instant::now();
        match ino {
            None if self.is_complete => drop(self.names.remove(&name)),
            _ => drop(self.names.insert(name, ino)),
        }
    }
}

/// Which directories are worth a lease.
#[derive(Default)]
pub struct Interest {
    last_id: u64,
    recent_changes: HashMap<Ino, Streak>,
    shared_until: HashMap<Ino, Instant>,
    recent_recalls: Option<(u32, Instant)>,
}

impl Interest {
    fn recent_recalls(&self) -> u32 {
        let recent = self.recent_recalls.filter(|(_, last)| last.elapsed() < SHARING_SPELL);
        recent.map_or(0, |(recalls, _)| recalls)
    }
}

/// A change to a directory that the leader decides. Unless it is concluded, the lease is given up,
/// because nobody knows what the names now are.
pub struct Undecided<'a> {
    fs: &'a Filesystem,
    parents: Vec<Ino>,
}

impl Undecided<'_> {
    pub fn conclude(mut self, table: &mut Table, names: Vec<(Ino, Name, Option<Ino>)>) {
        for (parent, name, ino) in names {
            table.note_change(parent);
            if let Some(lease) = table.leases.get_mut(&parent) {
                lease.set(name, ino);
            }
        }
        self.parents.clear();
    }
}

impl Drop for Undecided<'_> {
    fn drop(&mut self) {
        for &parent in &self.parents {
            let mut table = self.fs.table.lock();
            table.note_change(parent);
            self.fs.release_directory(&mut table, parent);
        }
    }
}

impl Table {
    pub fn note_change(&mut self, directory: Ino) {
        if let Ok(node) = self.node(directory) {
            node.changes = node.changes.wrapping_add(1);
        }
    }
}

impl Filesystem {
    pub(super) fn usable_lease<'t>(&self, table: &'t mut Table, ino: Ino) -> Option<&'t mut Lease> {
        table.leases.get_mut(&ino).filter(|lease| lease.is_granted && self.session.is_trusted())
    }

    pub(super) fn undecided(&self, parents: &[Ino]) -> Undecided<'_> {
        Undecided { fs: self, parents: parents.to_vec() }
    }

    pub(super) fn takes_leases(&self, table: &Table) -> bool {
        !self.is_dir_sync && table.interest.recent_recalls() < RECALLS_BEFORE_PAUSE
    }

    /// Queues the request at once. `parent` is for a directory that has just been made there, and
    /// so is known to be empty.
    pub(super) fn ask_for_lease(&self, ino: Ino, parent: Option<Ino>) -> impl Future<Output = ()> {
        let mut table = self.table.lock();
        table.interest.last_id += 1;
        let id = LeaseId(table.interest.last_id);
        let (names, used) = (HashMap::new(), Instant::now());
        let lease = Lease {
            id,
            is_granted: false,
            names,
            is_complete: false,
            misses: 0,
            has_listed: false,
            used,
        };
        // Entered first: a recall may overtake the grant, and then removes it.
        table.leases.insert(ino, lease);
        let reply = self.session.send(Operation::Acquire { ino }, Haste::Now);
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
                table.interest.shared_until.insert(ino, Instant::now() + SHARING_SPELL);
            }
        }
    }

    /// Called before each change to a directory: takes its lease, or its listing, when that pays.
    pub(super) async fn prepare_change(&self, ino: Ino) -> Result<()> {
        self.session.has_room().await;
        let (wants_lease, wants_listing, is_overgrown) = {
            let table = &mut *self.table.lock();
            let takes_leases = self.takes_leases(table);
            match table.leases.get_mut(&ino) {
                Some(lease) => {
                    lease.used = Instant::now();
                    let wants_listing = lease.is_granted
                        && !lease.has_listed
                        && lease.misses >= MISSES_BEFORE_LISTING;
                    lease.has_listed |= wants_listing;
                    (false, wants_listing, lease.names.len() > MAX_NAMES)
                }
                None => {
                    let is_busy = table.interest.recent_changes.entry(ino).or_default().note_call();
                    let is_shared = table.interest.shared_until.contains_key(&ino);
                    (is_busy && !is_shared && takes_leases, false, false)
                }
            }
        };
        if wants_lease {
            self.ask_for_lease(ino, None).await;
        } else if wants_listing {
            Box::pin(self.load_names(ino)).await?;
        } else if is_overgrown {
            self.settle(ino).await;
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
            page.listing.entries.iter().for_each(|entry| table.absorb(&entry.attr, page.asked));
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
    pub(super) fn release_directory(&self, table: &mut Table, ino: Ino) {
        if table.leases.remove(&ino).is_some() {
            self.session.tell(Operation::Release { ino }, Haste::Later);
        }
    }

    /// For a recall.
    pub(super) fn yield_directory(&self, table: &mut Table, ino: Ino) {
        if table.leases.remove(&ino).is_some() {
            let interest = &mut table.interest;
            interest.recent_recalls = Some((interest.recent_recalls() + 1, Instant::now()));
        }
        table.interest.shared_until.insert(ino, Instant::now() + SHARING_SPELL);
        self.session.tell(Operation::Release { ino }, Haste::Now);
    }

    pub(super) fn tidy_leases(&self, table: &mut Table) {
        table.leases.retain(|&ino, lease| {
            let is_idle = lease.used.elapsed() > IDLE;
            if is_idle {
                self.session.tell(Operation::Release { ino }, Haste::Later);
            }
            !is_idle
        });
        table.interest.recent_changes.retain(|_, changes| !changes.is_over());
        table.interest.shared_until.retain(|_, until| Instant::now() < *until);
    }
}
