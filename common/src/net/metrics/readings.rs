//! Figures that a process gives when it is scraped.

use std::collections::BTreeMap;

use prometheus::{CounterVec, GaugeVec, Opts, Registry};

use crate::cluster::map::{ClusterMap, Coverage, Server};
use crate::net::leader_watch::LeaderWatch;
use crate::wire::notice::{Notice, Severity};

/// Figures that are read at the moment of a scrape.
#[derive(Default)]
pub struct Readings(pub(super) Registry);

impl Readings {
    /// A name that ends in `_total` is a counter.
    pub fn add(&self, name: &str, help: &str, value: u64) {
        self.add_by(name, help, &[], [(Vec::new(), value as f64)]);
    }

    /// One figure for each set of values of the labels.
    pub fn add_by(
        &self,
        name: &str,
        help: &str,
        labels: &[&str],
        values: impl IntoIterator<Item = (Vec<String>, f64)>,
    ) {
        let options = Opts::new(name, help);
        let registered = if name.ends_with("_total") {
            CounterVec::new(options, labels).and_then(|counters| {
                values
                    .into_iter()
                    .for_each(|(labels, value)| counters.with_label_values(&labels).inc_by(value));
                self.0.register(Box::new(counters))
            })
        } else {
            GaugeVec::new(options, labels).and_then(|gauges| {
                values
                    .into_iter()
                    .for_each(|(labels, value)| gauges.with_label_values(&labels).set(value));
                self.0.register(Box::new(gauges))
            })
        };
        registered.expect("the names are fixed, valid and distinct");
    }

    /// Whether this process has a leader, and the map as far as it can be believed.
    pub fn add_cluster(&self, watch: &LeaderWatch) {
        let view = watch.view();
        self.add_map(&view.map);
        let has_leader = view.leader.is_some().into();
        self.add("ringfs_has_leader", "Whether a leader answers this process", has_leader);
        let has_quorum = view.has_quorum.into();
        self.add("ringfs_has_quorum", "Whether a majority of the voters answers", has_quorum);
        let leads = view.map.servers.iter().map(|(&id, server)| {
            (vec![server.spec.name.clone()], u8::from(view.leader == Some(id)).into())
        });
        self.add_by("ringfs_leader", "Whether the server leads", &["server"], leads);
        let age = [(Vec::new(), view.map_age.as_secs_f64())];
        self.add_by("ringfs_map_age_seconds", "Since the map was known to be current", &[], age);
    }

    pub fn add_notices(&self, notices: &[Notice]) {
        let mut counts = BTreeMap::<Vec<String>, f64>::new();
        for Notice { kind, severity, .. } in notices {
            let severity = if *severity == Severity::Problem { "problem" } else { "warning" };
            *counts.entry(vec![kind.clone(), severity.into()]).or_default() += 1.0;
        }
        self.add_by("ringfs_notices", "What this server reports", &["kind", "severity"], counts);
    }

    /// What the map says. It may be stale, which [`Self::add_cluster`] allows for.
    pub fn add_map(&self, map: &ClusterMap) {
        self.add("ringfs_map_epoch", "The newest cluster map that this process has", map.epoch.0);
        let by_server = |name, help, value: fn(&Server) -> u32| {
            let values = map.servers.values().map(|s| (vec![s.spec.name.clone()], value(s).into()));
            self.add_by(name, help, &["server"], values);
        };
        by_server("ringfs_server_up", "Whether the server is known to be up", |s| s.is_up().into());
        by_server("ringfs_failovers_total", "Times that the server failed", |s| s.history.failures);
        let by_class = |name, help, value: fn(&Coverage) -> usize| {
            let values =
                map.classes.keys().map(|&c| (vec![c.to_string()], value(&map.coverage(c)) as f64));
            self.add_by(name, help, &["class"], values);
        };
        by_class("ringfs_chains_below_depth", "Chains with too few current copies", |c| {
            c.below_depth
        });
        by_class("ringfs_chains_unavailable", "Chains that serve no reads", |c| c.unavailable);
        by_class("ringfs_chains_missing_target", "Chains short of their reliability", |c| {
            c.missing_target
        });
        by_class("ringfs_reliability_copies", "Chain members that a target adds or moves", |c| {
            c.extra_copies
        });
    }
}
