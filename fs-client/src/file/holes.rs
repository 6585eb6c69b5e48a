//! Finds and makes holes, by the extents that the namespace keeps.

use std::ops::Range;
use std::sync::Arc;

use ringfs_common::cluster::ids::Generation;
use ringfs_common::wire::inode::MAX_FILE_BYTES;
use ringfs_common::wire::namespace::{GetExtents, Operation};

use super::{File, PAGE};
use crate::error::Result;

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
        Ok(self.extents_and_generation(bytes, limit).await?.0)
    }

    pub(super) async fn extents_and_generation(
        &self,
        bytes: Range<u64>,
        limit: u32,
    ) -> Result<(Vec<Range<u64>>, Generation)> {
        let pages = bytes.start / PAGE..bytes.end.div_ceil(PAGE);
        let extents =
            self.context.metadata.extents(GetExtents { ino: self.ino, pages, limit }).await?;
        let end = bytes.end.min(extents.attr.size);
        let clip =
            |pages: Range<u64>| (pages.start * PAGE).max(bytes.start)..(pages.end * PAGE).min(end);
        let runs = extents.written.into_iter().map(clip).filter(|bytes| !bytes.is_empty());
        Ok((runs.collect(), extents.attr.generation))
    }

    /// The first run of data from `offset` on, with this client's writes.
    pub async fn next_data(self: &Arc<Self>, offset: u64) -> Result<Option<Range<u64>>> {
        self.flush_now().await;
        self.first_data(offset..MAX_FILE_BYTES).await
    }

    /// Splits the pages of `bytes` into runs with few enough extents for one operation. Each comes
    /// with how many of its pages hold data.
    async fn runs(self: &Arc<Self>, bytes: Range<u64>) -> Result<Vec<(Range<u64>, u64)>> {
        self.flush_now().await;
        let (mut runs, mut pages) = (Vec::new(), bytes.start / PAGE..bytes.end.div_ceil(PAGE));
        while !pages.is_empty() {
            // Half, so that other clients' writes meanwhile do not pass the limit.
            let limit = GetExtents::MAX_EXTENTS / 2;
            let extents = match self.size() > pages.start * PAGE {
                true => self.extents(pages.start * PAGE..pages.end * PAGE, limit).await?,
                false => Vec::new(),
            };
            let end = extents.get(limit as usize - 1).map_or(pages.end, |it| it.end.div_ceil(PAGE));
            let written = extents.iter().map(|it| (it.end - it.start).div_ceil(PAGE)).sum();
            runs.push((pages.start..end, written));
            pages.start = end;
        }
        Ok(runs)
    }

    /// How much of the range holds no data.
    pub async fn hole_bytes(self: &Arc<Self>, bytes: Range<u64>) -> Result<u64> {
        let runs = self.runs(bytes).await?;
        Ok(runs.iter().map(|(pages, written)| (pages.end - pages.start - written) * PAGE).sum())
    }

    /// Has `stat` count the range. A cluster at the first level keeps no such count.
    pub async fn allocate(self: &Arc<Self>, bytes: Range<u64>) -> Result<()> {
        let metadata = &self.context.metadata;
        if metadata.is_past_first_level() {
            for (pages, written) in self.runs(bytes).await? {
                if written < pages.end - pages.start {
                    metadata.submit(Operation::Allocate { ino: self.ino, pages }).await?;
                }
            }
        }
        Ok(())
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
            let Some(last) = extents.last() else {
                return self.deallocate(bytes.start.div_ceil(PAGE)..end / PAGE).await;
            };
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
