//! The blocks that have changed here while their chains were short of a member.
//!
//! It only spares a catch-up the listing: the digests must still show that nothing else differs.
//! So it may forget anything, and lives in memory.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::cluster::placement::{BlockKey, ChainId};
use ringfs_common::wire::block::ListChain;

/// About 6 MiB.
const MAX_BLOCKS: usize = 1 << 17;

#[derive(Default)]
pub(crate) struct Journal(Mutex<State>);

#[derive(Default)]
struct State {
    /// `None` for a chain in which more has changed than was kept.
    chains: BTreeMap<ChainId, Option<BTreeSet<BlockKey>>>,
    blocks: usize,
}

impl Journal {
    pub fn note(&self, key: BlockKey) {
        let State { chains, blocks } = &mut *self.0.lock();
        let entry = chains.entry(key.chain()).or_insert_with(|| Some(BTreeSet::new()));
        let Some(keys) = entry else { return };
        *blocks += usize::from(keys.insert(key));
        if *blocks > MAX_BLOCKS || keys.len() > ListChain::PAGE {
            *blocks -= keys.len();
            *entry = None;
        }
    }

    /// In order.
    pub fn changed(&self, id: ChainId) -> Option<Vec<BlockKey>> {
        Some(self.0.lock().chains.get(&id)?.as_ref()?.iter().copied().collect())
    }

    pub fn follow(&self, map: &ClusterMap) {
        let State { chains, blocks } = &mut *self.0.lock();
        chains.retain(|&id, _| map.is_short(id));
        *blocks = chains.values().flatten().map(BTreeSet::len).sum();
    }
}
