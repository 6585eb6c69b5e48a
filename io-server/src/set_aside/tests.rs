use std::time::Duration;

use bytes::Bytes;
use ringfs_common::cluster::ids::{BlockIndex, Epoch, Generation};
use ringfs_common::cluster::placement::Class;
use ringfs_common::wire::block::{BlockState, PageContent, PageRun, PageSum, SpacePriority};
use ringfs_golden::Golden;

use super::expiry::GRACE_PERIOD;
use super::*;
use crate::store::{DiskStore, StoreSettings};

const PAGE: usize = PAGE_BYTES as usize;
const STAMP: Stamp = Stamp { epoch: Epoch(3), counter: 4 };

fn key(ino: u64) -> BlockKey {
    BlockKey { class: Class::Depth(2), ino: Ino(ino), index: BlockIndex(5) }
}

fn block(reason: SetAsideReason) -> SetAsideBlock {
    SetAsideBlock { index: BlockIndex(5), stamp: STAMP, reason }
}

/// Inodes 1 and 2 each have a damaged page, a hole and a page of sevens.
async fn set_aside(path: &std::path::Path) -> Arc<SetAside> {
    let store = DiskStore::open(&path.join("blocks"), StoreSettings::default()).unwrap();
    let runs = [
        PageRun { pages: 0..1, fill: PageContent::Damaged(PageSum(1)) },
        PageRun { pages: 2..3, fill: PageContent::Data },
    ];
    for ino in [1, 2] {
        let state = BlockState { stamp: STAMP, generation: Generation(0), writers: Vec::new() };
        let data = Bytes::from(vec![7; PAGE]);
        store.write(key(ino), state, &runs, data, SpacePriority::Growth).await.unwrap();
    }
    SetAside::open(path.join("set-aside"), "s0".into(), store)
}

#[tokio::test]
async fn a_freed_block_outlasts_a_restart_but_not_its_grace_period_and_a_doubtful_one_both() {
    let scratch = tempfile::tempdir().unwrap();
    let first = set_aside(scratch.path()).await;
    for (ino, reason) in [(1, SetAsideReason::Doubtful), (2, SetAsideReason::Freed)].repeat(2) {
        first.keep(key(ino), BlockSize::MIN, reason, None).await.unwrap();
    }
    assert!(first.notices()[0].what.contains("set aside 1 blocks"));
    let again = SetAside::open(scratch.path().join("set-aside"), "s0".into(), first.store.clone());
    let read = |ino, reason| again.folder.read().read(Ino(ino), block(reason)).ok();
    let bytes = [vec![0; 2 * PAGE], vec![7; PAGE]].concat().into();
    let expected = Some(Contents { damaged: vec![0], bytes, trim: None });
    let minute = Duration::from_secs(60);
    again.expire(SystemTime::now() + GRACE_PERIOD - minute).unwrap();
    assert_eq!(read(2, SetAsideReason::Freed), expected);
    again.expire(SystemTime::now() + GRACE_PERIOD + minute).unwrap();
    assert_eq!(read(2, SetAsideReason::Freed), None);
    assert_eq!(read(1, SetAsideReason::Doubtful), expected);

    again.free(Ino(1)).unwrap();
    assert_eq!((read(1, SetAsideReason::Freed), again.notices()), (expected, vec![]));
}

#[test]
fn a_block_keeps_its_bytes_and_no_flipped_bit_goes_unseen() {
    let scratch = tempfile::tempdir().unwrap();
    let folder = Folder(scratch.path().join("set-aside"));
    let contents = Contents {
        damaged: vec![300],
        bytes: "data".into(),
        trim: Some(Trim { from: 2, generation: Generation(3) }),
    };
    let block = block(SetAsideReason::Doubtful);
    folder.write(Ino(9), block, &contents).unwrap();
    let path = scratch.path().join("set-aside/doubtful/9/5-3-4");
    let sound = std::fs::read(&path).unwrap();
    let mut golden = Golden::open("set-aside");
    golden.bytes("block", &sound);
    golden.finish();
    assert_eq!(folder.read(Ino(9), block).unwrap(), contents);
    for at in 0..sound.len() {
        std::fs::write(&path, [&sound[..at], &[sound[at] ^ 1], &sound[at + 1..]].concat()).unwrap();
        assert!(folder.read(Ino(9), block).is_err());
    }
}
