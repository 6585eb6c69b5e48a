//! Files that rot, shrink or vanish.

use ringfs_common::wire::block::Page;

use super::*;
use crate::store::disk::{Access, Disk};
use crate::store::format::{DATA_FILE, FIRST_LOG_PAGE, INDEX_FILE};
use crate::store::page_sum;

pub fn offset_of(disk: &SimulatedDisk, version: u64, page: u32) -> u64 {
    let wanted = content(version, page..page + 1);
    disk.pages(DATA_FILE).into_iter().find(|(_, bytes)| bytes[..] == wanted).unwrap().0
}

/// Blocks 0 to 2, at versions 1 to 3, only in the log, and with a seal behind them.
async fn killed_store() -> SimulatedDisk {
    let (disk, store) = fresh(16 * MIB, roomy());
    disk.set_rule(|call| {
        use crate::store::disk::simulated::{Fault, Verb};
        (call.file == INDEX_FILE && call.verb == Verb::Write).then_some(Fault::Hang)
    });
    for block in 0..3 {
        put(&store, block, block + 1, 0..4).await.unwrap();
    }
    let sealed = async || last_frame(&disk).1;
    eventually("the log is sealed", sealed).await;
    let copy = disk.copy();
    disk.set_rule(|_| None);
    copy
}

/// Its offset, and whether it is a seal, in a log that has not wrapped.
fn last_frame(disk: &SimulatedDisk) -> (u64, bool) {
    let log = disk.pages(DATA_FILE).into_iter().skip(FIRST_LOG_PAGE.0 as usize);
    let (offset, page) = log.take_while(|(_, page)| **page != [0; PAGE]).last().unwrap();
    (offset, page[16..].iter().all(|byte| *byte == 0))
}

async fn closed_store(blocks: u64) -> SimulatedDisk {
    let (disk, store) = fresh(16 * MIB, roomy());
    for block in 0..blocks {
        put(&store, block, block + 1, 0..4).await.unwrap();
    }
    store.close().await.unwrap();
    disk
}

#[track_caller]
fn assert_refused(disk: &SimulatedDisk, complaint: &str) {
    // The first refusal must not change what the second finds.
    for _ in 0..2 {
        let error = open(disk, roomy()).err().expect("it opened");
        assert!(matches!(error, OpenError::Damaged(_)), "{error}");
        assert!(error.to_string().contains(complaint), "{error}");
    }
}

#[tokio::test]
async fn a_rotten_page_is_named_and_can_be_mended() {
    let (disk, store) = fresh(16 * MIB, roomy());
    put(&store, 0, 1, 0..3).await.unwrap();
    disk.flip_bit(DATA_FILE, offset_of(&disk, 1, 1) + 999);

    assert_eq!(get(&store, 0, 0..3).await, Err(StoreError::Damaged));
    assert_content(get(&store, 0, 2..3).await, 1, 2..3);
    let sum = |page| page_sum(&content(1, page..page + 1));
    let pages = store.inventory(key(0)).await.unwrap().unwrap().pages;
    assert_eq!(pages, [Page::Sound(sum(0)), Page::Damaged(sum(1)), Page::Sound(sum(2))]);

    put_for(SpacePriority::Upkeep, &store, 0, 1, 1..2).await.unwrap();
    assert_content(get(&store, 0, 0..3).await, 1, 0..3);
}

#[tokio::test]
async fn rot_in_the_last_flushed_write_is_damage_and_not_a_rollback() {
    let disk = killed_store().await;
    disk.flip_bit(DATA_FILE, offset_of(&disk, 3, 0));
    let store = open(&disk, roomy()).unwrap();
    assert_eq!(store.state(key(2)).await, Ok(Some(state(3))));
    assert_eq!(get(&store, 2, 0..4).await, Err(StoreError::Damaged));
}

#[tokio::test]
async fn rot_in_any_flushed_frame_refuses_the_start() {
    let sound = killed_store().await;
    for frame in (FIRST_LOG_PAGE.offset()..last_frame(&sound).0).step_by(PAGE) {
        for byte in [0, 9, 13] {
            let disk = sound.copy();
            disk.flip_bit(DATA_FILE, frame + byte);
            assert_refused(&disk, "has lost flushed changes");
        }
    }
}

#[tokio::test]
async fn a_missing_or_shortened_file_refuses_the_start() {
    for sound in [closed_store(3).await, killed_store().await] {
        for name in [DATA_FILE, INDEX_FILE] {
            let disk = sound.copy();
            disk.delete(name);
            assert_refused(&disk, &format!("`{name}` is missing"));

            let last_page = sound.pages(name).last().unwrap().0;
            for size in [0, 100, 5000, 3 * PAGE as u64, last_page] {
                let disk = sound.copy();
                disk.open(name, Access::Buffered).unwrap().resize(size).unwrap();
                assert_refused(&disk, &format!("`{name}`"));
            }
        }
    }
}

#[tokio::test]
async fn a_store_that_must_exist_is_not_made() {
    let settings = StoreSettings { must_exist: true, ..roomy() };
    let disk = SimulatedDisk::new(16 * MIB);
    assert!(matches!(open(&disk, settings.clone()), Err(OpenError::Damaged(_))));
    assert!(!disk.exists(INDEX_FILE).unwrap());
    open(&closed_store(1).await, settings).unwrap();
}

fn replace_index(disk: &SimulatedDisk, source: &SimulatedDisk) {
    disk.create(INDEX_FILE).unwrap();
    for (offset, page) in source.pages(INDEX_FILE) {
        disk.overwrite(INDEX_FILE, offset, &page[..]);
    }
    let file = |disk: &SimulatedDisk| disk.open(INDEX_FILE, Access::Buffered).unwrap();
    file(disk).resize(file(source).size().unwrap()).unwrap();
}

#[tokio::test]
async fn an_index_from_elsewhere_or_long_ago_refuses_the_start() {
    let disk = closed_store(1).await;
    let old = disk.copy();
    let store = open(&disk, roomy()).unwrap();
    for version in 0..100 {
        put(&store, 0, version, 0..1).await.unwrap();
    }
    store.close().await.unwrap();

    let new = disk.copy();
    replace_index(&disk, &old);
    assert_refused(&disk, "has lost flushed changes");
    replace_index(&disk, &closed_store(1).await);
    assert_refused(&disk, "belongs to another store");
    replace_index(&old, &new);
    assert_refused(&old, "older than the index");
}

#[tokio::test]
async fn an_unknown_version_or_a_rotten_header_refuses_the_start() {
    let sound = closed_store(1).await;
    let disk = sound.copy();
    disk.overwrite(DATA_FILE, 12, &9_u32.to_le_bytes());
    let error = open(&disk, roomy()).err().unwrap();
    assert!(error.to_string().contains("format version 9, and this build reads version 1"));

    for offset in [0, 16, 30] {
        let disk = sound.copy();
        disk.flip_bit(DATA_FILE, offset);
        assert_refused(&disk, "header");
    }
}
