//! Bootstraps a new cluster, and makes sure that it is never bootstrapped twice.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::join_all;
use ringfs_common::cluster::ids::{ServerId, Term};
use ringfs_common::wire::Error;
use ringfs_common::wire::inode::Timestamp;
use tokio::time::{Instant, sleep, timeout};

use super::leader::first_voters;
use super::namespace::LeaderCommand;
use super::raft::config::VOTE_HOLD_OFF;
use super::raft::messages::{Hello, HelloReply};
use super::raft_node::RaftNode;

/// Servers that are started together answer within a few of these.
const ASK_PAUSE: Duration = Duration::from_millis(50);
/// Allows for a handshake on a busy machine.
const ASK_LIMIT: Duration = Duration::from_secs(1);
/// How often to say whom this server waits for.
const REMINDER: Duration = Duration::from_secs(10);
/// Ends a second cluster soon after it can reach the recovered one, at a cost that does not show.
const ERA_CHECK: Duration = Duration::from_secs(2);

impl RaftNode {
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
            let _ = self.raft.trigger().elect(false).await;
        }
    }

    /// Any leader does this, so a first server that stops half-way leaves nothing stuck.
    pub async fn commit_first_map(&self, term: Term) -> Result<(), Error> {
        let map = self.bootstrap_map.clone().ok_or(Error::NotReady)?;
        let (uid, gid) = (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw());
        self.commit_as_leader(
            term,
            LeaderCommand::Bootstrap { map, uid, gid, at: Timestamp::now() },
        )
        .await
        .map(drop)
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

    /// To a leader among such voters, the recovered cluster's servers look down. Never returns.
    pub async fn watch_for_later_era(&self) {
        loop {
            let map =
                self.peers.cluster.map_where(|map| !map.servers.values().all(|s| s.is_up())).await;
            let down = map.servers.keys().filter(|&&id| !map.is_up(id) && id != self.id.server());
            join_all(down.map(|&id| self.send_hello(id, Hello::Ask))).await;
            sleep(ERA_CHECK).await;
        }
    }
}
