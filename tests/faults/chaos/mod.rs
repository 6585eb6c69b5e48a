//! One fault after another, under two mounts that check each other's work.
//!
//! `RINGFS_CHAOS_SECONDS` makes it run longer, and `RINGFS_CHAOS_SEED` chooses other faults.

mod dying_client;
mod own_files;
mod shared_files;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use ringfs_harness::*;

use self::dying_client::DyingClient;
use self::own_files::{Files, change, check};
use self::shared_files::{Writer, Written};
use crate::disk::Disk;

const SERVERS: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    Kill,
    Terminate,
    Freeze,
    CutCable,
    Partition,
    PacketLoss,
    PowerCut,
    /// Of every server.
    Blackout,
    /// Of a client too, and the servers come back one by one.
    TotalBlackout,
}

use Fault::*;

#[derive(Default)]
struct Progress {
    operations: [AtomicU64; 2],
    stop: AtomicBool,
}

/// However its owner ends, the others stop too.
struct Stopper<'a>(&'a Progress);

impl Drop for Stopper<'_> {
    fn drop(&mut self) {
        self.0.stop.store(true, Ordering::Relaxed);
    }
}

impl Progress {
    fn await_more(&self, count: u64) {
        let goals = self.operations.each_ref().map(|done| done.load(Ordering::Relaxed) + count);
        wait_until("both mounts get on", || {
            assert!(!self.stop.load(Ordering::Relaxed), "a worker has failed");
            self.operations
                .iter()
                .zip(goals)
                .all(|(done, goal)| done.load(Ordering::Relaxed) >= goal)
        });
    }
}

fn work(mounts: [&Path; 2], worker: usize, seed: u64, progress: &Progress) -> (Files, Written) {
    let _stopper = Stopper(progress);
    // A program that the test starts would inherit our files, and closing them waits for the servers.
    nix::sched::unshare(nix::sched::CloneFlags::CLONE_FILES).unwrap();
    let [ours, theirs] = [worker, 1 - worker].map(|mount| mounts[mount].join(worker.to_string()));
    fs::create_dir(&ours).unwrap();
    let (mut files, mut rng) = (Files::new(), SmallRng::seed_from_u64(seed * 2 + worker as u64));
    let mut shared = Writer::open(mounts[worker], worker);
    while !progress.stop.load(Ordering::Relaxed) {
        change(&ours, &mut files, &mut rng);
        check(&theirs, &files, &format!("f{}", rng.random_range(0..12)));
        shared.change([mounts[worker], mounts[1 - worker]], &mut rng);
        progress.operations[worker].fetch_add(1, Ordering::Relaxed);
        std::thread::sleep(Duration::from_millis(rng.random_range(0..80)));
    }
    (files, shared.sync())
}

fn inject(cluster: &Cluster, disks: &[Disk], fault: Fault, server: usize, progress: &Progress) {
    let (hosts, successor) = (cluster.hosts(), (server + 1) % SERVERS);
    let endure = || progress.await_more(12);
    match fault {
        Kill | Terminate => {
            if fault == Kill {
                cluster.kill(&[server])
            } else {
                cluster.terminate(server)
            }
            endure();
            cluster.start_server(server);
        }
        Freeze => {
            cluster.signal(server, Signal::SIGSTOP);
            endure();
            cluster.signal(server, Signal::SIGCONT);
        }
        CutCable => {
            hosts.set_cable(server, false);
            endure();
            hosts.set_cable(server, true);
        }
        Partition | PacketLoss => {
            let partner = cluster.address(successor).replace(":7400", "");
            let which = if fault == Partition {
                &format!("ip saddr {partner}")
            } else {
                "numgen random mod 100 < 10"
            };
            hosts.drop_packets(server, which);
            endure();
            hosts.stop_dropping(server);
        }
        PowerCut | Blackout | TotalBlackout => {
            let client = (fault == TotalBlackout).then(|| DyingClient::start(cluster));
            let victims: Vec<_> = (server..)
                .take(if fault == PowerCut { 1 } else { SERVERS })
                .map(|n| n % SERVERS)
                .collect();
            // Stopped first, so that none can act on its disk's errors.
            victims.iter().for_each(|&victim| cluster.signal(victim, Signal::SIGSTOP));
            client.iter().for_each(DyingClient::kill);
            victims.iter().for_each(|&victim| disks[victim].cut_power());
            cluster.kill(&victims);
            if fault == PowerCut {
                endure();
            }
            for victim in victims {
                disks[victim].restore_power();
                cluster.start_server(victim);
                if fault == TotalBlackout {
                    std::thread::sleep(Duration::from_millis(700));
                }
            }
            if let Some(client) = client {
                let fresh = cluster.mount(2);
                client.check(&fresh);
                fresh.unmount();
            }
        }
    }
}

#[test]
fn nothing_is_lost_or_wrong_and_no_call_fails() {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let (seconds, seed) = (setting("RINGFS_CHAOS_SECONDS", 0), setting("RINGFS_CHAOS_SEED", 1));
    let init = &["--block-size", "64KiB"];
    let cluster =
        Cluster::init(Setup { servers: SERVERS, init, has_hosts: true, ..Setup::default() });
    let disks = Disk::start_all(&cluster, SERVERS, 512);
    let (a, b, progress) = (cluster.mount(2), cluster.mount(2), Progress::default());
    let (began, mut rng, mut counts) =
        (Instant::now(), SmallRng::seed_from_u64(seed), BTreeMap::new());
    shared_files::create(&a);

    let files = std::thread::scope(|scope| {
        let (mounts, progress) = ([&*a, &*b], &progress);
        let workers =
            [0, 1].map(|worker| scope.spawn(move || work(mounts, worker, seed, progress)));
        let stopper = Stopper(progress);
        while counts.is_empty() || began.elapsed().as_secs() < seconds {
            let mut faults = [
                Kill,
                Terminate,
                Freeze,
                CutCable,
                Partition,
                PacketLoss,
                PowerCut,
                Blackout,
                TotalBlackout,
            ];
            faults.shuffle(&mut rng);
            for fault in faults {
                progress.await_more(3);
                let server = if rng.random_bool(0.3) {
                    cluster.leader()
                } else {
                    rng.random_range(0..SERVERS)
                };
                println!("{:.1} s: {fault:?} at s{server}", began.elapsed().as_secs_f64());
                inject(&cluster, &disks, fault, server, progress);
                cluster.wait_healthy();
                *counts.entry(fault).or_insert(0) += 1;
            }
        }
        drop(stopper);
        workers.map(|worker| worker.join().unwrap())
    });

    let fresh = cluster.mount(2);
    for (worker, (files, shared)) in files.iter().enumerate() {
        shared.check(&fresh);
        let folder = fresh.join(worker.to_string());
        assert_eq!(fs::read_dir(&folder).unwrap().count(), files.len());
        files.keys().for_each(|name| check(&folder, files, name));
    }
    cluster.wait_healthy();
    let scrub: serde_json::Value =
        serde_json::from_str(&succeed(&mut cluster.admin(&["scrub", "--wait", "--json"]))).unwrap();
    assert_eq!(
        (&scrub["copies_replaced"], &scrub["pages_mended"]),
        (&0.into(), &0.into()),
        "{scrub}"
    );
    println!("{counts:?}; {:?} operations, each with a checked read", progress.operations);
}
