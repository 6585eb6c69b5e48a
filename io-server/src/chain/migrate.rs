//! Moves a block to its file's new class. Nothing writes to the former class any more.

use bytes::Bytes;
use ringfs_common::cluster::ids::Generation;
use ringfs_common::cluster::placement::{BlockKey, Class};
use ringfs_common::util::buffer::{AlignedBuffer, PAGE_BYTES};
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{
    BlockState, Inherit, PageContent, PageRun, ReadBlock, Source, SpacePriority,
};
use ringfs_common::wire::scrub::VerifyBlock;

use super::change::BlockChange;
use super::head::HeadLock;
use super::page_repair::has_every_holder;
use super::{Replica, pages};

/// Each holds two whole blocks, however small the write that set it off.
pub(super) const MIGRATIONS_AT_ONCE: usize = 8;

/// A block as its former class holds it.
struct SourceBlock {
    generation: Generation,
    runs: Vec<PageRun>,
    payload: Bytes,
}

impl Replica {
    pub async fn migrate_block(&self, call: Inherit) -> Result<(), Error> {
        self.await_epoch(call.epoch).await;
        let mut block = self.lock_as_head(call.key, call.epoch).await?;
        if self.is_unsettled(call.key) && block.state.is_some() {
            // The former copy is about to be freed, so this one must be on every member.
            return self.restamp(block).await;
        }
        if block.state.is_some() {
            // An interrupted attempt may have reached this member, and not a former one.
            return self.record_missed(&block.view, call.key).await;
        }
        self.copy_from_class(call.former_class, call.generation, &mut block).await
    }

    /// The copy gets at least `generation`, which tells it from what an earlier move left behind.
    pub(super) async fn copy_from_class(
        &self,
        class: Class,
        generation: Generation,
        block: &mut HeadLock<'_>,
    ) -> Result<(), Error> {
        if block.state.is_some() {
            return Ok(());
        }
        let _permit = self.migration_permits.acquire().await;
        let key = block.lock.key();
        let source = match self.read_whole(BlockKey { class, ..key }).await {
            Err(Error::Damaged) => self.salvage(BlockKey { class, ..key }).await,
            source => source,
        };
        let Some(SourceBlock { generation: had, runs, payload }) = source? else { return Ok(()) };
        let (stamp, generation) = (self.next_stamp(block), generation.max(had));
        let to = Some(BlockState { stamp, generation, writers: Vec::new() });
        let (epoch, priority) = (block.view.chain().epoch, SpacePriority::Growth);
        let change = BlockChange { key, epoch, from: None, to, runs, priority };
        self.apply(&block.lock, &change, payload).await?;
        block.state = change.to;
        Ok(())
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
