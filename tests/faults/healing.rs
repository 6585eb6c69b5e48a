use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use ringfs_harness::*;

fn stop(cluster: &Cluster, server: usize) {
    cluster.kill(&[server]);
    cluster.wait_for_state(server, "down");
}

fn errno<T>(result: std::io::Result<T>) -> Option<i32> {
    result.err().and_then(|error| error.raw_os_error())
}

#[test]
fn after_alternating_outages_the_stale_server_never_serves() {
    let cluster = Cluster::start_with(Setup { servers: 2, witnesses: 3, ..Setup::default() });
    let writer = cluster.mount(2);
    fs::write(writer.join("file"), "old").unwrap();
    stop(&cluster, 0);
    File::options().write(true).open(writer.join("file")).unwrap().write_all_at(b"new", 0).unwrap();
    stop(&cluster, 1);
    cluster.start_server(0);
    cluster.wait_for_state(0, "up");

    let reader = cluster.mount_with(&["-o", "timeout=1"]);
    assert_eq!(errno(fs::read(reader.join("file"))), Some(libc::EIO));
    cluster.start_server(1);
    cluster.wait_healthy();
    stop(&cluster, 1);
    assert_eq!(fs::read(reader.join("file")).unwrap(), b"new");
}

#[test]
fn catch_up_copies_what_was_missed_and_brings_nothing_back() {
    let cluster = Cluster::start_with(Setup { servers: 2, witnesses: 1, ..Setup::default() });
    let mount = cluster.mount(2);
    let mut data = random_bytes(1, 40 << 20);
    for name in ["kept", "deleted"] {
        fs::write(mount.join(name), &data).unwrap();
    }
    stop(&cluster, 0);
    fs::remove_file(mount.join("deleted")).unwrap();
    let file = File::options().write(true).open(mount.join("kept")).unwrap();
    for block in 0..30 {
        file.write_all_at(&[7; 4096], block << 20).unwrap();
        data[(block as usize) << 20..][..4096].fill(7);
    }
    file.set_len(30 << 20).unwrap();
    file.write_all_at(b"end", (40 << 20) - 3).unwrap();
    file.sync_all().unwrap();
    data[30 << 20..].fill(0);
    data[(40 << 20) - 3..].copy_from_slice(b"end");
    let stored = (30 << 20) + 4096;
    wait_until("the deleted file is freed", || cluster.server_status(1)["stored_bytes"] == stored);

    cluster.start_server(0);
    cluster.wait_healthy();
    wait_until("the returned server holds the same", || {
        cluster.server_status(0)["stored_bytes"] == stored
    });
    assert_eq!(cluster.server_status(1)["repair"]["bytes_copied"], 31 * 4096);
    stop(&cluster, 1);
    assert!(fs::read(cluster.mount(2).join("kept")).unwrap() == data);
}

#[test]
fn a_blank_disk_refills_under_load_though_the_refill_is_interrupted() {
    let cluster = Cluster::start(3);
    let (mount, data) = (cluster.mount(2), random_bytes(2, 90 << 20));
    fs::write(mount.join("large"), &data).unwrap();
    let load = Load::start(&mount);
    cluster.kill(&[1]);
    cluster.wipe(1);
    cluster.start_server(1);
    wait_until("the refill has begun", || cluster.total("/repair/bytes_copied") > 0);
    cluster.kill(&[1]);
    cluster.start_server(1);
    cluster.wait_healthy();
    let promised = load.finish();

    for neighbour in [0, 2] {
        cluster.terminate(neighbour);
        let fresh = cluster.mount(2);
        promised.check(&fresh);
        assert!(fs::read(fresh.join("large")).unwrap() == data);
        cluster.start_server(neighbour);
        cluster.wait_healthy();
    }
}

#[test]
fn a_last_copy_is_given_up_only_on_request_and_then_gives_eio() {
    let cluster = Cluster::start(3);
    let (mount, data) = (cluster.mount(1), random_bytes(3, 3 << 20));
    fs::write(mount.join("file"), &data).unwrap();
    // With a hole in it, the file's size alone cannot tell that a block is missing.
    File::options().write(true).open(mount.join("file")).unwrap().set_len(9 << 20).unwrap();
    let lost = mount.blocks("file").iter().position(|block| block["home"] == "s1").unwrap() as u64;
    stop(&cluster, 1);
    cluster.wipe(1);
    cluster.start_server(1);
    wait_until("status names the remedy", || {
        cluster.status()["problems"].to_string().contains("--accept-loss")
    });
    cluster.kill(&[1]);
    cluster.start_server_by(1, cluster.server_command(1).arg("--accept-loss"));
    cluster.wait_healthy();

    for depth in ["1", "2"] {
        succeed(ringfs(["depth"]).arg(mount.join("file")).arg(depth));
        let (is_clean, report) = cluster.scrub(&["--wait"]);
        assert!(!is_clean && report["blocks_damaged"] == 1, "{report}");
        assert_eq!(report["damaged_files"][0]["path"], "/file");
        let file =
            File::options().read(true).write(true).open(cluster.mount(1).join("file")).unwrap();
        for block in 0..9 {
            let mut bytes = [1; 100];
            let read = file.read_exact_at(&mut bytes, block << 20).map(|()| bytes.to_vec());
            let expected = data.get((block as usize) << 20..).and_then(|rest| rest.get(..100));
            let expected = expected.unwrap_or(&[0; 100]).to_vec();
            let expected = if block == lost { Err(Some(libc::EIO)) } else { Ok(expected) };
            assert_eq!(read.map_err(|error| error.raw_os_error()), expected, "{depth}, {block}");
        }
        file.write_all_at(&[2; 4096], lost << 20).unwrap();
        assert_eq!(errno(file.sync_all()), Some(libc::EIO), "part of a lost block became zeros");
    }
    fs::write(mount.join("new"), &data).unwrap();
    assert!(fs::read(cluster.mount(1).join("new")).unwrap() == data);
}

#[test]
fn a_server_past_its_grace_period_is_bridged_and_taken_back() {
    let settings = &[("grace_period", "1s")];
    let cluster = Cluster::start_with(Setup { servers: 5, settings, ..Setup::default() });
    let (mount, data) = (cluster.mount(2), random_bytes(4, 10 << 20));
    fs::write(mount.join("file"), &data).unwrap();
    let before = mount.blocks("file");
    cluster.kill(&[1]);
    cluster.wait_for_state(1, "bridged");
    wait_until("the depth is regained", || cluster.status()["classes"][0]["below_depth"] == 0);
    cluster.kill(&[2]);
    assert!(fs::read(cluster.mount(2).join("file")).unwrap() == data);

    cluster.start_server(1);
    cluster.start_server(2);
    cluster.wait_healthy();
    wait_until("the stand-ins have let go", || mount.blocks("file") == before);
}

#[test]
fn writes_that_wait_for_a_dead_chain_hold_up_no_other_file() {
    let cluster = Cluster::start(3);
    let mount = cluster.mount_with(&["--mirror-depth", "1", "-o", "memory=128MiB"]);
    let (source, data) = (cluster.sandbox.path().join("source"), random_bytes(1, 90 << 20));
    fs::write(&source, &data).unwrap();
    let copy = |name: &str| {
        let mut dd = std::process::Command::new("dd");
        dd.args(["bs=1M", "conv=notrunc,fsync"]).arg(format!("if={}", source.display()));
        cluster.sandbox.spawn(name, dd.arg(format!("of={}", mount.join(name).display())))
    };
    File::create(mount.join("deep")).unwrap();
    succeed(ringfs(["depth"]).arg(mount.join("deep")).arg("2"));
    stop(&cluster, 2);
    let mut shallow = copy("shallow");
    wait_until("it is under way", || cluster.server_status(0)["blocks"].as_u64() >= Some(7));
    assert!(copy("deep").wait().unwrap().success());
    assert!(shallow.try_wait().unwrap().is_none(), "the other file waited for this one to fail");
    cluster.start_server(2);
    assert!(shallow.wait().unwrap().success());
    assert!(fs::read(cluster.mount(1).join("shallow")).unwrap() == data);
}
