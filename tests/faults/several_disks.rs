//! A server with several disks. It is always s0.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use ringfs_harness::*;
use serde_json::Value;

use crate::disk::Disk;
use crate::old::Old;

const SMALL_BLOCKS: &[&str] = &["--block-size", "64KiB"];

fn setup(servers: usize) -> Setup<'static> {
    Setup { servers, init: SMALL_BLOCKS, ..Setup::default() }
}

/// Number 0 is the folder that the server has when it has only one.
fn folder(cluster: &Cluster, disk: usize) -> PathBuf {
    match disk {
        0 => cluster.data(0),
        _ => cluster.sandbox.path().join(format!("s0-{disk}")),
    }
}

fn server_on(cluster: &Cluster, disks: &[usize]) -> Command {
    let mut command = ringfs(["server"]);
    command.arg(cluster.config("s0"));
    disks.iter().for_each(|&disk| _ = command.arg("--data").arg(folder(cluster, disk)));
    command
}

fn start_on(cluster: &Cluster, disks: &[usize]) {
    cluster.start_server_by(0, &mut server_on(cluster, disks));
}

fn start_all(cluster: &Cluster, servers: usize, disks: &[usize]) {
    start_on(cluster, disks);
    (1..servers).for_each(|server| cluster.start_server(server));
    cluster.wait_healthy();
}

fn report(cluster: &Cluster, disk: usize) -> Value {
    let (status, path) = (cluster.server_status(0), folder(cluster, disk));
    let mut disks = status["disks"].as_array().into_iter().flatten();
    disks.find(|it| it["path"] == path.to_str().unwrap()).cloned().unwrap_or_default()
}

fn blocks(cluster: &Cluster, disk: usize) -> u64 {
    report(cluster, disk)["blocks"].as_u64().unwrap_or(0)
}

#[track_caller]
fn wait_for_disk(cluster: &Cluster, disk: usize, state: &str) {
    wait_until(&format!("disk {disk} is {state}"), || report(cluster, disk)["state"] == state);
}

fn disk_command(cluster: &Cluster, words: &[&str], disk: usize) -> Command {
    let mut command = cluster.admin(&[&["disk"], words].concat());
    command.arg("s0").arg(folder(cluster, disk));
    command
}

/// It has 256 blocks.
fn write_file(mount: &Path, seed: u64) {
    fs::write(mount.join(seed.to_string()), random_bytes(seed, 16 << 20)).unwrap();
    fs::File::open(mount.join(seed.to_string())).unwrap().sync_all().unwrap();
}

#[track_caller]
fn check_file(mount: &Path, seed: u64) {
    assert!(fs::read(mount.join(seed.to_string())).unwrap() == random_bytes(seed, 16 << 20));
}

#[test]
fn a_file_is_on_every_disk_by_its_size_and_a_full_disk_does_not_fill_the_server() {
    let cluster = Cluster::init(setup(1));
    let _disks = [(0, 256), (1, 512)].map(|(disk, size)| Disk::at(folder(&cluster, disk), size));
    start_all(&cluster, 1, &[0, 1]);
    let mount = cluster.mount(1);
    write_file(&mount, 0);
    let [small, large] = [0, 1].map(|disk| blocks(&cluster, disk));
    assert!(small + large == 256 && (50..110).contains(&small), "{small} and {large}");
    assert!(succeed(&mut cluster.admin(&["disk", "list"])).contains("has the metadata"));

    let free = report(&cluster, 1)["free_bytes"].as_u64().unwrap();
    let filler = folder(&cluster, 1).join("filler");
    succeed(Command::new("fallocate").args(["-l", &free.to_string()]).arg(filler));
    (1..4).for_each(|seed| write_file(&mount, seed));
    let fresh = cluster.mount(1);
    (0..4).for_each(|seed| check_file(&fresh, seed));
}

#[test]
fn a_disk_that_fails_costs_only_its_own_blocks_and_can_be_replaced() {
    let cluster = Cluster::init(setup(3));
    let disks = [0, 1, 2].map(|disk| Disk::at(folder(&cluster, disk), 256));
    start_all(&cluster, 3, &[0, 1, 2]);
    let mount = cluster.mount(2);
    write_file(&mount, 0);
    let [kept, other, lost] = [0, 1, 2].map(|disk| blocks(&cluster, disk));
    let (copied, pid) = (cluster.total("/repair/bytes_copied"), cluster.pid(0));

    disks[2].cut_power();
    write_file(&mount, 1);
    wait_for_disk(&cluster, 2, "failed");
    cluster.wait_healthy();
    assert!(blocks(&cluster, 0) + blocks(&cluster, 1) >= kept + other + lost);
    // Of the second file it has missed as many again, or a few more.
    let copied = (cluster.total("/repair/bytes_copied") - copied) >> 16;
    assert!(copied >= lost && copied < kept + other + lost, "{copied} for {lost}");
    assert!(!cluster.sandbox.log("s0").contains("starts again") && cluster.pid(0) == pid);

    disks[2].unmount();
    let _new = Disk::at(folder(&cluster, 2), 256);
    succeed(&mut disk_command(&cluster, &["replace"], 2));
    wait_until("the new disk has its share", || blocks(&cluster, 2) > lost);
    cluster.wait_healthy();
    cluster.kill(&[1]);
    let fresh = cluster.mount(2);
    (0..2).for_each(|seed| check_file(&fresh, seed));
}

#[test]
fn a_server_goes_on_after_the_disk_with_its_metadata_fails_and_after_one_hangs() {
    let cluster = Cluster::init(setup(3));
    let disks = [0, 1, 2].map(|disk| Disk::at(folder(&cluster, disk), 256));
    start_all(&cluster, 3, &[0, 1, 2]);
    let mount = cluster.mount(2);
    let load = Load::start(&mount);
    load.await_progress();
    assert_eq!(report(&cluster, 0)["has_metadata"], true);
    disks[0].cut_power();
    wait_for_disk(&cluster, 0, "failed");
    cluster.wait_healthy();
    load.await_progress();

    let plain = if report(&cluster, 1)["has_metadata"] == true { 2 } else { 1 };
    let mut hang = disks[plain].hang();
    wait_for_disk(&cluster, plain, "failed");
    cluster.wait_healthy();
    load.await_progress();
    assert!(hang.wait().unwrap().success());
    let promised = load.finish();
    cluster.wait_for_live_voters(3);
    cluster.kill(&[1]);
    promised.check(&cluster.mount(2));
}

#[test]
fn a_missing_disk_is_not_taken_for_an_empty_one_until_its_loss_is_accepted() {
    let cluster = Cluster::init(setup(1));
    let [_, disk] = &[0, 1].map(|disk| Disk::at(folder(&cluster, disk), 256));
    start_all(&cluster, 1, &[0, 1]);
    write_file(&cluster.mount(1), 0);
    let read =
        || fs::read(cluster.mount_with(&["--mirror-depth", "1", "-o", "timeout=1"]).join("0"));

    for given in [&[0, 1][..], &[0]] {
        cluster.terminate(0);
        disk.unmount();
        start_on(&cluster, given);
        wait_for_disk(&cluster, 1, "missing");
        assert_eq!(cluster.status()["healthy"], false);
        assert_eq!(read().unwrap_err().raw_os_error(), Some(libc::EIO));
        assert_eq!(fs::read_dir(folder(&cluster, 1)).unwrap().count(), 0);
        disk.mount();
        if given.len() == 2 {
            succeed(&mut disk_command(&cluster, &["add"], 1));
            cluster.wait_healthy();
            check_file(&cluster.mount(1), 0);
        }
    }

    succeed(&mut disk_command(&cluster, &["remove", "--accept-loss"], 1));
    wait_until("the disk is forgotten", || report(&cluster, 1).is_null());
    assert_eq!(read().unwrap_err().raw_os_error(), Some(libc::EIO), "lost blocks are no holes");
    write_file(&cluster.mount(1), 1);
    check_file(&cluster.mount(1), 1);
}

#[test]
fn a_sole_servers_namespace_and_what_it_has_set_aside_outlast_their_disks_absence() {
    let cluster = Cluster::init(setup(1));
    let disk = Disk::at(folder(&cluster, 0), 256);
    start_all(&cluster, 1, &[0, 1]);
    write_file(&cluster.mount(1), 0);
    cluster.terminate(0);
    disk.unmount();
    start_on(&cluster, &[0, 1]);
    wait_until("the disk is missed", || cluster.sandbox.log("s0").contains("is missing"));
    wait_until("it has started", || cluster.sandbox.log("s0").matches("listens at").count() == 2);
    cluster.kill(&[0]);
    let kept = Path::new("set-aside/doubtful/note");
    fs::create_dir_all(folder(&cluster, 1).join(kept)).unwrap();

    disk.mount();
    start_all(&cluster, 1, &[0, 1]);
    check_file(&cluster.mount(1), 0);
    assert!(folder(&cluster, 0).join(kept).exists());
}

#[test]
fn a_removed_disk_stays_out_when_the_server_starts_again_for_another() {
    let cluster = Cluster::init(setup(1));
    start_all(&cluster, 1, &[0, 1, 2]);
    write_file(&cluster.mount(1), 0);
    for disk in [2, 0] {
        succeed(&mut disk_command(&cluster, &["drain", "--wait"], disk));
        succeed(&mut disk_command(&cluster, &["remove"], disk));
    }
    cluster.wait_healthy();
    assert!(report(&cluster, 2).is_null() && blocks(&cluster, 1) == 256);
    check_file(&cluster.mount(1), 0);
}

#[test]
fn a_disk_that_is_put_back_from_a_copy_serves_nothing_stale() {
    let cluster = Cluster::init(setup(3));
    start_all(&cluster, 3, &[0, 1]);
    let (mount, copy) = (cluster.mount(2), cluster.sandbox.path().join("copy"));
    fs::write(mount.join("0"), random_bytes(9, 16 << 20)).unwrap();
    cluster.terminate(0);
    succeed(Command::new("cp").arg("-a").arg(folder(&cluster, 1)).arg(&copy));
    start_on(&cluster, &[0, 1]);
    cluster.wait_healthy();
    write_file(&mount, 0);

    cluster.terminate(0);
    fs::remove_dir_all(folder(&cluster, 1)).unwrap();
    fs::rename(copy, folder(&cluster, 1)).unwrap();
    start_on(&cluster, &[0, 1]);
    cluster.wait_healthy();
    cluster.kill(&[1]);
    check_file(&cluster.mount(2), 0);
}

#[test]
fn a_folder_of_version_1_gains_disks_and_is_drained_under_load_and_through_a_crash() {
    let Some(old) = Old::find() else { return };
    let cluster = old.start_cluster(setup(1));
    let mut command = old.runs(cluster.mount_command().args(["--mirror-depth", "1"]));
    let mount = Mount::new(&cluster.sandbox, &mut command);
    write_file(&mount, 1);
    // Disks get their share of the chains, so each chain is to have a block.
    let wide = fs::File::create(mount.join("wide")).unwrap();
    (0..1680).for_each(|block| wide.write_all_at(b"x", block << 16).unwrap());
    drop(wide);
    mount.unmount();
    cluster.terminate(0);

    start_all(&cluster, 1, &[0, 1, 2]);
    let mount = cluster.mount(1);
    wait_until("the new disks have blocks", || [1, 2].iter().all(|&it| blocks(&cluster, it) > 500));
    assert!(fail(&mut disk_command(&cluster, &["remove"], 0)).contains("it is in use"));
    succeed(&mut disk_command(&cluster, &["drain"], 0));
    cluster.kill(&[0]);
    assert!(fail(&mut old.runs(&cluster.server_command(0))).contains("version"));
    start_on(&cluster, &[0, 1, 2]);
    let load = Load::start(&mount);
    load.await_progress();
    succeed(&mut disk_command(&cluster, &["drain", "--wait"], 0));
    succeed(&mut disk_command(&cluster, &["remove"], 0));
    load.await_progress();
    let promised = load.finish();

    cluster.terminate(0);
    cluster.wipe(0);
    start_all(&cluster, 1, &[2, 1]);
    let fresh = cluster.mount(1);
    check_file(&fresh, 1);
    promised.check(&fresh);
}

#[test]
fn a_drained_disk_takes_blocks_again_when_the_last_other_is_lost() {
    let cluster = Cluster::init(setup(3));
    start_all(&cluster, 3, &[0, 1]);
    let mount = cluster.mount(2);
    write_file(&mount, 0);
    succeed(&mut disk_command(&cluster, &["drain", "--wait"], 0));
    cluster.terminate(0);
    fs::remove_dir_all(folder(&cluster, 1)).unwrap();
    start_on(&cluster, &[0, 1]);
    wait_for_disk(&cluster, 1, "missing");
    succeed(&mut disk_command(&cluster, &["remove"], 1));
    write_file(&mount, 1);
    cluster.wait_healthy();
    assert_eq!(report(&cluster, 0)["state"], "draining");
    cluster.kill(&[1]);
    let fresh = cluster.mount(2);
    (0..2).for_each(|seed| check_file(&fresh, seed));
}

#[test]
fn the_metadata_and_the_indexes_move_to_a_folder_of_their_own_which_is_then_needed() {
    let cluster = Cluster::start_with(setup(1));
    write_file(&cluster.mount(1), 0);
    cluster.terminate(0);
    let fast = cluster.sandbox.path().join("fast");
    let start =
        || cluster.start_server_by(0, server_on(&cluster, &[0, 1]).arg("--metadata").arg(&fast));
    start();
    cluster.wait_healthy();
    write_file(&cluster.mount(1), 1);
    cluster.kill(&[0]);

    let databases = |folder| {
        succeed(Command::new("find").arg(folder).args(["-name", "*.redb", "-o", "-name", "index"]))
    };
    assert_eq!([0, 1].map(|disk| databases(folder(&cluster, disk))), ["", ""]);
    assert!(databases(fast.clone()).lines().count() >= 3);
    assert!(fail(&mut server_on(&cluster, &[0, 1])).contains("give it with --metadata"));
    assert!(fail(&mut server_on(&cluster, &[0, 0])).contains("give each disk one folder"));
    start();
    let fresh = cluster.mount(1);
    (0..2).for_each(|seed| check_file(&fresh, seed));
}

#[test]
fn a_disk_holds_more_than_the_largest_file_that_it_allows() {
    let cluster = Cluster::init(setup(1));
    let start = || {
        let server = cluster.server_command(0);
        let mut limited = Command::new("prlimit");
        limited.arg(format!("--fsize={}", 40 << 20)).arg(server.get_program());
        cluster.start_server_by(0, limited.args(server.get_args()));
        cluster.wait_healthy();
    };
    start();
    let mount = cluster.mount(1);
    (0..6).for_each(|seed| write_file(&mount, seed));
    cluster.kill(&[0]);
    start();
    let fresh = cluster.mount(1);
    (0..6).for_each(|seed| check_file(&fresh, seed));
}

#[test]
fn a_disk_may_pause_for_as_long_as_disk_timeout_says() {
    let settings = &[("disk_timeout", "80s")];
    let cluster = Cluster::init(Setup { settings, ..setup(1) });
    let [_, disk] = &[0, 1].map(|disk| Disk::at(folder(&cluster, disk), 256));
    start_all(&cluster, 1, &[0, 1]);
    let mount = cluster.mount(1);
    write_file(cluster.sandbox.path(), 0);
    let mut hang = disk.hang();
    // In a process of its own, or other tests would wait for the file each time they start one.
    let mut copy = Command::new("cp");
    let mut writer = copy.arg(cluster.sandbox.path().join("0")).arg(&*mount).spawn().unwrap();
    // Past the default.
    std::thread::sleep(std::time::Duration::from_secs(8));
    let has_waited = writer.try_wait().unwrap().is_none();
    assert!(hang.wait().unwrap().success() && writer.wait().unwrap().success() && has_waited);
    assert_eq!(report(&cluster, 1)["state"], "up");
    check_file(&cluster.mount(1), 0);
}
