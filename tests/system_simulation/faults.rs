//! What goes wrong by itself, and ends by itself. Faults overlap, and none may cost a program an error.

use std::sync::atomic::Ordering;
use std::thread::scope;
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_common::cluster::ids::ServerId;
use ringfs_common::cluster::layout::Layout;
use ringfs_common::cluster::map::AdminChange;
use ringfs_common::wire::cluster::Administer;
use ringfs_fs_client::layout;
use ringfs_virtual_os::{DiskFaults, Link, Machine, change_all_links};

use crate::chance::{below, chance, pause, pick, shuffled};
use crate::runner::count;
use crate::world::World;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Kill,
    Terminate,
    PowerCut,
    PowerCutOfAll,
    Freeze,
    Isolate,
    /// Cut off from the servers, but not from the clients.
    Maroon,
    /// It reaches one other server only.
    Lopsided,
    /// Some links fail, each in one direction.
    PartialPartition,
    Noise,
    SlowLinks,
    SlowDisk,
    /// Another program takes all that is free.
    FullDisk,
    BrokenDisk,
    ClientDies,
    ClientFreezes,
    ClientCutOff,
    /// A client's calls arrive, and their replies do not.
    RepliesLost,
    /// The administrator gives the ring another order.
    Reshape,
    /// A user changes the files' depths, and may undo that half-way.
    NewDepth,
}

use Fault::*;

pub const ALL: [Fault; 20] = [
    RepliesLost,
    Reshape,
    NewDepth,
    Kill,
    Terminate,
    PowerCut,
    PowerCutOfAll,
    Freeze,
    Isolate,
    Maroon,
    Lopsided,
    PartialPartition,
    Noise,
    SlowLinks,
    SlowDisk,
    FullDisk,
    BrokenDisk,
    ClientDies,
    ClientFreezes,
    ClientCutOff,
];

/// Returns once all are over, and every process runs.
pub fn inject(world: &World, kinds: &[Fault]) {
    let (gap, client_fault) = (pick(&[300, 1000, 2500]), Mutex::new(()));
    scope(|scope| {
        for _ in 0..2 + below(5) {
            pause(0..gap);
            scope.spawn(|| {
                let fault = pick(kinds);
                // Several in a row could outlast a session, which is allowed to cost errors.
                let _alone = match fault {
                    ClientDies | ClientFreezes | ClientCutOff | RepliesLost => {
                        Some(client_fault.try_lock()?)
                    }
                    _ => None,
                };
                let leader = chance(0.3).then(|| world.cluster.leader()).flatten();
                run(world, fault, leader.unwrap_or_else(|| below(world.cluster.servers.len())));
                Some(())
            });
        }
    });
}

fn a_while() {
    pause(0..pick(&[300, 1500, 4000]));
}

pub fn both_ways(
    one: Machine,
    others: impl IntoIterator<Item = Machine>,
) -> Vec<(Machine, Machine)> {
    others
        .into_iter()
        .filter(|&other| other != one)
        .flat_map(|other| [(one, other), (other, one)])
        .collect()
}

pub fn while_cut<T>(links: &[(Machine, Machine)], run: impl FnOnce() -> T) -> T {
    links.iter().for_each(|&(from, to)| from.change_link(to, |link| link.cuts += 1));
    let result = run();
    links.iter().for_each(|&(from, to)| from.change_link(to, |link| link.cuts -= 1));
    result
}

fn run(world: &World, fault: Fault, index: usize) {
    log::info!("{fault:?} at {index}");
    count("faults", 1);
    let (servers, machines) = (&world.cluster.servers, world.machines());
    let (server, client) = (&servers[index], &world.clients[index % world.clients.len()]);
    let (machine, server_machines) = (server.machine, &machines[..servers.len()]);
    match fault {
        Kill | Terminate | PowerCut => {
            match fault {
                Kill => server.kill(),
                Terminate => server.terminate(),
                _ => machine.cut_power(),
            }
            a_while();
            server.start();
        }
        PowerCutOfAll => {
            server_machines.iter().for_each(|machine| machine.cut_power());
            for index in shuffled(servers.len()) {
                pause(0..500);
                servers[index].start();
            }
        }
        Freeze | ClientFreezes => {
            let process =
                if fault == Freeze { server.process().unwrap() } else { client.process() };
            process.set_frozen(true);
            a_while();
            process.set_frozen(false);
        }
        Isolate => while_cut(&both_ways(machine, machines), a_while),
        Maroon => while_cut(&both_ways(machine, server_machines.to_vec()), a_while),
        Lopsided => {
            let kept = pick(server_machines);
            let others = server_machines.iter().copied().filter(|&other| other != kept);
            while_cut(&both_ways(machine, others), a_while);
        }
        PartialPartition => {
            let links = (0..1 + below(5)).map(|_| (pick(server_machines), pick(server_machines)));
            while_cut(&links.collect::<Vec<_>>(), a_while);
        }
        ClientCutOff => {
            let others = server_machines.iter().copied().filter(|_| chance(0.6));
            while_cut(&both_ways(client.machine, others), a_while);
        }
        RepliesLost => {
            let links: Vec<_> =
                server_machines.iter().map(|&from| (from, client.machine)).collect();
            while_cut(&links, a_while);
        }
        Noise => {
            let noise = pick(&[0.02, 0.1, 0.3]);
            change_all_links(|link| link.noise = noise);
            a_while();
            change_all_links(|link| link.noise = 0.0);
        }
        SlowLinks => {
            let delay = Duration::from_millis(pick(&[5, 20, 60]));
            change_all_links(|link| link.delay = delay);
            a_while();
            change_all_links(|link| link.delay = Link::default().delay);
        }
        SlowDisk => {
            let time = Duration::from_millis(pick(&[20, 220, 700]));
            machine.change_disk_faults(|disk| disk.flush_time = time / 2..time);
            a_while();
            machine.change_disk_faults(|disk| disk.flush_time = DiskFaults::default().flush_time);
        }
        FullDisk => {
            world.may_be_full.store(true, Ordering::Relaxed);
            machine.with_disk(|disk| disk.taken_bytes += disk.free_bytes());
            a_while();
            machine.with_disk(|disk| disk.taken_bytes = 0);
        }
        BrokenDisk => {
            server.may_fail.store(true, Ordering::Relaxed);
            machine.change_disk_faults(|disk| disk.is_broken = true);
            a_while();
            machine.cut_power();
            machine.change_disk_faults(|disk| disk.is_broken = false);
            server.start();
        }
        ClientDies => {
            client.kill();
            a_while();
            client.mount();
        }
        Reshape => world.cluster.command(async |connection| {
            let Ok((_, map)) = connection.snapshot().await else { return };
            let ring = shuffled(servers.len()).into_iter().map(|index| ServerId(index as u16));
            let (from, to) = (map.layout.clone(), Layout::even(vec![ring.collect()]));
            let _ =
                connection.ask(&Administer { change: AdminChange::SetLayout { from, to } }).await;
        }),
        NewDepth => {
            let [depth, other] = pick(&[["2", "3"], ["3", "2"]]);
            let set = |name: &str, depth| {
                let result = client.program().set_xattr(name, layout::DEPTH, depth);
                log::info!("depth {depth} for {name}: {result:?}");
            };
            let names = client.program().open("/", libc::O_RDONLY).and_then(|root| root.list());
            for (name, _) in names.unwrap_or_default() {
                scope(|scope| {
                    scope.spawn(|| set(&name, depth));
                    if chance(0.5) {
                        pause(0..pick(&[30, 300]));
                        set(&name, other);
                    }
                });
            }
        }
    }
    log::info!("{fault:?} at {index} is over");
}
