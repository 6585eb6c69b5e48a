//! Each mistake gets one line with the cause and the remedy, and changes nothing.

use std::fs;
use std::net::UdpSocket;
use std::path::Path;
use std::process::Command;

use ringfs_harness::*;

#[track_caller]
fn assert_refused(command: &mut Command, cause: &str, remedy: &str) {
    let message = fail(command);
    assert_eq!(message.lines().count(), 1, "{message}");
    assert!(message.contains(cause) && message.contains(remedy), "{message}");
}

fn mount(config: &Path, point: &Path, arguments: &[&str]) -> Command {
    let mut command = ringfs(["mount"]);
    command.arg(config).arg(point).args(arguments);
    command
}

fn mounts_on(point: &Path) -> usize {
    fs::read_to_string("/proc/mounts").unwrap().matches(&format!(" {} ", point.display())).count()
}

#[test]
fn a_mount_that_cannot_work_is_refused() {
    let cluster = Cluster::start(3);
    let (config, point) = (cluster.config("client"), cluster.sandbox.path().join("point"));
    assert_refused(&mut mount(&config, &point, &[]), "does not exist", "mkdir");
    assert!(!point.exists());

    fs::create_dir(&point).unwrap();
    for depth in ["0", "4"] {
        let cause = format!("mirror depth {depth} is not possible");
        assert_refused(
            &mut mount(&config, &point, &["--mirror-depth", depth]),
            &cause,
            "from 1 to 3",
        );
    }
    assert_refused(&mut mount(&config, &point, &["-o", "fast"]), "unknown mount option", "--help");
    assert_eq!(cluster.status()["classes"], serde_json::json!([]));

    let busy = cluster.mount(2);
    assert_refused(&mut mount(&config, &busy, &[]), "is busy", "unmount");
    assert_eq!(mounts_on(&busy), 1);

    cluster.kill(&[0, 1, 2]);
    assert_refused(
        &mut mount(&config, &point, &["-o", "wait=1"]),
        "unreachable",
        "start the servers",
    );
    assert_eq!(mounts_on(&point), 0);
}

#[test]
fn another_clusters_certificate_is_refused() {
    let ours = Cluster::start(1);
    let theirs = Cluster::init(Setup { servers: 1, ..Setup::default() });
    let config = theirs.config("client");
    fs::write(
        &config,
        fs::read_to_string(&config).unwrap().replace(&theirs.address(0), &ours.address(0)),
    )
    .unwrap();
    let point = theirs.sandbox.path().join("point");
    fs::create_dir(&point).unwrap();
    assert_refused(&mut mount(&config, &point, &[]), "another cluster", "use a file");
    assert_eq!(ours.status()["mounts"], 0);
}

#[test]
fn a_server_that_cannot_work_is_refused() {
    let cluster = Cluster::init(Setup { servers: 2, ..Setup::default() });
    let squatter = UdpSocket::bind(cluster.address(0)).unwrap();
    assert_refused(&mut cluster.server_command(0), "is in use", "stop the process");
    assert!(!cluster.data(0).exists());
    drop(squatter);

    (0..2).for_each(|server| cluster.start_server(server));
    cluster.wait_healthy();
    cluster.terminate(1);
    let identity = || fs::read_to_string(cluster.data(1).join("identity")).unwrap();
    let before = identity();
    let on_folder = |name: &str, server| {
        let mut command = ringfs(["server"]);
        command.arg(cluster.config(name)).arg("--data").arg(cluster.data(server));
        command
    };
    assert_refused(&mut on_folder("s1", 0), "in use by another process", "--data");
    cluster.kill(&[0]);
    assert_refused(&mut on_folder("s0", 1), "belongs to server \"s1\"", "own folder");
    assert_eq!(identity(), before);

    let future = format!("ringfs-format 7\n{}", before.split_once('\n').unwrap().1);
    fs::write(cluster.data(1).join("identity"), future).unwrap();
    assert_refused(&mut cluster.server_command(1), "format version 7", "the release that wrote it");
    fs::write(cluster.data(1).join("identity"), before).unwrap();
    (0..2).for_each(|server| cluster.start_server(server));
    cluster.wait_healthy();
}

#[test]
fn init_never_overwrites_a_cluster() {
    let cluster = Cluster::init(Setup { servers: 1, ..Setup::default() });
    let before = fs::read(cluster.config("admin")).unwrap();
    let mut init = ringfs(["init", "--server", "other=127.0.0.1:7400"]);
    assert_refused(init.arg(cluster.config("admin").parent().unwrap()), "exists", "empty folder");
    assert_eq!(fs::read(cluster.config("admin")).unwrap(), before);
    assert!(!cluster.config("other").exists());
}
