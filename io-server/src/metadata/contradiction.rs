//! Refuses a leader that lacks what this node knows to be committed.
//!
//! Raft rules that out only while no voter forgets. Voters that are put back from old copies have
//! forgotten, and they can elect one. It may even lead a term that was led before, so that equal
//! positions hold different entries: each term's random mark tells those apart.

use std::cmp::Ordering;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use openraft::raft::AppendEntriesRequest;
use ringfs_common::cluster::ids::{Epoch, Term};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::aside::Cause;
use super::era::Era;
use super::history::History;
use super::namespace::{MARKS_LEVEL, MAX_MARKS, TermMark};
use super::raft::log::Contents;
use super::raft::messages::{GetMarks, LeaderMarks};
use super::raft::types::{Types, Vote};
use super::raft_node::RaftNode;
use super::stored::{Position, StoredEntry, StoredVote};

/// Adds at most this to a server's start.
const ASK_PAUSE: Duration = Duration::from_millis(25);
/// Allows for a handshake on a busy machine.
const ASK_LIMIT: Duration = Duration::from_secs(2);

pub enum Objection {
    /// The leader has not sent its marks to this process.
    NotCompared,
    Contradicted,
}

impl RaftNode {
    /// Compares with each term's leader, which calls only its members. Sets `may_serve` once one
    /// agrees, or if there is nothing to compare. Never returns.
    pub async fn compare_with_leaders(&self, may_serve: &watch::Sender<bool>) {
        let cluster = &self.peers.cluster;
        loop {
            let known = cluster.leader();
            if self.agrees_with_leader().await == Some(true) {
                may_serve.send_replace(true);
                cluster.leader_other_than(known).await;
            } else {
                sleep(ASK_PAUSE).await;
            }
        }
    }

    /// `None` if no leader has answered. On a contradiction a node that is no member steps aside.
    pub async fn agrees_with_leader(&self) -> Option<bool> {
        // Read first: whoever leads after this must have all that is committed here, in any term.
        let History { committed, marks: own, .. } = self.history();
        // A stand-in cannot enter a later era, and holds nothing of that one.
        let is_superseded =
            self.aside.is_some() && *self.peers.latest_era.borrow() > self.peers.era;
        if own.is_empty() || is_superseded {
            return Some(true);
        }
        let theirs = timeout(ASK_LIMIT, self.ask_for_marks()).await.ok()??;
        let Some(evidence) = marks_conflict(&own, committed, &theirs.marks) else {
            return Some(true);
        };
        // A member objects in its reply to the leader's call, which can also end that term.
        if !theirs.is_member || self.aside.is_some() {
            self.watchdog.step_aside(Cause::Contradicted(evidence));
        }
        Some(false)
    }

    /// Asks every server, as the leader that this one knows of may be of its own history.
    async fn ask_for_marks(&self) -> Option<LeaderMarks> {
        let cluster = &self.peers.cluster;
        let era_of = |term: Term| Era::of(Epoch(term.0));
        let ask = |server| async move {
            if cluster.leader().is_none_or(|leader| leader.server != server) {
                sleep(ASK_PAUSE).await;
            }
            loop {
                match cluster.network().call(server, &GetMarks { node: self.id }).await {
                    Ok(reply) if era_of(reply.term) == self.peers.era.undiscarded() => {
                        return reply;
                    }
                    Ok(reply) => self.peers.note_era(era_of(reply.term)),
                    Err(_) => {}
                }
                sleep(ASK_PAUSE).await;
            }
        };
        let mut replies: FuturesUnordered<_> =
            cluster.network().servers().into_iter().map(ask).collect();
        replies.next().await
    }

    /// The verdict takes effect at the leader's next call, whose reply can end its term.
    pub fn compare_marks(&self, vote: Vote, theirs: &[TermMark]) {
        let History { committed, marks: own, .. } = self.history();
        let is_current = self.log.inspect(|log| is_current(log, vote.into()));
        if let Some(evidence) = marks_conflict(&own, committed.filter(|_| is_current), theirs) {
            let _ = self.inbound.contradiction.set(evidence);
        } else if is_current {
            *self.inbound.compared.lock() = Some(vote);
        }
    }

    /// `committed` is what the leader says is. On a contradiction this node steps aside.
    pub fn check_leader(
        &self,
        vote: Vote,
        committed: Option<Position>,
        request: Option<&AppendEntriesRequest<Types>>,
    ) -> Result<(), Objection> {
        let (applied, level) = {
            let summary = self.machine.summary.borrow();
            (summary.header.applied, summary.level)
        };
        let (evidence, is_current) = self.log.inspect(|log| {
            let evidence = log_conflict(log, applied, vote.into(), committed, request);
            (evidence, is_current(log, vote.into()))
        });
        if let Some(evidence) = evidence.or_else(|| self.inbound.contradiction.get().cloned()) {
            self.watchdog.step_aside(Cause::Contradicted(evidence));
            return Err(Objection::Contradicted);
        }
        let must_compare = is_current && level >= MARKS_LEVEL;
        if must_compare && *self.inbound.compared.lock() != Some(vote) {
            return Err(Objection::NotCompared);
        }
        Ok(())
    }

    /// Callers keep to the leader of the latest term that they have heard of, and may have heard of
    /// one from this node. So the cluster must go on in a term above any that this node has known.
    pub fn vote_above(&self, leader: Vote) -> Option<Vote> {
        let own = self.log.inspect(|log| log.vote)?.term.0;
        (own >= leader.leader_id.term).then(|| Vote::new(own + 1, self.id))
    }
}

/// A leader of an earlier term than this node's may lack committed entries, as it is deposed.
fn is_current(log: &Contents, leader: StoredVote) -> bool {
    log.vote.is_none_or(|own| own.term <= leader.term)
}

/// Whether no log can hold both, since terms never fall along one.
pub fn are_out_of_order(one: Position, other: Position) -> bool {
    match other.index.cmp(&one.index) {
        Ordering::Less => other.term > one.term,
        Ordering::Equal => other.term != one.term,
        Ordering::Greater => other.term < one.term,
    }
}

fn log_conflict(
    log: &Contents,
    applied: Option<Position>,
    leader: StoredVote,
    their_committed: Option<Position>,
    request: Option<&AppendEntriesRequest<Types>>,
) -> Option<String> {
    let is_rival = |own: StoredVote| {
        own.has_won && own.term == leader.term && own.candidate != leader.candidate
    };
    if leader.term.0 > 0 && log.vote.is_some_and(is_rival) {
        return Some(format!("term {} has had two leaders", leader.term));
    }
    let entries = request.into_iter().flat_map(|request| &request.entries);
    for entry in entries.clone() {
        let own = log.get(entry.log_id.index).filter(|own| own.position == entry.log_id.into());
        if own.is_some_and(|own| *own != StoredEntry::from(entry.clone())) {
            return Some(format!("its entry {} has other contents", entry.log_id.index));
        }
    }
    let committed = log.known_committed(applied)?;
    // While a snapshot is installed, the log may still hold entries that were never committed.
    let is_log_committed = log.holds(committed);
    let is_excluded = |theirs: &Position| {
        let own = log.get(theirs.index).filter(|own| own.position.index <= committed.index);
        are_out_of_order(committed, *theirs)
            || log.purged.is_some_and(|purged| are_out_of_order(purged, *theirs))
            || (is_log_committed && own.is_some_and(|own| own.position != *theirs))
    };
    let previous = request.and_then(|request| request.prev_log_id);
    let sent = previous.into_iter().chain(entries.map(|entry| entry.log_id)).map(Position::from);
    let theirs =
        sent.filter(|_| is_current(log, leader)).chain(their_committed).find(is_excluded)?;
    Some(format!(
        "it has committed entry {} of term {}, and the leader has entry {} of term {}",
        committed.index, committed.term, theirs.index, theirs.term
    ))
}

/// Both lists start with the latest term. The leader must have every entry up to `committed`.
fn marks_conflict(
    own: &[TermMark],
    committed: Option<Position>,
    theirs: &[TermMark],
) -> Option<String> {
    let oldest_listed = theirs.last().filter(|_| theirs.len() >= MAX_MARKS).map(|mark| mark.term);
    own.iter().filter(|own| Some(own.term) >= oldest_listed).find_map(|own| {
        let same_term = theirs.iter().find(|mark| mark.term == own.term);
        if same_term.is_some_and(|mark| mark.nonce != own.nonce) {
            return Some(format!("term {} has been led twice", own.term));
        }
        let needed = committed.filter(|at| at.index >= own.first)?.index.min(own.last);
        let is_lacking = same_term.is_none_or(|mark| mark.last < needed);
        is_lacking.then(|| format!("the leader lacks entry {needed} of term {}", own.term))
    })
}

#[cfg(test)]
mod tests {
    use ringfs_common::cluster::ids::Term;

    use super::*;
    use crate::metadata::stored::Content;

    fn at(term: u64, index: u64) -> Position {
        Position { term: Term(term), index }
    }

    fn vote(term: u64, candidate: u64) -> StoredVote {
        StoredVote { term: Term(term), candidate: candidate.into(), has_won: true }
    }

    fn entry(position: Position, command: &'static str) -> StoredEntry {
        StoredEntry { position, content: Content::Command(command.into()) }
    }

    /// Against a log of the terms 2, 2, 4, 4 from index 5, of which the last is not committed.
    fn conflicts(leader: StoredVote, sent: StoredEntry, committed: Option<Position>) -> bool {
        let log = Contents {
            vote: Some(vote(4, 1)),
            purged: Some(at(1, 4)),
            committed: Some(at(4, 7)),
            entries: [at(2, 5), at(2, 6), at(4, 7), at(4, 8)].map(|at| entry(at, "own")).into(),
        };
        let request = AppendEntriesRequest {
            vote: leader.into(),
            prev_log_id: None,
            entries: vec![sent.into()],
            leader_commit: None,
        };
        log_conflict(&log, Some(at(1, 4)), leader, committed, Some(&request)).is_some()
    }

    #[test]
    fn only_what_is_not_committed_may_be_replaced() {
        for fitting in [at(1, 2), at(2, 6), at(4, 7), at(5, 8), at(4, 20)] {
            assert!(!conflicts(vote(5, 2), entry(fitting, "own"), Some(at(2, 5))), "{fitting:?}");
        }
        for other in [at(2, 3), at(3, 6), at(5, 7), at(3, 20)] {
            assert!(conflicts(vote(5, 2), entry(other, "own"), None), "{other:?}");
        }
        assert!(conflicts(vote(4, 1), entry(at(4, 8), "other"), None));
        assert!(conflicts(vote(4, 2), entry(at(4, 9), "own"), None));
    }

    #[test]
    fn a_deposed_leader_may_differ_in_what_it_has_not_committed() {
        assert!(!conflicts(vote(3, 2), entry(at(3, 7), "own"), Some(at(2, 6))));
        assert!(conflicts(vote(3, 2), entry(at(3, 7), "own"), Some(at(3, 7))));
    }

    #[test]
    fn marks_show_a_term_that_was_led_twice_or_cut_short() {
        let mark = |term, nonce, first, last| TermMark { term: Term(term), nonce, first, last };
        let own = [mark(3, 33, 21, 25), mark(2, 22, 10, 19)];
        let conflicts = |committed, theirs: &[_]| marks_conflict(&own, committed, theirs).is_some();
        assert!(!conflicts(Some(at(3, 23)), &[mark(3, 33, 21, 23), own[1]]));
        assert!(conflicts(Some(at(3, 24)), &[mark(3, 33, 21, 23), own[1]]));
        assert!(!conflicts(Some(at(2, 19)), &[mark(4, 44, 21, 30), own[1]]));
        assert!(conflicts(Some(at(3, 21)), &[mark(4, 44, 21, 30), own[1]]));
        assert!(conflicts(None, &[mark(3, 34, 21, 90), own[1]]));
        let later: Vec<_> = (0..MAX_MARKS as u64).map(|age| mark(999 - age, 1, 50, 50)).collect();
        assert!(!conflicts(Some(at(3, 25)), &later));
    }
}
