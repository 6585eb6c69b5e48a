//! Frees the blocks of chains that this server no longer belongs to.

use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use ringfs_common::cluster::ids::{Epoch, ServerId};
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::cluster::placement::{BlockKey, ChainId};
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{ListChain, Page, Stamp};
use ringfs_common::wire::health::GetDamage;
use ringfs_common::wire::salvage::SetAsideReason;
use ringfs_common::wire::scrub::VerifyBlock;
use tokio::time::{sleep, timeout};

use super::Repair;
use super::listings::{ComparedPage, compare};
use super::unmatched::for_each_block;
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
            let mut has_failed = false;
            for id in replica.store.chains().into_iter().filter(|&id| self.is_surplus(&map, id)) {
                has_failed |= self.evict_chain(id).await.is_err();
            }
            sleep(PAUSE).await;
            if !has_failed {
                let _ = timeout(RESCAN, replica.cluster.map_at(map.epoch.next())).await;
            }
        }
    }

    /// A stale copy is kept for as long as the chain is short of one.
    fn is_surplus(&self, map: &ClusterMap, id: ChainId) -> bool {
        map.chain(id).is_none_or(|chain| {
            chain.members().all(|member| member != self.replica.me) && map.is_complete(id)
        })
    }

    /// A block is erased if the chain's head has it as new and knows of no damage, or lacks it as the namespace expects.
    /// Any other is set aside.
    async fn evict_chain(&self, id: ChainId) -> Result<(), Error> {
        let mut after = None;
        loop {
            let map = self.replica.cluster.map();
            if !self.is_surplus(&map, id) {
                return Ok(());
            }
            let head = map.chain(id).and_then(|chain| Some((chain.head()?, chain.epoch)));
            let page = match head {
                Some((head, epoch)) => {
                    self.compare_with(head, ListChain { chain: id, epoch, after }).await?
                }
                None => {
                    compare(&self.replica.store.list_chain(id, after, ListChain::PAGE).await?, &[])
                }
            };
            let damaged = match head {
                Some((head, epoch)) => self.damaged_on(head, (id, epoch), &page).await?,
                None => Vec::new(),
            };
            let (mut evictions, mut absent) = (Vec::new(), Vec::new());
            for (key, stamps) in page.blocks {
                let Some(ours) = stamps.ours else { continue };
                match stamps.theirs {
                    _ if damaged.contains(&key) => {
                        evictions.push((key, ours, Some(SetAsideReason::Doubtful)))
                    }
                    Some(theirs) if theirs >= ours => evictions.push((key, ours, None)),
                    None if head.is_some() => absent.push((key, ours)),
                    _ => evictions.push((key, ours, Some(SetAsideReason::Freed))),
                }
            }
            let needs = self.needs(&absent.iter().map(|&(key, _)| key).collect::<Vec<_>>()).await?;
            let judged = absent.into_iter().zip(needs);
            evictions
                .extend(judged.map(|((key, stamp), need)| (key, stamp, need.reason_to_keep())));
            let (kept, erased): (Vec<_>, Vec<_>) =
                evictions.into_iter().partition(|(.., keep)| keep.is_some());
            for_each_block(kept, |(key, stamp, keep)| self.evict(key, stamp, keep)).await?;
            for batch in erased.chunks(BATCH) {
                let evictions = batch.iter().map(|&(key, stamp, _)| self.evict(key, stamp, None));
                join_all(evictions).await.into_iter().collect::<Result<(), _>>()?;
            }
            after = page.last;
            if after.is_none() {
                return Ok(());
            }
        }
    }

    /// The blocks of the page that stay damaged on the head, though it can repair them from here.
    async fn damaged_on(
        &self,
        head: ServerId,
        (id, epoch): (ChainId, Epoch),
        page: &ComparedPage,
    ) -> Result<Vec<BlockKey>, Error> {
        let replica = &self.replica;
        let known = match replica.call_member(head, (id, epoch), &GetDamage, Bytes::new()).await {
            Err(error) if error.is_transient() => return Err(error),
            // A server of the first release keeps no list.
            reply => reply.map(|(known, _)| known.copies).unwrap_or_default(),
        };
        let mut damaged = Vec::new();
        for key in
            known.into_iter().filter(|key| page.blocks.get(key).is_some_and(|s| s.ours.is_some()))
        {
            let verify = VerifyBlock { key, epoch };
            let (verified, _) =
                replica.call_member(head, (id, epoch), &verify, Bytes::new()).await?;
            let mut pages = verified.copy.into_iter().flat_map(|copy| copy.pages);
            damaged.extend(pages.any(|page| matches!(page, Page::Damaged(_))).then_some(key));
        }
        Ok(damaged)
    }

    /// The verdict holds for the copy with this stamp alone.
    async fn evict(
        &self,
        key: BlockKey,
        stamp: Stamp,
        keep: Option<SetAsideReason>,
    ) -> Result<(), Error> {
        let replica = &self.replica;
        let _block = replica.locks.exclusive(key).await;
        match replica.store.state(key).await {
            Ok(Some(state)) if state.stamp != stamp => return Err(Error::NotReady),
            Ok(_) | Err(StoreError::Damaged) => {}
            Err(error) => return Err(error.into()),
        }
        if let Some(reason) = keep {
            replica.keep_copy(key, reason).await?;
        }
        let _evicting = self.evicting.read().await;
        if self.is_surplus(&replica.cluster.map(), key.chain()) {
            replica.store.remove(key).await?;
        }
        Ok(())
    }
}
