//! Finds the voters that could not make a majority now, because they do not keep up.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use openraft::Instant as _;
use openraft::async_runtime::WatchReceiver;
use ringfs_common::cluster::ids::ServerId;
use ringfs_common::util::clock::{BootClock, Clock};
use ringfs_common::wire::Error;
use tokio::time::sleep;

use super::Leadership;
use crate::metadata::node_id::NodeId;

const SAMPLE_PERIOD: Duration = Duration::from_millis(500);
/// Far more than load delays a sound voter. Samples are counted, so a pause of the leader adds nothing.
const LATE_SAMPLES: usize = 10;

#[derive(Clone, Copy)]
struct Progress {
    /// The index of the last entry that it is known to hold.
    matched: Option<u64>,
    /// Since the last sample.
    has_answered: bool,
}

#[derive(Clone, Copy, Default)]
struct VoterLag {
    silent_samples: usize,
    is_behind: bool,
}

#[derive(Default)]
pub struct LagTracker {
    /// How far the leader had applied at the last samples, oldest first.
    applied: VecDeque<Option<u64>>,
    voters: BTreeMap<NodeId, VoterLag>,
}

impl LagTracker {
    /// A voter is behind from when it is `LATE_SAMPLES` late until it is less than one.
    fn sample(&mut self, applied: Option<u64>, voters: impl Iterator<Item = (NodeId, Progress)>) {
        let recent = self.applied.back().copied().flatten();
        let is_full = self.applied.len() == LATE_SAMPLES;
        let old = if is_full { self.applied.pop_front().flatten() } else { None };
        self.applied.push_back(applied);
        let update = |(id, Progress { matched, has_answered })| {
            let known = self.voters.get(&id).copied();
            let mut lag = known.unwrap_or_default();
            lag.silent_samples = if has_answered { 0 } else { lag.silent_samples + 1 };
            // One that has just joined gets a moment.
            lag.is_behind |=
                (known.is_some() && matched < old) || lag.silent_samples >= LATE_SAMPLES;
            lag.is_behind &= matched < recent || !has_answered;
            (id, lag)
        };
        self.voters = voters.map(update).collect();
    }

    fn behind(&self) -> impl Iterator<Item = ServerId> {
        self.voters.iter().filter(|(_, lag)| lag.is_behind).map(|(id, _)| id.server())
    }
}

impl Leadership {
    /// Leaves out those that the map shows to be down.
    pub fn voters_behind(&self) -> Vec<ServerId> {
        let map = self.node.machine.map();
        self.lag.lock().behind().filter(|&server| map.is_up(server)).collect()
    }

    pub(super) async fn track_lag(&self) -> Result<(), Error> {
        loop {
            sleep(BootClock.until_next(SAMPLE_PERIOD)).await;
            let metrics = self.node.raft.metrics().borrow_watched().clone();
            let progress = |id: NodeId| {
                let matched = metrics.replication.as_ref().and_then(|all| *all.get(&id)?);
                let heard = metrics.heartbeat.as_ref().and_then(|all| *all.get(&id)?);
                let has_answered = heard.is_some_and(|at| at.elapsed() < SAMPLE_PERIOD);
                (id, Progress { matched: matched.map(|entry| entry.index), has_answered })
            };
            let members = metrics.membership_config.membership();
            // A learner counts if it is to fill an empty place, as after a rebuild.
            let is_short = members.voter_ids().count() < self.node.machine.map().wanted_voters();
            let voters = members.voter_ids().chain(members.learner_ids().filter(|_| is_short));
            let followers = voters.filter(|&id| id != self.node.id);
            let applied = metrics.last_applied.map(|entry| entry.index);
            self.lag.lock().sample(applied, followers.map(progress));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether a voter is behind after each sample, if it is late by so many at each.
    fn verdicts(lateness: impl IntoIterator<Item = u64>, has_answered: bool) -> Vec<bool> {
        let mut tracker = LagTracker::default();
        let sample = |(applied, late): (u64, u64)| {
            let progress = Progress { matched: Some(applied - late), has_answered };
            tracker.sample(Some(applied), [(NodeId::default(), progress)].into_iter());
            tracker.behind().count() == 1
        };
        (100..).zip(lateness).map(sample).collect()
    }

    #[test]
    fn a_voter_is_behind_from_when_it_is_very_late_until_it_has_caught_up() {
        assert!(!verdicts((0..=10).cycle().take(50), true).contains(&true));
        let late = verdicts((0..=11).chain([9, 11, 2, 1, 9]), true);
        assert_eq!(late[10..], [false, true, true, true, true, false, false]);
    }

    #[test]
    fn a_silent_voter_is_behind_even_if_it_has_every_entry() {
        assert_eq!(verdicts([0; LATE_SAMPLES], false)[LATE_SAMPLES - 2..], [false, true]);
    }
}
