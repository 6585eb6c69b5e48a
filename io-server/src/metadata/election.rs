//! When this node stands for election.
//!
//! openraft's timer is fixed, and on a slow disk ends each election before its votes are flushed.
//! This one only chooses the moment to ask for pre-votes. openraft still decides every vote and keeps
//! every promise, so no measurement here bears on a lease.

use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::raft::VoteRequest;
use openraft::{Instant as _, ServerState};
use ringfs_common::util::clock::{BootClock, Clock, TICK_INTERVAL};
use tokio::time::{sleep, sleep_until};

use super::raft::config::VOTE_HOLD_OFF;
use super::raft::types::{Types, Vote};
use super::raft_node::RaftNode;
use crate::membership::lateness::Lateness;

/// However late the leader's heartbeats have been.
const MAX_PATIENCE: Duration = Duration::from_millis(550);
/// Between the turns of two voters, so that the first has usually won before the second stands.
const TURN: Duration = Duration::from_millis(40);
/// For an election's messages, with a handshake on a slow link.
const ROUND: Duration = Duration::from_millis(200);
/// A longer flush is more likely a pause of the whole process.
const MAX_FLUSH: Duration = Duration::from_secs(3);
/// A `NotVoter` reply may be out of date when it arrives, and must not silence a voter for good.
const VOTED_OUT_PAUSE: Duration = Duration::from_secs(3);

/// Its times are the boot clock's.
pub struct ElectionTimer {
    /// When the last call that was accepted from a leader had arrived.
    heard: Option<Duration>,
    lateness: Lateness,
    /// The last that was seen to be flushed.
    vote: Option<Vote>,
    /// When that was seen, and by when its election should have a leader at work.
    election: Option<(Duration, Duration)>,
    /// When this node last asked for pre-votes.
    stood: Option<Duration>,
}

impl ElectionTimer {
    pub fn new(vote: Option<Vote>) -> Self {
        Self { heard: None, lateness: Lateness::default(), vote, election: None, stood: None }
    }

    pub fn note_leader(&mut self, arrived: Duration) {
        match (self.heard, self.election) {
            (Some(heard), None) => self.lateness.record(arrived, arrived.saturating_sub(heard)),
            _ => self.election = self.election.filter(|&(began, _)| arrived < began),
        }
        self.heard = self.heard.max(Some(arrived));
    }

    fn note_vote(&mut self, now: Duration, vote: Vote, flush: Duration) {
        // Term 0 has no election.
        let is_known = vote.leader_id.term == 0 || self.vote.is_some_and(|known| vote <= known);
        if !is_known {
            self.vote = Some(vote);
            // The other side has a flush to make before this one hears more.
            self.election = Some((now, now + ROUND + 2 * flush.min(MAX_FLUSH)));
        }
    }

    fn election_end(&self) -> Duration {
        self.election.map_or(Duration::ZERO, |(_, end)| end)
    }

    /// For the voter whose turn is first.
    fn due(&self, now: Duration) -> Duration {
        let patience = self.lateness.patience(now).clamp(VOTE_HOLD_OFF, MAX_PATIENCE);
        self.heard.map_or(Duration::ZERO, |heard| heard + patience).max(self.election_end())
    }
}

impl RaftNode {
    /// Whether an election that this node has taken part in may still succeed. Any majority with a
    /// slow voter in it thus waits for that one's flushes. It returns once a vote's flush has ended.
    pub async fn is_electing(&self) -> bool {
        let look =
            self.raft.with_raft_state(|state| (*state.vote_ref(), state.vote_last_modified()));
        let (seen, now) = (look.await, BootClock.now());
        let mut timer = self.election_timer.lock();
        if let Ok((vote, Some(changed))) = seen {
            timer.note_vote(now, vote, changed.elapsed());
        }
        now < timer.election_end()
    }

    /// Two voters that grant each other's pre-vote both vote for themselves, which costs a round. So
    /// the one whose turn is first sees its own pre-vote out, unless the other's log is longer. It
    /// only delays its answer, as it may reach too few voters to win.
    pub async fn break_tie(&self, pre_vote: &VoteRequest<Types>) {
        let stood = self.election_timer.lock().stood;
        let goes_first = self.id < pre_vote.vote.leader_id.voted_for
            && self.log.last() >= pre_vote.last_log_id.map(Into::into);
        if let Some(stood) = stood.filter(|_| goes_first) {
            sleep((stood + ROUND).saturating_sub(BootClock.now())).await;
        }
    }

    /// Never returns.
    pub async fn stand_for_election(&self) {
        let time_votes = async {
            let mut states = self.raft.server_metrics();
            while states.changed().await.is_ok() {
                self.is_electing().await;
            }
        };
        let stand = async {
            tokio::join!(sleep_until(self.no_vote_until), self.look_for_later_era());
            let mut summaries = self.machine.summary.subscribe();
            let _ = summaries.wait_for(|summary| summary.header.applied >= self.removed_at).await;
            let mut voted_out = self.peers.is_voted_out.subscribe();
            loop {
                let is_voted_out = *voted_out.borrow_and_update();
                tokio::select! {
                    changed = voted_out.changed() => changed.expect("the node owns the sender"),
                    () = sleep(VOTED_OUT_PAUSE), if is_voted_out => self.peers.set_voted_out(false),
                    () = self.stand_when_due(), if !is_voted_out => {}
                }
            }
        };
        tokio::join!(time_votes, stand);
    }

    async fn stand_when_due(&self) {
        let mut not_before = Duration::ZERO;
        loop {
            let now = BootClock.now();
            let due = self.election_timer.lock().due(now);
            let due = self.turn().map_or(Duration::MAX, |turn| (due + TURN * turn).max(not_before));
            if due <= now && !self.is_electing().await {
                self.election_timer.lock().stood = Some(now);
                let _ = self.raft.trigger().elect(true).await;
                not_before = now + ROUND.mul_f64(rand::random_range(0.75..1.25));
                continue;
            }
            let pause = BootClock.until_next(TICK_INTERVAL).min(due.saturating_sub(now));
            sleep(pause).await;
            // After a pause of this process, the leader's calls may be waiting in its socket.
            if BootClock.now() > now + pause + TICK_INTERVAL && not_before < now {
                not_before = BootClock.now() + TICK_INTERVAL;
            }
        }
    }

    /// How many voters stand before this one. `None` if it leads, or does not vote.
    fn turn(&self) -> Option<u32> {
        let states = self.raft.server_metrics();
        let state = states.borrow_watched();
        let memberships = [&state.membership_config, &state.committed_membership_config];
        let votes = memberships.iter().any(|members| members.voter_ids().any(|id| id == self.id));
        let others = state.membership_config.voter_ids();
        let before = others.filter(|&id| id < self.id && Some(id) != state.current_leader).count();
        (votes && state.state != ServerState::Leader).then_some(before as u32)
    }
}
