//! Counts each server's failures and times its repairs, for the reliability models.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ringfs_common::ids::ServerId;
use ringfs_common::map::{ClusterMap, History, MapChange};

/// Each entry is a new map for every client to fetch, so quiet time is written down rarely.
const QUIET_PERIOD: Duration = Duration::from_secs(600);

#[derive(Default)]
struct Tally {
    /// What the map held when this leader began, and the counts since.
    history: History,
    watched: Duration,
    down: Duration,
    repairing: Duration,
    is_up: bool,
}

pub struct Chronicle {
    tallies: BTreeMap<ServerId, Tally>,
    counted_to: Duration,
    next_entry: Duration,
}

impl Chronicle {
    pub fn new(now: Duration) -> Self {
        Self { tallies: BTreeMap::new(), counted_to: now, next_entry: now + QUIET_PERIOD }
    }

    pub fn failed(&mut self, now: Duration, server: ServerId) {
        self.count_to(now);
        if let Some(tally) = self.tallies.get_mut(&server) {
            tally.history.failures += 1;
            self.next_entry = Duration::ZERO;
        }
    }

    pub fn learn(&mut self, now: Duration, map: &ClusterMap) {
        self.count_to(now);
        self.tallies.retain(|id, _| map.servers.contains_key(id));
        let joining: BTreeSet<_> = map.chains().filter_map(|(_, chain)| chain.joining).collect();
        for (&id, server) in map.servers.iter().filter(|(_, server)| server.disk.is_some()) {
            let fresh = Tally { history: server.history, ..Tally::default() };
            let tally = self.tallies.entry(id).or_insert(fresh);
            tally.is_up = server.is_up();
            if tally.is_up
                && !joining.contains(&id)
                && tally.history.repairs < tally.history.failures
            {
                tally.history.repairs = tally.history.failures;
                self.next_entry = Duration::ZERO;
            }
        }
    }

    pub fn entry(&mut self, now: Duration) -> Option<MapChange> {
        if now < self.next_entry {
            return None;
        }
        self.count_to(now);
        self.next_entry = now + QUIET_PERIOD;
        let total = |(&id, tally): (&ServerId, &Tally)| {
            let mut history = tally.history;
            history.watched_seconds += tally.watched.as_secs();
            history.down_seconds += tally.down.as_secs_f64().round() as u64;
            history.repair_seconds += tally.repairing.as_secs_f64().ceil() as u64;
            (id, history)
        };
        Some(MapChange::Observe(self.tallies.iter().map(total).collect()))
    }

    fn count_to(&mut self, now: Duration) {
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.counted_to, now));
        for tally in self.tallies.values_mut() {
            tally.watched += elapsed;
            if !tally.is_up {
                tally.down += elapsed;
            }
            if tally.history.repairs < tally.history.failures {
                tally.repairing += elapsed;
            }
        }
    }
}
