//! The end of an inode, from orphan to pending delete to nothing, and the end of a truncate.

use std::io;

use ringfs_common::cluster::ids::Ino;
use ringfs_common::cluster::placement::Class;
use ringfs_common::wire::inode::Kind;

use super::Namespace;
use super::extents::DROPPED_AT_ONCE;
use super::schema::{
    ALLOCATIONS, INODES, Inode, MOVES, ORPHANS, PENDING_DELETES, PendingDelete, SYMLINK_TARGETS,
    TRUNCATIONS, Truncation, XATTRS,
};

impl Namespace {
    pub fn orphans(&self, from: Ino, limit: usize) -> io::Result<Vec<Ino>> {
        self.rows.scan(ORPHANS, from).take(limit).map(|row| Ok(row?.0)).collect()
    }

    pub fn pending_deletes(
        &self,
        from_ticket: u64,
        limit: usize,
    ) -> io::Result<Vec<(u64, PendingDelete)>> {
        self.rows.scan(PENDING_DELETES, from_ticket).take(limit).collect()
    }

    pub fn truncations(&self, from: Ino, limit: usize) -> io::Result<Vec<(Ino, Truncation)>> {
        self.rows.scan(TRUNCATIONS, from).take(limit).collect()
    }

    pub(super) fn remove_orphans(&mut self, orphans: &[Ino]) -> io::Result<()> {
        for &ino in orphans {
            // A file with no name may have been given one since the leader looked.
            let Some(mut inode) = self.rows.get(INODES, ino)?.filter(|i| i.attr.links == 0) else {
                continue;
            };
            self.drop_locks_and_lease(&inode)?;
            self.drop_extents(&mut inode, 0, DROPPED_AT_ONCE)?;
            if inode.attr.unwritten_pages() > 0 {
                self.rows.remove(ALLOCATIONS, ino);
            }
            for name in self.xattr_names(&inode)? {
                self.rows.remove(XATTRS, (ino, name));
            }
            match inode.attr.kind {
                Kind::Symlink => self.rows.remove(SYMLINK_TARGETS, ino),
                Kind::File => {
                    self.forget_extent_base(ino)?;
                    for class in inode.attr.classes() {
                        self.queue_delete(&inode, class)?;
                    }
                }
                _ => {}
            }
            if inode.attr.cutting {
                self.rows.remove(TRUNCATIONS, ino);
            }
            self.rows.remove(ORPHANS, ino);
            self.rows.remove(INODES, ino);
            self.effects.unblocked.push(ino);
            self.header.counts.inodes -= 1;
        }
        Ok(())
    }

    pub(super) fn queue_delete(&mut self, inode: &Inode, class: Class) -> io::Result<()> {
        let deletes =
            PendingDelete { ino: inode.attr.ino, class, highest_size: self.highest_size(inode)? };
        self.rows.put(PENDING_DELETES, self.header.counts.deletes_queued, &deletes);
        self.header.counts.deletes_queued += 1;
        Ok(())
    }

    pub(super) fn finish_delete(&mut self, ticket: u64) -> io::Result<()> {
        if let Some(PendingDelete { ino, class, .. }) = self.rows.get(PENDING_DELETES, ticket)? {
            self.rows.remove(PENDING_DELETES, ticket);
            if self.rows.get(MOVES, ino)?.is_some_and(|moved| moved.from == class) {
                self.forget_move(ino)?;
            }
            let files = &mut self.header.counts.files;
            files.entry(class).and_modify(|count| *count -= 1);
            files.retain(|_, count| *count > 0);
        }
        Ok(())
    }

    /// Does nothing if more blocks have become known since `done` was read.
    pub(super) fn finish_truncation(&mut self, ino: Ino, done: Truncation) -> io::Result<()> {
        if self.rows.get(TRUNCATIONS, ino)? == Some(done) {
            self.rows.remove(TRUNCATIONS, ino);
            let mut inode = self.named_inode(ino)?;
            inode.attr.cutting = false;
            self.effects.unblocked.push(ino);
            self.reverse_if_requested(&mut inode.attr)?;
            self.header.counts.copies_due += u64::from(inode.attr.former_class.is_some());
            let ctime = inode.attr.ctime;
            self.store_changed(inode, ctime);
        }
        Ok(())
    }
}
