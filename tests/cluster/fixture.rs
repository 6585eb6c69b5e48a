//! Data stored in any format version must open whole in every later release.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;

use ringfs_common::cluster::level::Level;
use ringfs_harness::*;

const SETUP: Setup = Setup {
    servers: 3,
    witnesses: 0,
    init: &["--block-size", "64KiB"],
    settings: &[],
    has_hosts: false,
};

fn archive(level: Level) -> String {
    format!("{}/tests/cluster/format-{level}.tar.gz", env!("CARGO_MANIFEST_DIR"))
}

/// It compresses well, and owes nothing to a library that could change.
fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|at| (at % 251 + at / 4096) as u8).collect()
}

fn tell(path: &Path, name: &str, value: &str) {
    succeed(Command::new("setfattr").args(["-n", name, "-v", value]).arg(path));
}

fn ask(path: &Path, name: &str) -> String {
    succeed(Command::new("getfattr").args(["--only-values", "-n", name]).arg(path))
}

fn fill(root: &Path) {
    fs::create_dir(root.join("folder")).unwrap();
    fs::write(root.join("folder/striped"), pattern(500_000)).unwrap();
    fs::hard_link(root.join("folder/striped"), root.join("link")).unwrap();
    fs::set_permissions(root.join("link"), fs::Permissions::from_mode(0o640)).unwrap();
    symlink("folder/striped", root.join("symlink")).unwrap();
    tell(&root.join("link"), "user.colour", "green");
    let sparse = File::create(root.join("sparse")).unwrap();
    sparse.write_all_at(b"far and cut", 1 << 33).unwrap();
    sparse.set_len((1 << 33) + 3).unwrap();
    tell(&root.join("folder"), "ringfs.depth", "3");
    fs::write(root.join("folder/deep"), pattern(100)).unwrap();
}

fn check(root: &Path) {
    let mut names: Vec<_> =
        fs::read_dir(root).unwrap().map(|entry| entry.unwrap().file_name()).collect();
    names.sort();
    assert_eq!(names, ["folder", "last", "link", "sparse", "symlink"]);
    assert!(fs::read(root.join("symlink")).unwrap() == pattern(500_000));
    let linked = fs::metadata(root.join("link")).unwrap();
    assert_eq!((linked.nlink(), linked.mode() & 0o777), (2, 0o640));
    assert_eq!(ask(&root.join("link"), "user.colour"), "green");
    let mut end = [1; 8];
    assert_eq!(
        File::open(root.join("sparse")).unwrap().read_at(&mut end, (1 << 33) - 2).unwrap(),
        5
    );
    assert_eq!(end[..5], *b"\0\0far");
    assert_eq!(ask(&root.join("folder/deep"), "ringfs.depth"), "3");
    assert_eq!(fs::read(root.join("folder/deep")).unwrap(), pattern(100));
    assert_eq!(fs::read(root.join("last")).unwrap(), pattern(70_000));
}

#[test]
fn folders_of_every_format_open_whole() {
    (Level::FIRST.0..=Level::LATEST.0).map(Level).for_each(open_whole);
}

fn open_whole(level: Level) {
    let cluster = Cluster::init(SETUP);
    succeed(
        Command::new("tar").arg("-xzf").arg(archive(level)).arg("-C").arg(cluster.sandbox.path()),
    );
    // The stored addresses were another test's, and the stored certificates will expire.
    let former = fs::read_to_string(cluster.sandbox.path().join("cluster/subnet")).unwrap();
    for name in ["admin", "client", "s0", "s1", "s2"] {
        let path = cluster.config(name);
        fs::write(&path, fs::read_to_string(&path).unwrap().replace(&former, &subnet(&cluster)))
            .unwrap();
        succeed(cluster.admin(&["credentials", "renew"]).arg(path));
    }
    (0..3).for_each(|server| cluster.start_server(server));
    cluster.wait_healthy();
    succeed(&mut cluster.admin(&["upgrade", "--wait", "60"]));
    check(&cluster.mount(2));
    succeed(&mut cluster.admin(&["scrub", "--wait"]));
}

fn subnet(cluster: &Cluster) -> String {
    cluster.address(0).trim_end_matches("1:7400").to_owned()
}

#[test]
#[ignore = "writes the archive, which must never change once it is released"]
fn write_the_archive() {
    let archive = archive(Level::LATEST);
    assert!(!Path::new(&archive).exists());
    let cluster = Cluster::start_with(SETUP);
    succeed(&mut cluster.admin(&["upgrade", "--wait", "60"]));
    let mount = cluster.mount(2);
    fill(&mount);
    mount.unmount();
    // One server is stopped cleanly, and two are killed with changes still in their logs.
    let mount = cluster.mount_with(&["--reliability", "0.9999"]);
    fs::write(mount.join("last"), pattern(70_000)).unwrap();
    check(&mount);
    mount.unmount();
    cluster.terminate(2);
    cluster.kill(&[0, 1]);
    fs::write(cluster.sandbox.path().join("cluster/subnet"), subnet(&cluster)).unwrap();
    let mut tar = Command::new("tar");
    tar.args(["--sparse", "--numeric-owner", "-czf", &archive, "-C"]).arg(cluster.sandbox.path());
    succeed(tar.args(["cluster", "s0", "s1", "s2"]));
}
