//! The names under which the kernel may have one inode cached.

use ringfs_common::ids::Ino;
use ringfs_common::wire::inode::{Kind, Name};
use tokio::time::Instant;

use super::table::FRESH;

/// All are checked at each open. The kernel is told not to keep any further one.
const MAX_NAMES: usize = 4;

struct Naming {
    parent: Ino,
    name: Name,
    given: Instant,
    /// It is stale, and the kernel has been told to drop it.
    is_reported: bool,
}

impl Naming {
    /// Twice the name's life, for a call that used it at the last moment and reaches us later.
    fn is_live(&self) -> bool {
        self.given.elapsed() < 2 * FRESH
    }
}

/// A file can have several even without hard links, if it was seen before and after a rename.
#[derive(Default)]
pub struct Names(Vec<Naming>);

impl Names {
    /// Tells whether the kernel may keep the name.
    pub fn hand_out(&mut self, kind: Kind, parent: Ino, name: Name) -> bool {
        self.remove(parent, &name);
        // The kernel moves a directory's one entry.
        self.0.retain(|naming| kind != Kind::Directory && naming.is_live());
        let has_room = self.0.len() < MAX_NAMES;
        if has_room {
            self.0.reserve_exact(1);
            self.0.push(Naming { parent, name, given: Instant::now(), is_reported: false });
        }
        has_room
    }

    pub fn remove(&mut self, parent: Ino, name: &Name) {
        self.0.retain(|naming| (naming.parent, &naming.name) != (parent, name));
    }

    /// `None` if it is not among them, else whether the kernel may use it without asking.
    pub fn is_live(&self, parent: Ino, name: &Name) -> Option<bool> {
        let found = self.0.iter().find(|naming| (naming.parent, &naming.name) == (parent, name));
        found.filter(|naming| !naming.is_reported).map(Naming::is_live)
    }

    pub fn unreported(&self) -> impl Iterator<Item = (Ino, Name)> {
        let chosen = self.0.iter().filter(|naming| naming.is_live() && !naming.is_reported);
        chosen.map(|naming| (naming.parent, naming.name.clone()))
    }

    pub fn report(&mut self, parent: Ino, name: &Name) {
        for naming in &mut self.0 {
            naming.is_reported |= (naming.parent, &naming.name) == (parent, name);
        }
    }

    pub fn cached(&self, kind: Kind) -> impl Iterator<Item = (Ino, Name)> {
        let cached =
            self.0.iter().filter(move |naming| kind == Kind::Directory || naming.is_live());
        cached.map(|naming| (naming.parent, naming.name.clone()))
    }

    pub fn take_expired(&mut self) -> impl Iterator<Item = (Ino, Name)> {
        self.0.extract_if(.., |naming| !naming.is_live()).map(|naming| (naming.parent, naming.name))
    }
}
