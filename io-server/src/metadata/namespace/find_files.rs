//! Finds the files that have blocks in given chains, a bounded amount of work at a time.

use std::io;
use std::ops::Range;

use ringfs_common::cluster::ids::BlockIndex;
use ringfs_common::cluster::placement::{ChainId, SLOTS};
use ringfs_common::wire::health::{FileBlocks, FilePosition, FindFiles, FoundFiles, slots_of};
use ringfs_common::wire::inode::{Attr, Kind};
use ringfs_common::wire::namespace::Ownership;

use super::Namespace;
use super::extents::pages_in;
use super::schema::{INODES, Inode};

/// Takes the leader about as long as a page of a listing.
const ROWS_PER_CALL: usize = 4096;
/// Testing this many chains takes about as long as reading a row.
const CHAINS_PER_ROW: usize = 16;

/// What a call may still do, in rows.
struct Budget(usize);

impl Budget {
    fn spend(&mut self, rows: usize) {
        self.0 = self.0.saturating_sub(rows);
    }

    fn is_spent(&self) -> bool {
        self.0 == 0
    }
}

impl Namespace {
    pub fn find_files(&self, call: &FindFiles) -> io::Result<FoundFiles> {
        let (mut files, mut budget) = (Vec::new(), Budget(ROWS_PER_CALL));
        for row in self.rows.scan(INODES, call.from.ino) {
            let (ino, inode) = row?;
            let first = if ino == call.from.ino { call.from.block } else { BlockIndex(0) };
            if budget.is_spent() {
                return Ok(FoundFiles { files, next: Some(FilePosition { ino, block: first }) });
            }
            budget.spend(1);
            if inode.attr.kind != Kind::File {
                continue;
            }
            let (blocks, rest) = self.written_blocks(&inode, first, &mut budget)?;
            if is_in_chains(&inode.attr, &blocks, call)
                && let Ownership::File { attr, path } = self.describe(ino, true)?
            {
                budget.spend(2 * path.split(|&byte| byte == b'/').count());
                files.push(FileBlocks { attr, path, blocks });
            }
            if let Some(block) = rest {
                return Ok(FoundFiles { files, next: Some(FilePosition { ino, block }) });
            }
        }
        Ok(FoundFiles { files, next: None })
    }

    /// The runs from the block `first` on, and where to go on if the budget ended before they did.
    fn written_blocks(
        &self,
        inode: &Inode,
        first: BlockIndex,
        budget: &mut Budget,
    ) -> io::Result<(Vec<Range<u64>>, Option<BlockIndex>)> {
        let block_pages = u64::from(self.map.block_size.pages());
        let first_page = first.0.saturating_mul(block_pages);
        let mut runs: Vec<Range<u64>> = Vec::new();
        for extent in self.extents_from(inode, first_page.saturating_add(1))? {
            let extent = extent?;
            let pages = extent.start.max(first_page)..extent.end.min(pages_in(inode.attr.size));
            if pages.is_empty() {
                break;
            }
            let (start, end) = (pages.start / block_pages, pages.end.div_ceil(block_pages));
            match runs.last_mut() {
                Some(last) if last.end >= start => last.end = end,
                _ => runs.push(start..end),
            }
            let slots = (end - start).min(SLOTS.into()) as usize;
            budget.spend(1 + slots / CHAINS_PER_ROW);
            if budget.is_spent() {
                return Ok((runs, Some(BlockIndex(end))));
            }
        }
        Ok((runs, None))
    }
}

fn is_in_chains(attr: &Attr, blocks: &[Range<u64>], call: &FindFiles) -> bool {
    let mut slots = blocks.iter().flat_map(|run| slots_of(attr.ino, run));
    slots
        .any(|(slot, _)| attr.classes().any(|class| call.chains.contains(&ChainId { class, slot })))
}
