//! A layout, and what can be read from it.

use serde::{Deserialize, Serialize};

use crate::cluster::ids::{ServerId, Slot};
use crate::cluster::placement::SLOTS;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    /// Each ring lists its servers in successor order.
    pub rings: Vec<Vec<ServerId>>,
    /// Indexed by slot.
    pub homes: Vec<ServerId>,
}

impl Layout {
    /// Gives every server an equal share of the slots.
    pub fn even(rings: Vec<Vec<ServerId>>) -> Self {
        let homes = rings.iter().flatten().copied().cycle().take(SLOTS.into()).collect();
        Self { rings, homes }
    }

    pub fn servers(&self) -> impl Iterator<Item = ServerId> {
        self.rings.iter().flatten().copied()
    }

    pub fn home(&self, slot: Slot) -> ServerId {
        self.homes[usize::from(slot.0)]
    }

    /// `first` and its successors, once round its ring. A chain of depth m is the first m of them.
    pub fn walk(&self, first: ServerId) -> impl Iterator<Item = ServerId> {
        self.rings
            .iter()
            .find_map(|ring| ring.iter().position(|&id| id == first).map(|at| ring.split_at(at)))
            .into_iter()
            .flat_map(|(before, from)| from.iter().chain(before).copied())
    }

    /// How many slots the server holds a copy of at this depth.
    pub fn copies_on(&self, server: ServerId, depth: u16) -> usize {
        let holds = |&home: &ServerId| self.walk(home).take(depth.into()).any(|id| id == server);
        self.servers().filter(holds).map(|home| self.slots_of(home)).sum()
    }

    /// How many slots the server is home to.
    pub fn slots_of(&self, server: ServerId) -> usize {
        self.homes.iter().filter(|&&home| home == server).count()
    }

    /// The greatest depth that every ring can hold.
    pub fn max_depth(&self) -> u16 {
        self.rings.iter().map(Vec::len).min().unwrap_or(0) as u16
    }
}
