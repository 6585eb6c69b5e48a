//! Fetches the next directories' listings while a program walks a tree.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::Shared;
use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::Kind;
use ringfs_common::wire::namespace::{Cookie, Listing};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::Metadata;
use crate::error::Result;

/// How many are fetched ahead.
const WINDOW: usize = 8;
/// A program that walks in another order than the listing's may go this far down the list.
const MAX_SKIPPED: usize = 64;
const MAX_EXPECTED: usize = 4096;
/// Someone who only looks around lists fewer in a row.
const LISTINGS_BEFORE_WALK: u32 = 3;
/// Longer than a failover.
const FETCH_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Walk {
    /// The directories that were seen in listings and have not been listed, depth first. Each with
    /// whether it has been considered for fetching.
    expected: VecDeque<(Ino, bool)>,
    last: Ino,
    /// In a row, that were expected.
    listings: u32,
    /// Each resolves when its fetch ends.
    fetching: HashMap<Ino, Shared<oneshot::Receiver<()>>>,
}

impl Walk {
    /// Returns the directories that may be worth fetching now.
    fn note_listing(&mut self, after: Cookie, listing: &Listing) -> Vec<Ino> {
        let (ino, is_start) = (listing.directory.ino, after == Cookie::default());
        if is_start {
            if std::mem::replace(&mut self.last, ino) == ino {
                return Vec::new();
            }
            let position = self.expected.iter().take(MAX_SKIPPED).position(|it| it.0 == ino);
            let was_expected = position.and_then(|it| self.expected.remove(it)).is_some();
            self.listings = if was_expected { self.listings.saturating_add(1) } else { 0 };
        }
        let directories = listing.entries.iter().filter(|it| it.attr.kind == Kind::Directory);
        directories.rev().for_each(|it| self.expected.push_front((it.attr.ino, false)));
        self.expected.truncate(MAX_EXPECTED);
        let count = if self.listings >= LISTINGS_BEFORE_WALK { WINDOW } else { 0 };
        let next = self.expected.iter_mut().take(count);
        next.filter_map(|(ino, is_seen)| (!std::mem::replace(is_seen, true)).then_some(*ino))
            .collect()
    }
}

impl Metadata {
    /// The entries that follow `after`, and a cookie that no present entry is past.
    pub async fn listing(self: &Arc<Self>, ino: Ino, after: Cookie) -> Result<(Listing, Cookie)> {
        let fetching = self.walk.lock().fetching.get(&ino).cloned();
        if let Some(fetching) = fetching {
            let _ = fetching.await;
        }
        let cached = self.cache().listing(ino, after);
        let (listing, last) = match cached {
            Some(listing) => listing,
            None => Box::pin(self.fetch_listing(ino, after)).await?,
        };
        let mut next = self.walk.lock().note_listing(after, &listing);
        next.retain(|&ino| self.cache().lacks_only_listing(ino));
        next.into_iter().for_each(|ino| self.list_ahead(ino));
        Ok((listing, last))
    }

    fn list_ahead(self: &Arc<Self>, ino: Ino) {
        let (metadata, (done, fetching)) = (self.clone(), oneshot::channel::<()>());
        self.walk.lock().fetching.insert(ino, fetching.shared());
        tokio::spawn(async move {
            let _ = timeout(FETCH_TIMEOUT, metadata.fetch_listing(ino, Cookie::default())).await;
            metadata.walk.lock().fetching.remove(&ino);
            drop(done);
        });
    }
}
