//! Replaces damaged pages with sound ones from other members.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use ringfs_common::cluster::ids::ServerId;
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::cluster::placement::{BlockKey, ChainId};
use ringfs_common::util::buffer::{AlignedBuffer, PAGE_BYTES};
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{
    BlockManifest, FetchPages, Page, PageContent, PageRun, PageSum, SpacePriority,
};
use ringfs_common::wire::scrub::{Verified, VerifyBlock};

use super::head::HeadLock;
use super::locks::Exclusive;
use super::{Replica, count, pages};
use crate::store::{StoreError, UNKNOWN_SUM, page_sum};

/// Pages are fetched singly, because another copy may be damaged in other pages.
const FETCHES_AT_ONCE: usize = 32;

/// Whether every server that may have a good copy can be asked for it. One that is down may have
/// been a member, wherever it now stands.
pub(super) fn has_every_holder(map: &ClusterMap, id: ChainId) -> bool {
    let is_current = |member| map.chain(id).is_some_and(|chain| chain.current.contains(member));
    map.wanted(id).iter().all(is_current)
        && map.servers.values().all(|server| server.is_up() || server.spec.witness)
}

impl Replica {
    /// The other members, and then the servers that may still have a copy from when they were one.
    pub(super) fn other_holders(&self, id: ChainId) -> Vec<ServerId> {
        let map = self.cluster.map();
        let members: Vec<_> = map.chain(id).into_iter().flat_map(|chain| chain.members()).collect();
        let storing =
            map.servers.iter().filter(|(_, server)| server.is_up() && !server.spec.witness);
        let outsiders =
            storing.map(|(&server, _)| server).filter(|server| !members.contains(server));
        members.iter().copied().chain(outsiders).filter(|&server| server != self.me).collect()
    }

    /// Verifies the whole block, repairs what it can, and describes the result.
    pub(super) async fn verify_and_repair(&self, lock: &Exclusive<'_>) -> Result<Verified, Error> {
        let key = lock.key();
        let (mut copy, mut restored) = (self.manifest(key).await?, 0);
        if self.store.is_lost(key) {
            restored = Box::pin(self.restore_pages(lock)).await? as u32;
            copy = self.manifest(key).await?;
        }
        let Some(manifest) = copy else { return Ok(Verified::default()) };
        let verified = self.repair_pages(key, manifest).await?;
        Ok(Verified { pages_mended: verified.pages_mended + restored, ..verified })
    }

    async fn repair_pages(
        &self,
        key: BlockKey,
        mut manifest: BlockManifest,
    ) -> Result<Verified, Error> {
        let mut wanted: BTreeMap<u32, PageSum> = BTreeMap::new();
        for (index, page) in (0..).zip(&manifest.pages) {
            if let Page::Damaged(sum) = page
                && *sum != UNKNOWN_SUM
            {
                wanted.insert(index, *sum);
            }
        }
        if wanted.is_empty() {
            return Ok(Verified { copy: Some(manifest), pages_mended: 0 });
        }
        count(&self.counters.checksum_errors, wanted.len());

        let found = self.find_sound(key, &wanted).await?;
        let (damaged, repaired) = (wanted.len(), found.len());
        let level = if repaired < damaged { log::Level::Error } else { log::Level::Warn };
        log::log!(level, "{key} has {damaged} damaged pages; other members had {repaired} of them");
        if found.is_empty() {
            return Ok(Verified { copy: Some(manifest), pages_mended: 0 });
        }

        let mut runs = Vec::new();
        let mut payload = AlignedBuffer::with_capacity(repaired * PAGE_BYTES as usize);
        for (&index, bytes) in &found {
            pages::push_run(&mut runs, index..index + 1, PageContent::Data);
            payload.extend_from_slice(bytes);
        }
        let state = manifest.state.clone();
        match self.store.write(key, state, &runs, payload.freeze(), SpacePriority::Upkeep).await {
            Err(StoreError::NoSpace) => {
                return Ok(Verified { copy: Some(manifest), pages_mended: 0 });
            }
            result => result?,
        }
        count(&self.counters.pages_mended, repaired);
        for index in found.into_keys() {
            manifest.pages[index as usize] = Page::Sound(wanted[&index]);
        }
        Ok(Verified { copy: Some(manifest), pages_mended: repaired as u32 })
    }

    /// Asks the other servers for pages with these checksums.
    async fn find_sound(
        &self,
        key: BlockKey,
        wanted: &BTreeMap<u32, PageSum>,
    ) -> Result<BTreeMap<u32, Bytes>, Error> {
        let (mut found, mut has_asked_all) = (BTreeMap::new(), true);
        for member in self.other_holders(key.chain()) {
            let missing = wanted.iter().filter(|(index, _)| !found.contains_key(*index));
            let missing = missing.map(|(&index, &sum)| (index, sum)).collect();
            match self.fetch_sound(member, key, missing).await {
                Ok(pages) => found.extend(pages),
                Err(_) => has_asked_all = false,
            }
        }
        if found.len() < wanted.len() && !has_asked_all {
            // The silent one may have them. It soon answers, or is marked down.
            return Err(Error::NotReady);
        }
        Ok(found)
    }

    /// Whether no server can have this page sound. A repair also fails for lack of space, and for
    /// want of a server that is away.
    pub(super) async fn is_beyond_repair(
        &self,
        block: &HeadLock<'_>,
        page: u32,
    ) -> Result<bool, Error> {
        if !has_every_holder(&block.view.map, block.lock.key().chain()) {
            return Ok(false);
        }
        let key = block.lock.key();
        let copy = self.store.inventory(key).await?;
        match copy.and_then(|copy| copy.pages.get(page as usize).copied()) {
            Some(Page::Damaged(sum)) => {
                Ok(self.find_sound(key, &[(page, sum)].into()).await?.is_empty())
            }
            _ => Ok(false),
        }
    }

    pub async fn verify(&self, verify: VerifyBlock) -> Result<Verified, Error> {
        self.await_epoch(verify.epoch).await;
        let lock = self.locks.exclusive(verify.key).await;
        self.check_serving(verify.key.chain(), verify.epoch)?;
        self.repair_block(&lock).await
    }

    /// Replaces this copy with another member's.
    pub(crate) async fn replace_with_copy_of(
        &self,
        lock: &Exclusive<'_>,
        member: ServerId,
        theirs: &BlockManifest,
        ours: Option<&BlockManifest>,
    ) -> Result<(), Error> {
        let (runs, payload) = self.fetch_difference(member, lock.key(), theirs, ours).await?;
        self.recall_copy_leases(lock.key()).await;
        self.set_unsettled(lock, true);
        let state = theirs.state.clone();
        Ok(self.store.write(lock.key(), state, &runs, payload, SpacePriority::Upkeep).await?)
    }

    /// What turns `ours` into `theirs`, which `member` holds.
    pub(super) async fn fetch_difference(
        &self,
        member: ServerId,
        key: BlockKey,
        theirs: &BlockManifest,
        ours: Option<&BlockManifest>,
    ) -> Result<(Vec<PageRun>, Bytes), Error> {
        let runs = pages::difference(&theirs.pages, ours.map_or(&[], |ours| &ours.pages));
        let data = runs
            .iter()
            .filter(|run| run.fill == PageContent::Data)
            .flat_map(|run| run.pages.clone());
        let sum_of = |index: u32| match theirs.pages[index as usize] {
            Page::Sound(sum) => Some((index, sum)),
            Page::Hole | Page::Damaged(_) => None,
        };
        let mut payload = AlignedBuffer::with_capacity(pages::data_bytes(&runs));
        for (_, bytes) in self.fetch_sound(member, key, data.filter_map(sum_of).collect()).await? {
            payload.extend_from_slice(&bytes);
        }
        let is_whole = payload.len() == pages::data_bytes(&runs);
        is_whole.then(|| (runs, payload.freeze())).ok_or(Error::NotReady)
    }

    /// The checksum proves a page right, whatever state the other copy is in. It fails if the
    /// member could not say what it has.
    async fn fetch_sound(
        &self,
        member: ServerId,
        key: BlockKey,
        wanted: Vec<(u32, PageSum)>,
    ) -> Result<Vec<(u32, Bytes)>, Error> {
        let fetch = |(index, sum): (u32, PageSum)| async move {
            let request = FetchPages { key, pages: index..index + 1 };
            let call = self.cluster.network().call_with(member, &request, Bytes::new());
            match self.prober.guard(member, call).await {
                Ok(((), bytes))
                    if bytes.len() == PAGE_BYTES as usize && page_sum(&bytes) == sum =>
                {
                    Ok(Some((index, bytes)))
                }
                Err(error) if error.is_transient() => Err(error),
                _ => Ok(None),
            }
        };
        let fetched = stream::iter(wanted).map(fetch).buffered(FETCHES_AT_ONCE);
        Ok(fetched.try_collect::<Vec<_>>().await?.into_iter().flatten().collect())
    }

    /// Takes no lock: the caller holds its own, and may be what ours is waiting for.
    pub async fn serve_pages(&self, fetch: FetchPages) -> Result<Bytes, Error> {
        let FetchPages { key, pages } = fetch;
        if pages.is_empty() || pages.end > self.cluster.map().block_size.pages() {
            return Err(Error::Malformed);
        }
        Ok(self.store.read(key, pages).await?.map(|(_, bytes)| bytes).unwrap_or_default())
    }

    /// Single pages, each with its number.
    pub(super) async fn read_with_repair(
        &self,
        lock: &Exclusive<'_>,
        pages: &[u32],
    ) -> Result<Vec<(u32, Bytes)>, Error> {
        let key = lock.key();
        let read_one = |page: u32| async move {
            let read = self.store.read(key, page..page + 1).await?;
            Ok::<_, StoreError>((page, read.map(|(_, bytes)| bytes).unwrap_or_default()))
        };
        let read_all =
            || stream::iter(pages.to_vec()).map(read_one).buffered(FETCHES_AT_ONCE).try_collect();
        let mut read: Result<Vec<_>, _> = read_all().await;
        if read == Err(StoreError::Damaged) {
            Box::pin(self.repair_block(lock)).await?;
            read = read_all().await;
        }
        Ok(read?)
    }
}
