//! Full disks, and space that comes back.

use futures::future::join_all;

use super::damage::offset_of;
use super::*;
use crate::store::disk::Disk;
use crate::store::disk::simulated::{Fault, Verb};
use crate::store::format::DATA_FILE;
use crate::store::segments::segment_name;

/// Writes blocks of 16 pages, each at the version after its number, until there is no room.
async fn fill(store: &DiskStore, priority: SpacePriority, first: u64) -> u64 {
    for block in first.. {
        if let Err(error) = put_for(priority, store, block, block + 1, 0..16).await {
            assert_eq!(error, StoreError::NoSpace);
            assert_eq!(store.state(key(block)).await, Ok(None));
            return block;
        }
    }
    unreachable!()
}

/// The changes that need no pages. They take blocks 0 and 1.
async fn assert_shrinking_works(store: &DiskStore) {
    let hole = [PageRun { pages: 1..16, fill: PageContent::Hole }];
    for runs in [&[][..], &hole] {
        store.write(key(0), state(1), runs, Bytes::new(), SpacePriority::Growth).await.unwrap();
    }
    assert_content(get(store, 0, 0..16).await, 1, 0..1);
    store.remove(key(1)).await.unwrap();
}

async fn assert_intact(disk: &SimulatedDisk, blocks: Range<u64>) {
    audit(disk, (0..blocks.end + 1).map(key));
    let store = open(&disk.copy(), roomy()).unwrap();
    for block in blocks.clone() {
        assert_content(get(&store, block, 0..16).await, block + 1, 0..16);
    }
    assert_eq!(store.state(key(blocks.end)).await, Ok(None));
}

fn host_free(disk: &SimulatedDisk) -> u64 {
    disk.usage().unwrap().free_bytes
}

#[tokio::test]
async fn a_full_disk_keeps_its_reserve_and_lets_deletes_through() {
    let (disk, store) = fresh(64 * MIB, roomy());
    let promised = store.space().free_bytes;
    let grown = fill(&store, SpacePriority::Growth, 0).await;
    assert!(promised.abs_diff(store.space().stored_bytes) < MIB);
    assert!(store.space().free_bytes < MIB);
    assert!((15 * MIB..17 * MIB).contains(&host_free(&disk)));

    let end = fill(&store, SpacePriority::Upkeep, grown).await;
    assert!((7 * MIB..9 * MIB).contains(&host_free(&disk)));
    assert_shrinking_works(&store).await;
    assert_intact(&disk, 2..end).await;

    for block in 0..end {
        store.remove(key(block)).await.unwrap();
    }
    assert!(fill(&store, SpacePriority::Growth, 0).await > grown * 9 / 10);
}

#[tokio::test]
async fn a_refusal_by_the_host_is_a_full_disk_and_not_a_failure() {
    let (disk, store) = fresh(64 * MIB, roomy());
    disk.withhold(60 * MIB);
    let end = fill(&store, SpacePriority::Growth, 0).await;
    assert!((10..60).contains(&end));
    assert_shrinking_works(&store).await;
    assert_intact(&disk, 2..end).await;
    disk.withhold(0);
    assert!(fill(&store, SpacePriority::Growth, end).await > 500);
}

#[tokio::test]
async fn removes_work_when_another_program_has_taken_every_byte() {
    let (disk, store) = fresh(16 * MIB, cramped());
    let end = fill(&store, SpacePriority::Growth, 0).await;
    disk.let_others_take(host_free(&disk));
    assert_shrinking_works(&store).await;
    // More than the log holds, so the index must find room too.
    assert!(end > 128);
    for block in 0..end {
        store.remove(key(block)).await.unwrap();
    }
    eventually("writes work again", async || put(&store, 0, 1, 0..16).await.is_ok()).await;
    store.close().await.unwrap();
    assert_intact(&disk, 0..1).await;
}

#[tokio::test]
async fn a_filesystem_with_no_room_even_to_overwrite_loses_nothing() {
    let (disk, store) = fresh(16 * MIB, roomy());
    put(&store, 0, 1, 0..16).await.unwrap();
    disk.set_rule(|call| (call.verb == Verb::Write).then_some(Fault::Error(libc::ENOSPC)));
    assert_eq!(put(&store, 1, 2, 0..16).await, Err(StoreError::NoSpace));
    assert_intact(&disk, 0..1).await;
    disk.set_rule(|_| None);
    put(&store, 1, 2, 0..16).await.unwrap();
    assert_intact(&disk, 0..2).await;
}

#[tokio::test]
async fn a_limit_on_the_size_of_a_file_shows_as_a_full_disk() {
    let (disk, store) = fresh(256 * MIB, roomy());
    disk.set_rule(|call| {
        (call.verb == Verb::Resize && call.bytes.end > 64 * MIB)
            .then_some(Fault::Error(libc::EFBIG))
    });
    assert!(fill(&store, SpacePriority::Growth, 0).await > 900);
    assert!(store.space().free_bytes < MIB);
}

#[tokio::test]
async fn past_a_limit_on_the_size_of_a_file_the_data_goes_on_in_further_files() {
    let (disk, store) = fresh(128 * MIB, roomy());
    disk.set_rule(|call| {
        (call.bytes.end > 21 * MIB + 5000 && call.verb != Verb::Punch)
            .then_some(Fault::Error(libc::EFBIG))
    });
    assert_eq!(put(&store, 0, 1, 0..15).await, Err(StoreError::NoSpace));
    store.allow_segments();
    // Of a length that makes blocks cross the ends of the files.
    let mut end = 0;
    while put(&store, end, end + 1, 0..251).await.is_ok() {
        end += 1;
    }
    assert!(store.space().stored_bytes > 90 * MIB && store.space().free_bytes < MIB);

    let after = disk.after_power_cut(&mut rand::rng());
    audit(&after, (0..end).map(key));
    let reopened = open(&after, roomy()).unwrap();
    for block in 0..end {
        assert_content(get(&reopened, block, 0..251).await, block + 1, 0..251);
    }
    join_all((0..end).map(|block| store.remove(key(block)))).await;
    eventually("it is punched", async || host_free(&disk) > 120 * MIB).await;

    let shortened = after.copy();
    let second = (20 * MIB..22 * MIB).step_by(PAGE).map(segment_name);
    second.for_each(|name| shortened.delete(&name));
    assert!(matches!(open(&shortened, roomy()), Err(OpenError::Damaged(_))));
}

#[tokio::test]
async fn freed_space_counts_at_once_and_goes_back_to_the_host() {
    let (disk, store) = fresh(64 * MIB, roomy());
    let (at_first, host_at_first) = (store.space().free_bytes, host_free(&disk));
    let end = fill(&store, SpacePriority::Growth, 0).await;
    join_all((0..end).map(|block| store.remove(key(block)))).await;
    assert!(store.space().free_bytes.abs_diff(at_first) < 2 * MIB);
    eventually("it is punched", async || host_free(&disk) > host_at_first - 2 * MIB).await;
}

#[tokio::test]
async fn scattered_gaps_are_used_with_or_without_punching() {
    for can_punch in [true, false] {
        let disk = SimulatedDisk::new(16 * MIB);
        disk.set_rule(move |call| {
            (call.verb == Verb::Punch && !can_punch).then_some(Fault::Error(libc::EOPNOTSUPP))
        });
        let store = open(&disk, roomy()).unwrap();
        let end = fill(&store, SpacePriority::Growth, 0).await;
        let holes = Vec::from_iter(
            (0..8).map(|it| PageRun { pages: 2 * it..2 * it + 1, fill: PageContent::Hole }),
        );
        for block in 0..end {
            store
                .write(key(block), state(0), &holes, Bytes::new(), SpacePriority::Growth)
                .await
                .unwrap();
        }
        store.close().await.unwrap();
        let store = open(&disk, roomy()).unwrap();
        let refilled = fill(&store, SpacePriority::Growth, end).await;
        assert!(refilled - end > end * 4 / 10, "{end} blocks, then {refilled}");
        assert_intact(&disk, end..refilled).await;
    }
}

#[tokio::test]
async fn blocks_stay_whole_and_small_writes_fill_the_gaps() {
    let (disk, store) = fresh(256 * MIB, roomy());
    put(&store, 0, 1, 0..64).await.unwrap();
    let gap = offset_of(&disk, 1, 5);
    put(&store, 0, 2, 5..6).await.unwrap();
    join_all((1..4).map(|block| put(&store, block, 10 + block, 0..64))).await;
    for version in 11..14 {
        assert_eq!(offset_of(&disk, version, 63) - offset_of(&disk, version, 0), 63 * PAGE as u64);
    }
    put(&store, 9, 3, 0..1).await.unwrap();
    assert_eq!(offset_of(&disk, 3, 0), gap);

    let before = disk.pages(DATA_FILE).len();
    for version in 100..600 {
        put(&store, 1, version, version as u32 % 64..version as u32 % 64 + 1).await.unwrap();
    }
    assert!(disk.pages(DATA_FILE).len() <= before + 1);
}
