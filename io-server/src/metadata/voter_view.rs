//! Who votes, and who could really help to commit, as this server knows it.

use std::time::Duration;

use openraft::Instant as _;
use openraft::async_runtime::WatchReceiver;
use ringfs_common::wire::health::VoterView;

use super::Metadata;
use super::node_id::NodeId;
use crate::membership::lease::LEASE_EXPIRY;

/// Ten of Raft's heartbeats.
const MAX_SILENCE: Duration = Duration::from_secs(1);

impl Metadata {
    /// From memory.
    pub(crate) fn voter_view(&self) -> VoterView {
        let node = self.node();
        let metrics = node.raft.metrics().borrow_watched().clone();
        let nodes: Vec<NodeId> = match &node.aside {
            Some(aside) => aside.history.voters.clone(),
            None => metrics.membership_config.voter_ids().collect(),
        };
        let applied = node.machine.summary.borrow().header.applied;
        // These are reported only after some seconds, and a silent voter counts for nothing now.
        let behind = self.voters_behind();
        let keeps_up = |id: &NodeId| {
            let heard = metrics.heartbeat.as_ref().and_then(|all| *all.get(id)?);
            heard.is_some_and(|at| at.elapsed() < MAX_SILENCE) && !behind.contains(&id.server())
        };
        let leads = node.confirm_leader().is_ok();
        let lagging = nodes.iter().filter(|&id| leads && *id != node.id && !keeps_up(id));
        let mut voters: Vec<_> = nodes.iter().map(|id| id.server()).collect();
        voters.sort();
        voters.dedup();
        VoterView {
            voters,
            votes: nodes.contains(&node.id) && node.aside.is_none() && !self.room.is_leaving(),
            last_entry: node
                .last_entry()
                .max(applied)
                .map(|at| (at.term, at.index))
                .unwrap_or_default(),
            has_leader: self.cluster.leader_silence().is_some_and(|silence| silence < LEASE_EXPIRY),
            lagging: lagging.map(|id| id.server()).collect(),
        }
    }
}
