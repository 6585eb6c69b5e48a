//! Keeps two clients from both winning the same rename.
//!
//! The kernel looks up the old name and then the new one, and if both give one inode it reports
//! success without asking (`vfs_rename`). Another client's rename can come between the two, where
//! no recall holds it back. Any other call has checked the directory's attributes since the first.

use std::collections::HashMap;
use std::time::Duration;

use ringfs_common::cluster::ids::Ino;
use tokio::time::Instant;

use super::leases::Ticket;

/// Far longer than the kernel takes between the two lookups.
const MEMORY: Duration = Duration::from_secs(3);

struct Lookup {
    parent: Ino,
    name: Box<[u8]>,
    answered: Ticket,
    at: Instant,
}

#[derive(Default)]
pub struct RecentLookups {
    /// By the inode that was found, those whose name the kernel may not keep.
    lookups: HashMap<Ino, Lookup>,
    /// When the kernel was last given each directory's attributes.
    checked: HashMap<Ino, (Ticket, Instant)>,
}

impl RecentLookups {
    pub fn note_lookup(&mut self, ino: Ino, parent: Ino, name: &[u8], answered: Ticket) {
        self.lookups
            .insert(ino, Lookup { parent, name: name.into(), answered, at: Instant::now() });
    }

    pub fn note_checked(&mut self, directory: Ino, now: Ticket) {
        if !self.lookups.is_empty() {
            self.checked.insert(directory, (now, Instant::now()));
        }
    }

    pub fn last_checked(&self, directory: Ino) -> Ticket {
        self.checked.get(&directory).map(|&(ticket, _)| ticket).unwrap_or_default()
    }

    /// `checked` is the directory's when the lookup arrived.
    pub fn may_be_second(&self, ino: Ino, parent: Ino, name: &[u8], checked: Ticket) -> bool {
        let first = self.lookups.get(&ino).filter(|first| first.answered > checked);
        first.is_some_and(|first| (first.parent, &*first.name) != (parent, name))
    }

    pub fn forget(&mut self, ino: Ino) {
        self.lookups.remove(&ino);
    }

    pub fn clean_up(&mut self) {
        let now = Instant::now();
        self.lookups.retain(|_, lookup| now < lookup.at + MEMORY);
        self.checked.retain(|_, (_, at)| now < *at + MEMORY);
    }
}
