//! Between openraft's types and the forms that we store.

use openraft::impls::leader_id_std::LeaderId;
use openraft::{EmptyNode, EntryPayload, Membership};
use ringfs_common::cluster::ids::Term;

use super::types::{Entry, LogId, Proposal, Vote};
use crate::metadata::node_id::NodeId;
use crate::metadata::stored::{Content, Members, Position, StoredEntry, StoredVote};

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

impl From<Vote> for StoredVote {
    fn from(vote: Vote) -> Self {
        let LeaderId { term, voted_for } = vote.leader_id;
        Self { term: Term(term), candidate: voted_for, has_won: vote.committed }
    }
}

impl From<StoredVote> for Vote {
    fn from(vote: StoredVote) -> Self {
        let leader_id = LeaderId { term: vote.term.0, voted_for: vote.candidate };
        Self { leader_id, committed: vote.has_won }
    }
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
