//! Lists directories. An entry's cookie is its offset, so changes neither skip nor repeat others.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::Attr;
use ringfs_common::wire::namespace::{Cookie, FsError, Listing, ReadDir, Step};
use tokio::time::Instant;

use super::handles::HandleId;
use super::table::CACHE_TTL;
use super::{Caller, Filesystem};
use crate::error::{CallError, Result};

/// A directory is often opened only to be synced, or as the start of a path.
const FIRST_PAGE_ENTRIES: u32 = 128;

pub struct Page {
    after: Cookie,
    pub listing: Listing,
    pub requested_at: Instant,
    /// This client's count of changes to the directory, before the page was asked for.
    changes: u32,
}

pub struct Directory {
    pub ino: Ino,
    /// The latest page, and whether any of it has been listed.
    page: Mutex<(Arc<Page>, bool)>,
}

pub struct Item<'a> {
    pub cookie: Cookie,
    pub name: &'a [u8],
    pub attr: &'a Attr,
    /// How long the kernel may keep the name and the attributes.
    pub ttl: Duration,
}

impl Page {
    fn covers(&self, after: Cookie) -> bool {
        let has_more = self.listing.entries.last().is_some_and(|last| last.cookie > after);
        self.after <= after && (has_more || self.listing.is_last)
    }
}

impl Filesystem {
    pub(super) async fn fetch_page(&self, ino: Ino, after: Cookie, via: Vec<Step>) -> Result<Page> {
        let changes = self.table.lock().inode(ino)?.changes;
        self.wait_for_queued(ino).await;
        let limit =
            if after == Cookie::default() { FIRST_PAGE_ENTRIES } else { ReadDir::MAX_ENTRIES };
        let call = ReadDir { session: self.session.id, ino, after, limit, via };
        let (checked, requested_at) = self.query(&call, Duration::ZERO).await?;
        let listing = self.current(checked, &call.via)?;
        self.table.lock().merge_attr(&listing.directory, requested_at);
        Ok(Page { after, listing, requested_at, changes })
    }

    /// The first page is fetched now, because only an open can make the kernel walk the path again.
    pub async fn open_directory(&self, caller: Caller, ino: Ino) -> Result<HandleId> {
        let via = self.steps_for_open(caller, ino);
        let page = match self.fetch_page(ino, Cookie::default(), via).await {
            Err(CallError::Namespace(FsError::Stale)) if self.is_removed(ino) => {
                self.empty_page(ino)?
            }
            page => self.note_retry(caller, page)?,
        };
        let id = self.handles.new_id();
        let directory = Directory { ino, page: Mutex::new((Arc::new(page), false)) };
        self.handles.directories.write().insert(id, Arc::new(directory));
        Ok(id)
    }

    /// A directory that this client has removed can still be somebody's working directory.
    fn is_removed(&self, ino: Ino) -> bool {
        self.table.lock().inode(ino).is_ok_and(|inode| inode.attr.links == 0)
    }

    fn empty_page(&self, ino: Ino) -> Result<Page> {
        let directory = self.table.lock().inode(ino)?.attr.clone();
        let listing = Listing { directory, parent: ino, entries: Vec::new(), is_last: true };
        Ok(Page { after: Cookie::default(), listing, requested_at: Instant::now(), changes: 0 })
    }

    pub fn close_directory(&self, id: HandleId) {
        self.handles.directories.write().remove(&id);
    }

    /// The page with the entries that follow `after`.
    pub async fn page(&self, id: HandleId, after: Cookie) -> Result<Arc<Page>> {
        let directory =
            self.handles.directories.read().get(&id).cloned().ok_or(CallError::BadHandle)?;
        let changes = self.table.lock().inode(directory.ino)?.changes;
        {
            let (page, was_listed) = &mut *directory.page.lock();
            // A rewind must show what has changed since.
            let is_outdated = std::mem::replace(was_listed, true)
                || page.changes != changes
                || page.requested_at.elapsed() > CACHE_TTL;
            if page.covers(after) && !(after == Cookie::default() && is_outdated) {
                return Ok(page.clone());
            }
        }
        let page = match self.fetch_page(directory.ino, after, Vec::new()).await {
            Err(CallError::Namespace(FsError::Stale)) => return Err(FsError::NotFound.into()),
            page => Arc::new(page?),
        };
        directory.page.lock().0 = page.clone();
        Ok(page)
    }

    /// Offers entries until `add` says that it is full. With `takes_references`, the kernel gets a
    /// reference to each that it takes.
    pub fn list(
        &self,
        page: &Page,
        after: Cookie,
        takes_references: bool,
        mut add: impl FnMut(Item<'_>) -> bool,
    ) {
        let Listing { directory, parent, entries, .. } = &page.listing;
        let parent = Attr { ino: *parent, ..directory.clone() };
        for (cookie, name, attr) in [(Cookie(1), &b"."[..], directory), (Cookie(2), b"..", &parent)]
        {
            if cookie > after && add(Item { cookie, name, attr, ttl: Duration::ZERO }) {
                return;
            }
        }
        let is_session_valid = self.session.is_valid();
        for entry in &entries[entries.partition_point(|entry| entry.cookie <= after)..] {
            let mut item = Item {
                cookie: entry.cookie,
                name: &entry.name.0,
                attr: &entry.attr,
                ttl: Duration::ZERO,
            };
            if !takes_references {
                if add(item) {
                    return;
                }
                continue;
            }
            let mut table = self.table.lock();
            table.merge_attr(&entry.attr, page.requested_at);
            // A name that this client may have changed since must be looked up before it is used.
            let is_current =
                table.inode(directory.ino).is_ok_and(|inode| inode.changes == page.changes);
            // The entry outlives the listing, and must not keep the whole reply in memory.
            let via = is_current.then(|| (directory.ino, item.name.into()));
            let Ok(cached) = table.entry_for_kernel(entry.attr.ino, via, is_session_valid) else {
                continue;
            };
            item.attr = &cached.attr;
            item.ttl = cached.ttl.min(CACHE_TTL.saturating_sub(page.requested_at.elapsed()));
            if add(item) {
                return table.forget(entry.attr.ino, 1);
            }
        }
    }
}
