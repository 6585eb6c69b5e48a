//! A fair read-write lock for each block in use.

use std::collections::{BTreeMap, btree_map};
use std::ops::RangeInclusive;
use std::sync::Arc;

use parking_lot::Mutex;
use ringfs_common::cluster::placement::BlockKey;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A reader takes one permit, and a writer all of them.
const PERMITS: u32 = 1 << 20;

struct Entry {
    permits: Arc<Semaphore>,
    /// Holders and waiters.
    users: usize,
}

#[derive(Default)]
pub struct BlockLocks(Mutex<BTreeMap<BlockKey, Entry>>);

/// Keeps changes away from a block.
pub struct Shared<'a> {
    locks: &'a BlockLocks,
    key: BlockKey,
    permit: Option<OwnedSemaphorePermit>,
}

/// The right to change a block.
pub struct Exclusive<'a>(Shared<'a>);

impl BlockLocks {
    pub async fn shared(&self, key: BlockKey) -> Shared<'_> {
        self.acquire(key, 1).await
    }

    pub async fn exclusive(&self, key: BlockKey) -> Exclusive<'_> {
        Exclusive(self.acquire(key, PERMITS).await)
    }

    /// `None` if anybody holds the block or waits for it.
    pub(super) fn try_exclusive(&self, key: BlockKey) -> Option<Exclusive<'_>> {
        let mut entries = self.0.lock();
        let btree_map::Entry::Vacant(vacant) = entries.entry(key) else { return None };
        let permits = Arc::new(Semaphore::new(PERMITS as usize));
        let permit = permits.clone().try_acquire_many_owned(PERMITS).ok();
        vacant.insert(Entry { permits, users: 1 });
        Some(Exclusive(Shared { locks: self, key, permit }))
    }

    /// The blocks that somebody holds or waits for.
    pub fn in_use(&self, keys: RangeInclusive<BlockKey>) -> Vec<BlockKey> {
        self.0.lock().range(keys).map(|(&key, _)| key).collect()
    }

    async fn acquire(&self, key: BlockKey, count: u32) -> Shared<'_> {
        let permits = {
            let mut entries = self.0.lock();
            let fresh = || Entry { permits: Arc::new(Semaphore::new(PERMITS as usize)), users: 0 };
            let entry = entries.entry(key).or_insert_with(fresh);
            entry.users += 1;
            entry.permits.clone()
        };
        // Made before the wait, so that a caller who gives up is counted out too.
        let mut guard = Shared { locks: self, key, permit: None };
        guard.permit = Some(permits.acquire_many_owned(count).await.expect("never closed"));
        guard
    }
}

impl Exclusive<'_> {
    pub fn key(&self) -> BlockKey {
        self.0.key
    }
}

impl Drop for Shared<'_> {
    fn drop(&mut self) {
        self.permit = None;
        let mut entries = self.locks.0.lock();
        let entry = entries.get_mut(&self.key).expect("an entry lasts as long as its users");
        entry.users -= 1;
        if entry.users == 0 {
            entries.remove(&self.key);
        }
    }
}
