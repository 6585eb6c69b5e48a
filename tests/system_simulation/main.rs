//! Runs whole servers and mounts, unchanged, on simulated machines in virtual time. Only the disks,
//! the network below UDP, and the kernel's side of FUSE are stand-ins.
//!
//! `RINGFS_SEEDS=FIRST..END` chooses other seeds, and `RUST_LOG=info` tells the story of each.

mod accidents;
mod chance;
mod client;
mod cluster;
mod disks;
mod faults;
mod kernel;
mod linearizability;
mod operator;
mod planted;
mod runner;
mod timing;
mod workload;
mod world;

use std::time::Duration;

use chance::{below, pause, pick, shuffled};
use cluster::Shape;
use runner::{assert_all_pass, count, simulate};
use workload::Kind;
use world::World;

fn run_with_faults(_seed: u64) {
    let grace_period = Duration::from_millis(pick(&[1500, 600_000, 600_000]));
    let shape = Shape { grace_period, ..Shape::of(pick(&[3, 3, 4, 5])) };
    let workloads: Vec<_> =
        shuffled(Kind::ALL.len()).into_iter().take(2).map(|n| Kind::ALL[n]).collect();
    // Few kinds a run, so that each also meets itself often.
    let kinds: Vec<_> = (0..1 + below(4)).map(|_| pick(&faults::ALL)).collect();
    let world = World::start(&shape, &format!("mirror_depth={}", pick(&[2, 2, 3])), &workloads);
    world.under_load(|| {
        faults::inject(&world, &kinds);
        pause(0..500);
    });
    world.cluster.wait_until_healthy();
    world.verify_files();
    world.verify_copies();
    world.delete_all();
}

#[test]
fn programs_see_no_fault_and_the_cluster_heals() {
    assert_all_pass(20, run_with_faults);
}

#[test]
fn a_seed_always_gives_the_same_run() {
    let scenario = |seed| {
        run_with_faults(seed);
        // Other addresses would change the trace too seldom for it to show.
        let boxes: Vec<_> = (0..2000).map(|len| vec![0u8; 8 + len]).collect();
        count("addresses", boxes.iter().map(|it| it.as_ptr().addr() as u64).sum());
    };
    let outcomes: Vec<_> = simulate([0, 0, 1, 1], scenario).collect();
    assert_eq!((&outcomes[0], &outcomes[2]), (&outcomes[1], &outcomes[3]));
    assert_ne!(outcomes[0].figures["trace"], outcomes[2].figures["trace"]);
}
