//! Removes and moves names.

use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::{Attr, Kind, Name, Timestamp};
use ringfs_common::wire::namespace::{Operation, RenameMode, TimedOperation};

use super::Filesystem;
use super::names::EntryKey;
use super::pipeline::Urgency;
use super::table::InodeTable;
use crate::error::Result;

impl InodeTable {
    /// The inodes that the kernel may have under a name, which really led to `actual`. Only after
    /// an exchange could a wrong one pass the check of its old name.
    fn cached_inodes_at(&self, key: &EntryKey, actual: Ino, mode: RenameMode) -> Vec<Ino> {
        let found = self.cached_under(key);
        let is_expected = mode != RenameMode::Exchange && found.contains(&actual);
        if is_expected || found.is_empty() { vec![actual] } else { found }
    }

    /// The kernel moves the entries that it has, though another client may have changed what they
    /// name. The table follows the kernel, so that the next open detects a wrong name.
    fn rename(&mut self, moves: &[(Ino, &EntryKey, &EntryKey)], mode: RenameMode) {
        let cached_inodes: Vec<_> =
            moves.iter().map(|&(ino, from, _)| self.cached_inodes_at(from, ino, mode)).collect();
        for (&(actual, from, to), inos) in moves.iter().zip(&cached_inodes) {
            inos.iter().for_each(|&ino| self.remove_name(ino, from.0, &from.1));
            if from.0 != to.0 {
                self.copy_deferred_error(actual, to.0);
            }
            if let Ok(inode) = self.inode(actual) {
                inode.created_under = inode.created_under.filter(|_| from.0 == to.0);
            }
        }
        for (&(_, _, to), inos) in moves.iter().zip(cached_inodes) {
            for ino in inos {
                self.add_name(ino, to.clone());
            }
        }
    }
}

impl Filesystem {
    pub async fn unlink(&self, parent: Ino, name: Name) -> Result<()> {
        self.check_directory(parent).await?;
        self.maybe_take_lease(parent).await?;
        if self.unlink_under_lease(parent, &name)? {
            return Ok(());
        }
        self.remove(parent, name.clone(), Operation::Unlink { parent, name, expect: None }).await
    }

    fn unlink_under_lease(&self, parent: Ino, name: &Name) -> Result<bool> {
        let table = &mut *self.table.lock();
        let known = self.usable_lease(table, parent).and_then(|lease| lease.find(name));
        let is_file = |table: &mut InodeTable, ino| {
            table.inode(ino).is_ok_and(|n| n.attr.kind != Kind::Directory)
        };
        let Some(ino) = known.flatten().filter(|&ino| is_file(table, ino)) else {
            return Ok(false);
        };
        table.leases.entry(parent).and_modify(|lease| lease.set(name.clone(), None));

        let at = Timestamp::now();
        table.remove_name(ino, parent, name);
        table.count_change(parent);
        table.apply_queued(ino, |attr| {
            (attr.links, attr.ctime) = (attr.links.saturating_sub(1), at)
        })?;
        table.apply_queued(parent, |directory| (directory.mtime, directory.ctime) = (at, at))?;
        let operation = Operation::Unlink { parent, name: name.clone(), expect: Some(ino) };
        self.session.queue_applied(
            TimedOperation { at, operation },
            vec![ino, parent],
            Urgency::Later,
        );
        Ok(true)
    }

    pub async fn remove_directory(&self, parent: Ino, name: Name) -> Result<()> {
        self.check_directory(parent).await?;
        self.remove(parent, name.clone(), Operation::RemoveDirectory { parent, name }).await
    }

    async fn remove(&self, parent: Ino, name: Name, operation: Operation) -> Result<()> {
        let change = self.begin_dir_change(&[parent]);
        let attrs = self.submit(operation).await?;
        let mut table = self.table.lock();
        if let Some(removed) = attrs.first() {
            table.remove_name(removed.ino, parent, &name);
        }
        change.commit(&mut table, vec![(parent, name, None)]);
        Ok(())
    }

    pub async fn rename(&self, from: EntryKey, to: EntryKey, mode: RenameMode) -> Result<()> {
        let ((parent, name), (new_parent, new_name)) = (from.clone(), to.clone());
        // The kernel has just looked the new name up, which checked its directory.
        if parent != new_parent {
            self.check_directory(parent).await?;
        }
        let change = self.begin_dir_change(&[parent, new_parent]);
        let attrs =
            self.submit(Operation::Rename { parent, name, new_parent, new_name, mode }).await?;
        // If both names were of one inode, nothing happened, and the reply names no directory.
        let Some(moved) = attrs.first().filter(|_| attrs.iter().any(|attr| attr.ino == parent))
        else {
            return Ok(());
        };
        let is_other = |attr: &&Attr| ![moved.ino, parent, new_parent].contains(&attr.ino);
        let displaced = attrs.iter().find(is_other).map(|attr| attr.ino);
        let swapped = displaced.filter(|_| mode == RenameMode::Exchange);

        let mut table = self.table.lock();
        match swapped {
            Some(other) => table.rename(&[(moved.ino, &from, &to), (other, &to, &from)], mode),
            None => {
                displaced.into_iter().for_each(|ino| table.remove_name(ino, new_parent, &to.1));
                table.rename(&[(moved.ino, &from, &to)], mode);
            }
        }
        change.commit(
            &mut table,
            vec![(parent, from.1, swapped), (new_parent, to.1, Some(moved.ino))],
        );
        Ok(())
    }
}
