//! The filesystem with no mount, against a scripted leader, in virtual time.

mod durability;
mod leader;
mod leases;
mod renewals;
mod turns;

use ringfs_common::wire::Error;
use ringfs_common::wire::inode::{Attr, Kind};
use ringfs_common::wire::lease::Item;
use ringfs_common::wire::namespace::{AttrChange, FsError, LockKind, LockOwner, SESSION_TIMEOUT};
use tokio::time::{sleep, timeout};

use self::leader::{CLASS, Leader};
use super::*;
use crate::open::{HandleId, LockRequest};
use crate::process::Thread;

const CALLER: Caller = Caller { pid: 1, uid: 0, gid: 0 };
/// Long enough for all that can happen to happen, and shorter than any timer of the client.
const MOMENT: Duration = Duration::from_millis(2);

async fn connect() -> (Arc<Leader>, Arc<Filesystem>) {
    let leader = Leader::new();
    let cluster = ClusterClient::new(leader.clone());
    cluster.offer_map(leader::map());
    let (options, kernel) = (Options::default(), leader.clone());
    let fs = Filesystem::connect(cluster, CLASS, &options, kernel, leader.clone()).await;
    sleep(MOMENT).await;
    (leader, fs.unwrap())
}

fn create_params(kind: Kind) -> CreateParams {
    CreateParams {
        kind,
        mode: 0o644,
        umask: 0,
        uid: 0,
        gid: 0,
        device: 0,
        target: Default::default(),
    }
}

fn open_params(flags: i32) -> OpenParams {
    OpenParams { caller: CALLER, flags, clears_privileges: false }
}

async fn open(fs: &Filesystem, ino: Ino, flags: i32) -> HandleId {
    fs.open(ino, open_params(flags)).await.unwrap().handle
}

async fn create(fs: &Arc<Filesystem>, parent: Ino, flags: i32) -> (Ino, HandleId) {
    let key = (parent, Name::from(&b"file"[..]));
    let (made, opened) =
        fs.create(key, create_params(Kind::File), open_params(flags)).await.unwrap();
    (made.attr.ino, opened.handle)
}

/// This client holds its lease.
async fn make_directory(fs: &Filesystem, name: &str) -> Ino {
    let made =
        fs.create_inode((Ino::ROOT, name.as_bytes().into()), create_params(Kind::Directory)).await;
    made.unwrap().attr.ino
}

async fn write(fs: &Filesystem, handle: HandleId, offset: Option<u64>) {
    let write = Write { offset, data: vec![1; 100], ..Write::default() };
    fs.write(handle, write).await.unwrap();
}

fn count(leader: &Leader, is_counted: fn(&Operation) -> bool) -> usize {
    leader.script.lock().applied.iter().filter(|operation| is_counted(operation)).count()
}

fn publishes(leader: &Leader) -> usize {
    count(leader, |operation| matches!(operation, Operation::Publish(_)))
}

#[tokio::test(start_paused = true)]
async fn a_queued_create_that_is_refused_fails_the_next_sync() {
    let (leader, fs) = connect().await;
    let directory = make_directory(&fs, "d").await;
    leader.script.lock().refuses_creates = true;
    let (_, handle) = create(&fs, directory, libc::O_WRONLY).await;
    assert_eq!(fs.sync_directory(directory).await, Err(FsError::NoSpace.into()));
    assert_eq!(fs.sync(handle).await, Err(FsError::NoSpace.into()));
    assert_eq!(fs.metadata.find(directory, &Name::from(&b"file"[..])).await, Ok(None));
}

#[tokio::test(start_paused = true)]
async fn a_directorys_lease_is_not_idle_while_its_changes_wait_for_the_leader() {
    let (leader, fs) = connect().await;
    let directory = make_directory(&fs, "d").await;
    let releases = || count(&leader, |operation| matches!(operation, Operation::Release { .. }));
    let gate = leader.gate.write().await;
    create(&fs, directory, libc::O_WRONLY).await;
    sleep(Duration::from_secs(1)).await;
    drop(gate);
    fs.metadata.session.queue.drain().await;
    assert_eq!(releases(), 0);
    sleep(Duration::from_secs(1)).await;
    assert_eq!(releases(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_client_that_was_suspended_sends_no_write_before_it_has_renewed() {
    let (leader, fs) = connect().await;
    let (_, handle) = create(&fs, Ino::ROOT, libc::O_WRONLY).await;
    write(&fs, handle, Some(0)).await;
    leader.script.lock().slept += SESSION_TIMEOUT;
    assert!(timeout(MOMENT, fs.sync(handle)).await.is_err());
    assert_eq!(leader.script.lock().block_writes, 0);
    assert_eq!(fs.sync(handle).await, Ok(()));
}

#[tokio::test(start_paused = true)]
async fn another_clients_write_does_not_pass_for_our_publish_in_flight() {
    let (leader, fs) = connect().await;
    let (ino, handle) = create(&fs, Ino::ROOT, libc::O_RDWR).await;
    write(&fs, handle, Some(0)).await;
    let gate = leader.gate.write().await;
    let (_, dropped, ()) = tokio::join!(
        fs.sync(handle),
        async {
            sleep(MOMENT).await;
            leader.script.lock().change_data(ino, 0);
            leader.recall(Item::Inode(ino));
            sleep(MOMENT / 2).await;
            open(&fs, ino, libc::O_RDONLY).await;
            leader.script.lock().invalidated_pages.clone()
        },
        async {
            sleep(2 * MOMENT).await;
            drop(gate);
        }
    );
    assert!(dropped.contains(&ino));
}

#[tokio::test(start_paused = true)]
async fn a_read_ends_where_a_truncate_during_a_move_has_ended_the_file() {
    let (leader, fs) = connect().await;
    let (ino, handle) = create(&fs, Ino::ROOT, libc::O_RDWR).await;
    write(&fs, handle, Some(0)).await;
    let (gate, read_gate) = (leader.gate.write().await, leader.read_gate.write().await);
    let attr = leader.script.lock().change_data(ino, 50);
    let (generation, former_class) = (attr.generation.next(), Some(CLASS));
    leader
        .script
        .lock()
        .attrs
        .insert(ino, Attr { generation, former_class, cutting: true, ..attr });
    fs.metadata.refresh(ino).await.unwrap();
    let (read, ()) = tokio::join!(fs.read(handle, 0, 100, libc::O_DIRECT), async {
        sleep(MOMENT).await;
        drop(gate);
        sleep(MOMENT).await;
        drop(read_gate);
    });
    assert_eq!(read.unwrap().len(), 50);
}

#[tokio::test(start_paused = true)]
async fn a_lease_that_was_asked_for_before_an_expiry_is_not_taken_after_it() {
    let (leader, fs) = connect().await;
    leader.script.lock().has_expired = true;
    let mode = AttrChange { mode: Some(0o700), ..AttrChange::default() };
    let change = || fs.metadata.submit(Operation::SetAttr { ino: Ino::ROOT, change: mode.clone() });
    // So many at once ask for the lease.
    assert!(join_all((0..8).map(|_| change())).await.iter().all(Result::is_ok));
    assert_eq!(count(&leader, |operation| matches!(operation, Operation::Acquire { .. })), 0);
}

#[tokio::test(start_paused = true)]
async fn an_append_that_is_discarded_at_an_expiry_is_not_published() {
    let (leader, fs) = connect().await;
    let (_, handle) = create(&fs, Ino::ROOT, libc::O_WRONLY | libc::O_APPEND).await;
    write(&fs, handle, None).await;
    leader.script.lock().has_expired = true;
    assert_eq!(fs.sync(handle).await, Err(CallError::SessionLost));
    assert_eq!(publishes(&leader), 0);
}

#[tokio::test(start_paused = true)]
async fn a_lock_request_that_is_given_up_leaves_another_threads_lock_alone() {
    let (leader, fs) = connect().await;
    let (_, handle) = create(&fs, Ino::ROOT, libc::O_RDWR).await;
    let lock = |bytes| {
        let (owner, kind) = (LockOwner(1), Some(LockKind::Exclusive));
        fs.set_lock(handle, LockRequest { owner, bytes, kind, pid: 1, thread: Thread(0) }, true)
    };
    let gate = leader.gate.write().await;
    let interrupted = async {
        assert!(timeout(MOMENT, lock(0..1)).await.is_err());
        drop(gate);
    };
    assert_eq!(tokio::join!(interrupted, lock(1..2)).1, Ok(()));
    fs.metadata.session.queue.drain().await;
    assert_eq!(
        count(&leader, |operation| matches!(operation, Operation::Lock { kind: None, .. })),
        0
    );
}

#[tokio::test(start_paused = true)]
async fn under_a_files_lease_only_a_sync_of_overwrites_leaves_the_publish_for_later() {
    let (leader, fs) = connect().await;
    let (_, handle) = create(&fs, Ino::ROOT, libc::O_RDWR).await;
    let sync_at = async |offset| {
        let (before, writes) = (publishes(&leader), leader.script.lock().block_writes);
        write(&fs, handle, Some(offset)).await;
        fs.sync(handle).await.unwrap();
        assert_eq!(leader.script.lock().block_writes, writes + 1);
        sleep(MOMENT).await;
        publishes(&leader) - before
    };
    assert_eq!((sync_at(0).await, sync_at(0).await), (1, 1));
    for _ in 0..5 {
        sync_at(0).await;
    }
    assert_eq!((sync_at(0).await, sync_at(1).await, sync_at(0).await), (0, 1, 0));
    sleep(Duration::from_secs(2)).await;
    assert_eq!(count(&leader, |operation| matches!(operation, Operation::Release { .. })), 1);
    assert_eq!(sync_at(0).await, 1);
}

#[tokio::test(start_paused = true)]
async fn a_write_waits_for_the_answer_to_a_truncate_that_was_interrupted() {
    let (leader, fs) = connect().await;
    let (ino, handle) = create(&fs, Ino::ROOT, libc::O_RDWR).await;
    fs.sync(handle).await.unwrap();
    let gate = leader.gate.write().await;
    let truncate = fs.set_attr(CALLER, ino, AttrChange { size: Some(10), ..AttrChange::default() });
    assert!(timeout(MOMENT, truncate).await.is_err());
    assert!(timeout(MOMENT, write(&fs, handle, Some(0))).await.is_err());
    drop(gate);
    write(&fs, handle, Some(0)).await;
    assert_eq!(fs.sync(handle).await, Ok(()));
}
