//! Frees the blocks of chains that this server no longer belongs to.

use std::time::Duration;

use futures::future::join_all;
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::cluster::placement::{BlockKey, ChainId};
use tokio::time::{sleep, timeout};

use super::Repair;
use crate::store::StoreError;

/// Removals in one batch share a flush.
const BATCH: usize = 256;
/// Maps come in bursts during a repair, and nothing waits for the space.
const PAUSE: Duration = Duration::from_millis(500);
/// A write that was under way when this server left a chain may land after the scan.
const RESCAN: Duration = Duration::from_secs(30);

impl Repair {
    pub(super) async fn keep_evicting(&self) {
        let replica = &self.replica;
        loop {
            replica.lease.valid().await;
            let map = replica.cluster.map();
            for id in replica.store.chains().into_iter().filter(|&id| self.is_surplus(&map, id)) {
                // A failed store ends the process.
                let _ = self.evict_chain(id).await;
            }
            sleep(PAUSE).await;
            let _ = timeout(RESCAN, replica.cluster.map_at(map.epoch.next())).await;
        }
    }

    /// A stale copy is kept for as long as the chain is short of one.
    fn is_surplus(&self, map: &ClusterMap, id: ChainId) -> bool {
        map.chain(id).is_none_or(|chain| {
            chain.members().all(|member| member != self.replica.me) && map.is_complete(id)
        })
    }

    async fn evict_chain(&self, id: ChainId) -> Result<(), StoreError> {
        while self.is_surplus(&self.replica.cluster.map(), id) {
            let blocks = self.replica.store.list_chain(id, None, BATCH).await?;
            if blocks.is_empty() {
                break;
            }
            let evictions = join_all(blocks.into_iter().map(|(key, _)| self.evict(key))).await;
            evictions.into_iter().collect::<Result<(), _>>()?;
        }
        Ok(())
    }

    async fn evict(&self, key: BlockKey) -> Result<(), StoreError> {
        let _block = self.replica.locks.exclusive(key).await;
        let _evicting = self.evicting.read().await;
        if self.is_surplus(&self.replica.cluster.map(), key.chain()) {
            self.replica.store.remove(key).await?;
        }
        Ok(())
    }
}
