//! Finds the cheapest layout that meets a target.

use std::collections::BTreeSet;

use super::{Estimate, PlanError, Probability, Rates, Shape};

/// Nobody keeps more copies than this, and it bounds the search's time.
pub const MAX_ADVISED_DEPTH: usize = 16;

#[derive(Clone, Debug)]
pub struct Advice {
    pub is_met: bool,
    /// The layout of least depth that meets the target, or else the one that comes nearest.
    pub estimate: Estimate,
    /// For `init`. `None` stands for one ring.
    pub ring_size: Option<usize>,
    /// Whether one ring of the same depth, which leaves room to raise it, meets the target too.
    pub one_ring_meets: bool,
}

/// Judges by the availability that includes the quorum, and adds the witnesses that a depth lacks
/// if the target needs them. Without a `ring_size`, it tries mirror groups and one ring: no size
/// between them is better than both.
pub fn advise(
    servers: usize,
    ring_size: Option<usize>,
    witnesses: usize,
    rates: Rates,
    target: Probability,
) -> Result<Advice, PlanError> {
    if target.is_certain() {
        return Err(PlanError::CertainTarget);
    }
    let outage = |estimate: &Estimate| estimate.over_time.map(|t| t.with_quorum.complement());
    let meets = |estimate: &Estimate| outage(estimate) <= Some(target.complement());
    let estimate = |ring_size, depth, witnesses| {
        let shape = Shape::planned(servers, ring_size, depth, witnesses)?;
        Ok::<_, PlanError>(shape.estimate(rates.uptime(), Some(rates)))
    };

    let mut best = estimate(ring_size, 1, witnesses)?;
    let mut best_size = ring_size;
    let deepest = best.shape.rings().iter().copied().fold(MAX_ADVISED_DEPTH, usize::min);
    for depth in 2..=deepest {
        let sizes = if ring_size.is_some() { vec![ring_size] } else { vec![None, Some(depth)] };
        let lacking = Shape::planned(servers, ring_size, depth, witnesses)?.witnesses_lacking();
        for added in BTreeSet::from([0, lacking]) {
            if meets(&best) {
                break;
            }
            for &size in &sizes {
                let next = estimate(size, depth, witnesses + added)?;
                if outage(&next) < outage(&best) {
                    (best, best_size) = (next, size);
                }
            }
        }
    }
    let is_met = meets(&best);
    Ok(Advice {
        is_met,
        ring_size: best_size.filter(|_| best.shape.rings().len() > 1),
        one_ring_meets: is_met
            && meets(&estimate(None, best.shape.depth(), best.shape.witnesses())?),
        estimate: best,
    })
}
