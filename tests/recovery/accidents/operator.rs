//! Starts and stops servers, moves their folders about, and takes `status` at its word.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use ringfs_harness::{Cluster, wait_until};

use super::SERVERS;

pub struct Operator<'a> {
    pub cluster: &'a Cluster,
    running: BTreeSet<usize>,
    /// The latest folders of the servers that have another in its place.
    unmounted: BTreeMap<usize, PathBuf>,
}

pub fn in_any_order(rng: &mut SmallRng) -> [usize; SERVERS] {
    let mut servers = std::array::from_fn(|server| server);
    servers.shuffle(rng);
    servers
}

impl<'a> Operator<'a> {
    pub fn new(cluster: &'a Cluster) -> Self {
        Self { cluster, running: (0..SERVERS).collect(), unmounted: BTreeMap::new() }
    }

    pub fn start(&mut self, server: usize) {
        if self.running.insert(server) {
            self.cluster.start_server(server);
        }
    }

    pub fn terminate(&mut self, server: usize) {
        if self.running.remove(&server) {
            self.cluster.terminate(server);
        }
    }

    pub fn kill(&mut self, servers: &[usize]) {
        let servers = servers.iter().copied().filter(|server| self.running.remove(server));
        self.cluster.kill(&servers.collect::<Vec<_>>());
    }

    pub fn stop(&mut self, server: usize, rng: &mut SmallRng) {
        if rng.random() { self.kill(&[server]) } else { self.terminate(server) }
    }

    /// A place for a folder, beside the servers' own.
    pub fn new_path(&self) -> PathBuf {
        self.cluster.sandbox.path().join(format!("folder-{}", rand::random::<u64>()))
    }

    /// The server will start on an empty folder.
    pub fn unmount_disk(&mut self, server: usize) {
        let path = self.new_path();
        fs::rename(self.cluster.data(server), &path).unwrap();
        assert!(self.unmounted.insert(server, path).is_none());
    }

    /// Restarts the server on the folder that it had before.
    pub fn mount_disk(&mut self, server: usize) {
        self.kill(&[server]);
        let _ = fs::remove_dir_all(self.cluster.data(server));
        fs::rename(self.unmounted.remove(&server).unwrap(), self.cluster.data(server)).unwrap();
        self.start(server);
    }

    /// Starts some servers in any order, and then does only what `status` says, until it is healthy.
    pub fn follow_status(&mut self, rng: &mut SmallRng) {
        for server in in_any_order(rng).into_iter().take(rng.random_range(0..=SERVERS)) {
            self.start(server);
            std::thread::sleep(Duration::from_millis(rng.random_range(0..300)));
        }
        let mut last_advice = Vec::new();
        wait_until("status is healthy", || {
            let status = self.cluster.status();
            let problems = status["problems"].as_array().into_iter().flatten();
            let advice =
                problems.map(|problem| format!("{}: {}", problem["what"], problem["next"]));
            let mut advice: Vec<_> =
                advice.chain(status["error"].as_str().map(Into::into)).collect();
            if advice != last_advice {
                advice.iter().for_each(|line| println!("    {line}"));
                last_advice = advice.clone();
            }
            advice.shuffle(rng);
            advice.iter().for_each(|line| self.obey(line));
            status["healthy"] == true
        });
        assert_eq!(self.running.len(), SERVERS, "it is healthy without a server");
        // The cluster has refilled the empty folders that are still in use.
        self.unmounted.clear();
    }

    fn obey(&mut self, advice: &str) {
        let named = (0..SERVERS).filter(|server| advice.contains(&format!("s{server}")));
        if advice.contains("--accept-loss") {
            let server = named.min_by_key(|server| advice.find(&format!("s{server}"))).unwrap();
            if self.unmounted.contains_key(&server) {
                return self.mount_disk(server);
            }
            // Its latest folder is gone for good.
            self.kill(&[server]);
            self.running.insert(server);
            let mut command = self.cluster.server_command(server);
            self.cluster.start_server_by(server, command.arg("--accept-loss"));
        } else if advice.contains("start") || advice.contains("ringfs server") {
            named.for_each(|server| self.start(server));
        } else if advice.contains("`ringfs scrub") {
            self.cluster.scrub(&["--wait"]);
        }
    }
}
