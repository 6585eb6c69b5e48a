//! How likely a cluster is to lose data or to pause. `docs/reliability.md` explains the models.

mod advice;
mod counting;
mod markov;
mod number;
mod observed;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use self::advice::{Advice, MAX_ADVISED_DEPTH, advise};
use self::counting::SafeSets;
pub use self::number::{BadProbability, Magnitude, Probability};
pub use self::observed::{MIN_OBSERVATIONS, Observations, usable_bytes};
use crate::cluster::layout::{LayoutError, ring_sizes};

/// Exact counting takes time in proportion to the cube of this; here, a fifth of a second.
pub const MAX_PLANNED_SERVERS: usize = 2000;
/// As many as vote in a real cluster, unless a depth needs more.
const USUAL_VOTERS: usize = 5;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PlanError {
    #[error(transparent)]
    Layout(#[from] LayoutError),
    #[error("a plan covers at most {MAX_PLANNED_SERVERS} servers and witnesses")]
    TooManyServers,
    #[error(
        "mirror depth {depth} is not possible, as each copy needs its own server in one ring and \
         the smallest ring has {smallest_ring}: use a depth from 1 to {smallest_ring}"
    )]
    BadDepth { depth: usize, smallest_ring: usize },
    #[error("the times to failure and to repair must both be above zero")]
    ZeroTime,
    #[error("no cluster is available all the time: give a target below 1, such as 0.9999")]
    CertainTarget,
}

/// How often one server fails, and how long it takes to restore one server's own stripes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rates {
    mttf_hours: f64,
    mttr_hours: f64,
}

impl Rates {
    /// A failure every 90 days, on the gloomy side for one machine.
    pub const ASSUMED_MTTF: Duration = Duration::from_secs(2160 * 3600);
    pub const ASSUMED_MTTR: Duration = Duration::from_secs(4 * 3600);

    pub fn new(mttf: Duration, mttr: Duration) -> Result<Self, PlanError> {
        if mttf.is_zero() || mttr.is_zero() {
            return Err(PlanError::ZeroTime);
        }
        let hours = |time: Duration| time.as_secs_f64() / 3600.0;
        Ok(Self { mttf_hours: hours(mttf), mttr_hours: hours(mttr) })
    }

    pub fn mttf_hours(self) -> f64 {
        self.mttf_hours
    }

    pub fn mttr_hours(self) -> f64 {
        self.mttr_hours
    }

    /// The share of the time that one server is up.
    pub fn uptime(self) -> Probability {
        Probability::from_odds(Magnitude::new(self.mttf_hours), Magnitude::new(self.mttr_hours))
    }
}

/// The rings of a real or imagined cluster, with files of one depth.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shape {
    rings: Vec<usize>,
    depth: usize,
    witnesses: usize,
    voters: usize,
}

impl Shape {
    /// As `init` would make it.
    pub fn planned(
        servers: usize,
        ring_size: Option<usize>,
        depth: usize,
        witnesses: usize,
    ) -> Result<Self, PlanError> {
        if servers.saturating_add(witnesses) > MAX_PLANNED_SERVERS {
            return Err(PlanError::TooManyServers);
        }
        let voters = (servers + witnesses).min(voters_for(depth).max(USUAL_VOTERS));
        Self::new(ring_sizes(servers, ring_size)?, depth, witnesses, voters)
    }

    pub fn new(
        rings: Vec<usize>,
        depth: usize,
        witnesses: usize,
        voters: usize,
    ) -> Result<Self, PlanError> {
        let smallest_ring = *rings.iter().min().ok_or(LayoutError::NoServers)?;
        if !(1..=smallest_ring).contains(&depth) {
            return Err(PlanError::BadDepth { depth, smallest_ring });
        }
        Ok(Self { rings, depth, witnesses, voters: voters.max(1) })
    }

    pub fn rings(&self) -> &[usize] {
        &self.rings
    }

    pub fn servers(&self) -> usize {
        self.rings.iter().sum()
    }

    pub fn depth(&self) -> usize {
        self.depth
    }

    pub fn witnesses(&self) -> usize {
        self.witnesses
    }

    pub fn voters(&self) -> usize {
        self.voters
    }

    /// The usable capacity, in equal servers.
    pub fn usable_servers(&self) -> f64 {
        self.servers() as f64 / self.depth as f64
    }

    /// How many servers may be down, whichever they are, with no data lost.
    pub fn always_survives(&self) -> usize {
        self.depth - 1
    }

    /// How many may be down with no data lost, if they are the right ones.
    pub fn survives_at_best(&self) -> usize {
        self.rings.iter().map(|size| size - size.div_ceil(self.depth)).sum()
    }

    /// How many may be down, whichever they are, with a majority of the voters left as well.
    pub fn always_serves_through(&self) -> usize {
        self.always_survives().min((self.voters - 1) / 2)
    }

    /// The further witnesses with which service goes on through every failure that data always survives.
    pub fn witnesses_lacking(&self) -> usize {
        voters_for(self.depth).saturating_sub(self.servers() + self.witnesses)
    }

    /// The reliability is for servers that are each `up` with that probability.
    pub fn estimate(&self, up: Probability, rates: Option<Rates>) -> Estimate {
        let safe = SafeSets::count(&self.rings, self.depth);
        Estimate {
            shape: self.clone(),
            reliability: safe.probability(up),
            over_time: rates.map(|rates| self.over_time(&safe, rates)),
        }
    }

    fn over_time(&self, safe: &SafeSets, rates: Rates) -> OverTime {
        let mttdl_hours = markov::hours_to_loss(safe, self.depth, rates);
        // A whole chain is restored one server after another, and each holds `depth` shares.
        let outage = Magnitude::new((self.depth * self.depth) as f64 * rates.mttr_hours);
        let availability = Probability::from_odds(mttdl_hours, outage);
        // A voter needs none of its blocks to vote, so its repair does not grow with the depth.
        let quorum = SafeSets::minorities(self.voters).probability(rates.uptime());
        // Where the data always fails before the quorum can, that failure must not count twice.
        let may_fail_alone = self.survives_at_best() + self.witnesses > (self.voters - 1) / 2;
        let with_quorum = if may_fail_alone { availability.and(quorum) } else { availability };
        OverTime { mttdl_hours, availability, with_quorum }
    }
}

/// A majority of these is left after `depth` − 1 failures.
pub fn voters_for(depth: usize) -> usize {
    depth.saturating_mul(2).saturating_sub(1)
}

#[derive(Clone, Debug)]
pub struct Estimate {
    pub shape: Shape,
    /// That every block has a copy on a server that is up, at a given moment.
    pub reliability: Probability,
    /// Known only if the rates are.
    pub over_time: Option<OverTime>,
}

#[derive(Clone, Copy, Debug)]
pub struct OverTime {
    /// The mean time until some chain has every member down.
    pub mttdl_hours: Magnitude,
    /// The share of the time that every block can be reached.
    pub availability: Probability,
    /// The share of the time that a majority of the voters is up as well.
    pub with_quorum: Probability,
}
