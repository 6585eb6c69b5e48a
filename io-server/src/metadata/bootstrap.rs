//! Bootstraps a new cluster, and makes sure that it is never bootstrapped twice.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::join_all;
use openraft::async_runtime::WatchReceiver;
use ringfs_common::cluster::ids::{DiskId, Ino, ServerId, Term};
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::wire::Error;
use ringfs_common::wire::inode::Timestamp;
use ringfs_common::wire::origin::{BootstrapId, Origin};
use tokio::time::{Instant, sleep, timeout};

use super::Metadata;
use super::leader::first_voters;
use super::namespace::LeaderCommand;
use super::raft::config::VOTE_HOLD_OFF;
use super::raft::messages::{Hello, HelloReply};
use super::raft_node::RaftNode;

/// Servers that are started together answer within a few of these.
const ASK_PAUSE: Duration = Duration::from_millis(25);
/// Allows for a handshake on a busy machine.
const ASK_LIMIT: Duration = Duration::from_secs(1);
/// How often to say whom this server waits for.
const REMINDER: Duration = Duration::from_secs(10);
/// Ends a second cluster soon after it can reach the recovered one, at a cost that does not show.
const ERA_CHECK: Duration = Duration::from_secs(2);

/// What the metadata shows of the bootstrap that it comes from.
pub(crate) struct Lineage {
    /// Those that the map and Raft's members name.
    pub disks: BTreeSet<DiskId>,
    pub is_bootstrapped: bool,
    /// It has no vote, no log entry and no map but the configuration's.
    pub is_empty: bool,
    pub has_leader: bool,
    pub inodes: u64,
}

impl Metadata {
    pub(crate) fn lineage(&self) -> Lineage {
        let (node, map) = (self.node(), self.cluster.map());
        let members = node.raft.server_metrics().borrow_watched().membership_config.clone();
        let disks = map.servers.values().filter_map(|server| server.disk);
        let inodes = node.machine.summary.borrow().header.counts.inodes;
        let is_blank = node.log.last().is_none() && !node.log.has_voted();
        Lineage {
            disks: disks.chain(members.voter_ids().map(|voter| voter.disk())).collect(),
            is_bootstrapped: node.is_bootstrapped(),
            is_empty: is_blank && node.aside.is_none() && map.epoch.0 <= 1,
            has_leader: node.has_leader(),
            inodes,
        }
    }

    /// `None` if this server holds no namespace.
    pub(crate) fn bootstrap_id(&self) -> Option<BootstrapId> {
        let root = self.node().read(|namespace| namespace.attr(Ino::ROOT));
        Some(BootstrapId::of_root(root.ok()??.btime))
    }

    /// Keeps this server from bootstrapping the cluster, and from letting another do so.
    pub(crate) fn note_bootstrapped(&self) {
        self.node().note_bootstrapped();
    }
}

impl RaftNode {
    /// Whether it leads, or has just heard from the leader.
    pub fn has_leader(&self) -> bool {
        self.confirm_leader().is_ok() || self.inbound.hears_leader()
    }

    pub async fn send_hello(&self, server: ServerId, hello: Hello) -> Option<HelloReply> {
        let result = timeout(ASK_LIMIT, self.peers.cluster.network().call(server, &hello)).await;
        let reply = result.ok()?.ok().filter(|reply| reply.node.server() == server)?;
        self.peers.note_era(reply.era);
        Some(reply)
    }

    fn other_servers(&self) -> BTreeSet<ServerId> {
        let initial_servers = self.bootstrap_map.iter().flat_map(|map| map.servers.keys().copied());
        let known = self.peers.cluster.network().servers().into_iter().chain(initial_servers);
        known.filter(|&server| server != self.id.server()).collect()
    }

    /// The first server of a new cluster bootstraps it, once every other says that it knows of none.
    pub async fn bootstrap_if_first(&self) {
        let Some(map) = &self.bootstrap_map else { return };
        if map.servers.keys().next() != Some(&self.id.server()) {
            return;
        }
        let mut waiting = self.other_servers();
        if waiting.is_empty() && !self.is_bootstrapped() {
            // Servers that were added later are unknown here, but their leader calls this one.
            sleep(VOTE_HOLD_OFF).await;
        }
        // Only servers that have stored the same origin answer the calls below.
        while self.peers.cluster.network().origin() == Some(Origin::Blank) {
            sleep(ASK_PAUSE).await;
        }
        let mut others = Vec::new();
        let mut reminder = Instant::now() + ASK_LIMIT;
        while !waiting.is_empty() && !self.is_bootstrapped() {
            let replies = join_all(waiting.iter().map(|&id| self.send_hello(id, Hello::Ask))).await;
            for reply in replies.into_iter().flatten() {
                if reply.is_bootstrapped {
                    return log::info!("the cluster exists already: joining it as a new member");
                }
                waiting.remove(&reply.node.server());
                others.push(reply.node);
            }
            if waiting.is_empty() {
                break;
            }
            if Instant::now() >= reminder {
                let names: Vec<_> = waiting.iter().map(|&server| map.name(server)).collect();
                log::warn!("a new cluster needs every server once: waiting for {names:?}");
                reminder += REMINDER;
            }
            sleep(ASK_PAUSE).await;
        }
        if !self.is_bootstrapped() {
            match self.raft.initialize(first_voters(map, self.id, others)).await {
                Ok(()) => log::info!("bootstrapping the cluster"),
                Err(error) => return log::info!("not bootstrapping the cluster: {error}"),
            }
            let _ = self.raft.trigger().elect(true).await;
        }
    }

    /// Any leader does this, so a first server that stops half-way leaves nothing stuck.
    pub async fn commit_first_map(&self, term: Term) -> Result<(), Error> {
        let map = self.bootstrap_map.clone().ok_or(Error::NotReady)?;
        let (uid, gid) = (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw());
        let id = self.peers.cluster.network().origin().and_then(Origin::id);
        let at = id.map_or_else(Timestamp::now, BootstrapId::time);
        self.commit_as_leader(term, LeaderCommand::Bootstrap { map, uid, gid, at }).await.map(drop)
    }

    /// Voters that were given up for lost must learn of it before they can elect one another.
    pub async fn look_for_later_era(&self) {
        if self.log.has_voted() {
            let servers = self.other_servers().into_iter();
            let _ =
                timeout(VOTE_HOLD_OFF, join_all(servers.map(|id| self.send_hello(id, Hello::Ask))))
                    .await;
        }
    }

    /// A leader among such voters asks each server until it has answered, and then whenever it is
    /// down, as the recovered cluster's servers look. Never returns.
    pub async fn watch_for_later_era(&self) {
        let mut answered = BTreeSet::new();
        loop {
            let is_in_doubt = |map: &ClusterMap, id: ServerId| {
                id != self.id.server() && !(answered.contains(&id) && map.is_up(id))
            };
            let is_any_in_doubt =
                |map: &ClusterMap| map.servers.keys().any(|&id| is_in_doubt(map, id));
            let map = self.peers.cluster.map_where(is_any_in_doubt).await;
            let servers = map.servers.keys().filter(|&&id| is_in_doubt(&map, id));
            let replies = join_all(servers.map(|&id| self.send_hello(id, Hello::Ask))).await;
            answered.extend(replies.into_iter().flatten().map(|reply| reply.node.server()));
            sleep(ERA_CHECK).await;
        }
    }
}
