//! Hot blocks: how many extra copies a much-read block gets, and on which servers.

use crate::cluster::ids::ServerId;

/// A block is hot once it alone takes this share of what one server can serve.
pub const THRESHOLD: f64 = 0.25;
/// Demand that dips for less than this many periods costs a block no copies.
pub const COOLING_PERIODS: u8 = 5;
/// Enough doublings to reach every server from one.
const TOP_LEVEL: u8 = 9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Heat {
    /// At level 1 a block has only its chain. Each further level doubles its copies.
    pub level: u8,
    cool_periods: u8,
}

/// One period, as the head of a block's chain saw it. Both rates are in the same unit.
#[derive(Clone, Copy, Debug)]
pub struct Demand {
    /// Over all the block's copies.
    pub rate: f64,
    /// What this server has been seen to serve at most.
    pub capacity: f64,
    pub is_saturated: bool,
}

impl Heat {
    pub const COLD: Self = Self { level: 1, cool_periods: 0 };

    /// It rises only while reads queue at the server, and falls once the demand has stayed low.
    #[must_use]
    pub fn after(self, demand: Demand) -> Self {
        let excess = demand.rate / (demand.capacity * THRESHOLD);
        let doublings = if excess > 1.0 { excess.log2().ceil() } else { 0.0 };
        let level = (doublings as u8).saturating_add(1).min(TOP_LEVEL);
        if level >= self.level {
            Self { level: if demand.is_saturated { level } else { self.level }, cool_periods: 0 }
        } else if self.cool_periods + 1 < COOLING_PERIODS {
            Self { cool_periods: self.cool_periods + 1, ..self }
        } else {
            Self { level, cool_periods: 0 }
        }
    }

    pub fn extra_copies(self, chain_length: usize) -> usize {
        (chain_length << (self.level - 1)) - chain_length
    }
}

/// A server that could hold an extra copy.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub server: ServerId,
    /// Bandwidth, spare CPU, free space and uptime. Zero stands for not yet measured.
    pub merits: [u64; 4],
    pub is_in_other_zone: bool,
    /// Steps along the ring from the head, the shorter way round. Another ring is farthest.
    pub distance: usize,
}

/// Up to `count` supernodes, taken in turn from the near and the far side of the network.
///
/// A supernode has at least half the median of each merit, so among equal servers all qualify.
pub fn choose_holders(candidates: &[Candidate], count: usize) -> Vec<ServerId> {
    let median = |merit: usize| {
        let mut measured: Vec<_> =
            candidates.iter().map(|c| c.merits[merit]).filter(|&m| m > 0).collect();
        measured.sort_unstable();
        measured.get(measured.len() / 2).copied().unwrap_or(0)
    };
    let medians: [u64; 4] = std::array::from_fn(median);
    let qualifies = |candidate: &&Candidate| {
        candidate
            .merits
            .iter()
            .zip(medians)
            .all(|(&merit, median)| merit == 0 || merit >= median / 2)
    };
    let mut supernodes: Vec<_> = candidates.iter().filter(qualifies).collect();
    supernodes.sort_by_key(|candidate| (candidate.is_in_other_zone, candidate.distance));
    let mut supernodes = supernodes.into_iter().map(|candidate| candidate.server);
    let pick = |turn| if turn % 2 == 0 { supernodes.next_back() } else { supernodes.next() };
    (0..count).map_while(pick).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn demand(rate: f64, is_saturated: bool) -> Demand {
        Demand { rate, capacity: 100.0, is_saturated }
    }

    #[test]
    fn each_doubling_of_demand_past_the_threshold_doubles_the_copies() {
        let extra = |rate| Heat::COLD.after(demand(rate, true)).extra_copies(2);
        assert_eq!([0.0, 25.0, 26.0, 50.0, 51.0, 200.0].map(extra), [0, 0, 2, 2, 6, 14]);
    }

    #[test]
    fn a_server_that_keeps_up_asks_for_no_help() {
        assert_eq!(Heat::COLD.after(demand(200.0, false)), Heat::COLD);
    }

    #[test]
    fn copies_stay_while_they_relieve_the_server_and_fade_with_the_demand() {
        let hot = Heat::COLD.after(demand(200.0, true));
        assert_eq!((0..20).fold(hot, |heat, _| heat.after(demand(200.0, false))), hot);
        let cooling = (1..COOLING_PERIODS).fold(hot, |heat, _| heat.after(demand(0.0, false)));
        assert_eq!(cooling.level, hot.level);
        assert_eq!(cooling.after(demand(0.0, false)), Heat::COLD);
    }

    #[test]
    fn holders_are_supernodes_from_both_sides() {
        let equal = |id: u16| Candidate {
            server: ServerId(id),
            merits: [100; 4],
            is_in_other_zone: false,
            distance: id.into(),
        };
        let mut candidates: Vec<_> = (1..=5).map(equal).collect();
        assert_eq!(choose_holders(&candidates, 9), [5, 1, 4, 2, 3].map(ServerId));
        candidates[4].merits[0] = 10;
        candidates[1].is_in_other_zone = true;
        assert_eq!(choose_holders(&candidates, 9), [2, 1, 4, 3].map(ServerId));
    }
}
