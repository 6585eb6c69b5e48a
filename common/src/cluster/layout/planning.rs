//! Making a layout, and changing one so that little data moves.
//!
//! Every function gives the same result on every machine.

use super::homes::Extra;
use super::members::{LayoutError, Member, Members, index};
use super::movement::Movement;
use super::rings::Layout;
use super::shares::{self, Shares};
use super::{homes, order};
use crate::cluster::ids::ServerId;
use crate::cluster::placement::SLOTS;

/// The depth that weights are balanced for until files show another: a mount's default.
pub const USUAL_DEPTH: u16 = 2;
/// Growth keeps its bound on moved data at these depths, as well as at the one balanced for.
const COMMON_DEPTHS: [u16; 3] = [1, 2, 3];
/// How finely growth trades even filling against moved data.
const BLEND_STEPS: u8 = 10;

impl Layout {
    /// A new cluster's layout: one ring, or rings of about `ring_size`. The servers keep their
    /// order unless another keeps more chains out of a single zone.
    pub fn design(members: &[Member], ring_size: Option<usize>) -> Result<Self, LayoutError> {
        let ids: Vec<_> = members.iter().map(|member| member.id).collect();
        let members = index(members, &ids)?;
        let rings = order::arrange(&ids, &order::ring_sizes(ids.len(), ring_size)?, &members);
        let shares = shares::balanced(&rings, &members, USUAL_DEPTH);
        let homes = homes::interleaved(&shares::to_slots(&shares, &rings, |_| 0));
        Ok(Self { rings, homes })
    }

    /// Puts each of `new` in the smallest ring. Here and below, `members` describes at least every
    /// server of the result, and `depth` is the one at which disks should fill evenly.
    pub fn with_servers(
        &self,
        new: &[ServerId],
        members: &[Member],
        depth: u16,
    ) -> Result<Self, LayoutError> {
        let members = self.index_with(new, members)?;
        let mut rings = self.rings.clone();
        for &server in new {
            order::insert(&mut rings, server, &members);
        }
        Ok(self.grown(&rings, new, &members, depth))
    }

    /// Makes `new` a ring of their own, so every server keeps its successors.
    pub fn with_group(
        &self,
        new: &[ServerId],
        members: &[Member],
        depth: u16,
    ) -> Result<Self, LayoutError> {
        let members = self.index_with(new, members)?;
        let mut rings = self.rings.clone();
        rings.extend(order::arrange(new, &order::ring_sizes(new.len(), None)?, &members));
        Ok(self.grown(&rings, new, &members, depth))
    }

    /// Closes the rings over the gaps. A ring that loses every server disappears.
    pub fn without(
        &self,
        gone: &[ServerId],
        members: &[Member],
        depth: u16,
    ) -> Result<Self, LayoutError> {
        let mut rings = self.rings.clone();
        rings.iter_mut().for_each(|ring| ring.retain(|server| !gone.contains(server)));
        rings.retain(|ring| !ring.is_empty());
        self.balanced_over(rings, members, depth)
    }

    /// Cuts the servers into rings anew, as [`Self::design`] would from their present order.
    pub fn reshaped(
        &self,
        ring_size: Option<usize>,
        members: &[Member],
        depth: u16,
    ) -> Result<Self, LayoutError> {
        self.recut(&order::ring_sizes(self.servers().count(), ring_size)?, members, depth)
    }

    /// Keeps the rings' sizes, and follows changed zones and weights.
    pub fn rearranged(&self, members: &[Member], depth: u16) -> Result<Self, LayoutError> {
        self.recut(&self.rings.iter().map(Vec::len).collect::<Vec<_>>(), members, depth)
    }

    /// Keeps the rings, and follows changed weights.
    pub fn rebalanced(&self, members: &[Member], depth: u16) -> Result<Self, LayoutError> {
        self.balanced_over(self.rings.clone(), members, depth)
    }

    fn recut(&self, sizes: &[usize], members: &[Member], depth: u16) -> Result<Self, LayoutError> {
        let ids: Vec<_> = self.servers().collect();
        self.balanced_over(order::arrange(&ids, sizes, &index(members, &ids)?), members, depth)
    }

    fn index_with<'a>(
        &self,
        new: &[ServerId],
        members: &'a [Member],
    ) -> Result<Members<'a>, LayoutError> {
        index(members, &self.servers().chain(new.iter().copied()).collect::<Vec<_>>())
    }

    fn balanced_over(
        &self,
        rings: Vec<Vec<ServerId>>,
        members: &[Member],
        depth: u16,
    ) -> Result<Self, LayoutError> {
        let members = index(members, &rings.concat())?;
        Ok(self.rehomed(&rings, &shares::balanced(&rings, &members, depth), Extra::AsNeeded))
    }

    fn rehomed(&self, rings: &[Vec<ServerId>], shares: &Shares, extra: Extra) -> Self {
        let slots = shares::to_slots(shares, rings, |server| self.slots_of(server));
        Self { rings: rings.to_vec(), homes: homes::adjusted(&self.homes, &slots, extra) }
    }

    /// With unequal weights, the best balance can shift homes all round the ring. So this goes only
    /// as far towards it as twice the new servers' fair share of the data allows.
    fn grown(
        &self,
        rings: &[Vec<ServerId>],
        new: &[ServerId],
        members: &Members,
        depth: u16,
    ) -> Self {
        let by_weight = shares::proportional(members);
        let fair: f64 = new.iter().map(|server| by_weight[server]).sum();
        let kept = |server| self.slots_of(server) as f64 / f64::from(SLOTS) * (1.0 - fair);
        let least = |server| if new.contains(&server) { by_weight[&server] } else { kept(server) };
        let best = shares::balanced(rings, members, depth);
        let blend = |step: u8| {
            let part = f64::from(step) / f64::from(BLEND_STEPS);
            let mix =
                |(&id, share): (&ServerId, &f64)| (id, share * part + least(id) * (1. - part));
            self.rehomed(rings, &best.iter().map(mix).collect(), Extra::Little)
        };
        let is_cheap = |next: &Self| {
            let depths = COMMON_DEPTHS.into_iter().chain([depth]);
            depths
                .filter(|&depth| depth <= self.max_depth())
                .all(|depth| Movement::between(self, next, depth).share() <= 2.0 * fair)
        };
        // A light server behind a heavy one cannot keep the bound: the mirrors that it inherits are
        // too many, and must either be copied to it or move elsewhere.
        (0..=BLEND_STEPS).rev().map(blend).find(is_cheap).unwrap_or_else(|| blend(BLEND_STEPS))
    }
}
