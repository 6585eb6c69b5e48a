//! openraft's types, as we instantiate them.

use std::fmt;

use bytes::Bytes;
use openraft::EmptyNode;
use openraft::impls::leader_id_std::LeaderId;
use openraft::type_config::alias;
use ringfs_common::cluster::ids::Term;
use ringfs_common::wire::cluster::Leader;

use super::runtime::PatientRuntime;
use crate::metadata::namespace::Applied;
use crate::metadata::node_id::NodeId;

openraft::declare_raft_types!(
    pub Types:
        D = Proposal,
        R = Applied,
        NodeId = NodeId,
        Node = EmptyNode,
        LeaderId = LeaderId<u64, NodeId>,
        AsyncRuntime = PatientRuntime,
);

pub type Entry = alias::EntryOf<Types>;
pub type LogId = alias::LogIdOf<Types>;
pub type Vote = alias::VoteOf<Types>;

/// An encoded command. It is copied to the log and to the followers as it is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proposal(pub Bytes);

impl fmt::Display for Proposal {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} bytes", self.0.len())
    }
}

/// Who won the election that `vote` stands for, if anyone has. Term 0 only bootstraps the cluster.
pub fn elected(vote: &Vote) -> Option<Leader> {
    let LeaderId { term, voted_for } = vote.leader_id;
    (vote.committed && term > 0).then(|| Leader { term: Term(term), server: voted_for.server() })
}
