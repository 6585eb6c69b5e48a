//! This server's member of Raft, for one era.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::{Instant as _, ServerState, TokioInstant};
use parking_lot::RwLock;
use ringfs_common::clock::{BootClock, Clock};
use ringfs_common::ids::Term;
use ringfs_common::link::Link;
use ringfs_common::map::ClusterMap;
use ringfs_common::rpc::encode;
use ringfs_common::wire::Error;
use ringfs_common::wire::namespace::MAX_BATCH_BYTES;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};

use super::folder::{Era, Folder};
use super::health::Health;
use super::leader::Leadership;
use super::namespace::{Applied, Command, Decree, Namespace, Recovery};
use super::raft::inbound::Inbound;
use super::raft::lease::ReadLease;
use super::raft::log::Log;
use super::raft::machine::{Machine, StateMachine};
use super::raft::outbound::Peers;
use super::raft::snapshot::Incoming;
use super::raft::{self, NodeId, PROMISE, Proposal, Raft};
use super::{Settings, blocking};

/// Proposals beyond this wait for room, which holds their senders back.
const PROPOSED_BYTES: usize = 16 << 20;
/// What a proposal costs beyond its own bytes.
const PROPOSAL_OVERHEAD_BYTES: usize = 4096;
/// A leader that has lost its majority may never hear of it, and must let its callers go.
const COMMIT_LIMIT: Duration = Duration::from_secs(5);
/// A transfer takes one round trip and two flushes. If it fails, an ordinary election follows.
const HAND_OVER_LIMIT: Duration = Duration::from_millis(100);

pub struct Node {
    pub id: NodeId,
    pub raft: Raft,
    pub log: Log,
    pub machine: Arc<Machine>,
    pub peers: Arc<Peers>,
    pub inbound: Inbound,
    pub health: Arc<Health>,
    pub path: PathBuf,
    pub cache_bytes: usize,
    pub founding_map: Option<Arc<ClusterMap>>,
    /// An earlier process may have promised its leader to elect no other until then.
    pub promised_until: Instant,
    /// Set once an entry of this node's own term is applied, and so all earlier ones are.
    pub office: RwLock<Option<Arc<Leadership>>>,
    has_met_leader: AtomicBool,
    lease: ReadLease,
    room: Semaphore,
}

impl Node {
    pub async fn open(
        settings: &Settings,
        era: Era,
        link: Arc<Link>,
        health: Arc<Health>,
    ) -> io::Result<Arc<Self>> {
        let id = NodeId::new(settings.me, settings.disk);
        let path = Folder(settings.folder.clone()).era_path(era);
        let (folder, cache_bytes, watcher) = (path.clone(), settings.cache_bytes, health.clone());
        let (machine, log) = blocking(move || {
            // First, because redb's lock keeps a second process away from the log too.
            let machine = Machine::open(&folder, cache_bytes, watcher.clone())?;
            Incoming::discard_all(&folder)?;
            io::Result::Ok((machine, Log::open(&folder, watcher)?))
        })
        .await?;
        let peers = Peers::new(link, era, health.clone(), &machine);
        let promised_until = Instant::now() + PROMISE * log.has_voted().into();
        let state = StateMachine::new(machine.clone());
        let raft = Raft::new(id, Arc::new(raft::config()), peers.clone(), log.clone(), state).await;
        Ok(Arc::new(Self {
            id,
            raft: raft.map_err(|error| io::Error::other(error.to_string()))?,
            log,
            machine,
            peers,
            inbound: Inbound::default(),
            health,
            path,
            cache_bytes,
            founding_map: settings.founding_map.clone().map(Arc::new),
            promised_until,
            office: RwLock::new(None),
            has_met_leader: AtomicBool::new(false),
            lease: ReadLease::new(BootClock.now(), TokioInstant::now()),
            room: Semaphore::new(PROPOSED_BYTES),
        }))
    }

    /// Returns once nothing more will be written.
    pub async fn close(&self) {
        self.office.write().take();
        let _ = self.raft.shutdown().await;
        self.log.close().await;
        self.machine.close().await;
    }

    /// The leader's services, if no other leader can have been elected yet. A majority has
    /// promised that until the lease ends, so this needs no message and no turn of Raft's core.
    pub fn leadership(&self) -> Result<Arc<Leadership>, Error> {
        let office = self.office.read().clone();
        let is_current = |leadership: &Arc<Leadership>| {
            let metrics = self.raft.metrics();
            let metrics = metrics.borrow_watched();
            metrics.state == ServerState::Leader
                && metrics.vote.leader_id.term == leadership.term.0
                && (metrics.last_quorum_acked.is_some_and(|acked| self.is_leased(*acked))
                    || metrics.membership_config.voter_ids().eq([self.id]))
                && self.peers.abdicated_term.load(Ordering::SeqCst) < leadership.term.0
                && !self.health.has_failed()
        };
        office.filter(is_current).ok_or_else(|| self.not_leader())
    }

    fn is_leased(&self, acknowledged: TokioInstant) -> bool {
        self.lease.holds(acknowledged, BootClock.now(), TokioInstant::now())
    }

    fn not_leader(&self) -> Error {
        let leader = self.peers.link.leader().map(|leader| leader.server);
        Error::NotLeader { hint: leader.filter(|&server| server != self.id.server()) }
    }

    pub fn read<T>(&self, query: impl FnOnce(&Namespace) -> io::Result<T>) -> Result<T, Error> {
        let namespace = self.machine.read();
        if self.health.has_failed() {
            return Err(Error::DiskFailed);
        }
        query(&namespace).map_err(|error| self.health.fail_reading(&error))
    }

    /// After `NotLeader` the command may still take effect. Commands that arrive together share
    /// one flush on each voter, and one message to each.
    pub async fn commit(&self, command: &Command) -> Result<Applied, Error> {
        /// What `Command` adds to a client's batch.
        const WRAPPING_BYTES: usize = 2;
        let command = encode(command);
        if command.len() > MAX_BATCH_BYTES + WRAPPING_BYTES {
            return Err(Error::Malformed);
        }
        let write = async {
            let _room =
                self.room.acquire_many((command.len() + PROPOSAL_OVERHEAD_BYTES) as u32).await;
            self.raft.client_write(Proposal(command)).await
        };
        match timeout(COMMIT_LIMIT, write).await {
            Ok(Ok(response)) => match response.data {
                Applied::Failed(error) => Err(error),
                applied => Ok(applied),
            },
            _ => Err(self.not_leader()),
        }
    }

    pub async fn decree(&self, term: Term, decree: Decree) -> Result<Applied, Error> {
        self.commit(&Command::Decree(term, decree)).await
    }

    pub async fn hand_over(&self) {
        let Some(successor) = self.successor() else { return };
        let transfer = async {
            let _ = self.raft.trigger().transfer_leader(successor).await;
            let mut states = self.raft.server_metrics();
            let _ = states.wait_until(|s| s.current_leader.is_some_and(|id| id != self.id)).await;
        };
        let _ = timeout(HAND_OVER_LIMIT, transfer).await;
    }

    /// The voter best placed to take over, if this node leads.
    fn successor(&self) -> Option<NodeId> {
        let metrics = self.raft.metrics().borrow_watched().clone();
        let (matched, heard) = (metrics.replication?, metrics.heartbeat?);
        let (map, office) = (self.machine.map(), self.office.read().clone());
        let answers = |id: &NodeId| {
            heard.get(id).is_some_and(|at| at.is_some_and(|at| at.elapsed() < PROMISE))
                && office.as_ref().is_none_or(|office| !office.has_left(id.server()))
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

    pub fn note_formed(&self) {
        self.has_met_leader.store(true, Ordering::Relaxed);
    }

    /// Whether this server knows of a cluster that has run. A vote alone does not count: the
    /// founder that got it may have been lost before it wrote anything.
    pub fn is_formed(&self) -> bool {
        self.log.last().is_some()
            || self.has_met_leader.load(Ordering::Relaxed)
            || self.peers.era > Era(0)
            || self.peers.link.map().epoch.0 > 1
    }
}
