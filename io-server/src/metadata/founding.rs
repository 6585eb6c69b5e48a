//! How a cluster comes to be, and why it cannot come to be twice.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::join_all;
use ringfs_common::ids::{ServerId, Term};
use ringfs_common::wire::Error;
use ringfs_common::wire::inode::Timestamp;
use tokio::time::{Instant, sleep, timeout};

use super::leader::first_voters;
use super::namespace::Decree;
use super::node::Node;
use super::raft::PROMISE;
use super::raft::messages::{Greeting, Hello};

/// Servers that are started together answer within a few of these.
const ASK_PAUSE: Duration = Duration::from_millis(50);
/// Allows for a handshake on a busy machine.
const ASK_LIMIT: Duration = Duration::from_secs(1);
/// How often to say whom this server waits for.
const REMINDER: Duration = Duration::from_secs(10);
/// Ends a second cluster soon after it can reach the recovered one, at a cost that does not show.
const ERA_CHECK: Duration = Duration::from_secs(2);

impl Node {
    pub async fn greet(&self, server: ServerId, hello: Hello) -> Option<Greeting> {
        let reply = timeout(ASK_LIMIT, self.peers.link.network().call(server, &hello)).await;
        let greeting = reply.ok()?.ok().filter(|greeting| greeting.node.server() == server)?;
        self.peers.note_era(greeting.era);
        Some(greeting)
    }

    fn other_servers(&self) -> BTreeSet<ServerId> {
        let founders = self.founding_map.iter().flat_map(|map| map.servers.keys().copied());
        let known = self.peers.link.network().servers().into_iter().chain(founders);
        known.filter(|&server| server != self.id.server()).collect()
    }

    /// The first server of a new cluster founds it, once every other has said that it knows of none.
    pub async fn found_if_first(&self) {
        let Some(map) = &self.founding_map else { return };
        if map.servers.keys().next() != Some(&self.id.server()) {
            return;
        }
        let mut waiting = self.other_servers();
        if waiting.is_empty() && !self.is_formed() {
            // Servers that were added later are unknown here, but their leader calls this one.
            sleep(PROMISE).await;
        }
        let mut others = Vec::new();
        let mut reminder = Instant::now() + ASK_LIMIT;
        while !waiting.is_empty() && !self.is_formed() {
            let replies = join_all(waiting.iter().map(|&id| self.greet(id, Hello::Ask))).await;
            for greeting in replies.into_iter().flatten() {
                if greeting.is_formed {
                    return log::info!("the cluster exists already: joining it as a new member");
                }
                waiting.remove(&greeting.node.server());
                others.push(greeting.node);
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
        if !self.is_formed() {
            match self.raft.initialize(first_voters(map, self.id, others)).await {
                Ok(()) => log::info!("founding the cluster"),
                Err(error) => return log::info!("not founding the cluster: {error}"),
            }
            let _ = self.raft.trigger().elect(false).await;
        }
    }

    /// Any leader does this, so a founder that stops half-way leaves nothing stuck.
    pub async fn commit_first_map(&self, term: Term) -> Result<(), Error> {
        let map = self.founding_map.clone().ok_or(Error::NotReady)?;
        let (uid, gid) = (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw());
        self.decree(term, Decree::Found { map, uid, gid, at: Timestamp::now() }).await.map(drop)
    }

    /// Voters that were given up for lost must learn of it before they can elect one another.
    pub async fn look_for_later_era(&self) {
        if self.log.has_voted() {
            let servers = self.other_servers().into_iter();
            let _ = timeout(PROMISE, join_all(servers.map(|id| self.greet(id, Hello::Ask)))).await;
        }
    }

    /// To a leader among such voters, the recovered cluster's servers look down. Never returns.
    pub async fn watch_for_later_era(&self) {
        loop {
            let map =
                self.peers.link.map_where(|map| !map.servers.values().all(|s| s.is_up())).await;
            let down = map.servers.keys().filter(|&&id| !map.is_up(id) && id != self.id.server());
            join_all(down.map(|&id| self.greet(id, Hello::Ask))).await;
            sleep(ERA_CHECK).await;
        }
    }
}
