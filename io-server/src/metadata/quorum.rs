//! Keeps a leader that has lost its majority from holding on to the voters that it still reaches.
//!
//! Each of its calls renews a voter's promise to elect nobody else. openraft's
//! `quorum_loss_probe_interval` pauses only heartbeats, not the repeats of entries, and costs a leader
//! that was merely late an election. So all appends wait here, until a majority answers a call that
//! promises nothing.

use std::collections::BTreeSet;
use std::pin::pin;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use openraft::async_runtime::WatchReceiver;
use openraft::raft::VoteRequest;
use ringfs_common::cluster::ids::Term;
use ringfs_common::util::clock::{BootClock, Clock, TICK_INTERVAL};
use tokio::time::{sleep, timeout};

use super::node_id::NodeId;
use super::raft::messages::{Address, RaftPreVote, RaftRejection};
use super::raft::types::Vote;
use super::raft_node::RaftNode;

/// A late answer shows a way to the voter as well as a prompt one does.
const PROBE_LIMIT: Duration = Duration::from_secs(1);

impl RaftNode {
    /// Never returns: drop it when the term ends.
    pub async fn watch_quorum(&self, term: Term) {
        loop {
            sleep(BootClock.until_next(TICK_INTERVAL)).await;
            if self.has_quorum(&self.raft.metrics().borrow_watched()) {
                continue;
            }
            let mut answered = pin!(self.await_majority(term));
            if timeout(TICK_INTERVAL, &mut answered).await.is_err() {
                self.peers.silenced_term.send_replace(Some(term));
                answered.await;
                self.peers.silenced_term.send_replace(None);
            }
        }
    }

    /// Also returns if a voter has gone on to a later term, so that its next reply ends this one.
    async fn await_majority(&self, term: Term) {
        let members = self.raft.server_metrics().borrow_watched().membership_config.clone();
        let others = members.voter_ids().filter(|&id| id != self.id);
        let mut answers: FuturesUnordered<_> = others.map(|id| self.probe(id, term)).collect();
        let mut reached = BTreeSet::from([self.id]);
        while let Some((voter, is_deposed)) = answers.next().await {
            reached.insert(voter);
            if is_deposed || self.is_majority(|voter| reached.contains(voter)) {
                return;
            }
        }
    }

    /// Of both sets, while the voters change.
    pub fn is_majority(&self, counts: impl Fn(&NodeId) -> bool) -> bool {
        let members = self.raft.server_metrics().borrow_watched().membership_config.clone();
        let mut sets = members.get_joint_config().iter();
        sets.all(|set| set.iter().filter(|voter| counts(voter)).count() > set.len() / 2)
    }

    /// Asks until the voter answers, and tells whether it is past this term. A pre-vote changes
    /// nothing, and every release answers it.
    async fn probe(&self, node: NodeId, term: Term) -> (NodeId, bool) {
        let network = self.peers.cluster.network();
        let request = VoteRequest::new(Vote::new(term.0, self.id), self.log.last().map(Into::into));
        let call = RaftPreVote(Address { node, era: self.peers.era }, request.into());
        loop {
            match timeout(PROBE_LIMIT, network.call(node.server(), &call)).await {
                Ok(Ok(Ok(reply))) => return (node, reply.vote.term > term),
                Ok(Ok(Err(RaftRejection::NotVoter | RaftRejection::Superseded(_)))) => {
                    return (node, true);
                }
                Ok(_) => sleep(TICK_INTERVAL / 2).await,
                Err(_) => {}
            }
        }
    }
}
