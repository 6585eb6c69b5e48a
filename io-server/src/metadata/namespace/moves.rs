//! Moving a file to another class: stop its writers, copy its blocks, drop the old copies.

use std::io;

use ringfs_common::cluster::ids::{Generation, Ino};
use ringfs_common::cluster::map::MapChange;
use ringfs_common::cluster::placement::Class;
use ringfs_common::wire::inode::Attr;
use ringfs_common::wire::namespace::FsError;

use super::schema::{INODES, MOVES, Move, TRUNCATIONS, Truncation, TruncationPurpose};
use super::{Caller, Namespace, OpResult, require};

impl Namespace {
    /// Adds the class to the map if need be. It changes nothing if it fails.
    pub(super) fn count_file(&mut self, class: Class) -> OpResult<()> {
        if !self.map.classes.contains_key(&class) {
            self.change_map(&MapChange::UseClass(class)).map_err(|_| FsError::Invalid)?;
        }
        *self.header.counts.files.entry(class).or_default() += 1;
        Ok(())
    }

    pub(super) fn start_move(
        &mut self,
        by: Caller,
        ino: Ino,
        to: Class,
        cleared: Generation,
    ) -> OpResult<Attr> {
        let mut inode = self.inode(ino)?;
        inode.check_file()?;
        let Some(from) = inode.attr.class.filter(|&from| from != to) else { return Ok(inode.attr) };
        require(!inode.attr.cutting && self.rows.get(MOVES, ino)?.is_none(), FsError::Busy(ino))?;
        require(inode.attr.generation == cleared, FsError::Busy(ino))?;
        self.check_space()?;
        self.count_file(to)?;
        self.inherit_losses(from, to);
        let (generation, size) = (inode.attr.generation.next(), inode.attr.size);
        self.rows.put(MOVES, ino, &Move { from, to, generation });
        inode.attr.former_class = inode.attr.class.replace(to);
        self.start_generation(&mut inode.attr, generation, TruncationPurpose::Move, size, None)?;
        Ok(self.store_changed(inode, by.at))
    }

    fn inherit_losses(&mut self, from: Class, to: Class) {
        if self.map.classes.get(&from).is_some_and(|all| all.iter().any(|chain| chain.lost_data)) {
            self.change_map(&MapChange::InheritLosses { from, to }).expect("it is never refused");
        }
    }

    /// Each with its file's size, if its blocks can be copied now.
    pub fn moves(&self, from: Ino, limit: usize) -> io::Result<Vec<(Ino, Move, Option<u64>)>> {
        let with_size = |row: io::Result<(Ino, Move)>| {
            let (ino, moving) = row?;
            let attr = self.attr(ino)?.filter(|attr| attr.former_class.is_some() && !attr.cutting);
            Ok((ino, moving, attr.map(|attr| attr.size)))
        };
        self.rows.scan(MOVES, from).take(limit).map(with_size).collect()
    }

    pub(super) fn finish_copy(&mut self, ino: Ino, done: Move) -> io::Result<()> {
        let inode = self.rows.get(INODES, ino)?.filter(|inode| inode.attr.former_class.is_some());
        if let Some(mut inode) = inode
            && self.rows.get(MOVES, ino)? == Some(done)
        {
            self.queue_delete(&inode, done.from)?;
            self.inherit_losses(done.from, done.to);
            if let Some(truncation) = self.truncation_of(&inode)? {
                // The former class may leave the map now, and a truncate must not wait for it.
                self.rows.put(TRUNCATIONS, ino, &Truncation { former_class: None, ..truncation });
                self.header.counts.truncates += 1;
            }
            inode.attr.former_class = None;
            let ctime = inode.attr.ctime;
            self.store_changed(inode, ctime);
        }
        Ok(())
    }
}
