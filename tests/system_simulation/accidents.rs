//! What people and disks do to data folders. Each accident leaves a good copy of every block
//! somewhere, so an operator who only does what `status` says must lose nothing.

use std::path::Path;

use ringfs_io_server::data_folder::{DataFolder, Owner};
use ringfs_io_server::metadata::backup;
use ringfs_io_server::metadata::recovery::{self, Plan, Source};
use ringfs_io_server::server::ServerError;

use crate::chance::{below, chance, pause, pick, shuffled};
use crate::cluster::{Server, Shape, address_of, data_folder};
use crate::faults::{both_ways, while_cut};
use crate::operator::Operator;
use crate::runner::{assert_all_pass, count};
use crate::workload::Kind;
use crate::world::World;

const BACKUP_FILE: &str = "/backup";
/// Above every server's.
const SPARE_HOST: usize = 20;

#[derive(Clone, Copy, Debug)]
enum Accident {
    DiskLostInShutdown,
    DiskLostDuringReboot,
    /// It holds the only copy of some writes.
    DiskNotMounted,
    /// After its stand-in has been refilled and written to.
    OldDiskTurnsUp,
    FolderPutBack,
    FoldersSwapped,
    SecondBootstrap,
    ForgottenRestore,
    NamespaceRot,
    IndexRot,
    LogCutShort,
    AddressesSwapped,
    ServerMoved,
}

use Accident::*;

const ALL: [Accident; 13] = [
    DiskLostInShutdown,
    DiskLostDuringReboot,
    DiskNotMounted,
    OldDiskTurnsUp,
    FolderPutBack,
    FoldersSwapped,
    SecondBootstrap,
    ForgottenRestore,
    NamespaceRot,
    IndexRot,
    LogCutShort,
    AddressesSwapped,
    ServerMoved,
];

fn stop(server: &Server) {
    match below(3) {
        0 => server.kill(),
        1 => server.machine.cut_power(),
        _ => server.terminate(),
    }
}

/// The last of its metadata's files whose path has `part` in it.
fn latest_file(server: &Server, part: &str) -> String {
    let paths = server.machine.with_disk(|disk| disk.paths());
    let in_use = paths.into_iter().filter(|path| path.starts_with("/data/metadata/era-"));
    in_use.filter(|path| path.contains(part)).max().unwrap()
}

fn flip_a_bit(server: &Server, path: &str) {
    let mut rng = <rand::rngs::SmallRng as rand::SeedableRng>::seed_from_u64(rand::random());
    server.machine.with_disk(|disk| disk.flip_a_bit(path, &mut rng));
}

fn swap_disks(one: &Server, other: &Server) {
    one.machine.replace_disk(other.machine.replace_disk(one.give_blank_disk()));
}

fn restore(server: &Server) {
    let config = server.config.lock().clone();
    let (me, cluster) = (config.id, config.cluster.0);
    let owner = Owner { cluster, server: me, name: config.name };
    let folder = DataFolder::open(&data_folder(), &owner).unwrap().unwrap();
    let source = Source::Backup { path: BACKUP_FILE.into(), cluster };
    let (disk, lost) = (folder.disk(), Vec::new());
    let plan = Plan { me, disk, folder: folder.metadata(), source, lost, discards_newer: true };
    recovery::recover(&plan).unwrap();
}

impl Accident {
    fn happen(self, world: &World, operator: &mut Operator) {
        let (cluster, servers) = (&world.cluster, &world.cluster.servers);
        let (index, order) = (below(servers.len()), shuffled(servers.len()));
        let beside = (index + pick(&[1, servers.len() - 1])) % servers.len();
        let (server, neighbour) = (&servers[index], &servers[beside]);
        let in_order = || order.iter().map(|&index| &servers[index]);
        log::info!("{self:?} at s{index}, beside s{beside}, in the order {order:?}");
        match self {
            DiskLostInShutdown => {
                in_order().for_each(|server| server.terminate());
                server.give_blank_disk();
            }
            DiskLostDuringReboot => {
                stop(neighbour);
                pause(0..3000);
                server.kill();
                server.give_blank_disk();
            }
            DiskNotMounted => {
                stop(neighbour);
                world.change_files();
                stop(server);
                operator.unmount_disk(index);
            }
            OldDiskTurnsUp => {
                stop(server);
                operator.unmount_disk(index);
                server.start();
                world.change_files();
                cluster.wait_until_healthy();
                in_order().take(below(servers.len() + 1)).for_each(|server| server.kill());
                operator.mount_disk(index);
            }
            FolderPutBack => {
                let snapshot = server.machine.with_disk(|disk| disk.snapshot());
                world.change_files();
                // What was written in the last 0.1 s would not tell the two apart.
                pause(100..500);
                in_order().for_each(|server| server.kill());
                server.machine.replace_disk(snapshot);
                server.start();
            }
            FoldersSwapped => {
                [server, neighbour].into_iter().for_each(|server| stop(server));
                swap_disks(server, neighbour);
                server.run_here(|server| {
                    let refusal = server.serve(false, std::future::pending());
                    assert!(matches!(refusal, Err(ServerError::Folder(_))), "{refusal:?}");
                });
                swap_disks(server, neighbour);
            }
            SecondBootstrap => {
                in_order().for_each(|server| stop(server));
                order.iter().for_each(|&index| operator.unmount_disk(index));
                // A mount in reach would prevent it.
                let links =
                    world.clients.iter().flat_map(|c| both_ways(c.machine, world.machines()));
                while_cut(&links.collect::<Vec<_>>(), || {
                    in_order().for_each(|server| server.start());
                    cluster.wait_until_healthy();
                });
                for index in shuffled(servers.len()) {
                    operator.mount_disk(index);
                    pause(0..1500);
                }
            }
            ForgottenRestore => {
                // Nothing changes afterwards, so the files are the same whether or not it takes effect.
                world.verify_files();
                let (id, path) = (cluster.admin.client.cluster.0, Path::new(BACKUP_FILE));
                cluster.command(async |c| backup::save(&c.client, id, path).await).unwrap();
                let first = &servers[order[0]];
                first.machine.put(BACKUP_FILE, &std::fs::read(path).unwrap());
                std::fs::remove_file(path).unwrap();
                in_order().take(3).for_each(|server| server.terminate());
                first.run_here(restore);
            }
            NamespaceRot => {
                stop(server);
                flip_a_bit(server, &latest_file(server, "/namespace.redb"));
            }
            IndexRot => {
                server.terminate();
                flip_a_bit(server, "/data/blocks/index");
                operator.follow_status();
                // Two damaged copies of one block would be past the depth's tolerance.
                cluster.scrub();
                neighbour.kill();
                neighbour.give_blank_disk();
            }
            LogCutShort => {
                stop(server);
                let (path, size) = (latest_file(server, "/log-"), below(8 << 20) as u64);
                server.machine.with_disk(|disk| disk.resize(&path, size));
            }
            AddressesSwapped => {
                [server, neighbour].into_iter().for_each(|server| stop(server));
                let addresses = [neighbour, server].map(|server| server.machine.address());
                server.move_to(addresses[0]);
                neighbour.move_to(addresses[1]);
            }
            ServerMoved => {
                stop(server);
                server.move_to(address_of(SPARE_HOST + 10 * index + below(10)));
                server.start();
                cluster.wait_until_healthy();
                // So that it may come to lead.
                cluster.leader().into_iter().for_each(|leader| stop(&servers[leader]));
            }
        }
    }
}

#[test]
fn nothing_is_lost_while_one_good_copy_exists() {
    assert_all_pass(ALL.len() as u64, |seed| {
        let workloads = [Kind::Overwrites, pick(&[Kind::Names, Kind::Rewrites, Kind::Appends])];
        let world = World::start(&Shape::of(5), "mirror_depth=2", &workloads);
        let mut operator = Operator::new(&world.cluster);
        let first = ALL[seed as usize % ALL.len()];
        for accident in std::iter::once(first).chain(chance(0.5).then(|| pick(&ALL))) {
            world.change_files();
            accident.happen(&world, &mut operator);
            count("accidents", 1);
            operator.follow_status();
            world.verify_files();
        }
        world.change_files();
        world.verify_files();
        world.verify_copies();
    });
}
