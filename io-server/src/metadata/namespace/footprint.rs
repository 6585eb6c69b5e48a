//! What a batch would change of the things that mounts keep under shared leases.

use std::collections::BTreeMap;
use std::io;

use ringfs_common::cluster::ids::{Ino, Sequence, SessionId};
use ringfs_common::wire::inode::Name;
use ringfs_common::wire::lease::Item;
use ringfs_common::wire::namespace::{Operation, RenameMode, Submit};

use super::Namespace;
use super::schema::{COOKIES, EntryRef, HARD_LINKS, INODES, Inode, NAMES, SESSIONS};

/// Of a file whose owner changes. Further names stay with other kernels for their usual time.
const MAX_OTHER_NAMES: usize = 16;

/// It holds for as long as no other batch changes one of its names. What an operation finds only
/// because of an earlier one in the batch is new, or is here for that one's sake.
#[derive(Debug, Default)]
pub struct Footprint {
    /// An inode comes with the directory whose lease may cover it too.
    pub items: BTreeMap<Item, Option<Ino>>,
    /// The directories whose exclusive lease the batch asks for.
    pub acquired: Vec<Ino>,
    /// A rename takes the kernel's cached name along into these.
    pub entered: Vec<Ino>,
    /// Files whose names change, so that they may end up with none. The session may have opened
    /// them under a lease.
    pub unlinked: Vec<Ino>,
    pub changes_names: bool,
    /// What the batch's renames so far have left under a name, if that is a directory.
    pub renamed_directories: BTreeMap<(Ino, Name), Option<Ino>>,
}

impl Footprint {
    fn add(&mut self, item: Item) {
        self.items.entry(item).or_default();
    }

    fn add_inode(&mut self, inode: &Inode) {
        let parent = inode.primary_link.filter(|_| !inode.is_directory());
        self.items.insert(Item::Inode(inode.attr.ino), parent.map(|(parent, _)| parent));
    }

    fn add_name(&mut self, parent: Ino, name: &Name) {
        self.changes_names = true;
        self.add(Item::Inode(parent));
        self.add(Item::Name(parent, name.clone()));
    }

    /// `before` is what the name had before the batch.
    fn take_directory(&mut self, place: &(Ino, Name), before: Option<Inode>) -> Option<Ino> {
        let before = before.filter(Inode::is_directory).map(|inode| inode.attr.ino);
        self.renamed_directories.insert(place.clone(), None).unwrap_or(before)
    }

    fn note_unlinked(&mut self, inode: Option<&Inode>) {
        self.unlinked.extend(inode.filter(|it| !it.is_directory()).map(|inode| inode.attr.ino));
    }
}

impl Namespace {
    pub fn has_applied(&self, session: SessionId, sequence: Sequence) -> io::Result<bool> {
        Ok(self.rows.get(SESSIONS, session)?.is_some_and(|known| known.sequence >= sequence))
    }

    pub fn footprint(&self, batch: &Submit) -> io::Result<Footprint> {
        let mut footprint = Footprint::default();
        for timed in &batch.operations {
            self.add_operation(&mut footprint, batch.session, &timed.operation)?;
        }
        Ok(footprint)
    }

    fn add_operation(
        &self,
        footprint: &mut Footprint,
        session: SessionId,
        operation: &Operation,
    ) -> io::Result<()> {
        match operation {
            Operation::Create { parent, name: Some(name), .. } => footprint.add_name(*parent, name),
            Operation::Link { ino, parent, name } => {
                footprint.add_name(*parent, name);
                let linked = self.add_inode(footprint, *ino)?;
                footprint.note_unlinked(linked.as_ref());
            }
            Operation::Unlink { parent, name, .. }
            | Operation::RemoveDirectory { parent, name } => {
                let removed = self.add_entry_and_inode(footprint, *parent, name)?;
                footprint.note_unlinked(removed.as_ref());
            }
            Operation::Rename { parent, name, new_parent, new_name, mode }
            | Operation::RenameWithWhiteout { parent, name, new_parent, new_name, mode, .. } => {
                // Other kernels lose the mounts below a directory that they are told is moving.
                let is_first = !footprint.changes_names;
                let (from, to) = ((*parent, name), (*new_parent, new_name));
                let fails = || is_first && self.check_rename(session, from, to, *mode).is_err();
                let moved = self.add_entry_and_inode(footprint, *parent, name)?;
                let target = self.add_entry_and_inode(footprint, *new_parent, new_name)?;
                footprint.note_unlinked(moved.as_ref());
                footprint.note_unlinked(target.as_ref());
                let (from, to) = ((*parent, name.clone()), (*new_parent, new_name.clone()));
                let mut moves = vec![(footprint.take_directory(&from, moved), &from, &to)];
                let target = footprint.take_directory(&to, target);
                moves.extend((*mode == RenameMode::Exchange).then_some((target, &to, &from)));
                for (directory, (parent, name), to) in moves {
                    footprint.entered.push(to.0);
                    footprint.renamed_directories.insert(to.clone(), directory);
                    if let Some(ino) = directory.filter(|_| *parent != to.0 && !fails()) {
                        footprint.add(Item::Move { ino, parent: *parent, name: name.clone() });
                    }
                }
            }
            Operation::SetAttr { ino, change } => {
                let inode = self.add_inode(footprint, *ino)?;
                // The kernel checks who may chmod against the owner that came with the name.
                if let Some(inode) = inode.filter(|it| change.uid.is_some_and(|u| u != it.attr.uid))
                {
                    self.add_names_of(footprint, &inode)?;
                }
            }
            Operation::Publish(publish) => drop(self.add_inode(footprint, publish.ino)?),
            Operation::SetXattr { ino, .. }
            | Operation::RemoveXattr { ino, .. }
            | Operation::SetDirectoryClass { ino, .. }
            | Operation::SetFileClass { ino, .. }
            | Operation::MarkAccessed { ino }
            | Operation::Allocate { ino, .. }
            | Operation::AcquireSolitude { ino } => drop(self.add_inode(footprint, *ino)?),
            // One that does not exist is made by this batch.
            Operation::Acquire { ino } => {
                if self.rows.get(INODES, *ino)?.is_none_or(|inode| inode.is_directory()) {
                    footprint.add(Item::Lease(*ino));
                    footprint.acquired.push(*ino);
                }
            }
            Operation::Create { name: None, .. }
            | Operation::Connect
            | Operation::MarkOverrun { .. }
            | Operation::Disconnect
            | Operation::ReserveInodes
            | Operation::Lock { .. }
            | Operation::Release { .. } => {}
        }
        Ok(())
    }

    fn add_inode(&self, footprint: &mut Footprint, ino: Ino) -> io::Result<Option<Inode>> {
        Ok(self.rows.get(INODES, ino)?.inspect(|inode| footprint.add_inode(inode)))
    }

    fn add_entry_and_inode(
        &self,
        footprint: &mut Footprint,
        parent: Ino,
        name: &Name,
    ) -> io::Result<Option<Inode>> {
        footprint.add_name(parent, name);
        match self.rows.get(NAMES, (parent, name.clone()))? {
            Some((ino, _)) => self.add_inode(footprint, ino),
            None => Ok(None),
        }
    }

    fn add_names_of(&self, footprint: &mut Footprint, inode: &Inode) -> io::Result<()> {
        let mut places = Vec::from_iter(inode.primary_link);
        if !inode.is_directory() && inode.attr.links > 1 {
            let others = self.rows.scan_under(HARD_LINKS, inode.attr.ino, EntryRef::default());
            for row in others.take(MAX_OTHER_NAMES) {
                places.push(row?.0);
            }
        }
        for place in places {
            if let Some((_, name)) = self.rows.get(COOKIES, place)? {
                footprint.add(Item::Name(place.0, name));
            }
        }
        Ok(())
    }
}
