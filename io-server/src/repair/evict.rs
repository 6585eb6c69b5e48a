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
use tokio::time::{Instant, sleep, timeout};

use super::Repair;
use super::listings::{ComparedPage, compare};
use super::unmatched::{for_each_block, is_truncated_away};
use crate::store::{Store, StoreError};

/// Removals in one batch share a flush.
const BATCH: usize = 256;
/// Maps come in bursts during a repair, and nothing waits for the space.
const PAUSE: Duration = Duration::from_millis(500);
/// A write that was under way when this server left a chain may land after the scan.
const RESCAN: Duration = Duration::from_secs(30);
/// Deletes change no map, so a server that is short of room looks for them, a tenth of the time.
const SEARCH_PAUSE_FACTOR: u32 = 9;

/// Which of its blocks a server gives up in a chain that it is not a member of.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Scope {
    /// Those of deleted files. The others are spared while the chain is short of a copy.
    Deleted,
    /// Also those that have changed since. The others save copying once it joins.
    Outdated,
    All,
}

/// The blocks of one chain in one store.
#[derive(Clone, Copy)]
struct Eviction<'a> {
    store: &'a dyn Store,
    scope: Scope,
    /// It stops under a map for which this is false.
    is_due: &'a (dyn Fn(&ClusterMap) -> bool + Sync),
}

impl Repair {
    pub(super) async fn keep_evicting(&self) {
        let replica = &self.replica;
        loop {
            replica.lease.valid().await;
            let (map, started) = (replica.cluster.map(), Instant::now());
            let (mut has_failed, mut is_partial) = (false, false);
            for id in replica.store.chains() {
                if let Some(scope) = self.scope(&map, id) {
                    is_partial |= scope != Scope::All;
                    let is_due = &|map: &ClusterMap| self.scope(map, id) == Some(scope);
                    let eviction = Eviction { store: &*replica.store, scope, is_due };
                    has_failed |= self.evict_chain(id, eviction).await.is_err();
                }
            }
            let search_pause = RESCAN.min(started.elapsed() * SEARCH_PAUSE_FACTOR);
            sleep(PAUSE).await;
            if is_partial || !has_failed {
                let pause = if is_partial { search_pause } else { RESCAN };
                let _ = timeout(pause, replica.cluster.map_at(map.epoch.next())).await;
            }
        }
    }

    /// For blocks on one of several disks, which the chain has been taken off.
    pub(crate) async fn evict_strays(
        &self,
        store: &dyn Store,
        id: ChainId,
        is_due: &(dyn Fn(&ClusterMap) -> bool + Sync),
    ) -> Result<(), Error> {
        self.evict_chain(id, Eviction { store, scope: Scope::All, is_due }).await
    }

    /// Until the chain is complete, a server keeps all that it has room for. One that is full may
    /// not be able to join, and then no delete reaches it.
    fn scope(&self, map: &ClusterMap, id: ChainId) -> Option<Scope> {
        let Some(chain) = map.chain(id) else { return Some(Scope::All) };
        if chain.members().any(|member| member == self.replica.me) {
            None
        } else if map.is_complete(id) {
            Some(Scope::All)
        } else if chain.is_available() && self.replica.store.space().is_short_of_room() {
            Some(if map.is_short(id) { Scope::Deleted } else { Scope::Outdated })
        } else {
            None
        }
    }

    /// A block is erased if the chain's head has it as new and knows of no damage, or lacks it as the namespace expects.
    /// Any other is set aside.
    async fn evict_chain(&self, id: ChainId, eviction: Eviction<'_>) -> Result<(), Error> {
        let (Eviction { store, scope, is_due }, mut after) = (eviction, None);
        loop {
            let map = self.replica.cluster.map();
            if !is_due(&map) {
                return Ok(());
            }
            let head = map.chain(id).and_then(|chain| Some((chain.head()?, chain.epoch)));
            let page = match head {
                Some((head, epoch)) => {
                    self.compare_with(store, head, ListChain { chain: id, epoch, after }).await?
                }
                None => compare(&store.list_chain(id, after, ListChain::PAGE).await?, &[]),
            };
            let damaged = match head {
                Some((head, epoch)) if scope != Scope::Deleted => {
                    self.damaged_on(head, (id, epoch), &page).await?
                }
                _ => Vec::new(),
            };
            let (mut evictions, mut absent) = (Vec::new(), Vec::new());
            for (key, stamps) in page.blocks {
                let Some(ours) = stamps.ours else { continue };
                match stamps.theirs {
                    Some(_) if scope == Scope::Deleted => {}
                    Some(theirs) if scope == Scope::Outdated && theirs == ours => {}
                    _ if damaged.contains(&key) => {
                        evictions.push((key, ours, Some(SetAsideReason::Doubtful)))
                    }
                    Some(theirs) if theirs >= ours => evictions.push((key, ours, None)),
                    None if head.is_some() => absent.push((key, ours)),
                    _ => evictions.push((key, ours, Some(SetAsideReason::Freed))),
                }
            }
            let needs = self.needs(&absent.iter().map(|&(key, _)| key).collect::<Vec<_>>()).await?;
            for ((key, stamp), need) in absent.into_iter().zip(needs) {
                let is_truncated = is_truncated_away(store, key, need.truncated_in()).await?;
                evictions.push((key, stamp, need.reason_to_keep().filter(|_| !is_truncated)));
            }
            let (kept, erased): (Vec<_>, Vec<_>) =
                evictions.into_iter().partition(|(.., keep)| keep.is_some());
            // These come first, as setting the others aside takes room.
            let evict = |(key, stamp, keep)| self.evict(key, stamp, keep, eviction);
            for batch in erased.chunks(BATCH) {
                let evictions = batch.iter().copied().map(evict);
                join_all(evictions).await.into_iter().collect::<Result<(), _>>()?;
            }
            if scope == Scope::All {
                for_each_block(kept, evict).await?;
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
        Eviction { store, is_due, .. }: Eviction<'_>,
    ) -> Result<(), Error> {
        let replica = &self.replica;
        let _block = replica.locks.exclusive(key).await;
        match store.state(key).await {
            Ok(Some(state)) if state.stamp != stamp => return Err(Error::NotReady),
            Ok(_) | Err(StoreError::Damaged) => {}
            Err(error) => return Err(error.into()),
        }
        if let Some((reason, set_aside)) = keep.zip(replica.set_aside.as_ref()) {
            let size = replica.cluster.map().block_size;
            Box::pin(set_aside.keep_from(store, key, size, reason, None)).await?;
        }
        let _evicting = self.evicting.read().await;
        if is_due(&replica.cluster.map()) {
            store.remove(key).await?;
        }
        Ok(())
    }
}
