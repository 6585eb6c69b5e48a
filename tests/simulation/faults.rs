//! Everything that goes wrong. Each fault ends by itself after a while.

use std::sync::Arc;

use ringfs_common::cluster::ids::ServerId;
use ringfs_common::cluster::layout::Layout;
use ringfs_common::cluster::map::{AdminChange, MapChange};
use ringfs_io_server::consensus::Consensus;
use tokio::task::JoinSet;

use crate::consensus::{Voter, elect};
use crate::disk::Disk;
use crate::network::HostId;
use crate::workload::CLIENTS;
use crate::world::World;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    Crash,
    PowerCut,
    Wipe,
    /// Its disk is put back to an earlier state.
    Restore,
    Terminate,
    Freeze,
    Isolate,
    /// Cut off from the servers, but not from the clients.
    Maroon,
    /// Cut off together with a client, which then hears of no new map.
    Split,
    CutOneWay,
    Noise,
    SlowDisk,
    FullDisk,
    Election,
    Reshape,
}

use Fault::*;

const ALL: [Fault; 15] = [
    Restore, Split, Crash, PowerCut, Wipe, Terminate, Freeze, Isolate, Maroon, CutOneWay, Noise,
    SlowDisk, FullDisk, Election, Reshape,
];

/// Each run draws from its own few kinds of fault, so that each kind also meets itself often.
pub async fn inject_faults(world: Arc<World>) {
    let kinds: Vec<_> = (0..1 + world.rng.below(6)).map(|_| world.rng.pick(&ALL)).collect();
    world.history.lock().writes_can_fail = kinds.contains(&FullDisk);
    let gap = world.rng.pick(&[300, 1000, 2500]);
    let mut faults = JoinSet::new();
    for _ in 0..3 + world.rng.below(8) {
        world.rng.sleep(0..gap).await;
        let host = world.rng.below(world.server_ids().count());
        faults.spawn(run_fault(world.clone(), world.rng.pick(&kinds), host));
    }
    faults.join_all().await;
}

async fn run_fault(world: Arc<World>, fault: Fault, host: HostId) {
    world.log_event(format_args!("{fault:?} at {host}"));
    let servers = world.server_ids().count();
    let (process, node, disk) =
        world.server(host, |s| (s.process.clone(), s.node.clone(), s.disk.clone()));
    let a_while = || world.rng.sleep(0..world.rng.pick(&[300, 1500, 4000]));
    match fault {
        Crash | Wipe | Terminate if !process.has_crashed() => {
            if fault == Terminate {
                let _ = process.spawn(async move { node.hand_over().await }).await;
            }
            world.crash(host);
            a_while().await;
            let is_off = world.server(host, |server| server.process.has_crashed());
            if fault == Wipe && is_off && is_expendable(&world, host) {
                world.log_event(format_args!("{host} gets a blank disk"));
                world.server(host, |server| server.disk = Disk::blank(world.rng.clone()));
            }
            world.restart(host);
        }
        Crash | Wipe | Terminate => {}
        Restore => {
            let snapshot = {
                let contents = disk.contents.lock();
                (contents.blocks.clone(), contents.count)
            };
            a_while().await;
            // So that the server can return as a last current member.
            let all: Vec<_> = (0..servers)
                .filter(|&other| other != host && world.rng.chance(0.4))
                .chain([host])
                .collect();
            all.iter().for_each(|&host| world.crash(host));
            a_while().await;
            let recorded = world.log.lock().records.count(disk.id);
            // A snapshot from the last moment before the crash cannot be told.
            let is_told = snapshot.1 < recorded;
            let is_off = world.server(host, |server| server.process.has_crashed());
            if is_told && is_off && is_expendable(&world, host) {
                world.log_event(format_args!("{host} gets its earlier disk"));
                let mut contents = disk.contents.lock();
                (contents.blocks, contents.count) = snapshot;
            }
            for &host in all.iter().rev() {
                world.restart(host);
                world.rng.sleep(0..500).await;
            }
        }
        PowerCut => {
            (0..servers).for_each(|host| world.crash(host));
            for offset in 0..servers {
                world.rng.sleep(0..500).await;
                world.restart((host + offset) % servers);
            }
        }
        Freeze => {
            process.set_frozen(true);
            a_while().await;
            process.set_frozen(false);
        }
        Isolate | Maroon | Split | CutOneWay => {
            let inside = if fault == Split { vec![host, servers] } else { vec![host] };
            let everyone = if fault == Maroon { servers } else { servers + CLIENTS };
            let outside = (0..everyone).filter(|other| !inside.contains(other));
            let across = |other| inside.iter().flat_map(move |&one| [(one, other), (other, one)]);
            let mut cuts: Vec<_> = outside.flat_map(across).collect();
            if fault == CutOneWay {
                cuts = vec![world.rng.pick(&cuts)];
            }
            cuts.iter().for_each(|&cut| *world.network.lock().cuts.entry(cut).or_default() += 1);
            a_while().await;
            cuts.iter().for_each(|&cut| *world.network.lock().cuts.entry(cut).or_default() -= 1);
        }
        Noise => {
            world.network.lock().noise = world.rng.pick(&[0.02, 0.1, 0.3]);
            a_while().await;
            world.network.lock().noise = 0.0;
        }
        SlowDisk => {
            disk.contents.lock().slow = true;
            a_while().await;
            disk.contents.lock().slow = false;
        }
        FullDisk => {
            disk.contents.lock().full = true;
            a_while().await;
            disk.contents.lock().full = false;
        }
        Election => elect(&world),
        Reshape => reshape(&world).await,
    }
    world.log_event(format_args!("{fault:?} at {host} is over"));
}

/// Each chain that needs this disk has another with every acknowledged write, current or not.
fn is_expendable(world: &World, host: HostId) -> bool {
    let (map, records) = {
        let log = world.log.lock();
        (log.map.clone(), log.records.clone())
    };
    let me = ServerId(host as u16);
    let has_its_disk = |&id: &ServerId| {
        let disk = world.server(id.0.into(), |server| server.disk.clone());
        map.servers[&id].disk == Some(disk.id)
            && disk.contents.lock().count >= records.count(disk.id)
    };
    !map.is_up(me)
        && map.chains().all(|(id, chain)| {
            let whole = records.usable(&map, id).filter(|former| former.missed.is_empty());
            let mut holders =
                chain.current.iter().copied().chain(whole.map(|former| former.server));
            holders.any(|holder| holder != me && has_its_disk(&holder))
        })
}

async fn reshape(world: &Arc<World>) {
    let mut ring: Vec<_> = world.server_ids().collect();
    for index in 0..ring.len() {
        ring.swap(index, world.rng.below(index + 1));
    }
    ring.truncate(3 + world.rng.below(ring.len() - 2));
    let (from, term, leader) = {
        let log = world.log.lock();
        (log.map.layout.clone(), log.term, log.leader)
    };
    let to = Layout {
        homes: from.homes.iter().map(|_| world.rng.pick(&ring)).collect(),
        rings: vec![ring],
    };
    let voter = Voter { world: world.clone(), host: leader.unwrap_or_default() };
    let _ = voter.propose(term, MapChange::Admin(AdminChange::SetLayout { from, to })).await;
}
