//! Each bug is switched on in the code that ships, and a run must end with the violation that it causes.

use ringfs_common::planted::Bug;

use crate::cluster::Shape;
use crate::faults::Fault;
use crate::run_and_check;
use crate::runner::{Violation, simulate};
use crate::workload::Kind;

/// The usual runs would find each too, but these need only a few seeds.
fn assert_caught(bug: Bug, (workload, fault): (Kind, Fault), expected: Violation) {
    let outcomes = simulate(0..200, move |_| {
        bug.plant_in_process();
        run_and_check(&Shape::of(3), 2, &[workload], &[fault]);
    });
    let mut outcomes = outcomes.inspect(|run| println!("seed {}: {:?}", run.seed, run.violation));
    assert!(outcomes.any(|outcome| outcome.shows(expected)), "the checker missed {bug:?}");
}

#[test]
fn catches_a_write_acknowledged_before_its_flush() {
    assert_caught(
        Bug::NoBlockFlush,
        (Kind::Overwrites, Fault::PowerCutOfAll),
        Violation::StaleRead,
    );
}

#[test]
fn catches_an_entry_acknowledged_before_its_flush() {
    assert_caught(Bug::NoLogFlush, (Kind::Names, Fault::PowerCutOfAll), Violation::NotLinearizable);
}

#[test]
fn catches_a_batch_that_is_applied_twice() {
    assert_caught(
        Bug::BatchAppliedTwice,
        (Kind::Names, Fault::RepliesLost),
        Violation::NotLinearizable,
    );
}

#[test]
fn catches_a_directory_lease_that_is_ignored() {
    assert_caught(
        Bug::DirectoryLeaseIgnored,
        (Kind::Names, Fault::SlowLinks),
        Violation::NotLinearizable,
    );
}

#[test]
fn catches_a_lock_that_is_granted_twice() {
    assert_caught(
        Bug::LockConflictIgnored,
        (Kind::Locks, Fault::SlowLinks),
        Violation::TwoLockHolders,
    );
}

#[test]
fn catches_a_truncate_that_trims_nothing() {
    assert_caught(Bug::NoTrim, (Kind::Rewrites, Fault::SlowLinks), Violation::StaleRead);
}

#[test]
fn catches_cached_pages_that_outlive_another_clients_write() {
    assert_caught(Bug::StalePagesKept, (Kind::Overwrites, Fault::SlowLinks), Violation::StaleRead);
}
