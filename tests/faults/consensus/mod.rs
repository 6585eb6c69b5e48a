//! Elections and voters under lost zones, partial partitions, slow disks and slow links.

mod relay;

use std::fs;
use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use ringfs_harness::*;

use self::relay::Relay;

fn zone_warning(cluster: &Cluster) -> bool {
    cluster.status()["warnings"].to_string().contains("voters, so losing it stops")
}

#[test]
fn the_first_of_three_zones_can_be_lost() {
    let cluster = Cluster::init(Setup { servers: 1, ..Setup::default() });
    let folder = cluster.sandbox.path().join("cluster");
    fs::remove_dir_all(&folder).unwrap();
    let server = |n| format!("--server=s{n}={},zone=z{}", cluster.address(n), n / 3);
    succeed(ringfs(["init"]).arg(folder).args((0..9).map(server)));
    (0..9).for_each(|server| cluster.start_server(server));
    cluster.wait_healthy();
    let mount = cluster.mount(2);
    let load = Load::start(&mount);
    load.await_progress();
    cluster.kill(&[0, 1, 2]);
    load.await_progress();
    wait_until("two zones are left to hold the votes", || zone_warning(&cluster));
    cluster.wait_for_live_voters(5);
    (0..3).for_each(|server| cluster.start_server(server));
    wait_until("the voters have spread again", || !zone_warning(&cluster));
    cluster.wait_healthy();
    load.finish().check(&mount);
}

/// The leader hears nothing from the servers that are so many places after it on the ring.
fn cut_leader_from(servers: usize, places: &[usize]) {
    let cluster = Cluster::start_with(Setup { servers, has_hosts: true, ..Setup::default() });
    let mount = cluster.mount(2);
    let load = Load::start(&mount);
    load.await_progress();
    let leader = cluster.leader();
    for place in places {
        let address: SocketAddr = cluster.address((leader + place) % servers).parse().unwrap();
        cluster.hosts().drop_packets(leader, &format!("ip saddr {}", address.ip()));
    }
    // Until their leases end, the writer can get on under the same leader.
    wait_until("another server leads", || cluster.leader() != leader);
    load.await_progress();
    assert_ne!(cluster.leader(), leader);
    cluster.hosts().stop_dropping(leader);
    cluster.wait_healthy();
    load.finish().check(&mount);
}

#[test]
fn a_leader_that_reaches_one_voter_of_three_lets_them_elect_another() {
    cut_leader_from(4, &[2, 3]);
}

#[test]
fn a_leader_with_a_bare_majority_gives_way_to_one_that_reaches_everyone() {
    cut_leader_from(5, &[2, 3]);
}

#[test]
fn slow_flushes_on_every_voter_stop_no_election() {
    let cluster = Cluster::init(Setup { servers: 3, ..Setup::default() });
    let [library, delay] = ["slow.so", "delay"].map(|name| cluster.sandbox.path().join(name));
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/faults/consensus/slow_flush.c");
    succeed(Command::new("cc").args(["-shared", "-fPIC", source, "-o"]).arg(&library));
    let start = |server| {
        let mut command = cluster.server_command(server);
        cluster
            .start_server_by(server, command.env("LD_PRELOAD", &library).env("SLOW_FLUSH", &delay));
    };
    (0..3).for_each(start);
    cluster.wait_healthy();
    let mount = cluster.mount(2);
    for millis in [220, 1000] {
        let leader = cluster.leader();
        fs::write(&delay, vec![0; millis]).unwrap();
        cluster.kill(&[leader]);
        let began = std::time::Instant::now();
        fs::create_dir(mount.join(millis.to_string())).unwrap();
        cluster.wait_for_state(leader, "down");
        assert!(began.elapsed().as_millis() > 3 * millis as u128, "the flushes were not slow");
        fs::remove_file(&delay).unwrap();
        start(leader);
        cluster.wait_healthy();
    }
}

#[test]
fn voters_and_others_find_a_new_leader_over_slow_links() {
    let cluster = Cluster::init(Setup { servers: 6, ..Setup::default() });
    let relay = |server| {
        let front: SocketAddr = cluster.address(server).parse().unwrap();
        let behind = SocketAddr::new(front.ip(), front.port() + 1);
        cluster.set(server, "listen", &behind.to_string());
        Relay::start(front, behind, Duration::from_millis(22))
    };
    let _relays: Vec<_> = (0..6).map(relay).collect();
    (0..6).for_each(|server| cluster.start_server(server));
    cluster.wait_healthy();
    assert!(!zone_warning(&cluster), "all of it is on one host");
    let (mount, leader) = (cluster.mount(2), cluster.leader());
    cluster.kill(&[leader]);
    let data = random_bytes(1, 6 << 20);
    fs::write(mount.join("file"), &data).unwrap();
    cluster.wait_for_live_voters(5);
    assert!(fs::read(cluster.mount(2).join("file")).unwrap() == data);
}
