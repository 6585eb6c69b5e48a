//! Disks that fail, hang or are slow, and callers that misbehave.

use std::sync::atomic::{AtomicU32, Ordering};

use futures::FutureExt;
use futures::future::join_all;
use ringfs_common::wire::block::Page;

use super::damage::offset_of;
use super::*;
use crate::store::disk::simulated::{Fault, Verb};
use crate::store::disk::{Access, Disk};
use crate::store::format::{DATA_FILE, INDEX_FILE, PROBE_PAGE};

const IO_ERROR: Fault = Fault::Error(libc::EIO);

/// Returns a count of the calls that met the fault.
fn inject(disk: &SimulatedDisk, file: &'static str, verb: Verb, fault: Fault) -> Arc<AtomicU32> {
    let count = Arc::new(AtomicU32::new(0));
    let counter = count.clone();
    disk.set_rule(move |call| {
        let hit = call.file == file && call.verb == verb;
        counter.fetch_add(hit.into(), Ordering::Relaxed);
        hit.then_some(fault)
    });
    count
}

async fn assert_fails_with(store: &DiskStore, complaint: &str) {
    let cause = tokio::time::timeout(DEADLINE, store.failure()).await.unwrap();
    assert!(cause.contains(complaint), "{cause}");
    assert_eq!(store.state(key(0)).await, Err(StoreError::Failed));
    assert_eq!(get(store, 0, 0..1).await, Err(StoreError::Failed));
    assert_eq!(store.remove(key(0)).await, Err(StoreError::Failed));
    assert_eq!(store.close().await, Err(StoreError::Failed));
}

#[tokio::test]
async fn a_failed_or_hung_write_fails_the_store_for_good() {
    let faults = [
        (Verb::Write, IO_ERROR, "cannot write"),
        (Verb::Flush, IO_ERROR, "cannot flush"),
        (Verb::Flush, Fault::Error(libc::ENOSPC), "cannot flush"),
        (Verb::Write, Fault::Hang, "hung"),
        (Verb::Flush, Fault::Hang, "hung"),
    ];
    let trials = [DATA_FILE, INDEX_FILE].into_iter().flat_map(|file| faults.map(|it| (file, it)));
    join_all(trials.map(async |(file, (verb, fault, complaint))| {
        let settings = StoreSettings { hang_timeout: Duration::from_secs(1), ..cramped() };
        let (disk, store) = fresh(16 * MIB, settings);
        put(&store, 0, 1, 0..2).await.unwrap();
        inject(&disk, file, verb, fault);
        let mut version = 1;
        while put(&store, 1, version + 1, 0..1).await.is_ok() {
            version += 1;
        }
        assert!(file == INDEX_FILE || version == 1, "a write passed a broken disk");
        disk.set_rule(|_| None);
        assert_fails_with(&store, complaint).await;

        let store = open(&disk.copy(), roomy()).unwrap();
        assert_content(get(&store, 0, 0..2).await, 1, 0..2);
        assert!(store.state(key(1)).await.unwrap().map_or(1, |it| it.stamp.counter) >= version);
    }))
    .await;
}

#[tokio::test]
async fn a_hung_read_fails_the_store() {
    let (disk, store) =
        fresh(16 * MIB, StoreSettings { hang_timeout: Duration::from_secs(1), ..roomy() });
    put(&store, 0, 1, 0..1).await.unwrap();
    inject(&disk, DATA_FILE, Verb::Read, Fault::Hang);
    assert_eq!(get(&store, 0, 0..1).await, Err(StoreError::Failed));
    assert_fails_with(&store, "hung").await;
    drop(store);
    disk.set_rule(|_| None);
}

#[tokio::test]
async fn a_slow_operation_on_a_progressing_disk_is_not_a_hang() {
    let timeout = Duration::from_secs(1);
    let (disk, store) = fresh(16 * MIB, StoreSettings { hang_timeout: timeout, ..roomy() });
    put(&store, 0, 1, 0..1).await.unwrap();
    inject(&disk, DATA_FILE, Verb::Read, Fault::Delay(2 * timeout));
    let busy = async {
        loop {
            put(&store, 1, 2, 0..1).await.unwrap();
            tokio::time::sleep(timeout / 50).await;
        }
    };
    tokio::select! {
        read = get(&store, 0, 0..1) => assert_content(read, 1, 0..1),
        () = busy => {}
    }
}

#[tokio::test]
async fn an_idle_store_only_probes_and_so_finds_a_dead_disk() {
    let (disk, store) = fresh(16 * MIB, roomy());
    put(&store, 0, 1, 0..1).await.unwrap();
    store.close().await.unwrap();
    let store = open(&disk, StoreSettings { probe_interval: Duration::from_millis(20), ..roomy() })
        .unwrap();
    let mut probes = 0;
    disk.set_rule(move |call| match call.verb {
        Verb::Write if call.bytes.start == PROBE_PAGE.offset() => {
            probes += 1;
            (probes == 5).then_some(Fault::Error(libc::ENODEV))
        }
        Verb::Flush if call.file == DATA_FILE => None,
        _ => Some(IO_ERROR),
    });
    assert_fails_with(&store, "No such device").await;
}

#[tokio::test]
async fn a_file_that_vanishes_or_shrinks_fails_a_running_store() {
    let (disk, store) = fresh(16 * MIB, roomy());
    disk.delete(INDEX_FILE);
    assert_fails_with(&store, "`index`").await;

    let (disk, store) = fresh(16 * MIB, roomy());
    put(&store, 0, 1, 0..1).await.unwrap();
    disk.open(DATA_FILE, Access::Direct).unwrap().resize(MIB).unwrap();
    assert_fails_with(&store, "shortened").await;
}

#[tokio::test]
async fn an_unreadable_sector_damages_only_its_page() {
    let (disk, store) = fresh(16 * MIB, roomy());
    put(&store, 0, 1, 0..3).await.unwrap();
    let bad = offset_of(&disk, 1, 1);
    disk.set_rule(move |call| {
        (call.verb == Verb::Read && call.bytes.contains(&bad)).then_some(IO_ERROR)
    });
    assert_eq!(get(&store, 0, 0..3).await, Err(StoreError::Damaged));
    assert_content(get(&store, 0, 0..1).await, 1, 0..1);
    let pages = store.inventory(key(0)).await.unwrap().unwrap().pages;
    assert!(matches!(pages[..], [Page::Sound(_), Page::Damaged(_), Page::Sound(_)]));
    assert_eq!(store.failure().now_or_never(), None);
}

#[tokio::test]
async fn waiting_writes_share_a_flush_and_are_unseen_until_it_ends() {
    let (disk, store) = fresh(256 * MIB, roomy());
    put(&store, 0, 1, 0..1).await.unwrap();
    let hung = inject(&disk, DATA_FILE, Verb::Flush, Fault::Hang);
    let writes = (0..100).map(|block| put(&store, block, 2, 0..1));
    let mut writes: Vec<_> =
        writes.map(|write| Box::pin(tokio::task::unconstrained(write))).collect();
    writes.iter_mut().for_each(|write| assert_eq!(write.now_or_never(), None));
    eventually("a flush starts", async || hung.load(Ordering::Relaxed) > 0).await;
    assert_content(get(&store, 0, 0..1).await, 1, 0..1);

    let flushes = inject(&disk, DATA_FILE, Verb::Flush, Fault::Delay(Duration::ZERO));
    assert!(join_all(writes).await.iter().all(Result::is_ok));
    // The one that hung, one for the rest, and perhaps a seal.
    assert!(flushes.load(Ordering::Relaxed) <= 3);
}

#[tokio::test]
async fn a_slow_reader_keeps_its_pages_and_a_slow_checkpoint_stalls_no_write() {
    let (disk, store) = fresh(256 * MIB, StoreSettings { memory_bytes: 64 << 10, ..roomy() });
    put(&store, 0, 1, 0..8).await.unwrap();
    let hung = inject(&disk, DATA_FILE, Verb::Read, Fault::Hang);
    let overwrite = async {
        eventually("the read starts", async || hung.load(Ordering::Relaxed) > 0).await;
        for version in 2..10 {
            put(&store, 0, version, 0..8).await.unwrap();
        }
        disk.set_rule(|_| None);
    };
    assert_content(tokio::join!(get(&store, 0, 0..8), overwrite).0, 1, 0..8);

    let hung = inject(&disk, INDEX_FILE, Verb::Flush, Fault::Hang);
    for block in 1..60 {
        put(&store, block, 1, 0..1).await.unwrap();
    }
    eventually("a checkpoint starts", async || hung.load(Ordering::Relaxed) > 0).await;
    put(&store, 1, 2, 0..1).await.unwrap();
    assert_content(get(&store, 1, 0..1).await, 2, 0..1);
    assert_content(get(&store, 2, 0..1).await, 1, 0..1);
    disk.set_rule(|_| None);
}

#[tokio::test]
async fn a_start_reads_little_and_a_warm_read_costs_one_transfer() {
    let (disk, store) = fresh(256 * MIB, roomy());
    join_all((0..20_000).map(|block| put(&store, block, 1, 0..u32::from(block == 0)))).await;
    store.close().await.unwrap();
    // The copy is made while the index is open, as a crash would leave it.
    let store = open(&disk, roomy()).unwrap();
    let disk = disk.copy();
    drop(store);

    let reads = inject(&disk, INDEX_FILE, Verb::Read, Fault::Delay(Duration::ZERO));
    let store = open(&disk, roomy()).unwrap();
    assert_eq!(store.space().blocks, 20_000);
    assert!(reads.load(Ordering::Relaxed) < 100, "{reads:?} of {}", disk.pages(INDEX_FILE).len());

    store.state(key(0)).await.unwrap();
    let mut transfers = 0;
    disk.set_rule(move |call| {
        transfers += u32::from(call.verb == Verb::Read);
        (transfers > 1).then_some(IO_ERROR)
    });
    assert_content(get(&store, 0, 0..1).await, 1, 0..1);
    assert_eq!(store.state(key(1 << 40)).now_or_never(), Some(Ok(None)));
}

#[tokio::test]
#[allow(clippy::reversed_empty_ranges, reason = "it is bad input")]
async fn malformed_writes_are_refused_and_change_nothing() {
    let (_disk, store) = fresh(16 * MIB, roomy());
    put(&store, 0, 1, 0..2).await.unwrap();
    let data = |pages| PageRun { pages, fill: PageContent::Data };
    let cases = [
        (vec![data(0..2)], PAGE),
        (vec![data(0..1)], PAGE + 1),
        (vec![], PAGE),
        (vec![data(1024..1025)], PAGE),
        (vec![data(0..2), data(1..3)], 4 * PAGE),
        (vec![data(4..5), data(0..1)], 2 * PAGE),
        (vec![data(3..1)], 0),
        (vec![PageRun { pages: 0..u32::MAX, fill: PageContent::Hole }], 0),
    ];
    for (runs, bytes) in cases {
        let outcome =
            store.write(key(0), state(2), &runs, vec![1; bytes].into(), SpacePriority::Growth);
        assert_eq!(outcome.await, Err(StoreError::Damaged), "{runs:?}");
    }
    assert_content(get(&store, 0, 0..u32::MAX).await, 1, 0..2);
    assert_content(get(&store, 0, u32::MAX..1).await, 1, 0..0);
}

#[tokio::test]
async fn a_read_error_at_the_start_does_not_pass_for_a_torn_write() {
    let (disk, store) = fresh(16 * MIB, roomy());
    put(&store, 0, 1, 0..1).await.unwrap();
    // Before the seal, which comes 100 ms later.
    let disk = disk.copy();
    let page = offset_of(&disk, 1, 0);
    disk.set_rule(move |call| {
        (call.verb == Verb::Read && call.bytes.start == page).then_some(IO_ERROR)
    });
    drop(open(&disk, roomy()));
    disk.set_rule(|_| None);
    assert!(open(&disk, roomy()).unwrap().state(key(0)).await.unwrap().is_some());
}
