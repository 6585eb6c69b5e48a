//! How the rows that an operation visits grow with what else the namespace holds.

use ringfs_common::wire::namespace::{LockKind, RenameMode};

use super::build::{lock, publish, rename, truncate, unlink};
use super::*;

const N: u64 = 300;

impl Bench {
    pub(super) fn at_latest_level() -> Self {
        let mut bench = Self::new();
        bench.commit_as_leader(LeaderCommand::RaiseLevel(Level::LATEST));
        bench
    }

    fn cost(&mut self, work: impl FnOnce(&mut Self)) -> u64 {
        let before = self.namespace.rows_visited();
        work(self);
        self.namespace.rows_visited() - before
    }

    fn write_with_gaps(&mut self, ino: Ino, order: impl Iterator<Item = u64>) {
        let pages: Vec<_> = order.map(|at| (2 * at + 1, 2 * at + 2)).collect();
        self.run(publish(&self.attr(ino), 1 << 40, &pages)).unwrap();
    }

    /// Returns the most that one command cost.
    fn drop_strays(&mut self, ino: Ino) -> u64 {
        let mut most = 0;
        while self.namespace.has_stray_extents(ino).unwrap() {
            let command = LeaderCommand::DropStrayExtents(vec![ino]);
            most = most.max(self.cost(|bench| drop(bench.commit_as_leader(command))));
        }
        most
    }

    fn lock_files(&mut self, by: SessionId, count: u64) -> Vec<Ino> {
        let lock_one = |number| {
            let ino = self.file(ROOT, &format!("locked-{number}")).ino;
            self.run_as(by, lock(ino, 1, 0..1, Some(LockKind::Exclusive))).unwrap();
            ino
        };
        (0..count).map(lock_one).collect()
    }
}

#[test]
fn writing_with_gaps_after_a_truncate_costs_in_proportion() {
    for is_saved in [false, true] {
        let [few, many] = [N, 10 * N].map(|extents| {
            let mut bench = Bench::new();
            let ino = bench.file(ROOT, "file").ino;
            bench.write_with_gaps(ino, 0..extents);
            if is_saved {
                bench.namespace.save().unwrap();
            }
            bench.run(truncate(ino, 0)).unwrap();
            bench.drop_strays(ino);
            bench.sweep();
            let cost = bench.cost(|bench| bench.write_with_gaps(ino, 0..extents));
            assert_eq!(bench.attr(ino).pages, extents);
            cost
        });
        assert!(many <= 11 * few, "{few} rows, then {many}");
    }
}

#[test]
fn looking_for_work_after_a_mass_delete_passes_over_it_once() {
    let [few, many] = [N, 10 * N].map(|files| {
        let mut bench = Bench::new();
        for name in (0..files).map(|number| number.to_string()) {
            bench.file(ROOT, &name);
            bench.run(unlink(ROOT, &name)).unwrap();
        }
        bench.namespace.save().unwrap();
        bench.sweep();
        bench.sweep();
        bench.cost(Bench::sweep)
    });
    assert_eq!(few, many);
}

#[test]
fn no_entry_frees_all_of_a_scattered_file() {
    let [few, many] = [9000, 27_000].map(|extents| {
        let mut bench = Bench::new();
        let ino = bench.file(ROOT, "file").ino;
        bench.write_with_gaps(ino, 0..extents);
        bench.run(unlink(ROOT, "file")).unwrap();
        let removal = LeaderCommand::RemoveOrphans(vec![ino]);
        bench.cost(|bench| drop(bench.commit_as_leader(removal))).max(bench.drop_strays(ino))
    });
    // A command may pass over what the one before it removed.
    assert!(many <= 2 * few + 100, "{few} rows, then {many}");
}

#[test]
fn a_truncate_of_a_scattered_file_ends_at_a_fixed_cost_and_its_rows_go_later() {
    let [few, many] = [N, 10 * N].map(|extents| {
        let mut bench = Bench::at_latest_level();
        let ino = bench.file(ROOT, "file").ino;
        bench.write_with_gaps(ino, 0..extents);
        let cost = bench.cost(|bench| _ = bench.run(truncate(ino, 4 * 4096)).unwrap());
        assert!(!bench.namespace.has_stray_extents(ino).unwrap());
        assert_eq!(bench.attr(ino).pages, 2);
        bench.sweep();
        bench.write_with_gaps(ino, 0..extents);
        bench.run(truncate(ino, 0)).unwrap();
        while bench.namespace.first_with_retired_extents().unwrap().is_some() {
            bench.commit_as_leader(LeaderCommand::DropRetiredExtents);
        }
        assert!(!bench.tags().contains(['e', 'R', 'X']));
        cost
    });
    assert_eq!(few, many);
}

#[test]
fn a_rename_costs_the_same_however_many_files_are_locked() {
    let [few, many] = [N, 10 * N].map(|locks| {
        let mut bench = Bench::new();
        let top = bench.directory(ROOT, "top");
        bench.directory(top, "below");
        bench.lock_files(OTHER, locks);
        let operation = rename((ROOT, "top"), (ROOT, "moved"), RenameMode::Replace);
        bench.cost(|bench| _ = bench.run(operation).unwrap())
    });
    assert_eq!(few, many);
}

#[test]
fn ending_a_session_costs_the_same_however_many_files_it_has_locked() {
    let [few, many] = [N, 10 * N].map(|locks| {
        let mut bench = Bench::at_latest_level();
        bench.lock_files(OTHER, locks);
        bench.cost(|bench| drop(bench.commit_as_leader(LeaderCommand::Expire(vec![OTHER]))))
    });
    assert_eq!(few, many);
}

#[test]
fn an_ended_session_starts_again_only_once_all_its_locks_are_gone() {
    let mut bench = Bench::at_latest_level();
    let inos = bench.lock_files(OTHER, 10 * N);
    bench.commit_as_leader(LeaderCommand::Expire(vec![OTHER]));
    let mut commands = 0;
    while bench.namespace.first_with_stray_holds().unwrap().is_some() {
        assert_eq!(bench.submit(OTHER, vec![Operation::Connect]), Err(Error::NotReady));
        bench.commit_as_leader(LeaderCommand::ReleaseStrayHolds);
        commands += 1;
    }
    assert_eq!(commands, 3);
    assert!(inos.into_iter().all(|ino| bench.namespace.locks(ino).unwrap().is_empty()));
    bench.run_as(OTHER, Operation::Connect).unwrap();
}

#[test]
fn at_the_first_level_a_session_ends_with_all_its_locks() {
    let mut bench = Bench::new();
    bench.lock_files(OTHER, N);
    bench.commit_as_leader(LeaderCommand::Expire(vec![OTHER]));
    assert!(!bench.tags().contains(['h', 'k', 'l']));
}

#[test]
fn a_lease_that_was_loaded_from_disk_stops_a_rename_above_it() {
    let mut bench = Bench::new();
    let top = bench.directory(ROOT, "top");
    let below = bench.directory(top, "below");
    bench.run_as(OTHER, Operation::Acquire { ino: below }).unwrap();
    bench.namespace.save().unwrap();
    bench.namespace = Namespace::load(bench.namespace.saved().clone()).unwrap();
    let operation = || rename((ROOT, "top"), (ROOT, "moved"), RenameMode::Replace);
    assert_eq!(bench.run(operation()), Err(FsError::Busy(below)));
    bench.run_as(OTHER, Operation::Release { ino: below }).unwrap();
    bench.run(operation()).unwrap();
}
