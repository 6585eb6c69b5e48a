//! The leader's side of reliability targets: observes the servers, and applies the policy.

use std::collections::BTreeMap;
use std::time::Duration;

use ringfs_common::ids::{ServerId, Term};
use ringfs_common::map::{ClusterMap, MapChange, Plan, Plans, Server};
use ringfs_common::placement::{Class, Target};
use ringfs_common::policy::target::{self, Record, Trend};
use ringfs_common::wire::cluster::Vitals;
use ringfs_common::wire::demand::Load;
use tokio::time::sleep;

use crate::membership::lease::LEASE_EXPIRY;
use crate::membership::office::Office;

/// Roll calls in one period.
const SAMPLES: u32 = 20;
/// The weight of the latest period. Trouble is remembered for some twenty.
const SMOOTHING: f64 = 0.15;
/// Before much has been seen of it, a server counts as having been down for a thousandth of one day.
const PRIOR_SECONDS: f64 = 86_400.0;
const PRIOR_RISK: f64 = 0.001;
/// One late request among a few says little, so a period counts as having at least this many.
const LEAST_REQUESTS: u64 = 100;

#[derive(Default)]
struct Reputation {
    absent: f64,
    late: f64,
    requests_per_second: f64,
    missed_calls: u32,
    at_period_start: Option<Load>,
    /// `None` if it missed the last roll call.
    latest: Option<Load>,
}

/// One term's observations.
#[derive(Default)]
struct Steward {
    term: Term,
    samples: u32,
    reputations: BTreeMap<ServerId, Reputation>,
    trends: BTreeMap<(Class, ServerId), Trend>,
}

/// Never returns.
pub async fn keep_targets(office: &Office, period: Duration) {
    let mut steward = Steward::default();
    loop {
        sleep(period / SAMPLES).await;
        let Some((term, map, present)) = office.fair_roll_call().await else { continue };
        if term != steward.term {
            steward = Steward::resume(term, &map);
            // A new leader has yet to hear from the others, which is no fault of theirs.
            sleep(LEASE_EXPIRY).await;
            continue;
        }
        for change in steward.sample(&map, &present, period) {
            // A plan that is not committed is made again in the next period.
            let _ = office.commit(term, change).await;
        }
    }
}

/// The plans for a class that has none yet, from what the map remembers of the servers.
pub fn first_plans(map: &ClusterMap, class: Class) -> Option<MapChange> {
    let Class::Target(target) = class else { return None };
    let mut steward = Steward::resume(Term::default(), map);
    (!map.plans.contains_key(&class)).then(|| MapChange::Place(class, steward.plan(map, target)))
}

impl Steward {
    fn resume(term: Term, map: &ClusterMap) -> Self {
        let mut steward = Self { term, ..Self::default() };
        for (&id, &risk) in map.plans.values().flat_map(|plans| &plans.risks_per_million) {
            let absent = &mut steward.reputations.entry(id).or_default().absent;
            *absent = absent.max(f64::from(risk) / 1e6);
        }
        steward
    }

    fn sample(
        &mut self,
        map: &ClusterMap,
        present: &BTreeMap<ServerId, Vitals>,
        period: Duration,
    ) -> Vec<MapChange> {
        self.reputations.retain(|id, _| map.servers.contains_key(id));
        self.trends.retain(|(class, _), _| map.classes.contains_key(class));
        for id in map.layout.servers() {
            let reputation = self.reputations.entry(id).or_default();
            reputation.latest = present.get(&id).map(|vitals| vitals.load.clone());
            reputation.missed_calls += u32::from(reputation.latest.is_none());
        }
        self.samples += 1;
        if self.samples < SAMPLES {
            return map.classes.keys().filter_map(|&class| first_plans(map, class)).collect();
        }
        self.samples = 0;
        self.reputations.values_mut().for_each(|reputation| reputation.close_period(period));
        let review = |&class: &Class| {
            let Class::Target(target) = class else { return None };
            let plans = self.plan(map, target);
            let is_news = map.plans.get(&class).is_none_or(|old| old.by_home != plans.by_home);
            is_news.then_some(MapChange::Place(class, plans))
        };
        map.classes.keys().filter_map(review).collect()
    }

    fn plan(&mut self, map: &ClusterMap, target: Target) -> Plans {
        let class = Class::Target(target);
        let describe = |id| {
            let reputation = self.reputations.entry(id).or_default();
            Some((id, reputation.record(id, map.servers.get(&id)?)))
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

impl Reputation {
    fn close_period(&mut self, period: Duration) {
        let absent = f64::from(std::mem::take(&mut self.missed_calls)) / f64::from(SAMPLES);
        self.absent += SMOOTHING * (absent - self.absent);
        let start = std::mem::replace(&mut self.at_period_start, self.latest.clone());
        if let Some((start, end)) = start.zip(self.latest.as_ref()) {
            // The counts start again with each process.
            let requests = end.requests.saturating_sub(start.requests);
            let late = end.late_requests.saturating_sub(start.late_requests).min(requests);
            self.late +=
                SMOOTHING * (late as f64 / requests.max(LEAST_REQUESTS) as f64 - self.late);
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
