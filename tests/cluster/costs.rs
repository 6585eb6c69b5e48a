//! What truncates, deletes and catch-ups cost, in calls and disk requests.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use ringfs_harness::*;

const BLOCK: usize = 64 << 10;

fn start(servers: usize) -> Cluster {
    let cluster =
        Cluster::init(Setup { servers, init: &["--block-size", "64KiB"], ..Setup::default() });
    for server in 0..servers {
        cluster.set(server, "metrics", &cluster.address(server));
        cluster.start_server(server);
    }
    cluster.wait_healthy();
    cluster
}

/// How many calls of a method the server has answered.
fn served(cluster: &Cluster, server: usize, method: &str) -> u64 {
    let series = format!("ringfs_call_seconds_count{{method=\"{method}\",side=\"served\"}}");
    metric(&cluster.address(server), &series).unwrap_or(0.0) as u64
}

fn wait_for_blocks(cluster: &Cluster, count: u64) {
    wait_until(&format!("{count} blocks are left"), || cluster.total("/blocks") == count);
}

#[test]
fn a_large_truncate_shows_at_once_and_for_good_and_its_blocks_are_freed() {
    let cluster = start(3);
    let (mount, data) = (cluster.mount(2), random_bytes(1, 600 * BLOCK));
    let mut expected = data[..BLOCK + 5].to_vec();
    expected.resize(data.len(), 0);
    expected[300 * BLOCK + 7] = 1;

    for (name, killed) in [("quiet", &[][..]), ("one", &[1]), ("all", &[0, 1, 2])] {
        let file = File::create(mount.join(name)).unwrap();
        file.write_all_at(&data, 0).and_then(|()| file.sync_all()).unwrap();
        file.set_len(BLOCK as u64 + 5).and_then(|()| file.set_len(data.len() as u64)).unwrap();
        file.write_all_at(&[1], 300 * BLOCK as u64 + 7).and_then(|()| file.sync_all()).unwrap();
        drop(file);
        cluster.kill(killed);
        killed.iter().for_each(|&server| cluster.start_server(server));
        assert!(fs::read(cluster.mount(2).join(name)).unwrap() == expected, "{name}");
        cluster.wait_healthy();
        wait_for_blocks(&cluster, 2 * 3);
        assert!(fs::read(cluster.mount(2).join(name)).unwrap() == expected, "{name}");
        fs::remove_file(mount.join(name)).unwrap();
    }
}

#[test]
fn a_small_files_truncates_and_its_delete_reach_only_its_chain_whatever_size_it_once_had() {
    let cluster = start(5);
    let mount = cluster.mount(2);
    fs::write(mount.join("file"), random_bytes(1, 300 * BLOCK)).unwrap();
    fs::write(mount.join("file"), "x").unwrap();
    wait_for_blocks(&cluster, 2);
    let counts = |method| Vec::from_iter((0..5).map(|server| served(&cluster, server, method)));
    let (jobs, forwards) = (counts("Reclaim"), counts("Forward"));

    (0..10).for_each(|_| fs::write(mount.join("file"), "y").unwrap());
    fs::remove_file(mount.join("file")).unwrap();
    wait_for_blocks(&cluster, 0);
    let growth = |method, before: Vec<u64>| {
        let all = counts(method).into_iter().zip(before).map(|(now, before)| now - before);
        Vec::from_iter(all.filter(|&calls| calls > 0))
    };
    // The chain has two members. The leader, which runs its own jobs with no call, may be one.
    assert!(matches!(growth("Reclaim", jobs).len(), 1 | 2));
    assert!(matches!(growth("Forward", forwards)[..], [10..=30]));
}

#[test]
fn a_catch_up_lists_nothing_after_a_short_stop_and_a_refill_sends_small_blocks_together() {
    let cluster = start(3);
    let mount = cluster.mount(3);
    (0..2000).for_each(|file| fs::write(mount.join(file.to_string()), "old").unwrap());
    cluster.terminate(2);
    let open = |file: usize| File::options().write(true).open(mount.join(file.to_string()));
    (0..20).for_each(|file| open(file).unwrap().write_all_at(b"new", 0).unwrap());
    fs::remove_file(mount.join("20")).unwrap();
    cluster.start_server(2);
    cluster.wait_healthy();
    assert!(served(&cluster, 2, "CompareBlocks") > 0);
    assert_eq!(served(&cluster, 2, "ListChain"), 0);
    wait_for_blocks(&cluster, 3 * 1999);

    cluster.terminate(1);
    cluster.wipe(1);
    cluster.start_server(1);
    cluster.wait_healthy();
    let calls = ["CopyBlocks", "Forward", "ClaimRoom"].map(|method| served(&cluster, 1, method));
    assert!(calls[0] > 0 && calls.iter().sum::<u64>() < 500, "{calls:?}");
    cluster.wait_for_live_voters(3);
    cluster.kill(&[0]);
    let fresh = cluster.mount(3);
    for (file, text) in (0..20).map(|it| (it, "new")).chain((21..2000).map(|it| (it, "old"))) {
        assert_eq!(fs::read_to_string(fresh.join(file.to_string())).unwrap(), text);
    }
}
