//! Disks that are full, or that background copying would fill.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Stdio;

use ringfs_harness::*;
use rustix::fs::statvfs;

use crate::disk::Disk;

const MIB: usize = 1 << 20;
const NEVER: &str = "1h";

/// The metadata and the reserve take about 110 MB of each disk.
fn small_cluster(servers: usize, megabytes: u64, grace_period: &str) -> (Cluster, Vec<Disk>) {
    let settings = [("grace_period", grace_period)];
    let cluster = Cluster::init(Setup { servers, settings: &settings, ..Setup::default() });
    let disks = Disk::start_all(&cluster, servers, megabytes);
    (cluster, disks)
}

/// As `df` shows them, in bytes.
fn size_and_free(path: &Path) -> (usize, usize) {
    let stats = statvfs(path).unwrap();
    let bytes = |blocks| (blocks * stats.f_frsize) as usize;
    (bytes(stats.f_blocks), bytes(stats.f_bavail))
}

fn write_synced(path: &Path, data: &[u8]) -> std::io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(data).and_then(|()| file.sync_all())
}

/// Enough of them to meet every server.
fn write_small_files(mount: &Mount) {
    (0..30).for_each(|n| write_synced(&mount.join(format!("small{n}")), b"hi").unwrap());
}

fn free_on(cluster: &Cluster, server: usize) -> usize {
    let mut free = None;
    wait_until("the server has reported", || {
        free = cluster.server_status(server)["free_bytes"].as_u64().filter(|&free| free > 0);
        free.is_some()
    });
    free.unwrap() as usize
}

/// Has another program take all of a server's disk but `left` bytes of what clients may write.
fn crowd(cluster: &Cluster, server: usize, left: usize) {
    let taken = free_on(cluster, server) - left;
    write_synced(&cluster.data(server).join("other"), &vec![1; taken]).unwrap();
}

/// Waits for a finding whose text has `words`, and returns its advice.
#[track_caller]
fn await_finding(cluster: &Cluster, list: &str, words: &str) -> String {
    let mut next = None;
    wait_until(&format!("status says {words:?}"), || {
        let findings = cluster.status()[list].as_array().cloned().unwrap_or_default();
        let found = findings.into_iter().find(|it| it["what"].as_str().unwrap().contains(words));
        next = found.map(|found| found["next"].as_str().unwrap().to_owned());
        next.is_some()
    });
    next.unwrap()
}

/// Returns a server that is full.
fn fill(cluster: &Cluster, mount: &Mount) -> usize {
    let (mut filler, data) = (File::create(mount.join("filler")).unwrap(), random_bytes(1, MIB));
    let error = loop {
        if let Err(error) = filler.write_all(&data).and_then(|()| filler.sync_all()) {
            break error;
        }
    };
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
    let mut full = None;
    wait_until("a server is full", || {
        full = (0..3).find(|&server| cluster.server_status(server)["full"] == true);
        full.is_some()
    });
    full.unwrap()
}

fn delete_and_await_room(cluster: &Cluster, mount: &Mount) {
    fs::remove_file(mount.join("filler")).unwrap();
    wait_until("every block is freed", || cluster.total("/blocks") == 0);
    cluster.wait_healthy();
    wait_until("no server is full", || (0..3).all(|s| cluster.server_status(s)["full"] == false));
    wait_until("the mount has room", || write_synced(&mount.join("new"), b"hi").is_ok());
    write_small_files(mount);
}

#[test]
fn a_full_server_rejoins_after_a_restart_and_is_freed() {
    let (cluster, _disks) = small_cluster(3, 128, NEVER);
    let mount = cluster.mount(2);
    let full = fill(&cluster, &mount);
    cluster.terminate(full);
    cluster.start_server(full);
    cluster.wait_healthy();
    assert_eq!(cluster.server_status(full)["full"], true);
    delete_and_await_room(&cluster, &mount);
}

#[test]
fn a_full_server_whose_copies_were_rebuilt_elsewhere_is_freed_by_deletes() {
    let settings = [("grace_period", "1s")];
    let cluster = Cluster::init(Setup { servers: 3, settings: &settings, ..Setup::default() });
    (1..3).for_each(|server| cluster.start_server(server));
    let _disk = Disk::start_all(&cluster, 1, 128);
    let mount = cluster.mount(2);
    assert_eq!(fill(&cluster, &mount), 0);
    cluster.terminate(0);
    wait_until("its copies are rebuilt", || cluster.status()["classes"][0]["below_depth"] == 0);
    cluster.start_server(0);
    cluster.wait_for_state(0, "up");
    delete_and_await_room(&cluster, &mount);
}

#[test]
fn bridging_leaves_users_room_and_goes_on_once_there_is_more() {
    let (cluster, _disks) = small_cluster(5, 168, "1s");
    let mount = cluster.mount(2);
    let data = random_bytes(1, size_and_free(&mount).1 * 36 / 100);
    write_synced(&mount.join("kept"), &data).unwrap();
    assert_eq!(cluster.status()["warnings"], serde_json::json!([]));
    write_synced(&mount.join("spare"), &data).unwrap();
    assert!(await_finding(&cluster, "warnings", "would not fit").contains("ringfs ring add"));

    cluster.kill(&[2]);
    assert!(await_finding(&cluster, "warnings", "has paused").contains("delete files"));
    assert!(await_finding(&cluster, "problems", "too few copies").contains("room"));
    write_small_files(&mount);
    assert!((0..5).all(|server| cluster.server_status(server)["full"] == false));

    fs::remove_file(mount.join("spare")).unwrap();
    wait_until("all is rebuilt", || cluster.status()["classes"][0]["below_depth"] == 0);
    assert!(!cluster.status()["warnings"].to_string().contains("has paused"));
    cluster.kill(&[3]);
    assert!(fs::read(cluster.mount(2).join("kept")).unwrap() == data);
}

#[test]
fn a_joining_server_with_no_room_holds_up_neither_writers_nor_other_servers() {
    let cluster = Cluster::init(Setup { servers: 3, witnesses: 2, ..Setup::default() });
    (1..5).for_each(|server| cluster.start_server(server));
    let _disk = Disk::start_all(&cluster, 1, 128);
    let (mount, room) = (cluster.mount(3), free_on(&cluster, 0));
    cluster.terminate(0);
    let mut data = random_bytes(1, room + 16 * MIB);
    write_synced(&mount.join("file"), &data).unwrap();
    cluster.start_server(0);
    await_finding(&cluster, "warnings", "copying to server s0 has paused");

    cluster.terminate(1);
    cluster.start_server(1);
    let file = File::options().write(true).open(mount.join("file")).unwrap();
    for at in (0..data.len()).step_by(MIB) {
        data[at] ^= 1;
        file.write_all_at(&data[at..=at], at as u64).and_then(|()| file.sync_all()).unwrap();
    }
    write_small_files(&mount);
    wait_until("s1 is back in every chain", || cluster.status()["failures_tolerated"] == 1);

    data.truncate(4 * MIB);
    file.set_len(data.len() as u64).unwrap();
    cluster.wait_healthy();
    cluster.kill(&[1, 2]);
    assert!(fs::read(cluster.mount(3).join("file")).unwrap() == data);
}

fn depth_command(path: &Path, depth: &str) -> std::process::Command {
    let mut command = ringfs(["depth"]);
    command.arg(path).arg(depth);
    command
}

/// Runs a change of depth that must end, and returns its error if it fails.
fn change_depth(path: &Path, depth: &str) -> Result<(), String> {
    let mut command = depth_command(path, depth);
    let mut child = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    wait_until("the command has ended", || child.try_wait().unwrap().is_some());
    let output = child.wait_with_output().unwrap();
    output.status.success().then_some(()).ok_or(String::from_utf8(output.stderr).unwrap())
}

#[test]
fn a_change_of_depth_frees_as_it_goes_and_is_refused_if_it_cannot_fit() {
    let (cluster, _disks) = small_cluster(3, 192, NEVER);
    let mount = cluster.mount(1);
    // Two copies fit. Three do not, nor do one and two together.
    let (file, data) = (mount.join("file"), random_bytes(1, size_and_free(&mount).1 * 36 / 100));
    write_synced(&file, &data).unwrap();
    assert!(change_depth(&file, "3").unwrap_err().contains("no room"));
    assert_eq!(succeed(ringfs(["depth"]).arg(&file)).trim(), "1");
    change_depth(&file, "2").unwrap();
    write_small_files(&mount);
    cluster.kill(&[0]);
    assert!(fs::read(cluster.mount(1).join("file")).unwrap() == data);
}

#[test]
fn a_change_of_depth_that_runs_out_of_room_pauses_and_can_be_undone() {
    let (cluster, _disks) = small_cluster(3, 192, NEVER);
    let (mount, writer) = (cluster.mount(1), cluster.mount(1));
    let (path, mut data) = (mount.join("file"), random_bytes(1, 33 * MIB));
    write_synced(&path, &data).unwrap();
    let file = File::options().read(true).write(true).open(writer.join("file")).unwrap();
    let mut write_at = |at: usize| {
        data.resize(data.len().max(at + 1), 0);
        data[at] ^= 1;
        file.write_all_at(&data[at..=at], at as u64).unwrap();
        assert_eq!(file.metadata().unwrap().len(), data.len() as u64);
    };
    // The copying waits for the server with the only copy of some blocks. The room goes meanwhile.
    cluster.terminate(2);
    let error = std::thread::scope(|scope| {
        let change = scope.spawn(|| change_depth(&path, "3"));
        wait_until("it has begun", || cluster.status()["classes"][1]["files"] == 1);
        crowd(&cluster, 0, 28 * MIB);
        cluster.start_server(2);
        change.join().unwrap().unwrap_err()
    });
    assert!(error.contains("no room") && error.contains("former depth"), "{error}");
    assert!(await_finding(&cluster, "warnings", "change of depth").contains("undo"));
    assert!(cluster.total("/blocks") > 33, "some blocks have moved");
    write_small_files(&mount);

    // In blocks that have moved and blocks that have not, and then at the end, during the undoing.
    (0..33).step_by(7).for_each(|block| write_at(block * MIB + 5));
    std::thread::scope(|scope| {
        let undo = scope.spawn(|| change_depth(&path, "1"));
        for round in (0..).take_while(|_| !undo.is_finished()) {
            write_at(round % 5 * 7 * MIB + round);
            write_at(33 * MIB + round);
            std::thread::sleep(std::time::Duration::from_millis(2));
        }
        undo.join().unwrap().unwrap();
    });
    file.sync_all().unwrap();
    assert!(fs::read(cluster.mount(1).join("file")).unwrap() == data);
    wait_until("each block has one copy", || cluster.total("/blocks") == 34 + 30);
    cluster.wait_healthy();
    assert!(!cluster.status()["warnings"].to_string().contains("has paused"));
}

#[test]
fn the_size_that_df_shows_stays_while_a_server_that_shares_a_volume_is_down() {
    let cluster = Cluster::start_with(Setup { servers: 3, witnesses: 2, ..Setup::default() });
    let mount = cluster.mount(3);
    let size = size_and_free(&mount).0;
    let check = || {
        assert_eq!(size_and_free(&cluster.mount(3)).0, size);
        // Past the mount's cache.
        std::thread::sleep(std::time::Duration::from_millis(600));
        assert_eq!(size_and_free(&mount).0, size);
    };
    let down = (cluster.leader() + 1) % 3;
    cluster.kill(&[down]);
    cluster.wait_for_state(down, "down");
    check();
    // No process that is left has heard from it.
    let others: Vec<_> = (0..5).filter(|&server| server != down).collect();
    for (grace_period, state) in [(NEVER, "down"), ("1s", "bridged")] {
        cluster.kill(&others);
        others.iter().for_each(|&server| cluster.set(server, "grace_period", grace_period));
        others.iter().for_each(|&server| cluster.start_server(server));
        others.iter().for_each(|&server| cluster.wait_for_state(server, "up"));
        cluster.wait_for_state(down, state);
        check();
    }
}
