//! The redb file: one table of checksummed rows.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use redb::backends::InMemoryBackend;
use redb::{
    CompactionMode, ReadOnlyTable, ReadableDatabase, ReadableTable, ReadableTableMetadata,
    TableDefinition,
};

use super::pages::{Backend, Pages};
use crate::metadata::disk::{NAMESPACE_FILE, checksum, damaged, is_damage, is_full};
use crate::metadata::room::{MAX_CHECKPOINT_BYTES, Room};

const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");
/// Checking every page of a file up to this size delays a start by about a second.
const FULL_CHECK_BYTES: u64 = 512 << 20;
/// What a page spends on a row beyond its key and its stored value.
const ROW_OVERHEAD_BYTES: i64 = 8;

/// A key and its value.
pub type Row = (Bytes, Bytes);
/// `None` marks a removed row.
pub type Changes = BTreeMap<Vec<u8>, Option<Bytes>>;

pub struct Database {
    redb: redb::Database,
    /// The file under it, unless it lives in memory.
    pages: Option<Arc<Pages>>,
    /// Of the rows' bytes, since the file was opened.
    growth: AtomicI64,
    /// The most that `growth` has been.
    peak_growth: AtomicI64,
    /// The rows' bytes as the file was opened, once they have been counted.
    bytes_at_open: OnceLock<i64>,
    checkpoint_bytes: AtomicUsize,
}

/// The rows as one commit left them.
pub struct Image {
    table: ReadOnlyTable<&'static [u8], &'static [u8]>,
    database: Arc<Database>,
    /// The database's, at this commit.
    growth: i64,
}

impl Database {
    /// Makes an empty one, in place of any file at `path`.
    pub fn create(path: &Path, cache_bytes: usize) -> io::Result<Arc<Image>> {
        let file = File::options().read(true).write(true).create(true).truncate(true).open(path)?;
        Self::on(Pages::new(file, path, FULL_CHECK_BYTES)?, cache_bytes)?.save([])
    }

    pub fn in_memory() -> io::Result<Arc<Image>> {
        let redb = redb::Builder::new().create_with_backend(InMemoryBackend::new());
        Self::new(redb.map_err(io::Error::other)?, None).save([])
    }

    pub fn open(path: &Path, cache_bytes: usize) -> io::Result<Arc<Image>> {
        Self::open_checking(path, cache_bytes, FULL_CHECK_BYTES)
    }

    /// A file of more than `full_check_bytes` is checked in full only if its checksums are lost.
    pub(super) fn open_checking(
        path: &Path,
        cache_bytes: usize,
        full_check_bytes: u64,
    ) -> io::Result<Arc<Image>> {
        Self::on(Self::existing(path, full_check_bytes)?, cache_bytes)?.image()
    }

    /// Gives the space of removed rows back to the filesystem. The file must not be open.
    pub fn compact(path: &Path, cache_bytes: usize) -> io::Result<()> {
        let open_and_punch = || {
            let pages = Self::existing(path, u64::MAX)?;
            let redb = Self::redb_on(&pages, cache_bytes)?;
            pages.punch_unused().map(|()| (pages, redb))
        };
        let (pages, mut redb) = open_and_punch()?;
        // Packing half-empty pages takes room first, and may fail for lack of it. A spare must then
        // be left, with which to open the file again and free what the attempt has taken.
        if !pages.keep_a_spare()? {
            return Ok(());
        }
        let packed = redb.compact(CompactionMode::Maximum);
        let packed = packed.map_err(|error| explain(Some(&pages), error.into()));
        drop((redb, pages));
        match packed {
            Err(error) if !is_full(&error) => Err(error),
            _ => open_and_punch().map(drop),
        }
    }

    fn existing(path: &Path, full_check_bytes: u64) -> io::Result<Arc<Pages>> {
        let name = |error: io::Error| io::Error::new(error.kind(), format!("{path:?}: {error}"));
        let file = File::options().read(true).write(true).open(path).map_err(name)?;
        // redb would make a new database of it.
        if file.metadata()?.len() == 0 {
            return Err(name(damaged("the file is empty")));
        }
        Pages::new(file, path, full_check_bytes)
    }

    fn on(pages: Arc<Pages>, cache_bytes: usize) -> io::Result<Arc<Self>> {
        Ok(Self::new(Self::redb_on(&pages, cache_bytes)?, Some(pages)))
    }

    pub(super) fn redb_on(pages: &Arc<Pages>, cache_bytes: usize) -> io::Result<redb::Database> {
        let redb = redb::Builder::new()
            .set_cache_size(cache_bytes)
            .set_check_integrity_on_open(pages.is_learning())
            .create_with_backend(Backend(pages.clone()))
            .map_err(|error| explain(Some(pages), error.into()))?;
        pages.finish_learning();
        Ok(redb)
    }

    fn new(redb: redb::Database, pages: Option<Arc<Pages>>) -> Arc<Self> {
        Arc::new(Self {
            redb,
            pages,
            growth: AtomicI64::new(0),
            peak_growth: AtomicI64::new(0),
            bytes_at_open: OnceLock::new(),
            checkpoint_bytes: AtomicUsize::new(MAX_CHECKPOINT_BYTES),
        })
    }

    /// How much may change before a checkpoint, so that it fits on the disk.
    pub fn checkpoint_bytes(&self) -> usize {
        self.checkpoint_bytes.load(Relaxed)
    }

    pub fn fit_checkpoints_to(&self, room: &Room) {
        self.checkpoint_bytes.store(room.checkpoint_bytes(), Relaxed);
    }

    /// How far the rows' bytes have fallen from their most since the file was opened.
    pub fn removed_bytes(&self) -> u64 {
        (self.peak_growth.load(Relaxed) - self.growth.load(Relaxed)).try_into().unwrap_or(0)
    }

    fn explain(&self, error: impl Into<redb::Error>) -> io::Error {
        explain(self.pages.as_deref(), error.into())
    }

    /// Stores or removes rows, atomically and durably.
    fn save<'a>(
        self: &Arc<Self>,
        changes: impl IntoIterator<Item = (&'a [u8], Option<&'a [u8]>)>,
    ) -> io::Result<Arc<Image>> {
        let growth = self.commit(changes).map_err(|error| self.explain(error))?;
        self.peak_growth.fetch_max(self.growth.fetch_add(growth, Relaxed) + growth, Relaxed);
        self.image()
    }

    pub fn save_changes(self: &Arc<Self>, changes: &Changes) -> io::Result<Arc<Image>> {
        let image = self.save(changes.iter().map(|(key, value)| (&key[..], value.as_deref())))?;
        self.pages.iter().for_each(|pages| pages.save_sums());
        Ok(image)
    }

    pub fn add(self: &Arc<Self>, rows: &[Row]) -> io::Result<Arc<Image>> {
        self.save(rows.iter().map(|(key, value)| (&key[..], Some(&value[..]))))
    }

    /// Returns the growth of the rows' bytes.
    fn commit<'a>(
        &self,
        changes: impl IntoIterator<Item = (&'a [u8], Option<&'a [u8]>)>,
    ) -> Result<i64, redb::Error> {
        let mut transaction = self.redb.begin_write()?;
        transaction.set_quick_repair(true);
        let mut table = transaction.open_table(ROWS)?;
        let (mut stored, mut growth) = (Vec::new(), 0);
        for (key, value) in changes {
            let size = |stored: &[u8]| (key.len() + stored.len()) as i64 + ROW_OVERHEAD_BYTES;
            let Some(value) = value else {
                growth -= table.remove(key)?.map_or(0, |former| size(former.value()));
                continue;
            };
            stored.clear();
            stored.extend(checksum(&[key, value]));
            stored.extend_from_slice(value);
            let former = table.insert(key, &stored[..])?;
            growth += size(&stored) - former.map_or(0, |former| size(former.value()));
        }
        drop(table);
        transaction.commit()?;
        Ok(growth)
    }

    fn image(self: &Arc<Self>) -> io::Result<Arc<Image>> {
        let transaction = self.redb.begin_read().map_err(|error| self.explain(error))?;
        let table = transaction.open_table(ROWS).map_err(|error| self.explain(error))?;
        let room = self.pages.as_ref().and_then(|pages| Room::measure(pages.folder()).ok());
        room.iter().for_each(|room| self.fit_checkpoints_to(room));
        Ok(Arc::new(Image { table, database: self.clone(), growth: self.growth.load(Relaxed) }))
    }
}

impl Image {
    pub fn database(&self) -> &Arc<Database> {
        &self.database
    }

    /// About what a copy would take on a disk, as its pages may be half empty. The first call on a
    /// database reads all of it.
    pub fn copy_bytes(&self) -> io::Result<u64> {
        let at_open = match self.database.bytes_at_open.get() {
            Some(&bytes) => bytes,
            None => {
                let stats = self.table.stats().map_err(|error| self.database.explain(error))?;
                let rows = self.table.len().map_err(|error| self.database.explain(error))?;
                let now = stats.stored_bytes() as i64 + rows as i64 * ROW_OVERHEAD_BYTES;
                *self.database.bytes_at_open.get_or_init(|| now - self.growth)
            }
        };
        Ok((2 * (at_open + self.growth)).try_into().unwrap_or(0))
    }

    pub fn get<V>(
        &self,
        key: &[u8],
        decode: impl FnOnce(&[u8]) -> io::Result<V>,
    ) -> io::Result<Option<V>> {
        let stored = self.table.get(key).map_err(|error| self.database.explain(error))?;
        stored.map(|stored| decode(verified(key, stored.value())?)).transpose()
    }

    pub fn rows<'a>(&'a self, from: &[u8]) -> impl Iterator<Item = io::Result<Row>> + use<'a> {
        let (rows, error) = match self.table.range(from..) {
            Ok(rows) => (Some(rows), None),
            Err(error) => (None, Some(Err(error))),
        };
        error.into_iter().chain(rows.into_iter().flatten()).map(|row| {
            let (key, stored) = row.map_err(|error| self.database.explain(error))?;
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

/// Tells damage, which a rebuild cures, from a disk that is full or fails.
fn explain(pages: Option<&Pages>, error: redb::Error) -> io::Error {
    use redb::Error::{Corrupted, Io, TableDoesNotExist, UpgradeRequired};
    let what = match (pages.and_then(Pages::damage), error) {
        (Some(damage), _) => damage.into(),
        (None, _) if pages.is_some_and(Pages::is_full) => return io::ErrorKind::StorageFull.into(),
        (None, Io(error)) if !is_damage(&error) => return error,
        (None, error @ (Corrupted(_) | Io(_) | TableDoesNotExist(_) | UpgradeRequired(_))) => {
            error.to_string()
        }
        (None, error) => return io::Error::other(error),
    };
    damaged(format!("{NAMESPACE_FILE}: {what}"))
}

/// Also covers a row's time in redb's cache.
fn verified<'a>(key: &[u8], stored: &'a [u8]) -> io::Result<&'a [u8]> {
    match stored.split_first_chunk() {
        Some((sum, value)) if *sum == checksum(&[key, value]) => Ok(value),
        _ => Err(damaged("a row of the namespace fails its checksum")),
    }
}
