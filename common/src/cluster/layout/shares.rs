//! What share of the slots each server should be home to.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::members::Members;
use crate::cluster::ids::ServerId;
use crate::cluster::placement::SLOTS;

/// They sum to 1.
pub(super) type Shares = BTreeMap<ServerId, f64>;

/// Fills are compared at the power 2⁶, at which the fullest disk all but decides. Squares and square
/// roots round alike on every machine, as `powf` does not.
const SQUARINGS: usize = 6;
/// More would change a share by less than a slot.
const ROUNDS: usize = 2000;
/// Keeps the power of a nearly empty disk's fill from vanishing.
const MIN_FILL: f64 = 0.01;
/// Shares that differ by less than this part of a slot differ only by rounding.
const SLOT_PARTS: u64 = 1 << 20;

pub(super) fn proportional(members: &Members) -> Shares {
    let total: f64 = members.values().map(|member| f64::from(member.weight)).sum();
    members.iter().map(|(&id, member)| (id, f64::from(member.weight) / total)).collect()
}

/// The shares at which the fullest disk is least full.
///
/// A server also holds its predecessors' mirrors, so shares in proportion to weight would overfill
/// the successor of a large server. Starting from those, each round shrinks the shares whose chains
/// cross the fullest disks.
pub(super) fn balanced(rings: &[Vec<ServerId>], members: &Members, depth: u16) -> Shares {
    let by_weight = proportional(members);
    let servers = rings.concat();
    let weights: Vec<_> = servers.iter().map(|server| by_weight[server]).collect();
    let chains = chain_positions(rings, depth.max(1).into());
    let mut shares = weights.clone();
    for _ in 0..ROUNDS {
        let mut fills = vec![0.0; servers.len()];
        for (chain, share) in chains.iter().zip(&shares) {
            chain.iter().for_each(|&at| fills[at] += share / weights[at]);
        }
        let fullest = fills.iter().copied().fold(0.0, f64::max);
        let strain = |at: usize| repeat((fills[at] / fullest).max(MIN_FILL), |x| x * x);
        for (chain, share) in chains.iter().zip(&mut shares) {
            *share /= repeat(chain.iter().map(|&at| strain(at)).sum(), f64::sqrt);
        }
        let total: f64 = shares.iter().sum();
        shares.iter_mut().for_each(|share| *share /= total);
    }
    servers.into_iter().zip(shares).collect()
}

fn repeat(value: f64, step: impl Fn(f64) -> f64) -> f64 {
    (0..SQUARINGS).fold(value, |value, _| step(value))
}

/// Each home's chain, as positions in the concatenated rings.
fn chain_positions(rings: &[Vec<ServerId>], depth: usize) -> Vec<Vec<usize>> {
    let mut chains = Vec::new();
    for size in rings.iter().map(Vec::len) {
        let first = chains.len();
        let chain = |home| (home..home + depth.min(size)).map(|at| first + at % size).collect();
        chains.extend((0..size).map(chain));
    }
    chains
}

/// Whole slots for each server, in ring order. Among equal claims to a spare slot, a server that
/// `held` more wins, so that the slot need not move.
pub(super) fn to_slots(
    shares: &Shares,
    rings: &[Vec<ServerId>],
    held: impl Fn(ServerId) -> usize,
) -> Vec<(ServerId, usize)> {
    let parts = |id| (shares[&id] * f64::from(SLOTS) * SLOT_PARTS as f64).round() as u64;
    let whole = |&id: &ServerId| (id, (parts(id) / SLOT_PARTS) as usize);
    let mut slots: Vec<_> = rings.iter().flatten().map(whole).collect();
    let spare = usize::from(SLOTS) - slots.iter().map(|&(_, count)| count).sum::<usize>();
    let mut claims: Vec<_> = slots.iter_mut().collect();
    claims.sort_by_cached_key(|(id, _)| Reverse((parts(*id) % SLOT_PARTS, held(*id))));
    claims.into_iter().take(spare).for_each(|(_, count)| *count += 1);
    slots
}
