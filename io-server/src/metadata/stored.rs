//! Raft's log entries, votes and members as we store them, so that no change in openraft can change a format.

use std::collections::BTreeSet;

use bytes::Bytes;
use ringfs_common::cluster::ids::Term;
use serde::{Deserialize, Serialize};

use super::node_id::NodeId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub term: Term,
    pub index: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredVote {
    pub term: Term,
    pub candidate: NodeId,
    pub has_won: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Members {
    /// Two sets while the voters change; a decision then needs a majority of each.
    pub voters: Vec<BTreeSet<NodeId>>,
    pub learners: BTreeSet<NodeId>,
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
