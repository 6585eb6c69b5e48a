//! From the first release to this build, one server at a time.

mod churn;
mod old;

use std::fs;

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, FallocateFlags, RenameFlags, fallocate, renameat2};
use ringfs_common::cluster::level::Level;
use ringfs_harness::*;

use self::churn::Churn;
use self::old::Old;

const NEW_VERSION: &str = env!("CARGO_PKG_VERSION");

/// Checks what `status` and `upgrade` say while exactly the servers in `old` run the old program.
#[track_caller]
fn assert_held_back_by(cluster: &Cluster, old: &[usize]) {
    let version = |server| if old.contains(&server) { Old::VERSION } else { NEW_VERSION };
    wait_until("the status has every version", || {
        let status = cluster.status();
        let servers = status["servers"].as_array().cloned().unwrap_or_default();
        !servers.is_empty() && servers.iter().enumerate().all(|(at, s)| s["version"] == version(at))
    });
    assert_eq!(cluster.status()["level"], 1);
    let refusal = fail(&mut cluster.admin(&["upgrade"]));
    for server in old {
        assert!(refusal.contains(&format!("s{server} (")), "{refusal}");
    }
    assert!(!refusal.contains(NEW_VERSION), "{refusal}");
}

#[track_caller]
fn await_latest_level(cluster: &Cluster) {
    succeed(&mut cluster.admin(&["upgrade", "--wait", &DEADLINE.as_secs().to_string()]));
    assert_eq!(cluster.status()["level"], Level::LATEST.0);
}

/// An old server could not read the operations behind them.
#[track_caller]
fn assert_lacks_only_later_features(cluster: &Cluster) {
    let mount = cluster.mount_with(&["-o", "strictatime"]);
    let path = mount.join(&mount.name);
    let file = fs::File::create(&path).unwrap();
    fallocate(&file, FallocateFlags::empty(), 0, 1 << 20).unwrap();
    let before = file.metadata().unwrap().accessed().unwrap();
    assert!(fs::read(&path).unwrap() == [0; 1 << 20]);
    assert_eq!(file.metadata().unwrap().accessed().unwrap(), before);
    let whiteout = RenameFlags::RENAME_WHITEOUT;
    let renamed = renameat2(AT_FDCWD, &path, AT_FDCWD, &mount.join("moved"), whiteout);
    assert_eq!(renamed, Err(Errno::EINVAL));
    drop(file);
    mount.unmount();
}

#[test]
fn servers_are_replaced_one_at_a_time_under_an_old_mounts_load() {
    let Some(old) = Old::find() else { return };
    let cluster = old.start_cluster(Setup { servers: 4, ..Setup::default() });
    let old_mount = old.mount(&cluster);
    let (load, churn) = (Load::start(&old_mount), Churn::start(&old_mount));
    let restart = |server, start: &dyn Fn(usize)| {
        cluster.terminate(server);
        start(server);
        cluster.wait_healthy();
        load.await_progress();
    };
    let (as_new, as_old) = (&|id| cluster.start_server(id), &|id| old.start(&cluster, id));

    // The leader comes last, so that an old one leads new followers.
    let mut still_old = vec![0, 1, 2, 3];
    while still_old.len() > 1 {
        assert_held_back_by(&cluster, &still_old);
        let leader = cluster.leader();
        let follower = still_old.iter().position(|&server| server != leader).unwrap();
        restart(still_old.remove(follower), as_new);
    }
    let last = still_old[0];
    assert_held_back_by(&cluster, &[last]);
    let new_mount = cluster.mount(2);
    fs::write(new_mount.join("while-mixed"), random_bytes(1, 3 << 20)).unwrap();
    assert_lacks_only_later_features(&cluster);

    // Now a new one leads an old follower, and then goes back with all that it has stored.
    wait_until("a new server leads", || {
        restart(last, as_old);
        cluster.leader() != last
    });
    assert_held_back_by(&cluster, &[last]);
    assert_lacks_only_later_features(&cluster);
    let leader = cluster.leader();
    restart(leader, as_old);
    assert_held_back_by(&cluster, &[last, leader]);
    restart(leader, as_new);
    restart(last, as_new);
    await_latest_level(&cluster);

    // The old mount also outlives a failover at the new level.
    let leader = cluster.leader();
    cluster.kill(&[leader]);
    load.await_progress();
    cluster.start_server(leader);
    cluster.wait_healthy();
    let (promised, saved) = (load.finish(), churn.finish());
    succeed(&mut old.runs(&cluster.admin(&["status", "--wait-healthy", "60"])));
    for mount in [&old_mount, &old.mount(&cluster), &cluster.mount(2)] {
        promised.check(mount);
        assert!(fs::read(mount.join("saved")).unwrap() == saved);
        assert!(fs::read(mount.join("while-mixed")).unwrap() == random_bytes(1, 3 << 20));
    }
    for (writer, reader) in [(&old_mount, &new_mount), (&new_mount, &old_mount)] {
        fs::write(writer.join(&writer.name), "afterwards").unwrap();
        assert_eq!(fs::read_to_string(reader.join(&writer.name)).unwrap(), "afterwards");
    }
    succeed(&mut cluster.admin(&["scrub", "--wait"]));
}

#[test]
fn a_server_that_is_down_holds_the_level_back_until_it_is_removed() {
    let Some(old) = Old::find() else { return };
    let cluster = old.start_cluster(Setup { servers: 2, witnesses: 1, ..Setup::default() });
    // The witness supports the level once, and may come back with any program.
    for server in [2, 0] {
        cluster.terminate(server);
        cluster.start_server(server);
        cluster.wait_healthy();
    }
    cluster.kill(&[2]);
    cluster.terminate(1);
    cluster.start_server(1);
    cluster.wait_for_state(1, "up");
    let refusal = fail(&mut cluster.admin(&["upgrade", "--wait", "2"]));
    assert!(refusal.contains("held back by s2 (down);"), "{refusal}");

    succeed(&mut cluster.admin(&["ring", "remove", "s2"]));
    await_latest_level(&cluster);
}

#[test]
fn the_old_program_is_kept_out_once_the_level_has_risen() {
    let Some(old) = Old::find() else { return };
    let cluster = Cluster::start(3);
    await_latest_level(&cluster);
    let mount = cluster.mount(2);
    fs::write(mount.join("file"), random_bytes(1, 3 << 20)).unwrap();
    let backup = cluster.sandbox.path().join("backup");
    succeed(cluster.admin(&["metadata", "backup"]).arg(&backup));
    let format = format!("has format version {}, and this build reads", Level::LATEST);

    cluster.kill(&[1]);
    let refusal = fail(&mut old.runs(&cluster.server_command(1)));
    assert!(refusal.contains(&format), "{refusal}");

    cluster.wipe(1);
    old.start(&cluster, 1);
    wait_until("the status names the old program", || {
        cluster.status()["problems"][0]["what"].as_str().is_some_and(|what| {
            what.starts_with("server s1 is not admitted, as ringfs 0.1.0 lacks")
        })
    });
    cluster.wait_for_state(1, "down");
    fail(&mut cluster.admin(&["status", "--wait-healthy", "2"]));
    cluster.terminate(1);
    let mut restore = old.runs(&ringfs(["metadata", "restore"]));
    restore.arg(&backup).arg(cluster.config("s1")).arg("--data").arg(cluster.data(1));
    let refusal = fail(&mut restore);
    assert!(refusal.contains(&format), "{refusal}");

    // The folder that the old program made is raised before it is given anything.
    cluster.start_server(1);
    cluster.wait_healthy();
    cluster.kill(&[0, 1, 2]);
    assert!(fail(&mut old.runs(&cluster.server_command(1))).contains(&format));
    (0..3).for_each(|server| cluster.start_server(server));
    cluster.wait_healthy();
    assert_eq!(cluster.status()["level"], Level::LATEST.0);
    assert!(fs::read(cluster.mount(2).join("file")).unwrap() == random_bytes(1, 3 << 20));
}
