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
const BISECTIONS: usize = 6;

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
        // Only the last server keeps its other places, as the bound on moved data is for one.
        let mut choices = vec![self.rings.clone()];
        for &server in new {
            choices = order::insertions(&choices[0], server, &members);
        }
        Ok(self.grown(&choices, new, &members, depth))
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
        Ok(self.grown(&[rings], new, &members, depth))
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
    /// as far towards it as twice the new servers' fair share of the data allows, in the first of
    /// the `choices` of rings that can keep that bound.
    fn grown(
        &self,
        choices: &[Vec<Vec<ServerId>>],
        new: &[ServerId],
        members: &Members,
        depth: u16,
    ) -> Self {
        let by_weight = shares::proportional(members);
        let fair: f64 = new.iter().map(|server| by_weight[server]).sum();
        let is_cheap = |next: &Self| {
            let depths = COMMON_DEPTHS.into_iter().chain([depth]);
            depths
                .filter(|&depth| depth <= self.max_depth())
                .all(|depth| Movement::between(self, next, depth).share() <= 2.0 * fair)
        };
        // Even with no home moved, a new server inherits the mirrors of those before it. For a
        // light one among heavy ones, they are too many in every place.
        let inheriting = |rings: &Vec<_>| Self { rings: rings.clone(), homes: self.homes.clone() };
        let Some(mut grown) = choices.iter().map(inheriting).find(is_cheap) else {
            let best = shares::balanced(&choices[0], members, depth);
            return self.rehomed(&choices[0], &best, Extra::Little);
        };
        let rings = grown.rings.clone();
        let best = shares::balanced(&rings, members, depth);
        // No blend fills a disk more than both its ends do. A fair share given outright could, as
        // a small successor has to mirror it.
        let blend = |part: f64| {
            let held = |server| self.slots_of(server) as f64 / f64::from(SLOTS);
            let mix = |(&id, share): (&ServerId, &f64)| (id, share * part + held(id) * (1. - part));
            self.rehomed(&rings, &best.iter().map(mix).collect(), Extra::Little)
        };
        let whole = blend(1.0);
        if is_cheap(&whole) {
            return whole;
        }
        let (mut cheap, mut costly) = (0.0, 1.0);
        for _ in 0..BISECTIONS {
            let part = (cheap + costly) / 2.0;
            match blend(part) {
                next if is_cheap(&next) => (cheap, grown) = (part, next),
                _ => costly = part,
            }
        }
        grown
    }
}
