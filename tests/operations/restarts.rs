//! Servers stop and start while a program works.

use std::fs::{self, File};
use std::io::Write;
use std::sync::atomic::{AtomicU64, Ordering};

use ringfs_harness::{Cluster, Setup, random_bytes, wait_until};

/// Spans two blocks.
const FILE_BYTES: usize = 1100 << 10;
/// Files are overwritten in turn, so that a slow run does not fill the disk.
const FILES: u64 = 16;

#[test]
fn a_rolling_restart_under_load_gives_no_error() {
    let cluster = Cluster::start(4);
    let (writer, reader) = (cluster.mount(2), cluster.mount(2));
    let rounds = AtomicU64::new(0);
    let name = |round: u64| (round % FILES).to_string();
    let check = |round| {
        assert!(fs::read(reader.join(name(round))).unwrap() == random_bytes(round, FILE_BYTES));
    };
    std::thread::scope(|scope| {
        let restarts = scope.spawn(|| {
            let let_work = || {
                let before = rounds.load(Ordering::Relaxed);
                wait_until("the load goes on", || rounds.load(Ordering::Relaxed) > before + 2);
            };
            for server in 0..4 {
                let_work();
                cluster.terminate(server);
                let_work();
                cluster.start_server(server);
                cluster.wait_healthy();
            }
        });
        while !restarts.is_finished() {
            let round = rounds.load(Ordering::Relaxed);
            let mut file = File::create(writer.join(name(round))).unwrap();
            file.write_all(&random_bytes(round, FILE_BYTES)).unwrap();
            file.sync_all().unwrap();
            check(round);
            rounds.fetch_add(1, Ordering::Relaxed);
        }
    });
    let rounds = rounds.into_inner();
    (rounds.saturating_sub(FILES)..rounds).for_each(check);
}

#[test]
fn a_witness_keeps_two_servers_in_service_and_stores_nothing() {
    let cluster = Cluster::start_with(Setup { servers: 2, witnesses: 1, ..Setup::default() });
    let mount = cluster.mount(2);
    for server in 0..2 {
        cluster.kill(&[server]);
        let (name, bytes) = (server.to_string(), random_bytes(server as u64, FILE_BYTES));
        fs::write(mount.join(&name), &bytes).unwrap();
        assert!(fs::read(cluster.mount(2).join(&name)).unwrap() == bytes);
        cluster.start_server(server);
        cluster.wait_healthy();
    }
    let witness = cluster.server_status(2);
    assert!(witness["witness"] == true && witness["blocks"] == 0, "{witness}");
}
