//! Moves a block to its file's new class. Nothing writes to the former class any more.

use bytes::Bytes;
use ringfs_common::buffer::{AlignedBuffer, PAGE_BYTES};
use ringfs_common::placement::{BlockKey, Class};
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{
    BlockRead, BlockState, Edit, Inherit, Purpose, ReadBlock, Source,
};

use super::Replica;
use super::head::Turn;

impl Replica {
    pub async fn inherit(&self, inherit: Inherit) -> Result<(), Error> {
        self.catch_up_with(inherit.epoch).await;
        let mut turn = self.take_turn(inherit.key, inherit.epoch).await?;
        if self.is_unsettled(inherit.key) && turn.state.is_some() {
            // The former copy is about to be freed, so this one must be on every member.
            return self.restamp(turn).await;
        }
        self.fill_from(inherit.former_class, &mut turn).await
    }

    pub(super) async fn fill_from(&self, class: Class, turn: &mut Turn<'_>) -> Result<(), Error> {
        if turn.state.is_some() {
            return Ok(());
        }
        let (block, bytes) = self.read_whole(BlockKey { class, ..turn.lock.key() }).await?;
        let Some(generation) = block.generation else { return Ok(()) };
        // A page of zeros reads the same as a hole, and holes must stay holes.
        let mut payload = AlignedBuffer::with_capacity(bytes.len());
        let mut edits = Vec::new();
        for (start, page) in
            (0..).step_by(PAGE_BYTES as usize).zip(bytes.chunks(PAGE_BYTES as usize))
        {
            if page.iter().any(|&byte| byte != 0) {
                edits.push(Edit::Data(start..start + page.len() as u32));
                payload.extend_from_slice(page);
            }
        }
        let state = BlockState { stamp: self.stamp(turn), generation, writers: Vec::new() };
        self.change(turn, Some(state.clone()), &edits, payload.freeze(), Purpose::Growth).await?;
        turn.state = Some(state);
        Ok(())
    }

    async fn read_whole(&self, key: BlockKey) -> Result<(BlockRead, Bytes), Error> {
        let map = self.link.map();
        let chain = map.chain(key.chain()).ok_or(Error::NotReady)?;
        let (epoch, bytes) = (chain.epoch, 0..map.block_size.bytes());
        let read =
            ReadBlock { key, epoch, bytes, source: Source::Member, feedback: Default::default() };
        let mut result = Err(Error::NotReady);
        for &member in chain.readers() {
            result = self.call_member(member, (key.chain(), epoch), &read, Bytes::new()).await;
            if result.is_ok() {
                break;
            }
        }
        result
    }
}
