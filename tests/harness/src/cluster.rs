//! Server processes on loopback, named s0, s1 and so on.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{LazyLock, Mutex};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::{DEADLINE, Hosts, Mount, Sandbox, ringfs, succeed};

#[derive(Clone, Copy, Default)]
pub struct Setup<'a> {
    pub servers: usize,
    /// They take the numbers after the servers.
    pub witnesses: usize,
    /// More arguments for `ringfs init`.
    pub init: &'a [&'a str],
    /// Keys and values for every server's file.
    pub settings: &'a [(&'a str, &'a str)],
    /// Puts each server in a network namespace of its own.
    pub has_hosts: bool,
}

pub struct Cluster {
    processes: Mutex<BTreeMap<usize, Child>>,
    /// Its own corner of 127.0.0.0/8, so that tests can run side by side.
    subnet: String,
    hosts: Option<Hosts>,
    pub sandbox: Sandbox,
}

/// Counted, so that no two tests of one process meet. The random start keeps processes apart.
fn unused_subnet() -> String {
    static NEXT: LazyLock<AtomicU32> =
        LazyLock::new(|| AtomicU32::new(rand::random::<u16>().into()));
    let number = NEXT.fetch_add(1, Ordering::Relaxed);
    format!("127.{}.{}", 1 + number / 256 % 254, number % 256)
}

impl Cluster {
    /// Returns once it is healthy.
    pub fn start(servers: usize) -> Self {
        Self::start_with(Setup { servers, ..Setup::default() })
    }

    pub fn start_with(setup: Setup) -> Self {
        let cluster = Self::init(setup);
        (0..setup.servers + setup.witnesses).for_each(|server| cluster.start_server(server));
        cluster.wait_healthy();
        cluster
    }

    /// Writes the files, and starts nothing.
    pub fn init(setup: Setup) -> Self {
        Self::init_by(&crate::binary(), setup)
    }

    pub fn init_by(program: &Path, setup: Setup) -> Self {
        let sandbox = Sandbox::default();
        let hosts = setup.has_hosts.then(|| Hosts::new(&sandbox, setup.servers + setup.witnesses));
        let subnet = match hosts {
            Some(_) => crate::hosts::SUBNET.into(),
            None => unused_subnet(),
        };
        let cluster = Self { processes: Mutex::default(), subnet, hosts, sandbox };
        let mut init = ringfs(["init"]);
        init.arg(cluster.sandbox.path().join("cluster")).args(setup.init);
        let all = 0..setup.servers + setup.witnesses;
        for server in all.clone() {
            init.arg(if server < setup.servers { "--server" } else { "--witness" });
            init.arg(format!("s{server}={}", cluster.address(server)));
        }
        succeed(&mut crate::run_by(program, &init));
        for (key, value) in setup.settings {
            all.clone().for_each(|server| cluster.set(server, key, value));
        }
        cluster
    }

    pub fn hosts(&self) -> &Hosts {
        self.hosts.as_ref().expect("the set-up has hosts")
    }

    fn on(&self, server: Option<usize>, command: Command) -> Command {
        self.hosts.as_ref().map(|hosts| hosts.on(server, &command)).unwrap_or(command)
    }

    /// Also for a server that is yet to be added.
    pub fn address(&self, server: usize) -> String {
        format!("{}.{}:7400", self.subnet, server + 1)
    }

    /// `NAME.toml`: for "client", "admin" or a server.
    pub fn config(&self, name: &str) -> PathBuf {
        self.sandbox.path().join(format!("cluster/{name}.toml"))
    }

    pub fn data(&self, server: usize) -> PathBuf {
        self.sandbox.path().join(format!("s{server}"))
    }

    /// Sets a key in a server's file, for its next start.
    pub fn set(&self, server: usize, key: &str, value: &str) {
        let path = self.config(&format!("s{server}"));
        let text = fs::read_to_string(&path).unwrap();
        let others = text.lines().filter(|line| !line.starts_with(&format!("{key} =")));
        fs::write(&path, format!("{key} = {value:?}\n{}\n", others.collect::<Vec<_>>().join("\n")))
            .unwrap();
    }

    pub fn server_command(&self, server: usize) -> Command {
        let mut command = ringfs(["server"]);
        command.arg(self.config(&format!("s{server}"))).arg("--data").arg(self.data(server));
        self.on(Some(server), command)
    }

    pub fn start_server(&self, server: usize) {
        self.start_server_by(server, &mut self.server_command(server));
    }

    pub fn start_server_by(&self, server: usize, command: &mut Command) {
        let child = self.sandbox.spawn(&format!("s{server}"), command);
        assert!(
            self.processes.lock().unwrap().insert(server, child).is_none(),
            "s{server} is running"
        );
    }

    pub fn pid(&self, server: usize) -> u32 {
        self.processes.lock().unwrap()[&server].id()
    }

    pub fn signal(&self, server: usize, signal: Signal) {
        kill(Pid::from_raw(self.pid(server) as i32), signal).unwrap();
    }

    /// Kills them all before it waits for any.
    pub fn kill(&self, servers: &[usize]) {
        servers.iter().for_each(|&server| self.signal(server, Signal::SIGKILL));
        servers.iter().for_each(|&server| _ = self.wait_for_exit(server));
    }

    /// Stops a server as its administrator would.
    pub fn terminate(&self, server: usize) {
        self.signal(server, Signal::SIGTERM);
        assert!(self.wait_for_exit(server), "s{server} did not stop cleanly");
    }

    /// Tells whether it ended with success.
    pub fn wait_for_exit(&self, server: usize) -> bool {
        let mut child = self.processes.lock().unwrap().remove(&server).unwrap();
        crate::wait_until("the server has ended", || child.try_wait().unwrap().is_some());
        child.wait().unwrap().success()
    }

    /// Gives a stopped server a blank disk.
    pub fn wipe(&self, server: usize) {
        fs::remove_dir_all(self.data(server)).unwrap();
    }

    /// A `ringfs` command with the administrator's file.
    pub fn admin(&self, arguments: &[&str]) -> Command {
        let mut command = self.on(None, ringfs(arguments));
        command.env("RINGFS_CLUSTER", self.config("admin"));
        command
    }

    /// `status --json`, healthy or not. With no leader it has an `error`, and no server is up.
    pub fn status(&self) -> Value {
        serde_json::from_slice(&self.admin(&["status", "--json"]).output().unwrap().stdout).unwrap()
    }

    /// Whether it found all well, and its report.
    pub fn scrub(&self, arguments: &[&str]) -> (bool, Value) {
        let output = self.admin(&["scrub", "--json"]).args(arguments).output().unwrap();
        (output.status.success(), serde_json::from_slice(&output.stdout).unwrap())
    }

    /// One server's part of the status, or null.
    pub fn server_status(&self, server: usize) -> Value {
        let status = self.status();
        let mut servers = status["servers"].as_array().into_iter().flatten();
        servers.find(|found| found["name"] == format!("s{server}")).cloned().unwrap_or_default()
    }

    /// The sum over all servers of a number in their status, such as `/repair/bytes_copied`.
    pub fn total(&self, pointer: &str) -> u64 {
        let servers = self.status()["servers"].as_array().cloned().unwrap_or_default();
        let known = servers.iter().filter(|server| server.get("repair").is_some());
        known.map(|server| server.pointer(pointer).unwrap().as_u64().unwrap()).sum()
    }

    #[track_caller]
    pub fn wait_for_state(&self, server: usize, state: &str) {
        crate::wait_until(&format!("s{server} is {state}"), || {
            self.server_status(server)["state"] == state
        });
    }

    /// Waits for dead voters to be replaced.
    #[track_caller]
    pub fn wait_for_live_voters(&self, count: usize) {
        crate::wait_until("the live servers vote", || {
            let servers = self.status()["servers"].as_array().cloned().unwrap_or_default();
            let votes = |found: &&Value| found["state"] == "up" && found["role"] != "non_voter";
            servers.iter().filter(votes).count() == count
        });
    }

    #[track_caller]
    pub fn wait_healthy(&self) {
        succeed(&mut self.admin(&["status", "--wait-healthy", &DEADLINE.as_secs().to_string()]));
    }

    pub fn leader(&self) -> usize {
        let mut leader = None;
        crate::wait_until("there is a leader", || {
            leader = self.status()["leader"].as_str().map(|name| name[1..].parse().unwrap());
            leader.is_some()
        });
        leader.unwrap()
    }

    pub fn mount(&self, depth: u16) -> Mount {
        self.mount_with(&["--mirror-depth", &depth.to_string()])
    }

    pub fn mount_with(&self, arguments: &[&str]) -> Mount {
        Mount::new(&self.sandbox, self.mount_command().args(arguments))
    }

    /// As in a container, it sees no caller's pid. [`Mount::signal`] does not reach it.
    pub fn mount_in_pid_namespace(&self) -> Mount {
        let (mount, mut command) = (self.mount_command(), Command::new("unshare"));
        command.args(["--pid", "--fork"]).arg(mount.get_program()).args(mount.get_args());
        Mount::new(&self.sandbox, command.stdin(Stdio::null()))
    }

    /// The servers may still be starting, so it waits for them as long as tests wait for anything.
    pub fn mount_command(&self) -> Command {
        let wait = format!("wait={}", DEADLINE.as_secs());
        let mut command = self.on(None, ringfs(["mount", "-o", &wait]));
        command.arg(self.config("client"));
        command
    }
}
