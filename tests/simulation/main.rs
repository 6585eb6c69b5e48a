//! Runs the shipping chain, membership, repair and routing code under seeded faults, in virtual time.
//!
//! `RINGFS_SEEDS=FIRST..END` chooses other seeds, and `RUST_LOG=info` tells the story of each.

mod consensus;
mod disk;
mod faults;
mod history;
mod host;
mod network;
mod scenarios;
mod workload;
mod world;

use std::ops::Range;

use ringfs_common::planted::Bug;
use world::{Violation, run};

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("RINGFS_SEEDS") else { return 0..200 };
    let (first, end) = text.split_once("..").expect("RINGFS_SEEDS is FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn every_read_is_right_and_the_copies_converge() {
    let _ = env_logger::builder().is_test(true).format_timestamp(None).try_init();
    let (mut reads, mut extra, mut failures) = (0, 0, Vec::new());
    for seed in seeds() {
        match run(seed) {
            Ok(summary) => {
                reads += summary.reads;
                extra += summary.reads_of_extra_copies;
            }
            Err(violation) => failures.push(format!("seed {seed}: {violation:?}")),
        }
    }
    println!("{} seeds, {reads} reads checked, {extra} of them from extra copies", seeds().count());
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert!(reads > seeds().count() as u64 * 20 && extra > reads / 200);
}

#[test]
fn a_seed_always_gives_the_same_run() {
    for seed in 0..10 {
        assert_eq!(run(seed), run(seed));
    }
    assert_ne!(run(0), run(1));
}

/// The violation must be the first of its run.
fn assert_caught(bug: Bug, expected: Violation) {
    bug.plant_in_thread();
    let failures = (0..1000).filter_map(|seed| Some((seed, run(seed).err()?.0)));
    let mut failures = failures.inspect(|(seed, found)| println!("seed {seed}: {found:?}"));
    assert!(failures.any(|(_, found)| found == expected), "the checker missed {bug:?}");
}

#[test]
fn catches_a_missing_epoch_check() {
    assert_caught(Bug::NoEpochCheck, Violation::StaleRead);
}

#[test]
fn catches_a_lease_that_never_ends() {
    assert_caught(Bug::EndlessLease, Violation::StaleRead);
}

#[test]
fn catches_a_retry_that_is_applied_twice() {
    assert_caught(Bug::WriteAppliedTwice, Violation::StaleRead);
}

#[test]
fn catches_an_extra_copy_that_outlives_a_change() {
    assert_caught(Bug::NoCopyRecall, Violation::StaleRead);
}

#[test]
fn catches_a_catch_up_that_ignores_deletes() {
    assert_caught(Bug::CatchUpKeepsDeleted, Violation::DeletedBlockKept);
}

#[test]
fn catches_a_former_member_that_serves_without_a_write() {
    assert_caught(Bug::NoMissedWrites, Violation::StaleRead);
}
