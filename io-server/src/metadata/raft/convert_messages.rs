//! Between openraft's types and the messages that we send.

use openraft::impls::leader_id_std::LeaderId;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, TransferLeaderError, TransferLeaderRequest,
    VoteRequest, VoteResponse,
};
use openraft::{EntryPayload, Membership};
use ringfs_common::cluster::ids::Term;

use super::messages::{
    AppendReply, AppendRequest, Candidate, TransferRefusal, TransferRequest, VoteReply,
    WireContent, WireVote, WireVoteRequest,
};
use super::types::{Entry, Proposal, Types, Vote};
use crate::metadata::stored::Position;

impl From<Vote> for WireVote {
    fn from(vote: Vote) -> Self {
        let LeaderId { term, voted_for } = vote.leader_id;
        Self { term: Term(term), candidate: Candidate(voted_for), has_won: vote.committed }
    }
}

impl From<WireVote> for Vote {
    fn from(vote: WireVote) -> Self {
        let leader_id = LeaderId { term: vote.term.0, voted_for: vote.candidate.0 };
        Self { leader_id, committed: vote.has_won }
    }
}

fn to_wire(entry: Entry) -> (Position, WireContent) {
    let content = match entry.payload {
        EntryPayload::Blank => WireContent::Blank,
        EntryPayload::Normal(Proposal(command)) => WireContent::Command(command),
        EntryPayload::Membership(membership) => WireContent::Members {
            voters: membership.get_joint_config().clone(),
            nodes: membership.nodes().map(|(&id, _)| id).collect(),
        },
    };
    (entry.log_id.into(), content)
}

fn from_wire((position, content): (Position, WireContent)) -> Entry {
    let payload = match content {
        WireContent::Blank => EntryPayload::Blank,
        WireContent::Command(command) => EntryPayload::Normal(Proposal(command)),
        WireContent::Members { voters, nodes } => {
            EntryPayload::Membership(Membership::new_with_defaults(voters, nodes))
        }
    };
    Entry { log_id: position.into(), payload }
}

impl From<AppendEntriesRequest<Types>> for AppendRequest {
    fn from(request: AppendEntriesRequest<Types>) -> Self {
        Self {
            vote: request.vote.into(),
            previous: request.prev_log_id.map(Into::into),
            entries: request.entries.into_iter().map(to_wire).collect(),
            committed: request.leader_commit.map(Into::into),
        }
    }
}

impl From<AppendRequest> for AppendEntriesRequest<Types> {
    fn from(request: AppendRequest) -> Self {
        Self {
            vote: request.vote.into(),
            prev_log_id: request.previous.map(Into::into),
            entries: request.entries.into_iter().map(from_wire).collect(),
            leader_commit: request.committed.map(Into::into),
        }
    }
}

impl From<AppendEntriesResponse<Types>> for AppendReply {
    fn from(reply: AppendEntriesResponse<Types>) -> Self {
        match reply {
            AppendEntriesResponse::Success => Self::Success,
            AppendEntriesResponse::PartialSuccess(last) => {
                Self::PartialSuccess(last.map(Into::into))
            }
            AppendEntriesResponse::Conflict => Self::Conflict,
            AppendEntriesResponse::HigherVote(vote) => Self::HigherVote(vote.into()),
        }
    }
}

impl From<AppendReply> for AppendEntriesResponse<Types> {
    fn from(reply: AppendReply) -> Self {
        match reply {
            AppendReply::Success => Self::Success,
            AppendReply::PartialSuccess(last) => Self::PartialSuccess(last.map(Into::into)),
            AppendReply::Conflict => Self::Conflict,
            AppendReply::HigherVote(vote) => Self::HigherVote(vote.into()),
        }
    }
}

impl From<VoteRequest<Types>> for WireVoteRequest {
    fn from(request: VoteRequest<Types>) -> Self {
        Self {
            vote: request.vote.into(),
            last_entry: request.last_log_id.map(Into::into),
            is_transfer: request.leadership_transfer,
        }
    }
}

impl From<WireVoteRequest> for VoteRequest<Types> {
    fn from(request: WireVoteRequest) -> Self {
        Self {
            vote: request.vote.into(),
            last_log_id: request.last_entry.map(Into::into),
            leadership_transfer: request.is_transfer,
        }
    }
}

impl From<VoteResponse<Types>> for VoteReply {
    fn from(reply: VoteResponse<Types>) -> Self {
        Self {
            vote: reply.vote.into(),
            is_granted: reply.vote_granted,
            last_entry: reply.last_log_id.map(Into::into),
        }
    }
}

impl From<VoteReply> for VoteResponse<Types> {
    fn from(reply: VoteReply) -> Self {
        Self {
            vote: reply.vote.into(),
            vote_granted: reply.is_granted,
            last_log_id: reply.last_entry.map(Into::into),
        }
    }
}

impl From<TransferLeaderRequest<Types>> for TransferRequest {
    fn from(request: TransferLeaderRequest<Types>) -> Self {
        Self {
            leader: (*request.from_leader()).into(),
            successor: *request.to_node_id(),
            last_entry: request.last_log_id().copied().map(Into::into),
        }
    }
}

impl From<TransferRequest> for TransferLeaderRequest<Types> {
    fn from(request: TransferRequest) -> Self {
        Self::new(request.leader.into(), request.successor, request.last_entry.map(Into::into))
    }
}

impl From<TransferLeaderError<Types>> for TransferRefusal {
    fn from(refusal: TransferLeaderError<Types>) -> Self {
        match refusal {
            TransferLeaderError::VoteChanged { expected, actual } => {
                Self::VoteChanged { expected: expected.into(), actual: actual.into() }
            }
            TransferLeaderError::LogNotFlushed { expected, actual } => Self::LogNotFlushed {
                expected: expected.map(Into::into),
                actual: actual.map(Into::into),
            },
        }
    }
}

impl From<TransferRefusal> for TransferLeaderError<Types> {
    fn from(refusal: TransferRefusal) -> Self {
        match refusal {
            TransferRefusal::VoteChanged { expected, actual } => {
                Self::VoteChanged { expected: expected.into(), actual: actual.into() }
            }
            TransferRefusal::LogNotFlushed { expected, actual } => Self::LogNotFlushed {
                expected: expected.map(Into::into),
                actual: actual.map(Into::into),
            },
        }
    }
}
