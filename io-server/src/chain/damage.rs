//! The damage that this server knows of: copies that it could not repair, and missing blocks.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use ringfs_common::cluster::ids::{Epoch, Ino};
use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{BlockManifest, Page, PageContent, PageRun, Stamp};
use ringfs_common::wire::scrub::Verified;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::Replica;
use super::locks::Exclusive;

/// Of each kind. It bounds the memory, the stored list and the reply to `GetDamage`.
const MAX_ENTRIES: usize = 10_000;

/// Field and variant order is the stored format.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DamageList {
    pub copies: BTreeMap<BlockKey, DamagedCopy>,
    pub gaps: BTreeMap<Ino, Gap>,
    pub coverage: Coverage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DamagedCopy {
    /// That of the copy when it was last found damaged.
    pub stamp: Stamp,
    /// Its pages are sound, and differ from those of another copy with the same stamp.
    pub is_disputed: bool,
    /// The chain's epoch at the last attempt to repair it. A new member may have what it lacks.
    #[serde(skip)]
    pub tried_in: Option<Epoch>,
}

/// A file that lacks blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Gap {
    /// One of them.
    pub block: BlockKey,
    /// A scrub or a read has met it. Until then it is only part of a loss that was accepted.
    pub is_met: bool,
}

/// Whether the list has all the damage that was ever found and still stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Coverage {
    #[default]
    Whole,
    /// Some found no room, or the stored list could not be read.
    Partial,
    /// As `Partial`, until the scrub that has begun since then is complete.
    Rescanning,
}

#[derive(Default)]
pub(crate) struct Damage {
    list: Mutex<DamageList>,
    changed: watch::Sender<()>,
}

impl Damage {
    pub fn read<T>(&self, read: impl FnOnce(&DamageList) -> T) -> T {
        read(&self.list.lock())
    }

    /// `change` tells whether it changed anything.
    pub fn update(&self, change: impl FnOnce(&mut DamageList) -> bool) {
        if change(&mut self.list.lock()) {
            self.changed.send_replace(());
        }
    }

    pub fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    /// Takes the result of reading a whole copy. The caller holds the block's lock.
    pub fn note_copy(&self, key: BlockKey, copy: Option<&BlockManifest>, tried_in: Option<Epoch>) {
        self.update(|list| match copy.map(|copy| (copy.state.stamp, &copy.pages)) {
            Some((stamp, pages)) if pages.iter().any(|page| matches!(page, Page::Damaged(_))) => {
                list.put_copy(key, DamagedCopy { stamp, is_disputed: false, tried_in })
            }
            Some((stamp, _))
                if list.copies.get(&key).is_some_and(|c| c.is_disputed && c.stamp == stamp) =>
            {
                false
            }
            _ => list.copies.remove(&key).is_some(),
        });
    }

    /// Damage travels with a block to a new member or a new class.
    pub fn note_write(&self, key: BlockKey, stamp: Stamp, runs: &[PageRun]) {
        if runs.iter().any(|run| matches!(run.fill, PageContent::Damaged(_))) {
            let copy = DamagedCopy { stamp, is_disputed: false, tried_in: None };
            self.update(|list| list.put_copy(key, copy));
        }
    }

    /// For a block that a scrub found beyond repair. If this copy is sound, the copies differ.
    pub fn note_beyond_repair(&self, key: BlockKey, stamp: Stamp) {
        let copy = DamagedCopy { stamp, is_disputed: true, tried_in: None };
        self.update(|list| !list.copies.contains_key(&key) && list.put_copy(key, copy));
    }

    /// For a block whose copies a scrub found to agree.
    pub fn note_undisputed(&self, key: BlockKey) {
        self.update(|list| {
            list.copies.get(&key).is_some_and(|copy| copy.is_disputed)
                && list.copies.remove(&key).is_some()
        });
    }

    /// Tells whether the list has the file now.
    pub fn note_gap(&self, gap: Gap) -> bool {
        let mut is_listed = true;
        self.update(|list| {
            if let Some(known) = list.gaps.get_mut(&gap.block.ino) {
                return gap.is_met && !std::mem::replace(&mut known.is_met, true);
            }
            is_listed = list.has_room_for_gaps();
            if is_listed {
                list.gaps.insert(gap.block.ino, gap);
            }
            is_listed || gap.is_met && list.overflow()
        });
        is_listed
    }

    pub fn change_coverage(&self, from: Coverage, to: Coverage) {
        self.update(|list| {
            let applies = list.coverage == from;
            if applies {
                list.coverage = to;
            }
            applies
        });
    }
}

impl DamageList {
    pub fn has_room_for_gaps(&self) -> bool {
        self.gaps.len() < MAX_ENTRIES
    }

    fn put_copy(&mut self, key: BlockKey, copy: DamagedCopy) -> bool {
        if self.copies.len() >= MAX_ENTRIES && !self.copies.contains_key(&key) {
            return self.overflow();
        }
        self.copies.insert(key, copy) != Some(copy)
    }

    fn overflow(&mut self) -> bool {
        std::mem::replace(&mut self.coverage, Coverage::Partial) != Coverage::Partial
    }
}

impl Replica {
    /// Verifies the whole block, repairs what it can, and remembers what it cannot.
    pub(crate) async fn repair_block(&self, lock: &Exclusive<'_>) -> Result<Verified, Error> {
        let epoch = self.cluster.map().chain(lock.key().chain()).map(|chain| chain.epoch);
        let verified = self.verify_and_repair(lock).await?;
        self.damage.note_copy(lock.key(), verified.copy.as_ref(), epoch);
        Ok(verified)
    }
}

#[cfg(test)]
mod tests {
    use ringfs_common::wire::block::BlockState;

    use super::*;
    use crate::golden::samples::{GENERATION, KEY, STAMP, SUM};

    fn copy(counter: u64, page: Page) -> BlockManifest {
        let stamp = Stamp { counter, ..STAMP };
        let state = BlockState { stamp, generation: GENERATION, writers: vec![] };
        BlockManifest { state, pages: vec![page] }
    }

    #[test]
    fn a_repair_ends_damage_and_only_a_write_or_a_scrub_ends_a_dispute() {
        let damage = Damage::default();
        let is_listed = || damage.read(|list| list.copies.contains_key(&KEY));
        let (sound, damaged) = (copy(1, Page::Sound(SUM)), copy(1, Page::Damaged(SUM)));
        damage.note_copy(KEY, Some(&damaged), None);
        damage.note_beyond_repair(KEY, damaged.state.stamp);
        assert!(is_listed());
        damage.note_copy(KEY, Some(&sound), None);
        assert!(!is_listed());

        damage.note_beyond_repair(KEY, sound.state.stamp);
        damage.note_copy(KEY, Some(&sound), None);
        assert!(is_listed());
        damage.note_copy(KEY, Some(&copy(2, Page::Sound(SUM))), None);
        assert!(!is_listed());
        damage.note_beyond_repair(KEY, sound.state.stamp);
        damage.note_undisputed(KEY);
        assert!(!is_listed());
    }

    #[test]
    fn damage_that_finds_no_room_is_not_forgotten() {
        let damage = Damage::default();
        let gap = |ino, is_met| Gap { block: BlockKey { ino: Ino(ino), ..KEY }, is_met };
        assert!((0..MAX_ENTRIES as u64).all(|ino| damage.note_gap(gap(ino, false))));
        assert!(damage.note_gap(gap(0, true)) && !damage.note_gap(gap(u64::MAX, false)));
        assert_eq!(damage.read(|list| list.coverage), Coverage::Whole);

        for _ in 0..2 {
            damage.change_coverage(Coverage::Partial, Coverage::Rescanning);
            assert!(!damage.note_gap(gap(u64::MAX, true)));
            damage.change_coverage(Coverage::Rescanning, Coverage::Whole);
            assert_eq!(damage.read(|list| list.coverage), Coverage::Partial);
        }
    }
}
