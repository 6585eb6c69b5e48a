//! Moves a block to its file's new class, and frees it in the former. Nothing writes there any more.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use ringfs_common::cluster::ids::{BlockIndex, Generation, Ino};
use ringfs_common::cluster::map::Chain;
use ringfs_common::cluster::placement::{BlockKey, Class};
use ringfs_common::util::buffer::{AlignedBuffer, PAGE_BYTES};
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{
    BlockState, Inherit, PageContent, PageRun, ReadBlock, Source, SpacePriority, WriteBlock,
};
use ringfs_common::wire::namespace::{DescribeFiles, Ownership};
use ringfs_common::wire::room::{ClaimRoom, FreeFormer};
use ringfs_common::wire::scrub::VerifyBlock;

use super::change::BlockChange;
use super::head::HeadLock;
use super::page_repair::has_every_holder;
use super::{ChainView, Replica, pages};

/// Each holds two whole blocks, however small the write that set it off.
pub(super) const MIGRATIONS_AT_ONCE: usize = 8;

/// A block as its former class holds it.
struct SourceBlock {
    generation: Generation,
    runs: Vec<PageRun>,
    payload: Bytes,
}

impl Replica {
    /// The leader's part of a move, which must leave users room.
    pub async fn migrate_block(&self, call: Inherit) -> Result<(), Error> {
        self.await_epoch(call.epoch).await;
        let view = self.check_serving(call.key.chain(), call.epoch)?;
        let (mut priority, mut _alone) = (SpacePriority::Growth, None);
        if self.store.state(call.key).await?.is_none() {
            match self.claim_room_on_all(&view, call.key).await {
                // Lowering a depth is a way out of a full cluster.
                Err(Error::NoSpace) if takes_no_more_room(&view, &call) => {
                    _alone = Some(self.tight_migration.lock().await);
                    priority = SpacePriority::Upkeep;
                }
                result => result?,
            }
        }
        match self.move_block(&call, priority).await {
            // A truncate has passed the former copy, which goes at the end of the move.
            Err(Error::OldGeneration) if !self.is_undone(&call) => Ok(()),
            result => result,
        }
    }

    fn is_undone(&self, call: &Inherit) -> bool {
        let former = BlockKey { class: call.former_class, ..call.key };
        self.fences.lock().is_moved_back_after(former, call.generation)
    }

    /// A block takes no write until its former copy is gone. So two copies never differ, and
    /// the move can be reversed at any point.
    pub(super) async fn migrate_for_write(
        &self,
        write: &WriteBlock,
        former_class: Class,
    ) -> Result<(), Error> {
        let WriteBlock { key, epoch, generation, .. } = *write;
        if self.store.state(key).await?.is_none() {
            self.check_not_truncated(key, generation).await?;
        }
        let former = BlockKey { class: former_class, ..key }.chain();
        let is_reachable = self.cluster.map().chain(former).is_some_and(Chain::is_available);
        if !is_reachable && self.has_left(key.ino, former_class).await? {
            return Ok(());
        }
        let call = Inherit { key, epoch, former_class, generation };
        self.move_block(&call, SpacePriority::Growth).await
    }

    /// A writer learns only a moment later that a move has ended.
    async fn has_left(&self, ino: Ino, class: Class) -> Result<bool, Error> {
        let call = DescribeFiles { inos: vec![ino], with_paths: false };
        let owner = self.cluster.try_leader(&call, Duration::ZERO).await?.pop();
        Ok(
            matches!(owner, Some(Ownership::File { attr, .. }) if attr.leftovers_before(class).is_some()),
        )
    }

    /// In the order of their ids, so that two heads do not wait for each other's claims.
    async fn claim_room_on_all(&self, view: &ChainView, key: BlockKey) -> Result<(), Error> {
        let (chain, bytes) = (view.chain(), view.map.block_size.bytes());
        for member in BTreeSet::from_iter(chain.current.iter().copied()) {
            self.claim_room(member, chain.epoch, ClaimRoom { key, bytes }).await?;
        }
        Ok(())
    }

    /// `OldGeneration` means that the move is undone, or else that both classes have the block.
    async fn move_block(&self, call: &Inherit, priority: SpacePriority) -> Result<(), Error> {
        let Inherit { key, epoch, former_class, generation } = *call;
        let former = BlockKey { class: former_class, ..key };
        let block = self.lock_as_head(key, epoch).await?;
        if self.is_undone(call) {
            return Err(Error::OldGeneration);
        }
        let map = block.view.map.clone();
        if !self.secure_copy(block, former, generation, priority).await? {
            return Ok(());
        }
        // A class leaves the map only once it has no file.
        let Some(chain) = map.chain(former.chain()) else { return Ok(()) };
        let (head, epoch) = (chain.head().ok_or(Error::NotReady)?, chain.epoch);
        let free = FreeFormer { key: former, epoch, generation };
        match self.call_member(head, (former.chain(), epoch), &free, Bytes::new()).await {
            // A server of the first release keeps it until the move has ended.
            Err(Error::UnknownProtocol(1)) => Ok(()),
            reply => reply.map(drop),
        }
    }

    /// Sees to it that every member has the block, and tells whether there is one. It gets at least
    /// `generation`, which keeps whatever an earlier move still does from removing it.
    async fn secure_copy(
        &self,
        block: HeadLock<'_>,
        former: BlockKey,
        generation: Generation,
        priority: SpacePriority,
    ) -> Result<bool, Error> {
        let key = block.lock.key();
        let Some(old) = block.state.clone() else {
            return self.copy_from(former, &block, generation, priority).await;
        };
        if old.generation < generation || self.is_unsettled(key) {
            let (stamp, generation) = (self.next_stamp(&block), generation.max(old.generation));
            let state = Some(BlockState { stamp, generation, ..old });
            self.edit_block(&block, state, &[], Bytes::new(), SpacePriority::Upkeep).await?;
        } else {
            // An interrupted attempt may have reached this member, and not a former one.
            self.record_missed(&block.view, key).await?;
        }
        Ok(true)
    }

    async fn copy_from(
        &self,
        former: BlockKey,
        block: &HeadLock<'_>,
        generation: Generation,
        priority: SpacePriority,
    ) -> Result<bool, Error> {
        let _permit = self.migration_permits.acquire().await;
        let source = match self.read_whole(former).await {
            Err(Error::Damaged) => self.salvage(former).await,
            source => source,
        };
        let Some(SourceBlock { generation: had, runs, payload }) = source? else {
            return Ok(false);
        };
        let (stamp, generation) = (self.next_stamp(block), generation.max(had));
        let to = Some(BlockState { stamp, generation, writers: Vec::new() });
        let (key, epoch) = (block.lock.key(), block.view.chain().epoch);
        let change = BlockChange { key, epoch, from: None, to, runs, priority };
        self.apply(&block.lock, &change, payload).await.map(|()| true)
    }

    /// It fails with `OldGeneration` if the file has been truncated or moved back since.
    pub(crate) async fn free_former(&self, call: FreeFormer) -> Result<(), Error> {
        self.await_epoch(call.epoch).await;
        let block = self.lock_as_head(call.key, call.epoch).await?;
        if block.state.as_ref().is_some_and(|state| state.generation > call.generation)
            || self.fences.lock().is_moved_back_after(call.key, call.generation)
        {
            return Err(Error::OldGeneration);
        }
        // A repeat of an earlier write would make a block of its pages alone, which an undo would keep.
        let first = BlockKey { index: BlockIndex(0), ..call.key };
        self.fences.lock().note_truncate(first, call.generation);
        self.edit_block(&block, None, &[], Bytes::new(), SpacePriority::Upkeep).await
    }

    /// It is `Damaged` only if every member says so.
    async fn read_whole(&self, key: BlockKey) -> Result<Option<SourceBlock>, Error> {
        let map = self.cluster.map();
        let chain = map.chain(key.chain()).ok_or(Error::NotReady)?;
        let (epoch, bytes) = (chain.epoch, 0..map.block_size.bytes());
        let read =
            ReadBlock { key, epoch, bytes, source: Source::Member, feedback: Default::default() };
        let mut failure = None;
        for &member in chain.readers() {
            match self.call_member(member, (key.chain(), epoch), &read, Bytes::new()).await {
                Ok((block, bytes)) => {
                    return Ok(block.generation.map(|had| without_zero_pages(had, &bytes)));
                }
                Err(error) => failure = failure.filter(Error::is_transient).or(Some(error)),
            }
        }
        Err(failure.unwrap_or(Error::NotReady))
    }

    /// Takes the sound pages. The others stay damaged, and so hold up neither the move nor a write.
    async fn salvage(&self, key: BlockKey) -> Result<Option<SourceBlock>, Error> {
        let map = self.cluster.map();
        let chain = map.chain(key.chain()).ok_or(Error::NotReady)?;
        if !has_every_holder(&map, key.chain()) {
            // The end of the move would free the sound copy of the server that is away.
            return Err(Error::NotReady);
        }
        let (head, epoch) = (chain.head().ok_or(Error::NotReady)?, chain.epoch);
        let verify = VerifyBlock { key, epoch };
        let (verified, _) =
            self.call_member(head, (key.chain(), epoch), &verify, Bytes::new()).await?;
        let Some(theirs) = verified.copy else { return Ok(None) };
        let (runs, payload) = self.fetch_difference(head, key, &theirs, None).await?;
        Ok(Some(SourceBlock { generation: theirs.state.generation, runs, payload }))
    }
}

/// Whether each server that gets the block frees its former copy.
fn takes_no_more_room(view: &ChainView, call: &Inherit) -> bool {
    let former = view.map.chain(BlockKey { class: call.former_class, ..call.key }.chain());
    former.is_some_and(|former| view.chain().current.iter().all(|it| former.current.contains(it)))
}

/// A page of zeros reads the same as a hole, and holes must stay holes.
fn without_zero_pages(generation: Generation, bytes: &[u8]) -> SourceBlock {
    let (mut runs, mut payload) = (Vec::new(), AlignedBuffer::with_capacity(bytes.len()));
    for (index, page) in (0..).zip(bytes.chunks(PAGE_BYTES as usize)) {
        if page.iter().any(|&byte| byte != 0) {
            pages::push_run(&mut runs, index..index + 1, PageContent::Data);
            payload.extend_from_slice(page);
        }
    }
    SourceBlock { generation, runs, payload: payload.freeze() }
}
