use ringfs_common::wire::namespace::{
    LockKind, MAX_INODE_RANGES, MAX_LOCKS_PER_FILE, Ownership, RenameMode,
};

use super::build::*;
use super::*;
use crate::metadata::namespace::sessions::ENDED_SESSIONS_KEPT;

#[test]
fn a_batch_is_applied_once_even_across_an_expiry() {
    let mut bench = Bench::new();
    let ino = bench.next_ino();
    let batch = bench.batch(ME, vec![create(ROOT, "file", ino, Kind::File), unlink(ROOT, "none")]);
    let results = bench.send(Access::ReadWrite, batch.clone());
    assert!(matches!(results.as_deref(), Ok([Ok(_), Err(FsError::NotFound)])));
    bench.commit_as_leader(LeaderCommand::Expire(vec![ME]));
    assert_eq!(bench.send(Access::ReadWrite, batch.clone()), results);
    assert_eq!(bench.submit(ME, vec![unlink(ROOT, "file")]), Err(Error::SessionExpired));
    assert_eq!(bench.namespace.describe(ino.next(), false).unwrap(), Ownership::Reserved);
    bench.run_as(ME, Operation::Connect).unwrap();
    bench.file(ROOT, "with an old number");
    assert_eq!(bench.send(Access::ReadWrite, batch), Err(Error::Malformed));
}

#[test]
fn what_is_kept_of_sessions_is_bounded() {
    let mut bench = Bench::new();
    let unused = bench.next_ino();
    bench.submit(ME, vec![Operation::ReserveInodes; MAX_INODE_RANGES]).unwrap();
    assert_eq!(bench.namespace.describe(unused, false).unwrap(), Ownership::Nobody);
    bench.commit_as_leader(LeaderCommand::Expire(vec![ME, OTHER]));
    for session in (10..).map(SessionId).take(ENDED_SESSIONS_KEPT as usize + 50) {
        let life = vec![Operation::Connect, Operation::ReserveInodes, Operation::Disconnect];
        bench.submit(session, life).unwrap();
    }
    let tags = bench.tags();
    let kept = ENDED_SESSIONS_KEPT as usize;
    let counts = ['s', 'r', 'q', 'g', 'a'].map(|tag| tags.matches(tag).count());
    assert_eq!(counts, [kept + 2, kept + 2, kept + 2, kept + MAX_INODE_RANGES, 0]);
}

#[test]
fn a_read_only_client_may_only_hold_shared_locks_in_a_session_of_its_own() {
    let mut bench = Bench::new();
    let operations = vec![
        Operation::Connect,
        lock(ROOT, 1, 0..1, Some(LockKind::Shared)),
        lock(ROOT, 1, 0..1, Some(LockKind::Exclusive)),
        Operation::ReserveInodes,
        Operation::Acquire { ino: ROOT },
        unlink(ROOT, "file"),
    ];
    let batch = bench.batch(SessionId(3), operations);
    let results = bench.send(Access::ReadOnly, batch).unwrap();
    assert!(results[..2].iter().all(Result::is_ok));
    assert!(results[2..].iter().all(|result| *result == Err(FsError::ReadOnly)));
    let hijack = bench.batch(ME, vec![Operation::Disconnect]);
    assert_eq!(bench.send(Access::ReadOnly, hijack), Err(Error::Forbidden));
}

#[test]
fn a_leased_directory_is_busy_for_everything_that_others_do_to_it() {
    let mut bench = Bench::new();
    let leased = bench.directory(ROOT, "leased");
    let file = bench.file(ROOT, "file").ino;
    bench.directory(ROOT, "empty");
    bench.run_as(OTHER, Operation::Acquire { ino: leased }).unwrap();
    for operation in [
        create(leased, "new", bench.next_ino(), Kind::File),
        link(file, leased, "new"),
        unlink(leased, "queued"),
        remove_directory(ROOT, "leased"),
        rename((ROOT, "file"), (leased, "new"), RenameMode::Replace),
        rename((ROOT, "leased"), (ROOT, "new"), RenameMode::Replace),
        rename((ROOT, "empty"), (ROOT, "leased"), RenameMode::Replace),
        Operation::SetAttr { ino: leased, change: Default::default() },
        Operation::Acquire { ino: leased },
    ] {
        assert_eq!(bench.run(operation), Err(FsError::Busy(leased)));
    }
    bench.commit_as_leader(LeaderCommand::Expire(vec![OTHER]));
    assert_eq!(bench.namespace.lease_holder(leased).unwrap(), None);
}

#[test]
fn a_files_lease_passes_along_its_queue() {
    let mut bench = Bench::new();
    let ino = bench.file(ROOT, "file").ino;
    bench.run(Operation::Acquire { ino }).unwrap();
    assert_eq!(bench.run_as(OTHER, Operation::Acquire { ino }), Err(FsError::Busy(ino)));
    bench.run(Operation::Release { ino }).unwrap();
    assert_eq!(bench.run(Operation::Acquire { ino }), Err(FsError::Busy(ino)));
    bench.run_as(OTHER, Operation::Acquire { ino }).unwrap();
    bench.run_as(OTHER, Operation::Disconnect).unwrap();
    assert_eq!(bench.namespace.lease_holder(ino).unwrap(), Some(ME));
}

#[test]
fn locks_stop_at_the_limit_but_neighbours_merge() {
    let mut bench = Bench::new();
    let byte = |at: u64| lock(ROOT, 1, at..at + 1, Some(LockKind::Shared));
    bench.run(byte(0)).unwrap();
    let first = bench.namespace.rows.get(schema::LOCKS, ROOT).unwrap().unwrap().remove(0);
    let most = (0..MAX_LOCKS_PER_FILE as u64)
        .map(|n| ringfs_common::wire::namespace::HeldLock { bytes: 2 * n..2 * n + 1, ..first });
    bench.namespace.rows.put(schema::LOCKS, ROOT, &most.collect());
    assert_eq!(bench.run(byte(1 << 40)), Err(FsError::TooManyLocks));
    bench.run(byte(1)).unwrap();
    bench.run(byte(1 << 40)).unwrap();
}
