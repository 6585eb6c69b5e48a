//! Each bug is switched on in the code that ships, and a run must end with the violation that it causes.
//!
//! Random faults would take many seeds to meet some of them, so each has a script. The checks are
//! those of every run.

use std::thread::scope;
use std::time::Duration;

use ringfs_common::planted::Bug;

use crate::chance::pause;
use crate::cluster::Shape;
use crate::faults::while_cut;
use crate::runner::{Violation, simulate};
use crate::workload::Kind;
use crate::world::World;

const MAX_SEEDS: u64 = 20;

fn assert_caught(bug: Bug, workload: Kind, script: fn(&World), expected: Violation) {
    let outcomes = simulate(0..MAX_SEEDS, move |_| {
        let world = World::start(&Shape::of(3), "mirror_depth=2", &[workload]);
        // A control, by which a script is seen to pass without its bug.
        if std::env::var_os("RINGFS_NO_PLANTED_BUG").is_none() {
            bug.plant_in_process();
        }
        script(&world);
        world.verify_files();
    });
    let mut outcomes = outcomes.inspect(|run| println!("seed {}: {:?}", run.seed, run.violation));
    assert!(outcomes.any(|outcome| outcome.shows(expected)), "the checker missed {bug:?}");
}

fn take_turns(world: &World) {
    (0..4).for_each(|_| world.change_files());
}

fn race(world: &World) {
    world.at_full_speed(|| pause(500..501));
}

fn cut_the_power_at_once(world: &World) {
    world.change_files();
    world.cluster.servers.iter().for_each(|server| server.machine.cut_power());
    world.cluster.servers.iter().for_each(|server| server.start());
}

/// Commits are slow, so a client is most likely waiting for one.
fn lose_replies(world: &World) {
    let (servers, commit) = (&world.cluster.servers, Duration::from_millis(100));
    for server in servers {
        server.machine.change_disk_faults(|disk| disk.flush_time = commit..2 * commit);
    }
    world.at_full_speed(|| {
        scope(|scope| {
            for client in &world.clients {
                let links: Vec<_> =
                    servers.iter().map(|from| (from.machine, client.machine)).collect();
                scope.spawn(move || {
                    for _ in 0..2 {
                        pause(800..1200);
                        while_cut(&links, || pause(1000..1001));
                    }
                });
            }
        })
    });
}

/// The store finds the gap in its log when it starts again.
#[test]
fn catches_a_write_acknowledged_before_its_flush() {
    assert_caught(
        Bug::NoBlockFlush,
        Kind::Overwrites,
        cut_the_power_at_once,
        Violation::ProcessEnded,
    );
}

#[test]
fn catches_an_entry_acknowledged_before_its_flush() {
    assert_caught(Bug::NoLogFlush, Kind::Appends, cut_the_power_at_once, Violation::AppendLost);
}

#[test]
fn catches_a_batch_that_is_applied_twice() {
    assert_caught(Bug::BatchAppliedTwice, Kind::Names, lose_replies, Violation::NotLinearizable);
}

#[test]
fn catches_a_directory_lease_that_is_ignored() {
    assert_caught(Bug::DirectoryLeaseIgnored, Kind::Names, race, Violation::NotLinearizable);
}

#[test]
fn catches_a_shared_lease_that_is_not_recalled() {
    assert_caught(Bug::NoLeaseRecall, Kind::Overwrites, take_turns, Violation::StaleRead);
}

#[test]
fn catches_a_lock_that_is_granted_twice() {
    assert_caught(Bug::LockConflictIgnored, Kind::Locks, race, Violation::TwoLockHolders);
}

#[test]
fn catches_a_truncate_that_trims_nothing() {
    assert_caught(Bug::NoTrim, Kind::Rewrites, take_turns, Violation::StaleRead);
}

#[test]
fn catches_cached_pages_that_outlive_another_clients_write() {
    assert_caught(Bug::StalePagesKept, Kind::Overwrites, take_turns, Violation::StaleRead);
}
