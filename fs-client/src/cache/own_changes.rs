//! Changes that this client answers itself, under a directory's exclusive lease, and queues.
//!
//! Only what the leader is sure to accept is queued. The kernel locks a directory for each change
//! to it, so those never overlap each other.

use ringfs_common::cluster::ids::Ino;
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::wire::acl::{self, Acl};
use ringfs_common::wire::inode::{Attr, Kind, MAX_LINKS, NewInode, Timestamp};
use ringfs_common::wire::namespace::{AttrChange, Operation, RenameMode, TimedOperation};

use super::Cache;
use super::leases::{Moment, Now};
use super::names::Names;
use crate::session::{Position, Promise};

/// The bits that a write or a new owner clears.
pub fn privileges(attr: &Attr) -> u16 {
    let setgid = if attr.mode & 0o010 == 0 { 0 } else { 0o2000 };
    if attr.kind == Kind::Directory { 0 } else { attr.mode & (0o4000 | setgid) }
}

type Place<'a> = (Ino, &'a [u8]);

/// An operation that has been queued.
#[derive(Clone, Copy)]
struct Queued {
    position: Position,
    at: Timestamp,
}

impl Cache {
    /// Tells whether it could.
    pub fn make_locally(&mut self, operation: &Operation, map: &ClusterMap) -> bool {
        let now = self.leases.now();
        // The leader leaves this check to the holder of a lease.
        let has_room = || map.servers.values().all(|server| !server.full);
        let made = match *operation {
            Operation::Create { parent, name: Some(ref name), ref new } if has_room() => {
                self.create(operation, (parent, &name.0), new, map, now)
            }
            Operation::Link { ino, parent, ref name } if has_room() => {
                self.link(operation, ino, (parent, &name.0), now)
            }
            Operation::Unlink { parent, ref name, .. }
            | Operation::RemoveDirectory { parent, ref name } => {
                self.remove(operation, (parent, &name.0), now)
            }
            Operation::Rename { parent, ref name, new_parent, ref new_name, mode } => {
                self.rename(operation, (parent, &name.0), (new_parent, &new_name.0), mode, now)
            }
            Operation::SetAttr { ino, ref change } => self.set_attr(operation, ino, change, now),
            // Programs that copy permissions give even a plain mode as an ACL.
            Operation::SetXattr { ino, ref name, ref value, clear_setgid: false, .. }
                if name.0 == acl::ACCESS =>
            {
                self.set_plain_acl(operation, ino, value, now)
            }
            Operation::RemoveXattr { ino, ref name } if name.0 == acl::DEFAULT => {
                self.set_attr(operation, ino, &AttrChange::default(), now)
            }
            _ => None,
        };
        made.is_some()
    }

    fn own_directory(&self, ino: Ino, now: Now) -> Option<Attr> {
        self.exclusive.granted(ino)?;
        Some(self.current_inode(ino, now)?.attr()).filter(|attr| attr.links > 0)
    }

    /// An inode that no other client can reach without recalling one of our leases.
    fn own_inode(&self, ino: Ino, now: Now) -> Option<Attr> {
        let inode = self.current_inode(ino, now)?;
        if inode.kind == Kind::Directory {
            return self.own_directory(ino, now);
        }
        let attr = inode.attr();
        let lease = self.exclusive.granted(inode.parent).filter(|_| !inode.is_own_key)?;
        (attr.links == 1 || attr.links > 1 && inode.made_under == lease).then_some(attr)
    }

    fn own_name(&self, (parent, name): Place<'_>, now: Now) -> Option<Option<Attr>> {
        self.own_directory(parent, now)?;
        match self.current_name(parent, name, now)? {
            Some(ino) => self.own_inode(ino, now).map(Some),
            None => Some(None),
        }
    }

    fn is_empty_directory(&self, ino: Ino) -> bool {
        let known = self.directories.get(ino).zip(self.leases.id(ino));
        known.is_some_and(|(names, lease)| names.is_known_to_be_empty(lease))
    }

    fn push(&mut self, operation: Operation, promise: Promise) -> Queued {
        let at = Timestamp::now();
        let position = self.queue.push_promised(TimedOperation { at, operation }, promise);
        Queued { position, at }
    }

    fn change_inode(&mut self, ino: Ino, queued: Queued, change: impl FnOnce(&mut Attr)) {
        // With its writes, as the answers to their publishes are passed over from now on.
        let Ok(mut attr) = self.attr_with_writes(ino) else { return };
        attr.ctime = queued.at;
        change(&mut attr);
        self.inodes.get_mut(ino).into_iter().for_each(|inode| inode.set_attr(&attr));
        self.queued.insert(ino, queued.position);
        self.leases.note_change(ino);
    }

    /// `subdirectories` is how many the directory gains.
    fn change_name(
        &mut self,
        place: Place<'_>,
        ino: Option<Ino>,
        subdirectories: i32,
        queued: Queued,
    ) {
        let (parent, lease) = (place.0, self.leases.id(place.0));
        self.set_name(place, ino, None, lease);
        self.change_inode(parent, queued, |directory| {
            directory.mtime = queued.at;
            directory.links = directory.links.saturating_add_signed(subdirectories);
        });
        if let Some(lease) = lease.filter(|_| ino.is_none()) {
            self.directories.change(parent, |names| {
                names
                    .entry_mut(place.1)
                    .into_iter()
                    .for_each(|it| it.kernel_until = Moment::default());
                if names.compact(lease) {
                    names.unsent_through = queued.position;
                }
            });
        }
        self.exclusive.note_change(parent);
    }

    fn create(
        &mut self,
        operation: &Operation,
        place: Place<'_>,
        new: &NewInode,
        map: &ClusterMap,
        now: Now,
    ) -> Option<()> {
        let (parent, ino, is_directory) = (place.0, new.ino, new.kind == Kind::Directory);
        // A directory with attributes may have a default ACL.
        let directory = self.own_directory(parent, now).filter(|it| !it.has_xattrs)?;
        let class = directory.child(new, Timestamp::default()).class;
        let is_sure = self.current_name(parent, place.1, now)?.is_none()
            && class.is_none_or(|class| map.classes.contains_key(&class))
            && (!is_directory || self.exclusive.may_request(ino));
        let (lease, exclusive) = (self.leases.id(parent)?, self.exclusive.granted(parent)?);
        if !is_sure {
            return None;
        }
        let queued =
            self.push(operation.clone(), Promise { inodes: vec![ino, parent], renamed: None });
        self.inodes.insert(&directory.child(new, queued.at));
        self.queued.insert(ino, queued.position);
        self.change_name(place, Some(ino), is_directory.into(), queued);
        if is_directory {
            self.exclusive.inherit(ino);
            let ticket = self.leases.ticket();
            if let Some(lease) = self.leases.take_grant(ino, ticket) {
                self.cover(ino, ino, lease);
                self.directories.change(ino, |names| *names = Names::empty(lease));
            }
        } else {
            self.cover(ino, parent, lease);
            self.inodes.get_mut(ino)?.made_under = exclusive;
        }
        Some(())
    }

    /// Only of a private file, and beside its other names: the leader's lease on a file with
    /// several names is not the directory's.
    fn link(&mut self, operation: &Operation, ino: Ino, place: Place<'_>, now: Now) -> Option<()> {
        self.own_inode(ino, now).filter(|attr| attr.links < MAX_LINKS)?;
        if self.private_directory(ino)? != place.0 || self.own_name(place, now)?.is_some() {
            return None;
        }
        let queued =
            self.push(operation.clone(), Promise { inodes: vec![ino, place.0], renamed: None });
        self.change_inode(ino, queued, |attr| attr.links += 1);
        self.change_name(place, Some(ino), 0, queued);
        Some(())
    }

    fn remove(&mut self, operation: &Operation, place: Place<'_>, now: Now) -> Option<()> {
        let Attr { ino, kind, .. } = self.own_name(place, now)??;
        let is_directory = kind == Kind::Directory;
        let operation = match operation.clone() {
            Operation::Unlink { parent, name, .. } if !is_directory => {
                Operation::Unlink { parent, name, expect: Some(ino) }
            }
            removal @ Operation::RemoveDirectory { .. } if self.is_empty_directory(ino) => removal,
            _ => return None,
        };
        let queued = self.push(operation, Promise { inodes: vec![ino, place.0], renamed: None });
        self.change_name(place, None, -i32::from(is_directory), queued);
        self.drop_link(ino, is_directory, queued);
        Some(())
    }

    fn drop_link(&mut self, ino: Ino, is_directory: bool, queued: Queued) {
        self.change_inode(ino, queued, |it| it.links = if is_directory { 0 } else { it.links - 1 });
        if is_directory {
            self.exclusive.note_removed(ino, self.directory_of(ino).unwrap_or(ino));
            self.directories.change(ino, |names| names.evict(usize::MAX, Moment::default()));
            self.directories.remove_if_empty(ino);
            self.leases.release(ino);
        } else if self.private_directory(ino).is_none() {
            // Another client may have it open, and change it without a recall.
            if let Some(inode) = self.inodes.get_mut(ino).filter(|_| !self.open.contains(ino)) {
                inode.kernel_until = Moment::default();
            }
            self.mark_stale(ino);
        }
    }

    fn rename(
        &mut self,
        operation: &Operation,
        from: Place<'_>,
        to: Place<'_>,
        mode: RenameMode,
        now: Now,
    ) -> Option<()> {
        let (moved, target) = (self.own_name(from, now)??, self.own_name(to, now)?);
        // Another client may lease a directory further down.
        let can_move = |attr: &Attr, into: Ino| match attr.kind {
            Kind::Directory => attr.links == 2 && attr.ino != into,
            _ => attr.links == 1 || from.0 == to.0,
        };
        let is_directory = |attr: &Attr| attr.kind == Kind::Directory;
        let is_sure = can_move(&moved, to.0)
            && match (&target, mode) {
                (Some(target), _) if target.ino == moved.ino => false,
                (Some(target), RenameMode::Exchange) => can_move(target, from.0),
                (Some(target), RenameMode::Replace) if is_directory(target) => {
                    is_directory(&moved) && self.is_empty_directory(target.ino)
                }
                (Some(_), RenameMode::Replace) => !is_directory(&moved),
                (Some(_), RenameMode::NoReplace) | (None, RenameMode::Exchange) => false,
                (None, _) => true,
            };
        if !is_sure {
            return None;
        }
        let (target_ino, exchanges) =
            (target.as_ref().map(|it| it.ino), mode == RenameMode::Exchange);
        let inodes = [moved.ino, from.0, to.0].into_iter().chain(target_ino).collect();
        let promise = Promise { inodes, renamed: Some((moved.ino, target_ino)) };
        let queued = self.push(operation.clone(), promise);
        self.carry_kernel_names(from, to);
        let count = |attr: Option<&Attr>| i32::from(attr.is_some_and(is_directory));
        let (moving, displaced) = (count(Some(&moved)), count(target.as_ref()));
        self.change_name(to, Some(moved.ino), moving - displaced, queued);
        let swapped = target_ino.filter(|_| exchanges);
        self.change_name(
            from,
            swapped,
            if exchanges { displaced - moving } else { -moving },
            queued,
        );
        self.move_inode(moved.ino, (from.0, to.0), queued);
        match target {
            Some(target) if exchanges => self.move_inode(target.ino, (to.0, from.0), queued),
            Some(target) => self.drop_link(target.ino, is_directory(&target), queued),
            None => {}
        }
        Some(())
    }

    fn move_inode(&mut self, ino: Ino, (from, to): (Ino, Ino), queued: Queued) {
        self.change_inode(ino, queued, |_| ());
        self.recent_lookups.forget(ino);
        if from == to || self.inodes.get(ino).is_none_or(|inode| inode.is_own_key) {
            return;
        }
        let made_under = self.private_directory(ino).and(self.exclusive.granted(to));
        self.inodes
            .get_mut(ino)
            .into_iter()
            .for_each(|it| it.made_under = made_under.unwrap_or_default());
        self.cover(ino, to, self.leases.id(to).unwrap_or_default());
        self.losses.copy(ino, to);
    }

    fn set_plain_acl(
        &mut self,
        operation: &Operation,
        ino: Ino,
        acl: &[u8],
        now: Now,
    ) -> Option<()> {
        let permissions = Acl::parse(acl).filter(|acl| !acl.is_extended())?.mode();
        let mode = Some(self.attr(ino).ok()?.mode & !0o777 | permissions);
        self.set_attr(operation, ino, &AttrChange { mode, ..AttrChange::default() }, now)
    }

    fn set_attr(
        &mut self,
        operation: &Operation,
        ino: Ino,
        change: &AttrChange,
        now: Now,
    ) -> Option<()> {
        // An ACL must follow the mode, and a truncate needs the leader to trim the blocks.
        self.own_inode(ino, now).filter(|attr| !attr.has_xattrs && change.size.is_none())?;
        let key = self.inodes.get(ino)?.key(ino);
        let queued =
            self.push(operation.clone(), Promise { inodes: vec![ino, key], renamed: None });
        self.change_inode(ino, queued, |attr| {
            attr.mode = change.mode.map_or(attr.mode, |mode| mode & 0o7777);
            attr.mode &= if change.clear_privileges { !privileges(attr) } else { !0 };
            attr.uid = change.uid.unwrap_or(attr.uid);
            attr.gid = change.gid.unwrap_or(attr.gid);
            attr.atime = change.atime.unwrap_or(attr.atime);
            attr.mtime = change.mtime.unwrap_or(attr.mtime);
        });
        self.exclusive.note_change(key);
        Some(())
    }
}
