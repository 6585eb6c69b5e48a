//! Checks the latest checkpoint as it is on the disk, while the store goes on.

use std::io;
use std::sync::atomic::Ordering;

use super::page_map::PageMap;
use super::raw_file::RawFile;
use super::snapshot::{Order, Snapshot, tallies_of};
use crate::store::allocator::MAX_PUNCHED_PAGES;
use crate::store::disk::{Access, DiskFile, had_room};
use crate::store::extents::Extent;
use crate::store::format::{Header, INDEX_FILE, damaged_index};
use crate::store::index::decode_record;
use crate::store::record;
use crate::store::shared::Shared;
use crate::store::watchdog::WatchedFile;

/// It corrects flipped bits. Any other damage is an error that asks for a rebuild.
pub fn audit(shared: &Shared, header: Header) -> io::Result<()> {
    let buffered = &shared.index_file.file;
    let direct =
        WatchedFile { file: shared.disk.open(INDEX_FILE, Access::Direct)?, ..buffered.clone() };
    // redb reuses none of a checkpoint's pages while a view of it is held.
    let (_view, file, first_page) = {
        let _checkpointing = shared.checkpointing.lock();
        let view = shared.catalog.lock().view.clone();
        let file = RawFile::new(shared.index_file.clone(), direct)?;
        let first_page = file.read(0, 1)?;
        (view, file, first_page)
    };
    let snapshot = Snapshot::from_header(&file, &first_page)?.filter(|it| it.is_flawless);
    let snapshot = snapshot.ok_or_else(|| damaged_index("its tables cannot all be found"))?;
    let orphans = cross_check(&file, &snapshot, header)?;
    if shared.index_file.damage.get().corrected_bits > 0 {
        buffered.flush()?;
    }
    free_orphans(shared, orphans)
}

fn ensure(is_true: bool, flaw: &str) -> io::Result<()> {
    if is_true { Ok(()) } else { Err(damaged_index(flaw)) }
}

/// Returns the orphans: pages that are neither free nor in a block.
fn cross_check(file: &RawFile, snapshot: &Snapshot, header: Header) -> io::Result<Vec<Extent>> {
    let summary = snapshot.summary.as_ref().ok_or_else(|| damaged_index("its summary is bad"))?;
    let (totals, expected) = (&summary.totals, tallies_of(&summary.totals));
    let mut accounted = PageMap::new(header.first_data_page()..summary.free.end);
    let is_sound = snapshot.visit_free(file, |extent| accounted.claim_all(extent))?;
    ensure(is_sound, "its free extents are bad")?;

    let (mut blocks, mut pages) = (0, 0);
    let (by_key, is_sound) = snapshot.tally(file, Order::ByKey, |key, row| {
        let Ok(record) = decode_record(row.key, row.value) else { return false };
        blocks += 1;
        pages += record::extents(&record.page_refs).map(|extent| extent.pages).sum::<u64>();
        totals.chains.get(&key.chain()).is_some_and(|chain| Some(key) <= chain.max_key)
            && record::extents(&record.page_refs).all(|extent| accounted.claim_all(extent))
    })?;
    ensure(is_sound, "a block's row is bad, or names pages that are free or another's")?;
    let (by_chain, is_sound) = snapshot.tally(file, Order::ByChain, |_, _| true)?;
    ensure(is_sound, "its order by chain is bad")?;
    ensure(by_key == expected && by_chain == expected, "its rows do not match its digests")?;
    ensure((blocks, pages) == (totals.blocks, totals.pages), "its rows do not match its totals")?;
    Ok(accounted.unclaimed(|_| true))
}

/// A rebuild leaves the pages of lost rows as orphans. They stay while any block is lost, as they
/// may be all that is left of it.
fn free_orphans(shared: &Shared, orphans: Vec<Extent>) -> io::Result<()> {
    if orphans.is_empty()
        || !shared.catalog.lock().lost.is_empty()
        || shared.has_freed_orphans.swap(true, Ordering::Relaxed)
    {
        return Ok(());
    }
    for orphan in &orphans {
        for step in (0..orphan.pages).step_by(MAX_PUNCHED_PAGES as usize) {
            let pages = MAX_PUNCHED_PAGES.min(orphan.pages - step);
            match shared.data.punch(Extent { start: orphan.start + step, pages }.bytes()) {
                Err(error) if error.kind() == io::ErrorKind::Unsupported => {}
                outcome => drop(had_room(outcome)?),
            }
        }
    }
    shared.allocator.lock().orphans = orphans;
    Ok(())
}
