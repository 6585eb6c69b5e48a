//! What one session's open files, locks and waits cost the leader and the other sessions.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use ringfs_common::cluster::ids::Ino;
use ringfs_common::cluster::level::Level;
use ringfs_common::cluster::placement::Class;
use ringfs_common::wire::inode::{Attr, Kind};
use ringfs_common::wire::namespace::{
    AwaitInode, ClearClass, FsError, HeldLock, LockKind, LockOwner, MAX_BATCH_OPERATIONS,
    Operation, WaitReason,
};
use tokio::sync::Semaphore;

use super::cluster::{Cluster, eventually, until};
use super::mount::Mount;
use crate::consensus::Consensus;
use crate::metadata::namespace::tests::build::{CLASS, attrs, create, lock, publish, truncate};

fn rows_visited(cluster: &Cluster) -> u64 {
    cluster.server(0).node().machine.read().rows_visited()
}

async fn create_files(mount: &mut Mount, count: usize) -> Vec<Attr> {
    let mut files = Vec::new();
    while files.len() < count {
        let inos = (files.len()..count).take(MAX_BATCH_OPERATIONS).map(|_| mount.next_ino());
        let creates = inos.map(|ino| create(Ino::ROOT, &ino.to_string(), ino, Kind::File));
        let creates = creates.collect();
        let results = mount.submit(creates).await.unwrap();
        files.extend(results.into_iter().map(|result| attrs(result.unwrap()).remove(0)));
    }
    files
}

#[tokio::test(flavor = "multi_thread")]
async fn a_whole_list_of_open_files_is_read_only_where_it_has_changed() {
    let cost = async |count| {
        let cluster = Cluster::running(1, 0).await;
        let mut mount = Mount::new(&cluster).await;
        let files = create_files(&mut mount, count).await;
        let open: Vec<_> = files.iter().collect();
        assert_eq!(mount.renew(&open).await.changed, []);
        let before = rows_visited(&cluster);
        assert_eq!(mount.renew(&open).await.changed, []);
        rows_visited(&cluster) - before
    };
    let (few, many) = tokio::join!(cost(200), cost(2000));
    // The leader's timers read a few rows too.
    assert!(many <= few + 50, "{few} rows, then {many}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_wakes_nobody_who_waits_for_another_file() {
    const WAITERS: u64 = 200;
    let cluster = Cluster::running(1, 0).await;
    let (mut holder, waiter) = (Mount::new(&cluster).await, Arc::new(Mount::new(&cluster).await));
    let (ino, other) = (holder.create("locked").await.ino, holder.create("other").await.ino);
    holder.change(lock(ino, 1, 0..1, Some(LockKind::Exclusive))).await;
    let wait = async |owner| {
        let (session, kind) = (waiter.session, LockKind::Exclusive);
        let wanted = HeldLock { session, owner: LockOwner(owner), bytes: 0..1, kind, pid: 1 };
        let call = AwaitInode { session, ino, obstacle: WaitReason::Lock(wanted) };
        waiter.call(&call).await.unwrap().unwrap();
    };
    let before = rows_visited(&cluster);
    let change = async {
        for kind in [Some(LockKind::Shared), None].repeat(20) {
            holder.change(lock(other, 1, 0..1, kind)).await;
        }
    };
    tokio::join!(join_all((0..WAITERS).map(wait)), change);
    // Each reads three rows as it arrives, and again as its time ends.
    let cost = rows_visited(&cluster) - before;
    assert!(cost <= 6 * WAITERS + 400, "{cost} rows");
}

async fn at_latest_level(servers: u16) -> Cluster {
    let cluster = Cluster::running(servers, 0).await;
    let raise = async || {
        let leader = cluster.server(cluster.leader().await);
        let (term, _) = leader.confirm_leadership().await.ok()?;
        leader.raise_level(term, Level::LATEST).await.ok()
    };
    eventually("the level rises", raise).await;
    cluster
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_to_an_open_file_is_reported_until_it_is_listed() {
    let cluster = Cluster::running(3, 0).await;
    let (mut reader, mut writer) = (Mount::new(&cluster).await, Mount::new(&cluster).await);
    let (kept, closed) = (writer.create("kept").await, writer.create("closed").await);
    assert_eq!(reader.renew_v2(&[&kept, &closed], &[]).await.unwrap().changed, []);
    let written = writer.change(publish(&kept, 1, &[])).await;
    writer.change(publish(&closed, 1, &[])).await;
    for _ in 0..2 {
        let changed = reader.renew_v2(&[], &[closed.ino]).await.unwrap().changed;
        assert_eq!(changed, std::slice::from_ref(&written));
    }
    assert_eq!(reader.renew_v2(&[&written], &[]).await.unwrap().changed, []);
    cluster.kill(cluster.leader().await).await;
    assert!(reader.renew_v2(&[], &[]).await.is_none(), "a new leader has no list to change");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_leader_releases_what_an_ended_session_has_left() {
    let cluster = at_latest_level(1).await;
    let (mut ending, mut other) = (Mount::new(&cluster).await, Mount::new(&cluster).await);
    let files = create_files(&mut ending, 200).await;
    let exclusive = |file: &Attr| lock(file.ino, 1, 0..1, Some(LockKind::Exclusive));
    ending.submit(files.iter().map(exclusive).collect()).await.unwrap();
    ending.run(Operation::Disconnect).await.unwrap();
    ending.run(Operation::Connect).await.unwrap();
    let taken = other.submit(files.iter().map(exclusive).collect()).await.unwrap();
    assert!(taken.iter().all(Result::is_ok));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_leader_waits_for_a_silent_session_only_where_it_may_write() {
    let cluster = at_latest_level(3).await;
    let (mut silent, mut other) = (Mount::new(&cluster).await, Mount::new(&cluster).await);
    let closed = silent.create("closed").await;
    let held = silent.create("held").await;
    let (read, opened) = (other.create("read").await, other.create("opened").await);
    let old_way = other.create("opened in protocol 1").await;
    let leader = cluster.leader().await;
    let is_narrow = async || {
        let open = [&held];
        tokio::join!(silent.renew_v2(&open, &[]), other.renew(&[]));
        let set = cluster.server(leader).node().machine.read().write_set(silent.session);
        set.unwrap().filter(|set| !set.contains(closed.ino))
    };
    eventually("the write set is narrowed", is_narrow).await;
    silent.open_v2(read.ino, false).await.unwrap();
    silent.open_v2(opened.ino, true).await.unwrap();
    silent.open(old_way.ino).await.unwrap();
    let made = silent.create("made").await;
    cluster.kill(leader).await;
    cluster.mark_down(leader).await;

    let files = [
        (held, true),
        (opened, true),
        (old_way, true),
        (made, true),
        (closed, false),
        (read, false),
    ];
    other.submit(files.iter().map(|(file, _)| truncate(file.ino, 0)).collect()).await.unwrap();
    for (file, waits) in files.into_iter().rev() {
        let call = AwaitInode { session: other.session, ino: file.ino, obstacle: WaitReason::Cut };
        let check = async || {
            let is_cutting = other.call(&call).await.unwrap().unwrap().cutting;
            (waits || !is_cutting).then_some(is_cutting)
        };
        assert_eq!(eventually("the truncate ends", check).await, waits);
    }
    assert_eq!(cluster.server(cluster.leader().await).census().sessions, 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_move_is_not_undone_while_a_mount_of_protocol_1_has_the_file_open() {
    let cluster = at_latest_level(2).await;
    let (mut old, mut new) = (Mount::new(&cluster).await, Mount::new(&cluster).await);
    let file = old.create("file").await;
    old.renew(&[&file]).await;
    let (ino, cleared) = (file.ino, file.generation);
    // The move waits for the old mount to list the new generation.
    new.change(Operation::SetFileClass { ino, class: Class::Depth(2), cleared }).await;
    new.renew_v2(&[], &[]).await;
    let may_undo = async || new.call(&ClearClass { ino, class: CLASS }).await.unwrap().unwrap();
    assert_eq!(may_undo().await, None);
    old.renew_v2(&[], &[]).await;
    assert!(may_undo().await.is_some());
}

#[tokio::test(flavor = "multi_thread")]
async fn an_undo_is_not_told_that_the_move_which_it_undoes_has_no_room() {
    let cluster = at_latest_level(2).await;
    let fill_disks =
        || cluster.network.lock().full_disks.insert(Arc::new(Semaphore::new(0))).clone();
    fill_disks().close();
    let mut mount = Mount::new(&cluster).await;
    let (file, class) = (mount.create("file").await, Class::Depth(2));
    let (ino, cleared) = (file.ino, file.generation);
    let cleared = mount.change(Operation::SetFileClass { ino, class, cleared }).await.generation;
    let has_paused = async || {
        mount.renew_v2(&[], &[]).await;
        mount.call(&ClearClass { ino, class }).await.unwrap().err()
    };
    assert_eq!(eventually("the move pauses", has_paused).await, FsError::NoSpace);

    let attempt = fill_disks();
    until("it is tried again", || Arc::strong_count(&attempt) > 2).await;
    mount.change(Operation::SetFileClass { ino, class: CLASS, cleared }).await;
    let fail_attempt = async {
        tokio::time::sleep(Duration::from_millis(200)).await;
        attempt.close();
    };
    let undo = ClearClass { ino, class: CLASS };
    assert_eq!(tokio::join!(mount.call(&undo), fail_attempt).0, Ok(Ok(None)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_truncate_waits_for_a_new_session_only_if_that_has_opened_the_file() {
    let cluster = Cluster::running(1, 0).await;
    let mut other = Mount::new(&cluster).await;
    other.renew(&[]).await;
    let (opened, unopened) = (other.create("opened").await, other.create("unopened").await);
    let new = Mount::connect(&cluster).await;
    new.open(opened.ino).await.unwrap();
    other.submit(vec![truncate(opened.ino, 0), truncate(unopened.ino, 0)]).await.unwrap();
    let is_cutting = async |file: &Attr| other.attr(file.ino).await.unwrap().cutting;
    eventually("the truncate ends", async || (!is_cutting(&unopened).await).then_some(())).await;
    assert!(is_cutting(&opened).await);
}
