use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use ringfs_harness::*;

use crate::disk::Disk;

#[test]
fn a_disk_that_errs_or_hangs_takes_its_server_out_of_service() {
    let cluster = Cluster::init(Setup { servers: 3, ..Setup::default() });
    let disks = Disk::start_all(&cluster, 3, 256);
    let mount = cluster.mount(2);
    let load = Load::start(&mount);
    for hangs in [false, true] {
        load.await_progress();
        let server = cluster.leader();
        let hang = hangs.then(|| disks[server].hang());
        if !hangs {
            disks[server].cut_power();
        }
        cluster.wait_for_state(server, "down");
        load.await_progress();
        hang.into_iter().for_each(|mut hang| assert!(hang.wait().unwrap().success()));
        assert!(!cluster.wait_for_exit(server));
        assert!(cluster.sandbox.log(&format!("s{server}")).contains("out of service"));
        disks[server].restore_power();
        cluster.start_server(server);
        cluster.wait_healthy();
    }
    load.finish().check(&cluster.mount(2));
}

#[test]
fn a_full_disk_gives_enospc_damages_nothing_and_lets_deletes_through() {
    let cluster = Cluster::init(Setup { servers: 3, ..Setup::default() });
    let _disks = Disk::start_all(&cluster, 3, 160);
    let (mount, data) = (cluster.mount(2), random_bytes(1, 5 << 20));
    fs::write(mount.join("kept"), &data).unwrap();
    let mut filler = File::create(mount.join("filler")).unwrap();
    let mut synced = 0;
    let error = loop {
        match filler.write_all(&data).and_then(|()| filler.sync_all()) {
            Ok(()) => synced += 1,
            Err(error) => break error,
        }
        assert!(synced < 100, "the disks hold less than that");
    };
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
    drop(filler);

    let other = cluster.mount(2);
    assert!(fs::read(other.join("kept")).unwrap() == data);
    let filled = fs::read(other.join("filler")).unwrap();
    assert!(synced > 3 && filled.len() >= synced * data.len());
    assert!(
        filled.chunks(data.len()).all(|part| *part == data[..part.len()]),
        "the size ran ahead of the data"
    );
    fs::rename(other.join("filler"), other.join("renamed")).unwrap();
    fs::remove_file(other.join("renamed")).unwrap();
    wait_until("there is room again", || {
        File::create(mount.join("new"))
            .and_then(|mut new| new.write_all(&data).and_then(|()| new.sync_all()))
            .is_ok()
    });
    cluster.wait_healthy();
    assert!(fs::read(other.join("new")).unwrap() == data);
}

#[test]
fn a_sync_fails_if_another_descriptors_failed_write_has_cost_it_its_own() {
    let cluster = Cluster::init(Setup { servers: 2, ..Setup::default() });
    cluster.start_server(1);
    let _small_disk = Disk::start_all(&cluster, 1, 128);
    let (mount, block) = (cluster.mount(1), random_bytes(1, 1 << 20));
    fs::write(mount.join("file"), &block).unwrap();
    let failing = 1 + u64::from(mount.blocks("file")[0]["home"] == "s0");
    let mut filler = File::create(mount.join("filler")).unwrap();
    while filler.write_all(&block).and_then(|()| filler.sync_all()).is_ok() {}

    let open = || File::options().write(true).open(mount.join("file")).unwrap();
    let first = open();
    first.write_all_at(&block, failing << 20).unwrap();
    wait_until("the write has failed", || first.write_at(&block[..1], 0).is_err());
    let second = open();
    let end = (failing + 2) << 20;
    let synced = second.write_all_at(&block, end - (1 << 20)).and_then(|()| second.sync_all());
    let size = fs::metadata(cluster.mount(1).join("file")).unwrap().len();
    assert!(synced.is_err() || size == end, "the sync succeeded, and the size is {size}");
}
