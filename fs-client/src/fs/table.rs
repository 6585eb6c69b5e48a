//! The inodes that this mount knows, and how far what it knows can be trusted.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use ringfs_common::ids::{Ino, Version};
use ringfs_common::wire::inode::{Attr, Kind, Name};
use ringfs_common::wire::namespace::{FsError, Step};
use tokio::time::Instant;

use super::Kernel;
use super::leases::{Lease, LeaseId};
use super::lookup::Retry;
use super::names::{NameIndex, Names, Place};
use crate::fault::{Fault, Result};
use crate::file::File;

/// How long attributes and names are believed, counted from when they were asked for. It leaves a
/// fifth of the promised second for the way back.
pub const FRESH: Duration = Duration::from_millis(800);
/// A node with its name and that name's index entry, in a hash table that has just doubled.
const NODE_BYTES: u64 = 640;
/// Deeper paths have their upper part taken on trust.
const MAX_STEPS: usize = 64;

/// Attributes, and how long the kernel may keep them.
pub struct Cached {
    pub attr: Attr,
    pub lasts: Duration,
}

pub struct Node {
    pub attr: Attr,
    asked: Option<Instant>,
    /// References that the kernel holds.
    pub lookups: u64,
    pub names: Names,
    /// Operations whose effect `attr` has, and the leader has not.
    queued: u32,
    /// Why a change failed after its call had returned, until a sync has reported it. A directory
    /// also has those of the files in it.
    pub refusal: Option<Fault>,
    /// The lease under which it was made.
    pub made_under: Option<(Ino, LeaseId)>,
    /// Counts this client's changes to a directory's entries.
    pub changes: u32,
    /// The version that the kernel was last given.
    pub told: Version,
    /// The last change of the contents that has been accounted for.
    data_version: Version,
    /// The kernel's pages may be older than that.
    pub has_old_pages: bool,
}

#[derive(Default)]
pub struct Opened {
    /// `None` while the first open is under way.
    pub file: Option<Arc<File>>,
    pub holds: usize,
}

/// A file that no other client can know of yet, and the leased directory that it was created in.
#[derive(Clone, Copy)]
pub struct PrivateFile {
    pub ino: Ino,
    pub directory: Ino,
}

pub struct Table {
    kernel: Arc<dyn Kernel>,
    nodes: HashMap<Ino, Box<Node>>,
    name_index: NameIndex,
    /// Nodes that the kernel may not know, oldest first.
    unreferenced: VecDeque<(Instant, Ino)>,
    max_nodes: usize,
    pub opened: HashMap<Ino, Opened>,
    pub leases: HashMap<Ino, Lease>,
    pub interest: super::leases::Interest,
    /// The files whose contents the batch in flight changes.
    pub changing_data: Vec<Ino>,
    /// By pid, the callers that were told ESTALE, and whose path the kernel walks again.
    pub retrying: HashMap<u32, (Retry, Instant)>,
}

impl Node {
    fn record_refusal(&mut self, refusal: &Fault) {
        self.refusal.get_or_insert(match refusal {
            // Another client removed the name first, which comes to the same.
            Fault::Namespace(FsError::NotFound) => return,
            Fault::Namespace(FsError::NoSpace) => refusal.clone(),
            _ => Fault::Lapsed,
        });
    }

    /// A directory stays in the table until its sync has reported this.
    fn directory_refusal(&self) -> Option<&Fault> {
        self.refusal.as_ref().filter(|_| self.attr.kind == Kind::Directory && self.attr.links > 0)
    }

    fn is_cached_under(&self, place: &Place) -> bool {
        self.lookups > 0 && self.names.cached(self.attr.kind).any(|cached| cached == *place)
    }
}

impl Table {
    pub fn new(kernel: Arc<dyn Kernel>, memory: u64) -> Self {
        Self {
            kernel,
            nodes: HashMap::new(),
            name_index: NameIndex::default(),
            unreferenced: VecDeque::new(),
            max_nodes: (memory / 4 / NODE_BYTES) as usize,
            opened: HashMap::new(),
            leases: HashMap::new(),
            interest: Default::default(),
            changing_data: Vec::new(),
            retrying: HashMap::new(),
        }
    }

    pub fn node(&mut self, ino: Ino) -> Result<&mut Node> {
        Ok(self.nodes.get_mut(&ino).ok_or(FsError::Stale)?)
    }

    pub fn file(&self, ino: Ino) -> Option<&Arc<File>> {
        self.opened.get(&ino)?.file.as_ref()
    }

    pub fn files(&self) -> impl Iterator<Item = &Arc<File>> {
        self.opened.values().filter_map(|opened| opened.file.as_ref())
    }

    pub fn version(&self, ino: Ino) -> Version {
        self.nodes.get(&ino).map(|node| node.attr.version).unwrap_or_default()
    }

    /// Takes attributes from the leader, unless newer ones are known.
    pub fn absorb(&mut self, attr: &Attr, asked: Instant) {
        let node = self.nodes.entry(attr.ino).or_insert_with(|| {
            self.unreferenced.push_back((Instant::now(), attr.ino));
            Box::new(Node {
                attr: attr.clone(),
                asked: None,
                lookups: 0,
                names: Names::new(attr.ino),
                queued: 0,
                refusal: None,
                made_under: None,
                changes: 0,
                told: attr.version,
                data_version: attr.data_version,
                has_old_pages: false,
            })
        });
        if node.queued == 0 && attr.version >= node.attr.version {
            node.attr = attr.clone();
            node.asked = node.asked.max(Some(asked));
        }
        // News of our own change can overtake its reply.
        let own_changes =
            || self.changing_data.iter().filter(|&&ino| ino == attr.ino).count() as u64;
        let is_foreign = attr.data_version > node.data_version
            && attr.data_version.0 > node.data_version.0 + own_changes();
        if is_foreign {
            node.data_version = attr.data_version;
        }
        if let Some(file) = self.file(attr.ino) {
            file.learn(attr);
        }
        if is_foreign {
            self.distrust_pages(attr.ino);
        }
    }

    /// Accounts for a change that this client made, and which the kernel's pages therefore have.
    pub fn own_data_change(&mut self, ino: Ino, result: Option<&Attr>) {
        if let Some(position) = self.changing_data.iter().position(|&other| other == ino) {
            self.changing_data.swap_remove(position);
        }
        if let Some((node, attr)) = self.nodes.get_mut(&ino).zip(result)
            && attr.data_version == node.data_version.next()
        {
            node.data_version = attr.data_version;
        }
    }

    pub fn distrust_pages(&mut self, ino: Ino) {
        let Some(node) = self.nodes.get_mut(&ino) else { return };
        node.has_old_pages = true;
        if let Some(file) = self.file(ino) {
            file.drop_read_ahead();
            drop(self.kernel.forget_pages(ino));
        }
    }

    pub fn has_queued(&self, ino: Ino) -> bool {
        self.nodes.get(&ino).is_some_and(|node| node.queued > 0)
    }

    /// Applies the effect of an operation that is being queued.
    pub fn change_ahead(&mut self, ino: Ino, change: impl FnOnce(&mut Attr)) -> Result<()> {
        let node = self.node(ino)?;
        node.queued += 1;
        change(&mut node.attr);
        Ok(())
    }

    pub fn unqueue(&mut self, ino: Ino, refusal: Option<&Fault>) {
        let Some(node) = self.nodes.get_mut(&ino) else { return };
        node.queued -= 1;
        let Some(refusal) = refusal else { return };
        node.asked = None;
        node.record_refusal(refusal);
    }

    /// No descriptor may be left to report it, so the next sync of the file or its directory does.
    pub fn record_private_refusal(&mut self, file: PrivateFile, refusal: &Fault) {
        if let Some(node) = self.nodes.get_mut(&file.ino).filter(|node| node.attr.links > 0) {
            node.record_refusal(refusal);
            self.share_refusal(file.ino, file.directory);
        }
    }

    /// Has the next sync of `directory` report what a file that is now in it has lost.
    pub fn share_refusal(&mut self, ino: Ino, directory: Ino) {
        let file = self.nodes.get(&ino).filter(|node| node.attr.kind != Kind::Directory);
        if let Some(refusal) = file.and_then(|file| file.refusal.clone())
            && let Some(directory) = self.nodes.get_mut(&directory)
        {
            directory.record_refusal(&refusal);
        }
    }

    pub fn unreported_refusal(&self) -> Option<Fault> {
        self.nodes.values().find_map(|node| node.directory_refusal()).cloned()
    }

    pub fn private_file(&self, ino: Ino) -> Option<PrivateFile> {
        let (directory, id) = self.nodes.get(&ino)?.made_under?;
        (self.leases.get(&directory)?.id == id).then_some(PrivateFile { ino, directory })
    }

    /// How much longer the attributes can be believed. `None` if they must be asked for again.
    pub fn freshness(&self, ino: Ino, is_trusted: bool) -> Option<Duration> {
        let is_ours = self.private_file(ino).is_some()
            || self.leases.get(&ino).is_some_and(Lease::is_granted);
        let age = self.nodes.get(&ino)?.asked?.elapsed();
        if is_ours && is_trusted { Some(FRESH) } else { FRESH.checked_sub(age) }
    }

    /// The attributes for the kernel, with this client's unpublished writes.
    pub fn tell(&mut self, ino: Ino, is_trusted: bool) -> Result<Cached> {
        let lasts = self.freshness(ino, is_trusted).unwrap_or_default();
        let node = self.node(ino)?;
        node.told = node.attr.version;
        let mut attr = node.attr.clone();
        if let Some(file) = self.file(ino) {
            file.overlay(&mut attr);
        }
        Ok(Cached { attr, lasts })
    }

    /// As [`Self::tell`], for a reply that gives the kernel a reference.
    pub fn enter(&mut self, ino: Ino, via: Option<Place>, is_trusted: bool) -> Result<Cached> {
        let node = self.node(ino)?;
        node.lookups += 1;
        let kind = node.attr.kind;
        let may_be_cached = via.is_some_and(|place| self.add_name(ino, place));
        let mut cached = self.tell(ino, is_trusted)?;
        // A symlink is not among the steps to what it leads to, so an open could not check it.
        if !may_be_cached || kind == Kind::Symlink {
            cached.lasts = Duration::ZERO;
        }
        Ok(cached)
    }

    pub fn forget(&mut self, ino: Ino, lookups: u64) {
        if let Some(node) = self.nodes.get_mut(&ino) {
            node.lookups = node.lookups.saturating_sub(lookups);
            if node.lookups == 0 {
                self.unreferenced.push_back((Instant::now(), ino));
            }
        }
    }

    /// The entries by which the kernel may have reached an inode, nearest first.
    pub fn steps(&self, ino: Ino) -> Vec<Step> {
        let mut steps: Vec<Step> = Vec::new();
        let (mut next, mut done) = (Some(ino), 0);
        while let Some(child) = next.filter(|_| steps.len() < MAX_STEPS) {
            if let Some(node) =
                self.nodes.get(&child).filter(|_| steps.iter().all(|s| s.child != child))
            {
                steps.extend(node.names.cached(node.attr.kind).map(|(parent, name)| Step {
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

    /// Stops vouching for the directories among steps that no longer hold. A program whose working
    /// directory was moved never walks them again.
    pub fn drop_moved(&mut self, steps: &[Step], moved: &[u32]) {
        for step in moved.iter().filter_map(|&position| steps.get(position as usize)) {
            if let Some(node) = self.nodes.get_mut(&step.child)
                && node.attr.kind == Kind::Directory
            {
                if node.names.is_live(step.parent, &step.name) == Some(true) {
                    self.kernel.forget_name(step.parent, &step.name);
                }
                node.names.remove(&mut self.name_index, step.parent, &step.name);
            }
        }
    }

    /// Whether the kernel may have followed one of these steps without asking.
    pub fn is_any_live(&self, steps: &[Step], chosen: &[u32]) -> bool {
        chosen.iter().filter_map(|&position| steps.get(position as usize)).any(|step| {
            let node = self.nodes.get(&step.child);
            node.and_then(|node| node.names.is_live(step.parent, &step.name)) == Some(true)
        })
    }

    pub fn cached_under(&self, place: &Place) -> Vec<Ino> {
        let mut inos = self.name_index.candidates(place.0, &place.1);
        inos.retain(|ino| self.nodes.get(ino).is_some_and(|node| node.is_cached_under(place)));
        inos
    }

    /// Tells whether the kernel may keep the name.
    pub fn add_name(&mut self, ino: Ino, place: Place) -> bool {
        let node = self.nodes.get_mut(&ino);
        node.is_some_and(|node| node.names.hand_out(&mut self.name_index, node.attr.kind, place))
    }

    pub fn unname(&mut self, ino: Ino, parent: Ino, name: &Name) {
        if let Some(node) = self.nodes.get_mut(&ino) {
            node.names.remove(&mut self.name_index, parent, name);
        }
    }

    /// For an entry that the kernel is about to drop, if it has it. Tells whether it has.
    pub fn unname_any(&mut self, parent: Ino, name: &Name) -> bool {
        let mut is_known = false;
        for ino in self.name_index.candidates(parent, name) {
            let node = self.nodes.get(&ino).filter(|node| node.lookups > 0);
            is_known |= node.is_some_and(|node| node.names.is_live(parent, name).is_some());
            self.unname(ino, parent, name);
        }
        is_known
    }

    fn remove_node(&mut self, ino: Ino) {
        if let Some(mut node) = self.nodes.remove(&ino) {
            node.names.clear(&mut self.name_index);
        }
    }

    /// Drops the nodes that nothing needs, and has the kernel let go of some if there are too many.
    pub fn tidy(&mut self) {
        while let Some(&(since, ino)) = self.unreferenced.front() {
            if since.elapsed() < FRESH {
                break;
            }
            self.unreferenced.pop_front();
            let Some(node) = self.nodes.get(&ino).filter(|n| n.lookups == 0 && ino != Ino::ROOT)
            else {
                continue;
            };
            let is_fresh = node.asked.is_some_and(|asked| asked.elapsed() < FRESH);
            if is_fresh
                || node.directory_refusal().is_some()
                || node.queued > 0
                || self.opened.contains_key(&ino)
                || self.leases.contains_key(&ino)
            {
                self.unreferenced.push_back((Instant::now(), ino));
            } else {
                self.remove_node(ino);
            }
        }
        self.retrying.retain(|_, (_, since)| since.elapsed() < FRESH);

        let referenced = self.nodes.len().saturating_sub(self.unreferenced.len());
        if referenced > self.max_nodes {
            let is_idle = |node: &&mut Box<Node>| {
                node.attr.kind != Kind::Directory
                    && node.asked.is_none_or(|asked| asked.elapsed() > FRESH)
                    && !self.opened.contains_key(&node.attr.ino)
            };
            // The name has expired, so the kernel would have to ask for it again in any case.
            let idle = self.nodes.values_mut().filter(is_idle);
            let names = idle.flat_map(|node| node.names.take_expired(&mut self.name_index));
            for (parent, name) in names.take(referenced - self.max_nodes / 8 * 7) {
                self.kernel.forget_name(parent, &name);
            }
        }
    }
}
