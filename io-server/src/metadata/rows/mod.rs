//! Typed tables over redb, with a write-back cache.
//!
//! The Raft log already makes each change durable, so changes gather in memory and reach redb in
//! one transaction per checkpoint, while later entries go on being applied.

#[cfg(test)]
mod damage_tests;
mod database;
mod key;
pub(super) mod pages;
#[cfg(test)]
mod tests;

use std::io;
use std::iter::Peekable;
use std::marker::PhantomData;
use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use ringfs_common::wire::rpc::{decode, encode};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::database::{Changes, Database, Image, Row};
pub use self::key::Key;
use super::disk::damaged;

/// What the allocator and the tree spend on one cached row, beyond its bytes.
const ROW_OVERHEAD_BYTES: usize = 128;

type Layer<'a> = Peekable<Box<dyn Iterator<Item = io::Result<(Bytes, Option<Bytes>)>> + 'a>>;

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
}

impl Rows {
    pub fn new(saved: Arc<Image>) -> Self {
        Self { saved, saving: Arc::default(), changes: Changes::new(), changed_bytes: 0 }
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
    }

    pub fn get<K: Key, V: DeserializeOwned>(
        &self,
        table: Table<K, V>,
        key: K,
    ) -> io::Result<Option<V>> {
        let key = table.key(&key);
        match self.changes.get(&key).or_else(|| self.saving.get(&key)) {
            Some(value) => value.as_deref().map(decode_value).transpose(),
            None => self.saved.get(&key, decode_value),
        }
    }

    pub fn put<K: Key, V: Serialize>(&mut self, table: Table<K, V>, key: K, value: &V) {
        self.change(table.key(&key), Some(encode(value)));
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
        let prefix = Bytes::copy_from_slice(&start[..prefix_len]);
        let saved = self.saved.rows(&start).map(|row| row.map(|(key, value)| (key, Some(value))));
        let mut layers = [
            layer(cached(&self.changes, &start), prefix.clone()),
            layer(cached(&self.saving, &start), prefix.clone()),
            layer(saved, prefix),
        ];
        std::iter::from_fn(move || next_row(&mut layers).transpose()).map(move |row| {
            let (key, value) = row?;
            let key = K::read(&mut &key[prefix_len..]).ok_or_else(|| damaged("a key is short"))?;
            Ok((key, decode_value(&value)?))
        })
    }
}

fn decode_value<V: DeserializeOwned>(bytes: &[u8]) -> io::Result<V> {
    decode(bytes).map_err(|_| damaged("a row of the namespace cannot be decoded"))
}

fn cached<'a>(
    changes: &'a Changes,
    start: &[u8],
) -> impl Iterator<Item = io::Result<(Bytes, Option<Bytes>)>> + use<'a> {
    let rows = changes.range::<[u8], _>((Bound::Included(start), Bound::Unbounded));
    rows.map(|(key, value)| Ok((Bytes::copy_from_slice(key), value.clone())))
}

fn layer<'a>(
    rows: impl Iterator<Item = io::Result<(Bytes, Option<Bytes>)>> + 'a,
    prefix: Bytes,
) -> Layer<'a> {
    let rows =
        rows.take_while(move |row| !matches!(row, Ok((key, _)) if !key.starts_with(&prefix)));
    (Box::new(rows) as Box<dyn Iterator<Item = _>>).peekable()
}

/// The lowest row that is not removed. Of equal keys, the first layer's counts.
fn next_row(layers: &mut [Layer<'_>]) -> io::Result<Option<Row>> {
    loop {
        let mut lowest: Option<(Bytes, Option<Bytes>)> = None;
        for layer in layers.iter_mut() {
            layer.next_if(Result::is_err).transpose()?;
            if let Some(Ok(row)) = layer.peek()
                && lowest.as_ref().is_none_or(|lowest| row.0 < lowest.0)
            {
                lowest = Some(row.clone());
            }
        }
        let Some((key, value)) = lowest else { return Ok(None) };
        for layer in layers.iter_mut() {
            layer.next_if(|row| matches!(row, Ok((other, _)) if *other == key));
        }
        if let Some(value) = value {
            return Ok(Some((key, value)));
        }
    }
}
