//! Finds the files that lack a block. No walk over the chains can meet a block that is gone.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;
use ringfs_common::cluster::ids::{BlockIndex, ERA_SHIFT, Ino};
use ringfs_common::cluster::placement::{BlockKey, ChainId};
use ringfs_common::util::buffer::PAGE_BYTES;
use ringfs_common::wire::Error;
use ringfs_common::wire::health::FindMissing;
use ringfs_common::wire::inode::{Attr, Kind};
use ringfs_common::wire::namespace::{GetExtents, ListInodes, Ownership};

use crate::repair::Repair;

type Chains = BTreeSet<ChainId>;

/// What one page of the namespace showed.
pub(super) struct CheckedFiles {
    pub lacking: Vec<LackingFile>,
    /// Some file could not be checked, as it is changing its class.
    pub has_skipped: bool,
    /// Where to go on.
    pub next: Option<Ino>,
}

pub(super) struct LackingFile {
    pub path: Bytes,
    /// The first of the missing blocks, and their number.
    pub first: BlockKey,
    pub blocks: u64,
}

impl Repair {
    /// Only giving up a disk, or a recovery of the namespace, leaves a file without a block.
    pub(super) fn may_lack_blocks(&self) -> bool {
        let map = self.replica.cluster.map();
        map.epoch.0 >> ERA_SHIFT != 0 || map.chains().any(|(_, chain)| chain.lost_data)
    }

    /// Checks some files in these chains, of which this server is a reader.
    pub(super) async fn check_files(
        &self,
        chains: &Chains,
        from: Ino,
    ) -> Result<CheckedFiles, Error> {
        let inodes = self.replica.cluster.call_leader(&ListInodes { from }).await?;
        let mut lacking = Vec::new();
        // The blocks of a file that changes its class are on their way.
        for attr in inodes.iter().filter(|a| a.kind == Kind::File && a.former_class.is_none()) {
            if let Some((first, blocks)) = self.count_missing(chains, attr).await?
                && let Some(Ownership::File { attr: now, path }) =
                    self.describe(vec![attr.ino], true).await?.pop()
                // Otherwise its blocks may have been freed with good reason since it was listed.
                && now.generation == attr.generation
            {
                lacking.push(LackingFile { path, first, blocks });
            }
        }
        Ok(CheckedFiles {
            lacking,
            has_skipped: inodes.iter().any(|attr| attr.former_class.is_some()),
            next: inodes.last().map(|last| last.ino.next()),
        })
    }

    /// The first block that the file lacks in these chains, and how many it does.
    async fn count_missing(
        &self,
        chains: &Chains,
        attr: &Attr,
    ) -> Result<Option<(BlockKey, u64)>, Error> {
        let (mut rest, mut missing) = (0..u64::MAX, None);
        while let Some(blocks) = self.next_written(attr, &mut rest).await? {
            for key in blocks {
                // A huge file's blocks may all be answered from memory.
                tokio::task::consume_budget().await;
                if chains.contains(&key.chain()) && self.lacks(key).await? {
                    missing.get_or_insert((key, 0)).1 += 1;
                }
            }
        }
        Ok(missing)
    }

    /// The first written block among these that its chain lacks, whichever servers that has.
    pub(super) async fn first_missing(
        &self,
        attr: &Attr,
        mut blocks: Range<u64>,
    ) -> Result<Option<BlockKey>, Error> {
        while let Some(written) = self.next_written(attr, &mut blocks).await? {
            if let Some(&first) = self.replica.cluster.missing_blocks(&written).await?.first() {
                return Ok(Some(first));
            }
        }
        Ok(None)
    }

    /// Takes the first few written blocks from `rest`. `None` once there are no more.
    async fn next_written(
        &self,
        attr: &Attr,
        rest: &mut Range<u64>,
    ) -> Result<Option<Vec<BlockKey>>, Error> {
        let block_pages = u64::from(self.replica.cluster.map().block_size.pages());
        let end = attr.size.div_ceil(PAGE_BYTES.into()).min(rest.end.saturating_mul(block_pages));
        let pages = rest.start.saturating_mul(block_pages)..end;
        let Some(class) = attr.class.filter(|_| !pages.is_empty()) else { return Ok(None) };
        let mut written = Vec::new();
        for pages in self.first_extents(attr, pages).await? {
            let blocks = rest.start.max(pages.start / block_pages)..pages.end.div_ceil(block_pages);
            for index in blocks.take(FindMissing::MAX_BLOCKS - written.len()) {
                written.push(BlockKey { class, ino: attr.ino, index: BlockIndex(index) });
                rest.start = index + 1;
            }
        }
        Ok(Some(written).filter(|written| !written.is_empty()))
    }

    async fn first_extents(
        &self,
        attr: &Attr,
        pages: Range<u64>,
    ) -> Result<Vec<Range<u64>>, Error> {
        if attr.is_dense() && !attr.cutting {
            return Ok(vec![pages]);
        }
        let call = GetExtents { ino: attr.ino, pages, limit: GetExtents::MAX_EXTENTS };
        let extents = self.replica.cluster.call_leader(&call).await?;
        Ok(extents.map(|extents| extents.written).unwrap_or_default())
    }

    pub(super) async fn lacks(&self, key: BlockKey) -> Result<bool, Error> {
        let (replica, map) = (&self.replica, self.replica.cluster.map());
        let chain = map.chain(key.chain()).filter(|chain| chain.readers().contains(&replica.me));
        let epoch = chain.ok_or(Error::NotReady)?.epoch;
        let is_absent = replica.store.state(key).await?.is_none();
        replica.check_serving(key.chain(), epoch).map(|_| is_absent)
    }
}
