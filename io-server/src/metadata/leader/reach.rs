//! Gives the lead to a voter that reaches more servers.
//!
//! A leader keeps its majority of voters with as few as two other servers, and marks the rest down
//! though they run. Each hand-over gains a server, so one partition causes few.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::join_all;
use openraft::async_runtime::WatchReceiver;
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::wire::Error;
use ringfs_common::wire::cluster::Locate;
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use super::Leadership;
use crate::metadata::node_id::NodeId;
use crate::metadata::raft_node::RaftNode;

/// Allows for a handshake on a slow link.
const ANSWER_LIMIT: Duration = Duration::from_millis(400);
const CHECK_PAUSE: Duration = Duration::from_secs(1);

/// Any server answers with how many servers of its map answer it, itself included. It says 0
/// if they are no majority of the voters, as it could not be elected.
#[derive(Debug, Serialize, Deserialize)]
pub struct CountReachable;

ringfs_common::calls! {
    CountReachable => u32;
}

impl RaftNode {
    pub async fn count_reachable(&self) -> u32 {
        let (map, network) = (self.peers.cluster.map(), self.peers.cluster.network());
        let ask = |&server| timeout(ANSWER_LIMIT, network.call(server, &Locate));
        let answers = join_all(map.servers.keys().map(ask)).await;
        let answered = map.servers.keys().zip(answers).filter(|(_, it)| matches!(it, Ok(Ok(_))));
        let reached: BTreeSet<_> = answered.map(|(&server, _)| server).collect();
        if self.is_majority(|voter| reached.contains(&voter.server())) {
            reached.len() as u32
        } else {
            0
        }
    }
}

/// Of two servers that cannot talk, one is out whoever leads.
fn could_gain(map: &ClusterMap) -> bool {
    match map.servers.values().filter(|server| !server.is_up()).count() {
        0 => false,
        1 => map.chains().any(|(_, chain)| !chain.is_available()),
        _ => true,
    }
}

impl Leadership {
    pub(super) async fn yield_to_better_connected(&self) -> Result<(), Error> {
        loop {
            self.node.peers.cluster.map_where(could_gain).await;
            // Twice, as a server that starts or stops meanwhile is counted by only some.
            if self.better_connected().await.is_some()
                && let Some(voter) = self.better_connected().await
            {
                let name = self.node.machine.map().name(voter.server());
                log::warn!("server {name} reaches more servers than this one, and is to lead");
                self.node.hand_over_to(voter).await;
            }
            sleep(CHECK_PAUSE).await;
        }
    }

    async fn better_connected(&self) -> Option<NodeId> {
        let (node, map) = (&self.node, self.node.machine.map());
        let members = node.raft.server_metrics().borrow_watched().membership_config.clone();
        let voters = members.voter_ids().filter(|&id| id != node.id && map.is_up(id.server()));
        let ask = |voter: NodeId| async move {
            let count = node.peers.cluster.network().call(voter.server(), &CountReachable);
            Some((timeout(2 * ANSWER_LIMIT, count).await.ok()?.ok()?, voter))
        };
        let asked: Vec<_> = voters.map(ask).collect();
        let (own, theirs) = tokio::join!(node.count_reachable(), join_all(asked));
        let (best, voter) = theirs.into_iter().flatten().max()?;
        (best > own).then_some(voter)
    }
}
