//! Answers Raft's calls from other servers.

use std::pin::pin;
use std::time::Duration;

use openraft::raft::{AppendEntriesRequest, TransferLeaderRequest, VoteRequest};
use ringfs_common::util::clock::{BootClock, Clock};
use ringfs_common::wire::Error;
use ringfs_common::wire::rpc::{Peer, Role};
use tokio::time::{Instant, timeout};

use super::contradiction::Objection;
use super::raft::messages::{
    Address, AppendReply, RaftAppend, RaftMarks, RaftPreVote, RaftRejection, RaftTransfer,
    RaftVote, TransferRefusal, VoteReply,
};
use super::raft::types::{LogId, Types, Vote, elected};
use super::raft_node::RaftNode;

/// A heartbeat that has waited this long is waiting for the disk.
const SLOW_HEARTBEAT: Duration = Duration::from_millis(5);
/// For a successor's last entries. openraft alone waits 200 ms, which a slow disk passes.
const TRANSFER_WAIT: Duration = Duration::from_secs(2);

pub(super) type Reply<T> = Result<Result<T, RaftRejection>, Error>;

macro_rules! admit {
    ($node:ident, $peer:ident, $to:expr, $vote:expr) => {
        if let Err(rejection) = $node.admit($peer, $to, $vote)? {
            return Ok(Err(rejection));
        }
    };
}

pub(super) fn stopped<E>(_: E) -> Error {
    Error::NotReady
}

impl RaftNode {
    pub(super) fn admit(&self, peer: Peer, to: Address, vote: &Vote) -> Reply<()> {
        if peer.role != Role::Server(vote.leader_id.voted_for.server()) {
            return Err(Error::Forbidden);
        }
        if self.watchdog.has_failed() {
            return Err(stopped(()));
        }
        if to.era != self.peers.era {
            self.peers.note_era(to.era);
            let decided = self.decided_era();
            return if to.era < decided {
                Ok(Err(RaftRejection::Superseded(decided)))
            } else {
                Err(stopped(()))
            };
        }
        if let Some(leader) = elected(vote) {
            self.peers.cluster.offer_leader(leader);
            self.note_bootstrapped();
        }
        Ok(if to.node == self.id { Ok(()) } else { Err(RaftRejection::WrongNode) })
    }

    pub async fn on_marks(&self, peer: Peer, call: RaftMarks) -> Reply<()> {
        let vote = Vote::from(call.vote);
        admit!(self, peer, call.to, &vote);
        self.compare_marks(vote, &call.marks);
        Ok(Ok(()))
    }

    pub async fn on_append(&self, peer: Peer, call: RaftAppend) -> Reply<AppendReply> {
        let (arrived, since_boot) = (Instant::now(), BootClock.now());
        let reply = self.append(peer, call).await;
        if matches!(&reply, Ok(Ok(AppendReply::Success))) {
            *self.inbound.heard.lock() = Some(arrived);
            self.election_timer.lock().note_leader(since_boot);
        }
        reply
    }

    async fn append(&self, peer: Peer, RaftAppend(to, request): RaftAppend) -> Reply<AppendReply> {
        let request = AppendEntriesRequest::from(request);
        admit!(self, peer, to, &request.vote);
        if !is_well_formed(&request) {
            return Err(Error::Malformed);
        }
        let vote = request.vote;
        match self.check_leader(vote, request.leader_commit.map(Into::into), Some(&request)) {
            Ok(()) => self.peers.set_voted_out(false),
            Err(Objection::NotCompared) => return Err(Error::NotReady),
            Err(Objection::Contradicted) => {
                let above = self.vote_above(vote).ok_or(Error::NotReady)?;
                return Ok(Ok(AppendReply::HigherVote(above.into())));
            }
        }
        let last = request.entries.last().map(|entry| entry.log_id).or(request.prev_log_id);
        let is_known = |(known_vote, known)| known_vote == vote && last <= known;
        let is_heartbeat =
            request.entries.is_empty() && self.inbound.acknowledged.lock().is_some_and(is_known);
        let mut append = pin!(self.raft.append_entries(request));
        if is_heartbeat {
            // openraft answers only after every flush in progress. A heartbeat claims nothing that
            // is not flushed already, so a busy disk need not cost the leader its lease.
            if let Ok(response) = timeout(SLOW_HEARTBEAT, &mut append).await {
                return Ok(Ok(response.map_err(stopped)?.into()));
            }
            let is_following = self.raft.with_raft_state(move |state| *state.vote_ref() == vote);
            if is_following.await.map_err(stopped)? {
                return Ok(Ok(AppendReply::Success));
            }
        }
        let response = append.await.map_err(stopped)?;
        let mut acknowledged = self.inbound.acknowledged.lock();
        if response.is_success() && !acknowledged.is_some_and(is_known) {
            *acknowledged = Some((vote, last));
        }
        Ok(Ok(response.into()))
    }

    pub async fn on_vote(&self, peer: Peer, RaftVote(to, request): RaftVote) -> Reply<VoteReply> {
        let request = VoteRequest::from(request);
        admit!(self, peer, to, &request.vote);
        if request.vote.committed {
            return Err(Error::Malformed);
        }
        self.check_candidate(&request)?;
        if !request.leadership_transfer {
            self.check_free_to_vote()?;
        }
        Ok(Ok(self.raft.vote(request).await.map_err(stopped)?.into()))
    }

    pub async fn on_pre_vote(
        &self,
        peer: Peer,
        RaftPreVote(to, request): RaftPreVote,
    ) -> Reply<VoteReply> {
        let request = VoteRequest::from(request);
        admit!(self, peer, to, &request.vote);
        self.check_free_to_vote()?;
        // The candidate asks only the voters that it knows, and the leader may be none of them.
        let is_led = self.confirm_leader().is_ok() || self.inbound.hears_leader();
        if is_led && !self.has_member(request.vote.leader_id.voted_for) {
            return Ok(Err(RaftRejection::NotVoter));
        }
        self.check_candidate(&request)?;
        let mut response = self.raft.pre_vote(request.clone()).await.map_err(stopped)?;
        if response.vote_granted {
            self.break_tie(&request).await;
            response.vote_granted = !self.is_electing().await;
        }
        Ok(Ok(response.into()))
    }

    fn check_candidate(&self, request: &VoteRequest<Types>) -> Result<(), Error> {
        let is_stale = request.last_log_id.map(Into::into) < self.removed_at;
        if is_stale { Err(Error::NotReady) } else { Ok(()) }
    }

    fn check_free_to_vote(&self) -> Result<(), Error> {
        if Instant::now() < self.no_vote_until { Err(Error::NotReady) } else { Ok(()) }
    }

    pub async fn on_transfer(
        &self,
        peer: Peer,
        RaftTransfer(to, request): RaftTransfer,
    ) -> Reply<Result<(), TransferRefusal>> {
        let request = TransferLeaderRequest::from(request);
        admit!(self, peer, to, request.from_leader());
        let began = Instant::now();
        loop {
            let result = self.raft.handle_transfer_leader(request.clone()).await;
            match result.map_err(stopped)?.map_err(Into::into) {
                Err(TransferRefusal::LogNotFlushed { .. }) if began.elapsed() < TRANSFER_WAIT => {}
                result => return Ok(Ok(result)),
            }
        }
    }
}

/// Whether a leader with this vote can have an entry with this id.
pub(super) fn is_from(vote: &Vote, id: Option<LogId>) -> bool {
    /// No log gets this far, and nothing overflows below it.
    const MAX_INDEX: u64 = 1 << 62;
    vote.committed
        && id.is_none_or(|id| id.leader_id.term <= vote.leader_id.term && id.index < MAX_INDEX)
}

/// openraft takes these things for granted.
fn is_well_formed(request: &AppendEntriesRequest<Types>) -> bool {
    let mut last = request.prev_log_id;
    is_from(&request.vote, last)
        && request.entries.iter().all(|entry| {
            let id = Some(entry.log_id);
            let follows = last < id && entry.log_id.index == last.map_or(0, |last| last.index + 1);
            last = id;
            follows && is_from(&request.vote, id)
        })
}
