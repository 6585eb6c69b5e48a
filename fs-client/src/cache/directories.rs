//! The names of all cached directories, and the memory that they and their inodes take.

use std::collections::BTreeMap;

use ringfs_common::cluster::ids::Ino;

use super::names::Names;

/// An entry with its index and its inode, and the slack in their tables, without the name itself.
const ENTRY_BYTES: usize = 240;
/// With its lease.
const DIRECTORY_BYTES: usize = 320;

#[derive(Default)]
pub struct Directories {
    names: BTreeMap<Ino, Names>,
    bytes: usize,
    /// Where eviction goes on.
    cursor: Ino,
}

fn bytes_of(names: &Names) -> usize {
    let (entries, name_bytes) = names.size();
    entries * ENTRY_BYTES + name_bytes
}

impl Directories {
    pub fn get(&self, ino: Ino) -> Option<&Names> {
        self.names.get(&ino)
    }

    pub fn change<T>(&mut self, ino: Ino, change: impl FnOnce(&mut Names) -> T) -> T {
        let names = self.names.entry(ino).or_insert_with(|| {
            self.bytes += DIRECTORY_BYTES;
            Names::default()
        });
        self.bytes -= bytes_of(names);
        let result = change(names);
        self.bytes += bytes_of(names);
        result
    }

    pub fn change_if_cached<T>(
        &mut self,
        ino: Ino,
        change: impl FnOnce(&mut Names) -> T,
    ) -> Option<T> {
        self.names.contains_key(&ino).then(|| self.change(ino, change))
    }

    pub fn remove_if_empty(&mut self, ino: Ino) -> bool {
        let is_empty = self.get(ino).is_some_and(|names| names.size().0 == 0);
        if is_empty {
            self.names.remove(&ino);
            self.bytes -= DIRECTORY_BYTES;
        }
        is_empty
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn len(&self) -> usize {
        self.names.len()
    }

    /// Each in turn. `None` for one that has been used since its last turn.
    pub fn next_unused(&mut self) -> Option<Ino> {
        let next = self.names.range(self.cursor.next()..).next().or(self.names.first_key_value());
        self.cursor = *next?.0;
        let was_used = std::mem::take(&mut self.names.get_mut(&self.cursor)?.is_used);
        (!was_used).then_some(self.cursor)
    }
}
