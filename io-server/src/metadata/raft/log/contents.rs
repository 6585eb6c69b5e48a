//! The log's records, and the state that they add up to.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;

use ringfs_common::cluster::ids::Term;
use serde::{Deserialize, Serialize};

use super::segment::SECTOR_BYTES;
use crate::metadata::disk::damaged;
use crate::metadata::stored::{Content, Position, StoredEntry, StoredVote};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Record {
    Voted(StoredVote),
    Appended(StoredEntry),
    TruncatedAfter(Option<Position>),
    Purged(Position),
    Committed(Position),
}

/// An upper bound on what an entry takes on disk, and in memory.
pub fn weight(entry: &StoredEntry) -> usize {
    match &entry.content {
        Content::Command(command) => command.len() + SECTOR_BYTES,
        _ => SECTOR_BYTES,
    }
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Contents {
    /// The latest that this node has cast.
    pub vote: Option<StoredVote>,
    /// The last entry that was dropped, as a checkpoint holds it.
    pub purged: Option<Position>,
    /// The last entry known to be committed.
    pub committed: Option<Position>,
    /// Those after `purged`, with no gap.
    pub entries: VecDeque<StoredEntry>,
}

impl Contents {
    pub fn record(&mut self, record: Record) -> io::Result<()> {
        match record {
            Record::Voted(vote) => self.vote = Some(vote),
            Record::Appended(entry) => {
                let index = entry.position.index;
                if self
                    .entries
                    .back()
                    .is_some_and(|last| last.position.index.checked_add(1) != Some(index))
                {
                    return Err(damaged(format!("the entry before number {index} is missing")));
                }
                self.entries.push_back(entry);
            }
            Record::TruncatedAfter(last) => {
                self.entries.truncate(
                    self.count_below(last.map_or(0, |last| last.index.saturating_add(1))),
                );
            }
            Record::Purged(position) => {
                self.entries.drain(..self.count_below(position.index.saturating_add(1)));
                self.purged = Some(position);
            }
            Record::Committed(position) => self.committed = Some(position),
        }
        Ok(())
    }

    pub fn last(&self) -> Option<Position> {
        self.entries.back().map(|entry| entry.position).or(self.purged)
    }

    pub fn get(&self, index: u64) -> Option<&StoredEntry> {
        self.entries.get(self.count_below(index)).filter(|entry| entry.position.index == index)
    }

    pub fn holds(&self, position: Position) -> bool {
        self.get(position.index).is_some_and(|entry| entry.position == position)
    }

    pub fn known_committed(&self, applied: Option<Position>) -> Option<Position> {
        self.committed.filter(|&committed| self.holds(committed)).max(applied)
    }

    /// Fails unless this log goes on from a checkpoint that has applied so far. One of the two is
    /// otherwise older than it was.
    pub fn check_follows(&self, applied: Option<Position>) -> io::Result<()> {
        if self.purged > applied {
            return Err(damaged("the namespace is older than the log's first entry"));
        }
        let is_unknown = |applied: Position| {
            applied.term > self.vote.map_or(Term(0), |vote| vote.term)
                || self.get(applied.index).is_some_and(|entry| entry.position != applied)
        };
        if applied.is_some_and(is_unknown) {
            return Err(damaged("the log is older than the namespace"));
        }
        Ok(())
    }

    pub fn range(&self, indexes: Range<u64>) -> impl Iterator<Item = &StoredEntry> {
        let start = self.count_below(indexes.start);
        self.entries.range(start..self.count_below(indexes.end).max(start))
    }

    fn count_below(&self, index: u64) -> usize {
        let first = self.entries.front().map_or(0, |entry| entry.position.index);
        index.saturating_sub(first).min(self.entries.len() as u64) as usize
    }
}
