//! How far one class's chains are from having all their copies.

use super::ClusterMap;
use crate::cluster::placement::Class;

/// Each figure but the last counts chains.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct Coverage {
    pub chains: usize,
    pub unavailable: usize,
    /// Counting the unavailable ones.
    pub below_depth: usize,
    /// They have enough copies, but not yet where they belong.
    pub moving: usize,
    pub missing_target: usize,
    /// They once lost their last copy.
    pub lost_data: usize,
    /// Members that a reliability target has added, or has put off their place on the ring.
    pub extra_copies: usize,
}

impl ClusterMap {
    pub fn coverage(&self, class: Class) -> Coverage {
        let mut coverage = Coverage::default();
        for (id, chain) in self.chains().filter(|(id, _)| id.class == class) {
            let wanted = self.wanted(id);
            let is_short = chain.readers().len() < self.copies(id);
            coverage.chains += 1;
            coverage.unavailable += usize::from(!chain.is_available());
            coverage.below_depth += usize::from(is_short);
            coverage.moving += usize::from(!is_short && chain.current != wanted);
            coverage.lost_data += usize::from(chain.lost_data);
            if let Some(plan) = self.plan(id) {
                let usual =
                    || self.layout.walk(self.layout.home(id.slot)).take(class.min_copies().into());
                coverage.missing_target += usize::from(!plan.meets_target);
                coverage.extra_copies +=
                    wanted.iter().filter(|&&s| usual().all(|u| u != s)).count();
            }
        }
        coverage
    }
}
