//! Lists directories. An entry's cookie is its offset, so changes neither skip nor repeat others.
//! Entries that are made during a listing are left out, so it ends whatever its reader does.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::Attr;
use ringfs_common::wire::namespace::{Cookie, Listing};

use super::Filesystem;
use super::names::not_found_if_stale;
use crate::error::Result;
use crate::metadata::Metadata;
use crate::open::HandleId;

pub struct Page {
    after: Cookie,
    /// The directory's last when the listing began.
    end: Cookie,
    pub listing: Listing,
}

impl Page {
    fn covers(&self, after: Cookie) -> bool {
        let has_more = self.listing.entries.last().is_some_and(|last| last.cookie > after);
        self.after <= after && (has_more || self.listing.is_last)
    }
}

pub struct Item<'a> {
    pub cookie: Cookie,
    pub name: &'a [u8],
    pub attr: &'a Attr,
    /// How long the kernel may keep the name and the attributes.
    pub ttl: Duration,
}

pub struct Listings {
    metadata: Arc<Metadata>,
    last_id: AtomicU64,
    /// The latest of each open directory that has been read.
    pages: Mutex<HashMap<HandleId, Arc<Page>>>,
}

impl Filesystem {
    /// The page with the entries that follow `after`.
    pub async fn read_directory(&self, ino: Ino, id: HandleId, after: Cookie) -> Result<Arc<Page>> {
        let page = self.listings.page(ino, id, after).await?;
        if after == Cookie::default() {
            self.note_access(ino).await;
        }
        Ok(page)
    }
}

impl Listings {
    pub(super) fn new(metadata: Arc<Metadata>) -> Self {
        Self { metadata, last_id: AtomicU64::new(0), pages: Mutex::default() }
    }

    pub fn open(&self, ino: Ino) -> HandleId {
        self.metadata.cache().note_arrived(ino);
        HandleId(self.last_id.fetch_add(1, Ordering::Relaxed) + 1)
    }

    pub fn close(&self, id: HandleId) {
        self.pages.lock().remove(&id);
    }

    async fn page(&self, ino: Ino, id: HandleId, after: Cookie) -> Result<Arc<Page>> {
        // A rewind must show what has changed since.
        let former = self.pages.lock().get(&id).filter(|_| after != Cookie::default()).cloned();
        if let Some(page) = former.as_ref().filter(|page| page.covers(after)) {
            return Ok(page.clone());
        }
        let (mut listing, last) =
            self.metadata.listing(ino, after).await.map_err(not_found_if_stale)?;
        let end = former.map_or(last, |page| page.end);
        let count = listing.entries.partition_point(|entry| entry.cookie <= end);
        listing.is_last |= count < listing.entries.len();
        listing.entries.truncate(count);
        let page = Arc::new(Page { after, end, listing });
        self.pages.lock().insert(id, page.clone());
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
        for entry in &entries[entries.partition_point(|entry| entry.cookie <= after)..] {
            let (cookie, name) = (entry.cookie, &entry.name.0[..]);
            if !takes_references {
                if add(Item { cookie, name, attr: &entry.attr, ttl: Duration::ZERO }) {
                    return;
                }
                continue;
            }
            let mut cache = self.metadata.cache();
            let Some(cached) = cache.listed_entry_for_kernel(directory.ino, entry) else {
                continue;
            };
            if add(Item { cookie, name, attr: &cached.attr, ttl: cached.ttl() }) {
                return cache.forget(cached.attr.ino, 1);
            }
        }
    }
}
