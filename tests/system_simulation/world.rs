//! A cluster with its clients and their programs.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ringfs_virtual_os::{self as os, Machine};

use crate::chance::{pause, pick};
use crate::client::Client;
use crate::cluster::{Cluster, RECOVERY_LIMIT, Shape};
use crate::kernel::Program;
use crate::runner::{Violation, violated};
use crate::workload::{CLIENTS, Kind, User, Workload, expect};

pub struct World {
    pub cluster: Cluster,
    pub clients: Vec<Client>,
    workloads: Vec<Box<dyn Workload>>,
    /// Once a disk has been full, calls that take space may give ENOSPC.
    pub may_be_full: AtomicBool,
}

impl World {
    /// `options` are the mounts'.
    pub fn start(shape: &Shape, options: &str, workloads: &[Kind]) -> Self {
        log::info!("{shape:?}, mounted with {options}, runs {workloads:?}");
        let cluster = Cluster::start(shape);
        let world = Self {
            clients: (0..CLIENTS).map(|index| Client::start(&cluster, index, options)).collect(),
            cluster,
            workloads: workloads.iter().map(|kind| kind.start()).collect(),
            may_be_full: AtomicBool::new(false),
        };
        for client in &world.clients {
            expect("mounting", client.program().size_of("/"));
        }
        world.workloads.iter().for_each(|workload| workload.prepare(&world.user(0)));
        world
    }

    fn user(&self, client: usize) -> User<'_> {
        User { client, program: self.clients[client].program(), may_be_full: &self.may_be_full }
    }

    /// The servers' first.
    pub fn machines(&self) -> Vec<Machine> {
        let servers = self.cluster.servers.iter().map(|server| server.machine);
        servers.chain(self.clients.iter().map(|client| client.machine)).collect()
    }

    /// Has every client run every workload meanwhile.
    pub fn under_load<T>(&self, run: impl FnOnce() -> T) -> T {
        self.with_programs(&[300, 1000, 2500], run)
    }

    pub fn at_full_speed<T>(&self, run: impl FnOnce() -> T) -> T {
        self.with_programs(&[20], run)
    }

    /// Each program picks how many milliseconds it may pause between two steps.
    fn with_programs<T>(&self, longest_pauses: &[u64], run: impl FnOnce() -> T) -> T {
        let is_over = AtomicBool::new(false);
        std::thread::scope(|scope| {
            for (workload, client) in
                self.workloads.iter().flat_map(|w| (0..CLIENTS).map(move |c| (w, c)))
            {
                let (is_over, longest_pause) = (&is_over, pick(longest_pauses));
                scope.spawn(move || {
                    while !is_over.load(Ordering::Relaxed) {
                        workload.step(&self.user(client));
                        pause(0..pick(&[5, longest_pause, longest_pause]));
                    }
                });
            }
            let result = run();
            is_over.store(true, Ordering::Relaxed);
            result
        })
    }

    /// A few steps of each workload, one after the other.
    pub fn change_files(&self) {
        for client in [0, 1, 0, 1, 0] {
            self.workloads.iter().for_each(|workload| workload.step(&self.user(client)));
        }
    }

    /// Reads see one copy of a block. This compares the others.
    pub fn verify_copies(&self) {
        let findings = self.cluster.scrub();
        if findings.copies_replaced + findings.blocks_damaged > 0 {
            violated(Violation::CopiesDiffer, format_args!("{findings:?}"));
        }
    }

    pub fn verify_files(&self) {
        for client in 0..CLIENTS {
            self.workloads.iter().for_each(|workload| workload.verify(&self.user(client)));
        }
    }

    /// Waits until no server holds a block.
    pub fn delete_all(&self) {
        remove_below(&self.clients[0].program(), "");
        let deadline = os::now() + RECOVERY_LIMIT;
        self.cluster.command(async |connection| {
            loop {
                let snapshot = connection.snapshot().await;
                let reports = snapshot.iter().flat_map(|(status, _)| status.vitals.values());
                let blocks: Vec<_> = reports.map(|report| report.space.blocks).collect();
                if blocks == vec![0; self.cluster.servers.len()] {
                    return;
                } else if os::now() > deadline {
                    violated(
                        Violation::SpaceNotFreed,
                        format_args!("the servers hold {blocks:?} blocks"),
                    );
                }
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
        });
    }
}

fn remove_below(program: &Program, directory: &str) {
    for (name, _) in
        expect("listing", program.open(directory, libc::O_RDONLY).and_then(|d| d.list()))
    {
        let path = format!("{directory}/{name}");
        if program.remove(&path) == Err(libc::ENOTEMPTY) {
            remove_below(program, &path);
            expect(&path, program.remove(&path));
        }
    }
}
