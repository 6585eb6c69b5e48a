//! Finds the rows of the blocks that a damaged index had.

use std::collections::{BTreeMap, HashMap};
use std::io;

use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::wire::block::{Page, Stamp};

use super::block_list::{Stamps, list_blocks};
use super::raw_file::RawFile;
use super::snapshot::{Order, Snapshot, Tallies, Tally, tallies_of};
use crate::store::disk::DiskFile;
use crate::store::format::{INDEX_FILE, damaged};
use crate::store::index::{block_row, decode_record};
use crate::store::reading::check_pages;
use crate::store::record::Record;

pub struct Salvage {
    pub snapshot: Snapshot,
    /// Those whose rows can all be reached in the table of blocks, with no others among them.
    whole_chains: Tallies,
    /// The blocks of all other chains, until their rows are found.
    pub wanted: Stamps,
}

impl Salvage {
    /// Fails unless every block is accounted for: one that is not would read as absent.
    pub fn new(file: &RawFile, store_id: u64) -> io::Result<Self> {
        let is_ours = |it: &Snapshot| it.summary.as_ref().is_none_or(|it| it.store_id == store_id);
        if let Some(snapshot) = Snapshot::from_header(file, &file.read(0, 1)?)?.filter(is_ours)
            && let Some(salvage) = Self::of(file, snapshot)?
        {
            return Ok(salvage);
        }
        let salvage = Snapshot::by_search(file, store_id)?.map(|found| Self::of(file, found));
        salvage.transpose()?.flatten().ok_or_else(|| {
            damaged(format!("the file `{INDEX_FILE}` no longer tells which blocks there are"))
        })
    }

    fn of(file: &RawFile, snapshot: Snapshot) -> io::Result<Option<Self>> {
        let (by_key, is_by_key_whole) = snapshot.tally(file, Order::ByKey, |_, _| true)?;
        let (by_chain, is_by_chain_whole) = snapshot.tally(file, Order::ByChain, |_, _| true)?;
        let expected: Tallies = match &snapshot.summary {
            Some(summary) => tallies_of(&summary.totals),
            None if is_by_key_whole => by_key.clone(),
            None if is_by_chain_whole => by_chain,
            None => return Ok(None),
        };
        let (whole, hurt): (Tallies, Tallies) =
            expected.into_iter().partition(|(id, tally)| by_key.get(id) == Some(tally));

        let Some(wanted) = list_blocks(file, &snapshot, hurt)? else { return Ok(None) };
        Ok(Some(Self { snapshot, whole_chains: whole, wanted }))
    }

    /// Gives `keep` the rows that are where they belong.
    pub fn read_rows(
        &mut self,
        file: &RawFile,
        mut keep: impl FnMut(BlockKey, Record) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut kept = Tallies::new();
        self.snapshot.tree(Order::ByKey).walk(file, |row| {
            let Some((key, stamp)) = Order::ByKey.block(&row) else { return Ok(false) };
            if self.whole_chains.contains_key(&key.chain()) {
                let tally = kept.entry(key.chain()).or_default();
                *tally = tally.plus(Tally::of(key, stamp));
            } else if self.wanted.get(&key) == Some(&stamp) {
                self.wanted.remove(&key);
            } else {
                return Ok(false);
            }
            keep(key, decode_record(row.key, row.value)?).map(|()| true)
        })?;
        if kept != self.whole_chains {
            return Err(io::Error::other(format!(
                "the file `{INDEX_FILE}` reads differently each time"
            )));
        }
        Ok(())
    }

    /// Searches the whole file for the rows that are still wanted. A value's checksum is salted
    /// with its key, so it is known anywhere, and any with the right stamp has the right checksums
    /// of pages. One from before a page was repaired has the wrong place for that page.
    pub fn search_rows(
        &self,
        file: &RawFile,
        data: &dyn DiskFile,
    ) -> io::Result<BTreeMap<BlockKey, Record>> {
        let mut keys_by_stamp: HashMap<Stamp, Vec<BlockKey>> = HashMap::new();
        for (&key, &stamp) in &self.wanted {
            keys_by_stamp.entry(stamp).or_default().push(key);
        }
        let sound_pages = |record: &Record| {
            let pages = check_pages(data, &record.page_refs);
            pages.iter().filter(|page| matches!(page, Page::Sound(_))).count()
        };
        let mut found = BTreeMap::new();
        if !keys_by_stamp.is_empty() {
            let keep_best = |stamp: Stamp, value: &[u8]| {
                for &key in &keys_by_stamp[&stamp] {
                    let Ok(record) = decode_record(&block_row(key), value) else { continue };
                    let is_better = |known: &Record| {
                        *known != record && sound_pages(known) < sound_pages(&record)
                    };
                    if found.get(&key).is_none_or(is_better) {
                        found.insert(key, record);
                    }
                }
            };
            file.search(|stamp| keys_by_stamp.contains_key(stamp), keep_best)?;
        }
        Ok(found)
    }
}
