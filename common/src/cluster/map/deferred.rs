//! Truncates that have ended for their callers, and whose blocks are still to be freed.

use serde::{Deserialize, Serialize};

use crate::cluster::ids::{BlockIndex, Generation, Ino};
use crate::cluster::placement::{BlockKey, Class};

/// The file's blocks from `first` on are **void** if they are of an earlier generation: every
/// server takes them for holes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct DeferredTruncate {
    pub ino: Ino,
    pub class: Class,
    pub generation: Generation,
    pub first: BlockIndex,
    /// How far the blocks are known to reach.
    pub highest_size: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeferredTruncates {
    /// Rises with each change.
    pub version: u64,
    /// In order.
    all: Vec<DeferredTruncate>,
}

impl DeferredTruncates {
    /// Every server is sent them all. Past this many, a truncate waits for its blocks.
    pub const MAX: usize = 1024;

    pub fn all(&self) -> &[DeferredTruncate] {
        &self.all
    }

    pub fn of_file(&self, ino: Ino) -> &[DeferredTruncate] {
        let start = self.all.partition_point(|it| it.ino < ino);
        &self.all[start..self.all.partition_point(|it| it.ino <= ino)]
    }

    /// The block is void unless it is of this generation or a later one.
    pub fn void_before(&self, key: BlockKey) -> Option<Generation> {
        let reaches = |it: &&DeferredTruncate| it.class == key.class && it.first <= key.index;
        self.of_file(key.ino).iter().filter(reaches).map(|it| it.generation).max()
    }

    pub(super) fn add(&mut self, added: &[DeferredTruncate]) {
        self.all.extend(added);
        self.all.sort_unstable();
        self.all.dedup();
        self.version += 1;
    }

    pub(super) fn remove(&mut self, freed: &[DeferredTruncate]) {
        self.all.retain(|it| !freed.contains(it));
        self.version += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_is_void_before_the_latest_truncate_that_reaches_it() {
        let class = Class::Depth(2);
        let truncate = |(ino, first, generation)| DeferredTruncate {
            ino: Ino(ino),
            class,
            generation: Generation(generation),
            first: BlockIndex(first),
            highest_size: 0,
        };
        let mut all = DeferredTruncates::default();
        all.add(&[(9, 7, 3), (8, 0, 5), (9, 2, 2)].map(truncate));
        let before = |all: &DeferredTruncates, class, index| {
            all.void_before(BlockKey { class, ino: Ino(9), index: BlockIndex(index) })
                .map(|it| it.0)
        };
        assert_eq!([1, 2, 7].map(|index| before(&all, class, index)), [None, Some(2), Some(3)]);
        assert_eq!(before(&all, Class::Depth(1), 7), None);
        all.remove(&[truncate((9, 7, 3))]);
        assert_eq!((before(&all, class, 7), all.version), (Some(2), 2));
    }
}
