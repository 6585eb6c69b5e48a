//! The data file's header and log, and the index.

use std::ops::Bound;
use std::sync::Arc;

use redb::{StorageBackend, TableHandle};
use ringfs_common::cluster::placement::BlockKey;
use ringfs_golden::{Golden, assert_same};

use super::allocator::{FreeSpace, SpillAction};
use super::catalog::{Catalog, Totals, Update};
use super::disk::simulated::SimulatedDisk;
use super::disk::{Access, Disk, DiskFile};
use super::extents::{Extent, PageNumber};
use super::format::{DATA_FILE, Header, INDEX_FILE, PAGE};
use super::index::{Checkpoint, FRAGMENTED, Index, Summary};
use super::index_file::IndexFile;
use super::intent_log::{Frame, Intent, IntentLog, LogPosition};
use super::record::{Change, Span};
use super::segments::segment_name;
use super::watchdog::WatchedFile;
use super::{UNKNOWN_SUM, block_digest, page_sum};
use crate::golden::redb_rows;
use crate::golden::samples::*;

const HEADER: Header = Header { store_id: 0xb1a2_9384_7566_5748, log_pages: 64 };
const CACHE_BYTES: usize = 1 << 20;

#[test]
fn the_store_keeps_its_bytes() {
    let mut golden = Golden::open("store");
    golden.bytes("file-name/data", DATA_FILE.as_bytes());
    golden.bytes("file-name/index", INDEX_FILE.as_bytes());
    golden.value("page-sum", &page_sum(&page()));
    golden.bytes("block-digest", &block_digest(KEY, STAMP).to_be_bytes());
    golden.value("unknown-page-sum", &UNKNOWN_SUM);
    golden.bytes("file-name/segment", segment_name(1 << 44).as_bytes());
    golden.bytes("table-name/fragmented", FRAGMENTED.name().as_bytes());
    header(&mut golden);
    log(&mut golden);
    index_rows(&mut golden);
    index_sectors(&mut golden);
    golden.finish();
}

fn page() -> Vec<u8> {
    (0..PAGE).map(|at| (at % 251) as u8).collect()
}

fn change(spans: Vec<Span>) -> Change {
    Change { state: block_state(), spans }
}

fn stored_span() -> Span {
    Span::Stored { first: 200, place: PageNumber(1 << 35), sums: vec![SUM, page_sum(b"page")] }
}

fn lost_span() -> Span {
    Span::Damaged { pages: 300..303, sum: SUM }
}

fn empty_file() -> Arc<dyn DiskFile> {
    let disk = SimulatedDisk::new(1 << 30);
    disk.create("file").unwrap();
    disk.open("file", Access::Buffered).unwrap()
}

fn contents(file: &dyn DiskFile) -> Vec<u8> {
    let mut bytes = vec![0; file.size().unwrap() as usize];
    file.read(0, &mut bytes).unwrap();
    bytes
}

fn index_file(file: &Arc<dyn DiskFile>) -> IndexFile {
    let file = WatchedFile { name: INDEX_FILE, file: file.clone(), watchdog: Arc::default() };
    IndexFile { file, space_wait: Arc::default(), damage: Arc::default() }
}

fn header(golden: &mut Golden) {
    let page = HEADER.encode();
    golden.padded_bytes("header", &page);
    golden.cover(&HEADER);
    assert_same(&Header::decode(&page).unwrap(), &HEADER);
}

/// A frame in the ring's last page, and its seal in the first.
fn log(golden: &mut Golden) {
    let position = LogPosition((1 << 36) - 1);
    let spans = vec![stored_span(), Span::Hole { pages: 210..220 }, lost_span()];
    let intents = vec![
        Intent { key: KEY, change: Some(change(spans)) },
        Intent { key: BlockKey { class: TARGET, ..KEY }, change: None },
    ];
    let frame = Frame { position, voided: vec![11, 212], intents };
    let file = empty_file();
    file.resize(HEADER.first_data_page().offset()).unwrap();
    let mut log = IntentLog::new(HEADER, position);
    let encoded = log.encode(&frame);
    file.write(&log.pieces(&encoded)).unwrap();
    log.advance(&encoded);
    log.seal(&*file, vec![1]).unwrap();
    golden.padded_bytes("log", &contents(&*file));
    golden.cover(&frame);

    let seal = Frame { position: LogPosition(1 << 36), voided: vec![1], intents: Vec::new() };
    assert_eq!(IntentLog::new(HEADER, position).recover(&*file).unwrap(), [frame, seal]);
}

fn index_rows(golden: &mut Golden) {
    let extents = |start| vec![Extent { start: PageNumber(start), pages: 21 }];
    let summary = |totals| Summary {
        store_id: HEADER.store_id,
        position: LogPosition(1 << 36),
        totals,
        free: FreeSpace { end: PageNumber(1 << 37), warm: extents(2200), cold: extents(2300) },
    };
    let change = change(vec![stored_span(), lost_span()]);
    let file = empty_file();
    let index = Index::open(index_file(&file), CACHE_BYTES).unwrap();
    let commit = |index: &Index, (changes, totals), spill| {
        index.commit(Checkpoint { summary: summary(totals), changes, spill }).unwrap()
    };
    commit(&index, Default::default(), SpillAction::Put(vec![extents(1 << 34)]));
    let mut catalog = Catalog::new(index.view().unwrap(), Totals::default(), CACHE_BYTES);
    catalog.apply([Update::new(&Intent { key: KEY, change: Some(change.clone()) }, None)]);
    let (changes, totals) = catalog.freeze();
    commit(&index, (changes, totals.clone()), SpillAction::Put(Vec::new()));
    drop(catalog);
    index.close().unwrap();
    let database = redb::Database::builder().create_with_backend(index_file(&file)).unwrap();
    redb_rows(golden, "index", &database);
    drop(database);
    golden.cover(&summary(totals.clone()));

    let index = Index::open(index_file(&file), CACHE_BYTES).unwrap();
    assert_same(&index.summary().unwrap(), &summary(totals));
    let view = index.view().unwrap();
    assert_eq!(view.get(KEY).unwrap().unwrap().to_change(), change);
    assert_eq!(view.list_chain(KEY.chain(), Bound::Included(KEY), 2).unwrap(), [(KEY, STAMP)]);
    assert_eq!(commit(&index, Default::default(), SpillAction::TakeOne), extents(1 << 34));
}

/// One of redb's pages, as the file holds it with a checksum in each sector.
fn index_sectors(golden: &mut Golden) {
    let file = empty_file();
    let backend = index_file(&file);
    backend.set_len(PAGE as u64).unwrap();
    backend.write(0, &page()).unwrap();
    golden.padded_bytes("index-page", &contents(&*file));
    let mut read = vec![0; PAGE];
    backend.read(0, &mut read).unwrap();
    assert_eq!(read, page());
}
