//! A restore takes effect or is cancelled.

use std::fs;
use std::io::Write;

use ringfs_common::wire::notice::Severity;
use ringfs_harness::*;

use crate::offline;
use crate::support::*;

/// Has the file 1 in its backup, and the file 2 since.
fn cluster_with_backup() -> (Cluster, String) {
    let cluster = Cluster::start(3);
    add_files(&cluster, &[1]);
    let backup = back_up(&cluster, "backup");
    add_files(&cluster, &[2]);
    (cluster, backup)
}

#[test]
fn a_restore_on_one_server_of_a_sound_cluster_is_cancelled_for_good() {
    let (cluster, backup) = cluster_with_backup();
    stop(&cluster, 0..3);
    succeed(&mut offline(&cluster, 0, &["restore", &backup, "--discard-newer"]));
    start(&cluster, [1, 2]);
    cluster.leader();
    cluster.start_server(0);
    cluster.wait_healthy();
    add_files(&cluster, &[3]);

    // The old majority is gone while this disk is replaced.
    cluster.wait_healthy();
    cluster.kill(&[1]);
    cluster.wipe(1);
    cluster.start_server(1);
    assert_files(&cluster, &[1, 2, 3]);
    cluster.kill(&[0, 1, 2]);
    start(&cluster, 0..3);
    assert_files(&cluster, &[1, 2, 3]);

    await_log(&cluster, 0, "is cancelled");
    let notice = await_notice(&cluster, "recovery_cancelled", "has a leader");
    assert_eq!(notice["problem"], false);
    fs::remove_dir_all(notice["next"].as_str().unwrap().split('"').nth(1).unwrap()).unwrap();
    wait_until("the warning is gone", || cluster.status()["notices"] == serde_json::json!([]));
}

#[test]
fn discard_newer_spares_what_changed_after_it_was_given() {
    let (cluster, backup) = cluster_with_backup();
    let restore = ["restore", &backup, "--discard-newer", "--lost", "s2"];
    stop(&cluster, [0]);
    succeed(&mut offline(&cluster, 0, &restore));
    add_files(&cluster, &[3]);
    // The restoring server never sees the leader.
    cluster.kill(&[1, 2]);
    start(&cluster, [0, 1]);
    await_notice(&cluster, "recovery_cancelled", "after the command was given");
    cluster.start_server(2);
    assert_files(&cluster, &[1, 2, 3]);

    // Given again, it covers those changes too.
    cluster.kill(&[0, 1, 2]);
    succeed(&mut offline(&cluster, 0, &restore));
    start(&cluster, [0, 1]);
    await_log(&cluster, 0, "the recovery is complete");
    cluster.start_server(2);
    assert_files(&cluster, &[1]);
    assert_eq!(cluster.status()["notices"], serde_json::json!([]));
}

/// Runs the commands under a heading of docs/recovery.md.
fn follow(cluster: &Cluster, heading: &str, file: &str) {
    let page = include_str!("../../docs/recovery.md");
    let section = page.split_once(heading).unwrap().1.split("\n#").next().unwrap();
    let commands = section.lines().filter_map(|line| line.trim().strip_prefix("ringfs metadata "));
    let commands: Vec<_> = commands.filter(|line| line.contains("--data")).collect();
    assert!(!commands.is_empty());
    for line in commands {
        let words = line.split(' ').map(|word| match word.strip_prefix("DIR/") {
            Some(name) => cluster.config(name.trim_end_matches(".toml")).into_os_string(),
            None if word.starts_with("/backups/") => file.into(),
            None if word.starts_with("PATH/") => cluster.sandbox.path().join(&word[5..]).into(),
            None => word.into(),
        });
        succeed(ringfs(["metadata"]).args(words));
    }
}

#[test]
fn the_documented_rollback_works_in_any_order_and_can_be_undone() {
    let (cluster, backup) = cluster_with_backup();
    let roll_back = |file: &str| {
        stop(&cluster, 0..3);
        follow(&cluster, "## Roll a healthy cluster back", file);
    };
    roll_back(&backup);
    start(&cluster, [1, 2]);
    // They have had time to elect a leader, and to be restarted.
    fail(&mut cluster.admin(&["status"]));
    stop(&cluster, [1]);
    start(&cluster, [1, 0]);
    assert_files(&cluster, &[1]);

    stop(&cluster, 0..3);
    let replaced = cluster.sandbox.path().join("replaced").display().to_string();
    follow(&cluster, "### Undo a rollback", &replaced);
    follow(&cluster, "## Roll a healthy cluster back", &replaced);
    cluster.start_server(0);
    await_log(&cluster, 0, "the recovery waits");
    assert_eq!(await_own_notice(&cluster, 0, "recovery_pending"), Severity::Problem);
    start(&cluster, [2, 1]);
    assert_files(&cluster, &[1, 2]);
}

#[test]
fn undoing_a_restore_brings_back_what_it_trimmed() {
    let (cluster, data) = (Cluster::start(1), random_bytes(1, (2 << 20) + 5000));
    let backups = [5000, data.len()].map(|size| {
        let mount = cluster.mount(1);
        let file = fs::File::options().append(true).create(true).open(mount.join("file")).unwrap();
        (&file).write_all(&data[file.metadata().unwrap().len() as usize..size]).unwrap();
        drop(file);
        mount.unmount();
        (back_up(&cluster, &size.to_string()), size)
    });
    for (backup, size) in backups {
        cluster.terminate(0);
        succeed(&mut offline(&cluster, 0, &["restore", &backup]));
        cluster.start_server(0);
        cluster.wait_healthy();
        let mount = cluster.mount(1);
        assert!(fs::read(mount.join("file")).unwrap() == data[..size]);
        // A write waits until the file has been trimmed.
        fs::File::options()
            .write(true)
            .open(mount.join("file"))
            .unwrap()
            .write_all(&data[..1])
            .unwrap();
        mount.unmount();
    }
}

#[test]
fn a_waiting_restore_can_be_given_up() {
    let cluster = Cluster::start(2);
    let backup = back_up(&cluster, "backup");
    add_files(&cluster, &[1]);
    cluster.kill(&[0, 1]);
    for _ in 0..2 {
        succeed(&mut offline(&cluster, 0, &["restore", &backup, "--discard-newer"]));
    }
    succeed(&mut offline(&cluster, 0, &["cancel"]));
    assert!(fail(&mut offline(&cluster, 0, &["cancel"])).contains("no restore"));
    start(&cluster, 0..2);
    assert_files(&cluster, &[1]);
}
