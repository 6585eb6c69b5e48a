//! Raft's calls to other servers.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures::future::{BoxFuture, ready};
use futures::stream::BoxStream;
use futures::{Stream, StreamExt};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::v2::RaftNetworkV2;
use openraft::network::{RPCOption, stream_append_sequential};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, StreamAppendResult,
    TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::SnapshotOf;
use openraft::{EmptyNode, RaftNetworkFactory};
use parking_lot::Mutex;
use ringfs_common::cluster::ids::Term;
use ringfs_common::net::client::ClusterClient;
use ringfs_common::wire::Error;
use ringfs_common::wire::rpc::Call;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::lease::READ_LEASE;
use super::log::Log;
use super::machine::StateMachine;
use super::messages::{
    Address, RaftAppend, RaftMarks, RaftPreVote, RaftRejection, RaftTransfer, RaftVote,
};
use super::retention::Retention;
use super::snapshot::SnapshotData;
use super::types::{Types, Vote};
use crate::metadata::era::Era;
use crate::metadata::history::History;
use crate::metadata::namespace::{MAX_MARKS, TermMark};
use crate::metadata::node_id::NodeId;
use crate::metadata::stored::Position;
use crate::metadata::watchdog::DiskWatchdog;

/// Allows for a follower's slow flush. An append that takes longer is repeated.
const CALL_LIMIT: Duration = Duration::from_secs(2);
/// A vote is never repeated, and its flush may wait for others.
const VOTE_LIMIT: Duration = Duration::from_secs(6);
/// Spans several commits, and is all that one loses if a delayed follower is needed after all.
const BATCHING_DELAY: Duration = Duration::from_millis(3);

/// What this node's Raft calls share, and what it learns from their replies.
pub struct Peers {
    pub cluster: Arc<ClusterClient>,
    pub(super) watchdog: Arc<DiskWatchdog>,
    machine: Arc<StateMachine>,
    log: Log,
    /// Those of the last term that this node has led, with its own first.
    leader_marks: Mutex<Vec<TermMark>>,
    /// Has one more owner for each follower whose next message is delayed.
    delayed_followers: Arc<()>,
    /// This node's own.
    pub era: Era,
    /// The latest era that anyone has named.
    pub latest_era: watch::Sender<Era>,
    /// A member has lately said that this node no longer votes, and no leader has called since.
    pub is_voted_out: watch::Sender<bool>,
    /// The last term in which this node asked another to take over.
    pub transferred_term: AtomicU64,
    /// What the followers still need of the log.
    pub retention: Retention,
    /// The term whose appends wait, because its leader reaches no majority.
    pub silenced_term: watch::Sender<Option<Term>>,
}

impl Peers {
    pub fn new(
        cluster: Arc<ClusterClient>,
        era: Era,
        watchdog: Arc<DiskWatchdog>,
        machine: Arc<StateMachine>,
        log: Log,
    ) -> Arc<Self> {
        Arc::new(Self {
            cluster,
            watchdog,
            machine,
            log,
            leader_marks: Mutex::default(),
            delayed_followers: Arc::default(),
            era,
            latest_era: watch::Sender::new(era),
            is_voted_out: watch::Sender::new(false),
            transferred_term: AtomicU64::new(0),
            retention: Retention::default(),
            silenced_term: watch::Sender::new(None),
        })
    }

    /// A follower whose answer came too late to matter may be delayed, and then gets many entries
    /// in one message and one flush. The followers that are not delayed always make a majority.
    fn allow_delay(&self, answered: Position) -> Option<Arc<()>> {
        let header = &self.machine.summary.borrow().header;
        let voters = header.members.as_ref()?.1.voters.iter().map(BTreeSet::len).min()?;
        let token = (header.applied >= Some(answered)).then(|| self.delayed_followers.clone())?;
        (Arc::strong_count(&token) - 1 <= voters.saturating_sub(1) / 2).then_some(token)
    }

    pub fn history(&self) -> History {
        // Held meanwhile, so that the log cannot be purged past it.
        let summary = self.machine.summary.borrow();
        self.log.inspect(|log| History::new(&summary.header, &summary.marks, log))
    }

    /// What this node sends as the leader of `term`. The first is that term's, which has no end yet.
    pub fn leader_marks(&self, term: Term) -> Result<Vec<TermMark>, Error> {
        let mut marks = self.leader_marks.lock();
        if marks.first().is_none_or(|own| own.term < term) {
            let own = TermMark { term, nonce: rand::random(), first: 0, last: u64::MAX };
            let earlier = self.history().marks.into_iter().filter(|mark| mark.term < term);
            *marks = std::iter::once(own).chain(earlier).take(MAX_MARKS).collect();
        }
        if marks[0].term == term { Ok(marks.clone()) } else { Err(Error::NotLeader { hint: None }) }
    }

    pub fn note_era(&self, era: Era) {
        self.latest_era.send_if_modified(|held| *held < era && std::mem::replace(held, era) < era);
    }

    pub fn set_voted_out(&self, is_voted_out: bool) {
        self.is_voted_out.send_if_modified(|held| std::mem::replace(held, is_voted_out) != *held);
    }
}

impl RaftNetworkFactory<Types> for Arc<Peers> {
    type Network = Connection;

    async fn new_client(&mut self, node: NodeId, _: &EmptyNode) -> Connection {
        Connection { peers: self.clone(), to: Address { node, era: self.era }, marks_sent: None }
    }
}

pub struct Connection {
    pub(super) peers: Arc<Peers>,
    pub(super) to: Address,
    /// For this vote, and no call has failed since, as one does when the other has restarted.
    pub(super) marks_sent: Option<Vote>,
}

impl Connection {
    async fn call<T, C: Call<Reply = Result<T, RaftRejection>>>(
        &self,
        call: C,
    ) -> Result<T, RPCError<Types>> {
        Ok(self.call_with(call, Bytes::new(), CALL_LIMIT).await?)
    }

    async fn call_with<T, C: Call<Reply = Result<T, RaftRejection>>>(
        &self,
        call: C,
        payload: Bytes,
        limit: Duration,
    ) -> Result<T, Unreachable<Types>> {
        let exchange =
            self.peers.cluster.network().call_with(self.to.node.server(), &call, payload);
        let reply = timeout(limit, exchange).await.unwrap_or(Err(Error::Unreachable));
        self.accept(reply.map(|(reply, _)| reply))
    }

    pub(super) fn accept<T>(
        &self,
        reply: Result<Result<T, RaftRejection>, Error>,
    ) -> Result<T, Unreachable<Types>> {
        reply.map_err(|error| Unreachable::new(&error))?.map_err(|rejection| {
            match rejection {
                RaftRejection::Superseded(era) => self.peers.note_era(era),
                RaftRejection::NotVoter => self.peers.set_voted_out(true),
                RaftRejection::WrongNode => {}
            }
            Unreachable::new(&rejection)
        })
    }

    async fn append(
        &mut self,
        request: AppendEntriesRequest<Types>,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        let term = Some(Term(request.vote.leader_id.term));
        if *self.peers.silenced_term.borrow() == term {
            let mut silenced = self.peers.silenced_term.subscribe();
            let is_free = async { silenced.wait_for(|&silenced| silenced != term).await.is_ok() };
            timeout(CALL_LIMIT, is_free).await.map_err(|error| Unreachable::new(&error))?;
        }
        self.send_marks(request.vote).await?;
        let response = self.call(RaftAppend(self.to, request.into())).await;
        Ok(response.inspect_err(|_| self.marks_sent = None)?.into())
    }

    pub(super) async fn send_marks(&mut self, vote: Vote) -> Result<(), Unreachable<Types>> {
        if self.marks_sent == Some(vote) {
            return Ok(());
        }
        let marks = self.peers.leader_marks(Term(vote.leader_id.term));
        let marks = marks.map_err(|error| Unreachable::new(&error))?;
        let call = RaftMarks { to: self.to, vote: vote.into(), marks };
        let exchange = self.peers.cluster.network().call(self.to.node.server(), &call);
        match timeout(CALL_LIMIT, exchange).await.unwrap_or(Err(Error::Unreachable)) {
            // An earlier release, which has no marks to compare.
            Err(Error::UnknownProtocol(_)) => {}
            reply => self.accept(reply)?,
        }
        self.marks_sent = Some(vote);
        Ok(())
    }
}

impl RaftNetworkV2<Types> for Connection {
    type SnapshotData = SnapshotData;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        let last = request.entries.last().map(|entry| Position::from(entry.log_id));
        if last.is_some()
            && self.peers.retention.is_given_up(request.prev_log_id.map(|id| id.index))
        {
            return Err(Unreachable::new(&Error::NotReady).into());
        }
        let response = match last {
            Some(_) => self.append(request).await?,
            // A later answer gives no lease, and the next heartbeat waits for this one.
            None => timeout(READ_LEASE, self.append(request))
                .await
                .map_err(|error| Unreachable::new(&error))??,
        };
        if let Some(_delayed) = last.and_then(|last| self.peers.allow_delay(last)) {
            sleep(BATCHING_DELAY).await;
        }
        Ok(response)
    }

    /// Leaves out the messages that only announce a commit, which would double their number.
    /// Followers answer no queries, so the next entry or heartbeat tells them soon enough.
    fn stream_append<'s, S>(
        &'s mut self,
        requests: S,
        option: RPCOption,
    ) -> BoxFuture<
        's,
        Result<BoxStream<'s, Result<StreamAppendResult<Types>, RPCError<Types>>>, RPCError<Types>>,
    >
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let mut is_first = true;
        let requests = requests.filter(move |request| {
            ready(std::mem::take(&mut is_first) || !request.entries.is_empty())
        });
        stream_append_sequential(self, requests, option)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let call = RaftVote(self.to, request.into());
        Ok(self.call_with(call, Bytes::new(), VOTE_LIMIT).await?.into())
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.call(RaftPreVote(self.to, request.into())).await.map(Into::into)
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        // This message frees the voters from their promise, so the lease ends before it leaves.
        self.peers
            .transferred_term
            .fetch_max(request.from_leader().leader_id.term, Ordering::SeqCst);
        Ok(self.call(RaftTransfer(self.to, request.into())).await?.map_err(Into::into))
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: SnapshotOf<Types, SnapshotData>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        tokio::select! {
            closed = cancel => Err(closed.into()),
            vote = self.send_snapshot(vote, &snapshot) => {
                Ok(SnapshotResponse::new(vote?))
            }
        }
    }
}
