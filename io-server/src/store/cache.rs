//! Recently used entries of the index.

use std::collections::HashMap;

use ringfs_common::cluster::placement::BlockKey;

use super::record::{Entry, footprint};

/// When the young half is full, the old half is dropped. An entry that is used becomes young again.
#[derive(Default)]
pub struct Cache {
    young: HashMap<BlockKey, Entry>,
    old: HashMap<BlockKey, Entry>,
    young_bytes: usize,
    max_bytes: usize,
}

impl Cache {
    pub fn new(max_bytes: usize) -> Self {
        Self { max_bytes, ..Self::default() }
    }

    pub fn get(&mut self, key: BlockKey) -> Option<Entry> {
        if let Some(entry) = self.young.get(&key) {
            return Some(entry.clone());
        }
        let entry = self.old.remove(&key)?;
        self.insert(key, entry.clone());
        Some(entry)
    }

    pub fn insert(&mut self, key: BlockKey, entry: Entry) {
        self.remove(key);
        if self.young_bytes + footprint(&entry) > self.max_bytes / 2 {
            self.old = std::mem::take(&mut self.young);
            self.young_bytes = 0;
        }
        self.young_bytes += footprint(&entry);
        self.young.insert(key, entry);
    }

    pub fn remove(&mut self, key: BlockKey) {
        self.old.remove(&key);
        self.young_bytes -= self.young.remove(&key).as_ref().map_or(0, footprint);
    }
}
