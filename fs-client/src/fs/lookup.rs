//! From a name to its inode.

use std::time::Duration;

use bytes::Bytes;
use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::{Attr, Kind, MAX_NAME_BYTES, Name};
use ringfs_common::wire::namespace::{Checked, FsError, Lookup, ReadLink, Step};
use tokio::time::{Instant, timeout};

use super::names::EntryKey;
use super::table::PinnedInode;
use super::{CachedAttr, Caller, Filesystem};
use crate::error::{CallError, Result};

/// Dropping a name takes its directory's lock, which the caller itself may hold.
const INVALIDATION_TIMEOUT: Duration = Duration::from_millis(100);

/// How a program named an inode, as far as the kernel tells.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AccessedBy {
    Path,
    Descriptor,
    Either,
    /// A truncate to nothing: by path, or as the last step of an open.
    TruncateToZero,
    /// By path, to give it another name.
    Link,
}

/// How far a caller's second attempt has come. The kernel makes no third.
#[derive(Clone, PartialEq, Eq)]
pub enum Retry {
    /// Its lookup of this name was turned away as a renewal. It may have been none: an invalidation
    /// that waited for the directory's lock can drop a name that the kernel was given since.
    Renewing(EntryKey),
    /// It was turned away on its path. If that was a `stat`, its next call is no retry at all.
    Walking,
    /// Its open or its change was turned away, and comes again next.
    Opening,
    /// It has opened this file. With `O_TRUNC` a truncate follows, which looks like one by path.
    Opened(Ino),
    /// Its link was turned away. Unlike other calls, that goes on after a name is not found.
    Linking(Ino),
}

impl Filesystem {
    pub async fn lookup(&self, caller: Caller, parent: Ino, name: Name) -> Result<CachedAttr> {
        if name.0.len() > MAX_NAME_BYTES {
            return Err(FsError::NameTooLong.into());
        }
        self.resolve_renewal(caller, parent, &name);
        let found = self.find(caller, parent, &name).await?;
        let _pinned = found.map(|ino| PinnedInode::new(&self.table, ino));
        if let Some(ino) = found {
            self.check_other_names(caller, ino, (parent, &name)).await?;
            self.invalidate_former_parent(caller, ino, parent).await?;
        }
        let mut table = self.table.lock();
        let Some(ino) = found else {
            if !matches!(table.retrying.get(&caller.pid), Some((Retry::Linking(_), _))) {
                table.retrying.remove(&caller.pid);
            }
            return Err(FsError::NotFound.into());
        };
        table.mark_replaced(parent, &name, ino);
        table.entry_for_kernel(ino, Some((parent, name)), self.session.is_valid())
    }

    /// After a failed renewal the kernel asks for the same name again. If it asks for another, the
    /// error ended its first attempt, and this is the second.
    fn resolve_renewal(&self, caller: Caller, parent: Ino, name: &Name) {
        let retrying = &mut self.table.lock().retrying;
        let Some((Retry::Renewing(key), _)) = retrying.get(&caller.pid) else { return };
        if (key.0, &key.1) == (parent, name) {
            retrying.remove(&caller.pid);
        } else {
            retrying.insert(caller.pid, (Retry::Walking, Instant::now()));
        }
    }

    /// The kernel reports success for a rename between two names of one inode, without asking. So
    /// it must not learn a new name while it has an old one cached: it may be about to repeat
    /// another client's rename.
    async fn check_other_names(
        &self,
        caller: Caller,
        child: Ino,
        found: (Ino, &Name),
    ) -> Result<()> {
        let others: Vec<_> = {
            let mut table = self.table.lock();
            let others = table.inode(child)?.names.live();
            let others = others.filter(|(parent, name)| (*parent, name) != found);
            others.map(|(parent, name)| Step { parent, name, child }).collect()
        };
        let Checked::Moved(moved) = self.ask_about_steps(&others).await? else { return Ok(()) };
        let is_renaming = self.kernel.is_renaming(caller.pid);
        let mut table = self.table.lock();
        // A second attempt is the last, and has asked for every name afresh.
        let is_retry = matches!(table.retrying.get(&caller.pid), Some((Retry::Walking, _)));
        let must_fail = is_renaming && !is_retry;
        if must_fail && table.remove_name_from_all(found.0, found.1) {
            let renewing = Retry::Renewing((found.0, found.1.clone()));
            table.retrying.insert(caller.pid, (renewing, Instant::now()));
            return Err(CallError::MovedInRenewal);
        }
        for step in moved.iter().filter_map(|&position| others.get(position as usize)) {
            table.inode(child)?.names.mark_invalidated(step.parent, &step.name);
            self.kernel.invalidate_name(step.parent, &step.name);
        }
        if must_fail { Err(CallError::Moved) } else { Ok(()) }
    }

    /// The kernel moves a directory's one entry to a new parent only if it gets the former parent's
    /// lock at once, and otherwise gives ESTALE. Our invalidations take that lock, so they go first.
    async fn invalidate_former_parent(&self, caller: Caller, ino: Ino, parent: Ino) -> Result<()> {
        let (former, is_invalidated) = {
            let mut table = self.table.lock();
            let inode = table.inode(ino)?;
            if inode.attr.kind != Kind::Directory || inode.lookups == 0 {
                return Ok(());
            }
            let former = inode.names.cached(Kind::Directory).next();
            let is_invalidated =
                |(parent, name): &EntryKey| inode.names.is_live(*parent, name).is_none();
            let is_invalidated = former.as_ref().is_some_and(is_invalidated);
            (former, is_invalidated)
        };
        let has_stayed = former.as_ref().is_some_and(|former| former.0 == parent);
        if !has_stayed && !self.kernel.is_renaming(caller.pid) {
            if let Some((parent, name)) = former.filter(|_| !is_invalidated) {
                self.kernel.invalidate_name(parent, &name);
            }
            let _ = timeout(INVALIDATION_TIMEOUT, self.kernel.names_invalidated()).await;
        }
        Ok(())
    }

    /// An inode that it returns is in the table.
    pub(super) async fn find(
        &self,
        caller: Caller,
        parent: Ino,
        name: &Name,
    ) -> Result<Option<Ino>> {
        loop {
            let (via, changes, lease_id, must_wait) = {
                let table = &mut *self.table.lock();
                let lease =
                    self.usable_lease(table, parent).map(|lease| (lease.id, lease.find(name)));
                let (lease_id, known) = lease.unzip();
                let must_wait = match known {
                    Some(Some(None)) => return Ok(None),
                    Some(Some(Some(ino))) if table.remaining_ttl(ino, true).is_some() => {
                        return Ok(Some(ino));
                    }
                    // No queued operation touches a name that the lease does not know.
                    Some(None) => false,
                    _ => table.has_queued(parent),
                };
                let is_retry = matches!(table.retrying.get(&caller.pid), Some((Retry::Opening, _)));
                let via = if is_retry { Vec::new() } else { table.steps(parent) };
                (via, table.inode(parent)?.changes, lease_id, must_wait)
            };
            if must_wait {
                self.session.drain().await;
            }
            let call = Lookup { session: self.session.id, parent, name: name.clone(), via };
            let (checked, requested_at) = self.query(&call, Duration::ZERO).await?;
            if let Checked::Moved(moved) = &checked {
                let table = &mut *self.table.lock();
                if !table.is_any_live(&call.via, moved) {
                    // The kernel has not come that way, so the caller starts inside what has moved.
                    table.drop_moved(&call.via, moved);
                    if table.steps(parent) != call.via {
                        continue;
                    }
                } else if table.remove_name_from_all(parent, name) {
                    // The steps stay, so that the next attempt fails too.
                    return Err(CallError::MovedInRenewal);
                }
            }
            let attr = self.current(checked, &call.via)?;

            let table = &mut *self.table.lock();
            attr.iter().for_each(|attr| table.merge_attr(attr, requested_at));
            let ino = attr.map(|attr| attr.ino);
            let is_unchanged = table.inode(parent)?.changes == changes;
            match self.usable_lease(table, parent).filter(|lease| Some(lease.id) == lease_id) {
                Some(lease) if is_unchanged => lease.record_lookup(name.clone(), ino),
                Some(lease) if lease.find(name).is_some_and(|known| known != ino) => continue,
                _ => {}
            }
            return Ok(ino);
        }
    }

    pub(super) fn current<T>(&self, checked: Checked<T>, via: &[Step]) -> Result<T> {
        match checked {
            Checked::Current(found) => Ok(found),
            Checked::Moved(positions) => {
                self.table.lock().drop_moved(via, &positions);
                Err(CallError::Moved)
            }
        }
    }

    /// The steps to check for an open, or none if the kernel has just walked them afresh.
    pub(super) fn steps_for_open(&self, caller: Caller, ino: Ino) -> Vec<Step> {
        let mut table = self.table.lock();
        let mut steps = table.steps(ino);
        let Some((retry, _)) = table.retrying.remove(&caller.pid) else { return steps };
        match retry {
            Retry::Renewing(_) | Retry::Opened(_) | Retry::Linking(_) => return steps,
            Retry::Opening => steps.clear(),
            // It has just looked a name up, so the inode's other names are beside the point.
            Retry::Walking => {
                let newest = steps.iter().rfind(|step| step.child == ino).cloned();
                let above =
                    newest.iter().flat_map(|step| table.steps(step.parent)).collect::<Vec<_>>();
                steps = newest.into_iter().chain(above).collect();
            }
        }
        table.retrying.insert(caller.pid, (Retry::Opened(ino), Instant::now()));
        steps
    }

    /// For any call that is answered with ESTALE.
    pub fn note_stale(&self, pid: u32) {
        let retrying = &mut self.table.lock().retrying;
        if !matches!(retrying.get(&pid), Some((Retry::Opening | Retry::Linking(_), _))) {
            retrying.insert(pid, (Retry::Walking, Instant::now()));
        }
    }

    /// The kernel tries a stale open only once more, so that attempt must not fail for a name that
    /// moves again meanwhile.
    pub(super) fn note_retry<T>(&self, caller: Caller, opened: Result<T>) -> Result<T> {
        if let Err(CallError::Moved | CallError::Namespace(FsError::Stale)) = opened {
            self.table.lock().retrying.insert(caller.pid, (Retry::Opening, Instant::now()));
        }
        opened
    }

    async fn ask_about_steps(&self, via: &[Step]) -> Result<Checked<Option<Attr>>> {
        let Some(Step { parent, name, child }) = via.first().cloned() else {
            return Ok(Checked::Current(None));
        };
        self.wait_for_queued(child).await;
        let call = Lookup { session: self.session.id, parent, name, via: via.to_vec() };
        Ok(self.query(&call, Duration::ZERO).await?.0)
    }

    async fn check_steps(&self, via: Vec<Step>) -> Result<()> {
        self.current(self.ask_about_steps(&via).await?, &via).map(drop)
    }

    /// The steps to a directory that need checking. Nothing above a leased one can move.
    fn unleased_steps(&self, ino: Ino) -> Vec<Step> {
        let table = &mut *self.table.lock();
        if self.usable_lease(table, ino).is_some() { Vec::new() } else { table.steps(ino) }
    }

    /// Whether the names by which the kernel may reach a directory still lead to it.
    pub(super) async fn is_path_current(&self, ino: Ino) -> bool {
        matches!(self.ask_about_steps(&self.unleased_steps(ino)).await, Ok(Checked::Current(_)))
    }

    /// Before a change to an inode that the kernel may have reached by a name that has moved.
    pub async fn check_path(
        &self,
        caller: Caller,
        ino: Ino,
        accessed_by: AccessedBy,
    ) -> Result<()> {
        let is_open =
            || self.table.lock().opened.contains_key(&ino) || self.handles.is_listing(ino);
        // A call on a descriptor is not tried again, and means the inode wherever it now is.
        if accessed_by == AccessedBy::Descriptor
            || accessed_by == AccessedBy::Either && is_open()
            || self.is_private(ino)
        {
            return Ok(());
        }
        let is_last_attempt = match self.table.lock().retrying.get(&caller.pid) {
            Some(&(Retry::Opened(opened), _)) => {
                accessed_by == AccessedBy::TruncateToZero && opened == ino
            }
            Some(&(Retry::Linking(linked), _)) => accessed_by == AccessedBy::Link && linked == ino,
            _ => false,
        };
        if is_last_attempt && (accessed_by == AccessedBy::Link || is_open()) {
            self.table.lock().retrying.remove(&caller.pid);
            return Ok(());
        }
        let checked = self.check_steps(self.steps_for_open(caller, ino)).await;
        if accessed_by == AccessedBy::Link && checked == Err(CallError::Moved) {
            self.table.lock().retrying.insert(caller.pid, (Retry::Linking(ino), Instant::now()));
            return checked;
        }
        self.note_retry(caller, checked)
    }

    /// Likewise for a name in a directory.
    pub(super) async fn check_directory(&self, ino: Ino) -> Result<()> {
        self.check_steps(self.unleased_steps(ino)).await
    }

    pub async fn read_link(&self, ino: Ino) -> Result<Bytes> {
        self.wait_for_queued(ino).await;
        Ok(self.query(&ReadLink { ino }, Duration::ZERO).await?.0)
    }
}
