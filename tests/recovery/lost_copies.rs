//! Disks that are lost or put back, while another server still has good copies.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use ringfs_harness::*;
use serde_json::Value;

const BLOCK: usize = 64 << 10;
const BLOCKS: usize = 30;

/// With small blocks, so that a small file has some in every server's chains.
fn start(servers: usize, witnesses: usize) -> Cluster {
    let init = &["--block-size", "64KiB"];
    Cluster::start_with(Setup { servers, witnesses, init, ..Setup::default() })
}

fn contents(seed: u64) -> Vec<u8> {
    random_bytes(seed, BLOCKS * BLOCK)
}

fn write(cluster: &Cluster, depth: u16, name: &str, bytes: &[u8]) {
    let mount = cluster.mount(depth);
    overwrite(&mount, name, bytes);
    mount.unmount();
}

fn overwrite(mount: &Path, name: &str, bytes: &[u8]) {
    let file = File::options().write(true).create(true).truncate(false).open(mount.join(name));
    let file = file.unwrap();
    file.write_all_at(bytes, 0).unwrap();
    file.sync_all().unwrap();
}

/// From each copy in turn, so that no stale mirror goes unseen.
fn assert_every_copy_is(cluster: &Cluster, name: &str, expected: &[u8], servers: [usize; 2]) {
    for server in servers {
        cluster.wait_healthy();
        cluster.terminate(server);
        assert!(fs::read(cluster.mount(2).join(name)).unwrap() == expected, "without s{server}");
        cluster.start_server(server);
    }
}

fn snapshot(cluster: &Cluster, server: usize) -> PathBuf {
    let copy = cluster.sandbox.path().join("snapshot");
    cluster.signal(server, Signal::SIGSTOP);
    succeed(Command::new("cp").arg("-a").arg(cluster.data(server)).arg(&copy));
    cluster.signal(server, Signal::SIGCONT);
    copy
}

fn put_back(cluster: &Cluster, server: usize, snapshot: &Path) {
    cluster.wipe(server);
    fs::rename(snapshot, cluster.data(server)).unwrap();
}

fn await_problem(cluster: &Cluster, words: &str) {
    wait_until(words, || cluster.status()["problems"].to_string().contains(words));
}

fn restart_accepting_loss(cluster: &Cluster, server: usize) {
    await_problem(cluster, "--accept-loss");
    cluster.kill(&[server]);
    cluster.start_server_by(server, cluster.server_command(server).arg("--accept-loss"));
}

fn salvage(cluster: &Cluster, arguments: &[&str]) -> Vec<Value> {
    let json = succeed(cluster.admin(&["salvage", "--json"]).args(arguments));
    serde_json::from_str::<Value>(&json).unwrap()["files"].as_array().unwrap().clone()
}

fn salvaged(cluster: &Cluster, inode: &Value) -> Vec<u8> {
    let folder = cluster.sandbox.path().join("salvaged").display().to_string();
    let files = salvage(cluster, &["copy", &folder, "--inode", &inode.to_string()]);
    fs::read(files[0]["copy"]["path"].as_str().unwrap()).unwrap()
}

#[test]
fn a_disk_that_does_not_return_from_an_orderly_shutdown_costs_nothing() {
    let cluster = start(5, 0);
    write(&cluster, 2, "file", &contents(1));
    (0..5).for_each(|server| cluster.terminate(server));
    cluster.wipe(1);
    // The blank one comes before the neighbour that has its blocks.
    (1..5).for_each(|server| cluster.start_server(server));
    cluster.wait_for_state(1, "up");
    cluster.start_server(0);
    assert_every_copy_is(&cluster, "file", &contents(1), [0, 1]);
}

#[test]
fn a_disk_that_dies_while_its_neighbour_reboots_costs_nothing() {
    let cluster = start(2, 3);
    write(&cluster, 2, "file", &contents(1));
    for server in [0, 1] {
        cluster.kill(&[server]);
        cluster.wait_for_state(server, "down");
    }
    cluster.start_server(0);
    assert!(fs::read(cluster.mount(2).join("file")).unwrap() == contents(1));
    cluster.wipe(1);
    cluster.start_server(1);
    assert_every_copy_is(&cluster, "file", &contents(1), [0, 1]);
}

#[test]
fn accepting_a_loss_keeps_what_is_current_and_sets_the_rest_aside() {
    let cluster = start(2, 3);
    write(&cluster, 2, "untouched", &contents(1));
    write(&cluster, 2, "changed", &contents(2));
    cluster.terminate(0);
    write(&cluster, 2, "changed", &contents(3)[..2 * BLOCK]);
    cluster.kill(&[1]);
    cluster.wipe(1);
    cluster.start_server(1);
    restart_accepting_loss(&cluster, 1);
    await_problem(&cluster, "the best copies that are left are on s0");
    cluster.start_server(0);
    assert_every_copy_is(&cluster, "untouched", &contents(1), [0, 1]);
    // Until a read meets a block that was given up.
    cluster.wait_healthy();

    let mount = cluster.mount(2);
    let file = File::open(mount.join("changed")).unwrap();
    let mut rest = vec![0; (BLOCKS - 2) * BLOCK];
    file.read_exact_at(&mut rest, 2 * BLOCK as u64).unwrap();
    assert!(rest == contents(2)[2 * BLOCK..]);
    for at in [0, BLOCK as u64] {
        assert_eq!(file.read_at(&mut rest[..9], at).unwrap_err().raw_os_error(), Some(libc::EIO));
    }
    drop(file);
    let warns = || cluster.status()["warnings"].to_string().contains("ringfs salvage");
    assert!(warns());
    let files = salvage(&cluster, &["list"]);
    assert_eq!((files.len(), &files[0]["path"]), (1, &"/changed".into()));
    assert_eq!(files[0]["doubtful_blocks"], 2);
    assert!(salvaged(&cluster, &files[0]["inode"]) == contents(2));
    let folder = cluster.sandbox.path().join("salvaged").display().to_string();
    assert!(fail(&mut cluster.admin(&["salvage", "copy", &folder])).contains("exists"));

    fs::remove_file(mount.join("changed")).unwrap();
    wait_until("the warning ends with the file", || !warns());
    assert!(fail(&mut cluster.admin(&["salvage", "discard"])).contains("--all"));
    assert_eq!(salvage(&cluster, &["discard", "--all"])[0]["freed_blocks"], 2);
    assert!(salvage(&cluster, &["list"]).is_empty());
}

#[test]
fn a_folder_that_is_put_back_serves_no_old_byte_and_overwrites_no_mirror() {
    let cluster = start(5, 0);
    let mount = cluster.mount(2);
    overwrite(&mount, "file", &contents(1));
    let earlier = snapshot(&cluster, 0);
    cluster.wait_healthy();
    overwrite(&mount, "file", &contents(2));
    overwrite(&mount, "later", &contents(3));
    mount.unmount();
    cluster.kill(&[0, 1, 2, 3, 4]);
    put_back(&cluster, 0, &earlier);

    // Neither of its neighbours is there to contradict it.
    [0, 2, 3].into_iter().for_each(|server| cluster.start_server(server));
    await_problem(&cluster, "put back to an earlier state");
    let reader = cluster.mount_with(&["-o", "timeout=1"]);
    let on_s0 = reader.blocks("file").iter().position(|block| block["home"] == "s0").unwrap();
    let read =
        File::open(reader.join("file")).unwrap().read_at(&mut [0; 9], (on_s0 * BLOCK) as u64);
    assert_eq!(read.unwrap_err().raw_os_error(), Some(libc::EIO));

    [1, 4].into_iter().for_each(|server| cluster.start_server(server));
    wait_until("status warns", || {
        cluster.status()["warnings"].to_string().contains("earlier state")
    });
    assert_every_copy_is(&cluster, "file", &contents(2), [0, 1]);
    assert!(fs::read(cluster.mount(2).join("later")).unwrap() == contents(3));
}

#[test]
fn a_folder_that_is_put_back_with_last_copies_waits_and_then_gives_them_up_for_salvage() {
    let cluster = start(1, 2);
    write(&cluster, 1, "file", &contents(1));
    let earlier = snapshot(&cluster, 0);
    cluster.wait_healthy();
    write(&cluster, 1, "file", &contents(2));
    cluster.terminate(0);
    let latest = cluster.sandbox.path().join("latest");
    fs::rename(cluster.data(0), &latest).unwrap();
    succeed(Command::new("cp").arg("-a").arg(&earlier).arg(cluster.data(0)));
    cluster.start_server(0);
    await_problem(&cluster, "start it on its latest folder");
    cluster.kill(&[0]);
    put_back(&cluster, 0, &latest);
    cluster.start_server(0);
    assert!(fs::read(cluster.mount(1).join("file")).unwrap() == contents(2));

    cluster.terminate(0);
    put_back(&cluster, 0, &earlier);
    cluster.start_server(0);
    await_problem(&cluster, "was put back to an earlier state");
    restart_accepting_loss(&cluster, 0);
    cluster.wait_healthy();
    let read = fs::read(cluster.mount(1).join("file"));
    assert_eq!(read.unwrap_err().raw_os_error(), Some(libc::EIO));
    assert!(salvaged(&cluster, &salvage(&cluster, &["list"])[0]["inode"]) == contents(1));
}

#[test]
fn the_folder_that_an_earlier_one_replaced_is_out_of_date_in_its_turn() {
    let cluster = start(2, 3);
    let earlier = snapshot(&cluster, 0);
    cluster.wait_healthy();
    // Far more changes than the earlier folder will ever have had.
    let mount = cluster.mount(2);
    (0..200).for_each(|seed| overwrite(&mount, "file", &random_bytes(seed, 100)));
    mount.unmount();
    cluster.terminate(0);
    let replaced = cluster.sandbox.path().join("replaced");
    fs::rename(cluster.data(0), &replaced).unwrap();
    fs::rename(earlier, cluster.data(0)).unwrap();
    cluster.start_server(0);
    cluster.wait_healthy();
    write(&cluster, 2, "file", b"new");

    cluster.kill(&[0, 1]);
    put_back(&cluster, 0, &replaced);
    cluster.start_server(0);
    await_problem(&cluster, "put back to an earlier state");
    let read = fs::read(cluster.mount_with(&["-o", "timeout=1"]).join("file"));
    assert_eq!(read.unwrap_err().raw_os_error(), Some(libc::EIO));
    cluster.start_server(1);
    assert_eq!(fs::read(cluster.mount(2).join("file")).unwrap()[..3], *b"new");
}

#[test]
fn a_disk_that_turns_up_after_it_was_given_up_has_its_blocks_set_aside() {
    let cluster = start(2, 3);
    cluster.mount(2).unmount();
    cluster.terminate(0);
    write(&cluster, 2, "file", &contents(1));
    cluster.terminate(1);
    let found = cluster.sandbox.path().join("found");
    fs::rename(cluster.data(1), &found).unwrap();
    (0..2).for_each(|server| cluster.start_server(server));
    restart_accepting_loss(&cluster, 1);
    cluster.wait_healthy();

    cluster.terminate(1);
    put_back(&cluster, 1, &found);
    cluster.start_server(1);
    cluster.wait_healthy();
    assert!(salvaged(&cluster, &salvage(&cluster, &["list"])[0]["inode"]) == contents(1));
}

#[test]
fn a_start_on_an_earlier_folder_does_not_disown_the_latest_while_it_may_be_needed() {
    let cluster = start(2, 3);
    let earlier = snapshot(&cluster, 0);
    cluster.wait_healthy();
    write(&cluster, 2, "file", &contents(1));
    cluster.kill(&[0, 1]);
    cluster.wipe(1);
    let latest = cluster.sandbox.path().join("latest");
    fs::rename(cluster.data(0), &latest).unwrap();
    fs::rename(earlier, cluster.data(0)).unwrap();
    cluster.start_server(0);
    await_problem(&cluster, "start it on its latest folder");
    cluster.kill(&[0]);
    put_back(&cluster, 0, &latest);
    (0..2).for_each(|server| cluster.start_server(server));
    cluster.wait_healthy();
    assert!(fs::read(cluster.mount(2).join("file")).unwrap() == contents(1));
}

#[test]
fn of_two_servers_the_first_to_stop_brings_every_block_back() {
    let cluster = start(2, 0);
    write(&cluster, 2, "file", &contents(1));
    (0..2).for_each(|server| cluster.terminate(server));
    cluster.wipe(1);
    succeed(&mut crate::offline(&cluster, 0, &["recover", "--lost", "s1"]));
    (0..2).for_each(|server| cluster.start_server(server));
    cluster.wait_healthy();
    assert!(fs::read(cluster.mount(2).join("file")).unwrap() == contents(1));
}
