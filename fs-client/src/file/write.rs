//! Takes changes into the write buffer.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::MutexGuard;
use ringfs_common::cluster::ids::BlockIndex;
use ringfs_common::util::buffer::PAGE_BYTES;
use ringfs_common::wire::inode::MAX_FILE_BYTES;
use ringfs_common::wire::namespace::{FsError, WaitReason};

use super::changes::ChangeKind;
use super::dirty_ranges::DirtyRanges;
use super::{File, PAGE, State};
use crate::error::Result;
use crate::trace::{self, Calls};

/// What a change to a block costs beyond its bytes. It also bounds the number of tasks.
const OVERHEAD_BYTES: usize = 512;

/// Keeps writes back during a truncate, which must find none in flight.
pub struct WriteHold<'a>(&'a File);

impl Drop for WriteHold<'_> {
    fn drop(&mut self) {
        self.0.state.lock().write_holds -= 1;
        self.0.progress.notify_waiters();
    }
}

impl File {
    /// `data` is not empty. With no offset it appends, for which the caller holds the file's lease.
    /// `failures` is how many the file had when the descriptor was checked. Returns the offset.
    pub async fn write(
        self: &Arc<Self>,
        offset: Option<u64>,
        mut data: Vec<u8>,
        failures: u64,
    ) -> Result<u64> {
        let len = data.len();
        self.wait_if_stalled().await;
        let max_parts = len / self.block_size.bytes() as usize + 2;
        let space = self
            .context
            .buffers
            .write_space
            .acquire_many((len + max_parts * OVERHEAD_BYTES) as u32);
        let mut space = space.await.expect("never closed");
        let mut state = self.lock_for_write().await?;
        // Its size would cover a block that has failed unknown to the caller, and show zeros.
        state.failures.check(failures)?;
        let offset = offset.unwrap_or(state.size());
        let end = offset.checked_add(len as u64).filter(|&end| end <= MAX_FILE_BYTES);
        let end = end.ok_or(FsError::FileTooLarge)?;

        let (pages, attr) = (offset / PAGE..end.div_ceil(PAGE), state.view.attr());
        let is_overwrite = end <= attr.size && (attr.is_dense() || state.extents.hold_data(&pages));
        let kind = if is_overwrite { ChangeKind::Overwrite } else { ChangeKind::Other };
        self.begin_change(&mut state, end, kind);
        state.changes.next_publish.written.insert(pages);
        let mut taken = 0;
        for (index, bytes) in self.split(offset..end) {
            let part = match bytes.len() == len {
                true => Cow::Owned(std::mem::take(&mut data)),
                false => Cow::Borrowed(&data[taken..][..bytes.len()]),
            };
            taken += bytes.len();
            let buffer_bytes = bytes.len() + OVERHEAD_BYTES;
            space.split(buffer_bytes).expect("reserved above").forget();
            self.change_block(&mut state, index, buffer_bytes, |dirty_ranges| {
                dirty_ranges.write(bytes.start, part)
            });
        }
        drop(state);
        self.send_if_short_of_space();
        Ok(offset)
    }

    /// Makes the file at least this long. The new bytes are a hole.
    pub async fn extend(self: &Arc<Self>, size: u64) -> Result<()> {
        let mut state = self.lock_for_write().await?;
        if size > state.size() {
            self.begin_change(&mut state, size, ChangeKind::Other);
        }
        Ok(())
    }

    pub(super) async fn zero(self: &Arc<Self>, index: BlockIndex, bytes: Range<u32>) -> Result<()> {
        self.wait_if_stalled().await;
        let space =
            self.context.buffers.write_space.acquire_many(PAGE_BYTES).await.expect("never closed");
        let mut state = self.lock_for_write().await?;
        space.forget();
        self.begin_change(&mut state, 0, ChangeKind::Other);
        let start = self.block_size.start_of(index);
        let pages =
            (start + u64::from(bytes.start)).div_ceil(PAGE)..(start + u64::from(bytes.end)) / PAGE;
        // The bytes may cover no whole page, and the sets panic on an empty range.
        if !pages.is_empty() {
            state.changes.next_publish.written.remove(pages.clone());
            state.changes.next_publish.punched.insert(pages);
        }
        self.change_block(&mut state, index, PAGE as usize, |dirty_ranges| {
            dirty_ranges.zero(bytes)
        });
        drop(state);
        self.send_if_short_of_space();
        Ok(())
    }

    /// For pages whose data has been zeroed: those between that `fallocate` gave go too.
    pub(super) async fn deallocate(self: &Arc<Self>, pages: Range<u64>) -> Result<()> {
        if pages.is_empty() || self.state.lock().view.attr().unwritten_pages() == 0 {
            return Ok(());
        }
        // First, so that no one operation has all their extents to drop.
        self.flush_now().await;
        let mut state = self.lock_for_write().await?;
        self.begin_change(&mut state, 0, ChangeKind::Other);
        state.changes.next_publish.punched.insert(pages);
        Ok(())
    }

    pub fn hold_writes(&self) -> WriteHold<'_> {
        self.state.lock().write_holds += 1;
        WriteHold(self)
    }

    /// Locks the state, once no truncate is under way.
    async fn lock_for_write(&self) -> Result<MutexGuard<'_, State>> {
        let metadata = &self.context.metadata;
        let is_free = |it: &State| it.write_holds == 0 && it.view.writes_in_latest_generation();
        loop {
            metadata.session.queue.wait_for_truncates(self.ino).await;
            {
                let state = self.state.lock();
                if is_free(&state) && !state.view.attr().cutting {
                    return Ok(state);
                }
            }
            if self.wait_until(|state| is_free(state).then(|| state.view.attr().cutting)).await {
                metadata.await_inode(self.ino, WaitReason::Cut).await?;
            }
        }
    }

    fn begin_change(self: &Arc<Self>, state: &mut State, end: u64, kind: ChangeKind) {
        if state.changes.is_clean() {
            self.context.dirty.lock().insert(self.ino, Arc::downgrade(self));
            self.context.prefetcher.forget(self.ino);
            tokio::spawn(self.clone().publish_loop());
        }
        state.changes.add(end, kind);
    }

    fn change_block(
        self: &Arc<Self>,
        state: &mut State,
        index: BlockIndex,
        buffer_bytes: usize,
        change: impl FnOnce(&mut DirtyRanges),
    ) {
        state.read_ahead.invalidate(index);
        let pending = state.writes.waiting(index, state.changes.last());
        change(&mut pending.dirty_ranges);
        pending.buffer_bytes += buffer_bytes;
        pending.calls.add_current();
        log::debug!("{}{} buffered", Calls::current(), trace::block(self.ino, index));
        if !pending.is_ready {
            self.context.buffers.delayed_bytes.fetch_add(buffer_bytes, Ordering::Relaxed);
        }
        if pending.dirty_ranges.covered_bytes() == self.block_size.bytes() {
            self.mark_ready(state, index);
        }
    }

    /// Half the buffer is always free or on its way out, so a writer who waits for space gets it.
    fn send_if_short_of_space(&self) {
        let buffers = &self.context.buffers;
        if buffers.delayed_bytes.load(Ordering::Relaxed) > buffers.write_capacity / 2 {
            for file in self.context.dirty_files() {
                file.send_all(&mut file.state.lock());
            }
        }
    }
}
