//! Writes a new index from the rows of a damaged one and from the log. All else follows from those.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use ringfs_common::cluster::placement::BlockKey;

use super::page_map::PageMap;
use super::raw_file::RawFile;
use super::salvage::Salvage;
use super::snapshot::Snapshot;
use crate::store::OpenError;
use crate::store::allocator::{FreeSpace, SpillAction};
use crate::store::catalog::{Catalog, Changes, Totals, Update};
use crate::store::disk::{Access, Disk};
use crate::store::extents::PageNumber;
use crate::store::format::{
    DAMAGED_INDEX_FILE, Header, INDEX_FILE, REBUILT_INDEX_FILE, UNFINISHED_INDEX_FILE,
};
use crate::store::index::{Checkpoint, Index, Summary};
use crate::store::intent_log::{Intent, IntentLog, LogPosition};
use crate::store::open::{Opener, check_length, committed_intents};
use crate::store::record::{Change, Record};
use crate::store::watchdog::WatchedFile;

/// Nothing else may have the store open. The damaged index stays in place until the new one is
/// complete, and is then kept under another name.
pub fn rebuild(opener: &Opener) -> Result<(), OpenError> {
    log::warn!("rebuilding the index");
    let disk = &*opener.disk;
    let (data, header) = opener.data_file()?;
    let (blocks, lost) = write_index(opener, &data, header).inspect_err(|_| {
        if opener.watchdog.check().is_ok() {
            // It may have taken the last of the disk's space.
            disk.create(UNFINISHED_INDEX_FILE).ok();
        }
    })?;

    let mut number = 1;
    while disk.exists(&format!("{DAMAGED_INDEX_FILE}.{number}"))? {
        number += 1;
    }
    let kept = format!("{DAMAGED_INDEX_FILE}.{number}");
    disk.rename(UNFINISHED_INDEX_FILE, REBUILT_INDEX_FILE)?;
    disk.rename(INDEX_FILE, &kept)?;
    finish_interrupted(disk)?;
    opener.damage.count_rebuild();
    log::warn!(
        "rebuilt the index, and kept the former as `{kept}`: {lost} of its {blocks} blocks must \
         come from other copies"
    );
    Ok(())
}

pub fn finish_interrupted(disk: &dyn Disk) -> io::Result<()> {
    if disk.exists(REBUILT_INDEX_FILE)? && !disk.exists(INDEX_FILE)? {
        disk.rename(REBUILT_INDEX_FILE, INDEX_FILE)?;
    }
    Ok(())
}

/// Returns how many blocks there are, and how many of those are lost.
fn write_index(opener: &Opener, data: &WatchedFile, header: Header) -> io::Result<(u64, usize)> {
    // Through the page cache, which may still have what the disk has spoilt.
    let file = opener.existing_file(INDEX_FILE, Access::Buffered)?;
    let old = RawFile::new(opener.index_file(file.clone())?, file)?;
    let mut salvage = Salvage::new(&old, header.store_id)?;
    let summary = salvage.snapshot.summary.as_ref();
    let used_end = summary.map(|summary| summary.free.end);
    let file_end = check_length(data, used_end.unwrap_or(header.first_data_page()))?;
    let mut log = IntentLog::new(header, summary.map_or(LogPosition(0), |it| it.position));
    if summary.is_none() {
        log.rewind(data)?;
    }
    let mut logged: BTreeMap<BlockKey, Vec<Option<Change>>> = BTreeMap::new();
    for Intent { key, change } in committed_intents(data, &mut log)?.into_iter().flatten() {
        logged.entry(key).or_default().push(change);
    }

    let index = opener.create_index(UNFINISHED_INDEX_FILE)?;
    commit(&index, Summary::default(), Default::default())?;
    let mut new = NewIndex {
        catalog: Catalog::new(index.view()?, Totals::default(), 0),
        index,
        batch_bytes: opener.settings.checkpoint_bytes(),
        logged,
        used: PageMap::new(header.first_data_page()..file_end),
        used_end: used_end.unwrap_or(header.first_data_page()),
    };
    // The surest come first, as the first to name a page keeps it.
    salvage.read_rows(&old, |key, record| new.add(key, Some(record)))?;
    let made: Vec<_> =
        new.logged.keys().copied().filter(|key| !salvage.wanted.contains_key(key)).collect();
    made.into_iter().try_for_each(|key| new.add(key, None))?;
    let mut found = salvage.search_rows(&old, data)?;
    for (&key, &stamp) in &salvage.wanted {
        new.add(key, Some(found.remove(&key).unwrap_or_else(|| Record::lost(stamp))))?;
    }

    let free = new.free_space(&old, &salvage.snapshot, file_end)?;
    let NewIndex { index, mut catalog, .. } = new;
    let (changes, totals) = catalog.freeze();
    let counts = (totals.blocks, catalog.lost.len());
    drop(catalog);
    let summary = Summary { store_id: header.store_id, position: log.head, totals, free };
    commit(&index, summary, changes)?;
    index.close().map(|()| counts)
}

fn commit(index: &Index, summary: Summary, changes: Arc<Changes>) -> io::Result<()> {
    index.commit(Checkpoint { summary, changes, spill: SpillAction::Put(Vec::new()) }).map(drop)
}

struct NewIndex {
    index: Index,
    /// Works out the totals, and holds the rows until there are `batch_bytes` of them.
    catalog: Catalog,
    batch_bytes: usize,
    /// The log's changes to the blocks that are yet to be added.
    logged: BTreeMap<BlockKey, Vec<Option<Change>>>,
    /// The pages of the blocks that have been added.
    used: PageMap,
    /// No page from here on is known to have been used.
    used_end: PageNumber,
}

impl NewIndex {
    /// `record` is the block as the checkpoint had it.
    fn add(&mut self, key: BlockKey, mut record: Option<Record>) -> io::Result<()> {
        for change in self.logged.remove(&key).unwrap_or_default() {
            record = change.map(|it| Record::changed(record.as_ref(), &it, &mut Vec::new()));
        }
        let Some(mut record) = record else { return Ok(()) };
        for page_ref in &mut record.page_refs {
            match page_ref.place() {
                Some(page) if self.used.claim(page) => self.used_end = self.used_end.max(page + 1),
                Some(_) => page_ref.give_up_place(),
                None => {}
            }
        }
        self.catalog.apply([Update::new(&Intent { key, change: Some(record.to_change()) }, None)]);
        if self.catalog.changed_bytes() > self.batch_bytes {
            commit(&self.index, Summary::default(), self.catalog.freeze().0)?;
            self.catalog.finish_checkpoint(self.index.view()?);
        }
        Ok(())
    }

    /// While a block is lost, its pages may be any that were not known to be free.
    fn free_space(
        &self,
        file: &RawFile,
        old: &Snapshot,
        file_end: PageNumber,
    ) -> io::Result<FreeSpace> {
        let (end, warm) = match &old.summary {
            _ if self.catalog.lost.is_empty() => {
                (self.used_end, self.used.unclaimed(|page| page < self.used_end))
            }
            Some(Summary { free, .. }) => {
                let mut was_free = PageMap::new(PageNumber(0)..free.end);
                old.visit_free(file, |extent| was_free.claim_all(extent))?;
                let is_free =
                    |page| was_free.is_claimed(page) || (free.end..self.used_end).contains(&page);
                (self.used_end, self.used.unclaimed(is_free))
            }
            None => (file_end, Vec::new()),
        };
        Ok(FreeSpace { end, warm, cold: Vec::new() })
    }
}
