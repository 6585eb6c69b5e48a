//! Guesses which files of a directory a program reads next.

use std::collections::VecDeque;

use ringfs_common::cluster::ids::Ino;

use crate::cache::Order;

/// How many files are fetched ahead of a reader. They are asked for half of them at a time.
pub const WINDOW: usize = 64;
/// A program that reads in order may pass over this many.
const MAX_SKIPPED: usize = 8;
/// How much of a directory's order is remembered.
const MAX_EXPECTED: usize = 4096;

/// How much may be fetched on a guess, by what became of earlier guesses.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Confidence {
    /// Only what follows two reads in order.
    Low,
    /// Also all of a small directory, after two reads in any order.
    Usual,
    /// Either, after a single read.
    High,
}

#[derive(Default)]
pub struct ReadOrder {
    last: Option<Ino>,
    expected: VecDeque<Ino>,
    /// How many of the first have been fetched.
    fetched: usize,
    /// Reads in a row that were not expected.
    misses: u32,
}

impl ReadOrder {
    /// Returns the files to fetch now. `list` gives the directory's files in an order, from one of
    /// them or from the start, up to a limit.
    pub fn note_read(
        &mut self,
        ino: Ino,
        was_fetched: bool,
        confidence: Confidence,
        list: impl Fn(Order, Option<Ino>, usize) -> Vec<Ino>,
    ) -> Vec<Ino> {
        let last = self.last.replace(ino);
        if let Some(position) = self.expected.iter().take(WINDOW).position(|&next| next == ino) {
            self.expected.drain(..=position);
            (self.fetched, self.misses) = (self.fetched.saturating_sub(position + 1), 0);
        } else if !was_fetched && last != Some(ino) {
            self.misses = self.misses.saturating_add(1);
            // Each guess costs a pass over the directory.
            if self.misses.is_power_of_two()
                && let Some(expected) = guess(last, ino, confidence, list)
            {
                (self.expected, self.fetched) = (expected.into(), 0);
            }
        }
        if self.fetched > WINDOW / 2 {
            return Vec::new();
        }
        let end = self.expected.len().min(WINDOW);
        self.expected.range(std::mem::replace(&mut self.fetched, end)..end).copied().collect()
    }
}

fn guess(
    last: Option<Ino>,
    ino: Ino,
    confidence: Confidence,
    list: impl Fn(Order, Option<Ino>, usize) -> Vec<Ino>,
) -> Option<Vec<Ino>> {
    if last.is_none() && confidence < Confidence::High {
        return None;
    }
    let mut all = list(Order::Listing, None, WINDOW + 1);
    if all.len() <= WINDOW && confidence >= Confidence::Usual {
        all.retain(|&other| other != ino && Some(other) != last);
        return Some(all);
    }
    [Order::Listing, Order::Name].into_iter().find_map(|order| {
        let mut files = list(order, last, MAX_EXPECTED);
        let position = files.iter().take(MAX_SKIPPED).position(|&other| other == ino)?;
        Some(files.split_off(position + 1))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Listed from 1 up, and named so that they sort the other way. Returns the reads that missed,
    /// and how many files were fetched.
    fn read(
        files: u64,
        confidence: Confidence,
        reads: impl Iterator<Item = u64>,
    ) -> (usize, usize) {
        let list = |order, first: Option<Ino>, limit| {
            let mut all: Vec<_> = (1..=files).map(Ino).collect();
            if matches!(order, Order::Name) {
                all.reverse();
            }
            all.into_iter().skip_while(|&it| first.is_some_and(|f| f != it)).take(limit).collect()
        };
        let (mut order, mut fetched, mut misses) = (ReadOrder::default(), Vec::new(), 0);
        for ino in reads.map(Ino) {
            let was_fetched = fetched.contains(&ino);
            misses += usize::from(!was_fetched);
            fetched.extend(order.note_read(ino, was_fetched, confidence, list));
        }
        (misses, fetched.len())
    }

    #[test]
    fn reads_in_either_order_are_fetched_ahead_once() {
        assert_eq!(read(1000, Confidence::Low, 1..=1000), (2, 998));
        assert_eq!(read(1000, Confidence::Low, (1..=1000).rev()), (2, 998));
        assert_eq!(read(1000, Confidence::High, 1..=1000), (1, 999));
        assert_eq!(read(5000, Confidence::Low, 1..=5000), (3, 4997));
    }

    #[test]
    fn scattered_reads_fetch_only_a_small_directory() {
        assert_eq!(read(1000, Confidence::Usual, (1..100).map(|i| i * 371 % 1000)), (99, 0));
        assert_eq!(read(41, Confidence::Usual, (1..=41).map(|i| i * 17 % 41 + 1)), (2, 39));
        assert_eq!(read(41, Confidence::Low, (1..=41).map(|i| i * 17 % 41 + 1)), (41, 0));
    }
}
