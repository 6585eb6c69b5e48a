//! What `fsync`, `close` and unmounting cover, and which of them reports a loss.

use ringfs_common::wire::namespace::RenameMode;

use super::*;

const OWNER: LockOwner = LockOwner(1);

struct ClosedFile {
    leader: Arc<Leader>,
    fs: Arc<Filesystem>,
    directory: Ino,
    other_directory: Ino,
    ino: Ino,
}

impl ClosedFile {
    /// The leader has the file, and its size is still in the queue.
    async fn new() -> Self {
        let (leader, fs) = connect().await;
        let other_directory = make_directory(&fs, "other").await;
        let directory = make_directory(&fs, "d").await;
        let (ino, handle) = create(&fs, directory, libc::O_WRONLY).await;
        fs.metadata.session.queue.drain().await;
        write(&fs, handle, Some(0)).await;
        fs.flush(handle, OWNER).await.unwrap();
        let releasing = fs.clone();
        tokio::spawn(async move { releasing.release(handle).await });
        assert_eq!(publishes(&leader), 0);
        Self { leader, fs, directory, other_directory, ino }
    }

    async fn with_refused_size() -> Self {
        let file = Self::new().await;
        file.leader.script.lock().refuses_updates = true;
        file
    }

    fn size_at_leader(&self) -> u64 {
        self.leader.script.lock().attrs[&self.ino].size
    }

    async fn change_mode(&self) {
        self.fs.metadata.session.queue.drain().await;
        let change = AttrChange { mode: Some(0o600), ..AttrChange::default() };
        self.fs.set_attr(CALLER, self.ino, change).await.unwrap();
    }
}

fn name() -> Name {
    Name::from(&b"file"[..])
}

fn no_space() -> Result<()> {
    Err(FsError::NoSpace.into())
}

#[tokio::test(start_paused = true)]
async fn a_directorys_sync_covers_the_size_of_a_closed_file() {
    let file = ClosedFile::new().await;
    file.fs.sync_directory(file.directory).await.unwrap();
    assert_eq!(file.size_at_leader(), 100);
}

#[tokio::test(start_paused = true)]
async fn a_directorys_sync_waits_for_a_size_that_is_in_flight() {
    let file = ClosedFile::new().await;
    let _gate = file.leader.gate.write().await;
    file.fs.metadata.session.queue.send_now();
    sleep(MOMENT).await;
    assert!(timeout(MOMENT, file.fs.sync_directory(file.directory)).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn a_directorys_sync_covers_a_queued_change_of_mode() {
    let file = ClosedFile::new().await;
    file.change_mode().await;
    file.fs.sync_directory(file.directory).await.unwrap();
    assert_eq!(count(&file.leader, |operation| matches!(operation, Operation::SetAttr { .. })), 1);

    file.leader.script.lock().refuses_updates = true;
    file.change_mode().await;
    assert_eq!(file.fs.sync_directory(file.directory).await, no_space());
}

#[tokio::test(start_paused = true)]
async fn a_size_that_is_refused_after_the_close_fails_one_sync_of_the_directory_and_of_the_file() {
    let ClosedFile { fs, directory, other_directory, ino, .. } =
        ClosedFile::with_refused_size().await;
    assert_eq!(fs.sync_directory(other_directory).await, Ok(()));
    assert_eq!(fs.sync_directory(directory).await, no_space());
    assert_eq!(fs.sync_directory(directory).await, Ok(()));
    sleep(MOMENT).await;
    let handle = open(&fs, ino, libc::O_RDONLY).await;
    assert_eq!((fs.sync(handle).await, fs.sync(handle).await), (no_space(), Ok(())));
}

#[tokio::test(start_paused = true)]
async fn a_refused_size_is_reported_after_the_kernel_has_forgotten_the_directory() {
    let ClosedFile { fs, directory, .. } = ClosedFile::with_refused_size().await;
    fs.forget(directory, 1);
    sleep(Duration::from_secs(5)).await;
    fs.metadata.refresh(directory).await.unwrap();
    assert_eq!(fs.sync_directory(directory).await, no_space());
}

#[tokio::test(start_paused = true)]
async fn a_refused_size_fails_the_sync_of_a_directory_that_the_file_was_moved_to() {
    let ClosedFile { fs, directory, other_directory, .. } = ClosedFile::with_refused_size().await;
    fs.rename((directory, name()), (other_directory, name()), RenameMode::Replace, None)
        .await
        .unwrap();
    assert_eq!(fs.sync_directory(other_directory).await, no_space());
}

#[tokio::test(start_paused = true)]
async fn a_refused_size_fails_the_sync_of_each_directory_that_the_file_is_linked_in() {
    let ClosedFile { fs, directory, other_directory, ino, .. } =
        ClosedFile::with_refused_size().await;
    fs.link(ino, (other_directory, name())).await.unwrap();
    assert_eq!(fs.sync_directory(other_directory).await, no_space());
    assert_eq!(fs.sync_directory(directory).await, no_space());
}

#[tokio::test(start_paused = true)]
async fn unmounting_covers_the_size_of_a_closed_file() {
    let file = ClosedFile::new().await;
    assert_eq!(file.fs.disconnect().await, Ok(()));
    assert_eq!(file.size_at_leader(), 100);
}

#[tokio::test(start_paused = true)]
async fn unmounting_reports_a_refusal_that_no_sync_has() {
    assert_eq!(ClosedFile::with_refused_size().await.fs.disconnect().await, no_space());
}

#[tokio::test(start_paused = true)]
async fn unmounting_without_a_leader_reports_a_size_or_a_change_that_is_still_queued() {
    let file = ClosedFile::new().await;
    let _gate = file.leader.gate.write().await;
    assert_eq!(file.fs.disconnect().await, Err(CallError::TimedOut));

    let file = ClosedFile::new().await;
    file.change_mode().await;
    let _gate = file.leader.gate.write().await;
    assert_eq!(file.fs.disconnect().await, Err(CallError::TimedOut));
}

#[tokio::test(start_paused = true)]
async fn unmounting_without_a_leader_loses_nothing_by_a_lease_or_a_failed_call() {
    let ClosedFile { leader, fs, directory, .. } = ClosedFile::new().await;
    fs.metadata.session.queue.drain().await;
    let _gate = leader.gate.write().await;
    let failing = fs.remove_directory((directory, b"new"[..].into()));
    assert!(timeout(Duration::from_secs(1), failing).await.is_err());
    assert_eq!(fs.disconnect().await, Ok(()));
}

#[tokio::test(start_paused = true)]
async fn a_child_that_closes_its_copy_of_a_descriptor_does_not_take_the_writers_error() {
    let (leader, fs) = connect().await;
    let (_, handle) = create(&fs, Ino::ROOT, libc::O_WRONLY).await;
    leader.script.lock().refuses_block_writes = true;
    write(&fs, handle, Some(0)).await;
    let refused = Err(Error::NoSpace.into());
    assert_eq!(fs.flush(handle, LockOwner(2)).await, refused);
    let next = Write { offset: Some(0), data: vec![1], ..Write::default() };
    assert_eq!(fs.write(handle, next).await, refused);
    assert_eq!(fs.sync(handle).await, refused);
    assert_eq!(fs.flush(handle, OWNER).await, Ok(()));
}

#[tokio::test(start_paused = true)]
async fn the_writers_own_close_reports_a_loss_that_a_childs_close_has_seen() {
    let (leader, fs) = connect().await;
    let (_, handle) = create(&fs, Ino::ROOT, libc::O_WRONLY).await;
    leader.script.lock().refuses_block_writes = true;
    write(&fs, handle, Some(0)).await;
    let refused = Err(Error::NoSpace.into());
    assert_eq!(fs.flush(handle, LockOwner(2)).await, refused);
    assert_eq!((fs.flush(handle, OWNER).await, fs.flush(handle, OWNER).await), (refused, Ok(())));
}

#[tokio::test(start_paused = true)]
async fn a_write_that_is_under_way_when_an_earlier_one_fails_does_not_grow_the_file() {
    let (leader, fs) = connect().await;
    let (_, handle) = create(&fs, Ino::ROOT, libc::O_WRONLY).await;
    leader.script.lock().refuses_block_writes = true;
    write(&fs, handle, Some(0)).await;
    let file = fs.handles.get(handle).unwrap().file.data.clone();
    let held = file.hold_writes();
    let append = Write { offset: None, data: vec![1], ..Write::default() };
    let fail_the_first = async {
        file.flush_now().await;
        drop(held);
    };
    let (appended, ()) = futures::join!(fs.write(handle, append), fail_the_first);
    assert_eq!(appended, Err(Error::NoSpace.into()));
}

#[tokio::test(start_paused = true)]
async fn each_direct_write_that_is_lost_fails_itself_and_no_later_one() {
    let (leader, fs) = connect().await;
    let (_, handle) = create(&fs, Ino::ROOT, libc::O_WRONLY | libc::O_DIRECT).await;
    let direct = |offset| {
        let (offset, data, kind) = (Some(offset), vec![1], WriteKind::Direct);
        fs.write(handle, Write { offset, data, kind, ..Write::default() })
    };
    direct(9 << 20).await.unwrap();
    leader.script.lock().refuses_block_writes = true;
    let refused = Err(Error::NoSpace.into());
    assert_eq!(futures::join!(direct(0), direct(1 << 20)), (refused.clone(), refused.clone()));
    leader.script.lock().refuses_block_writes = false;
    assert_eq!(direct(0).await, Ok(()));
    assert_eq!(fs.sync(handle).await, refused);
}

#[tokio::test(start_paused = true)]
async fn a_loss_that_no_call_has_reported_fails_the_unmount() {
    for is_released in [false, true] {
        let (leader, fs) = connect().await;
        let (_, handle) = create(&fs, Ino::ROOT, libc::O_RDWR).await;
        leader.script.lock().refuses_block_writes = true;
        write(&fs, handle, Some(0)).await;
        if is_released {
            fs.release(handle).await;
        }
        assert_eq!(fs.disconnect().await, Err(Error::NoSpace.into()));
    }
}
