//! A caller's change, checked and made ready for the disk.

use bytes::Bytes;
use ringfs_common::cluster::placement::{BlockKey, BlockSize};
use ringfs_common::wire::block::{BlockState, PageContent, PageRun, PageSum, SpacePriority};
use tokio::sync::oneshot;

use super::extents::Extent;
use super::format::{PAGE, whole_pages};
use super::record::{Change, Entry, Span};
use super::{StoreError, page_sum};

/// Far more than a chain remembers. With the size of a block, it bounds the size of an intent.
const MAX_WRITERS: usize = 256;

/// A frame's own fields, or an intent's key, encode to less.
pub const OVERHEAD_BYTES: usize = 48;

pub struct Request {
    pub key: BlockKey,
    /// `None` removes the block.
    pub write: Option<Write>,
    /// The write only puts this record's pages side by side. It is refused if the block has
    /// another by now, or if the pages would be scattered again.
    pub rewrites: Entry,
    pub reply: oneshot::Sender<Result<(), StoreError>>,
}

impl Request {
    pub fn pages(&self) -> u64 {
        self.write.as_ref().map_or(0, Write::pages)
    }

    pub fn max_encoded_bytes(&self) -> usize {
        OVERHEAD_BYTES + self.write.as_ref().map_or(0, Write::max_encoded_bytes)
    }

    pub fn answer(self, outcome: Result<(), StoreError>) {
        self.reply.send(outcome).ok();
    }
}

pub struct Write {
    /// The block's, after the write.
    state: BlockState,
    /// The pages that change.
    runs: Vec<PageRun>,
    /// One for each page of the payload.
    sums: Vec<PageSum>,
    /// Page-aligned.
    pub payload: Bytes,
    /// How much of the disk's reserve it may use.
    pub priority: SpacePriority,
}

impl Write {
    pub fn new(
        state: BlockState,
        runs: &[PageRun],
        mut payload: Bytes,
        priority: SpacePriority,
    ) -> Result<Self, &'static str> {
        let (mut end, mut data_pages) = (0, 0);
        for PageRun { pages, fill } in runs {
            if pages.start < end || pages.end < pages.start {
                return Err("its runs overlap or do not ascend");
            }
            end = pages.end;
            data_pages += if *fill == PageContent::Data { pages.len() } else { 0 };
        }
        if end > BlockSize::MAX.pages() {
            return Err("it passes the end of the largest block");
        }
        if payload.len() != data_pages * PAGE {
            return Err("its payload does not match its runs");
        }
        if state.writers.len() > MAX_WRITERS {
            return Err("it names too many writers");
        }
        if !payload.is_empty() && !payload.as_ptr().addr().is_multiple_of(PAGE) {
            payload = whole_pages(&payload).freeze();
        }
        let runs = runs.iter().filter(|run| !run.pages.is_empty()).cloned().collect();
        Ok(Self {
            state,
            runs,
            sums: payload.chunks(PAGE).map(page_sum).collect(),
            payload,
            priority,
        })
    }

    pub fn pages(&self) -> u64 {
        self.sums.len() as u64
    }

    /// Even if every page lands in an extent of its own. No writer or span passes 24 bytes.
    pub fn max_encoded_bytes(&self) -> usize {
        24 * (2 + self.state.writers.len() + self.runs.len() + self.sums.len())
    }

    /// Spreads the payload over the extents, which hold exactly its pages.
    pub fn place(&self, mut extents: &mut [Extent]) -> Change {
        let mut spans = Vec::with_capacity(self.runs.len());
        let mut sums = self.sums.iter().copied();
        for PageRun { mut pages, fill } in self.runs.iter().cloned() {
            match fill {
                PageContent::Hole => spans.push(Span::Hole { pages }),
                PageContent::Damaged(sum) => spans.push(Span::Damaged { pages, sum }),
                PageContent::Data => {
                    while !pages.is_empty() {
                        let extent = extents[0];
                        let count = pages.len().min(extent.pages as usize);
                        let sums = sums.by_ref().take(count).collect();
                        spans.push(Span::Stored { first: pages.start, place: extent.start, sums });
                        pages.start += count as u32;
                        extents[0] = Extent::between(extent.start + count as u64, extent.end());
                        if extents[0].pages == 0 {
                            extents = &mut extents[1..];
                        }
                    }
                }
            }
        }
        Change { state: self.state.clone(), spans }
    }
}
