//! What the cluster's state means for each chain, and so for each file.

use std::collections::{BTreeMap, BTreeSet};

use super::BlockCounts;
use crate::admin::health::Survey;
use crate::cluster::ids::{BlockIndex, ERA_SHIFT, Ino, ServerId, Slot};
use crate::cluster::map::{Chain, ClusterMap};
use crate::cluster::placement::{BlockKey, ChainId, SLOTS};
use crate::wire::cluster::Status;
use crate::wire::health::{FileBlocks, slots_of};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Effects {
    is_unreachable: bool,
    is_short: bool,
    is_at_risk: bool,
    may_lack_blocks: bool,
}

pub(super) struct Exposure {
    /// Of the chains that have any.
    effects: BTreeMap<ChainId, Effects>,
    /// Blocks with a damaged copy.
    damaged: BTreeMap<Ino, Vec<BlockKey>>,
    /// For each file that is known to lack blocks, one of them.
    missing: BTreeMap<Ino, BlockKey>,
}

impl Exposure {
    pub fn new(
        map: &ClusterMap,
        status: &Status,
        survey: &Survey,
        wants_short: bool,
        without: &[ServerId],
    ) -> Self {
        let was_recovered = map.epoch.0 >> ERA_SHIFT != 0;
        let effects_on = |(id, chain): (ChainId, &Chain)| {
            let serving = || chain.readers().iter().filter(|id| status.serving.contains(id));
            let copies = serving().count();
            let effects = Effects {
                is_unreachable: copies == 0,
                is_short: wants_short && copies < map.copies(id),
                is_at_risk: serving().all(|server| without.contains(server)) && copies > 0,
                may_lack_blocks: chain.lost_data || was_recovered,
            };
            (effects != Effects::default()).then_some((id, effects))
        };
        let mut damaged = BTreeMap::<Ino, Vec<BlockKey>>::new();
        for key in survey.damaged_copies().into_keys() {
            damaged.entry(key.ino).or_default().push(key);
        }
        let missing = survey.damage.values().flat_map(|damage| &damage.missing);
        Self {
            effects: map.chains().filter_map(effects_on).collect(),
            damaged,
            missing: missing.map(|&key| (key.ino, key)).collect(),
        }
    }

    /// Every affected file has a block in one of these.
    pub fn chains(&self) -> BTreeSet<ChainId> {
        let known = self.damaged.values().flatten().chain(self.missing.values());
        self.effects.keys().copied().chain(known.map(|key| key.chain())).collect()
    }

    /// A file that changes its class needs its chains in both.
    fn any(&self, file: &FileBlocks, slot: Slot, test: fn(&Effects) -> bool) -> bool {
        file.attr
            .classes()
            .any(|class| self.effects.get(&ChainId { class, slot }).is_some_and(test))
    }

    /// Adds all but the lost blocks, which only their servers can tell.
    pub fn count(&self, file: &FileBlocks, counts: &mut BlockCounts) {
        let ino = file.attr.ino;
        for (slot, blocks) in file.blocks.iter().flat_map(|run| slots_of(ino, run)) {
            if self.any(file, slot, |chain| chain.is_unreachable) {
                counts.unreachable += blocks;
                continue;
            }
            counts.short += blocks * u64::from(self.any(file, slot, |chain| chain.is_short));
            counts.at_risk += blocks * u64::from(self.any(file, slot, |chain| chain.is_at_risk));
        }
        let is_written = |key: &&BlockKey| {
            file.attr.classes().any(|class| class == key.class)
                && file.blocks.iter().any(|run| run.contains(&key.index.0))
        };
        let damaged = self.damaged.get(&ino).into_iter().flatten().filter(is_written);
        counts.damaged += damaged.map(|key| key.index).collect::<BTreeSet<_>>().len() as u64;
    }

    /// Those that may be gone, and whose servers can be asked.
    pub fn suspect_blocks(&self, file: &FileBlocks) -> impl Iterator<Item = BlockIndex> {
        let is_known = self.missing.contains_key(&file.attr.ino);
        let is_suspect = move |slot| {
            (is_known || self.any(file, slot, |chain| chain.may_lack_blocks))
                && !self.any(file, slot, |chain| chain.is_unreachable)
        };
        file.blocks.iter().flat_map(move |run| {
            // A slot's blocks are evenly spaced, so those of other slots cost nothing.
            let (slots, end) = (run.clone().zip(slots_of(file.attr.ino, run)), run.end);
            let suspect = slots.filter(move |&(_, (slot, _))| is_suspect(slot));
            suspect.flat_map(move |(first, _)| (first..end).step_by(SLOTS.into()).map(BlockIndex))
        })
    }
}
