//! A random mark for each term, which tells two histories apart even where their terms are equal.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use ringfs_common::cluster::ids::Term;
use ringfs_common::cluster::level::Level;
use ringfs_common::wire::rpc::decode;
use serde::{Deserialize, Serialize};

use super::schema::TERM_MARKS;
use super::{Command, LeaderCommand, Namespace};
use crate::metadata::rows::Rows;
use crate::metadata::stored::{Content, Position, StoredEntry};

pub const MARKS_LEVEL: Level = Level(2);
/// How many of the latest are compared. They fit in a few packets.
pub const MAX_MARKS: usize = 256;
/// A longer command is not worth decoding in search of a mark.
const MARK_COMMAND_BYTES: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TermMark {
    pub term: Term,
    /// Drawn by the term's leader.
    pub nonce: u64,
    /// The index of the entry that made the mark.
    pub first: u64,
    /// That of the term's last entry. The row has it once the term is over.
    pub last: u64,
}

impl TermMark {
    fn new(at: Position, nonce: u64) -> Self {
        Self { term: at.term, nonce, first: at.index, last: at.index }
    }
}

/// The latest term sorts first.
fn key(term: Term) -> u64 {
    !term.0
}

fn nonce_in(entry: &StoredEntry) -> Option<u64> {
    let Content::Command(command) = &entry.content else { return None };
    match (command.len() <= MARK_COMMAND_BYTES).then(|| decode(command))? {
        Ok(Command::Leader(term, LeaderCommand::MarkTerm(nonce)))
            if term == entry.position.term =>
        {
            Some(nonce)
        }
        _ => None,
    }
}

impl Namespace {
    pub(super) fn mark_term(&mut self, nonce: u64) -> io::Result<()> {
        let at = self.header.applied.expect("an entry is being applied");
        if self.rows.get(TERM_MARKS, key(at.term))?.is_none() {
            self.store_mark(TermMark::new(at, nonce))?;
        }
        Ok(())
    }

    /// Call it before the entry at `next` is applied.
    pub(super) fn end_term_before(&mut self, next: Position) -> io::Result<()> {
        if let Some(last) = self.header.applied.filter(|last| last.term != next.term)
            && let Some(mark) = self.rows.get(TERM_MARKS, key(last.term))?
        {
            self.store_mark(TermMark { last: last.index, ..mark })?;
        }
        Ok(())
    }

    fn store_mark(&mut self, mark: TermMark) -> io::Result<()> {
        self.rows.put(TERM_MARKS, key(mark.term), &mark);
        self.marks = stored_marks(&self.rows)?;
        Ok(())
    }

    pub fn stored_marks(&self) -> &Arc<[TermMark]> {
        &self.marks
    }
}

pub(super) fn stored_marks(rows: &Rows) -> io::Result<Arc<[TermMark]>> {
    rows.scan(TERM_MARKS, 0).take(MAX_MARKS).map(|row| Ok(row?.1)).collect()
}

/// The latest first, as they will be once `unapplied` is applied.
pub fn term_marks(
    stored: &[TermMark],
    applied: Option<Position>,
    unapplied: &[StoredEntry],
) -> Vec<TermMark> {
    let mut marks: VecDeque<TermMark> = stored.iter().copied().collect();
    let coming = unapplied.iter().map(|entry| (entry.position, nonce_in(entry)));
    for (at, nonce) in applied.map(|at| (at, None)).into_iter().chain(coming) {
        if let Some(mark) = marks.front_mut().filter(|mark| mark.term == at.term) {
            mark.last = at.index;
        } else if let Some(nonce) = nonce {
            marks.push_front(TermMark::new(at, nonce));
        }
    }
    marks.into()
}
