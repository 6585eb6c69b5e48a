//! Restores a block whose row the index has lost, and keeps it from harming the other copies.
//!
//! Such a block is *lost* here. Its pages are damaged, and not even their checksums are known.

use bytes::Bytes;
use futures::future::join_all;
use ringfs_common::cluster::ids::{Epoch, ServerId};
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::cluster::placement::{BlockKey, BlockSize};
use ringfs_common::util::buffer::PAGE_BYTES;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{
    BlockManifest, BlockState, Edit, FetchManifest, Forward, Page, PageContent, PageRun,
    SpacePriority,
};
use ringfs_common::wire::salvage::SetAsideReason;

use super::head::HeadLock;
use super::locks::Exclusive;
use super::page_repair::has_every_holder;
use super::{Replica, count, pages};
use crate::store::{StoreError, UNKNOWN_SUM};

const UNKNOWN: Page = Page::Damaged(UNKNOWN_SUM);

pub(crate) fn unknown_pages(copy: &BlockManifest) -> usize {
    copy.pages.iter().filter(|&&page| page == UNKNOWN).count()
}

/// The copies that the other servers have of a block.
struct OtherCopies {
    copies: Vec<(ServerId, BlockManifest)>,
    /// A silent member soon answers, or leaves the chain.
    has_asked_all: bool,
}

impl Replica {
    /// The store's inventory. It takes no lock: a caller on another member holds its own.
    pub(crate) async fn manifest(&self, key: BlockKey) -> Result<Option<BlockManifest>, Error> {
        let mut copy = self.store.inventory(key).await?;
        if let Some(copy) = &mut copy {
            if self.cluster.map().epoch == Epoch(0) {
                // The size of a block is not known yet.
                return Err(Error::NotReady);
            }
            // The store makes a lost block as long as any can be.
            copy.pages.truncate(self.cluster.map().block_size.pages() as usize);
        }
        Ok(copy)
    }

    async fn other_copies(&self, key: BlockKey) -> OtherCopies {
        let members = self.other_holders(key.chain());
        let request = &FetchManifest { key };
        let ask = |&member: &ServerId| {
            self.prober.guard(member, self.cluster.network().call(member, request))
        };
        let replies = join_all(members.iter().map(ask)).await;
        let has_asked_all = !replies.iter().any(|it| it.as_ref().is_err_and(Error::is_transient));
        let copies = members.into_iter().zip(replies);
        let copies = copies.filter_map(|(member, reply)| Some((member, reply.ok()??))).collect();
        OtherCopies { copies, has_asked_all }
    }

    /// Takes the unknown pages from copies with the same stamp, and tells how many it took.
    pub(super) async fn restore_pages(&self, lock: &Exclusive<'_>) -> Result<usize, Error> {
        let key = lock.key();
        let Some(mut ours) = self.store.inventory(key).await? else { return Ok(0) };
        let size = self.cluster.map().block_size.pages();
        if ours.pages.len() > size as usize {
            let past_end =
                [PageRun { pages: size..BlockSize::MAX.pages(), fill: PageContent::Hole }];
            self.write_if_room(key, ours.state.clone(), &past_end, Bytes::new()).await?;
            ours.pages.truncate(size as usize);
        }

        let OtherCopies { copies, has_asked_all } = self.other_copies(key).await;
        let mut restored = 0;
        for (member, theirs) in copies {
            if theirs.state.stamp != ours.state.stamp {
                continue;
            }
            let merged = merge(&ours, theirs);
            let (runs, payload) = self.fetch_difference(member, key, &merged, Some(&ours)).await?;
            if !runs.is_empty()
                && self.write_if_room(key, merged.state.clone(), &runs, payload).await?
            {
                log::warn!(
                    "{key} had lost its row in the index, and is restored from another copy"
                );
                restored += pages::data_bytes(&runs) / PAGE_BYTES as usize;
                ours = merged;
            }
        }
        count(&self.counters.pages_mended, restored);
        if has_asked_all || unknown_pages(&ours) == 0 { Ok(restored) } else { Err(Error::NotReady) }
    }

    async fn write_if_room(
        &self,
        key: BlockKey,
        state: BlockState,
        runs: &[PageRun],
        payload: Bytes,
    ) -> Result<bool, Error> {
        match self.store.write(key, state, runs, payload, SpacePriority::Upkeep).await {
            Err(StoreError::NoSpace) => Ok(false),
            result => Ok(result.map(|()| true)?),
        }
    }

    /// Restores the block from any current member. Each has every acknowledged change, whatever
    /// its stamp. This may undo a change, so none must be under way here.
    pub(crate) async fn restore_lost(&self, lock: &Exclusive<'_>) -> Result<(), Error> {
        let (key, map) = (lock.key(), self.cluster.map());
        let ours = self.repair_block(lock).await?.copy.filter(|ours| unknown_pages(ours) > 0);
        let chain = map.chain(key.chain()).filter(|chain| chain.current.contains(&self.me));
        let (Some(ours), Some(chain)) = (ours, chain) else { return Ok(()) };
        let better = self.other_copies(key).await.copies.into_iter().filter(|(member, theirs)| {
            chain.current.contains(member)
                && theirs.state.stamp != ours.state.stamp
                && unknown_pages(theirs) < unknown_pages(&ours)
        });
        let Some((member, theirs)) = better.min_by_key(|(_, theirs)| unknown_pages(theirs)) else {
            return Ok(());
        };
        self.check_serving(key.chain(), chain.epoch)?;
        match self.replace_with_copy_of(lock, member, &theirs, Some(&ours)).await {
            // Deleting the block must still work.
            Err(Error::NoSpace) => Ok(()),
            result => result,
        }
    }

    /// For the head. It fails while a server that could restore the block is away.
    pub(crate) async fn stays_lost(
        &self,
        map: &ClusterMap,
        key: BlockKey,
        epoch: Epoch,
    ) -> Result<bool, Error> {
        let _block = self.lock_as_head(key, epoch).await?;
        match self.store.is_lost(key) {
            true if !has_every_holder(map, key.chain()) => Err(Error::NotReady),
            is_lost => Ok(is_lost),
        }
    }

    /// A server that is away may have the only good copy of a lost block. After a change here that
    /// copy would be outdated, and the pages that the change left alone would go with it.
    pub(super) fn check_editable(&self, block: &HeadLock<'_>, edits: &[Edit]) -> Result<(), Error> {
        let key = block.lock.key();
        let edited: usize = edits.iter().map(|edit| edit.bytes().len()).sum();
        let is_partial = 0 < edited && edited < block.view.map.block_size.bytes() as usize;
        if is_partial && self.store.is_lost(key) && !has_every_holder(&block.view.map, key.chain())
        {
            return Err(Error::Damaged);
        }
        Ok(())
    }

    /// A copy that gives way to a damaged one is outdated, but may be all that is left of the block.
    pub(super) async fn keep_before_loss(&self, forward: &Forward) -> Result<(), Error> {
        let is_damaged = |run: &PageRun| matches!(run.fill, PageContent::Damaged(sum) if sum != pages::GIVEN_UP_SUM);
        if forward.from.is_some() && forward.runs.iter().any(is_damaged) {
            self.keep_copy(forward.key, SetAsideReason::Doubtful).await?;
        }
        Ok(())
    }

    /// Of two current copies, the one of which less is known never replaces the other.
    pub(super) fn check_may_replace(
        &self,
        (member, key): (ServerId, BlockKey),
        ours: &Option<BlockManifest>,
        theirs: &Option<BlockManifest>,
    ) -> Result<(), Error> {
        let (Some(ours), Some(theirs)) = (ours, theirs) else { return Ok(()) };
        let map = self.cluster.map();
        let is_current = map.chain(key.chain()).is_some_and(|it| it.current.contains(&member));
        if is_current && unknown_pages(theirs) < unknown_pages(ours) {
            return Err(Error::NotReady);
        }
        Ok(())
    }
}

/// `ours` with what it does not know filled in from `theirs`, which has the same stamp.
fn merge(ours: &BlockManifest, theirs: BlockManifest) -> BlockManifest {
    let page = |(index, &page): (usize, &Page)| match page {
        UNKNOWN => theirs.pages.get(index).copied().unwrap_or(Page::Hole),
        known => known,
    };
    let pages = ours.pages.iter().enumerate().map(page).collect();
    // One stamp has one state, but a lost row leaves an empty one in its place.
    let fullness = |state: &BlockState| (state.generation, state.writers.len());
    BlockManifest { state: std::cmp::max_by_key(ours.state.clone(), theirs.state, fullness), pages }
}
