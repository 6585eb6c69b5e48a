//! Typed tables over redb, with a write-back cache.
//!
//! The Raft log already makes each change durable, so changes gather in memory and reach redb in
//! one transaction per checkpoint, while later entries go on being applied.

#[cfg(test)]
mod damage_tests;
mod database;
mod key;
pub(super) mod pages;
mod scan;
#[cfg(test)]
mod tests;

use std::io;
use std::marker::PhantomData;
use std::sync::Arc;

use bytes::Bytes;
use ringfs_common::wire::rpc::{decode, encode};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::database::{Changes, Database, Image, Row};
pub use self::key::Key;
use self::scan::{Gaps, Scan};
use super::disk::damaged;

/// What the allocator and the tree spend on one cached row, beyond its bytes.
const ROW_OVERHEAD_BYTES: usize = 128;

/// The rows whose keys start with one tag byte.
pub struct Table<K, V>(u8, PhantomData<fn(K) -> V>);

impl<K: Key, V> Table<K, V> {
    pub const fn new(tag: u8) -> Self {
        Self(tag, PhantomData)
    }

    /// `None` for a row of another table.
    pub fn parse(&self, (key, value): &Row) -> io::Result<Option<(K, V)>>
    where
        V: DeserializeOwned,
    {
        let Some(mut rest) = key.strip_prefix(&[self.0]) else { return Ok(None) };
        let key = K::read(&mut rest).filter(|_| rest.is_empty());
        Ok(Some((key.ok_or_else(|| damaged("a key has the wrong length"))?, decode_value(value)?)))
    }

    fn key(&self, key: &K) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(32);
        bytes.push(self.0);
        key.write(&mut bytes);
        bytes
    }
}

pub struct Rows {
    /// The last checkpoint.
    saved: Arc<Image>,
    /// On their way to the database.
    saving: Arc<Changes>,
    /// Made since the last checkpoint began.
    changes: Changes,
    /// The memory that `changes` takes.
    changed_bytes: usize,
    /// What scans have learnt of the rows that those two remove.
    gaps: Gaps,
    /// Counts the rows that were read or passed over.
    #[cfg(test)]
    visits: std::sync::atomic::AtomicU64,
}

impl Rows {
    pub fn new(saved: Arc<Image>) -> Self {
        Self {
            saved,
            saving: Arc::default(),
            changes: Changes::new(),
            changed_bytes: 0,
            gaps: Gaps::default(),
            #[cfg(test)]
            visits: 0.into(),
        }
    }

    #[cfg(test)]
    pub fn visits(&self) -> u64 {
        self.visits.load(std::sync::atomic::Ordering::Relaxed)
    }

    fn count_visit(&self) {
        #[cfg(test)]
        self.visits.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
    }

    pub fn saved(&self) -> &Arc<Image> {
        &self.saved
    }

    /// The memory that changes since the last checkpoint take.
    pub fn changed_bytes(&self) -> usize {
        self.changed_bytes
    }

    /// Hands out the changes so far. They stay readable until `finish_saving`.
    pub fn start_saving(&mut self) -> Arc<Changes> {
        assert!(self.saving.is_empty(), "one checkpoint at a time");
        self.saving = Arc::new(std::mem::take(&mut self.changes));
        self.changed_bytes = 0;
        self.saving.clone()
    }

    pub fn finish_saving(&mut self, saved: Arc<Image>) {
        self.saved = saved;
        self.saving = Arc::default();
        self.gaps = Gaps::default();
    }

    pub fn get<K: Key, V: DeserializeOwned>(
        &self,
        table: Table<K, V>,
        key: K,
    ) -> io::Result<Option<V>> {
        let key = table.key(&key);
        self.count_visit();
        match self.changes.get(&key).or_else(|| self.saving.get(&key)) {
            Some(value) => value.as_deref().map(decode_value).transpose(),
            None => self.saved.get(&key, decode_value),
        }
    }

    pub fn put<K: Key, V: Serialize>(&mut self, table: Table<K, V>, key: K, value: &V) {
        let key = table.key(&key);
        self.gaps.fill(&key);
        self.change(key, Some(encode(value)));
    }

    pub fn remove<K: Key, V>(&mut self, table: Table<K, V>, key: K) {
        self.change(table.key(&key), None);
    }

    fn change(&mut self, key: Vec<u8>, value: Option<Bytes>) {
        let key_bytes = key.len() + ROW_OVERHEAD_BYTES;
        let cost = |value: &Option<Bytes>| key_bytes + value.as_ref().map_or(0, Bytes::len);
        self.changed_bytes += cost(&value);
        if let Some(former) = self.changes.insert(key, value) {
            self.changed_bytes -= cost(&former);
        }
    }

    /// The table's rows in key order, starting at `from`.
    pub fn scan<K: Key, V: DeserializeOwned>(
        &self,
        table: Table<K, V>,
        from: K,
    ) -> impl Iterator<Item = io::Result<(K, V)>> {
        self.merged(table.key(&from), 1)
    }

    /// The rows whose keys start with `owner`, in key order, starting at `from`.
    pub fn scan_under<A: Key, B: Key, V: DeserializeOwned>(
        &self,
        table: Table<(A, B), V>,
        owner: A,
        from: B,
    ) -> impl Iterator<Item = io::Result<(B, V)>> {
        let mut start = vec![table.0];
        owner.write(&mut start);
        let prefix_len = start.len();
        from.write(&mut start);
        self.merged(start, prefix_len)
    }

    fn merged<K: Key, V: DeserializeOwned>(
        &self,
        start: Vec<u8>,
        prefix_len: usize,
    ) -> impl Iterator<Item = io::Result<(K, V)>> {
        let mut scan = Scan::new(self, Bytes::copy_from_slice(&start[..prefix_len]), &start);
        std::iter::from_fn(move || scan.next_row().transpose()).map(move |row| {
            let (key, value) = row?;
            let key = K::read(&mut &key[prefix_len..]).ok_or_else(|| damaged("a key is short"))?;
            Ok((key, decode_value(&value)?))
        })
    }
}

fn decode_value<V: DeserializeOwned>(bytes: &[u8]) -> io::Result<V> {
    decode(bytes).map_err(|_| damaged("a row of the namespace cannot be decoded"))
}
