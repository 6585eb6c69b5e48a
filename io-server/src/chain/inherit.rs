//! Moves a block to its file's new class. Nothing writes to the former class any more.

use bytes::Bytes;
use ringfs_common::cluster::ids::Generation;
use ringfs_common::cluster::placement::{BlockKey, Class};
use ringfs_common::util::buffer::{AlignedBuffer, PAGE_BYTES};
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{
    BlockState, Forward, Inherit, PageContent, PageRun, ReadBlock, Source, SpacePriority,
};
use ringfs_common::wire::scrub::VerifyBlock;

use super::forward::UNSENT;
use super::head::Turn;
use super::{Replica, pages};

/// Each holds two whole blocks, however small the write that set it off.
pub(super) const INHERITS_AT_ONCE: usize = 8;

/// A block as its former class holds it.
struct Legacy {
    generation: Generation,
    runs: Vec<PageRun>,
    payload: Bytes,
}

impl Replica {
    pub async fn migrate_block(&self, inherit: Inherit) -> Result<(), Error> {
        self.catch_up_with(inherit.epoch).await;
        let mut turn = self.take_turn(inherit.key, inherit.epoch).await?;
        if self.is_unsettled(inherit.key) && turn.state.is_some() {
            // The former copy is about to be freed, so this one must be on every member.
            return self.restamp(turn).await;
        }
        self.fill_from(inherit.former_class, inherit.generation, &mut turn).await
    }

    /// The copy gets at least `generation`, which tells it from what an earlier move left behind.
    pub(super) async fn fill_from(
        &self,
        class: Class,
        generation: Generation,
        turn: &mut Turn<'_>,
    ) -> Result<(), Error> {
        if turn.state.is_some() {
            return Ok(());
        }
        let _room = self.inherit_room.acquire().await;
        let key = turn.lock.key();
        let legacy = match self.read_whole(BlockKey { class, ..key }).await {
            Err(Error::Damaged) => self.salvage(BlockKey { class, ..key }).await,
            legacy => legacy,
        };
        let Some(Legacy { generation: had, runs, payload }) = legacy? else { return Ok(()) };
        let (stamp, generation) = (self.stamp(turn), generation.max(had));
        let to = Some(BlockState { stamp, generation, writers: Vec::new() });
        let (epoch, purpose) = (turn.view.chain().epoch, SpacePriority::Growth);
        let update = Forward { key, epoch, number: UNSENT, from: None, to, runs, purpose };
        self.apply(&turn.lock, &update, payload).await?;
        turn.state = update.to;
        Ok(())
    }

    /// It is `Damaged` only if every member says so.
    async fn read_whole(&self, key: BlockKey) -> Result<Option<Legacy>, Error> {
        let map = self.cluster.map();
        let chain = map.chain(key.chain()).ok_or(Error::NotReady)?;
        let (epoch, bytes) = (chain.epoch, 0..map.block_size.bytes());
        let read =
            ReadBlock { key, epoch, bytes, source: Source::Member, feedback: Default::default() };
        let mut failure = None;
        for &member in chain.readers() {
            match self.call_member(member, (key.chain(), epoch), &read, Bytes::new()).await {
                Ok((block, bytes)) => return Ok(block.generation.map(|had| sift(had, &bytes))),
                Err(error) => failure = failure.filter(Error::is_transient).or(Some(error)),
            }
        }
        Err(failure.unwrap_or(Error::NotReady))
    }

    /// Takes the sound pages. The others stay damaged, and so hold up neither the move nor a write.
    async fn salvage(&self, key: BlockKey) -> Result<Option<Legacy>, Error> {
        let map = self.cluster.map();
        let chain = map.chain(key.chain()).ok_or(Error::NotReady)?;
        let (head, epoch) = (chain.head().ok_or(Error::NotReady)?, chain.epoch);
        let verify = VerifyBlock { key, epoch };
        let (verified, _) =
            self.call_member(head, (key.chain(), epoch), &verify, Bytes::new()).await?;
        let Some(theirs) = verified.copy else { return Ok(None) };
        let (runs, payload) = self.fetch_difference(head, key, &theirs, None).await?;
        Ok(Some(Legacy { generation: theirs.state.generation, runs, payload }))
    }
}

/// A page of zeros reads the same as a hole, and holes must stay holes.
fn sift(generation: Generation, bytes: &[u8]) -> Legacy {
    let (mut runs, mut payload) = (Vec::new(), AlignedBuffer::with_capacity(bytes.len()));
    for (index, page) in (0..).zip(bytes.chunks(PAGE_BYTES as usize)) {
        if page.iter().any(|&byte| byte != 0) {
            pages::push_run(&mut runs, index..index + 1, PageContent::Data);
            payload.extend_from_slice(page);
        }
    }
    Legacy { generation, runs, payload: payload.freeze() }
}
