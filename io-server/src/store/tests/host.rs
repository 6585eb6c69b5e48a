//! The store on a real filesystem, and the bytes that it leaves there.

use futures::future::join_all;
use rand::SeedableRng;
use rand::rngs::StdRng;
use ringfs_common::cluster::ids::{Sequence, SessionId};
use ringfs_common::wire::block::{PageSum, WriteId};

use super::model::{Model, keys, perform, random_step};
use super::*;
use crate::store::extents::PageNumber;
use crate::store::format::{DATA_FILE, encode_checked};
use crate::store::intent_log::{Frame, Intent, LogPosition};
use crate::store::page_sum;
use crate::store::record::{Change, Span};

#[tokio::test]
async fn a_real_disk_matches_the_model_across_restarts() {
    let folder = tempfile::tempdir().unwrap();
    let mut rng = StdRng::seed_from_u64(1);
    let (mut model, mut versions) = (Model::default(), 1..);
    for round in 0..4 {
        let store = DiskStore::open(&folder.path().join("store"), roomy()).unwrap();
        model.check(&store, &mut rng).await.unwrap();
        for _ in 0..8 {
            let steps = keys().into_iter().zip(&mut versions);
            let steps =
                Vec::from_iter(steps.map(|(key, version)| (key, random_step(&mut rng, version))));
            let outcomes =
                join_all(steps.iter().map(|(key, step)| perform(&store, *key, step))).await;
            assert!(outcomes.iter().all(Result::is_ok), "{outcomes:?}");
            steps.iter().for_each(|(key, step)| model.apply(*key, step));
        }
        model.check(&store, &mut rng).await.unwrap();
        if round % 2 == 1 {
            store.close().await.unwrap();
            assert_eq!(store.state(key(0)).await, Err(StoreError::Failed));
        }
    }
}

#[tokio::test]
async fn the_largest_block_fits_and_a_deleted_file_is_noticed() {
    let folder = tempfile::tempdir().unwrap();
    let store = DiskStore::open(folder.path(), roomy()).unwrap();
    put(&store, 0, 1, 0..1024).await.unwrap();
    assert_content(get(&store, 0, 0..1024).await, 1, 0..1024);
    std::fs::remove_file(folder.path().join(DATA_FILE)).unwrap();
    let cause = tokio::time::timeout(DEADLINE, store.failure()).await.unwrap();
    assert!(cause.contains("`pages`: it has been deleted"), "{cause}");
}

#[test]
fn only_stores_on_one_filesystem_share_a_volume() {
    use crate::store::disk::{Disk, HostDisk};
    let folders = [tempfile::tempdir(), tempfile::tempdir(), tempfile::tempdir_in("/dev/shm")];
    let [first, second, elsewhere] =
        folders.map(|folder| HostDisk::new(folder.unwrap().path()).unwrap().volume().unwrap());
    assert_eq!(first, second);
    assert_ne!(first, elsewhere);
}

/// Frames hold types that the wire uses too. If this fails, the format needs a new version.
#[test]
fn the_encoding_of_a_frame_is_fixed() {
    assert_eq!(page_sum(b"123456789"), PageSum(0xae8b_1486_0a79_9888));
    let writers = vec![WriteId { session: SessionId(4), sequence: Sequence(5) }];
    let spans = vec![
        Span::Stored { first: 1, place: PageNumber(70), sums: vec![PageSum(8)] },
        Span::Hole { pages: 2..3 },
        Span::Damaged { pages: 3..4, sum: PageSum(9) },
    ];
    let change = Some(Change { state: BlockState { writers, ..state(3) }, spans });
    let intents = vec![Intent { key: key(6), change }, Intent { key: key(7), change: None }];
    let frame = Frame { position: LogPosition(300), voided: vec![1], intents };
    let expected: [&[u8]; 7] = [
        &[48, 0, 0, 0],
        &[172, 2, 1, 1, 2],
        &[0, 2, 7, 6, 1, 1, 3, 0, 1, 4, 5, 3],
        &[0, 1, 70, 1, 8, 0, 0, 0, 0, 0, 0, 0],
        &[1, 2, 3],
        &[2, 3, 4, 9, 0, 0, 0, 0, 0, 0, 0],
        &[0, 2, 7, 7, 0],
    ];
    assert_eq!(encode_checked(0, &frame)[8..], expected.concat());
}
