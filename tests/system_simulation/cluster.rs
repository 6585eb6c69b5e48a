//! The servers of one run, each on a machine of its own, and the administrator's commands.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::Duration;

use futures::FutureExt;
use parking_lot::Mutex;
use ringfs_common::admin::health::{Finding, Report};
use ringfs_common::admin::{Connection, ConnectionError};
use ringfs_common::cluster::ids::{ServerId, Term};
use ringfs_common::cluster::map::{ClusterMap, ServerSpec};
use ringfs_common::cluster::placement::BlockSize;
use ringfs_common::config::{self, AdminConfig, BootstrapConfig, ServerConfig};
use ringfs_common::wire::cluster::Status;
use ringfs_common::wire::scrub::{Findings, PassId, Scrub};
use ringfs_io_server::server::{self, Folders};
use ringfs_virtual_os::{self as os, DISK_MOUNT, DiskFaults, Machine, Process, Volume};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Notify;

use crate::chance::pick;
use crate::runner::{Violation, violated};

pub const DISK_BYTES: u64 = 256 << 20;
pub const BLOCK_BYTES: usize = BlockSize::MIN.bytes() as usize;
const PORT: u16 = 7470;
pub const POLL_PERIOD: Duration = Duration::from_millis(250);
/// From the end of the last fault, with all processes running.
pub const RECOVERY_LIMIT: Duration = Duration::from_secs(60);

#[derive(Clone, Debug)]
pub struct Shape {
    pub servers: usize,
    /// Of each server. They are folders on its machine's one disk.
    pub disks: usize,
    pub disk: DiskFaults,
    pub grace_period: Duration,
}

impl Shape {
    pub fn of(servers: usize) -> Self {
        let (disk, grace_period) = (DiskFaults::default(), config::DEFAULT_GRACE_PERIOD);
        Self { servers, disks: 1, disk, grace_period }
    }
}

pub struct Server {
    pub name: String,
    pub machine: Machine,
    pub config: Mutex<ServerConfig>,
    disks: usize,
    running: Mutex<Option<(Process, Arc<Notify>)>>,
    /// Its disk has given errors, which end its process.
    pub may_fail: AtomicBool,
}

pub struct Cluster {
    pub servers: Vec<Arc<Server>>,
    pub admin: AdminConfig,
}

/// What `ringfs status` says is wrong.
#[derive(Debug, Default)]
pub struct Problems(pub Vec<String>);

/// With a clock that may be 4% off.
pub fn new_machine(name: &str, address: Ipv4Addr) -> Machine {
    Machine::new(name, address, pick(&[0.96, 1.0, 1.04]))
}

pub fn address_of(host: usize) -> Ipv4Addr {
    Ipv4Addr::new(192, 0, 2, host as u8 + 1)
}

pub fn data_folder() -> PathBuf {
    PathBuf::from(DISK_MOUNT).join("data")
}

pub fn disk_folder(disk: usize) -> PathBuf {
    if disk == 0 { data_folder() } else { PathBuf::from(DISK_MOUNT).join(format!("data{disk}")) }
}

/// As the program's own.
pub fn runtime() -> Runtime {
    Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
}

fn wait_for_exit(process: Process) {
    while process.is_alive() {
        sleep(Duration::from_millis(20));
    }
}

impl Server {
    pub fn is_running(&self) -> bool {
        self.process().is_some_and(Process::is_alive)
    }

    pub fn process(&self) -> Option<Process> {
        self.running.lock().as_ref().map(|(process, _)| *process)
    }

    /// Unless it runs.
    pub fn start(self: &Arc<Self>) {
        self.start_with(false);
    }

    pub fn start_with(self: &Arc<Self>, accept_loss: bool) {
        if self.is_running() {
            return;
        }
        log::info!("{} starts{}", self.name, if accept_loss { " with --accept-loss" } else { "" });
        let (server, stop) = (self.clone(), Arc::new(Notify::new()));
        let signal = stop.clone();
        let process = self.machine.start(move || {
            if let Err(error) = server.serve(accept_loss, signal.notified()) {
                log::error!("{error}");
                if !server.may_fail.load(Ordering::Relaxed) {
                    violated(Violation::ProcessEnded, format_args!("{}: {error}", server.name));
                }
            }
        });
        *self.running.lock() = Some((process, stop));
    }

    pub fn serve(
        &self,
        accept_loss: bool,
        stop: impl Future<Output = ()>,
    ) -> Result<(), server::ServerError> {
        let stop = stop.shared();
        let mut folders = Folders::new((0..self.disks).map(disk_folder).collect(), None);
        loop {
            let (config, runtime) = (self.config.lock().clone(), runtime());
            let run =
                server::run_on(config, Default::default(), folders, accept_loss, stop.clone());
            match runtime.block_on(run) {
                Ok(Some(next)) => folders = next,
                ended => {
                    // The process ends here.
                    std::mem::forget(runtime);
                    return ended.map(drop);
                }
            }
            runtime.shutdown_timeout(Duration::from_secs(2));
        }
    }

    pub fn kill(&self) {
        self.process().into_iter().for_each(Process::kill);
    }

    /// Sends SIGTERM, and waits.
    pub fn terminate(&self) {
        let Some((process, stop)) = self.running.lock().clone() else { return };
        stop.notify_one();
        wait_for_exit(process);
    }

    /// Runs a command on its machine, and waits.
    pub fn run_here(self: &Arc<Self>, command: impl FnOnce(&Self) + Send + 'static) {
        let server = self.clone();
        wait_for_exit(self.machine.start(move || command(&server)));
    }

    /// Returns the former one.
    pub fn give_blank_disk(&self) -> Volume {
        self.machine.replace_disk(Volume::new(DISK_BYTES * self.disks as u64))
    }

    /// For a server that is stopped. Only its own file is changed.
    pub fn move_to(&self, address: Ipv4Addr) {
        self.machine.set_address(address);
        self.config.lock().address = format!("{address}:{PORT}");
    }
}

impl Cluster {
    /// Returns once it is healthy.
    pub fn start(shape: &Shape) -> Self {
        let spec = |index| ServerSpec {
            name: format!("s{index}"),
            address: format!("{}:{PORT}", address_of(index)),
            zone: None,
            weight: 1,
            witness: false,
        };
        let servers = (0..shape.servers).map(spec).collect();
        let bootstrap = BootstrapConfig { block_size: BlockSize::MIN, ring_size: None, servers };
        let seeds = config::seeds(&bootstrap.map().unwrap());
        let admin = AdminConfig::generate(seeds.clone()).unwrap();
        let servers = bootstrap.servers.iter().enumerate().map(|(index, spec)| {
            let mut config =
                admin.server_config(ServerId(index as u16), spec, seeds.clone()).unwrap();
            (config.founding, config.grace_period) = (Some(bootstrap.clone()), shape.grace_period);
            let server = Arc::new(Server {
                name: spec.name.clone(),
                machine: new_machine(&spec.name, address_of(index)),
                config: Mutex::new(config),
                disks: shape.disks,
                running: Mutex::default(),
                may_fail: AtomicBool::new(false),
            });
            server.give_blank_disk();
            server.machine.change_disk_faults(|disk| *disk = shape.disk.clone());
            server.start();
            server
        });
        let cluster = Self { servers: servers.collect(), admin };
        cluster.wait_until_healthy();
        cluster
    }

    /// Runs one of the administrator's commands.
    pub fn command<T>(&self, run: impl AsyncFnOnce(&mut Connection) -> T) -> T {
        Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let mut connection = Connection::dial(&self.admin.client).unwrap();
            connection.timeout = Duration::from_secs(3);
            let result = run(&mut connection).await;
            connection.close().await;
            result
        })
    }

    pub fn snapshot(&self) -> Option<(Status, Arc<ClusterMap>)> {
        self.command(async |connection| connection.snapshot().await.ok())
    }

    pub fn leader(&self) -> Option<usize> {
        self.snapshot().map(|(status, _)| status.leader.0.into())
    }

    pub fn term(&self) -> Option<Term> {
        self.command(async |connection| {
            connection.snapshot().await.ok()?;
            connection.client.leader().map(|leader| leader.term)
        })
    }

    /// Reads and compares all copies, and frees the blocks that no file owns.
    pub fn scrub(&self) -> Findings {
        let (start, mut findings) =
            (Scrub::Start { pass: PassId(rand::random()), rate: None }, Findings::default());
        self.command(async |connection| {
            for server in (0..self.servers.len() as u16).map(ServerId) {
                loop {
                    match connection.client.network().call(server, &start).await {
                        Ok(pass) if !pass.is_running => break findings.add(pass.findings),
                        _ => tokio::time::sleep(POLL_PERIOD / 4).await,
                    }
                }
            }
        });
        findings
    }

    pub fn wait_until_healthy(&self) {
        let deadline = os::now() + RECOVERY_LIMIT;
        self.command(async |connection| {
            while let Err(problems) = check_health(connection).await {
                if os::now() > deadline {
                    violated(Violation::NoRecovery, format_args!("{problems:?}"));
                }
                tokio::time::sleep(POLL_PERIOD).await;
            }
        });
    }
}

/// As `ringfs status` does.
pub async fn check_health(connection: &Connection) -> Result<(), Problems> {
    let describe = |problems: Vec<Finding>| problems.iter().map(Finding::to_string).collect();
    let (status, map) = match connection.snapshot().await {
        Ok(snapshot) => snapshot,
        Err(error) => {
            let is_outage =
                matches!(error, ConnectionError::NoLeader | ConnectionError::NoQuorum(_));
            let outage = if is_outage { connection.outage_report().await } else { None };
            let mut problems: Vec<_> = outage.map(|o| describe(o.problems)).unwrap_or_default();
            problems.push(error.to_string());
            return Err(Problems(problems));
        }
    };
    let report = Report::with_survey(&map, &status, &connection.survey(&status, &map).await);
    if report.healthy { Ok(()) } else { Err(Problems(describe(report.problems))) }
}
