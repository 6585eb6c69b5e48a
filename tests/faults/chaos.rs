//! One fault after another, under two mounts that check each other's work.
//!
//! `RINGFS_CHAOS_SECONDS` makes it run longer, and `RINGFS_CHAOS_SEED` chooses other faults.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use ringfs_harness::*;

use crate::disk::Disk;

const SERVERS: usize = 5;
const MAX_FILE_BYTES: usize = 600_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    Kill,
    Terminate,
    Freeze,
    CutCable,
    Partition,
    PacketLoss,
    PowerCut,
    Blackout,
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

type Files = BTreeMap<String, Vec<u8>>;

fn change(folder: &Path, files: &mut Files, rng: &mut SmallRng) {
    let mut any_name = || format!("f{}", rng.random_range(0..12));
    let (name, other) = (any_name(), any_name());
    let (path, data) =
        (folder.join(&name), random_bytes(rng.random(), rng.random_range(1..150_000)));
    let open =
        |append| File::options().create(true).write(true).append(append).open(&path).unwrap();
    let at = rng.random_range(0..MAX_FILE_BYTES - data.len());
    match (rng.random_range(0..10), files.get_mut(&name)) {
        (0, Some(_)) => {
            fs::remove_file(&path).unwrap();
            files.remove(&name);
        }
        (1, Some(_)) => {
            fs::rename(&path, folder.join(&other)).unwrap();
            let moved = files.remove(&name).unwrap();
            files.insert(other, moved);
        }
        (2, Some(contents)) => {
            open(false).set_len(at as u64).unwrap();
            contents.resize(at, 0);
        }
        (3 | 4, Some(contents)) if contents.len() < MAX_FILE_BYTES => {
            let mut file = open(true);
            file.write_all(&data).and_then(|()| file.sync_all()).unwrap();
            contents.extend(data);
        }
        _ => {
            let file = open(false);
            file.write_all_at(&data, at as u64).and_then(|()| file.sync_all()).unwrap();
            let contents = files.entry(name).or_default();
            contents.resize(contents.len().max(at + data.len()), 0);
            contents[at..][..data.len()].copy_from_slice(&data);
        }
    }
    File::open(folder).unwrap().sync_all().unwrap();
}

fn check(folder: &Path, files: &Files, name: &str) {
    let found = match fs::read(folder.join(name)) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => None,
        read => Some(read.unwrap()),
    };
    assert!(found.as_ref() == files.get(name), "{name} in {folder:?} is wrong");
}

fn work(mounts: [&Path; 2], worker: usize, seed: u64, progress: &Progress) -> Files {
    let _stopper = Stopper(progress);
    // A program that the test starts would inherit our files, and closing them waits for the servers.
    nix::sched::unshare(nix::sched::CloneFlags::CLONE_FILES).unwrap();
    let [ours, theirs] = [worker, 1 - worker].map(|mount| mounts[mount].join(worker.to_string()));
    fs::create_dir(&ours).unwrap();
    let (mut files, mut rng) = (Files::new(), SmallRng::seed_from_u64(seed * 2 + worker as u64));
    while !progress.stop.load(Ordering::Relaxed) {
        change(&ours, &mut files, &mut rng);
        check(&theirs, &files, &format!("f{}", rng.random_range(0..12)));
        progress.operations[worker].fetch_add(1, Ordering::Relaxed);
        std::thread::sleep(Duration::from_millis(rng.random_range(0..80)));
    }
    files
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
        PowerCut | Blackout => {
            let victims: Vec<_> =
                (0..SERVERS).filter(|&other| fault == Blackout || other == server).collect();
            // Stopped first, so that none can act on its disk's errors.
            victims.iter().for_each(|&victim| cluster.signal(victim, Signal::SIGSTOP));
            victims.iter().for_each(|&victim| disks[victim].cut_power());
            cluster.kill(&victims);
            if fault == PowerCut {
                endure();
            }
            for victim in victims {
                disks[victim].restore_power();
                cluster.start_server(victim);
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

    let files = std::thread::scope(|scope| {
        let (mounts, progress) = ([&*a, &*b], &progress);
        let workers =
            [0, 1].map(|worker| scope.spawn(move || work(mounts, worker, seed, progress)));
        let stopper = Stopper(progress);
        while counts.is_empty() || began.elapsed().as_secs() < seconds {
            let mut faults =
                [Kill, Terminate, Freeze, CutCable, Partition, PacketLoss, PowerCut, Blackout];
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
    for (worker, files) in files.iter().enumerate() {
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
