//! Reliability targets: how many copies one home's blocks get, and on which servers.
//!
//! A **risk** is the probability that a copy, or every copy, does not serve.

use crate::cluster::ids::ServerId;
use crate::cluster::placement::Target;

/// Clients fall into this many groups at random, which keeps the figures about them small.
pub const CLIENT_GROUPS: usize = 8;
/// How long traffic stays under half its usual rate before a copy that is not needed goes.
pub const QUIET_PERIODS: u32 = 5;
/// Under its usual traffic, such a copy goes after this many times as long.
const BUSY_FACTOR: u32 = 3;
/// A copy moves only to a server this much safer, and goes only if the target then holds by this
/// factor. The gap between adding and dropping is what keeps copies from going back and forth.
const MARGIN: f64 = 2.0;
/// How many of the most similar servers are compared by reliability.
const SHORTLIST: usize = 3;
/// The weight of one period in the usual traffic.
const TRAFFIC_SMOOTHING: f64 = 0.05;

/// What has been observed of a server.
#[derive(Clone, Debug)]
pub struct Record {
    pub server: ServerId,
    pub zone: Option<String>,
    /// The share of time in which it could not be reached.
    pub absent: f64,
    /// The share of requests that missed their deadline, at its present load.
    pub late: f64,
    /// Requests per second.
    pub load: f64,
    /// It is up, and has space and bandwidth to spare.
    pub has_room: bool,
    /// Seconds to answer each group of clients.
    pub links: [Option<f64>; CLIENT_GROUPS],
}

impl Record {
    pub fn risk(&self) -> f64 {
        self.risk_with(0.0)
    }

    /// Missed deadlines come at a rate that grows with the load.
    fn risk_with(&self, extra_load: f64) -> f64 {
        let growth = if self.load > 0.0 { 1.0 + extra_load / self.load } else { 1.0 };
        1.0 - (1.0 - self.absent) * (1.0 - self.late).powf(growth)
    }

    /// One over the distance between the two servers' links to the clients.
    fn similarity(&self, other: &Self) -> f64 {
        let gaps = self.links.iter().zip(other.links).filter_map(|(&a, b)| Some(a? - b?));
        // Links within a millisecond of each other are alike.
        1.0 / gaps.map(|gap| gap * gap).sum::<f64>().sqrt().max(1e-3)
    }
}

pub fn risk(copies: &[&Record]) -> f64 {
    copies.iter().map(|copy| copy.risk()).product()
}

pub fn is_met(target: Target, copies: &[&Record]) -> bool {
    // Without the slack, two servers of 0.99 would miss 0.9999 by a rounding error.
    risk(copies) <= target.risk() * (1.0 + 1e-9)
}

/// What one home's blocks have been through lately.
#[derive(Clone, Copy, Debug, Default)]
pub struct Trend {
    usual_traffic: f64,
    /// Progress towards dropping a copy or returning to the ring.
    calm: u32,
}

/// The first copies: along the ring, which starts at the home, until the target is met.
pub fn create<'a>(target: Target, ring: &[&'a Record]) -> Vec<&'a Record> {
    let most = ring.len().min(target.cap.into());
    let count = (target.floor.into()..most).find(|&count| is_met(target, &ring[..count]));
    ring[..count.unwrap_or(most)].to_vec()
}

/// The copies for the next period.
pub fn review<'a>(
    target: Target,
    copies: &[&'a Record],
    ring: &[&'a Record],
    trend: &mut Trend,
) -> Vec<&'a Record> {
    let traffic: f64 = copies.iter().map(|copy| copy.load).sum();
    let is_quiet = traffic <= trend.usual_traffic / 2.0;
    trend.usual_traffic += TRAFFIC_SMOOTHING * (traffic - trend.usual_traffic);
    let calm = std::mem::take(&mut trend.calm);
    if !is_met(target, copies) {
        return strengthen(target, copies.to_vec(), ring);
    }
    let Some(leaner) = relax(target, copies, ring) else { return copies.to_vec() };
    let calm = calm + if is_quiet { BUSY_FACTOR } else { 1 };
    if calm >= QUIET_PERIODS * BUSY_FACTOR {
        return leaner;
    }
    trend.calm = calm;
    copies.to_vec()
}

fn weakest(copies: &[&Record]) -> Option<usize> {
    (0..copies.len()).max_by(|&a, &b| copies[a].risk().total_cmp(&copies[b].risk()))
}

/// Moves the weakest copy, and adds one if that is not enough.
fn strengthen<'a>(
    target: Target,
    mut copies: Vec<&'a Record>,
    ring: &[&'a Record],
) -> Vec<&'a Record> {
    let Some(position) = weakest(&copies) else { return copies };
    let weak = copies[position];
    if let Some(better) = choose(weak, weak.risk() / MARGIN, &copies, ring) {
        copies.remove(position);
        copies.push(better);
    }
    if !is_met(target, &copies) && copies.len() < target.cap.into() {
        let safest = spares(&copies, ring).map(Record::risk).fold(1.0, f64::min);
        copies.extend(choose(weak, safest * MARGIN, &copies, ring));
    }
    copies
}

fn spares<'a>(copies: &[&Record], ring: &[&'a Record]) -> impl Iterator<Item = &'a Record> {
    let is_spare = |server: &&Record| copies.iter().all(|copy| copy.server != server.server);
    ring.iter().copied().filter(|server| server.has_room).filter(is_spare)
}

/// The most reliable of the servers most like `weak`, in its own zone if that has one.
fn choose<'a>(
    weak: &Record,
    worst_risk: f64,
    copies: &[&Record],
    ring: &[&'a Record],
) -> Option<&'a Record> {
    let mut fit: Vec<_> = spares(copies, ring).filter(|spare| spare.risk() <= worst_risk).collect();
    if fit.iter().any(|spare| spare.zone == weak.zone) {
        fit.retain(|spare| spare.zone == weak.zone);
    }
    fit.sort_by(|a, b| weak.similarity(b).total_cmp(&weak.similarity(a)));
    fit.into_iter().take(SHORTLIST).min_by(|a, b| a.risk().total_cmp(&b.risk()))
}

/// Fewer copies, or else the same number back along the ring, if the target would still hold.
fn relax<'a>(
    target: Target,
    copies: &[&'a Record],
    ring: &[&'a Record],
) -> Option<Vec<&'a Record>> {
    let mut options = Vec::new();
    if copies.len() > target.floor.into() {
        let mut fewer = copies.to_vec();
        fewer.remove(weakest(copies)?);
        options.extend(ring.get(..fewer.len()).map(<[_]>::to_vec));
        options.push(fewer);
    }
    let is_on_ring = copies.iter().zip(ring).all(|(copy, place)| copy.server == place.server);
    options.extend(ring.get(..copies.len()).filter(|_| !is_on_ring).map(<[_]>::to_vec));
    options.into_iter().find(|kept| {
        let holds_copy = |server: &Record| copies.iter().any(|copy| copy.server == server.server);
        kept.iter().all(|server| server.has_room || holds_copy(server))
            && risk_after_leaving(copies, kept) * MARGIN <= target.risk()
    })
}

/// The clients of a copy that goes turn to the others, each in proportion to its similarity.
fn risk_after_leaving(copies: &[&Record], kept: &[&Record]) -> f64 {
    let leaving = || copies.iter().filter(|copy| kept.iter().all(|k| k.server != copy.server));
    let inherited = |heir: &Record| {
        let share = |gone: &&Record| {
            let total: f64 = kept.iter().map(|other| gone.similarity(other)).sum();
            // A server carries about as many homes' blocks as a block has copies.
            gone.load / copies.len() as f64 * gone.similarity(heir) / total
        };
        leaving().map(share).sum()
    };
    kept.iter().map(|heir| heir.risk_with(inherited(heir))).product()
}

#[cfg(test)]
mod tests;
