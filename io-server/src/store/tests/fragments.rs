//! Blocks that overwrites have scattered.

use std::sync::atomic::{AtomicU64, Ordering};

use futures::future::join_all;
use rand::seq::SliceRandom;
use tokio::sync::oneshot;

use super::*;
use crate::store::disk::simulated::Verb;
use crate::store::format::DATA_FILE;
use crate::store::request::{Request, Write};

const BLOCKS: u64 = 6;

/// Checks that each block has the version after its number.
async fn requests_to_read_all(disk: &SimulatedDisk) -> u64 {
    let (copy, reads) = (disk.copy(), Arc::new(AtomicU64::new(0)));
    let (store, count) = (open(&copy, roomy()).unwrap(), reads.clone());
    copy.set_rule(move |call| {
        let is_data_read = call.verb == Verb::Read && call.file == DATA_FILE;
        count.fetch_add(is_data_read.into(), Ordering::Relaxed);
        None
    });
    for block in 0..BLOCKS {
        assert_content(get(&store, block, 0..256).await, block + 1, 0..256);
    }
    reads.load(Ordering::Relaxed)
}

#[tokio::test]
async fn scattered_blocks_are_put_together_again_also_after_a_restart() {
    let (disk, store) = fresh(256 * MIB, roomy());
    let mut pages =
        Vec::from_iter((0..BLOCKS).flat_map(|block| (0..256).map(move |at| (block, at))));
    join_all((0..BLOCKS).map(|block| put(&store, block, 0, 0..256))).await;
    pages.shuffle(&mut rand::rng());
    for (counter, (block, page)) in (1..).zip(pages) {
        let runs = [PageRun { pages: page..page + 1, fill: PageContent::Data }];
        let payload = content(block + 1, page..page + 1);
        store
            .write(key(block), state(counter), &runs, payload, SpacePriority::Growth)
            .await
            .unwrap();
    }
    let digests =
        |store: &DiskStore| Vec::from_iter((0..BLOCKS).map(|it| store.digest(key(it).chain())));
    let before = digests(&store);
    store.close().await.unwrap();
    assert!(requests_to_read_all(&disk).await > 200 * BLOCKS);

    let store = open(&disk, roomy()).unwrap();
    let count = store.change_count();
    tokio::time::sleep(Duration::from_secs(4)).await;
    assert_eq!(store.change_count(), count, "a folder that was put back must go on showing it");
    store.allow_rewrites();
    eventually("all are rewritten", async || store.defragmented_bytes() == BLOCKS * MIB).await;
    assert_eq!(requests_to_read_all(&disk.after_power_cut(&mut rand::rng())).await, BLOCKS);
    assert_eq!(digests(&store), before);
    audit(&disk, (0..BLOCKS).map(key));
    store.close().await.unwrap();
    let listed = opener(&disk).open().unwrap().index.view().unwrap();
    assert_eq!(listed.fragmented(std::ops::Bound::Unbounded, 9).unwrap(), []);
}

#[tokio::test]
async fn a_rewrite_never_undoes_a_change_that_came_after_its_read() {
    let (_disk, store) = fresh(64 * MIB, roomy());
    let engine = store.0.engine();
    for removes in [false, true] {
        put(&store, 0, 1, 0..4).await.unwrap();
        let rewrites = engine.shared.load(key(0)).unwrap();
        if removes { store.remove(key(0)).await } else { put(&store, 0, 2, 0..4).await }.unwrap();

        let runs = [PageRun { pages: 0..4, fill: PageContent::Data }];
        let write = Write::new(state(1), &runs, content(1, 0..4), SpacePriority::Growth).ok();
        let (reply, answer) = oneshot::channel();
        engine.changes.try_push(Request { key: key(0), write, rewrites, reply }).unwrap();
        assert!(answer.await.unwrap().is_err());
        assert!(get(&store, 0, 0..4).await.unwrap() == (!removes).then(|| content(2, 0..4)));
    }
}
