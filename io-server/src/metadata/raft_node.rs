//! This server's member of Raft, for one era.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::{Instant as _, RaftMetrics, ServerState, TokioInstant};
use parking_lot::{Mutex, RwLock};
use ringfs_common::cluster::ids::{ServerId, Term};
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::net::client::ClusterClient;
use ringfs_common::util::clock::{BootClock, Clock};
use ringfs_common::wire::Error;
use ringfs_common::wire::namespace::MAX_BATCH_BYTES;
use ringfs_common::wire::rpc::encode;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};

use super::aside::Aside;
use super::blocking::blocking;
use super::disk::{damaged, unknown_version_is_damage};
use super::election::ElectionTimer;
use super::era::Era;
use super::folder::Folder;
use super::namespace::{Applied, Command, LeaderCommand, Namespace, Recovery};
use super::node_id::NodeId;
use super::raft::config::{VOTE_HOLD_OFF, config};
use super::raft::inbound::Inbound;
use super::raft::lease::ReadLease;
use super::raft::log::Log;
use super::raft::machine::{Applier, StateMachine};
use super::raft::outbound::Peers;
use super::raft::snapshot::Incoming;
use super::raft::types::{Proposal, Types};
use super::resume::Resumption;
use super::settings::Settings;
use super::stored::Position;
use super::watchdog::DiskWatchdog;

/// Proposals beyond this wait for room, which holds their senders back.
const PROPOSED_BYTES: usize = 16 << 20;
/// What a proposal costs beyond its own bytes.
const PROPOSAL_OVERHEAD_BYTES: usize = 4096;
/// A leader that has lost its majority may never hear of it, and must let its callers go.
const COMMIT_LIMIT: Duration = Duration::from_secs(5);
/// Beside the flushes and round trips that it needs. If it fails, an ordinary election follows.
const HAND_OVER_LIMIT: Duration = Duration::from_millis(100);
/// The successor's last entries and its vote, the others' votes, and its victory, with one to spare.
const COMMITS_PER_HAND_OVER: u32 = 5;
/// Long enough for a server to restart, and so to save copying the namespace to another.
pub const RESTART_GRACE: Duration = Duration::from_secs(3);

type Raft = openraft::Raft<Types, Applier>;

pub struct RaftNode {
    pub id: NodeId,
    pub raft: Raft,
    /// Raft's log, on this server's disk.
    pub log: Log,
    /// The namespace and the map, as far as they are applied.
    pub machine: Arc<StateMachine>,
    /// For Raft's calls to the others.
    pub peers: Arc<Peers>,
    /// What is remembered of the leader's calls.
    pub inbound: Inbound,
    pub election_timer: Mutex<ElectionTimer>,
    /// Takes the server out of service if the disk errs or hangs.
    pub watchdog: Arc<DiskWatchdog>,
    /// This era's folder.
    pub path: PathBuf,
    /// For pages of the namespace's database.
    pub cache_bytes: usize,
    /// The first map, on the servers that the cluster was made with.
    pub bootstrap_map: Option<Arc<ClusterMap>>,
    /// An earlier process may have promised its leader to elect no other until then.
    pub no_vote_until: Instant,
    /// Set if this node is blank, and only stands in for one that cannot be trusted.
    pub aside: Option<Aside>,
    /// Set if this node replaces one of the same id whose log is forgotten. Former sets of voters
    /// still name it, so it helps nobody to lead, not even itself, whose log ends before this.
    pub removed_at: Option<Position>,
    /// For a recovery that has not taken effect yet.
    pub resumption: Resumption,
    /// Set once an entry of this node's own term is applied, and so all earlier ones are.
    leading_term: RwLock<Option<Term>>,
    /// The servers that have told this leader that they are shutting down, and when.
    shutdowns: Mutex<Vec<(ServerId, Instant)>>,
    /// An elected leader has called this process, so the cluster exists.
    has_met_leader: AtomicBool,
    /// Lets the leader answer queries without asking the voters.
    lease: ReadLease,
    /// How long the last commit took, which is about one flush and one round trip.
    commit_time: Mutex<Duration>,
    /// One permit for each byte of proposals that may be under way.
    room: Semaphore,
}

/// What a node is made from.
struct Stored {
    machine: Arc<StateMachine>,
    log: Log,
    removed_at: Option<Position>,
    aside: Option<Aside>,
}

impl RaftNode {
    pub async fn open(
        settings: &Settings,
        era: Era,
        cluster: Arc<ClusterClient>,
        watchdog: Arc<DiskWatchdog>,
    ) -> io::Result<Arc<Self>> {
        let (folder, cache_bytes, its_watchdog) =
            (Folder(settings.folder.clone()), settings.cache_bytes, watchdog.clone());
        let stored = blocking(move || {
            let path = folder.era_path(era);
            // First, because the database's lock keeps a second process away from the log too.
            let machine = StateMachine::open(&path, cache_bytes, its_watchdog.clone())?;
            Incoming::discard_all(&path)?;
            let log = Log::open(&path, its_watchdog).map_err(unknown_version_is_damage)?;
            let applied = machine.summary.borrow().header.applied;
            log.inspect(|log| log.check_follows(applied))?;
            io::Result::Ok(Stored {
                machine,
                log,
                removed_at: folder.removed_at(era)?,
                aside: None,
            })
        })
        .await?;
        Self::start(settings, era, cluster, watchdog, stored).await
    }

    pub async fn stand_in(
        settings: &Settings,
        era: Era,
        cluster: Arc<ClusterClient>,
        watchdog: Arc<DiskWatchdog>,
        aside: Aside,
    ) -> io::Result<Arc<Self>> {
        let machine = StateMachine::in_memory(watchdog.clone())?;
        let stored = Stored { machine, log: Log::closed(), removed_at: None, aside: Some(aside) };
        Self::start(settings, era, cluster, watchdog, stored).await
    }

    async fn start(
        settings: &Settings,
        era: Era,
        cluster: Arc<ClusterClient>,
        watchdog: Arc<DiskWatchdog>,
        Stored { machine, log, removed_at, aside }: Stored,
    ) -> io::Result<Arc<Self>> {
        let id = NodeId::new(settings.me, settings.disk);
        let path = Folder(settings.folder.clone()).era_path(era);
        let era = if aside.is_some() { era.discarded() } else { era };
        let peers = Peers::new(cluster, era, watchdog.clone(), machine.clone(), log.clone());
        let no_vote_until = Instant::now() + VOTE_HOLD_OFF * log.has_voted().into();
        let resumption = Resumption::new(&path, log.last());
        let election_timer = ElectionTimer::new(log.inspect(|log| log.vote).map(Into::into));
        let state = Applier::new(machine.clone());
        let raft = Raft::new(id, Arc::new(config()), peers.clone(), log.clone(), state).await;
        // It replays the log, which fails if the disk does, or if the files do not fit together.
        let raft = raft.map_err(|error| {
            watchdog.disk_failure().map_or_else(|| damaged(error.to_string()), io::Error::other)
        })?;
        Ok(Arc::new(Self {
            id,
            raft,
            log,
            machine,
            peers,
            inbound: Inbound::default(),
            election_timer: Mutex::new(election_timer),
            watchdog,
            path,
            cache_bytes: settings.cache_bytes,
            bootstrap_map: settings.founding_map.clone().map(Arc::new),
            no_vote_until,
            aside,
            removed_at,
            resumption,
            leading_term: RwLock::new(None),
            shutdowns: Mutex::default(),
            has_met_leader: AtomicBool::new(removed_at.is_some()),
            lease: ReadLease::new(BootClock.now(), TokioInstant::now()),
            commit_time: Mutex::default(),
            room: Semaphore::new(PROPOSED_BYTES),
        }))
    }

    /// Returns once nothing more will be written.
    pub async fn close(&self) {
        self.set_leading_term(None);
        let _ = self.raft.shutdown().await;
        self.log.close().await;
        self.machine.close().await;
    }

    /// The term in which this node leads, if no other leader can have been elected yet. A majority has
    /// promised that until the lease ends, so this needs no message and no turn of Raft's core.
    pub fn confirm_leader(&self) -> Result<Term, Error> {
        let leading_term = *self.leading_term.read();
        let is_current = |term: &Term| {
            let metrics = self.raft.metrics();
            let metrics = metrics.borrow_watched();
            metrics.state == ServerState::Leader
                && metrics.vote.leader_id.term == term.0
                && self.has_quorum(&metrics)
                && self.peers.transferred_term.load(Ordering::SeqCst) < term.0
                && !self.watchdog.has_failed()
        };
        leading_term.filter(is_current).ok_or_else(|| self.not_leader())
    }

    pub fn has_quorum(&self, metrics: &RaftMetrics<Types>) -> bool {
        metrics.last_quorum_acked.is_some_and(|acked| self.is_leased(*acked))
            || metrics.membership_config.voter_ids().eq([self.id])
    }

    pub fn set_leading_term(&self, term: Option<Term>) {
        *self.leading_term.write() = term;
        self.shutdowns.lock().clear();
    }

    pub fn note_shutdown(&self, server: ServerId) {
        let mut shutdowns = self.shutdowns.lock();
        shutdowns.retain(|&(other, at)| other != server && at.elapsed() < RESTART_GRACE);
        shutdowns.push((server, Instant::now()));
    }

    pub fn has_shut_down(&self, server: ServerId) -> bool {
        let shutdowns = self.shutdowns.lock();
        shutdowns.iter().any(|&(other, at)| other == server && at.elapsed() < RESTART_GRACE)
    }

    fn is_leased(&self, acknowledged: TokioInstant) -> bool {
        self.lease.holds(acknowledged, BootClock.now(), TokioInstant::now())
    }

    pub fn not_leader(&self) -> Error {
        let leader = self.peers.cluster.leader().map(|leader| leader.server);
        Error::NotLeader { hint: leader.filter(|&server| server != self.id.server()) }
    }

    pub fn read<T>(&self, query: impl FnOnce(&Namespace) -> io::Result<T>) -> Result<T, Error> {
        let namespace = self.machine.read();
        if self.watchdog.has_failed() {
            return Err(Error::DiskFailed);
        }
        query(&namespace).map_err(|error| self.watchdog.fail_reading(&error))
    }

    /// After `NotLeader` the command may still take effect. Commands that arrive together share
    /// one flush on each voter, and one message to each.
    pub async fn commit(&self, command: &Command) -> Result<Applied, Error> {
        /// What `Command` adds to a client's batch.
        const WRAPPING_BYTES: usize = 3;
        let command = encode(command);
        if command.len() > MAX_BATCH_BYTES + WRAPPING_BYTES {
            return Err(Error::Malformed);
        }
        let write = async {
            let _room =
                self.room.acquire_many((command.len() + PROPOSAL_OVERHEAD_BYTES) as u32).await;
            let began = Instant::now();
            let written = self.raft.client_write(Proposal(command)).await;
            written.inspect(|_| *self.commit_time.lock() = began.elapsed())
        };
        match timeout(COMMIT_LIMIT, write).await {
            Ok(Ok(response)) => match response.data {
                Applied::Failed(error) => Err(error),
                applied => Ok(applied),
            },
            _ => Err(self.not_leader()),
        }
    }

    pub async fn commit_as_leader(
        &self,
        term: Term,
        command: LeaderCommand,
    ) -> Result<Applied, Error> {
        self.commit(&Command::Leader(term, command)).await
    }

    pub async fn hand_over(&self) {
        if let Some(successor) = self.successor() {
            self.hand_over_to(successor).await;
        }
    }

    pub async fn hand_over_to(&self, successor: NodeId) {
        let limit = HAND_OVER_LIMIT + *self.commit_time.lock() * COMMITS_PER_HAND_OVER;
        let transfer = async {
            let _ = self.raft.trigger().transfer_leader(successor).await;
            let mut states = self.raft.server_metrics();
            let _ = states.wait_until(|s| s.current_leader.is_some_and(|id| id != self.id)).await;
        };
        let _ = timeout(limit.min(COMMIT_LIMIT), transfer).await;
    }

    /// The voter best placed to take over, if this node leads.
    fn successor(&self) -> Option<NodeId> {
        let metrics = self.raft.metrics().borrow_watched().clone();
        let (matched, heard) = (metrics.replication?, metrics.heartbeat?);
        let map = self.machine.map();
        let answers = |id: &NodeId| {
            heard.get(id).is_some_and(|at| at.is_some_and(|at| at.elapsed() < VOTE_HOLD_OFF))
                && !self.has_shut_down(id.server())
        };
        let voters = metrics.membership_config.voter_ids().filter(|&id| id != self.id);
        voters.filter(answers).max_by_key(|id| (map.is_up(id.server()), matched.get(id).copied()))
    }

    pub fn has_member(&self, node: NodeId) -> bool {
        let states = self.raft.server_metrics();
        let state = states.borrow_watched();
        let memberships = [&state.membership_config, &state.committed_membership_config];
        memberships.iter().any(|membership| membership.get_node(&node).is_some())
    }

    pub fn recovery(&self) -> Option<Recovery> {
        self.machine.summary.borrow().header.recovery.clone()
    }

    /// The latest era that this server knows to have ended those before it. Its own recovery may
    /// yet be cancelled. Another server's has this one enter the era before it makes the first map.
    pub fn decided_era(&self) -> Era {
        let entered = Some(self.peers.era).filter(|era| !era.is_discarded());
        let entered = entered.filter(|_| self.recovery().is_none()).unwrap_or_default();
        Era::of(self.peers.cluster.map().epoch).max(entered)
    }

    pub fn note_bootstrapped(&self) {
        self.has_met_leader.store(true, Ordering::Relaxed);
    }

    /// Whether this server knows of a cluster that has run. A vote alone does not count: the
    /// first server that got it may have been lost before it wrote anything.
    pub fn is_bootstrapped(&self) -> bool {
        self.log.last().is_some()
            || self.has_met_leader.load(Ordering::Relaxed)
            || self.peers.era > Era(0)
            || self.peers.cluster.map().epoch.0 > 1
    }
}
