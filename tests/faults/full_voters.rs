//! The namespace, or another program, fills the voters' disks.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use ringfs_harness::*;
use rustix::fs::{XattrFlags, setxattr, statvfs};

use crate::disk::Disk;
use crate::old::Old;

/// Three servers, of which the first have small disks.
fn start(megabytes: &[u64]) -> (Cluster, Vec<Disk>) {
    let cluster = Cluster::init(Setup { servers: 3, ..Setup::default() });
    let disks = (0..).zip(megabytes).map(|(server, &size)| Disk::new(&cluster, server, size));
    let disks = disks.collect();
    (0..3).for_each(|server| cluster.start_server(server));
    cluster.wait_healthy();
    (cluster, disks)
}

/// Takes all that is free, as another program might.
fn fill_disk(cluster: &Cluster, server: usize) -> PathBuf {
    let path = cluster.data(server).join("lost+found/filler");
    let mut file = File::options().create(true).append(true).open(&path).unwrap();
    for bytes in [1 << 20, 4096] {
        while file.write_all(&vec![1; bytes]).is_ok() {}
        file.sync_all().unwrap();
    }
    path
}

/// Long, and in no order, so that each checkpoint rewrites much of the database.
fn name(number: usize) -> String {
    format!("{:0<250}", format!("{:x}-", (number as u32).wrapping_mul(0x9e37_79b9)))
}

/// An empty file that takes much room in the namespace.
fn create_heavy(path: &Path) -> io::Result<()> {
    File::create(path)?;
    Ok(setxattr(path, "user.filler", &[1; 60_000], XattrFlags::empty())?)
}

fn wait_for_notice(cluster: &Cluster, kind: &str) {
    wait_until(&format!("the status says {kind}"), || {
        let status = cluster.status();
        let mut notices = status["notices"].as_array().into_iter().flatten();
        notices.any(|notice| notice["kind"] == kind && notice["problem"] == true)
    });
}

fn restart(cluster: &Cluster, servers: &[usize]) {
    cluster.kill(servers);
    servers.iter().for_each(|&server| cluster.start_server(server));
}

/// `voter` is needed for this, and so is its room for blocks.
fn assert_votes_and_stores(cluster: &Cluster, mount: &Path, voter: usize) {
    wait_until("the room is back", || {
        statvfs(mount).is_ok_and(|disk| disk.f_bavail * disk.f_frsize > 20 << 20)
    });
    cluster.wait_healthy();
    cluster.kill(&[(voter + 2) % 3]);
    let (mut file, data) = (File::create(mount.join("last")).unwrap(), random_bytes(2, 3 << 20));
    file.write_all(&data).and_then(|()| file.sync_all()).unwrap();
}

#[test]
fn empty_files_get_enospc_in_time_and_deleting_them_brings_the_room_back() {
    let (cluster, _disks) = start(&[100, 100]);
    let mount = cluster.mount(2);
    let folder = mount.join("folder");
    fs::create_dir(&folder).unwrap();
    // These save the time that 40,000 empty files would take.
    let free = || statvfs(cluster.data(0)).map(|disk| disk.f_bavail * disk.f_frsize).unwrap();
    let heavy = (0..).take_while(|_| free() > 7 << 20);
    let heavy = heavy.map(|at| create_heavy(&folder.join(name(at))).unwrap()).count();
    let create = |at| File::create(folder.join(name(at)));
    let failure = (heavy..100_000).find_map(|at| Some((at, create(at).err()?)));
    let (count, error) = failure.expect("the disks hold fewer");
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC), "after {count} files");
    wait_for_notice(&cluster, "namespace_full");
    restart(&cluster, &[0, 1]);

    // No file that a program was told of is missing.
    (0..count).for_each(|number| fs::remove_file(folder.join(name(number))).unwrap());
    fs::remove_dir(folder).unwrap();
    assert_votes_and_stores(&cluster, &mount, 0);
}

#[test]
fn deletes_work_while_another_program_fills_every_voters_disk() {
    let (cluster, _disks) = start(&[100, 100, 100]);
    let mount = cluster.mount(2);
    (0..200).for_each(|number| create_heavy(&mount.join(name(number))).unwrap());
    let fillers = [0, 1, 2].map(|server| fill_disk(&cluster, server));
    wait_for_notice(&cluster, "namespace_full");
    restart(&cluster, &[0, 1, 2]);
    (0..200).for_each(|number| fs::remove_file(mount.join(name(number))).unwrap());
    fillers.iter().for_each(|filler| fs::remove_file(filler).unwrap());
    assert_votes_and_stores(&cluster, &mount, 0);
}

#[test]
fn one_full_voter_stops_voting_serves_its_blocks_and_comes_back() {
    let (cluster, _disks) = start(&[100]);
    let (mount, data) = (cluster.mount(2), random_bytes(1, 3 << 20));
    // It has the only copy of a part.
    fs::write(cluster.mount(1).join("single"), &data).unwrap();
    for is_filled_by_others in [true, false] {
        let filler = is_filled_by_others.then(|| fill_disk(&cluster, 0));
        let count = if is_filled_by_others { 600 } else { 1500 };
        (0..count).for_each(|number| create_heavy(&mount.join(name(number))).unwrap());
        wait_for_notice(&cluster, "voter_full");
        restart(&cluster, &[0]);
        assert!(fs::read(cluster.mount(1).join("single")).unwrap() == data);
        (0..count).for_each(|number| fs::remove_file(mount.join(name(number))).unwrap());
        filler.iter().for_each(|filler| fs::remove_file(filler).unwrap());
        cluster.wait_healthy();
    }
    assert_votes_and_stores(&cluster, &mount, 0);
}

#[test]
fn voters_that_the_first_release_left_dead_of_full_disks_start_and_take_deletes() {
    let Some(old) = Old::find() else { return };
    let cluster = Cluster::init(Setup { servers: 3, ..Setup::default() });
    let _disks = [0, 1].map(|server| Disk::new(&cluster, server, 120));
    (0..3).for_each(|server| old.start(&cluster, server));
    cluster.wait_healthy();
    let mount = cluster.mount_with(&["-o", "timeout=5"]);
    let count = (0..10_000).take_while(|&at| create_heavy(&mount.join(name(at))).is_ok()).count();
    for server in [0, 1] {
        assert!(!cluster.wait_for_exit(server));
        assert!(cluster.sandbox.log(&format!("s{server}")).contains("No space left"));
    }
    mount.signal(Signal::SIGKILL);
    cluster.kill(&[2]);

    (0..3).for_each(|server| cluster.start_server(server));
    cluster.leader();
    // It waits for the killed mount's lease on the root.
    let mount = cluster.mount(2);
    (0..count).for_each(|number| fs::remove_file(mount.join(name(number))).unwrap());
    assert_votes_and_stores(&cluster, &mount, 0);
}
