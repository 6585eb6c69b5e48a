//! Servers that have moved, and files that name where they were.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use ringfs_harness::*;

/// A program of its own: while this one had unsynced writes, it could start no server, as `exec`
/// closes their file.
struct Writer {
    process: Child,
    /// Has a line for each round. The writer stops once it is gone.
    rounds: PathBuf,
}

impl Writer {
    const DATA: &str = "synced\n";

    fn start(cluster: &Cluster, mount: &Path) -> Self {
        let rounds = cluster.sandbox.path().join("rounds");
        fs::write(&rounds, "").unwrap();
        let script = r#"exec 3>>"$1"; n=0; while [ -e "$1" ]; do
            n=$((n + 1))
            printf %s "$2" | dd of="$0/$n" conv=fsync status=none || exit 1
            echo >&3
        done"#;
        let mut command = Command::new("sh");
        command.args(["-c", script]).arg(mount).arg(&rounds).arg(Self::DATA);
        Self { process: cluster.sandbox.spawn("writer", &mut command), rounds }
    }

    fn await_progress(&mut self) -> u64 {
        let rounds = || fs::metadata(&self.rounds).unwrap().len();
        let goal = rounds() + 8;
        wait_until("the writer gets on", || {
            assert!(self.process.try_wait().unwrap().is_none(), "the writer met an error");
            rounds() >= goal
        });
        goal
    }

    fn finish(mut self, mount: &Path) {
        let rounds = self.await_progress();
        fs::remove_file(&self.rounds).unwrap();
        assert!(self.process.wait().unwrap().success());
        for round in 1..=rounds {
            assert_eq!(fs::read_to_string(mount.join(round.to_string())).unwrap(), Self::DATA);
        }
    }
}

fn address(cluster: &Cluster, server: usize) -> String {
    let text = fs::read_to_string(cluster.config(&format!("s{server}"))).unwrap();
    text.lines().find_map(|line| line.strip_prefix("address = ")).unwrap().replace('"', "")
}

/// As the manual says: only the server's own `address` changes, and no `servers` list.
fn set_address(cluster: &Cluster, server: usize, new: &str) {
    let line = |address: &str| format!("\naddress = {address:?}");
    let (path, former) = (cluster.config(&format!("s{server}")), address(cluster, server));
    let text = fs::read_to_string(&path).unwrap();
    fs::write(path, text.replacen(&line(&former), &line(new), 1)).unwrap();
}

fn move_servers(cluster: &Cluster, moves: &[(usize, String)]) {
    moves.iter().for_each(|(server, _)| cluster.terminate(*server));
    for (server, address) in moves {
        set_address(cluster, *server, address);
        cluster.start_server(*server);
    }
}

fn make_leader(cluster: &Cluster, is_wanted: impl Fn(usize) -> bool) {
    wait_until("a server that has moved leads", || {
        cluster.wait_healthy();
        let leader = cluster.leader();
        if !is_wanted(leader) {
            cluster.terminate(leader);
            cluster.start_server(leader);
        }
        is_wanted(leader)
    });
}

#[test]
fn commands_and_new_mounts_find_a_leader_that_has_moved() {
    let cluster = Cluster::start(3);
    // Each finds the other only through the one that has stayed.
    move_servers(&cluster, &[(1, cluster.address(11)), (2, cluster.address(12))]);
    make_leader(&cluster, |leader| leader != 0);
    fs::write(cluster.mount(3).join("file"), "text").unwrap();
}

#[test]
fn voters_that_have_all_moved_find_each_other_through_a_server_that_has_no_vote() {
    let cluster = Cluster::start(6);
    let has_vote = |server| cluster.server_status(server)["role"] != "non_voter";
    let voters: Vec<_> = (0..6).filter(|&server| has_vote(server)).collect();
    assert_eq!(voters.len(), 5);
    cluster.kill(&voters);
    for server in voters {
        set_address(&cluster, server, &cluster.address(10 + server));
        cluster.start_server(server);
    }
    cluster.wait_healthy();
    fs::write(cluster.mount(2).join("file"), "text").unwrap();
}

#[test]
fn a_running_mount_loses_no_write_when_servers_swap_addresses() {
    let cluster = Cluster::start(3);
    let mut writer = Writer::start(&cluster, &cluster.mount(2));
    for (one, other) in [(1, 2), (0, 1)] {
        writer.await_progress();
        let [here, there] = [one, other].map(|server| address(&cluster, server));
        move_servers(&cluster, &[(one, there), (other, here)]);
        cluster.wait_healthy();
    }
    // By now, no server is where the client's file says.
    writer.finish(&cluster.mount(2));
}

#[test]
fn a_running_mount_loses_no_write_when_another_cluster_takes_a_former_address() {
    let (cluster, other) =
        (Cluster::start(3), Cluster::init(Setup { servers: 1, ..Setup::default() }));
    let mut writer = Writer::start(&cluster, &cluster.mount(1));
    writer.await_progress();
    let moving = (cluster.leader() + 1) % 3;
    cluster.terminate(moving);
    set_address(&other, 0, &cluster.address(moving));
    other.start_server(0);
    wait_until("the other cluster runs", || other.sandbox.log("s0").contains("leading"));
    set_address(&cluster, moving, &cluster.address(10));
    cluster.start_server(moving);
    cluster.wait_healthy();
    writer.finish(&cluster.mount(1));
}
