use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use ringfs_harness::*;

#[test]
fn every_pair_of_five_servers_can_die_at_depth_three() {
    let cluster = Cluster::start(5);
    let (writer, reader) = (cluster.mount(3), cluster.mount(3));
    let data = random_bytes(1, 10 << 20);
    fs::write(writer.join("old"), &data).unwrap();
    let load = Load::start(&writer);
    let mut pairs: Vec<_> = (0..5).flat_map(|a| (0..a).map(move |b| [a, b])).collect();
    let mut leaders_killed = 0;
    while !pairs.is_empty() {
        let leader = cluster.leader();
        let pair = pairs.remove(pairs.iter().position(|pair| pair.contains(&leader)).unwrap_or(0));
        leaders_killed += usize::from(pair.contains(&leader));
        cluster.kill(&pair);
        load.await_progress();
        assert!(fs::read(cluster.mount(3).join("old")).unwrap() == data, "without {pair:?}");
        pair.into_iter().for_each(|server| cluster.start_server(server));
        cluster.wait_healthy();
    }
    load.finish().check(&reader);
    assert!(leaders_killed >= 4);
}

#[test]
fn four_alternate_servers_of_eight_can_die_one_after_another() {
    let cluster = Cluster::start(8);
    let mount = cluster.mount(2);
    let load = Load::start(&mount);
    for server in [0, 2, 4, 6] {
        cluster.kill(&[server]);
        cluster.wait_for_state(server, "down");
        load.await_progress();
        // Four of the first five voters are gone by the end, so only their replacement lets it go on.
        let live = (1..8).filter(|other| other % 2 == 1 || *other > server).count();
        cluster.wait_for_live_voters(live.min(5));
    }
    load.finish().check(&cluster.mount(2));
}

#[test]
fn a_frozen_server_is_left_behind_and_catches_up() {
    let cluster = Cluster::start(3);
    let mount = cluster.mount(2);
    let load = Load::start(&mount);
    let frozen = cluster.leader();
    cluster.signal(frozen, Signal::SIGSTOP);
    cluster.wait_for_state(frozen, "down");
    let promised = load.finish();
    cluster.signal(frozen, Signal::SIGCONT);
    cluster.wait_healthy();
    for neighbour in [(frozen + 1) % 3, (frozen + 2) % 3] {
        cluster.terminate(neighbour);
        promised.check(&cluster.mount(2));
        cluster.start_server(neighbour);
        cluster.wait_healthy();
    }
}

#[test]
fn blocks_whose_whole_chain_is_down_give_eio_and_never_zeros() {
    let cluster = Cluster::start(5);
    let data = random_bytes(3, 10 << 20);
    let writer = cluster.mount(2);
    fs::write(writer.join("file"), &data).unwrap();
    let blocks = writer.blocks("file");
    let mount = cluster.mount_with(&["-o", "timeout=1"]);
    cluster.kill(&[1, 2]);
    cluster.wait_for_state(1, "down");
    cluster.wait_for_state(2, "down");

    let file = File::options().read(true).write(true).open(mount.join("file")).unwrap();
    let lost = |index: &usize| blocks[*index]["home"] == "s1";
    for (index, expected) in data.chunks(1 << 20).enumerate() {
        let mut bytes = [0; 4096];
        match file.read_exact_at(&mut bytes, ((index as u64) << 20) + 8192) {
            Ok(()) => assert!(!lost(&index) && bytes == expected[8192..][..4096], "block {index}"),
            Err(error) => {
                assert!(lost(&index) && error.raw_os_error() == Some(libc::EIO), "{index}: {error}")
            }
        }
    }
    let offset = (0..10).find(lost).unwrap() << 20;
    file.write_all_at(&data[offset..][..4096], offset as u64).unwrap();
    // As when a child process closes its copy, and nobody looks at the result.
    (0..2).for_each(|_| drop(file.try_clone().unwrap()));
    assert_eq!(file.sync_all().unwrap_err().raw_os_error(), Some(libc::EIO));
    assert!(cluster.status()["failures_tolerated"].is_null());

    cluster.start_server(1);
    cluster.start_server(2);
    cluster.wait_healthy();
    assert!(fs::read(mount.join("file")).unwrap() == data);
    let again = File::options().write(true).open(mount.join("file")).unwrap();
    again.write_all_at(b"new", offset as u64).unwrap();
    again.sync_all().unwrap();
    assert_eq!(fs::read(writer.join("file")).unwrap()[offset..][..3], *b"new");
}

#[test]
fn everything_is_there_after_every_process_is_killed() {
    let cluster = Cluster::start(4);
    let mount = cluster.mount(2);
    let promised = Load::start(&mount).finish();
    let data = random_bytes(4, 30_000_001);
    fs::write(mount.join("large"), &data).unwrap();
    File::open(&mount).unwrap().sync_all().unwrap();
    mount.signal(Signal::SIGKILL);
    cluster.kill(&[0, 1, 2, 3]);

    (0..4).for_each(|server| cluster.start_server(server));
    let mount = cluster.mount(2);
    promised.check(&mount);
    assert!(fs::read(mount.join("large")).unwrap() == data);
    cluster.wait_healthy();
}

#[test]
fn a_server_that_is_started_as_its_former_process_dies_waits_for_the_folder() {
    let cluster = Cluster::start(1);
    cluster.kill(&[0]);
    let dying = File::open(cluster.data(0)).unwrap();
    dying.lock().unwrap();
    cluster.start_server(0);
    std::thread::sleep(std::time::Duration::from_millis(300));
    dying.unlock().unwrap();
    cluster.wait_healthy();
}
