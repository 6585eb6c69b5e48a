//! The inodes that this mount has cached, and how long each stays valid.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_common::cluster::ids::{Ino, Version};
use ringfs_common::wire::inode::{Attr, Kind, Name};
use ringfs_common::wire::namespace::{FsError, Step};
use tokio::time::Instant;

use super::KernelCache;
use super::leases::{Lease, LeaseId};
use super::lookup::Retry;
use super::names::{CachedNames, EntryKey, NameIndex};
use crate::error::{CallError, Result};
use crate::file::File;

/// How long attributes and names are valid, counted from when they were requested. It leaves a
/// fifth of the promised second for the way back.
pub const CACHE_TTL: Duration = Duration::from_millis(800);
/// An inode with its name and that name's index entry, in a hash table that has just doubled.
const INODE_BYTES: u64 = 640;
/// Deeper paths have their upper part left unchecked.
const MAX_STEPS: usize = 64;

/// Attributes, and how long the kernel may keep them.
pub struct CachedAttr {
    pub attr: Attr,
    pub ttl: Duration,
}

pub struct CachedInode {
    /// The leader's attributes, with the effect of this client's queued operations.
    pub attr: Attr,
    /// When the request that brought them was sent. `None` if they must be fetched again.
    requested_at: Option<Instant>,
    /// References that the kernel holds.
    pub lookups: u64,
    /// The names under which the kernel may have it cached.
    pub names: CachedNames,
    /// Operations whose effect `attr` has, and the leader has not.
    queued: u32,
    /// Why a change failed after its call had returned, until a sync has reported it. A directory
    /// also has those of the files in it.
    pub deferred_error: Option<CallError>,
    /// The directory and lease under which it was created, while it has a name in no other.
    pub created_under: Option<(Ino, LeaseId)>,
    /// Counts this client's changes to a directory's entries, to detect a reply that one overtook.
    pub changes: u32,
    /// The version that the kernel was last given.
    pub kernel_version: Version,
    /// The last change of the contents that has been accounted for.
    data_version: Version,
    /// The kernel's pages may be older than that.
    pub has_stale_pages: bool,
}

#[derive(Default)]
pub struct OpenInode {
    /// `None` while the first open is under way.
    pub file: Option<Arc<File>>,
    /// How many `OpenRef`s there are.
    pub refs: usize,
}

/// A file that no other client can know of yet, and the leased directory that it was created in.
#[derive(Clone, Copy)]
pub struct PrivateFile {
    pub ino: Ino,
    pub directory: Ino,
}

pub struct InodeTable {
    /// To invalidate what the kernel has cached.
    kernel: Arc<dyn KernelCache>,
    /// Every inode that the kernel refers to, and some that it no longer does.
    inodes: HashMap<Ino, Box<CachedInode>>,
    /// From a name to the inodes that have it.
    name_index: NameIndex,
    /// Inodes that the kernel may not refer to, and since when, oldest first.
    unreferenced: VecDeque<(Instant, Ino)>,
    /// Those that calls under way are going to give the kernel, once for each call.
    pinned: Vec<Ino>,
    /// Past this many, the kernel is asked to drop some.
    max_inodes: usize,
    /// The files that the leader is to count as open.
    pub opened: HashMap<Ino, OpenInode>,
    /// Those that the next renewal is to list, or to name as closed.
    pub unlisted: BTreeSet<Ino>,
    /// The directory leases that are held or requested.
    pub leases: HashMap<Ino, Lease>,
    pub lease_policy: super::leases::LeasePolicy,
    /// The files whose contents the batch in flight changes, once for each such operation.
    pub data_changes_in_flight: Vec<Ino>,
    /// By pid, the callers that were told ESTALE, and whose path the kernel walks again.
    pub retrying: HashMap<u32, (Retry, Instant)>,
}

/// Keeps an inode in the table, from when it gets there. Dropping it locks the table.
pub struct PinnedInode<'a>(&'a Mutex<InodeTable>, Ino);

impl<'a> PinnedInode<'a> {
    pub fn new(table: &'a Mutex<InodeTable>, ino: Ino) -> Self {
        table.lock().pinned.push(ino);
        Self(table, ino)
    }
}

impl Drop for PinnedInode<'_> {
    fn drop(&mut self) {
        let pinned = &mut self.0.lock().pinned;
        let at = pinned.iter().position(|&ino| ino == self.1).expect("it was pinned");
        pinned.swap_remove(at);
    }
}

impl CachedInode {
    fn record_deferred_error(&mut self, error: &CallError) {
        self.deferred_error.get_or_insert(match error {
            // Another client removed the name first, which comes to the same.
            CallError::Namespace(FsError::NotFound) => return,
            CallError::Namespace(FsError::NoSpace) => error.clone(),
            CallError::SessionLost => CallError::SessionLost,
            _ => CallError::ChangeRefused,
        });
    }

    /// A directory stays in the table until its sync has reported this.
    fn directory_error(&self) -> Option<&CallError> {
        self.deferred_error
            .as_ref()
            .filter(|_| self.attr.kind == Kind::Directory && self.attr.links > 0)
    }

    fn is_cached_under(&self, key: &EntryKey) -> bool {
        self.lookups > 0 && self.names.cached(self.attr.kind).any(|cached| cached == *key)
    }
}

impl InodeTable {
    pub fn new(kernel: Arc<dyn KernelCache>, memory: u64) -> Self {
        Self {
            kernel,
            inodes: HashMap::new(),
            name_index: NameIndex::default(),
            unreferenced: VecDeque::new(),
            pinned: Vec::new(),
            max_inodes: (memory / 4 / INODE_BYTES) as usize,
            opened: HashMap::new(),
            unlisted: BTreeSet::new(),
            leases: HashMap::new(),
            lease_policy: Default::default(),
            data_changes_in_flight: Vec::new(),
            retrying: HashMap::new(),
        }
    }

    pub fn inode(&mut self, ino: Ino) -> Result<&mut CachedInode> {
        Ok(self.inodes.get_mut(&ino).ok_or(FsError::Stale)?)
    }

    pub fn file(&self, ino: Ino) -> Option<&Arc<File>> {
        self.opened.get(&ino)?.file.as_ref()
    }

    pub fn files(&self) -> impl Iterator<Item = &Arc<File>> {
        self.opened.values().filter_map(|opened| opened.file.as_ref())
    }

    pub fn version(&self, ino: Ino) -> Version {
        self.inodes.get(&ino).map(|inode| inode.attr.version).unwrap_or_default()
    }

    /// Takes attributes from the leader, unless newer ones are known.
    pub fn merge_attr(&mut self, attr: &Attr, requested_at: Instant) {
        let inode = self.inodes.entry(attr.ino).or_insert_with(|| {
            self.unreferenced.push_back((Instant::now(), attr.ino));
            Box::new(CachedInode {
                attr: attr.clone(),
                requested_at: None,
                lookups: 0,
                names: CachedNames::new(attr.ino),
                queued: 0,
                deferred_error: None,
                created_under: None,
                changes: 0,
                kernel_version: attr.version,
                data_version: attr.data_version,
                has_stale_pages: false,
            })
        });
        if inode.queued == 0 && attr.version >= inode.attr.version {
            inode.attr = attr.clone();
            inode.requested_at = inode.requested_at.max(Some(requested_at));
        }
        // A renewal can show our own change before its reply arrives.
        let own_changes =
            || self.data_changes_in_flight.iter().filter(|&&ino| ino == attr.ino).count() as u64;
        let is_foreign = attr.data_version > inode.data_version
            && attr.data_version.0 > inode.data_version.0 + own_changes();
        if is_foreign {
            inode.data_version = attr.data_version;
        }
        if let Some(file) = self.file(attr.ino) {
            file.update_attr(attr);
        }
        if is_foreign {
            self.mark_pages_stale(attr.ino);
        }
    }

    /// Accounts for a change that this client made, and which the kernel's pages therefore have.
    pub fn record_own_data_change(&mut self, ino: Ino, result: Option<&Attr>) {
        if let Some(position) = self.data_changes_in_flight.iter().position(|&other| other == ino) {
            self.data_changes_in_flight.swap_remove(position);
        }
        if let Some((inode, attr)) = self.inodes.get_mut(&ino).zip(result)
            && attr.data_version == inode.data_version.next()
        {
            inode.data_version = attr.data_version;
        }
    }

    pub fn mark_pages_stale(&mut self, ino: Ino) {
        let Some(inode) = self.inodes.get_mut(&ino) else { return };
        inode.has_stale_pages = true;
        if let Some(file) = self.file(ino) {
            file.drop_read_ahead();
            drop(self.kernel.invalidate_pages(ino));
        }
    }

    pub fn has_queued(&self, ino: Ino) -> bool {
        self.inodes.get(&ino).is_some_and(|inode| inode.queued > 0)
    }

    /// Applies the effect of an operation that is being queued.
    pub fn apply_queued(&mut self, ino: Ino, change: impl FnOnce(&mut Attr)) -> Result<()> {
        let inode = self.inode(ino)?;
        inode.queued += 1;
        change(&mut inode.attr);
        Ok(())
    }

    /// For the answer to such an operation.
    pub fn finish_queued(&mut self, ino: Ino, error: Option<&CallError>) {
        let Some(inode) = self.inodes.get_mut(&ino) else { return };
        inode.queued -= 1;
        let Some(error) = error else { return };
        inode.requested_at = None;
        inode.record_deferred_error(error);
    }

    /// No descriptor may be left to report it, so the next sync of the file or its directory does.
    pub fn record_private_error(&mut self, file: PrivateFile, error: &CallError) {
        if let Some(inode) = self.inodes.get_mut(&file.ino).filter(|inode| inode.attr.links > 0) {
            inode.record_deferred_error(error);
            self.copy_deferred_error(file.ino, file.directory);
        }
    }

    /// Has the next sync of `directory` report what a file that is now in it has lost.
    pub fn copy_deferred_error(&mut self, ino: Ino, directory: Ino) {
        let file = self.inodes.get(&ino).filter(|inode| inode.attr.kind != Kind::Directory);
        if let Some(error) = file.and_then(|file| file.deferred_error.clone())
            && let Some(directory) = self.inodes.get_mut(&directory)
        {
            directory.record_deferred_error(&error);
        }
    }

    pub fn unreported_error(&self) -> Option<CallError> {
        self.inodes.values().find_map(|inode| inode.directory_error()).cloned()
    }

    pub fn private_file(&self, ino: Ino) -> Option<PrivateFile> {
        let (directory, id) = self.inodes.get(&ino)?.created_under?;
        (self.leases.get(&directory)?.id == id).then_some(PrivateFile { ino, directory })
    }

    /// How much longer the attributes are valid. `None` if they must be fetched again.
    pub fn remaining_ttl(&self, ino: Ino, is_session_valid: bool) -> Option<Duration> {
        let is_ours = self.private_file(ino).is_some()
            || self.leases.get(&ino).is_some_and(Lease::is_granted);
        let age = self.inodes.get(&ino)?.requested_at?.elapsed();
        if is_ours && is_session_valid { Some(CACHE_TTL) } else { CACHE_TTL.checked_sub(age) }
    }

    /// The attributes for the kernel, with this client's unpublished writes.
    pub fn attr_for_kernel(&mut self, ino: Ino, is_session_valid: bool) -> Result<CachedAttr> {
        let ttl = self.remaining_ttl(ino, is_session_valid).unwrap_or_default();
        let inode = self.inode(ino)?;
        inode.kernel_version = inode.attr.version;
        let mut attr = inode.attr.clone();
        if let Some(file) = self.file(ino) {
            file.apply_unpublished(&mut attr);
        }
        Ok(CachedAttr { attr, ttl })
    }

    /// As [`Self::attr_for_kernel`], for a reply that gives the kernel a reference.
    pub fn entry_for_kernel(
        &mut self,
        ino: Ino,
        via: Option<EntryKey>,
        is_session_valid: bool,
    ) -> Result<CachedAttr> {
        let inode = self.inode(ino)?;
        inode.lookups += 1;
        let kind = inode.attr.kind;
        let may_be_cached = via.is_some_and(|key| self.add_name(ino, key));
        let mut cached = self.attr_for_kernel(ino, is_session_valid)?;
        // A symlink is not among the steps to what it leads to, so an open could not check it.
        if !may_be_cached || kind == Kind::Symlink {
            cached.ttl = Duration::ZERO;
        }
        Ok(cached)
    }

    pub fn forget(&mut self, ino: Ino, lookups: u64) {
        if let Some(inode) = self.inodes.get_mut(&ino) {
            inode.lookups = inode.lookups.saturating_sub(lookups);
            if inode.lookups == 0 {
                self.unreferenced.push_back((Instant::now(), ino));
            }
        }
    }

    /// The entries by which the kernel may have reached an inode, nearest first.
    pub fn steps(&self, ino: Ino) -> Vec<Step> {
        let mut steps: Vec<Step> = Vec::new();
        let (mut next, mut done) = (Some(ino), 0);
        while let Some(child) = next.filter(|_| steps.len() < MAX_STEPS) {
            if let Some(inode) =
                self.inodes.get(&child).filter(|_| steps.iter().all(|s| s.child != child))
            {
                steps.extend(inode.names.cached(inode.attr.kind).map(|(parent, name)| Step {
                    parent,
                    name,
                    child,
                }));
            }
            next = steps.get(done).map(|step| step.parent);
            done += 1;
        }
        steps
    }

    /// Forgets the directory names among steps that no longer hold. A program whose working
    /// directory was moved never walks them again.
    pub fn drop_moved(&mut self, steps: &[Step], moved: &[u32]) {
        for step in moved.iter().filter_map(|&position| steps.get(position as usize)) {
            if let Some(inode) = self.inodes.get_mut(&step.child)
                && inode.attr.kind == Kind::Directory
            {
                if inode.names.is_live(step.parent, &step.name) == Some(true) {
                    self.kernel.invalidate_name(step.parent, &step.name);
                }
                inode.names.remove(&mut self.name_index, step.parent, &step.name);
            }
        }
    }

    /// Whether the kernel may have followed one of these steps without asking.
    pub fn is_any_live(&self, steps: &[Step], chosen: &[u32]) -> bool {
        chosen.iter().filter_map(|&position| steps.get(position as usize)).any(|step| {
            let inode = self.inodes.get(&step.child);
            inode.and_then(|inode| inode.names.is_live(step.parent, &step.name)) == Some(true)
        })
    }

    pub fn cached_under(&self, key: &EntryKey) -> Vec<Ino> {
        let mut inos = self.name_index.candidates(key.0, &key.1);
        inos.retain(|ino| self.inodes.get(ino).is_some_and(|inode| inode.is_cached_under(key)));
        inos
    }

    /// Tells whether the kernel may keep the name.
    pub fn add_name(&mut self, ino: Ino, key: EntryKey) -> bool {
        let inode = self.inodes.get_mut(&ino);
        inode.is_some_and(|inode| inode.names.insert(&mut self.name_index, inode.attr.kind, key))
    }

    pub fn remove_name(&mut self, ino: Ino, parent: Ino, name: &Name) {
        if let Some(inode) = self.inodes.get_mut(&ino) {
            inode.names.remove(&mut self.name_index, parent, name);
        }
    }

    /// The kernel is being told that the name leads to `ino`, and so drops what else it had there.
    pub fn mark_replaced(&mut self, parent: Ino, name: &Name, ino: Ino) {
        for former in self.name_index.candidates(parent, name) {
            if let Some(inode) = self.inodes.get_mut(&former).filter(|_| former != ino) {
                inode.names.mark_invalidated(parent, name);
            }
        }
    }

    /// For an entry that the kernel is about to drop, if it has it. Tells whether it has.
    pub fn remove_name_from_all(&mut self, parent: Ino, name: &Name) -> bool {
        let mut is_known = false;
        for ino in self.name_index.candidates(parent, name) {
            let inode = self.inodes.get(&ino).filter(|inode| inode.lookups > 0);
            is_known |= inode.is_some_and(|inode| inode.names.is_live(parent, name).is_some());
            self.remove_name(ino, parent, name);
        }
        is_known
    }

    fn remove_inode(&mut self, ino: Ino) {
        if let Some(mut inode) = self.inodes.remove(&ino) {
            inode.names.clear(&mut self.name_index);
        }
    }

    /// Drops the inodes that nothing needs, and has the kernel drop some if there are too many.
    pub fn clean_up(&mut self) {
        let pinned: BTreeSet<Ino> = self.pinned.iter().copied().collect();
        while let Some(&(since, ino)) = self.unreferenced.front() {
            if since.elapsed() < CACHE_TTL {
                break;
            }
            self.unreferenced.pop_front();
            let Some(inode) = self.inodes.get(&ino).filter(|n| n.lookups == 0 && ino != Ino::ROOT)
            else {
                continue;
            };
            let is_fresh =
                inode.requested_at.is_some_and(|requested_at| requested_at.elapsed() < CACHE_TTL);
            if is_fresh
                || inode.directory_error().is_some()
                || inode.queued > 0
                || pinned.contains(&ino)
                || self.opened.contains_key(&ino)
                || self.leases.contains_key(&ino)
            {
                self.unreferenced.push_back((Instant::now(), ino));
            } else {
                self.remove_inode(ino);
            }
        }
        self.retrying.retain(|_, (_, since)| since.elapsed() < CACHE_TTL);

        let referenced = self.inodes.len().saturating_sub(self.unreferenced.len());
        // Open files cannot be dropped, and must not have each pass search in vain.
        let limit = self.max_inodes.max(self.opened.len() + self.max_inodes / 4);
        if referenced > limit {
            let is_idle = |inode: &&mut Box<CachedInode>| {
                inode.attr.kind != Kind::Directory
                    && inode
                        .requested_at
                        .is_none_or(|requested_at| requested_at.elapsed() > CACHE_TTL)
                    && !self.opened.contains_key(&inode.attr.ino)
            };
            // The name has expired, so the kernel would have to ask for it again in any case.
            let idle = self.inodes.values_mut().filter(is_idle);
            let names = idle.flat_map(|inode| inode.names.take_expired(&mut self.name_index));
            for (parent, name) in names.take(referenced - (limit - self.max_inodes / 8)) {
                self.kernel.invalidate_name(parent, &name);
            }
        }
    }
}
