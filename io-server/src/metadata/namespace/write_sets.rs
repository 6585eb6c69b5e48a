//! The files that each session may write, so that a new leader need not hear from a session before
//! it finishes the truncate of any other.
//!
//! A session's **write set** starts as all files. A create or an open for writing adds to it, before
//! the session hears of either. The leader narrows it to the files that are still open.

use std::io;
use std::ops::Range;

use ringfs_common::cluster::ids::{Ino, SessionId};
use ringfs_common::cluster::level::Level;
use serde::{Deserialize, Serialize};

use super::Namespace;
use super::schema::WRITE_SETS;

pub const WRITE_SETS_LEVEL: Level = Level(2);
/// Each create rewrites the row, which this keeps near a kilobyte at most.
const MAX_RANGES: usize = 64;

/// Inode numbers, as sorted ranges that do not touch. When those get too many, the nearest two are
/// joined, so it may hold more than was put in.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct InoRanges(Vec<Range<u64>>);

impl InoRanges {
    pub fn contains(&self, Ino(ino): Ino) -> bool {
        let at = self.0.partition_point(|range| range.end <= ino);
        self.0.get(at).is_some_and(|range| range.start <= ino)
    }

    fn insert(&mut self, new: Range<u64>) {
        let first = self.0.partition_point(|range| range.end < new.start);
        let end = self.0.partition_point(|range| range.start <= new.end);
        let joined = self.0[first..end]
            .iter()
            .fold(new, |all, range| all.start.min(range.start)..all.end.max(range.end));
        self.0.splice(first..end, [joined]);
        if self.0.len() > MAX_RANGES
            && let Some(at) =
                (1..self.0.len()).min_by_key(|&at| self.0[at].start - self.0[at - 1].end)
        {
            self.0[at - 1].end = self.0.remove(at).end;
        }
    }
}

impl Extend<Ino> for InoRanges {
    fn extend<I: IntoIterator<Item = Ino>>(&mut self, inos: I) {
        inos.into_iter().for_each(|Ino(ino)| self.insert(ino..ino.saturating_add(1)));
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WriteSet {
    /// The index of the log entry that made it, or last narrowed it.
    pub since: u64,
    pub settled: InoRanges,
    /// Added after that entry. These outlast the next narrowing, which may not have known of them.
    pub recent: InoRanges,
}

impl WriteSet {
    pub fn contains(&self, ino: Ino) -> bool {
        self.settled.contains(ino) || self.recent.contains(ino)
    }

    pub(super) fn ranges(&self) -> impl Iterator<Item = Range<Ino>> {
        self.settled.0.iter().chain(&self.recent.0).map(|inos| Ino(inos.start)..Ino(inos.end))
    }
}

/// Of one session's write set.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Narrowing {
    pub session: SessionId,
    /// That of the write set which the leader saw, if there was one.
    pub since: Option<u64>,
    /// The files in it that were open then.
    pub open: InoRanges,
}

impl Namespace {
    fn has_write_sets(&self) -> bool {
        self.level >= WRITE_SETS_LEVEL
    }

    /// `None` stands for all files.
    pub fn write_set(&self, session: SessionId) -> io::Result<Option<WriteSet>> {
        self.rows.get(WRITE_SETS, session)
    }

    pub(super) fn add_to_write_set(&mut self, session: SessionId, ino: Ino) -> io::Result<()> {
        if self.has_write_sets()
            && let Some(mut set) = self.write_set(session)?
        {
            set.recent.extend([ino]);
            self.rows.put(WRITE_SETS, session, &set);
        }
        Ok(())
    }

    pub(super) fn narrow_write_set(&mut self, narrowing: Narrowing) -> io::Result<()> {
        let Narrowing { session, since, mut open } = narrowing;
        let settled = match self.write_set(session)? {
            Some(set) if Some(set.since) == since => {
                set.recent.0.into_iter().for_each(|range| open.insert(range));
                open
            }
            // Nothing has kept what was added since the leader looked.
            None if self.session_access(session)?.is_some() => {
                InoRanges(std::iter::once(0..u64::MAX).collect())
            }
            _ => return Ok(()),
        };
        let since = self.header.applied.map_or(0, |applied| applied.index);
        self.rows.put(
            WRITE_SETS,
            session,
            &WriteSet { since, settled, recent: InoRanges::default() },
        );
        Ok(())
    }

    pub(super) fn drop_write_set(&mut self, session: SessionId) {
        if self.has_write_sets() {
            self.rows.remove(WRITE_SETS, session);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn ranges_lose_no_number_and_gain_none_while_they_are_few(
            numbers in prop::collection::vec(0..1000u64, 0..200),
        ) {
            let mut ranges = InoRanges::default();
            ranges.extend(numbers.iter().copied().map(Ino));
            prop_assert!(ranges.0.len() <= MAX_RANGES);
            for number in 0..1000 {
                if numbers.contains(&number) || numbers.len() <= MAX_RANGES {
                    prop_assert_eq!(ranges.contains(Ino(number)), numbers.contains(&number));
                }
            }
        }
    }
}
