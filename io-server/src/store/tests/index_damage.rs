//! Flipped bits and bad pages in the index, of a stopped store and of a running one.

use std::collections::BTreeSet;

use futures::FutureExt;
use futures::future::join_all;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use ringfs_common::cluster::placement::SLOTS;

use super::*;
use crate::store::background::spawn;
use crate::store::disk::simulated::{Fault, Verb};
use crate::store::disk::{Access, Disk, SECTOR_BYTES};
use crate::store::format::{DATA_FILE, INDEX_FILE};
use crate::store::index::{block_row, chain_row};
use crate::store::index_repair::PanicMark;
use crate::store::{page_sum, sector};

/// Enough for both tables to have branches.
const BLOCKS: u64 = 200;
const PAGES: Range<u32> = 0..2;
/// As many of these blocks' rows as two of redb's pages hold.
const MAX_LOST: usize = 100;

fn version(block: u64) -> u64 {
    1000 + block
}

/// Earlier checkpoints have left outdated and removed rows behind, and some pages are free.
async fn closed_store() -> SimulatedDisk {
    let (disk, store) = fresh(64 * MIB, roomy());
    join_all((0..BLOCKS + 20).map(|block| put(&store, block, 1, PAGES))).await;
    store.close().await.unwrap();
    let store = open(&disk, roomy()).unwrap();
    join_all((0..BLOCKS).map(|block| put(&store, block, version(block), PAGES))).await;
    join_all((BLOCKS..BLOCKS + 20).map(|block| store.remove(key(block)))).await;
    store.close().await.unwrap();
    disk
}

fn index_bytes(disk: &SimulatedDisk) -> Vec<u8> {
    let file = disk.open(INDEX_FILE, Access::Buffered).unwrap();
    let mut bytes = vec![0; file.size().unwrap() as usize];
    file.read(0, &mut bytes).unwrap();
    bytes
}

fn offsets_of(disk: &SimulatedDisk, wanted: &[u8]) -> Vec<u64> {
    let bytes = index_bytes(disk);
    (0..).zip(bytes.windows(wanted.len())).filter(|(_, at)| *at == wanted).map(|it| it.0).collect()
}

/// Where a block's row has the checksum of its first page.
fn offsets_of_row(disk: &SimulatedDisk, block: u64) -> Vec<u64> {
    offsets_of(disk, &page_sum(&content(version(block), 0..1)).0.to_le_bytes())
}

/// Garbles the values of these blocks' rows.
fn destroy_rows(disk: &SimulatedDisk, blocks: Range<u64>) {
    for offset in blocks.flat_map(|block| offsets_of_row(disk, block)).collect::<Vec<_>>() {
        disk.overwrite(INDEX_FILE, offset, &[0xa5; 8]);
    }
}

/// Checks that each block is right or known to be lost, and in every listing. Returns the lost.
async fn check_blocks(store: &DiskStore) -> Vec<BlockKey> {
    let mut damaged = Vec::new();
    for block in 0..BLOCKS + 20 {
        let read = get(store, block, PAGES).await;
        let listed = store.list_chain(key(block).chain(), None, 9).await.unwrap();
        if block >= BLOCKS {
            assert_eq!((read, listed), (Ok(None), Vec::new()), "block {block} is back");
        } else if read == Err(StoreError::Damaged) {
            assert_eq!(get(store, block, 200..201).await, Err(StoreError::Damaged));
            assert_eq!(listed[0].0, key(block));
            damaged.push(key(block));
        } else {
            assert_content(read, version(block), PAGES);
            assert_eq!(listed, [(key(block), state(version(block)).stamp)]);
        }
    }
    let listed = store.list_file(key(0).class, key(0).ino, BlockIndex(0), 999).await.unwrap();
    assert!(listed.iter().map(|index| index.0).eq(0..BLOCKS));
    assert_eq!(damaged, store.lost_blocks());
    damaged
}

/// New writes, which must take no page that is in use, and then a check of all blocks.
async fn check_after_use(store: &DiskStore) -> Vec<BlockKey> {
    let extra = || 500..530;
    let written = join_all(extra().map(|block| put(store, block, 2, 0..16))).await;
    assert!(written.iter().all(Result::is_ok));
    join_all(extra().map(|block| store.remove(key(block)))).await;
    store.check_index().await.unwrap();
    check_blocks(store).await
}

#[tokio::test]
async fn a_flipped_bit_anywhere_loses_nothing() {
    let (sound, mut rng) = (closed_store().await, StdRng::seed_from_u64(1));
    let mut met = 0;
    for (page, _) in sound.pages(INDEX_FILE) {
        // The second is in a sector's checksum, where it may look like a misplaced write.
        for within in [rng.random_range(0..PAGE as u64), 507] {
            let disk = sound.copy();
            let size = disk.open(INDEX_FILE, Access::Buffered).unwrap().size().unwrap();
            disk.flip_bit(INDEX_FILE, (page + within).min(size - 1));
            let store = open(&disk, roomy()).unwrap();
            store.check_index().await.unwrap();
            assert_eq!(check_blocks(&store).await, [], "at byte {}", page + within);
            let damage = store.index_damage();
            assert!(damage.errors() <= 1, "it was not repaired on the disk: {damage:?}");
            met += damage.errors();
        }
    }
    assert!(met > 20, "{met}");
}

#[tokio::test]
async fn a_bad_page_anywhere_costs_at_most_the_rows_on_it() {
    let (sound, mut rng) = (closed_store().await, StdRng::seed_from_u64(2));
    let size = index_bytes(&sound).len() as u64;
    let (mut rebuilds, mut losses) = (0, 0);
    for (page, _) in sound.pages(INDEX_FILE) {
        let noise: Vec<u8> = (0..PAGE.min((size - page) as usize)).map(|_| rng.random()).collect();
        for bytes in [&noise[..], &[0; SECTOR_BYTES]] {
            let disk = sound.copy();
            disk.overwrite(INDEX_FILE, page, bytes);
            let store = open(&disk, roomy()).unwrap_or_else(|error| panic!("at {page}: {error}"));
            let lost = check_after_use(&store).await;
            let range = page.saturating_sub(64)..page + bytes.len() as u64 + 64;
            assert!(lost.len() <= MAX_LOST);
            if !lost.is_empty() {
                let around =
                    &index_bytes(&sound)[range.start as usize..range.end.min(size) as usize];
                let is_near = |key: &&BlockKey| {
                    let sum = page_sum(&content(version(key.index.0), 0..1)).0.to_le_bytes();
                    around.windows(4).any(|at| at == &sum[..4] || at == &sum[4..])
                };
                assert!(lost.iter().filter(is_near).count() + 1 >= lost.len(), "at {page}");
                losses += 1;
            }
            rebuilds += store.index_damage().rebuilds;
        }
    }
    assert!(rebuilds > 20 && losses > 0, "{rebuilds} rebuilds, {losses} with losses");
}

#[tokio::test]
async fn an_unreadable_page_is_like_any_other_bad_one() {
    let disk = closed_store().await;
    let bad = offsets_of_row(&disk, 77)[0];
    let store = open(&disk, roomy()).unwrap();
    // The simulated disk goes by names, and the new index does not have the bad sector.
    let mut is_replaced = false;
    disk.set_rule(move |call| {
        is_replaced |= call.verb == Verb::Name && call.file == INDEX_FILE;
        let is_read = call.file == INDEX_FILE && call.verb == Verb::Read && !is_replaced;
        (is_read && call.bytes.contains(&bad)).then_some(Fault::Error(libc::EIO))
    });
    assert_eq!(store.state(key(77)).await.unwrap().unwrap().stamp, state(version(77)).stamp);
    assert!(check_after_use(&store).await.len() <= MAX_LOST);
    assert_eq!(store.index_damage().rebuilds, 1);
}

#[tokio::test]
async fn the_digests_tell_current_rows_from_outdated_ones_when_no_branch_is_left() {
    let (disk, store) = fresh(64 * MIB, roomy());
    // All in one chain, each changed or removed after its first checkpoint.
    let blocks = || (0..30).map(|number| number * u64::from(SLOTS));
    join_all(blocks().chain(1..BLOCKS).map(|block| put(&store, block, 1, PAGES))).await;
    store.close().await.unwrap();
    let store = open(&disk, roomy()).unwrap();
    join_all(blocks().take(20).map(|block| put(&store, block, version(block), PAGES))).await;
    join_all(blocks().skip(20).map(|block| store.remove(key(block)))).await;
    store.close().await.unwrap();
    let pages = index_bytes(&disk);
    let pages = (0..).step_by(sector::STORED_PAGE).zip(pages.chunks(sector::STORED_PAGE));
    for (offset, _) in pages.filter(|(_, page)| page.starts_with(&[2, 0])) {
        disk.overwrite(INDEX_FILE, offset, &[0; SECTOR_BYTES]);
    }

    let store = open(&disk, roomy()).unwrap();
    for block in blocks().take(20) {
        assert_content(get(&store, block, PAGES).await, version(block), PAGES);
    }
    assert_eq!((store.space().blocks, store.index_damage().rebuilds), (BLOCKS + 19, 1));
    assert_eq!(store.lost_blocks(), []);
}

/// As memory that fails between redb and the disk would leave it.
fn flip_under_good_checksum(disk: &SimulatedDisk, offset: u64) {
    let start = offset - offset % SECTOR_BYTES as u64;
    let mut sector = index_bytes(disk)[start as usize..][..SECTOR_BYTES].to_vec();
    sector[(offset - start) as usize] ^= 0x40;
    sector::seal(start, &mut sector);
    disk.overwrite(INDEX_FILE, start, &sector);
}

#[tokio::test]
async fn a_key_that_changed_under_a_good_checksum_hides_no_block() {
    let sound = closed_store().await;
    for block in [0, 33, 100, BLOCKS - 1] {
        let (row, in_chain) = (block_row(key(block)), chain_row(key(block).chain(), key(block)));
        let by_chain: BTreeSet<_> = offsets_of(&sound, &in_chain).iter().map(|at| at + 2).collect();
        let by_key = &BTreeSet::from_iter(offsets_of(&sound, &row)) - &by_chain;
        for (offsets, byte) in [(&by_key, 15), (&by_key, 23), (&by_chain, 7), (&by_chain, 23)] {
            let disk = sound.copy();
            offsets.iter().for_each(|offset| flip_under_good_checksum(&disk, offset + byte));
            assert_eq!(check_blocks(&open(&disk, roomy()).unwrap()).await, []);
        }
    }
}

#[tokio::test]
async fn a_check_finds_what_caches_hide_and_a_rebuild_drops_no_call() {
    let disk = closed_store().await;
    let store = open(&disk, roomy()).unwrap();
    check_blocks(&store).await;
    destroy_rows(&disk, 50..53);
    assert_eq!(check_blocks(&store).await, []);

    let changes = store.change_count();
    let writes = async {
        for version in 1..=50 {
            put(&store, 900, version, PAGES).await.unwrap();
            assert_content(get(&store, 900, PAGES).await, version, PAGES);
        }
        store.remove(key(900)).await.unwrap();
    };
    assert_eq!(tokio::join!(store.check_index(), writes).0, Ok(()));
    assert_eq!(check_blocks(&store).await, [50, 51, 52].map(key));
    assert!(store.change_count() > changes);
    assert!(disk.exists("index.damaged.1").unwrap());
    assert_eq!(store.failure().now_or_never(), None);
}

#[tokio::test]
async fn the_pages_of_a_lost_row_are_kept_until_no_block_is_lost() {
    let disk = closed_store().await;
    destroy_rows(&disk, 50..52);
    let is_kept = |block| {
        disk.pages(DATA_FILE).iter().any(|(_, page)| page[..] == content(version(block), 0..1))
    };
    let store = open(&disk, roomy()).unwrap();
    store.check_index().await.unwrap();
    // A page that is written is sound, and says nothing of the others.
    put(&store, 50, 3, 1..2).await.unwrap();
    assert_content(get(&store, 50, 1..2).await, 3, 1..2);
    store.close().await.unwrap();

    let store = open(&disk, roomy()).unwrap();
    assert_eq!(store.lost_blocks(), [50, 51].map(key));
    assert_eq!(check_after_use(&store).await, [50, 51].map(key));
    assert!(is_kept(50) && is_kept(51));

    for block in [50, 51] {
        store.remove(key(block)).await.unwrap();
    }
    for _ in 0..2 {
        store.check_index().await.unwrap();
    }
    assert!(!is_kept(50) && !is_kept(51));
    put(&store, 50, 4, PAGES).await.unwrap();
    store.close().await.unwrap();
    audit(&disk, (0..BLOCKS).map(key));
}

#[tokio::test]
async fn a_power_cut_at_any_step_of_a_rebuild_loses_nothing_more() {
    let (damaged, mut rng) = (closed_store().await, StdRng::seed_from_u64(3));
    destroy_rows(&damaged, 50..51);
    damaged.open(INDEX_FILE, Access::Buffered).unwrap().flush().unwrap();
    for steps in 0.. {
        let disk = damaged.copy();
        let store = open(&disk, roomy()).unwrap();
        let mut left = steps;
        disk.set_rule(move |call| {
            left -= i32::from(matches!(call.verb, Verb::Name | Verb::Flush));
            (left < 0).then_some(Fault::Die)
        });
        let is_done = store.check_index().await.is_ok();
        drop(store);
        let store = open(&disk.after_power_cut(&mut rng), roomy()).unwrap();
        store.check_index().await.unwrap();
        assert_eq!(check_blocks(&store).await, [key(50)], "after {steps} steps");
        if is_done {
            return assert!(steps > 5);
        }
    }
}

#[tokio::test]
async fn a_lost_summary_is_made_again_with_the_changes_that_only_the_log_has() {
    let (disk, store) = fresh(16 * MIB, cramped());
    // One at a time, so that the log wraps.
    for block in (0..BLOCKS + 20).rev() {
        put(&store, block, version(block), PAGES).await.unwrap();
    }
    join_all((BLOCKS..BLOCKS + 20).map(|block| store.remove(key(block)))).await;
    drop(store);
    let (_, header) = opener(&disk).data_file().unwrap();
    let store_id = postcard::to_stdvec(&header.store_id).unwrap();
    for offset in offsets_of(&disk, &store_id) {
        disk.overwrite(INDEX_FILE, offset, &[0; 8]);
    }
    let store = open(&disk, cramped()).unwrap();
    assert_eq!((check_after_use(&store).await, store.index_damage().rebuilds), (Vec::new(), 1));
    store.close().await.unwrap();
    audit(&disk, (0..BLOCKS).map(key));
}

#[tokio::test]
async fn a_check_beside_checkpoints_finds_no_fault_in_a_sound_index() {
    let (_disk, store) = fresh(64 * MIB, cramped());
    let writes = async {
        for version in 0..1500 {
            put(&store, version * 7 % 300, version, 0..1 + version as u32 % 3).await.unwrap();
        }
    };
    let checks = async {
        loop {
            store.check_index().await.unwrap();
        }
    };
    tokio::select! {
        () = writes => assert_eq!(store.index_damage().errors(), 0),
        () = checks => {}
    }
}

#[tokio::test]
async fn a_panic_in_the_store_has_the_next_start_rebuild_the_index() {
    let disk = closed_store().await;
    let mark = PanicMark::new(Arc::new(disk.clone()));
    let thread = mark.during(|| spawn("test", || panic!("as redb may"))).unwrap();
    assert!(thread.join().is_err());
    for rebuilds in [1, 0] {
        let store = open(&disk, roomy()).unwrap();
        assert_eq!((check_blocks(&store).await, store.index_damage().rebuilds), (vec![], rebuilds));
    }
}

#[tokio::test]
async fn an_index_that_no_longer_names_its_blocks_is_kept_and_refused() {
    let disk = closed_store().await;
    for offset in offsets_of(&disk, &block_row(key(60))) {
        disk.overwrite(INDEX_FILE, offset + 8, &[0xa5; 16]);
    }
    let store = open(&disk, roomy()).unwrap();
    assert_eq!(store.state(key(60)).await, Err(StoreError::Failed));
    assert!(store.failure().await.contains("no longer tells which blocks"));
    assert!(disk.exists(INDEX_FILE).unwrap() && !disk.exists("index.damaged.1").unwrap());
}
