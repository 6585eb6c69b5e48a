//! Servers with several disks, whose blocks move between them while other things go wrong.

use std::thread::{scope, sleep};

use ringfs_common::cluster::ids::ServerId;
use ringfs_common::wire::disks::{ChangeDisk, DiskAction};

use crate::chance::{below, chance, pause, pick, shuffled};
use crate::cluster::{Cluster, POLL_PERIOD, Shape, disk_folder};
use crate::faults;
use crate::runner::assert_all_pass;
use crate::workload::Kind;
use crate::world::World;

const DISKS: usize = 3;

/// Tells whether the server has agreed.
fn change(cluster: &Cluster, server: usize, disk: usize, action: DiskAction) -> bool {
    let call = ChangeDisk { path: disk_folder(disk).to_str().unwrap().into(), action };
    let result = cluster.command(async |connection| {
        let call = connection.client.network().call(ServerId(server as u16), &call);
        tokio::time::timeout(connection.timeout, call).await
    });
    log::info!("{action:?} for disk {disk} of s{server}: {result:?}");
    matches!(result, Ok(Ok(Ok(()))))
}

fn drain_a_disk(cluster: &Cluster) {
    let (server, disk) = (below(cluster.servers.len()), below(DISKS));
    pause(0..2000);
    change(cluster, server, disk, DiskAction::Drain);
    pause(0..pick(&[300, 4000]));
    if chance(0.5) {
        change(cluster, server, disk, DiskAction::Add);
    }
}

fn replace_a_disk(cluster: &Cluster) {
    let (index, disk) = (below(cluster.servers.len()), below(DISKS));
    let server = &cluster.servers[index];
    log::info!("s{index} loses disk {disk}");
    server.machine.cut_power();
    server.run_here(move |_| {
        std::fs::rename(disk_folder(disk), disk_folder(disk).with_extension("lost")).unwrap();
    });
    server.start();
    pause(0..3000);
    while !change(cluster, index, disk, DiskAction::Add) {
        sleep(POLL_PERIOD);
    }
}

#[test]
fn disks_are_drained_among_faults_and_replaced_and_programs_see_nothing() {
    assert_all_pass(4, |_| {
        let shape = Shape { disks: DISKS, ..Shape::of(pick(&[3, 4])) };
        let workloads = shuffled(Kind::ALL.len()).into_iter().take(2).map(|n| Kind::ALL[n]);
        let kinds = [pick(&faults::ALL), pick(&faults::ALL)];
        let world = World::start(&shape, "mirror_depth=2", &Vec::from_iter(workloads));
        world.under_load(|| {
            scope(|scope| {
                (0..3).for_each(|_| drop(scope.spawn(|| drain_a_disk(&world.cluster))));
                faults::inject(&world, &kinds);
            });
        });
        world.cluster.wait_until_healthy();
        world.under_load(|| replace_a_disk(&world.cluster));
        world.cluster.wait_until_healthy();
        world.verify_files();
        world.verify_copies();
        world.delete_all();
    });
}
