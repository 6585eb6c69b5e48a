//! The redb file: one table of checksummed rows.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use redb::{ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};

use crate::metadata::disk::{checksum, damaged, reserve};

const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");
/// Room for the next checkpoints, so that deletes still go through once the disk is full.
const HEADROOM_BYTES: u64 = 16 << 20;
/// Checking every page of a file up to this size delays a start by about a second.
const FULL_CHECK_BYTES: u64 = 512 << 20;

/// A key and its value.
pub type Row = (Bytes, Bytes);
/// `None` marks a removed row.
pub type Changes = BTreeMap<Vec<u8>, Option<Bytes>>;

pub struct Database {
    redb: redb::Database,
    /// The same file, kept only to reserve space in it.
    file: File,
}

/// The rows as one commit left them.
pub struct Image {
    table: ReadOnlyTable<&'static [u8], &'static [u8]>,
    database: Arc<Database>,
}

impl Database {
    /// Makes an empty one, in place of any file at `path`.
    pub fn create(path: &Path, cache_bytes: usize) -> io::Result<Arc<Image>> {
        let file = File::create(path)?;
        let redb = redb::Builder::new().set_cache_size(cache_bytes).create(path);
        Arc::new(Self { redb: redb.map_err(io::Error::other)?, file }).save([])
    }

    pub fn open(path: &Path, cache_bytes: usize) -> io::Result<Arc<Image>> {
        let file = File::options().write(true).open(path)?;
        let redb = redb::Builder::new()
            .set_cache_size(cache_bytes)
            .set_check_integrity_on_open(file.metadata()?.len() <= FULL_CHECK_BYTES)
            .open(path);
        Arc::new(Self { redb: redb.map_err(io::Error::other)?, file }).image()
    }

    /// Stores or removes rows, atomically and durably.
    fn save<'a>(
        self: &Arc<Self>,
        changes: impl IntoIterator<Item = (&'a [u8], Option<&'a [u8]>)>,
    ) -> io::Result<Arc<Image>> {
        self.commit(changes).map_err(io::Error::other)?;
        reserve(&self.file, self.file.metadata()?.len() + HEADROOM_BYTES);
        self.image()
    }

    pub fn save_changes(self: &Arc<Self>, changes: &Changes) -> io::Result<Arc<Image>> {
        self.save(changes.iter().map(|(key, value)| (&key[..], value.as_deref())))
    }

    pub fn add(self: &Arc<Self>, rows: &[Row]) -> io::Result<Arc<Image>> {
        self.save(rows.iter().map(|(key, value)| (&key[..], Some(&value[..]))))
    }

    fn commit<'a>(
        &self,
        changes: impl IntoIterator<Item = (&'a [u8], Option<&'a [u8]>)>,
    ) -> Result<(), redb::Error> {
        let mut transaction = self.redb.begin_write()?;
        transaction.set_quick_repair(true);
        let mut table = transaction.open_table(ROWS)?;
        let mut stored = Vec::new();
        for (key, value) in changes {
            let Some(value) = value else {
                table.remove(key)?;
                continue;
            };
            stored.clear();
            stored.extend(checksum(&[key, value]));
            stored.extend_from_slice(value);
            table.insert(key, &stored[..])?;
        }
        drop(table);
        Ok(transaction.commit()?)
    }

    fn image(self: &Arc<Self>) -> io::Result<Arc<Image>> {
        let transaction = self.redb.begin_read().map_err(io::Error::other)?;
        let table = transaction.open_table(ROWS).map_err(io::Error::other)?;
        Ok(Arc::new(Image { table, database: self.clone() }))
    }
}

impl Image {
    pub fn database(&self) -> &Arc<Database> {
        &self.database
    }

    pub fn get<V>(
        &self,
        key: &[u8],
        decode: impl FnOnce(&[u8]) -> io::Result<V>,
    ) -> io::Result<Option<V>> {
        let stored = self.table.get(key).map_err(io::Error::other)?;
        stored.map(|stored| decode(verified(key, stored.value())?)).transpose()
    }

    pub fn rows<'a>(&'a self, from: &[u8]) -> impl Iterator<Item = io::Result<Row>> + use<'a> {
        let (rows, error) = match self.table.range(from..) {
            Ok(rows) => (Some(rows), None),
            Err(error) => (None, Some(Err(error))),
        };
        error.into_iter().chain(rows.into_iter().flatten()).map(|row| {
            let (key, stored) = row.map_err(io::Error::other)?;
            let value = verified(key.value(), stored.value())?;
            Ok((Bytes::copy_from_slice(key.value()), Bytes::copy_from_slice(value)))
        })
    }

    /// The rows after the key `after`, about one message's worth. Empty at the end.
    pub fn chunk_after(&self, after: &[u8]) -> io::Result<Vec<Row>> {
        /// With the largest row on top, this still fits in a message.
        const CHUNK_BYTES: usize = 1 << 20;
        let mut page = Vec::new();
        let mut bytes = 0;
        for row in self.rows(&[after, &[0]].concat()) {
            let (key, value) = row?;
            bytes += key.len() + value.len();
            page.push((key, value));
            if bytes >= CHUNK_BYTES {
                break;
            }
        }
        Ok(page)
    }

    pub fn copy_to(&self, target: &Arc<Database>) -> io::Result<Arc<Self>> {
        let mut after = Bytes::new();
        loop {
            let page = self.chunk_after(&after)?;
            let copy = target.add(&page)?;
            let Some((last, _)) = page.last() else { return Ok(copy) };
            after = last.clone();
        }
    }
}

/// redb checks its own checksums only when it opens a file.
fn verified<'a>(key: &[u8], stored: &'a [u8]) -> io::Result<&'a [u8]> {
    match stored.split_first_chunk() {
        Some((sum, value)) if *sum == checksum(&[key, value]) => Ok(value),
        _ => Err(damaged("a row of the namespace fails its checksum")),
    }
}
