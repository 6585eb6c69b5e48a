//! What a running cluster has to say about the models' inputs.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{PlanError, Shape};
use crate::cluster::map::ClusterMap;
use crate::cluster::placement::SLOTS;
use crate::wire::cluster::Status;

/// A mean of five exponential times is within a factor of two of the truth six times in seven. With
/// fewer it is mostly noise, which the model would raise to the power of the depth.
pub const MIN_OBSERVATIONS: u64 = 5;

/// Summed over the servers that store blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct Observations {
    pub up_seconds: u64,
    pub failures: u64,
    pub repairs: u64,
    pub repair_seconds: u64,
}

impl Observations {
    pub fn of(map: &ClusterMap) -> Self {
        let mut sum = Self::default();
        for history in map.layout.servers().filter_map(|id| Some(map.servers.get(&id)?.history)) {
            let up_seconds = history.watched_seconds.saturating_sub(history.down_seconds);
            sum.up_seconds = sum.up_seconds.saturating_add(up_seconds);
            sum.repair_seconds = sum.repair_seconds.saturating_add(history.repair_seconds);
            sum.failures += u64::from(history.failures);
            sum.repairs += u64::from(history.repairs);
        }
        sum
    }

    /// `None` if there are too few failures to tell.
    pub fn mttf(self) -> Option<Duration> {
        mean(self.up_seconds, self.failures)
    }

    /// The model takes a repair to last `depth` times the MTTR, and whole repairs are what was seen.
    pub fn mttr(self, depth: u16) -> Option<Duration> {
        Some(mean(self.repair_seconds, self.repairs)? / u32::from(depth.max(1)))
    }
}

fn mean(seconds: u64, count: u64) -> Option<Duration> {
    // Times are recorded in whole seconds, so very short ones can sum to zero.
    (count >= MIN_OBSERVATIONS).then(|| Duration::from_secs(seconds.max(1)).div_f64(count as f64))
}

impl Shape {
    pub fn of_cluster(map: &ClusterMap, status: &Status, depth: usize) -> Result<Self, PlanError> {
        let rings = map.layout.rings.iter().map(Vec::len).collect();
        let witnesses = map.servers.values().filter(|server| server.spec.witness).count();
        Self::new(rings, depth, witnesses, status.voters.len())
    }
}

/// How much file data of one depth fits before the first disk is full, counting what is stored
/// already. `None` unless every server has reported its space.
pub fn usable_bytes(map: &ClusterMap, status: &Status, depth: u16) -> Option<u64> {
    // Servers on one volume share its free space.
    let mut volumes = BTreeMap::new();
    for server in map.layout.servers() {
        let space = status.vitals.get(&server)?.space;
        let (bytes, copies) = volumes.entry(space.volume).or_insert((space.free_bytes as f64, 0));
        *bytes += space.stored_bytes as f64;
        *copies += map.layout.copies_on(server, depth);
    }
    let fits = |(bytes, copies)| (bytes / copies as f64 * f64::from(SLOTS)) as u64;
    volumes.into_values().filter(|&(_, copies)| copies > 0).map(fits).min()
}
