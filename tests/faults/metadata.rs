//! A voter's log or namespace is damaged, or is put back from an old copy.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::process::Command;

use ringfs_harness::*;
use rustix::fs::{XattrFlags, setxattr};

const LOG: &str = "era-0/log-0000000000";
const DATABASE: &str = "era-0/namespace.redb";

fn open(path: &Path) -> File {
    File::options().write(true).open(path).unwrap()
}

fn with_file(setup: Setup) -> (Cluster, Vec<u8>) {
    let (cluster, data) = (Cluster::start_with(setup), random_bytes(1, 3 << 20));
    let mount = cluster.mount(2);
    fs::write(mount.join("file"), &data).unwrap();
    mount.unmount();
    (cluster, data)
}

fn offline(cluster: &Cluster, server: usize, action: &str) {
    let (mut command, config) =
        (ringfs(["metadata", action]), cluster.config(&format!("s{server}")));
    succeed(command.arg(config).arg("--data").arg(cluster.data(server)));
}

fn wait_for_rebuilds(cluster: &Cluster, server: usize, count: usize) {
    wait_until("the metadata is rebuilt", || {
        cluster.sandbox.log(&format!("s{server}")).matches("metadata is blank now").count() == count
    });
    cluster.wait_for_live_voters(3);
    cluster.wait_healthy();
}

#[test]
fn a_flipped_bit_in_a_key_of_the_running_leader_frees_nothing() {
    let settings = &[("memory", "64MiB")];
    let cluster = Cluster::start_with(Setup { servers: 3, settings, ..Setup::default() });
    let (mount, data) = (cluster.mount(2), random_bytes(1, 3 << 20));
    // Three times the cache, with the file's inode far from any that is in use.
    for number in 0..400 {
        let path = mount.join(number.to_string());
        fs::write(&path, if number == 200 { &data[..] } else { &[] }).unwrap();
        setxattr(&path, "user.filler", &[1; 40_000], XattrFlags::empty()).unwrap();
    }
    let key = [&b"i"[..], &fs::metadata(mount.join("200")).unwrap().ino().to_be_bytes()].concat();
    mount.unmount();
    // A backup makes a checkpoint, and then reads every later row through the cache.
    let backup = cluster.sandbox.path().join("backup").display().to_string();
    succeed(&mut cluster.admin(&["metadata", "backup", &backup]));
    let leader = cluster.leader();
    let path = cluster.data(leader).join("metadata").join(DATABASE);
    let bytes = fs::read(&path).unwrap();
    let is_key = |&at: &usize| bytes[at] == key[0] && bytes[at..].starts_with(&key);
    for at in (0..bytes.len()).filter(is_key) {
        open(&path).write_all_at(&[key[2] ^ 1], at as u64 + 2).unwrap();
    }

    let (is_clean, report) = cluster.scrub(&["--wait"]);
    assert!(is_clean && report["blocks_freed"] == 0, "{report}");
    assert!(fs::read(cluster.mount(2).join("200")).unwrap() == data);
    wait_for_rebuilds(&cluster, leader, 1);
    cluster.kill(&[(leader + 1) % 3]);
    assert!(fs::read(cluster.mount(2).join("200")).unwrap() == data);
}

#[test]
fn a_voter_rebuilds_damaged_metadata_by_itself_and_keeps_its_blocks() {
    let (cluster, data) = with_file(Setup { servers: 3, ..Setup::default() });
    // Nothing but its own disk could bring these back.
    let mount = cluster.mount(1);
    fs::write(mount.join("single"), &data).unwrap();
    mount.unmount();
    let damages: [fn(&Path); 5] = [
        |folder| open(&folder.join(LOG)).set_len(1 << 20).unwrap(),
        |folder| open(&folder.join(LOG)).write_all_at(b"????????", 1024).unwrap(),
        |folder| open(&folder.join(LOG)).write_all_at(&[3], 8).unwrap(),
        |folder| fs::remove_file(folder.join(DATABASE)).unwrap(),
        |folder| fs::remove_dir_all(folder).unwrap(),
    ];
    let folder = cluster.data(0).join("metadata");
    for (earlier, damage) in damages.into_iter().enumerate() {
        cluster.terminate(0);
        damage(&folder);
        cluster.start_server(0);
        wait_for_rebuilds(&cluster, 0, earlier + 1);
        if earlier == 0 {
            assert_eq!(fs::metadata(folder.join("damaged").join(LOG)).unwrap().len(), 1 << 20);
        }
    }
    // The map alone costs no vote.
    cluster.terminate(0);
    open(&folder.join("last-map")).write_all_at(b"????", 20).unwrap();
    cluster.start_server(0);
    wait_for_rebuilds(&cluster, 0, damages.len());
    assert!(fs::read(cluster.mount(1).join("single")).unwrap() == data);
    cluster.kill(&[1]);
    assert!(fs::read(cluster.mount(2).join("file")).unwrap() == data);
}

#[test]
fn without_a_majority_damaged_metadata_is_kept_and_a_recovery_goes_on_with_it() {
    let (cluster, data) = with_file(Setup { servers: 2, ..Setup::default() });
    cluster.kill(&[0, 1]);
    let log = cluster.data(0).join("metadata").join(LOG);
    open(&log).set_len(3 << 20).unwrap();
    let damaged = fs::read(&log).unwrap();
    (0..2).for_each(|server| cluster.start_server(server));
    wait_until("it says what to do", || {
        cluster.sandbox.log("s0").contains("stop the other server, run `ringfs metadata recover`")
    });

    cluster.terminate(1);
    offline(&cluster, 1, "recover");
    cluster.start_server(1);
    cluster.wait_for_live_voters(2);
    cluster.wait_healthy();
    assert!(fs::read(cluster.mount(2).join("file")).unwrap() == data);
    assert!(fs::read(&log).unwrap() == damaged);
}

#[test]
fn a_voter_keeps_what_a_majority_from_old_copies_has_forgotten() {
    let cluster = Cluster::start(3);
    let folder = |server| cluster.data(server).join("metadata");
    let copy = |server| cluster.sandbox.path().join(format!("copy-{server}"));
    cluster.kill(&[0, 1, 2]);
    for server in 0..2 {
        succeed(Command::new("cp").arg("-r").arg(folder(server)).arg(copy(server)));
    }
    (0..3).for_each(|server| cluster.start_server(server));
    cluster.wait_healthy();
    let mount = cluster.mount(2);
    fs::create_dir(mount.join("kept")).unwrap();
    mount.unmount();
    cluster.wait_healthy();
    cluster.terminate(2);
    cluster.kill(&[0, 1]);
    for server in 0..2 {
        fs::remove_dir_all(folder(server)).unwrap();
        fs::rename(copy(server), folder(server)).unwrap();
        cluster.start_server(server);
    }
    cluster.leader();
    cluster.start_server(2);
    wait_until("status names the contradiction", || {
        cluster.status()["notices"].to_string().contains("metadata_contradicted")
    });
    cluster.wait_for_state(2, "down");

    cluster.kill(&[0, 1, 2]);
    (0..2).for_each(|server| offline(&cluster, server, "discard"));
    offline(&cluster, 2, "recover");
    (0..3).for_each(|server| cluster.start_server(server));
    cluster.wait_healthy();
    assert!(cluster.mount(2).join("kept").is_dir());
}

#[test]
fn the_history_that_is_kept_serves_its_own_blocks_and_none_of_the_other() {
    const FILES: u64 = 24;
    let cluster = Cluster::start(3);
    let contents = |version: u64, file: u64| random_bytes(version * FILES + file, 8192);
    let write_all = |versions: &[u64]| {
        let mount = cluster.mount(2);
        for (&version, file) in versions.iter().flat_map(|v| (0..FILES).map(move |f| (v, f))) {
            let mut options = File::options();
            let opened =
                options.write(true).create(true).truncate(false).open(mount.join(file.to_string()));
            let opened = opened.unwrap();
            opened.write_all_at(&contents(version, file), 0).unwrap();
            opened.sync_all().unwrap();
        }
        mount.unmount();
    };
    let copy = |server| cluster.sandbox.path().join(format!("copy-{server}"));
    write_all(&[1]);
    cluster.kill(&[0, 1, 2]);
    for server in 0..2 {
        succeed(Command::new("cp").arg("-a").arg(cluster.data(server)).arg(copy(server)));
    }
    (0..3).for_each(|server| cluster.start_server(server));
    cluster.wait_healthy();
    write_all(&[2]);
    cluster.wait_healthy();
    let kept_epoch = cluster.status()["epoch"].as_u64().unwrap();
    cluster.terminate(2);
    cluster.kill(&[0, 1]);

    // The other history gets the later map, the later stamps and the higher counts.
    for server in 0..2 {
        cluster.wipe(server);
        fs::rename(copy(server), cluster.data(server)).unwrap();
        cluster.start_server(server);
    }
    cluster.wait_for_state(2, "down");
    while cluster.status()["epoch"].as_u64() <= Some(kept_epoch + 2) {
        cluster.terminate(0);
        cluster.start_server(0);
        (0..2).for_each(|server| cluster.wait_for_state(server, "up"));
    }
    write_all(&[3, 4]);
    cluster.start_server(2);
    wait_until("status names the contradiction", || {
        cluster.status()["notices"].to_string().contains("metadata_contradicted")
    });

    cluster.kill(&[0, 1, 2]);
    (0..2).for_each(|server| offline(&cluster, server, "discard"));
    // A command that is repeated must mean the same.
    (0..2).for_each(|_| offline(&cluster, 2, "recover"));
    cluster.start_server(2);
    for server in 0..2 {
        cluster.start_server_by(server, cluster.server_command(server).arg("--accept-loss"));
    }
    let read_all = || {
        let mount = cluster.mount(2);
        let is_intact = |&file: &u64| match fs::read(mount.join(file.to_string())) {
            Ok(read) => {
                assert!(read == contents(2, file), "file {file} has bytes of another history");
                true
            }
            Err(error) => {
                assert_eq!(error.raw_os_error(), Some(rustix::io::Errno::IO.raw_os_error()));
                false
            }
        };
        let intact: Vec<_> = (0..FILES).filter(is_intact).collect();
        mount.unmount();
        intact
    };
    wait_until("every copy is current", || {
        (0..3).all(|server| cluster.server_status(server)["state"] == "up")
            && cluster.total("/repair/chains_waiting") == 0
    });
    let intact = read_all();
    // Two thirds had a copy on the server that was kept.
    assert!(intact.len() as u64 > FILES / 3, "{intact:?}");
    cluster.terminate(2);
    assert_eq!(read_all(), intact);
}
