//! The cached inodes. A million must fit in the default memory, so rare state is kept beside them.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use ringfs_common::cluster::ids::{Ino, Version};
use ringfs_common::wire::inode::{Attr, Kind};
use tokio::time::Instant;

use super::exclusive::ExclusiveId;
use super::leases::{LeaseId, Moment};

/// Has room for the usual attributes, and makes a `CachedInode` 128 bytes.
const PACKED_BYTES: usize = 79;
/// An inode that nothing refers to stays this long, for the call that has just fetched it.
const GRACE: Duration = Duration::from_secs(1);

enum PackedAttr {
    Packed([u8; PACKED_BYTES]),
    Large(Box<Attr>),
}

impl PackedAttr {
    fn new(attr: &Attr) -> Self {
        let mut bytes = [0; PACKED_BYTES];
        match postcard::to_slice(attr, &mut bytes) {
            Ok(_) => Self::Packed(bytes),
            Err(_) => Self::Large(Box::new(attr.clone())),
        }
    }
}

pub struct CachedInode {
    /// The leader's, with the effect of this client's queued operations.
    attr: PackedAttr,
    pub kind: Kind,
    /// The directory that it was last seen in.
    pub parent: Ino,
    /// Its lease is its own, and not that of `parent`.
    pub is_own_key: bool,
    /// The attributes are current while this lease lasts.
    pub lease: LeaseId,
    /// While `parent` is held under this lease, no other client can know of the inode.
    pub made_under: ExclusiveId,
    /// References that the kernel holds.
    lookups: u64,
    /// Cached entries that name it.
    names: u32,
    /// The kernel may use the attributes without asking until then.
    pub kernel_until: Moment,
    /// The answer that gives it to the kernel may still be on its way.
    pub is_arriving: bool,
    /// The last change of the contents that has been accounted for.
    pub data_version: Version,
    /// It has been used other than with `O_DIRECT`.
    pub may_have_pages: bool,
    /// Counts the changes that the kernel's pages lack.
    page_changes: u16,
    /// That count when its pages were last dropped.
    pages_dropped: u16,
}

impl CachedInode {
    pub fn attr(&self) -> Attr {
        match &self.attr {
            PackedAttr::Packed(bytes) => postcard::from_bytes(bytes).expect("it was encoded here"),
            PackedAttr::Large(attr) => (**attr).clone(),
        }
    }

    pub fn set_attr(&mut self, attr: &Attr) {
        self.attr = PackedAttr::new(attr);
    }

    pub fn key(&self, ino: Ino) -> Ino {
        if self.is_own_key { ino } else { self.parent }
    }

    pub fn is_in_kernel(&self) -> bool {
        self.lookups > 0
    }

    pub fn add_lookup(&mut self) {
        self.lookups += 1;
    }

    pub fn mark_pages_stale(&mut self) {
        if self.is_in_kernel() {
            let next = self.page_changes.wrapping_add(1);
            self.page_changes = next.wrapping_add((next == self.pages_dropped).into());
        }
    }

    /// What to pass to [`Self::mark_pages_dropped`] afterwards, if they must be dropped.
    pub fn stale_pages(&self) -> Option<u16> {
        (self.page_changes != self.pages_dropped).then_some(self.page_changes)
    }

    pub fn mark_pages_dropped(&mut self, changes: u16) {
        self.pages_dropped = changes;
    }
}

#[derive(Default)]
pub struct Inodes {
    /// Boxed, as a table that has just doubled is half empty.
    inodes: HashMap<Ino, Box<CachedInode>>,
    /// Those that nothing may refer to any more, and since when, oldest first.
    unreferenced: VecDeque<(Instant, Ino)>,
}

impl Inodes {
    pub fn get(&self, ino: Ino) -> Option<&CachedInode> {
        self.inodes.get(&ino).map(|inode| &**inode)
    }

    pub fn get_mut(&mut self, ino: Ino) -> Option<&mut CachedInode> {
        self.inodes.get_mut(&ino).map(|inode| &mut **inode)
    }

    pub fn insert(&mut self, attr: &Attr) {
        let inode = CachedInode {
            attr: PackedAttr::new(attr),
            kind: attr.kind,
            parent: attr.ino,
            is_own_key: true,
            lease: LeaseId::default(),
            made_under: ExclusiveId::default(),
            lookups: 0,
            names: 0,
            kernel_until: Moment::default(),
            is_arriving: false,
            data_version: attr.data_version,
            may_have_pages: false,
            page_changes: 0,
            pages_dropped: 0,
        };
        self.inodes.insert(attr.ino, Box::new(inode));
        self.unreferenced.push_back((Instant::now(), attr.ino));
    }

    pub fn add_name(&mut self, ino: Ino) {
        if let Some(inode) = self.get_mut(ino) {
            inode.names += 1;
        }
    }

    pub fn remove_name(&mut self, ino: Ino) {
        self.drop_reference(ino, |inode| inode.names = inode.names.saturating_sub(1));
    }

    pub fn forget(&mut self, ino: Ino, lookups: u64) {
        self.drop_reference(ino, |inode| {
            inode.lookups = inode.lookups.saturating_sub(lookups);
            // What is left came after the kernel let go.
            inode.is_arriving = inode.lookups > 0;
            if inode.lookups == 0 {
                (inode.kernel_until, inode.pages_dropped) = (Moment::default(), inode.page_changes);
            }
        });
    }

    fn drop_reference(&mut self, ino: Ino, change: impl FnOnce(&mut CachedInode)) {
        let Some(inode) = self.get_mut(ino) else { return };
        change(inode);
        if inode.lookups == 0 && inode.names == 0 {
            self.unreferenced.push_back((Instant::now(), ino));
        }
    }

    /// Drops the inodes that nothing refers to, and returns them.
    pub fn clean_up(&mut self, is_needed: impl Fn(Ino, &CachedInode) -> bool) -> Vec<Ino> {
        let (mut dropped, now) = (Vec::new(), Instant::now());
        while let Some(&(_, ino)) = self.unreferenced.front().filter(|it| it.0 + GRACE < now) {
            self.unreferenced.pop_front();
            let unused = self.get(ino).filter(|inode| inode.lookups == 0 && inode.names == 0);
            match unused.filter(|_| ino != Ino::ROOT).map(|inode| is_needed(ino, inode)) {
                Some(true) => self.unreferenced.push_back((now, ino)),
                Some(false) => dropped.extend(self.inodes.remove(&ino).map(|_| ino)),
                None => {}
            }
        }
        if self.unreferenced.capacity() > 4 * self.unreferenced.len().max(1024) {
            self.unreferenced.shrink_to_fit();
        }
        dropped
    }
}
