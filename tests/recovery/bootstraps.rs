//! Servers that are all started on empty folders, as when their disks are not mounted.

use std::fs;

use ringfs_harness::*;

use crate::offline;
use crate::support::*;

/// Exchanges a stopped server's folder with the one that is kept beside it. Either may be missing.
fn swap(cluster: &Cluster, server: usize) {
    let data = cluster.data(server);
    let (other, between) = (data.with_extension("other"), data.with_extension("between"));
    for (from, to) in [(&data, &between), (&other, &data), (&between, &other)] {
        if from.exists() {
            fs::rename(from, to).unwrap();
        }
    }
}

fn restart_swapped(cluster: &Cluster, servers: &[usize]) {
    cluster.kill(servers);
    servers.iter().for_each(|&server| swap(cluster, server));
    start(cluster, servers.iter().copied());
}

fn identity(cluster: &Cluster, server: usize) -> String {
    fs::read_to_string(cluster.data(server).join("identity")).unwrap_or_default()
}

fn id(cluster: &Cluster, server: usize) -> Option<String> {
    identity(cluster, server)
        .lines()
        .find_map(|line| line.strip_prefix("bootstrap "))
        .map(Into::into)
}

#[test]
fn real_folders_that_come_back_one_at_a_time_keep_every_byte() {
    let cluster = Cluster::start(3);
    add_files(&cluster, &[1, 2]);
    restart_swapped(&cluster, &[0, 1, 2]);
    cluster.wait_healthy();
    // These take the same inode numbers, and the restart gives the second cluster the later term.
    add_files(&cluster, &[7, 8, 9]);
    cluster.kill(&[0, 1, 2]);
    start(&cluster, 0..3);
    cluster.wait_healthy();
    let second_mount = cluster.mount_with(&["-o", "timeout=3"]);

    restart_swapped(&cluster, &[0]);
    let notice = await_notice(&cluster, "two_bootstraps", "has s1, s2, with 3 files");
    let what = notice["what"].as_str().unwrap();
    let real = format!("(id {}) has s0, with 2 files", id(&cluster, 0).unwrap());
    assert!(notice["problem"] == true && what.contains(&real), "{what}");
    await_log(&cluster, 0, &real);
    assert_holds(&second_mount, &[7, 8, 9]);
    restart_swapped(&cluster, &[1]);
    await_notice(&cluster, "two_bootstraps", "has s0, s1, with 2 files");
    restart_swapped(&cluster, &[2]);
    assert_files(&cluster, &[1, 2]);
    assert!(fs::write(second_mount.join("1"), "stray").is_err());
    assert!(cluster.sandbox.log(&second_mount.name).contains("not using it"));
    second_mount.signal(Signal::SIGKILL);

    // The second cluster is whole too, and the other order does no more harm.
    restart_swapped(&cluster, &[0, 1, 2]);
    assert_files(&cluster, &[7, 8, 9]);
    restart_swapped(&cluster, &[2]);
    await_notice(&cluster, "two_bootstraps", "has s0, s1, with 3 files");

    // With both in reach, an empty folder waits until one is left.
    cluster.kill(&[0]);
    cluster.wipe(0);
    cluster.start_server(0);
    await_log(&cluster, 0, "the empty folders of s0 wait");
    assert_eq!(id(&cluster, 0), None);
    restart_swapped(&cluster, &[1]);
    wait_until("the empty folder has joined", || id(&cluster, 0).is_some());
    assert_eq!(id(&cluster, 0), id(&cluster, 1));
    assert_files(&cluster, &[1, 2]);
    assert!(cluster.scrub(&["--wait"]).0);
}

#[test]
fn a_running_mount_prevents_a_second_first_start() {
    let cluster = Cluster::start(3);
    let mount = cluster.mount(2);
    write_synced(&mount, 1);
    cluster.kill(&[0, 1, 2]);
    (0..3).for_each(|server| swap(&cluster, server));
    start(&cluster, [1, 2]);
    await_log(&cluster, 1, "knows this cluster");
    wait_until("status says so", || {
        cluster.status()["problems"].to_string().contains("knows this")
    });
    cluster.start_server(0);
    await_log(&cluster, 0, "knows this cluster");
    fail(&mut cluster.admin(&["status"]));
    assert!((0..3).all(|server| id(&cluster, server).is_none()));
    restart_swapped(&cluster, &[0, 1, 2]);
    cluster.wait_healthy();
    write_synced(&mount, 2);
    assert_files(&cluster, &[1, 2]);
}

#[test]
fn folders_without_an_id_find_it_and_join_no_other_first_start() {
    let (cluster, all) = (Cluster::start(6), [0, 1, 2, 3, 4, 5]);
    add_files(&cluster, &[1, 2, 3]);
    let real = id(&cluster, 0);
    cluster.kill(&all);
    // Like a server that never voted, it has no namespace to find the id in.
    succeed(&mut offline(&cluster, 5, &["discard"]));
    for server in all {
        let former: Vec<_> = identity(&cluster, server).lines().take(5).map(String::from).collect();
        fs::write(cluster.data(server).join("identity"), former.join("\n") + "\n").unwrap();
        swap(&cluster, server);
    }
    start(&cluster, all);
    cluster.wait_healthy();
    restart_swapped(&cluster, &[5]);
    await_notice(&cluster, "two_bootstraps", "under ringfs 0.1.0 has s5");
    restart_swapped(&cluster, &[0]);
    await_notice(&cluster, "two_bootstraps", "has s0, s5, with 3 files");
    restart_swapped(&cluster, &[1, 2, 3, 4]);
    assert_files(&cluster, &[1, 2, 3]);
    wait_until("all have stored the id", || all.iter().all(|&server| id(&cluster, server) == real));
}

#[test]
fn a_backup_is_restored_only_among_folders_of_its_own_first_start() {
    let cluster = Cluster::start(2);
    let mount = cluster.mount(2);
    fs::create_dir(mount.join("directory")).unwrap();
    mount.unmount();
    let (backup, real) = (back_up(&cluster, "backup"), id(&cluster, 0));

    // This first start is cut short as soon as it has an id.
    restart_swapped(&cluster, &[0, 1]);
    wait_until("the id is drawn", || id(&cluster, 0).is_some());
    cluster.kill(&[0, 1]);
    start(&cluster, 0..2);
    cluster.wait_healthy();
    cluster.kill(&[0, 1]);
    let refusal = fail(&mut offline(&cluster, 1, &["restore", &backup, "--discard-newer"]));
    assert!(
        refusal.contains(&format!("(id {}), and this folder", real.clone().unwrap())),
        "{refusal}"
    );

    (0..2).for_each(|server| cluster.wipe(server));
    succeed(&mut offline(&cluster, 1, &["restore", &backup]));
    for server in 0..2 {
        cluster.start_server_by(server, cluster.server_command(server).arg("--accept-loss"));
    }
    cluster.wait_healthy();
    assert_eq!([id(&cluster, 0), id(&cluster, 1)], [real.clone(), real]);
    assert!(cluster.mount(2).join("directory").is_dir());
}
