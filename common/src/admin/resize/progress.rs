//! How far the data is from where the layout wants it.

use std::collections::BTreeSet;

use super::file_counts::has_files;
use crate::cluster::ids::ServerId;
use crate::cluster::map::ClusterMap;
use crate::wire::cluster::Status;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// The chains whose members are not yet the wanted ones.
    pub chains_left: usize,
    /// Servers without which some of those cannot finish.
    pub down: BTreeSet<ServerId>,
    pub full: BTreeSet<ServerId>,
}

impl Progress {
    pub fn of(map: &ClusterMap, status: &Status) -> Self {
        let mut progress = Self::default();
        for (id, chain) in map.chains() {
            let wanted = map.wanted(id);
            let lacking = || wanted.iter().copied().filter(|id| !chain.current.contains(id));
            let is_blocked = !chain.is_available() || lacking().any(|id| !map.is_up(id));
            // With no files, a chain that waits for a server holds nothing worth waiting for.
            if chain.current == wanted || is_blocked && !has_files(status, id.class) {
                continue;
            }
            progress.chains_left += 1;
            let members = chain.current.iter().copied();
            progress.down.extend(lacking().chain(members).filter(|&id| !map.is_up(id)));
            let is_short = |id| status.vitals.get(&id).is_some_and(|v| v.space.is_short_of_room());
            progress.full.extend(lacking().filter(|&id| map.is_full(id) || is_short(id)));
        }
        progress
    }

    pub fn is_done(&self) -> bool {
        self.chains_left == 0
    }
}
