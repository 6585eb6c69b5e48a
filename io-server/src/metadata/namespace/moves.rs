//! Moving a file to another class: stop its writers, move its blocks, drop what is left of the old.

use std::io;

use ringfs_common::cluster::ids::{Generation, Ino};
use ringfs_common::cluster::level::Level;
use ringfs_common::cluster::map::MapChange;
use ringfs_common::cluster::placement::Class;
use ringfs_common::wire::inode::Attr;
use ringfs_common::wire::namespace::FsError;

use super::schema::{
    INODES, MOVES, Move, REVERSALS, Reversal, TRUNCATIONS, Truncation, TruncationPurpose,
};
use super::{Caller, Namespace, OpResult, require};

/// From here on, every server frees a block's former copy before the block takes a write.
const REVERSAL_LEVEL: Level = Level(2);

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
        require(!inode.attr.cutting && inode.attr.generation == cleared, FsError::Busy(ino))?;
        require(!self.has_deferred_truncate(ino), FsError::Busy(ino))?;
        let (generation, size) = (inode.attr.generation.next(), inode.attr.size);
        if self.can_reverse_to(&inode.attr, to)? {
            // Not yet: a mount tells from its classes where its last writes go.
            self.rows.put(REVERSALS, ino, &Reversal::Requested);
        } else {
            require(self.rows.get(MOVES, ino)?.is_none(), FsError::Busy(ino))?;
            let frees_as_it_goes = self.level >= REVERSAL_LEVEL;
            if !frees_as_it_goes || to.min_copies() >= from.min_copies() {
                self.check_space()?;
            }
            self.count_file(to)?;
            if frees_as_it_goes {
                self.rows.put(REVERSALS, ino, &Reversal::Possible);
            }
            self.begin_move(&mut inode.attr, Move { from, to, generation });
        }
        self.start_generation(&mut inode.attr, generation, TruncationPurpose::Move, size, None)?;
        Ok(self.store_changed(inode, by.at))
    }

    fn begin_move(&mut self, attr: &mut Attr, moving: Move) {
        self.inherit_losses(moving.from, moving.to);
        self.rows.put(MOVES, attr.ino, &moving);
        (attr.former_class, attr.class) = (Some(moving.from), Some(moving.to));
    }

    /// Only once: a late copy of the first move may leave an outdated block in the class that the
    /// file is then leaving.
    pub fn can_reverse_to(&self, attr: &Attr, class: Class) -> io::Result<bool> {
        Ok(attr.former_class == Some(class)
            && self.rows.get(REVERSALS, attr.ino)? == Some(Reversal::Possible))
    }

    pub fn is_reversal_requested(&self, ino: Ino) -> io::Result<bool> {
        Ok(self.rows.get(REVERSALS, ino)? == Some(Reversal::Requested))
    }

    /// Call it once no write or copy of an earlier generation can come, and before any of this one.
    pub(super) fn reverse_if_requested(&mut self, attr: &mut Attr) -> io::Result<()> {
        if let (Some(from), Some(to)) = (attr.class, attr.former_class)
            && self.is_reversal_requested(attr.ino)?
        {
            self.rows.remove(REVERSALS, attr.ino);
            self.begin_move(attr, Move { from, to, generation: attr.generation });
        }
        Ok(())
    }

    pub(super) fn forget_move(&mut self, ino: Ino) -> io::Result<()> {
        self.rows.remove(MOVES, ino);
        if self.rows.get(REVERSALS, ino)?.is_some() {
            self.rows.remove(REVERSALS, ino);
        }
        Ok(())
    }

    fn inherit_losses(&mut self, from: Class, to: Class) {
        if self.map.classes.get(&from).is_some_and(|all| all.iter().any(|chain| chain.lost_data)) {
            self.change_map(&MapChange::InheritLosses { from, to }).expect("it is never refused");
        }
    }

    pub fn move_of(&self, ino: Ino) -> io::Result<Option<Move>> {
        self.rows.get(MOVES, ino)
    }

    /// `None` also once its reversal has been requested.
    pub fn move_unless_reversed(&self, ino: Ino) -> io::Result<Option<Move>> {
        if self.is_reversal_requested(ino)? { Ok(None) } else { self.move_of(ino) }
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
