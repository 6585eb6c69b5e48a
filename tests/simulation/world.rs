//! One run: builds a cluster, lets the faults and the workload loose, and checks the result.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use ringfs_common::cluster::ids::{Incarnation, Ino, ServerId, Term};
use ringfs_common::cluster::layout::Layout;
use ringfs_common::cluster::map::{ClusterMap, MapChange, ServerSpec};
use ringfs_common::cluster::placement::{BlockKey, BlockSize, Class, Target};
use ringfs_common::net::client::ClusterClient;
use ringfs_common::planted::Bug;
use ringfs_io_server::demand;
use ringfs_io_server::node::{Identity, Node, Parts};
use tokio::time::{Instant, sleep, timeout};

use crate::consensus::{Log, Voter, hold_elections};
use crate::disk::{Block, Disk};
use crate::history::History;
use crate::host::{DriftingClock, HAS_PANICKED, Process, SeededRng};
use crate::network::{HostId, NetworkState, Socket};
use crate::workload::{self, CLIENTS, Client};

/// Few slots keep a run quick, and put several blocks in each chain.
pub const SLOTS: u16 = 6;
const FILES: usize = 3;
/// Virtual time, far more than a run that is not stuck needs.
const DEADLINE: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Violation {
    StaleRead,
    TornRead,
    CallFailed,
    /// A block outlived its file.
    DeletedBlockKept,
    CopiesDiffer,
    NoRecovery,
    Stuck,
    Panic,
}

/// With the details.
pub type Failure = (Violation, String);

#[derive(Debug, PartialEq)]
pub struct Summary {
    pub reads: u64,
    pub reads_of_extra_copies: u64,
    trace: u64,
}

pub struct Server {
    pub disk: Arc<Disk>,
    pub process: Arc<Process>,
    pub cluster: Arc<ClusterClient>,
    pub node: Arc<Node>,
}

pub struct World {
    /// Decides everything, so a seed replays a run.
    pub rng: Arc<SeededRng>,
    pub start: Instant,
    /// Those that files are made in.
    pub classes: Vec<Class>,
    /// Clients report long waits, so blocks turn hot.
    pub has_slow_reads: bool,
    pub network: Mutex<NetworkState>,
    /// The stand-in for Raft's.
    pub log: Mutex<Log>,
    /// What each read may return.
    pub history: Mutex<History>,
    pub next_ino: AtomicU64,
    /// When each finished delete began.
    pub deleted: Mutex<BTreeMap<Ino, Instant>>,
    /// Blocks that a read found after their file was deleted, and when that delete began.
    pub resurrected: Mutex<Vec<(BlockKey, Instant)>>,
    server_count: u16,
    servers: Mutex<Vec<Server>>,
    grace_period: Duration,
    /// Set once the cluster is left to converge.
    faults_ended: AtomicBool,
    /// The first thing that went wrong.
    violation: Mutex<Option<Failure>>,
}

/// Plays a script on a healthy cluster that meets no fault but the script's own.
pub fn run_scripted(seed: u64, script: impl AsyncFnOnce(&Arc<World>, &Client)) {
    virtual_time().block_on(async {
        let world = World::new(seed);
        tokio::spawn(hold_elections(world.clone()));
        let client = Client::start(&world, world.server_count.into());
        let run_scenario = async {
            sleep(Duration::from_secs(5)).await;
            assert_eq!(world.disagreement(), None);
            script(&world, &client).await;
        };
        timeout(DEADLINE, run_scenario).await.expect("the script is stuck");
        world.shut_down();
        assert!(!HAS_PANICKED.take(), "a server panicked");
    });
}

fn virtual_time() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap()
}

pub fn run(seed: u64) -> Result<Summary, Failure> {
    virtual_time().block_on(async {
        let world = World::new(seed);
        if timeout(DEADLINE, world.run_workload()).await.is_err() {
            let stuck = || (Violation::Stuck, "a call never returned".into());
            world.report_violation(world.disagreement().unwrap_or_else(stuck));
        }
        world.shut_down();
        let (reads, network) = (world.history.lock().reads, world.network.lock());
        let summary = Summary {
            reads,
            reads_of_extra_copies: network.reads_of_extra_copies,
            trace: network.trace,
        };
        let panic = HAS_PANICKED.take().then(|| (Violation::Panic, "in a server".into()));
        panic.or(world.violation.lock().take()).map_or(Ok(summary), Err)
    })
}

fn first_map(servers: u16, classes: &[Class]) -> ClusterMap {
    let spec = |id| ServerSpec {
        name: format!("s{id}"),
        address: String::new(),
        zone: None,
        weight: 1,
        witness: false,
    };
    let homes = (0..SLOTS).map(|slot| ServerId(slot % servers)).collect();
    let layout = Layout { rings: vec![(0..servers).map(ServerId).collect()], homes };
    let map = ClusterMap::new(BlockSize::MIN, (0..servers).map(spec).collect(), layout);
    classes.iter().fold(map, |map, &class| map.changed(&MapChange::UseClass(class)).unwrap())
}

impl World {
    fn new(seed: u64) -> Arc<Self> {
        let rng = Arc::new(SeededRng::new(seed));
        let server_count = rng.pick(&[3, 4, 5]);
        let depths: &[u16] = rng.pick(&[&[2][..], &[3], &[1, 2], &[2, 3]]);
        let mut classes: Vec<_> = depths.iter().copied().map(Class::Depth).collect();
        if rng.chance(0.15) {
            classes[0] = Class::Target(Target::new(0.9999, rng.pick(&[1, 2]), 3).unwrap());
        }
        let map = Arc::new(first_map(server_count, &classes));
        let world = Arc::new(Self {
            has_slow_reads: Bug::NoCopyRecall.is_planted() || rng.chance(0.3),
            grace_period: Duration::from_millis(rng.pick(&[500, 600_000])),
            rng,
            start: Instant::now(),
            classes,
            network: Mutex::default(),
            log: Mutex::new(Log {
                map,
                records: Arc::default(),
                term: Term(0),
                leader: None,
                beliefs: BTreeMap::new(),
            }),
            history: Mutex::default(),
            next_ino: AtomicU64::new(seed << 20),
            deleted: Mutex::default(),
            resurrected: Mutex::default(),
            server_count,
            servers: Mutex::default(),
            faults_ended: AtomicBool::new(false),
            violation: Mutex::default(),
        });
        for host in 0..server_count.into() {
            let server = world.boot(host, Disk::blank(world.rng.clone()));
            world.servers.lock().push(server);
        }
        world
    }

    async fn run_workload(self: &Arc<Self>) {
        tokio::spawn(hold_elections(self.clone()));
        let first_client = usize::from(self.server_count);
        let clients: Vec<_> = (0..CLIENTS).map(|n| Client::start(self, first_client + n)).collect();
        let faults = async {
            crate::faults::inject_faults(self.clone()).await;
            self.rng.sleep(0..1500).await;
            self.faults_ended.store(true, Ordering::Relaxed);
        };
        let work = join_all((0..FILES).map(|_| workload::use_files(self, &clients)));
        let ((), files) = futures::join!(faults, work);
        while self.disagreement().is_some() {
            sleep(Duration::from_millis(200)).await;
        }
        for key in files.into_iter().flat_map(|file| file.keys()) {
            workload::read(self, &clients[0], key).await;
        }
        let resurrected = self.resurrected.lock().clone();
        if let Some((key, _)) = resurrected.iter().find(|(key, began)| !self.has_stray(key, began))
        {
            self.report_violation((
                Violation::DeletedBlockKept,
                format!("{key} was read after it was deleted"),
            ));
        }
    }

    /// The servers and the world refer to each other.
    fn shut_down(&self) {
        self.servers.lock().drain(..).for_each(|server| server.process.crash());
    }

    /// A write that arrives after its file is gone makes a block that is left for the scrub to free.
    fn has_stray(&self, key: &BlockKey, delete_began: &Instant) -> bool {
        self.network.lock().strays.get(key).is_some_and(|arrived| arrived >= delete_began)
    }

    /// What keeps the cluster from being whole, if anything does.
    fn disagreement(&self) -> Option<Failure> {
        let map = self.log.lock().map.clone();
        if !map.is_healthy() {
            return Some((Violation::NoRecovery, format!("the map is not healthy: {map:?}")));
        }
        let servers = self.servers.lock();
        let deleted = self.deleted.lock();
        for (id, server) in self.server_ids().zip(&*servers) {
            if server.node.report().repair.blocks_unsettled > 0 {
                return Some((Violation::NoRecovery, format!("server {id} has unsettled blocks")));
            }
            let blocks = server.disk.contents.lock().blocks.clone();
            for (key, block) in blocks {
                if let Some(began) = deleted.get(&key.ino) {
                    if self.has_stray(&key, began) {
                        continue;
                    }
                    return Some((
                        Violation::DeletedBlockKept,
                        format!("server {id} holds {key}, which was deleted"),
                    ));
                }
                let members = &map.chain(key.chain()).unwrap().current;
                if !members.contains(&id) {
                    return Some((
                        Violation::NoRecovery,
                        format!("server {id} holds {key}, and is not in its chain"),
                    ));
                }
                for member in members {
                    let contents = servers[usize::from(member.0)].disk.contents.lock();
                    let theirs = contents.blocks.get(&key);
                    if theirs != Some(&block) {
                        let (ours, theirs) = (block.describe(), theirs.map(Block::describe));
                        return Some((
                            Violation::CopiesDiffer,
                            format!("{key} is {ours} on {id}, {theirs:?} on {member}"),
                        ));
                    }
                }
            }
        }
        None
    }

    fn boot(self: &Arc<Self>, host: HostId, disk: Arc<Disk>) -> Server {
        let cluster = ClusterClient::new(Arc::new(Socket { world: self.clone(), host }));
        let voter = Arc::new(Voter { world: self.clone(), host });
        let rate = self.rng.pick(&[0.96, 1.0, 1.04]);
        let parts = Parts {
            identity: Identity {
                server: ServerId(host as u16),
                disk: disk.id,
                incarnation: Incarnation(self.rng.below(1 << 30) as u64),
                address: String::new(),
                accept_loss: false,
            },
            link: cluster.clone(),
            store: disk.clone(),
            consensus: voter.clone(),
            metadata: voter,
            clock: Arc::new(DriftingClock { start: self.start, rate }),
            grace_period: self.grace_period,
            demand: demand::Settings {
                hot_bytes: 3 << 16,
                hot_period: Duration::from_millis(if self.has_slow_reads { 100 } else { 5000 }),
                reliability_period: Duration::from_millis(if self.has_target() {
                    600
                } else {
                    60_000
                }),
                spare_cpu: || 1000,
            },
        };
        let node = Node::with_restore_count(parts, disk.clone());
        let process = Arc::new(Process::default());
        drop(process.spawn(node.clone().keep_membership()));
        drop(process.spawn(node.clone().keep_repairing()));
        Server { disk, process, cluster, node }
    }

    pub fn crash(&self, host: HostId) {
        self.server(host, |server| server.process.crash());
        let mut log = self.log.lock();
        log.beliefs.remove(&host);
        log.leader.take_if(|leader| *leader == host);
    }

    pub fn restart(self: &Arc<Self>, host: HostId) {
        if let Some(disk) = self.server(host, |s| s.process.has_crashed().then(|| s.disk.clone())) {
            let booted = self.boot(host, disk);
            self.server(host, |server| *server = booted);
        }
    }

    pub fn server_ids(&self) -> impl Iterator<Item = ServerId> + use<> {
        (0..self.server_count).map(ServerId)
    }

    pub fn server<T>(&self, host: HostId, look: impl FnOnce(&mut Server) -> T) -> T {
        look(&mut self.servers.lock()[host])
    }

    fn has_target(&self) -> bool {
        matches!(self.classes[0], Class::Target(_))
    }

    pub fn have_faults_ended(&self) -> bool {
        self.faults_ended.load(Ordering::Relaxed)
    }

    pub fn log_event(&self, event: std::fmt::Arguments<'_>) {
        log::info!("{:7.3} {event}", self.start.elapsed().as_secs_f64());
    }

    pub fn report_violation(&self, violation: Failure) {
        self.log_event(format_args!("VIOLATION: {violation:?}"));
        self.violation.lock().get_or_insert(violation);
    }
}
