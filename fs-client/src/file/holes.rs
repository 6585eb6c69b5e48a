//! Finds and makes holes, by the extents that the namespace keeps.

use std::ops::Range;
use std::sync::Arc;

use ringfs_common::wire::inode::MAX_FILE_BYTES;
use ringfs_common::wire::namespace::GetExtents;

use super::{File, PAGE};
use crate::error::{CallError, Result};

/// What passes for a hole may hold bytes that a dead client never published.
const MAX_VISITED_BLOCKS: u64 = 64;

impl File {
    /// The first run of published data inside `bytes`.
    pub async fn first_data(&self, bytes: Range<u64>) -> Result<Option<Range<u64>>> {
        Ok(self.extents(bytes, 1).await?.pop())
    }

    async fn extents(&self, bytes: Range<u64>, limit: u32) -> Result<Vec<Range<u64>>> {
        if bytes.is_empty() {
            return Ok(Vec::new());
        }
        let pages = bytes.start / PAGE..bytes.end.div_ceil(PAGE);
        let extents =
            self.context.metadata.extents(GetExtents { ino: self.ino, pages, limit }).await?;
        let end = bytes.end.min(extents.attr.size);
        let clip =
            |pages: Range<u64>| (pages.start * PAGE).max(bytes.start)..(pages.end * PAGE).min(end);
        Ok(extents.written.into_iter().map(clip).filter(|bytes| !bytes.is_empty()).collect())
    }

    pub async fn seek_data(self: &Arc<Self>, offset: u64) -> Result<u64> {
        self.flush_now().await;
        self.first_data(offset..MAX_FILE_BYTES)
            .await?
            .map(|data| data.start)
            .ok_or(CallError::PastEnd)
    }

    pub async fn seek_hole(self: &Arc<Self>, offset: u64) -> Result<u64> {
        self.flush_now().await;
        match self.first_data(offset..MAX_FILE_BYTES).await? {
            Some(data) if data.start == offset => Ok(data.end),
            _ if offset < self.state.lock().size() => Ok(offset),
            _ => Err(CallError::PastEnd),
        }
    }

    /// Of a long range only blocks with published data are visited, so that it costs little.
    pub async fn punch(self: &Arc<Self>, bytes: Range<u64>) -> Result<()> {
        self.flush_now().await;
        let end = bytes.end.min(self.state.lock().size().next_multiple_of(PAGE));
        if end.saturating_sub(bytes.start)
            <= MAX_VISITED_BLOCKS * u64::from(self.block_size.bytes())
        {
            for (index, part) in self.split(bytes.start..end) {
                self.zero(index, part).await?;
            }
            return Ok(());
        }
        let mut from = bytes.start;
        loop {
            let extents = self.extents(from..bytes.end, GetExtents::MAX_EXTENTS).await?;
            let Some(last) = extents.last() else { return Ok(()) };
            // The file's last page counts as data to its end, and can become a hole.
            from = last.end.next_multiple_of(PAGE);
            for extent in extents {
                let end = extent.end.next_multiple_of(PAGE).min(bytes.end);
                for (index, part) in self.split(extent.start..end) {
                    self.zero(index, part).await?;
                }
            }
        }
    }
}
