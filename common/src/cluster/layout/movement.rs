//! What a change of layout has to copy.

use std::collections::BTreeMap;

use super::rings::Layout;
use crate::cluster::ids::ServerId;
use crate::cluster::placement::slots;

/// Counted in copies: one copy is one chain's blocks on one server.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Movement {
    pub gained: BTreeMap<ServerId, usize>,
    pub dropped: BTreeMap<ServerId, usize>,
    /// The copies that there are afterwards.
    pub total: usize,
}

impl Movement {
    /// For files of one depth, with every server up.
    pub fn between(from: &Layout, to: &Layout, depth: u16) -> Self {
        let mut movement = Self::default();
        for slot in slots() {
            let [before, after] = [from, to].map(|layout| {
                layout.walk(layout.home(slot)).take(depth.into()).collect::<Vec<_>>()
            });
            movement.count(&before, &after);
        }
        movement
    }

    /// Adds one chain, given its members before and after.
    pub fn count(&mut self, before: &[ServerId], after: &[ServerId]) {
        for &server in after.iter().filter(|server| !before.contains(server)) {
            *self.gained.entry(server).or_default() += 1;
        }
        for &server in before.iter().filter(|server| !after.contains(server)) {
            *self.dropped.entry(server).or_default() += 1;
        }
        self.total += after.len();
    }

    /// The copies that have to be made.
    pub fn copies(&self) -> usize {
        self.gained.values().sum()
    }

    /// The part of all stored data that has to be copied.
    pub fn share(&self) -> f64 {
        self.copies() as f64 / self.total.max(1) as f64
    }
}
