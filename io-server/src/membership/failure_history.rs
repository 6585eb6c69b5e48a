//! Counts each server's failures and times its repairs, for the reliability models.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ringfs_common::cluster::ids::ServerId;
use ringfs_common::cluster::map::{ClusterMap, History, MapChange};

/// Each entry is a new map for every client to fetch, so quiet time is written down rarely.
const QUIET_PERIOD: Duration = Duration::from_secs(600);

#[derive(Default)]
struct ServerCounters {
    /// What the map held when this leader began, and the counts since.
    history: History,
    /// How long this leader has known the server.
    watched: Duration,
    /// How much of that it was down.
    down: Duration,
    /// How much of that lay between a failure and its copies being current again.
    repairing: Duration,
    is_up: bool,
}

pub struct FailureHistory {
    servers: BTreeMap<ServerId, ServerCounters>,
    /// The durations cover the time up to this.
    counted_to: Duration,
    /// When the counts are next due to go into the map.
    next_save: Duration,
}

impl FailureHistory {
    pub fn new(now: Duration) -> Self {
        Self { servers: BTreeMap::new(), counted_to: now, next_save: now + QUIET_PERIOD }
    }

    pub fn failed(&mut self, now: Duration, server: ServerId) {
        self.count_to(now);
        if let Some(counters) = self.servers.get_mut(&server) {
            counters.history.failures += 1;
            self.next_save = Duration::ZERO;
        }
    }

    pub fn update_map(&mut self, now: Duration, map: &ClusterMap) {
        self.count_to(now);
        self.servers.retain(|id, _| map.servers.contains_key(id));
        let joining: BTreeSet<_> = map.chains().filter_map(|(_, chain)| chain.joining).collect();
        for (&id, server) in map.servers.iter().filter(|(_, server)| server.disk.is_some()) {
            let fresh = ServerCounters { history: server.history, ..ServerCounters::default() };
            let counters = self.servers.entry(id).or_insert(fresh);
            counters.is_up = server.is_up();
            if counters.is_up
                && !joining.contains(&id)
                && counters.history.repairs < counters.history.failures
            {
                counters.history.repairs = counters.history.failures;
                self.next_save = Duration::ZERO;
            }
        }
    }

    pub fn due_change(&mut self, now: Duration) -> Option<MapChange> {
        if now < self.next_save {
            return None;
        }
        self.count_to(now);
        self.next_save = now + QUIET_PERIOD;
        let total = |(&id, counters): (&ServerId, &ServerCounters)| {
            let mut history = counters.history;
            history.watched_seconds += counters.watched.as_secs();
            history.down_seconds += counters.down.as_secs_f64().round() as u64;
            history.repair_seconds += counters.repairing.as_secs_f64().ceil() as u64;
            (id, history)
        };
        Some(MapChange::Observe(self.servers.iter().map(total).collect()))
    }

    fn count_to(&mut self, now: Duration) {
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.counted_to, now));
        for counters in self.servers.values_mut() {
            counters.watched += elapsed;
            if !counters.is_up {
                counters.down += elapsed;
            }
            if counters.history.repairs < counters.history.failures {
                counters.repairing += elapsed;
            }
        }
    }
}
