//! Moves disks about, and takes `status` at its word.

use std::collections::BTreeMap;

use ringfs_virtual_os::{self as os, Volume};

use crate::chance::{below, pause, shuffled};
use crate::cluster::{Cluster, POLL_PERIOD, Problems, RECOVERY_LIMIT, check_health};
use crate::runner::{Violation, count, violated};

pub struct Operator<'a> {
    cluster: &'a Cluster,
    /// The latest disks of the servers that have another in its place.
    unmounted: BTreeMap<usize, Volume>,
}

impl<'a> Operator<'a> {
    pub fn new(cluster: &'a Cluster) -> Self {
        Self { cluster, unmounted: BTreeMap::new() }
    }

    /// The server will start on an empty folder.
    pub fn unmount_disk(&mut self, index: usize) {
        assert!(
            self.unmounted.insert(index, self.cluster.servers[index].give_blank_disk()).is_none()
        );
    }

    /// Restarts the server on the disk that it had before.
    pub fn mount_disk(&mut self, index: usize) {
        let server = &self.cluster.servers[index];
        log::info!("{} gets its former disk back", server.name);
        server.kill();
        server.machine.replace_disk(self.unmounted.remove(&index).unwrap());
        server.start();
    }

    /// Starts some servers in any order, and then does only what `status` says, until it is healthy.
    pub fn follow_status(&mut self) {
        let servers = &self.cluster.servers;
        for index in shuffled(servers.len()).into_iter().take(below(servers.len() + 1)) {
            servers[index].start();
            pause(0..300);
        }
        let deadline = os::now() + RECOVERY_LIMIT;
        while let Err(Problems(advice)) = self.cluster.command(async |c| check_health(c).await) {
            if os::now() > deadline {
                violated(Violation::NoRecovery, format_args!("{advice:?}"));
            }
            shuffled(advice.len()).into_iter().for_each(|line| self.obey(&advice[line]));
            std::thread::sleep(4 * POLL_PERIOD);
        }
        if let Some(server) = servers.iter().find(|server| !server.is_running()) {
            violated(Violation::NoRecovery, format_args!("it is healthy without {}", server.name));
        }
        // The cluster has refilled the empty folders that are still in use.
        self.unmounted.clear();
    }

    fn obey(&mut self, advice: &str) {
        log::info!("status: {advice}");
        let servers = &self.cluster.servers;
        let place = |&index: &usize| advice.find(&servers[index].name);
        let named = (0..servers.len()).filter(|index| place(index).is_some());
        if advice.contains("--accept-loss") {
            let index = named.min_by_key(place).unwrap();
            if self.unmounted.contains_key(&index) {
                return self.mount_disk(index);
            }
            // Its latest folder is gone for good.
            count("losses accepted", 1);
            servers[index].kill();
            servers[index].start_with(true);
        } else if advice.contains("start") || advice.contains("ringfs server") {
            named.for_each(|index| servers[index].start());
        } else if advice.contains("`ringfs scrub")
            && servers.iter().all(|server| server.is_running())
        {
            self.cluster.scrub();
        }
    }
}
