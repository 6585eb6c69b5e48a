//! Extra copies that this server has lent out. None outlives a change to its block.
//!
//! A loan ends no later than the lender's own lease, so a chain that goes on without the lender
//! has no loans to think of.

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
pub(super) struct Lent {
    /// When the holder is sure to have stopped, on this server's clock.
    ends: Duration,
    /// The map under which it was made.
    epoch: Epoch,
}

pub(super) type Loans = BTreeMap<BlockKey, BTreeMap<ServerId, Lent>>;

impl Replica {
    pub(crate) async fn grant_copy_lease(
        &self,
        holder: ServerId,
        borrow: &Borrow,
        holders: Vec<ServerId>,
    ) -> Result<(CopyLease, Bytes), Error> {
        let key = borrow.key;
        let _lock = self.locks.shared(key).await;
        let state = self.store.state(key).await?.ok_or(Error::NotReady)?;
        let mut bytes = Bytes::new();
        if borrow.held != Some(state.stamp) {
            let pages = 0..self.cluster.map().block_size.pages();
            bytes = self.store.read(key, pages).await?.ok_or(Error::NotReady)?.1;
        }

        // Held from the check to the entry, so that `oldest_serving_epoch` sees both or neither.
        let mut loans = self.loans.lock();
        let lasts = self.lease.remaining();
        let view = self.readable(key, borrow.epoch)?;
        let ends = self.lease.now() + lasts.mul_f64(LEASE_EXPIRY.div_duration_f64(LEASE));
        let lent = loans.entry(key).or_default();
        // If this reply is lost, the holder goes on with its earlier loan.
        let ends = lent.get(&holder).map_or(ends, |earlier| earlier.ends.max(ends));
        lent.insert(holder, Lent { ends, epoch: view.map.epoch });
        Ok((CopyLease { stamp: state.stamp, generation: state.generation, lasts, holders }, bytes))
    }

    /// Returns once no extra copy of the block serves reads. The caller keeps new loans away.
    pub(super) async fn recall_loans(&self, key: BlockKey) {
        let Some(lent) = self.loans.lock().get(&key).cloned() else { return };
        let recall = async |(holder, lent): (ServerId, Lent)| {
            let recall = Recall { key };
            let ended = async {
                while self.lease.now() < lent.ends {
                    sleep(lent.ends.saturating_sub(self.lease.now())).await;
                }
            };
            tokio::select! {
                biased;
                () = ended => {}
                Ok(()) = self.cluster.network().call(holder, &recall) => {}
            }
        };
        // Boxed, so that every write does not carry room for this rare wait.
        Box::pin(join_all(lent.into_iter().map(recall))).await;
        self.loans.lock().remove(&key);
    }

    /// Call it after renouncing the lease.
    pub(crate) async fn recall_all_copy_leases(&self) {
        let keys: Vec<_> = self.loans.lock().keys().copied().collect();
        join_all(keys.into_iter().map(|key| self.recall_loans(key))).await;
    }

    /// The oldest map under which this server may still be serving reads, itself or by a loan.
    pub(crate) fn oldest_serving_epoch(&self) -> Epoch {
        let epoch = self.cluster.map().epoch;
        let mut loans = self.loans.lock();
        let now = self.lease.now();
        loans.retain(|_, lent| {
            lent.retain(|_, lent| now < lent.ends);
            !lent.is_empty()
        });
        loans.values().flat_map(BTreeMap::values).map(|lent| lent.epoch).fold(epoch, Epoch::min)
    }
}
