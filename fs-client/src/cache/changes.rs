//! Changes that the leader decides, and the answers to all operations.

use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::{Attr, Kind, Name};
use ringfs_common::wire::namespace::{FsError, Operation, RenameMode, TimedOperation};

use super::leases::{Moment, Ticket};
use super::names::Names;
use super::{Cache, Removal};
use crate::error::{CallError, Result};
use crate::session::{Entry, Position, Promise, Urgency};

/// The names that an operation changes.
pub fn names_of(operation: &Operation) -> Vec<(Ino, &Name)> {
    match operation {
        Operation::Create { parent, name: Some(name), .. }
        | Operation::Link { parent, name, .. }
        | Operation::Unlink { parent, name, .. }
        | Operation::RemoveDirectory { parent, name } => vec![(*parent, name)],
        Operation::Rename { parent, name, new_parent, new_name, .. }
        | Operation::RenameWithWhiteout { parent, name, new_parent, new_name, .. } => {
            vec![(*parent, name), (*new_parent, new_name)]
        }
        _ => Vec::new(),
    }
}

fn changes_data(operation: &Operation) -> Option<Ino> {
    match operation {
        Operation::Publish(publish) => Some(publish.ino),
        Operation::SetAttr { ino, change } => change.size.map(|_| *ino),
        _ => None,
    }
}

impl Cache {
    /// Queues an operation for the leader to decide, with the requests for leases that may pay.
    pub fn submit(
        &mut self,
        operation: &Operation,
    ) -> impl Future<Output = Result<Vec<Attr>>> + use<> {
        let names = names_of(operation);
        let mut directories: Vec<_> = names.iter().map(|&(parent, _)| parent).collect();
        if let Operation::SetAttr { ino, change } = operation
            && change.size.is_none()
            && let Some(inode) = self.inodes.get(*ino)
        {
            directories.extend(
                (inode.kind == Kind::Directory || !inode.is_own_key).then(|| inode.key(*ino)),
            );
        }
        for directory in directories {
            if self.exclusive.note_change(directory) {
                self.request_exclusive(directory);
                if matches!(operation, Operation::Unlink { .. } | Operation::RemoveDirectory { .. })
                {
                    self.next_to_be_emptied(directory)
                        .into_iter()
                        .for_each(|it| self.request_exclusive(it));
                }
            }
        }
        let made_directory = match operation {
            Operation::Create { new, .. } if new.kind == Kind::Directory => Some(new.ino),
            _ => None,
        };
        let (position, reply) = self.queue.push_with_reply(operation.clone(), None, Urgency::Later);
        // A new directory is about to be filled.
        made_directory.into_iter().for_each(|ino| self.request_exclusive(ino));
        if let [from, to] = names[..] {
            self.carry_kernel_names((from.0, &from.1.0), (to.0, &to.1.0));
        }
        names.into_iter().for_each(|(parent, name)| self.begin_name_change(parent, name, position));
        if let Operation::Link { ino, .. } = *operation {
            self.begin_link_change(ino, position);
        }
        self.queue.send_now();
        reply
    }

    /// To another parent.
    pub fn moves_directory(&self, operation: &Operation) -> bool {
        let is_directory = |&(parent, name): &(Ino, &Name)| {
            self.last_seen(parent, &name.0).is_some_and(|ino| self.kind(ino) == Ok(Kind::Directory))
        };
        matches!(names_of(operation)[..], [from, to] if from.0 != to.0 && [from, to].iter().any(is_directory))
    }

    pub(super) fn request_exclusive(&mut self, ino: Ino) {
        if self.has_valid_leases() && self.exclusive.may_request(ino) {
            self.leases.expect(ino);
            self.exclusive.request(ino);
        }
    }

    fn begin_name_change(&mut self, parent: Ino, name: &Name, position: Position) {
        self.leases.note_change(parent);
        let former = self.directories.change(parent, |names| {
            names.unsent_through = position;
            names.mark_unknown(&name.0, false).and_then(|entry| entry.ino())
        });
        former.into_iter().for_each(|ino| self.begin_link_change(ino, position));
    }

    /// The file may come under another lease, or within another client's reach.
    fn begin_link_change(&mut self, ino: Ino, position: Position) {
        self.recent_lookups.forget(ino);
        if let Some(inode) = self.inodes.get_mut(ino).filter(|it| it.kind != Kind::Directory) {
            inode.made_under = Default::default();
            self.relinked.insert(ino, position);
            self.mark_stale(ino);
        }
    }

    /// A rename moves the kernel's entries, with the time that they have left. The leader grants
    /// the lease that they move into.
    pub(super) fn carry_kernel_names(&mut self, from: (Ino, &[u8]), to: (Ino, &[u8])) {
        let until = |(parent, name): (Ino, &[u8])| {
            Some(self.directories.get(parent)?.entry(name)?.kernel_until)
        };
        let until = until(from).max(until(to)).unwrap_or_default();
        let now = self.leases.now().moment;
        for (parent, name) in [from, to] {
            let lease = self.leases.expect(parent);
            if until <= now {
                continue;
            }
            lease.note_lent(until);
            self.directories.change(parent, |names| {
                if names.entry(name).is_none() {
                    names.mark_unknown(name, true);
                }
                names.entry_mut(name).into_iter().for_each(|entry| entry.kernel_until = until);
            });
        }
    }

    /// Just before a batch is sent.
    pub fn begin_batch(&mut self, operations: &[TimedOperation]) -> Ticket {
        self.data_changes_in_flight =
            operations.iter().filter_map(|it| changes_data(&it.operation)).collect();
        self.leases.ticket()
    }

    /// Takes the answer to an operation of the batch that was sent at `ticket`.
    pub fn complete(&mut self, entry: &Entry, result: &Result<Vec<Attr>>, ticket: Ticket) {
        let operation = &entry.timed.operation;
        self.queue.finish_entry(entry.position);
        let attrs = result.as_deref().unwrap_or_default();
        if let Some(ino) = changes_data(operation) {
            self.note_own_data_change(ino, attrs.first());
        }
        if let (Some(promise), Err(error)) = (&entry.promise, result) {
            self.break_promise(operation, promise, error);
        }
        if let Err(CallError::Namespace(FsError::Busy(ino))) = *result {
            self.exclusive.contention.note_leased_to_other(ino);
        }
        attrs.iter().for_each(|attr| self.merge(attr));
        // Only now: this batch or an earlier one may have been granted its lease.
        for removed in attrs.iter().filter(|it| it.kind == Kind::Directory && it.links == 0) {
            self.leases.release(removed.ino);
        }
        match operation {
            &Operation::Acquire { ino } => {
                self.finish_request(ino, entry.position, attrs.first(), ticket)
            }
            _ if entry.promise.is_none() && result.is_ok() => {
                self.finish_names(entry, attrs, ticket)
            }
            _ => {}
        }
        // The kernel has been told that the call failed.
        if entry.promise.is_none() && entry.caller.as_ref().is_some_and(|caller| caller.is_closed())
        {
            attrs.iter().for_each(|attr| self.kernel.invalidate_attributes(attr.ino));
            for (parent, name) in names_of(operation) {
                drop(self.kernel.invalidate_name(parent, &name.0, Removal::Expire));
            }
        }
    }

    /// The kernel's pages have it already.
    fn note_own_data_change(&mut self, ino: Ino, result: Option<&Attr>) {
        if let Some(position) = self.data_changes_in_flight.iter().position(|&other| other == ino) {
            self.data_changes_in_flight.swap_remove(position);
        }
        if let Some((inode, attr)) = self.inodes.get_mut(ino).zip(result)
            && attr.data_version == inode.data_version.next()
        {
            inode.data_version = attr.data_version;
        }
    }

    fn finish_request(&mut self, ino: Ino, request: Position, attr: Option<&Attr>, ticket: Ticket) {
        if !self.exclusive.is_awaiting(ino, request) {
            return;
        }
        let Some(attr) = attr else { return self.exclusive.refuse(ino) };
        self.exclusive.grant(ino);
        // Otherwise the next query brings the shared lease, without which no change is made here.
        let Some(lease) = self.leases.take_grant_in_batch(ino, ticket) else { return };
        self.cover(ino, ino, lease);
        // Every change to its names would have raised it.
        if attr.version == Default::default() && self.directories.get(ino).is_none() {
            self.directories.change(ino, |names| *names = Names::empty(lease));
        }
    }

    fn finish_names(&mut self, entry: &Entry, attrs: &[Attr], ticket: Ticket) {
        let (operation, Some(first)) = (&entry.timed.operation, attrs.first()) else { return };
        let names = names_of(operation);
        let inos = match *operation {
            Operation::Create { .. } | Operation::Link { .. } => vec![Some(first.ino)],
            Operation::Unlink { .. } | Operation::RemoveDirectory { .. } => vec![None],
            // If both names were of one inode, nothing happened, and the reply names no directory.
            Operation::Rename { mode, .. } if attrs.len() > 1 => {
                let swapped = attrs.last().filter(|_| mode == RenameMode::Exchange);
                vec![swapped.map(|attr| attr.ino), Some(first.ino)]
            }
            Operation::RenameWithWhiteout { ref whiteout, .. } if attrs.len() > 1 => {
                vec![Some(whiteout.ino), Some(first.ino)]
            }
            _ => Vec::new(),
        };
        for ((parent, name), ino) in names.into_iter().zip(inos) {
            let is_last =
                self.directories.get(parent).is_some_and(|it| it.unsent_through <= entry.position);
            let lease = self.leases.held_since(parent, ticket).filter(|_| is_last);
            self.set_name((parent, &name.0), ino, None, lease);
            let Some(ino) = ino else {
                if entry.caller.as_ref().is_some_and(|caller| !caller.is_closed()) {
                    self.directories.change(parent, |names| {
                        names.entry_mut(&name.0).map(|entry| entry.kernel_until = Moment::default())
                    });
                }
                continue;
            };
            if self.kind(ino) != Ok(Kind::Directory) {
                self.losses.copy(ino, parent);
                if let (Operation::Create { .. }, Some(lease)) = (operation, lease) {
                    self.take_new_file(ino, parent, lease, ticket);
                }
            }
        }
    }

    fn take_new_file(&mut self, ino: Ino, parent: Ino, lease: super::LeaseId, ticket: Ticket) {
        if self.leases.is_unchanged_since(ino, ticket) {
            self.cover(ino, parent, lease);
            let made_under = self.exclusive.granted(parent).unwrap_or_default();
            self.inodes.get_mut(ino).into_iter().for_each(|inode| inode.made_under = made_under);
        }
    }

    /// The leader has refused what a program was told is done.
    fn break_promise(&mut self, operation: &Operation, promise: &Promise, error: &CallError) {
        let is_moot = match operation {
            // Another client removed the name first, which comes to the same.
            Operation::Unlink { .. } | Operation::RemoveDirectory { .. } => {
                *error == FsError::NotFound.into()
            }
            Operation::Publish(publish) => self.attr(publish.ino).is_ok_and(|attr| attr.links == 0),
            _ => false,
        };
        for &ino in &promise.inodes {
            let parent =
                self.inodes.get(ino).filter(|it| it.kind != Kind::Directory).map(|it| it.parent);
            if !is_moot {
                self.losses.record(ino, error);
                // No descriptor may be left to report it.
                parent.into_iter().for_each(|parent| self.losses.record(parent, error));
            }
            self.mark_stale(ino);
        }
        names_of(operation).into_iter().for_each(|(parent, _)| self.distrust_names(parent));
    }

    /// They have the effect of a change that was not made.
    pub fn distrust_names(&mut self, ino: Ino) {
        self.exclusive.release(ino);
        self.leases.note_change(ino);
        let (now, unsent) = (self.leases.now().moment, self.unsent_through(ino));
        let in_kernel = self.directories.change(ino, |names| {
            names.unsent_through = names.unsent_through.max(unsent);
            names.mark_all_unknown(now)
        });
        for name in in_kernel {
            drop(self.kernel.invalidate_name(ino, &name, Removal::Expire));
        }
    }
}
