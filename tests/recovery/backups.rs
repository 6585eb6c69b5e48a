//! Scheduled backups, and their verification.

use std::fs;

use ringfs_common::wire::notice::Severity;
use ringfs_harness::*;
use serde_json::Value;

use crate::offline;
use crate::support::*;

/// Newest first.
fn listed(cluster: &Cluster) -> Vec<Value> {
    let json = succeed(&mut cluster.admin(&["metadata", "backups", "--json"]));
    serde_json::from_str::<Value>(&json).unwrap()["backups"].as_array().unwrap().clone()
}

/// Waits until every server has backed up all that it has, and returns the files.
fn current(cluster: &Cluster) -> Vec<String> {
    let mut paths = Vec::new();
    wait_until("every server has a current backup", || {
        let current = listed(cluster).into_iter().filter(|file| file["current"] == true);
        paths = current.map(|file| file["path"].as_str().unwrap().to_owned()).collect();
        paths.len() == 3
    });
    paths.sort();
    paths
}

#[test]
fn each_voter_keeps_a_few_verified_backups_that_bring_every_file_back() {
    let settings = &[("backup_interval", "200ms"), ("backup_keep", "2")];
    let cluster = Cluster::start_with(Setup { servers: 3, settings, ..Setup::default() });
    for seed in 1..=3 {
        add_files(&cluster, &[seed]);
        current(&cluster);
    }
    wait_until("each keeps two", || listed(&cluster).len() == 6);

    // An idle server makes no more, unless its newest has rotted.
    let rotten = current(&cluster).remove(0);
    let mut bytes = fs::read(&rotten).unwrap();
    let last_row = bytes.len() - 12;
    bytes[last_row] ^= 1;
    let copy = cluster.sandbox.path().join("copy");
    for path in [&copy, &rotten.clone().into()] {
        fs::write(path, &bytes).unwrap();
    }
    assert!(fail(ringfs(["metadata", "verify"]).arg(&copy)).contains("fails its checksum"));
    wait_until("it is made again", || current(&cluster)[0] != rotten);

    let folder = cluster.data(1).join("backups");
    fs::rename(&folder, folder.with_extension("moved")).unwrap();
    fs::write(&folder, "in the way").unwrap();
    assert_eq!(await_notice(&cluster, "backup_failed", "server s1")["problem"], false);
    fs::remove_file(&folder).unwrap();
    wait_until("the warning is gone", || cluster.status()["notices"] == serde_json::json!([]));

    let backup = copy.display().to_string();
    fs::copy(&current(&cluster)[2], &backup).unwrap();
    cluster.kill(&[1, 2]);
    assert_eq!(await_own_notice(&cluster, 0, "backup_overdue"), Severity::Warning);
    cluster.kill(&[0]);
    let json = succeed(&mut ringfs(["metadata", "verify", &backup, "--json"]));
    let summary: Value = serde_json::from_str(&json).unwrap();
    assert!(
        summary["sound"] == true && summary["files"] == 3 && summary["made_on"] == "s2",
        "{json}"
    );
    for server in [0, 1] {
        succeed(&mut offline(&cluster, server, &["discard"]));
    }
    succeed(&mut offline(&cluster, 2, &["restore", &backup]));
    start(&cluster, 0..3);
    assert_files(&cluster, &[1, 2, 3]);
}
