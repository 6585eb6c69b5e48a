//! Extra copies that this server has leased out. None outlives a change to its block.
//!
//! A copy lease ends no later than this server's own lease, so a chain that goes on without this
//! server has no copy leases to think of.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use ringfs_common::cluster::ids::{Epoch, ServerId};
use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::wire::Error;
use ringfs_common::wire::demand::{Borrow, CopyLease, Recall};
use tokio::time::sleep;

use super::Replica;
use crate::membership::lease::{LEASE, LEASE_EXPIRY};

#[derive(Clone, Copy)]
pub(super) struct GrantedCopyLease {
    /// When the holder is sure to have stopped, on this server's clock.
    ends: Duration,
    /// The map under which it was made.
    epoch: Epoch,
}

pub(super) type CopyLeases = BTreeMap<BlockKey, BTreeMap<ServerId, GrantedCopyLease>>;

impl Replica {
    pub(crate) async fn grant_copy_lease(
        &self,
        holder: ServerId,
        request: &Borrow,
        holders: Vec<ServerId>,
    ) -> Result<(CopyLease, Bytes), Error> {
        let key = request.key;
        let _lock = self.locks.shared(key).await;
        let state = self.store.state(key).await?.ok_or(Error::NotReady)?;
        let mut bytes = Bytes::new();
        if request.held != Some(state.stamp) {
            let pages = 0..self.cluster.map().block_size.pages();
            bytes = self.store.read(key, pages).await?.ok_or(Error::NotReady)?.1;
        }

        // Held from the check to the entry, so that `oldest_serving_epoch` sees both or neither.
        let mut copy_leases = self.copy_leases.lock();
        let lasts = self.lease.remaining();
        debug_assert!(lasts <= LEASE, "a copy lease is no longer than the server's own");
        let view = self.readable(key, request.epoch)?;
        if self.truncates.void_before(key) > Some(state.generation) {
            return Err(Error::NotReady);
        }
        let ends = self.lease.now() + lasts.mul_f64(LEASE_EXPIRY.div_duration_f64(LEASE));
        let granted = copy_leases.entry(key).or_default();
        // If this reply is lost, the holder goes on with its earlier lease.
        let ends = granted.get(&holder).map_or(ends, |earlier| earlier.ends.max(ends));
        granted.insert(holder, GrantedCopyLease { ends, epoch: view.map.epoch });
        Ok((CopyLease { stamp: state.stamp, generation: state.generation, lasts, holders }, bytes))
    }

    /// Returns once no extra copy of the block serves reads. The caller keeps new leases away.
    pub(super) async fn recall_copy_leases(&self, key: BlockKey) {
        let Some(granted) = self.copy_leases.lock().get(&key).cloned() else { return };
        let recall = async |(holder, granted): (ServerId, GrantedCopyLease)| {
            let recall = Recall { key };
            let ended = async {
                while self.lease.now() < granted.ends {
                    sleep(granted.ends.saturating_sub(self.lease.now())).await;
                }
            };
            tokio::select! {
                biased;
                () = ended => {}
                Ok(()) = self.cluster.network().call(holder, &recall) => {}
            }
        };
        // Boxed, so that every write does not carry room for this rare wait.
        Box::pin(join_all(granted.into_iter().map(recall))).await;
        self.copy_leases.lock().remove(&key);
    }

    /// Call it after renouncing the lease.
    pub(crate) async fn recall_all_copy_leases(&self) {
        let keys: Vec<_> = self.copy_leases.lock().keys().copied().collect();
        join_all(keys.into_iter().map(|key| self.recall_copy_leases(key))).await;
    }

    /// The oldest map under which this server may still be serving reads, itself or by an extra copy.
    pub(crate) fn oldest_serving_epoch(&self) -> Epoch {
        let epoch = self.cluster.map().epoch;
        let mut copy_leases = self.copy_leases.lock();
        let now = self.lease.now();
        copy_leases.retain(|_, granted| {
            granted.retain(|_, granted| now < granted.ends);
            !granted.is_empty()
        });
        copy_leases
            .values()
            .flat_map(BTreeMap::values)
            .map(|granted| granted.epoch)
            .fold(epoch, Epoch::min)
    }
}
