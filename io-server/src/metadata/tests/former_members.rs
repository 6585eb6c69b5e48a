//! The servers here never record a block, as a head does not that has removed it already.

use std::ops::Range;

use ringfs_common::cluster::ids::{BlockIndex, Ino, ServerId};
use ringfs_common::cluster::level::Level;
use ringfs_common::cluster::map::MapChange;
use ringfs_common::cluster::placement::{BlockKey, BlockSize, ChainId, Class};
use ringfs_common::wire::inode::Attr;
use ringfs_common::wire::namespace::{ClearClass, Operation};

use super::cluster::{Cluster, eventually};
use super::damage::at_level;
use super::mount::Mount;
use crate::consensus::Consensus;
use crate::metadata::namespace::tests::build::{publish, truncate, unlink};

const MIRRORED: Class = Class::Depth(3);
const BLOCK: u64 = BlockSize::DEFAULT.bytes() as u64;

/// A file of four blocks, while a server that has missed nothing is down.
async fn during_outage(class: Class) -> (Cluster, Mount, Attr) {
    let cluster = at_level(Level::LATEST).await;
    let mut mount = Mount::new(&cluster).await;
    for class in [class, MIRRORED] {
        cluster.try_change(MapChange::UseClass(class)).await.unwrap();
    }
    mount.change(Operation::SetDirectoryClass { ino: Ino::ROOT, class: Some(class) }).await;
    let file = mount.create("file").await;
    let file = mount.change(publish(&file, 4 * BLOCK, &[])).await;
    cluster.mark_down(2).await;
    (cluster, mount, file)
}

/// Which of these blocks the server has missed.
async fn missed(cluster: &Cluster, ino: Ino, blocks: Range<u64>) -> Vec<u64> {
    let (_, records) = cluster.server(cluster.leader().await).copy_records().unwrap();
    let is_missed = |&index: &u64| {
        let key = BlockKey { class: MIRRORED, ino, index: BlockIndex(index) };
        let [former] = records.former_members_of(key.chain()) else { panic!("not one member") };
        assert_eq!(former.server, ServerId(2));
        former.missed.contains(key)
    };
    blocks.filter(is_missed).collect()
}

async fn chains_it_could_take_over(cluster: &Cluster) -> usize {
    let (map, records) = cluster.server(cluster.leader().await).copy_records().unwrap();
    let could = |&id: &ChainId| id.class == MIRRORED && records.still_current(&map, id).is_some();
    map.chains().map(|(id, _)| id).filter(could).count()
}

async fn truncate_and_wait(mount: &mut Mount, ino: Ino, size: u64) {
    let cutting = mount.change(truncate(ino, size)).await;
    let done = async || {
        mount.renew(&[&cutting]).await;
        (!mount.attr(ino).await.unwrap().cutting).then_some(())
    };
    eventually("the truncate ends", done).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_finished_delete_has_been_missed() {
    let (cluster, mut mount, file) = during_outage(MIRRORED).await;
    let before = chains_it_could_take_over(&cluster).await;
    mount.change(unlink(Ino::ROOT, "file")).await;
    let is_freed = async || {
        mount.renew(&[]).await;
        cluster.server(cluster.leader().await).census().files.is_empty().then_some(())
    };
    eventually("the file is freed", is_freed).await;
    assert_eq!(missed(&cluster, file.ino, 0..6).await, [0, 1, 2, 3]);
    assert_eq!(chains_it_could_take_over(&cluster).await, before - 4);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_finished_truncate_has_been_missed() {
    let (cluster, mut mount, file) = during_outage(MIRRORED).await;
    truncate_and_wait(&mut mount, file.ino, 2 * BLOCK).await;
    assert_eq!(missed(&cluster, file.ino, 0..6).await, [2, 3]);
}

#[tokio::test(flavor = "multi_thread")]
async fn no_former_member_brings_a_block_back_into_a_cleared_class() {
    let (cluster, mut mount, file) = during_outage(Class::Depth(2)).await;
    truncate_and_wait(&mut mount, file.ino, 3 * BLOCK).await;
    let (file, pages) = (mount.attr(file.ino).await.unwrap(), BlockSize::DEFAULT.pages() as u64);
    let written = [(1, 2), (3, pages + 1), (3 * pages, 5000 * pages)];
    mount.change(publish(&file, 6000 * BLOCK, &written)).await;
    assert!(chains_it_could_take_over(&cluster).await > 0);
    let cleared = mount.call(&ClearClass { ino: file.ino, class: MIRRORED }).await;
    assert!(cleared.unwrap().unwrap().is_some());
    assert_eq!(chains_it_could_take_over(&cluster).await, 0);
    let written = Vec::from_iter((0..2).chain(3..5000));
    assert_eq!(missed(&cluster, file.ino, 0..5002).await, written);
}
