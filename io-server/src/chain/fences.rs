//! Turns late messages away from blocks that are absent.
//!
//! A block that exists does this with its stamp and its generation. Memory is enough for the rest,
//! because a restart changes the epoch that those messages name. For a truncate that has been
//! forgotten here, the head asks the namespace, which keeps every file's generation.

use std::collections::BTreeMap;

use ringfs_common::cluster::ids::{BlockIndex, Epoch, ForwardNumber, Generation, Ino};
use ringfs_common::cluster::placement::{BlockKey, ChainId, Class, scramble};
use ringfs_common::wire::block::Forward;

/// At least this many of the latest truncates are in memory, and at most twice as many.
const REMEMBERED_TRUNCATES: usize = 1 << 14;
/// Files are hashed to this many groups, so that a forgotten truncate makes few others ask.
const GROUPS: u64 = 1 << 14;

/// The generations that files have reached, each from a first block on. Within a file they rise
/// with the index.
#[derive(Default)]
struct Generations {
    /// Once full, they take the place of `older`.
    recent: BTreeMap<BlockKey, Generation>,
    older: BTreeMap<BlockKey, Generation>,
    /// What the namespace has said of whole files, beside `recent` and beside `older`.
    answers: [BTreeMap<Ino, Generation>; 2],
    /// The highest file in each group of which a truncate was dropped. New files are higher.
    forgotten: BTreeMap<u64, Ino>,
}

fn group_of(ino: Ino) -> u64 {
    scramble(ino.0) % GROUPS
}

impl Generations {
    fn note(&mut self, first: BlockKey, generation: Generation) {
        if self.is_past(first, generation) {
            return;
        }
        self.make_room();
        let rest = first..=BlockKey { index: BlockIndex::MAX, ..first };
        self.recent.extract_if(rest, |_, earlier| *earlier <= generation).for_each(drop);
        self.recent.insert(first, generation);
    }

    fn make_room(&mut self) {
        if self.recent.len() + self.answers[0].len() < REMEMBERED_TRUNCATES {
            return;
        }
        let dropped = std::mem::replace(&mut self.older, std::mem::take(&mut self.recent));
        for BlockKey { ino, .. } in dropped.into_keys() {
            let highest = self.forgotten.entry(group_of(ino)).or_default();
            *highest = ino.max(*highest);
        }
        self.answers = [BTreeMap::new(), std::mem::take(&mut self.answers[0])];
    }

    fn answer(&self, ino: Ino) -> Option<Generation> {
        self.answers.iter().find_map(|answers| answers.get(&ino).copied())
    }

    fn is_past(&self, key: BlockKey, generation: Generation) -> bool {
        let up_to_here = BlockKey { index: BlockIndex(0), ..key }..=key;
        [&self.recent, &self.older].into_iter().any(|reached| {
            reached
                .range(up_to_here.clone())
                .next_back()
                .is_some_and(|(_, &latest)| latest > generation)
        })
    }
}

#[derive(Default)]
pub(crate) struct Fences {
    truncates: Generations,
    /// In the class that each file moves to.
    moves: Generations,
    /// For each chain, the latest forward that removed a block.
    last_removals: BTreeMap<ChainId, (Epoch, ForwardNumber)>,
}

impl Fences {
    pub fn note_truncate(&mut self, first: BlockKey, generation: Generation) {
        self.truncates.note(first, generation);
    }

    /// Whether a truncate of a later generation has reached the block.
    pub fn is_truncated_after(&self, key: BlockKey, generation: Generation) -> bool {
        self.truncates.is_past(key, generation) || self.truncates.answer(key.ino) > Some(generation)
    }

    /// Whether [`Self::is_truncated_after`] may miss a truncate of the file.
    pub fn may_have_forgotten(&self, ino: Ino) -> bool {
        self.truncates.forgotten.get(&group_of(ino)).is_some_and(|&highest| ino <= highest)
            && self.truncates.answer(ino).is_none()
    }

    /// The namespace says that the file is written in no generation before this one.
    pub fn note_answer(&mut self, ino: Ino, generation: Generation) {
        self.truncates.make_room();
        self.truncates.answers[0].insert(ino, generation);
    }

    pub fn note_move(&mut self, ino: Ino, to: Class, generation: Generation) {
        self.moves.note(BlockKey { class: to, ino, index: BlockIndex(0) }, generation);
    }

    /// Whether a move of a later generation is bringing the file back to the block's class.
    pub fn is_moved_back_after(&self, key: BlockKey, generation: Generation) -> bool {
        self.moves.is_past(key, generation)
    }

    /// Notes a removal, and refuses to make a block for a forward that a removal has overtaken.
    /// If that was another block's, the sender merely has to send again.
    pub fn record_and_check(&mut self, forward: &Forward) -> bool {
        let (chain, sent) = (forward.key.chain(), (forward.epoch, forward.number));
        if forward.to.is_none() {
            let last = self.last_removals.entry(chain).or_insert(sent);
            *last = sent.max(*last);
            return true;
        }
        forward.from.is_some() || self.last_removals.get(&chain).is_none_or(|&last| last < sent)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(ino: u64, index: u64) -> BlockKey {
        BlockKey { class: Class::Depth(2), ino: Ino(ino), index: BlockIndex(index) }
    }

    #[test]
    fn a_block_is_fenced_by_the_latest_truncate_that_reached_it_in_any_order_of_arrival() {
        let truncates = [(5, 1), (2, 2), (7, 3)];
        for call in [[0, 1, 2], [2, 1, 0], [1, 2, 0], [2, 0, 1]] {
            let mut fences = Fences::default();
            for (index, generation) in call.map(|n| truncates[n]) {
                fences.note_truncate(key(9, index), Generation(generation));
            }
            let least =
                |key| (0..).find(|&g| !fences.is_truncated_after(key, Generation(g))).unwrap();
            assert_eq!([1, 2, 6, 7].map(|index| least(key(9, index))), [0, 2, 2, 3]);
            assert_eq!([8, 10].map(|ino| least(key(ino, 7))), [0, 0]);
        }
    }

    #[test]
    fn only_the_oldest_truncates_are_forgotten_and_that_is_known() {
        let (mut fences, kept) = (Fences::default(), REMEMBERED_TRUNCATES as u64);
        (0..=2 * kept).for_each(|ino| fences.note_truncate(key(ino, 0), Generation(1)));
        assert!(!fences.is_truncated_after(key(0, 0), Generation(0)));
        assert!((kept..=2 * kept).all(|ino| fences.is_truncated_after(key(ino, 0), Generation(0))));
        assert!((0..kept).all(|ino| fences.may_have_forgotten(Ino(ino))));
        assert!((kept..3 * kept).all(|ino| !fences.may_have_forgotten(Ino(ino))));

        fences.note_answer(Ino(0), Generation(1));
        assert!(
            fences.is_truncated_after(key(0, 9), Generation(0))
                && !fences.may_have_forgotten(Ino(0))
        );
        (0..2 * kept).for_each(|ino| fences.note_truncate(key(3 * kept + ino, 0), Generation(1)));
        assert!(fences.may_have_forgotten(Ino(0)));
    }
}
