//! The calls that servers make on one another's metadata. No type here is openraft's, so no
//! change in openraft can change the protocol.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use ringfs_common::cluster::ids::{Epoch, Term};
use ringfs_common::cluster::map::ClusterMap;
use serde::{Deserialize, Serialize};

use crate::metadata::era::Era;
use crate::metadata::namespace::TermMark;
use crate::metadata::node_id::NodeId;
use crate::metadata::stored::Position;

/// Whom a Raft call is meant for. Any other refuses it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Address {
    pub node: NodeId,
    pub era: Era,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum RaftRejection {
    #[error("the server has another disk")]
    WrongNode,
    #[error("the cluster was recovered without the caller")]
    Superseded(Era),
    #[error("the caller is no longer a voter")]
    NotVoter,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct WireVote {
    pub term: Term,
    pub candidate: Candidate,
    pub has_won: bool,
}

/// Protocol 1 encodes it as an option, which is never empty.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(try_from = "Option<NodeId>", into = "Option<NodeId>")]
pub struct Candidate(pub NodeId);

impl TryFrom<Option<NodeId>> for Candidate {
    type Error = &'static str;

    fn try_from(node: Option<NodeId>) -> Result<Self, Self::Error> {
        node.map(Self).ok_or("a vote names its candidate")
    }
}

impl From<Candidate> for Option<NodeId> {
    fn from(candidate: Candidate) -> Self {
        Some(candidate.0)
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub enum WireContent {
    Blank,
    Command(Bytes),
    Members {
        /// Two sets while the voters change.
        voters: Vec<BTreeSet<NodeId>>,
        /// The voters and the learners.
        nodes: BTreeSet<NodeId>,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RaftAppend(pub Address, pub AppendRequest);

#[derive(Debug, Serialize, Deserialize)]
pub struct AppendRequest {
    pub vote: WireVote,
    /// The entry before the first of `entries`.
    pub previous: Option<Position>,
    pub entries: Vec<(Position, WireContent)>,
    pub committed: Option<Position>,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum AppendReply {
    Success,
    /// Only the entries up to this one were taken.
    PartialSuccess(Option<Position>),
    Conflict,
    HigherVote(WireVote),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RaftVote(pub Address, pub WireVoteRequest);

#[derive(Debug, Serialize, Deserialize)]
pub struct RaftPreVote(pub Address, pub WireVoteRequest);

#[derive(Debug, Serialize, Deserialize)]
pub struct WireVoteRequest {
    pub vote: WireVote,
    pub last_entry: Option<Position>,
    /// The leader has asked the candidate to take over.
    pub is_transfer: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct VoteReply {
    pub vote: WireVote,
    pub is_granted: bool,
    pub last_entry: Option<Position>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RaftTransfer(pub Address, pub TransferRequest);

#[derive(Debug, Serialize, Deserialize)]
pub struct TransferRequest {
    pub leader: WireVote,
    pub successor: NodeId,
    pub last_entry: Option<Position>,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum TransferRefusal {
    VoteChanged { expected: WireVote, actual: WireVote },
    LogNotFlushed { expected: Option<Position>, actual: Option<Position> },
}

/// One page of a snapshot; the payload holds its rows. An empty page ends the snapshot, and is
/// answered with the receiver's vote once it is installed.
#[derive(Debug, Serialize, Deserialize)]
pub struct RaftSnapshot {
    pub to: Address,
    pub vote: WireVote,
    /// Drawn at random for each attempt.
    pub transfer: u64,
    pub page: u64,
}

/// Comes before a leader's first entries or snapshot, and again after any call that failed.
#[derive(Debug, Serialize, Deserialize)]
pub struct RaftMarks {
    pub to: Address,
    pub vote: WireVote,
    /// The latest first.
    pub marks: Vec<TermMark>,
}

/// For a server that the leader may never call. Only a leader that has its majority answers.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct GetMarks {
    pub node: NodeId,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct LeaderMarks {
    pub term: Term,
    /// The caller gets Raft's calls.
    pub is_member: bool,
    /// The latest first.
    pub marks: Vec<TermMark>,
}

/// The caller takes no Raft call any more, and wants to start blank. The leader answers once it has
/// committed members that leave the caller out.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Rejoin {
    pub node: NodeId,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Removal {
    pub era: Era,
    pub leader: WireVote,
    /// At or after the entry that removed the caller.
    pub applied: Position,
}

/// Any server answers, voter or not.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Hello {
    Ask,
    /// Also asks for the server's map, if it is newer than this.
    AskForMap(Epoch),
    /// The caller is shutting down, so its vote can go to another server at once.
    ShuttingDown,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HelloReply {
    pub node: NodeId,
    /// The latest that the server has entered, or has seen a map of.
    pub era: Era,
    /// It is or was part of a running cluster.
    pub is_bootstrapped: bool,
    /// A majority of voters follows it right now.
    pub is_leading: bool,
    pub is_recovering: bool,
    pub last_entry: Option<Position>,
    pub map: Option<Arc<ClusterMap>>,
}

ringfs_common::calls! {
    Hello => HelloReply;
    RaftAppend => Result<AppendReply, RaftRejection>;
    RaftVote => Result<VoteReply, RaftRejection>;
    RaftPreVote => Result<VoteReply, RaftRejection>;
    RaftTransfer => Result<Result<(), TransferRefusal>, RaftRejection>;
    RaftSnapshot => Result<Option<WireVote>, RaftRejection>;
    RaftMarks => Result<(), RaftRejection>;
    Rejoin => Removal;
    GetMarks => LeaderMarks;
}
