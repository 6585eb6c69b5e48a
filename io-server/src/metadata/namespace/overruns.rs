//! The files that may have blocks past their size. Any other's size says which chains it is in.
//!
//! Such blocks come from writes that were never published: those that failed, and those of a mount
//! that died. A mount of protocol 1 reports no failures, so all the files that it could write count.

use std::io;
use std::ops::Range;

use ringfs_common::cluster::ids::{Ino, SessionId};
use ringfs_common::cluster::level::Level;

use super::Namespace;
use super::schema::OVERRUNS;

pub const OVERRUNS_LEVEL: Level = Level(2);

impl Namespace {
    pub fn may_overrun(&self, ino: Ino) -> io::Result<bool> {
        Ok(self.level < OVERRUNS_LEVEL || self.overrun_around(ino)?.is_some())
    }

    /// Whether some inode that has been handed out does not count.
    pub fn has_file_without_overrun(&self) -> io::Result<bool> {
        Ok(self.overrun_around(Ino::ROOT)?.is_none_or(|inos| inos.end < self.header.next_ino))
    }

    fn overrun_around(&self, ino: Ino) -> io::Result<Option<Range<Ino>>> {
        let next = self.rows.scan(OVERRUNS, ino.next()).next().transpose()?;
        Ok(next.map(|(end, start)| start..end).filter(|inos| inos.contains(&ino)))
    }

    /// Joins the ranges that it touches.
    pub(super) fn mark_overruns(&mut self, inos: Range<Ino>) -> io::Result<()> {
        let mut inos = inos.start..inos.end.min(self.header.next_ino);
        if self.level < OVERRUNS_LEVEL || inos.is_empty() {
            return Ok(());
        }
        let is_past =
            |row: &io::Result<(Ino, Ino)>| matches!(row, Ok((_, start)) if *start > inos.end);
        let touching = self.rows.scan(OVERRUNS, inos.start).take_while(|row| !is_past(row));
        for (end, start) in touching.collect::<io::Result<Vec<_>>>()? {
            self.rows.remove(OVERRUNS, end);
            inos = inos.start.min(start)..inos.end.max(end);
        }
        self.rows.put(OVERRUNS, inos.end, &inos.start);
        Ok(())
    }

    pub(super) fn mark_overrun(&mut self, ino: Ino) -> io::Result<()> {
        self.mark_overruns(ino..ino.next())
    }

    pub(super) fn mark_all_overrun(&mut self) -> io::Result<()> {
        self.mark_overruns(Ino::ROOT..self.header.next_ino)
    }

    pub(super) fn mark_write_set_overrun(&mut self, session: SessionId) -> io::Result<()> {
        let Some(set) = self.write_set(session)? else { return self.mark_all_overrun() };
        set.ranges().try_for_each(|inos| self.mark_overruns(inos))
    }
}
