//! How exposed a running cluster is: to further failures, and to the loss of a zone.

use super::ClusterMap;
use crate::cluster::ids::ServerId;
use crate::cluster::layout::Layout;
use crate::cluster::placement::Class;

/// How many more servers may fail at once, whichever they are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Margin {
    /// With every block still readable. `None` if some block is out of reach already.
    pub data: Option<usize>,
    /// With a majority of the voters still up. `None` if there is no majority now.
    pub quorum: Option<usize>,
}

impl Margin {
    /// Counts the chains of the classes that `has_files` accepts. With none, only the quorum limits it.
    pub fn of(map: &ClusterMap, voters: &[ServerId], has_files: impl Fn(Class) -> bool) -> Self {
        let up = |servers: &[ServerId]| servers.iter().filter(|&&id| map.is_up(id)).count();
        let in_use = map.chains().filter(|(id, _)| has_files(id.class));
        let fewest = in_use.map(|(_, chain)| up(chain.readers())).min();
        let all = || map.layout.servers().filter(|&id| map.is_up(id)).count();
        Self {
            data: fewest.unwrap_or_else(all).checked_sub(1),
            quorum: up(voters).checked_sub(voters.len() / 2 + 1),
        }
    }

    /// With no error and no long pause. `None` if service is impaired already.
    pub fn failures(self) -> Option<usize> {
        self.data.min(self.quorum)
    }
}

/// Servers of one zone that are in one chain.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SharedZone {
    pub zone: String,
    pub servers: Vec<ServerId>,
    /// They are the whole chain, so losing the zone loses its blocks.
    pub is_whole_chain: bool,
}

impl Layout {
    /// Every case of a chain at this depth with several members in one zone. `map` gives the zones.
    pub fn shared_zones(&self, map: &ClusterMap, depth: u16) -> Vec<SharedZone> {
        let zone_of = |id: &ServerId| map.servers.get(id)?.spec.zone.as_ref();
        let mut found = Vec::new();
        for home in self.servers().filter(|&server| self.slots_of(server) > 0) {
            let mut chain: Vec<_> = self.walk(home).take(depth.into()).collect();
            chain.sort_by_key(|id| (zone_of(id), *id));
            for servers in chain.chunk_by(|a, b| zone_of(a) == zone_of(b)) {
                let Some(zone) = zone_of(&servers[0]).filter(|_| servers.len() > 1) else {
                    continue;
                };
                let is_whole_chain = servers.len() == chain.len();
                let shared =
                    SharedZone { zone: zone.clone(), servers: servers.to_vec(), is_whole_chain };
                if !found.contains(&shared) {
                    found.push(shared);
                }
            }
        }
        found
    }
}
