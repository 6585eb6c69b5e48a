mod damage;
mod faults;
mod fragments;
mod host;
mod index_damage;
mod model;
mod power_cuts;
mod space;

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use ringfs_common::cluster::ids::{BlockIndex, Epoch, Generation, Ino};
use ringfs_common::cluster::placement::{BlockKey, Class};
use ringfs_common::wire::block::{BlockState, PageContent, PageRun, SpacePriority, Stamp};

use super::disk::simulated::SimulatedDisk;
use super::extents::Extent;
use super::format::PAGE;
use super::open::{Opened, Opener};
use super::{DiskStore, OpenError, Store, StoreError, StoreSettings, record};

const MIB: u64 = 1 << 20;
const DEADLINE: Duration = Duration::from_secs(60);

/// So little memory that a few blocks cause checkpoints, evictions and spilling. A loaded test
/// machine must not look like a hung disk.
fn cramped() -> StoreSettings {
    StoreSettings { memory_bytes: 32 << 10, hang_timeout: DEADLINE, ..StoreSettings::default() }
}

fn roomy() -> StoreSettings {
    StoreSettings { hang_timeout: DEADLINE, ..StoreSettings::default() }
}

fn open(disk: &SimulatedDisk, settings: StoreSettings) -> Result<Arc<DiskStore>, OpenError> {
    DiskStore::open_on(Arc::new(disk.clone()), settings)
}

fn opener(disk: &SimulatedDisk) -> Opener {
    let (watchdog, damage, allowed) = Default::default();
    Opener { disk: Arc::new(disk.clone()), watchdog, settings: cramped(), damage, allowed }
}

fn fresh(total_bytes: u64, settings: StoreSettings) -> (SimulatedDisk, Arc<DiskStore>) {
    let disk = SimulatedDisk::new(total_bytes);
    let store = open(&disk, settings).unwrap();
    (disk, store)
}

fn key(number: u64) -> BlockKey {
    BlockKey { class: Class::Depth(2), ino: Ino(7), index: BlockIndex(number) }
}

fn state(counter: u64) -> BlockState {
    let stamp = Stamp { epoch: Epoch(1), counter };
    BlockState { stamp, generation: Generation(0), writers: Vec::new() }
}

/// Different for each version of each page.
fn content(version: u64, pages: Range<u32>) -> Bytes {
    let page = |page: u32| (version << 16 | u64::from(page)).to_le_bytes().repeat(PAGE / 8);
    pages.map(page).collect::<Vec<_>>().concat().into()
}

async fn put_for(
    priority: SpacePriority,
    store: &DiskStore,
    block: u64,
    version: u64,
    pages: Range<u32>,
) -> Result<(), StoreError> {
    let runs = [PageRun { pages: pages.clone(), fill: PageContent::Data }];
    store.write(key(block), state(version), &runs, content(version, pages), priority).await
}

async fn put(
    store: &DiskStore,
    block: u64,
    version: u64,
    pages: Range<u32>,
) -> Result<(), StoreError> {
    put_for(SpacePriority::Growth, store, block, version, pages).await
}

async fn get(
    store: &DiskStore,
    block: u64,
    pages: Range<u32>,
) -> Result<Option<Bytes>, StoreError> {
    Ok(store.read(key(block), pages).await?.map(|(_, bytes)| bytes))
}

#[track_caller]
fn assert_content(read: Result<Option<Bytes>, StoreError>, version: u64, pages: Range<u32>) {
    assert!(read.unwrap().unwrap() == content(version, pages), "not version {version}");
}

async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !condition().await {
        assert!(start.elapsed() < DEADLINE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

/// Recovers a copy of the disk, and checks that each page of the data file is either free or in
/// one of these blocks, exactly once. Returns how many extents are spilled.
fn audit(disk: &SimulatedDisk, keys: impl IntoIterator<Item = BlockKey>) -> usize {
    let Opened { shared, index, header, .. } = opener(&disk.copy()).open().unwrap();
    let free = shared.allocator.lock().free_space();
    let spilled = index.spilled();
    let mut extents: Vec<Extent> = [&free.warm[..], &free.cold, &spilled].concat();
    for key in keys {
        let entry = shared.load(key).unwrap();
        extents.extend(entry.iter().flat_map(|record| record::extents(&record.page_refs)));
    }
    extents.sort_by_key(|extent| extent.start);
    let end = extents.iter().fold(header.first_data_page(), |next, extent| {
        assert_eq!(extent.start, next, "pages are leaked or used twice");
        extent.end()
    });
    assert_eq!(end, free.end, "the last pages are leaked");
    spilled.len()
}
