//! Raft's notions as we store them, so that no change in openraft can change a format.

use std::collections::BTreeSet;

use bytes::Bytes;
use openraft::impls::leader_id_std::LeaderId;
use openraft::{EmptyNode, EntryPayload, Membership};
use ringfs_common::ids::Term;
use serde::{Deserialize, Serialize};

use super::{Entry, LogId, NodeId, Proposal, Vote};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub term: Term,
    pub index: u64,
}

impl From<LogId> for Position {
    fn from(id: LogId) -> Self {
        Self { term: Term(id.leader_id.term), index: id.index }
    }
}

impl From<Position> for LogId {
    fn from(position: Position) -> Self {
        Self::new(position.term.0.into(), position.index)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ballot {
    pub term: Term,
    pub candidate: NodeId,
    pub has_won: bool,
}

impl From<Vote> for Ballot {
    fn from(vote: Vote) -> Self {
        let LeaderId { term, voted_for } = vote.leader_id;
        Self { term: Term(term), candidate: voted_for, has_won: vote.committed }
    }
}

impl From<Ballot> for Vote {
    fn from(ballot: Ballot) -> Self {
        let leader_id = LeaderId { term: ballot.term.0, voted_for: ballot.candidate };
        Self { leader_id, committed: ballot.has_won }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Members {
    /// Two sets while the voters change; a decision then needs a majority of each.
    pub voters: Vec<BTreeSet<NodeId>>,
    pub learners: BTreeSet<NodeId>,
}

impl From<&Membership<NodeId, EmptyNode>> for Members {
    fn from(membership: &Membership<NodeId, EmptyNode>) -> Self {
        let voters = membership.get_joint_config().clone();
        Self { voters, learners: membership.learner_ids().collect() }
    }
}

impl From<Members> for Membership<NodeId, EmptyNode> {
    fn from(members: Members) -> Self {
        Self::new_with_defaults(members.voters, members.learners)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Content {
    Blank,
    Command(Bytes),
    Members(Members),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredEntry {
    pub position: Position,
    pub content: Content,
}

impl From<Entry> for StoredEntry {
    fn from(entry: Entry) -> Self {
        let content = match entry.payload {
            EntryPayload::Blank => Content::Blank,
            EntryPayload::Normal(Proposal(command)) => Content::Command(command),
            EntryPayload::Membership(membership) => Content::Members((&membership).into()),
        };
        Self { position: entry.log_id.into(), content }
    }
}

impl From<StoredEntry> for Entry {
    fn from(entry: StoredEntry) -> Self {
        let payload = match entry.content {
            Content::Blank => EntryPayload::Blank,
            Content::Command(command) => EntryPayload::Normal(Proposal(command)),
            Content::Members(members) => EntryPayload::Membership(members.into()),
        };
        Self { log_id: entry.position.into(), payload }
    }
}
