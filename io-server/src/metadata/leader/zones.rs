//! Which servers can fail together, and how well a set of voters avoids that.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ringfs_common::cluster::ids::ServerId;
use ringfs_common::cluster::map::{ClusterMap, ServerSpec};
use ringfs_common::wire::notice::Notice;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Domain<'a> {
    Zone(&'a str),
    Host(String),
}

/// Lower is better.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Crowding {
    pairs_in_one_zone: usize,
    pairs_on_one_host: usize,
}

/// Each server's zone and host. One without a zone has that of another on its host, or else the host.
pub struct Zones<'a>(BTreeMap<ServerId, [Domain<'a>; 2]>);

/// Names are not looked up, so that every leader sees the same hosts.
fn host(address: &str) -> String {
    let host = address.rsplit_once(':').map_or(address, |(host, _)| host);
    match host.trim_matches(['[', ']']).parse::<IpAddr>().map(|ip| ip.to_canonical()) {
        Ok(ip) if ip.is_loopback() => "localhost".into(),
        Ok(ip) => ip.to_string(),
        Err(_) => host.trim_end_matches('.').to_ascii_lowercase(),
    }
}

impl<'a> Zones<'a> {
    pub fn of(map: &'a ClusterMap) -> Self {
        let specs = map.servers.iter().map(|(&id, server)| (id, &server.spec));
        let zoned =
            |(_, spec): (_, &'a ServerSpec)| Some((host(&spec.address), spec.zone.as_deref()?));
        let by_host: BTreeMap<_, _> = specs.clone().filter_map(zoned).collect();
        let domains = specs.map(|(id, spec)| {
            let host = host(&spec.address);
            let zone = spec.zone.as_deref().or(by_host.get(&host).copied());
            let host = Domain::Host(host);
            (id, [zone.map_or(host.clone(), Domain::Zone), host])
        });
        Self(domains.collect())
    }

    pub fn crowding(&self, voters: impl Iterator<Item = ServerId>) -> Crowding {
        let all: Vec<_> = voters.filter_map(|id| self.0.get(&id)).collect();
        let mut crowding = Crowding::default();
        for (index, [zone, host]) in all.iter().enumerate() {
            for [other_zone, other_host] in &all[..index] {
                crowding.pairs_in_one_zone += usize::from(zone == other_zone);
                crowding.pairs_on_one_host += usize::from(host == other_host);
            }
        }
        crowding
    }

    /// For a zone or a host that has several voters, and without which there is no majority. One that
    /// has every server is left out, as nothing would remain to serve.
    pub fn warning(&self, voters: &[ServerId]) -> Option<Notice> {
        let domains: BTreeSet<_> = self.0.values().flatten().collect();
        domains.into_iter().find_map(|domain| {
            let is_inside = |id: &&ServerId| self.0.get(*id).is_some_and(|d| d.contains(domain));
            let (votes, all) = (voters.iter().filter(is_inside).count(), voters.len());
            if votes < 2 || all - votes > all / 2 || self.0.keys().all(|id| is_inside(&id)) {
                return None;
            }
            let place = match domain {
                Domain::Zone(zone) => format!("zone {zone:?}"),
                Domain::Host(host) => format!("host {host:?}"),
            };
            Some(Notice::warning(
                "voters_in_one_zone",
                format!("{place} has {votes} of the {all} voters, so losing it stops the cluster"),
                "the voters spread by themselves over the servers that are up; start those that \
                 are down, or add a witness elsewhere with `ringfs ring add --witness`",
            ))
        })
    }
}
