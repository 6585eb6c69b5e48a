//! What the leader does for sessions: recalls, expiry, freeing files and finishing truncates.

use ringfs_common::cluster::ids::{BlockIndex, Generation, Ino, ServerId};
use ringfs_common::cluster::level::Level;
use ringfs_common::cluster::map::{MapChange, Refusal};
use ringfs_common::cluster::placement::{BlockKey, Class};
use ringfs_common::wire::Error;
use ringfs_common::wire::block::BlockJob;
use ringfs_common::wire::inode::{Attr, Kind};
use ringfs_common::wire::namespace::{
    AwaitInode, FsError, LockKind, Operation, SESSION_TIMEOUT, WaitReason,
};
use tokio::time::Instant;

use super::cluster::{Cluster, eventually, until};
use super::mount::Mount;
use crate::consensus::Consensus;
use crate::metadata::namespace::tests::build::{CLASS, create, lock, publish, truncate, unlink};

fn servers_that_did(cluster: &Cluster, job: BlockJob) -> usize {
    let network = cluster.network.lock();
    let done = network.jobs.iter().filter(|(_, done)| *done == job);
    done.map(|(server, _)| server).collect::<std::collections::BTreeSet<_>>().len()
}

/// Renews until the file's blocks have been freed on every server.
async fn await_freed(cluster: &Cluster, mounts: &mut [(&mut Mount, &[&Attr])], ino: Ino) {
    let freed = async || {
        for (mount, open) in mounts.iter_mut() {
            mount.renew(open).await;
        }
        let did =
            |before| servers_that_did(cluster, BlockJob::Delete { ino, class: CLASS, before });
        let attr = mounts[0].0.attr(ino).await;
        (did(attr.map_or(Generation::MAX, |attr| attr.generation.next())) == 3).then_some(())
    };
    eventually("the file is freed", freed).await;
}

async fn await_truncation(mount: &Mount, ino: Ino) -> Attr {
    let call = AwaitInode { session: mount.session, ino, obstacle: WaitReason::Cut };
    mount.call(&call).await.unwrap().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unlinked_file_lives_until_its_last_close_also_through_an_election() {
    let cluster = Cluster::running(3, 0).await;
    let (mut owner, mut reader) = (Mount::new(&cluster).await, Mount::new(&cluster).await);
    let (held, closed) = (owner.create("held").await, owner.create("closed").await);
    reader.open(held.ino).await.unwrap();
    owner.submit(vec![unlink(Ino::ROOT, "held"), unlink(Ino::ROOT, "closed")]).await.unwrap();
    cluster.server(cluster.leader().await).hand_over().await;
    // The reader's first list for the new leader was made before it opened the file.
    reader.renew(&[]).await;
    owner.renew(&[]).await;
    owner.renew(&[]).await;
    owner.renew(&[]).await;
    await_freed(&cluster, &mut [(&mut reader, &[&held]), (&mut owner, &[])], closed.ino).await;
    assert_eq!(owner.open(held.ino).await.map(|attr| attr.links), Ok(0));
    assert_eq!(owner.open(closed.ino).await, Err(FsError::Stale));
    let refused = cluster.try_change(MapChange::DropClass(CLASS)).await;
    assert_eq!(refused, Err(Error::Refused(Refusal::StillInUse)));

    await_freed(&cluster, &mut [(&mut reader, &[]), (&mut owner, &[])], held.ino).await;
    assert_eq!(reader.attr(held.ino).await, Err(FsError::Stale));
    let leader = cluster.server(cluster.leader().await);
    until("no file is counted", || leader.census().files.is_empty()).await;
    assert_eq!(leader.census().inodes, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_that_waits_for_a_dead_chain_holds_up_no_other() {
    let cluster = Cluster::running(3, 0).await;
    let mut mount = Mount::new(&cluster).await;
    let class = Class::Depth(1);
    let map = cluster.try_change(MapChange::UseClass(class)).await.unwrap();
    mount.change(Operation::SetDirectoryClass { ino: Ino::ROOT, class: Some(class) }).await;
    let home = |ino| map.layout.home(BlockKey { class, ino, index: BlockIndex(0) }.chain().slot);
    let mut stuck = 0;
    let mut inos = Vec::new();
    for file in (0..30).map(|number| number.to_string()) {
        let attr = mount.create(&file).await;
        mount.change(publish(&attr, 1, &[(0, 1)])).await;
        stuck += u64::from(home(attr.ino) == ServerId(2));
        inos.push(attr.ino);
    }
    assert!(stuck > 0 && stuck < 30);
    cluster.mark_down(2).await;
    mount.submit((0..30).map(|n| unlink(Ino::ROOT, &n.to_string())).collect()).await.unwrap();
    let files = async || cluster.server(cluster.leader().await).census().files.get(&class).copied();
    let rest_is_freed = async || {
        mount.renew(&[]).await;
        (files().await == Some(stuck)).then_some(())
    };
    eventually("the others are freed", rest_is_freed).await;
    for &ino in &inos {
        let servers =
            servers_that_did(&cluster, BlockJob::Delete { ino, class, before: Generation::MAX });
        assert_eq!(servers, if home(ino) == ServerId(2) { 0 } else { 2 });
    }
    cluster.admit(2).await;
    eventually("all are freed", async || files().await.is_none().then_some(())).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_truncate_waits_for_the_other_writers_and_then_trims_everywhere() {
    let cluster = Cluster::running(3, 0).await;
    let (mut cutter, mut writer) = (Mount::new(&cluster).await, Mount::new(&cluster).await);
    let file = cutter.create("file").await;
    writer.open(file.ino).await.unwrap();
    let cutting = cutter.change(truncate(file.ino, 5000)).await;
    let truncation =
        BlockJob::Cut { ino: file.ino, class: CLASS, size: 5000, generation: cutting.generation };
    assert_eq!(writer.renew(&[&file]).await.changed, std::slice::from_ref(&cutting));
    assert!(await_truncation(&cutter, file.ino).await.cutting);
    assert_eq!(servers_that_did(&cluster, truncation), 0);

    let clipped = writer.change(publish(&file, 1 << 20, &[(0, 256)])).await;
    assert_eq!((clipped.size, clipped.pages), (5000, 2));
    let done = async || {
        writer.renew(&[&cutting]).await;
        Some(await_truncation(&cutter, file.ino).await).filter(|attr| !attr.cutting)
    };
    assert!(eventually("the truncate ends", done).await.version > clipped.version);
    assert_eq!(servers_that_did(&cluster, truncation), 3);
    assert_eq!(writer.run(publish(&file, 1, &[])).await, Err(FsError::OldGeneration));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_query_recalls_the_lease_and_then_sees_what_was_queued() {
    let cluster = Cluster::running(1, 0).await;
    let (mut holder, other) = (Mount::new(&cluster).await, Mount::new(&cluster).await);
    holder.change(Operation::Acquire { ino: Ino::ROOT }).await;
    assert_eq!(other.lookup("queued").await, Err(FsError::Busy(Ino::ROOT)));
    assert_eq!(holder.renew(&[]).await.recalls, [Ino::ROOT]);
    let ino = holder.next_ino();
    let queued = create(Ino::ROOT, "queued", ino, Kind::Directory);
    let (found, _) = tokio::join!(
        eventually("the lease is released", async || other.lookup("queued").await.ok()),
        holder.submit(vec![queued, Operation::Release { ino: Ino::ROOT }]),
    );
    assert_eq!(found.map(|attr| attr.ino), Some(ino));
    assert_eq!(holder.renew(&[]).await.recalls, []);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_silent_session_loses_its_locks_and_its_open_files() {
    let cluster = Cluster::running(3, 0).await;
    let (mut silent, mut other) = (Mount::new(&cluster).await, Mount::new(&cluster).await);
    let (locked, open) = (silent.create("locked").await, silent.create("open").await);
    let last_contact = Instant::now();
    let exclusive = || lock(locked.ino, 1, 0..10, Some(LockKind::Exclusive));
    silent.change(exclusive()).await;
    other.change(unlink(Ino::ROOT, "open")).await;
    let take = async || {
        other.renew(&[]).await;
        other.run(exclusive()).await.ok()
    };
    eventually("the lock is free", take).await;
    assert!(last_contact.elapsed() >= SESSION_TIMEOUT);
    await_freed(&cluster, &mut [(&mut other, &[])], open.ino).await;
    assert_eq!(silent.try_renew(&[]).await.unwrap_err(), Error::SessionExpired);
    silent.run(Operation::Connect).await.unwrap();
    silent.create("again").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_move_stops_the_writers_then_copies_and_only_then_drops() {
    let cluster = Cluster::running(3, 0).await;
    let mut mount = Mount::new(&cluster).await;
    let (file, to) = (mount.create("file").await, Class::Depth(2));
    let ino = file.ino;
    let moving =
        mount.change(Operation::SetFileClass { ino, class: to, cleared: file.generation }).await;
    assert!(await_truncation(&mount, ino).await.cutting, "the mover's own session must report too");
    assert_eq!(cluster.network.lock().jobs, []);
    await_freed(&cluster, &mut [(&mut mount, &[&moving])], ino).await;
    let mut jobs: Vec<_> = cluster.network.lock().jobs.iter().map(|&(_, job)| job).collect();
    jobs.dedup();
    let generation = moving.generation;
    let delete = BlockJob::Delete { ino, class: CLASS, before: generation.next() };
    assert_eq!(jobs, [BlockJob::Copy { ino, from: CLASS, to, generation }, delete]);
    assert_eq!(mount.attr(ino).await.map(|attr| attr.former_class), Ok(None));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_truncate_during_a_move_trims_the_former_class_first() {
    let cluster = Cluster::running(3, 0).await;
    let mut mount = Mount::new(&cluster).await;
    let (file, to) = (mount.create("file").await, Class::Depth(2));
    let ino = file.ino;
    // A dead chain holds the copy up, and lies outside what the truncate needs.
    mount.change(publish(&file, 8 << 20, &[])).await;
    cluster.mark_down(2).await;
    let moving =
        mount.change(Operation::SetFileClass { ino, class: to, cleared: file.generation }).await;
    let truncation = async || {
        mount.renew(&[&moving]).await;
        mount.run(truncate(ino, 9 << 20)).await.ok()
    };
    eventually("the file can be truncated", truncation).await;
    let done = async || Some(await_truncation(&mount, ino).await).filter(|attr| !attr.cutting);
    let (size, generation) = (8 << 20, eventually("the truncate ends", done).await.generation);
    let mut jobs: Vec<_> = cluster.network.lock().jobs.iter().map(|&(_, job)| job).collect();
    jobs.dedup();
    assert_eq!(jobs, [CLASS, to].map(|class| BlockJob::Cut { ino, class, size, generation }));
    cluster.admit(2).await;
    await_freed(&cluster, &mut [(&mut mount, &[])], ino).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_truncate_of_a_scattered_file_ends_with_none_of_its_extents() {
    let cluster = Cluster::running(1, 0).await;
    let mut mount = Mount::new(&cluster).await;
    let file = mount.create("file").await;
    let scattered: Vec<_> = (0..20_000).map(|at| (2 * at, 2 * at + 1)).collect();
    mount.change(publish(&file, 1 << 30, &scattered)).await;
    mount.change(truncate(file.ino, 0)).await;
    let done = async || Some(await_truncation(&mount, file.ino).await).filter(|attr| !attr.cutting);
    assert_eq!(eventually("the truncate ends", done).await.pages, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_operation_of_a_later_level_is_refused_and_spares_its_batch() {
    for (level, refusal) in [(Level::FIRST, Some(FsError::Invalid)), (Level::LATEST, None)] {
        let cluster = super::damage::at_level(level).await;
        let mut mount = Mount::new(&cluster).await;
        let ino = mount.next_ino();
        let batch =
            vec![create(Ino::ROOT, "file", ino, Kind::File), Operation::MarkAccessed { ino }];
        let results = mount.submit(batch).await.unwrap();
        assert_eq!(Vec::from_iter(results.into_iter().map(Result::err)), [None, refusal]);
    }
}
