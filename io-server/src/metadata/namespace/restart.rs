//! Making a namespace that may be out of date safe to go on from.
//!
//! The blocks on the servers may be newer than it: they can belong to inode numbers that it has not
//! handed out, carry later generations, and reach past the sizes that it knows.

use std::collections::BTreeSet;
use std::io;

use ringfs_common::cluster::ids::{Generation, Ino};
use ringfs_common::wire::inode::{Kind, MAX_FILE_BYTES};

use super::schema::{ENDED, INODES, Recovery};
use super::{Effects, Namespace};
use crate::metadata::era::Era;
use crate::metadata::node_id::NodeId;
use crate::metadata::stored::{Members, Position};

/// Eras count seconds, and no cluster hands out 2^24 inode numbers in each.
const INO_BITS_PER_ERA: u32 = 24;
const BATCH_ROWS: usize = 4096;
/// Bounds the memory of offline work.
const SAVE_BYTES: usize = 32 << 20;

impl Namespace {
    /// Returns the position that the new era's log goes on from.
    pub fn restart(&mut self, era: Era, voter: NodeId, recovery: Recovery) -> io::Result<Position> {
        self.forget_all_sessions()?;
        self.truncate_all_files(Generation(era.first_count()))?;
        let position = Position { term: era.first_term(), index: recovery.source.index + 1 };
        let members = Members { voters: vec![BTreeSet::from([voter])], learners: BTreeSet::new() };
        self.header.applied = Some(position);
        self.header.members = Some((position, members));
        self.header.next_ino = self.header.next_ino.max(Ino(u64::from(era.0) << INO_BITS_PER_ERA));
        self.header.recovery = Some(recovery);
        self.save()?;
        Ok(position)
    }

    /// Their last replies and their unused inode numbers may both be out of date.
    fn forget_all_sessions(&mut self) -> io::Result<()> {
        for (session, _) in self.live_sessions()? {
            self.expire(session)?;
        }
        for (key, _) in self.rows.scan(ENDED, (0, 0)).collect::<io::Result<Vec<_>>>()? {
            self.forget_session(key)?;
            self.save_if_large()?;
        }
        Ok(())
    }

    /// Truncates each file to its own size, so that growing it later shows zeros. Nothing is known
    /// of how far its blocks reach, so the truncate needs every chain of its class.
    fn truncate_all_files(&mut self, generation: Generation) -> io::Result<()> {
        let mut from = Ino(0);
        loop {
            let inodes = self.rows.scan(INODES, from).take(BATCH_ROWS);
            let inodes = inodes.collect::<io::Result<Vec<_>>>()?;
            let Some((last, _)) = inodes.last() else { return Ok(()) };
            from = last.next();
            for (_, mut inode) in inodes.into_iter().filter(|(_, i)| i.attr.kind == Kind::File) {
                let (size, ctime) = (inode.attr.size, inode.attr.ctime);
                self.start_truncation(&mut inode, size..MAX_FILE_BYTES, generation, None)?;
                self.store_changed(inode, ctime);
            }
            self.effects = Effects::default();
            self.save_if_large()?;
        }
    }

    pub fn save_if_large(&mut self) -> io::Result<()> {
        if self.changed_bytes() < SAVE_BYTES { Ok(()) } else { self.save() }
    }

    /// A checkpoint, for an owner that has the namespace to itself.
    pub fn save(&mut self) -> io::Result<()> {
        let (changes, former) = self.start_saving();
        self.finish_saving(former.database().save_changes(&changes)?);
        Ok(())
    }
}
