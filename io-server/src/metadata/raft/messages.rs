//! The calls that servers make on one another's metadata.

use std::sync::Arc;

use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, TransferLeaderResponse,
    VoteRequest, VoteResponse,
};
use ringfs_common::cluster::ids::Epoch;
use ringfs_common::cluster::map::ClusterMap;
use serde::{Deserialize, Serialize};

use super::types::{Types, Vote};
use crate::metadata::era::Era;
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

#[derive(Debug, Serialize, Deserialize)]
pub struct RaftAppend(pub Address, pub AppendEntriesRequest<Types>);

#[derive(Debug, Serialize, Deserialize)]
pub struct RaftVote(pub Address, pub VoteRequest<Types>);

#[derive(Debug, Serialize, Deserialize)]
pub struct RaftPreVote(pub Address, pub VoteRequest<Types>);

#[derive(Debug, Serialize, Deserialize)]
pub struct RaftTransfer(pub Address, pub TransferLeaderRequest<Types>);

/// One page of a snapshot; the payload holds its rows. An empty page ends the snapshot, and is
/// answered with the receiver's vote once it is installed.
#[derive(Debug, Serialize, Deserialize)]
pub struct RaftSnapshot {
    pub to: Address,
    pub vote: Vote,
    /// Drawn at random for each attempt.
    pub transfer: u64,
    pub page: u64,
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
    /// That of the newest map that the server has seen.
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
    RaftAppend => Result<AppendEntriesResponse<Types>, RaftRejection>;
    RaftVote => Result<VoteResponse<Types>, RaftRejection>;
    RaftPreVote => Result<VoteResponse<Types>, RaftRejection>;
    RaftTransfer => Result<TransferLeaderResponse<Types>, RaftRejection>;
    RaftSnapshot => Result<Option<Vote>, RaftRejection>;
}
