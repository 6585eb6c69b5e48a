//! The steps of docs/recovery.md, with real servers and real mounts.

mod accidents;
mod backups;
mod bootstraps;
mod lost_copies;
mod restores;
mod support;

use std::fs;
use std::io::Write;
use std::process::Command;

use ringfs_harness::{Cluster, fail, random_bytes, ringfs, succeed, wait_until};
use serde_json::Value;

fn offline(cluster: &Cluster, server: usize, arguments: &[&str]) -> Command {
    let mut command = ringfs(["metadata"]);
    command.args(arguments).arg(cluster.config(&format!("s{server}")));
    command.arg("--data").arg(cluster.data(server));
    command
}

#[test]
fn one_voter_of_three_brings_every_file_back() {
    let cluster = Cluster::start(3);
    let contents = random_bytes(1, 5 << 20);
    let mount = cluster.mount(3);
    fs::write(mount.join("file"), &contents).unwrap();
    mount.unmount();
    assert!(fail(&mut offline(&cluster, 0, &["recover"])).contains("in use"));
    cluster.kill(&[0, 1, 2]);

    let position = |&server: &usize| {
        let json = succeed(&mut offline(&cluster, server, &["inspect", "--json"]));
        let held: Value = serde_json::from_str(&json).unwrap();
        (held["term"].as_u64().unwrap(), held["index"].as_u64().unwrap())
    };
    let survivor = (0..3).max_by_key(position).unwrap();
    let (wiped, returning) = ((survivor + 1) % 3, (survivor + 2) % 3);
    let mut recover = offline(&cluster, survivor, &["recover"]);
    succeed(recover.args(["--lost", &format!("s{wiped}"), "--lost", &format!("s{returning}")]));
    cluster.start_server(survivor);
    cluster.wait_for_state(survivor, "up");
    let mount = cluster.mount(3);
    assert!(fs::read(mount.join("file")).unwrap() == contents);
    let newer = random_bytes(2, 3 << 20);
    fs::write(mount.join("file"), &newer).unwrap();
    mount.unmount();

    cluster.wipe(wiped);
    cluster.start_server(wiped);
    cluster.start_server(returning);
    cluster.wait_healthy();
    wait_until("all three vote", || {
        (0..3).all(|server| cluster.server_status(server)["role"] != "non_voter")
    });
    cluster.terminate(survivor);
    assert!(fs::read(cluster.mount(3).join("file")).unwrap() == newer);
}

#[test]
fn an_old_backup_gives_the_old_names_with_todays_blocks() {
    let cluster = Cluster::start(3);
    let old = random_bytes(1, (2 << 20) + 100);
    let mount = cluster.mount(2);
    for name in ["kept", "extended", "rewritten", "deleted", "deepened"] {
        fs::write(mount.join(name), &old).unwrap();
    }
    // With a hole in it, the file's size alone cannot tell that a block is missing.
    fs::File::options().write(true).open(mount.join("deleted")).unwrap().set_len(9 << 20).unwrap();
    mount.unmount();
    let backup = cluster.sandbox.path().join("backup").display().to_string();
    succeed(&mut cluster.admin(&["metadata", "backup", &backup]));

    succeed(ringfs(["depth"]).arg(cluster.mount(2).join("deepened")).arg("3"));
    // The server that is restored misses these writes, and its backup says that it is current.
    cluster.terminate(0);
    let mount = cluster.mount(2);
    let new = random_bytes(2, old.len());
    fs::write(mount.join("rewritten"), &new).unwrap();
    fs::write(mount.join("created"), &new).unwrap();
    fs::File::options().append(true).open(mount.join("extended")).unwrap().write_all(&new).unwrap();
    fs::remove_file(mount.join("deleted")).unwrap();
    mount.unmount();
    wait_until("the deleted file is freed", || files(&cluster) == 5);
    cluster.kill(&[1, 2]);
    for server in [1, 2] {
        fs::write(cluster.data(server).join("metadata/era-0/namespace.redb"), "damaged").unwrap();
    }
    // One is told of its damage, and the other finds it.
    succeed(&mut offline(&cluster, 1, &["discard"]));
    succeed(&mut offline(&cluster, 0, &["restore", &backup]));
    (0..3).for_each(|server| cluster.start_server(server));
    cluster.wait_healthy();

    let mount = cluster.mount(2);
    assert!(fs::read(mount.join("kept")).unwrap() == old);
    assert!(fs::read(mount.join("rewritten")).unwrap() == new);
    assert!(!mount.join("created").exists());
    assert_eq!(fs::read(mount.join("deleted")).unwrap_err().raw_os_error(), Some(libc::EIO));
    let extended = fs::File::options().write(true).open(mount.join("extended")).unwrap();
    extended.set_len(2 * old.len() as u64).unwrap();
    assert!(fs::read(mount.join("extended")).unwrap() == [&old[..], &vec![0; old.len()]].concat());
    fs::write(mount.join("rewritten"), &old).unwrap();
    assert!(fs::read(cluster.mount(2).join("rewritten")).unwrap() == old);

    // The blocks of "created", and those that "deepened" has at a depth that it no longer has.
    let (is_clean, report) = cluster.scrub(&["--wait"]);
    assert_eq!(report["blocks_freed"], 6);
    let damaged = report["damaged_files"].as_array().unwrap().iter();
    let damaged: Vec<_> = damaged.map(|file| file["path"].as_str().unwrap()).collect();
    assert_eq!((is_clean, damaged), (false, vec!["/deleted", "/deepened"]));
    assert_eq!(report["blocks_damaged"], 6);

    // No user deleted what the restore has orphaned or trimmed.
    let salvaged = cluster.sandbox.path().join("salvaged");
    // Of "deleted", only the server that missed the delete has blocks.
    assert!(fail(cluster.admin(&["salvage", "copy"]).arg(&salvaged)).contains("no copy"));
    assert!(fs::read(salvaged.join("files/deepened")).unwrap() == old);
    assert!(fs::read(salvaged.join("files/extended")).unwrap() == [&old[..], &new].concat());
    let orphan = fs::read_dir(salvaged.join("inodes")).unwrap().next().unwrap().unwrap();
    assert!(fs::read(orphan.path()).unwrap() == new);
}

fn files(cluster: &Cluster) -> u64 {
    let status = cluster.status();
    let classes = status["classes"].as_array().into_iter().flatten();
    classes.filter_map(|class| class["files"].as_u64()).sum()
}
