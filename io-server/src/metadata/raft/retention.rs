//! What the followers that get a snapshot still need of the leader's log.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::snapshot::STALL_LIMIT;
use crate::metadata::node_id::NodeId;

/// A follower that has answered within this time is taken to be catching up.
const RECENT: Duration = Duration::from_secs(1);

/// As Raft knows a follower.
pub struct Follower {
    pub id: NodeId,
    /// The index of the last entry that it is known to hold.
    pub matched: Option<u64>,
    pub silence: Option<Duration>,
}

struct Hold {
    /// The follower goes on with the entry after this one.
    index: u64,
    advanced: Instant,
}

#[derive(Default)]
pub struct Retention {
    /// From a snapshot's first page until its receiver has stopped making progress.
    holds: Mutex<BTreeMap<NodeId, Hold>>,
    /// How far Raft has been asked to purge.
    purged: Mutex<Option<u64>>,
}

impl Retention {
    /// `follower` is getting on with a snapshot that ends at `index`.
    pub fn hold(&self, follower: NodeId, index: u64) {
        self.holds.lock().insert(follower, Hold { index, advanced: Instant::now() });
    }

    /// The highest index that can be purged, if any follower needs a later entry.
    pub fn needed_after(&self, followers: &[Follower]) -> Option<u64> {
        let mut holds = self.holds.lock();
        holds.retain(|id, hold| {
            let follower = followers.iter().find(|follower| follower.id == *id);
            if let Some(index) = follower.and_then(|it| it.matched).filter(|&at| at > hold.index) {
                *hold = Hold { index, advanced: Instant::now() };
            }
            follower.is_some() && hold.advanced.elapsed() < STALL_LIMIT
        });
        let live = followers.iter().filter(|it| it.silence.is_some_and(|time| time < RECENT));
        let needs = holds.values().map(|hold| hold.index).chain(live.filter_map(|it| it.matched));
        needs.filter(|&index| !self.is_given_up(Some(index))).min()
    }

    pub fn note_purge(&self, index: u64) {
        let mut purged = self.purged.lock();
        *purged = purged.max(Some(index));
    }

    /// Whether a follower that has come so far needs a new snapshot. Raft puts a purge off for as
    /// long as it sends such a one entries, so those calls must fail.
    pub fn is_given_up(&self, matched: Option<u64>) -> bool {
        matched < *self.purged.lock()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn follower(id: u64, matched: Option<u64>, silent_seconds: u64) -> Follower {
        Follower { id: id.into(), matched, silence: Some(Duration::from_secs(silent_seconds)) }
    }

    #[tokio::test(start_paused = true)]
    async fn the_log_is_kept_for_a_follower_only_while_that_gets_on() {
        let retention = Retention::default();
        let needed =
            |matched| retention.needed_after(&[follower(1, matched, 9), follower(2, Some(90), 0)]);
        assert_eq!(needed(Some(5)), Some(90));
        retention.hold(1.into(), 10);
        for (matched, expected) in [(5, 10), (20, 20), (30, 30), (30, 30), (30, 90)] {
            assert_eq!(needed(Some(matched)), Some(expected));
            tokio::time::advance(STALL_LIMIT * 2 / 3).await;
        }
        retention.hold(1.into(), 40);
        retention.note_purge(50);
        assert_eq!(needed(Some(40)), Some(90));
        assert!(retention.is_given_up(Some(49)) && !retention.is_given_up(Some(50)));
    }
}
