//! Takes changes into the write buffer.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::MutexGuard;
use ringfs_common::buffer::PAGE_BYTES;
use ringfs_common::ids::BlockIndex;
use ringfs_common::wire::inode::{MAX_FILE_BYTES, Timestamp};
use ringfs_common::wire::namespace::{FsError, Obstacle};

use super::pieces::Pieces;
use super::{Batch, File, State};
use crate::fault::Result;

/// What a change to a block costs beyond its bytes. It also bounds the number of tasks.
const OVERHEAD_BYTES: usize = 512;
const PAGE: u64 = PAGE_BYTES as u64;

#[derive(PartialEq, Eq)]
enum Effect {
    Overwrites,
    /// It may change the size or the extents.
    Reshapes,
}

impl File {
    /// `data` is not empty. With no offset it appends, for which the caller holds the file's lease.
    /// Returns the offset.
    pub async fn write(self: &Arc<Self>, offset: Option<u64>, mut data: Vec<u8>) -> Result<u64> {
        let len = data.len();
        self.yield_to_other_files().await;
        let most_parts = len / self.block_size.bytes() as usize + 2;
        let room =
            self.fs.buffers.write_room.acquire_many((len + most_parts * OVERHEAD_BYTES) as u32);
        let mut room = room.await.expect("never closed");
        let mut state = self.writable().await?;
        let offset = offset.unwrap_or(state.size());
        let end = offset.checked_add(len as u64).filter(|&end| end <= MAX_FILE_BYTES);
        let end = end.ok_or(FsError::FileTooLarge)?;

        let is_overwrite = state.known.is_dense() && end <= state.known.size;
        let effect = if is_overwrite { Effect::Overwrites } else { Effect::Reshapes };
        self.begin_change(&mut state, end, effect);
        state.cohort.written.insert(offset / PAGE..end.div_ceil(PAGE));
        let mut taken = 0;
        for (index, bytes) in self.split(offset..end) {
            let part = match bytes.len() == len {
                true => Cow::Owned(std::mem::take(&mut data)),
                false => Cow::Borrowed(&data[taken..][..bytes.len()]),
            };
            taken += bytes.len();
            let cost = bytes.len() + OVERHEAD_BYTES;
            room.split(cost).expect("reserved above").forget();
            self.change_block(&mut state, index, cost, |pieces| pieces.write(bytes.start, part));
        }
        drop(state);
        self.relieve_buffers();
        Ok(offset)
    }

    /// Makes the file at least this long. The new bytes are a hole.
    pub async fn extend(self: &Arc<Self>, size: u64) -> Result<()> {
        let mut state = self.writable().await?;
        if size > state.size() {
            self.begin_change(&mut state, size, Effect::Reshapes);
        }
        Ok(())
    }

    pub(super) async fn zero(self: &Arc<Self>, index: BlockIndex, bytes: Range<u32>) -> Result<()> {
        self.yield_to_other_files().await;
        let room = self.fs.buffers.write_room.acquire_many(PAGE_BYTES).await.expect("never closed");
        let mut state = self.writable().await?;
        room.forget();
        self.begin_change(&mut state, 0, Effect::Reshapes);
        let start = self.block_size.start_of(index);
        let pages =
            (start + u64::from(bytes.start)).div_ceil(PAGE)..(start + u64::from(bytes.end)) / PAGE;
        // The bytes may cover no whole page, and the sets panic on an empty range.
        if !pages.is_empty() {
            state.cohort.written.remove(pages.clone());
            state.cohort.punched.insert(pages);
        }
        self.change_block(&mut state, index, PAGE as usize, |pieces| pieces.zero(bytes));
        drop(state);
        self.relieve_buffers();
        Ok(())
    }

    /// Waits for a truncate to end.
    async fn writable(&self) -> Result<MutexGuard<'_, State>> {
        loop {
            self.fs.session.truncates_answered(self.ino).await;
            {
                let state = self.state.lock();
                if !state.known.cutting && state.generation == state.known.generation {
                    return Ok(state);
                }
            }
            self.until(|state| (state.generation == state.known.generation).then_some(())).await;
            self.fs.await_inode(self.ino, Obstacle::Cut).await?;
        }
    }

    fn begin_change(self: &Arc<Self>, state: &mut State, end: u64, effect: Effect) {
        let now = Timestamp::now();
        state.serial += 1;
        if effect == Effect::Reshapes {
            state.reshaped = state.serial;
        }
        state.cohort.size = state.cohort.size.max(end);
        state.cohort.mtime = now;
        state.unpublished =
            Some((state.unpublished.map_or(end, |(size, _)| size.max(end)), Some(now)));
        if !std::mem::replace(&mut state.has_publisher, true) {
            tokio::spawn(self.clone().keep_publishing());
        }
    }

    fn change_block(
        self: &Arc<Self>,
        state: &mut State,
        index: BlockIndex,
        cost: usize,
        change: impl FnOnce(&mut Pieces),
    ) {
        state.read_ahead.forget(index);
        let first = state.serial;
        let batch = state.blocks.entry(index).or_default().waiting.get_or_insert_with(|| {
            state.unacknowledged.insert((first, index));
            Batch { pieces: Pieces::default(), first, cost: 0, is_due: false }
        });
        change(&mut batch.pieces);
        batch.cost += cost;
        if !batch.is_due {
            self.fs.buffers.lingering_bytes.fetch_add(cost, Ordering::Relaxed);
        }
        if batch.pieces.covered_bytes() == self.block_size.bytes() {
            self.send_block(state, index);
        }
    }

    /// Half the buffer is always free or on its way out, so a writer who waits for room gets it.
    fn relieve_buffers(&self) {
        let buffers = &self.fs.buffers;
        if buffers.lingering_bytes.load(Ordering::Relaxed) > buffers.write_bytes / 2 {
            for file in self.fs.open_files() {
                file.send_all(&mut file.state.lock());
            }
        }
    }
}
