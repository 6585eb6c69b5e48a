//! Blocks whose copies may differ, because a change to them was cut short.

use std::ops::RangeInclusive;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use ringfs_common::cluster::ids::Epoch;
use ringfs_common::cluster::placement::{BlockKey, ChainId};
use ringfs_common::wire::block::Settle;
use tokio::time::{sleep, timeout};

use super::Replica;
use super::locks::Exclusive;

/// The client's own retry usually settles a block within this time.
const FIRST_PAUSE: Duration = Duration::from_millis(20);
/// For a block that cannot settle, such as while a member's disk is full.
const MAX_PAUSE: Duration = Duration::from_secs(1);
const SETTLES_AT_ONCE: usize = 16;

impl Replica {
    pub fn unsettled_blocks(&self) -> usize {
        self.unsettled.lock().len()
    }

    pub(crate) fn is_unsettled(&self, key: BlockKey) -> bool {
        self.unsettled.lock().contains(&key)
    }

    /// Whether a block of the chain is unsettled, or is about to be. A change that began in an
    /// earlier epoch may have been read elsewhere, and is in no listing until it lands.
    pub(crate) fn has_unsettled(&self, chain: ChainId, epoch: Epoch) -> bool {
        self.applying.lock().iter().any(|(key, &began)| began < epoch && key.chain() == chain)
            || self.unsettled.lock().iter().any(|key| key.chain() == chain)
    }

    /// The blocks that other members may hold in another state than this one does.
    pub(crate) fn in_doubt(&self, keys: RangeInclusive<BlockKey>) -> Vec<BlockKey> {
        // In this order, because a change that fails marks its block before it lets go of the lock.
        let mut found = self.locks.in_use(keys.clone());
        found.extend(self.unsettled.lock().range(keys));
        found
    }

    pub(super) fn set_unsettled(&self, lock: &Exclusive<'_>, is_unsettled: bool) {
        let mut unsettled = self.unsettled.lock();
        if !is_unsettled {
            unsettled.remove(&lock.key());
        } else if unsettled.insert(lock.key()) {
            self.newly_unsettled.notify_one();
        }
    }

    /// Asks the head of each unsettled block to settle it. Never returns.
    pub async fn keep_settling(&self) {
        loop {
            self.newly_unsettled.notified().await;
            let mut pause = FIRST_PAUSE;
            while self.unsettled_blocks() > 0 {
                sleep(FIRST_PAUSE).await;
                let epoch = self.cluster.map().epoch;
                let keys: Vec<_> = self.unsettled.lock().iter().copied().collect();
                stream::iter(keys)
                    .for_each_concurrent(SETTLES_AT_ONCE, |key| self.ask_head(key))
                    .await;
                let _ = timeout(pause, self.cluster.map_at(epoch.next())).await;
                pause = MAX_PAUSE.min(pause * 2);
            }
        }
    }

    /// Success shows as a change that passes through this member and clears the mark.
    async fn ask_head(&self, key: BlockKey) {
        if !self.is_unsettled(key) {
            return;
        }
        let id = key.chain();
        let map = self.cluster.map();
        match map.chain(id).filter(|chain| chain.current.contains(&self.me)) {
            Some(chain) => {
                let Some(head) = chain.head() else { return };
                let settle = Settle { key, epoch: chain.epoch };
                let _ = self.call_member(head, (id, chain.epoch), &settle, Bytes::new()).await;
            }
            None => self.forget_if_outside(key).await,
        }
    }

    /// A server outside the chain compares all its blocks before it is back in. A joining one may
    /// be past that, so it keeps the mark until it is current.
    async fn forget_if_outside(&self, key: BlockKey) {
        let lock = self.locks.exclusive(key).await;
        let map = self.cluster.map();
        if map.chain(key.chain()).is_none_or(|chain| chain.members().all(|s| s != self.me)) {
            self.set_unsettled(&lock, false);
        }
    }
}
