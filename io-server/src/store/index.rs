//! The store as it was at its last checkpoint, in redb.

use std::io;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};
use ringfs_common::cluster::ids::{BlockIndex, Ino};
use ringfs_common::cluster::placement::{BlockKey, ChainId, Class, Target};
use ringfs_common::wire::block::Stamp;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::allocator::{FreeSpace, SpillAction};
use super::catalog::{Changes, Totals};
use super::extents::Extent;
use super::format::{
    INDEX_FILE, checked_body, damaged, damaged_index, decode_checked, encode_checked,
};
use super::index_file::IndexFile;
use super::intent_log::LogPosition;
use super::page_sum;
use super::record::{Entry, Record};

pub type Rows = TableDefinition<'static, &'static [u8], &'static [u8]>;

pub const BLOCKS: Rows = TableDefinition::new("blocks");
pub const CHAINS: Rows = TableDefinition::new("chains");
/// Bundles of free extents that do not fit in memory.
pub const SPILLED: Rows = TableDefinition::new("shelf");
/// The keys of the blocks that are lost, so that a start need not look for them. It is absent
/// until there is one. 0.1.0 does not keep it up to date.
const LOST: Rows = TableDefinition::new("lost");
/// Likewise for the blocks that are fragmented.
pub const FRAGMENTED: Rows = TableDefinition::new("fragmented");
/// Its one row has an empty key.
pub const SUMMARY: Rows = TableDefinition::new("summary");

/// All that start-up reads of the index.
#[derive(Default, Serialize, Deserialize)]
pub struct Summary {
    pub store_id: u64,
    /// The index holds the effect of exactly the frames before this.
    pub position: LogPosition,
    pub totals: Totals,
    pub free: FreeSpace,
}

pub struct Checkpoint {
    pub summary: Summary,
    pub changes: Arc<Changes>,
    pub spill: SpillAction,
}

/// Sorts as [`BlockKey`] does.
pub fn block_row(key: BlockKey) -> Vec<u8> {
    let class = key.class.code();
    [&class.to_be_bytes()[..], &key.ino.0.to_be_bytes(), &key.index.0.to_be_bytes()].concat()
}

pub fn chain_row(chain: ChainId, key: BlockKey) -> Vec<u8> {
    [&chain.slot.0.to_be_bytes()[..], &block_row(key)].concat()
}

/// Both kinds of row end with the class, the inode number and the block's index.
pub fn key_of_row(row: &[u8]) -> Option<BlockKey> {
    let (rest, numbers) = row.split_last_chunk()?;
    let class = match *rest.last_chunk()? {
        [0, 0, 0, 0, 0, 0, high, low] => Class::Depth(u16::from_be_bytes([high, low])),
        [0, 1, misses @ .., floor, cap] => {
            Class::Target(Target { misses_per_billion: u32::from_be_bytes(misses), floor, cap })
        }
        [_, _, _, _, _, _, _, _] => return None,
    };
    let numbers = u128::from_be_bytes(*numbers);
    Some(BlockKey { class, ino: Ino((numbers >> 64) as u64), index: BlockIndex(numbers as u64) })
}

fn damaged_row() -> io::Error {
    damaged_index("a row is bad, missing or out of order")
}

fn encode(row: &[u8], value: &impl Serialize) -> Vec<u8> {
    encode_checked(page_sum(row).0, value)
}

pub fn decode<T: DeserializeOwned>(row: &[u8], value: &[u8]) -> io::Result<T> {
    decode_checked(page_sum(row).0, value).ok_or_else(damaged_row)
}

pub fn decode_record(row: &[u8], value: &[u8]) -> io::Result<Record> {
    Ok(Record::changed(None, &decode(row, value)?, &mut Vec::new()))
}

fn explain(error: impl Into<redb::Error>) -> io::Error {
    match error.into() {
        redb::Error::Io(error) if error.to_string().contains(INDEX_FILE) => error,
        // A read would have said why, so this follows a failed write.
        error @ redb::Error::PreviousIo => {
            damaged(format!("the file `{INDEX_FILE}` is unusable: {error}"))
        }
        error => damaged_index(error),
    }
}

pub struct Index(Database);

impl Index {
    /// Makes a database if the file is empty.
    pub fn open(file: IndexFile, cache_bytes: usize) -> io::Result<Self> {
        let database = Database::builder().set_cache_size(cache_bytes).create_with_backend(file);
        database.map(Self).map_err(explain)
    }

    pub fn summary(&self) -> io::Result<Summary> {
        let table = self.0.begin_read().map_err(explain)?.open_table(SUMMARY).map_err(explain)?;
        decode(&[], table.get(&[][..]).map_err(explain)?.ok_or_else(damaged_row)?.value())
    }

    /// Some may have been repaired or removed since.
    pub fn lost(&self) -> io::Result<Vec<BlockKey>> {
        let table = match self.0.begin_read().map_err(explain)?.open_table(LOST) {
            Err(redb::TableError::TableDoesNotExist(_)) => return Ok(Vec::new()),
            table => table.map_err(explain)?,
        };
        let key = |row: &[u8]| key_of_row(row).ok_or_else(damaged_row);
        table.iter().map_err(explain)?.map(|found| key(found.map_err(explain)?.0.value())).collect()
    }

    pub fn view(&self) -> io::Result<Arc<IndexView>> {
        let transaction = self.0.begin_read().map_err(explain)?;
        let open = |table| transaction.open_table(table).map_err(explain);
        let fragmented = match transaction.open_table(FRAGMENTED) {
            Err(redb::TableError::TableDoesNotExist(_)) => None,
            table => Some(table.map_err(explain)?),
        };
        Ok(Arc::new(IndexView { blocks: open(BLOCKS)?, chains: open(CHAINS)?, fragmented }))
    }

    /// Returns the extents that it reloaded from those spilled.
    pub fn commit(&self, checkpoint: Checkpoint) -> io::Result<Vec<Extent>> {
        self.try_commit(checkpoint).map_err(explain)
    }

    fn try_commit(&self, checkpoint: Checkpoint) -> Result<Vec<Extent>, redb::Error> {
        let Checkpoint { mut summary, changes, spill } = checkpoint;
        let mut transaction = self.0.begin_write()?;
        // Without this, a start after a crash would read the whole index.
        transaction.set_quick_repair(true);
        put(
            transaction.open_table(BLOCKS)?,
            changes
                .entries
                .iter()
                .map(|(key, entry)| (block_row(*key), entry.as_deref().map(Record::to_change))),
        )?;
        put(
            transaction.open_table(CHAINS)?,
            changes.by_chain.iter().map(|(&(chain, key), stamp)| (chain_row(chain, key), *stamp)),
        )?;
        for (table, keys) in [(LOST, &changes.lost), (FRAGMENTED, &changes.fragmented)] {
            if !keys.is_empty() {
                let rows = keys.iter().map(|(key, listed)| (block_row(*key), *listed));
                put(transaction.open_table(table)?, rows)?;
            }
        }
        let reloaded = apply_spill(transaction.open_table(SPILLED)?, spill)?;
        summary.free.cold.extend(&reloaded);
        put(transaction.open_table(SUMMARY)?, [(Vec::new(), Some(summary))])?;
        transaction.commit()?;
        Ok(reloaded)
    }

    pub fn close(self) -> io::Result<()> {
        self.0.close().map_err(explain)
    }

    #[cfg(test)]
    pub fn spilled(&self) -> Vec<Extent> {
        let table = self.0.begin_read().unwrap().open_table(SPILLED).unwrap();
        let rows = table.iter().unwrap().map(Result::unwrap);
        rows.flat_map(|(row, value)| decode::<Vec<Extent>>(row.value(), value.value()).unwrap())
            .collect()
    }
}

type WritableRows<'a> = redb::Table<'a, &'static [u8], &'static [u8]>;

/// `None` removes a row.
fn put<T: Serialize>(
    mut table: WritableRows,
    rows: impl IntoIterator<Item = (Vec<u8>, Option<T>)>,
) -> Result<(), redb::Error> {
    for (row, value) in rows {
        match value {
            Some(value) => table.insert(&*row, &*encode(&row, &value))?,
            None => table.remove(&*row)?,
        };
    }
    Ok(())
}

/// A bundle is filed under its first page, which no other bundle can hold.
fn apply_spill(mut table: WritableRows, spill: SpillAction) -> Result<Vec<Extent>, redb::Error> {
    match spill {
        SpillAction::Put(bundles) => {
            let row = |bundle: &[Extent]| bundle[0].start.0.to_be_bytes().to_vec();
            put(table, bundles.into_iter().map(|bundle| (row(&bundle), Some(bundle))))?;
            Ok(Vec::new())
        }
        SpillAction::TakeOne => match table.pop_first()? {
            Some((row, value)) => Ok(decode(row.value(), value.value())?),
            None => Ok(Vec::new()),
        },
    }
}

/// One checkpoint, whatever later ones do. Its calls may wait for the disk.
pub struct IndexView {
    blocks: ReadableRows,
    chains: ReadableRows,
    fragmented: Option<ReadableRows>,
}

type ReadableRows = ReadOnlyTable<&'static [u8], &'static [u8]>;

impl IndexView {
    pub fn get(&self, key: BlockKey) -> io::Result<Entry> {
        let row = block_row(key);
        if let Some(value) = self.blocks.get(&*row).map_err(explain)? {
            return Ok(Some(Arc::new(decode_record(&row, value.value())?)));
        }
        // A damaged key hides its own row, and may lead the search for others astray.
        match self.chains.get(&*chain_row(key.chain(), key)).map_err(explain)? {
            Some(_) => Err(damaged_row()),
            None => Ok(None),
        }
    }

    /// `start` is of the chain's class.
    pub fn list_chain(
        &self,
        chain: ChainId,
        start: Bound<BlockKey>,
        limit: usize,
    ) -> io::Result<Vec<(BlockKey, Stamp)>> {
        let start = start.map(|key| chain_row(chain, key));
        let last = chain_row(chain, last_key(chain.class, Ino(u64::MAX)));
        list(&self.chains, start.as_ref().map(Vec::as_slice), &last, limit)
    }

    /// Some may have been rewritten or removed since.
    pub fn fragmented(&self, start: Bound<BlockKey>, limit: usize) -> io::Result<Vec<BlockKey>> {
        let Some(table) = &self.fragmented else { return Ok(Vec::new()) };
        let start = start.map(block_row);
        let listed = list::<()>(table, start.as_ref().map(Vec::as_slice), &[u8::MAX], limit)?;
        Ok(listed.into_iter().map(|(key, ())| key).collect())
    }

    pub fn list_file(&self, from: BlockKey, limit: usize) -> io::Result<Vec<(BlockKey, ())>> {
        let (first, last) = (block_row(from), block_row(last_key(from.class, from.ino)));
        list(&self.blocks, Bound::Included(&first), &last, limit)
    }
}

/// It checks the row on either side too, because a damaged key would end the range in the wrong
/// place. `T` is as much of the start of each value as is wanted.
fn list<T: DeserializeOwned>(
    table: &ReadableRows,
    start: Bound<&[u8]>,
    last: &[u8],
    limit: usize,
) -> io::Result<Vec<(BlockKey, T)>> {
    let onward = (start, Bound::<&[u8]>::Unbounded);
    let check = |row: &[u8], value: &[u8], is_onward: bool| {
        let is_sound = checked_body(page_sum(row).0, value).is_some()
            && RangeBounds::<[u8]>::contains(&onward, row) == is_onward;
        key_of_row(row).filter(|_| is_sound).ok_or_else(damaged_row)
    };
    let before = match start {
        Bound::Included(row) => Bound::Excluded(row),
        Bound::Excluded(row) => Bound::Included(row),
        Bound::Unbounded => Bound::Excluded(&[][..]),
    };
    let earlier = (Bound::<&[u8]>::Unbounded, before);
    if let Some(found) = table.range(earlier).map_err(explain)?.next_back() {
        let (row, value) = found.map_err(explain)?;
        check(row.value(), value.value(), false)?;
    }
    let mut listed = Vec::new();
    for found in table.range(onward).map_err(explain)?.take(limit) {
        let (row, value) = found.map_err(explain)?;
        let key = check(row.value(), value.value(), true)?;
        if row.value() > last {
            break;
        }
        listed.push((key, decode(row.value(), value.value())?));
    }
    Ok(listed)
}

pub fn last_key(class: Class, ino: Ino) -> BlockKey {
    BlockKey { class, ino, index: BlockIndex::MAX }
}
