//! Plans the copies of files with a reliability target, from samples of the servers. No I/O.

use std::collections::BTreeMap;
use std::time::Duration;

use ringfs_common::cluster::ids::{ServerId, Term};
use ringfs_common::cluster::map::{ClusterMap, MapChange, Plan, Plans, Server};
use ringfs_common::cluster::placement::{Class, Target};
use ringfs_common::cluster::policy::target::{self, Record, Trend};
use ringfs_common::wire::cluster::ServerMetrics;
use ringfs_common::wire::demand::Load;

/// Samples of the servers in one period.
pub const SAMPLES: u32 = 20;
/// The weight of the latest period. Trouble is remembered for some twenty.
const SMOOTHING: f64 = 0.15;
/// Before much has been seen of it, a server counts as having been down for a thousandth of one day.
const PRIOR_SECONDS: f64 = 86_400.0;
const PRIOR_RISK: f64 = 0.001;
/// One late request among a few says little, so a period counts as having at least this many.
const MIN_REQUESTS: u64 = 100;

#[derive(Default)]
struct ServerStats {
    /// The smoothed share of samples that it missed.
    absent: f64,
    /// The smoothed share of its reads that missed their deadline.
    late: f64,
    /// In the last period.
    requests_per_second: f64,
    /// In this period.
    missed_samples: u32,
    /// Its totals then, to subtract from `latest`.
    at_period_start: Option<Load>,
    /// `None` if it missed the last sample.
    latest: Option<Load>,
}

/// One term's observations.
#[derive(Default)]
pub struct TargetController {
    pub term: Term,
    /// Taken so far in this period.
    samples: u32,
    servers: BTreeMap<ServerId, ServerStats>,
    /// By class and home: what earlier reviews found, so that plans do not flap.
    trends: BTreeMap<(Class, ServerId), Trend>,
}

/// The plans for a class that has none yet, from what the map remembers of the servers.
pub fn first_plans(map: &ClusterMap, class: Class) -> Option<MapChange> {
    let Class::Target(target) = class else { return None };
    let mut controller = TargetController::resume(Term::default(), map);
    (!map.plans.contains_key(&class)).then(|| MapChange::Place(class, controller.plan(map, target)))
}

impl TargetController {
    pub fn resume(term: Term, map: &ClusterMap) -> Self {
        let mut controller = Self { term, ..Self::default() };
        for (&id, &risk) in map.plans.values().flat_map(|plans| &plans.risks_per_million) {
            let absent = &mut controller.servers.entry(id).or_default().absent;
            *absent = absent.max(f64::from(risk) / 1e6);
        }
        controller
    }

    pub fn sample(
        &mut self,
        map: &ClusterMap,
        serving: &BTreeMap<ServerId, ServerMetrics>,
        period: Duration,
    ) -> Vec<MapChange> {
        self.servers.retain(|id, _| map.servers.contains_key(id));
        self.trends.retain(|(class, _), _| map.classes.contains_key(class));
        for id in map.layout.servers() {
            let stats = self.servers.entry(id).or_default();
            stats.latest = serving.get(&id).map(|vitals| vitals.load.clone());
            stats.missed_samples += u32::from(stats.latest.is_none());
        }
        self.samples += 1;
        if self.samples < SAMPLES {
            return map.classes.keys().filter_map(|&class| first_plans(map, class)).collect();
        }
        self.samples = 0;
        self.servers.values_mut().for_each(|stats| stats.close_period(period));
        let review = |&class: &Class| {
            let Class::Target(target) = class else { return None };
            let plans = self.plan(map, target);
            let has_changed = map.plans.get(&class).is_none_or(|old| old.by_home != plans.by_home);
            has_changed.then_some(MapChange::Place(class, plans))
        };
        map.classes.keys().filter_map(review).collect()
    }

    fn plan(&mut self, map: &ClusterMap, target: Target) -> Plans {
        let class = Class::Target(target);
        let describe = |id| {
            let stats = self.servers.entry(id).or_default();
            Some((id, stats.record(id, map.servers.get(&id)?)))
        };
        let records: BTreeMap<_, _> = map.layout.servers().filter_map(describe).collect();
        let mut by_home = BTreeMap::new();
        for home in map.layout.servers() {
            let ring: Vec<_> = map.layout.walk(home).filter_map(|id| records.get(&id)).collect();
            let copies = match map.plans.get(&class).and_then(|plans| plans.by_home.get(&home)) {
                Some(plan) => {
                    let order =
                        plan.preference(&map.layout, home).filter_map(|id| records.get(&id));
                    let copies: Vec<_> = order.take(plan.copies.into()).collect();
                    let trend = self.trends.entry((class, home)).or_default();
                    target::review(target, &copies, &ring, trend)
                }
                None => target::create(target, &ring),
            };
            let mut servers: Vec<_> = copies.iter().map(|copy| copy.server).collect();
            if servers.iter().zip(&ring).all(|(&id, place)| id == place.server) {
                servers.clear();
            }
            let meets_target = target::is_met(target, &copies);
            by_home.insert(home, Plan { copies: copies.len() as u8, servers, meets_target });
        }
        let risks = records.iter().map(|(&id, record)| (id, (record.risk() * 1e6).round() as u32));
        Plans { by_home, risks_per_million: risks.collect() }
    }
}

impl ServerStats {
    fn close_period(&mut self, period: Duration) {
        let absent = f64::from(std::mem::take(&mut self.missed_samples)) / f64::from(SAMPLES);
        self.absent += SMOOTHING * (absent - self.absent);
        let start = std::mem::replace(&mut self.at_period_start, self.latest.clone());
        if let Some((start, end)) = start.zip(self.latest.as_ref()) {
            // The counts start again with each process.
            let requests = end.requests.saturating_sub(start.requests);
            let late = end.late_requests.saturating_sub(start.late_requests).min(requests);
            self.late += SMOOTHING * (late as f64 / requests.max(MIN_REQUESTS) as f64 - self.late);
            self.requests_per_second = requests as f64 / period.as_secs_f64();
        }
    }

    fn record(&self, id: ServerId, server: &Server) -> Record {
        let down = server.history.down_seconds as f64 + PRIOR_RISK * PRIOR_SECONDS;
        let long_run = down / (server.history.watched_seconds as f64 + PRIOR_SECONDS);
        let link_micros = self.latest.as_ref().map(|load| load.link_micros).unwrap_or_default();
        Record {
            server: id,
            zone: server.spec.zone.clone(),
            absent: self.absent.max(long_run).min(1.0),
            late: self.late,
            load: self.requests_per_second,
            has_room: !server.full && self.latest.as_ref().is_some_and(|load| !load.is_saturated),
            links: link_micros.map(|micros| (micros > 0).then(|| f64::from(micros) / 1e6)),
        }
    }
}
