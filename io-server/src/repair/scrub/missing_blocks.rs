//! Finds the files that lack a block. No walk over the chains can meet a block that is gone.

use std::collections::BTreeSet;
use std::ops::Range;

use ringfs_common::cluster::ids::{BlockIndex, ERA_SHIFT, Ino};
use ringfs_common::cluster::placement::{BlockKey, ChainId};
use ringfs_common::util::buffer::PAGE_BYTES;
use ringfs_common::wire::Error;
use ringfs_common::wire::inode::{Attr, Kind};
use ringfs_common::wire::namespace::{GetExtents, ListInodes, Ownership};
use ringfs_common::wire::scrub::Findings;

use crate::repair::Repair;

type Chains = BTreeSet<ChainId>;

impl Repair {
    /// Only giving up a disk, or a recovery of the namespace, leaves a file without a block.
    pub(super) fn may_lack_blocks(&self) -> bool {
        let map = self.replica.cluster.map();
        map.epoch.0 >> ERA_SHIFT != 0 || map.chains().any(|(_, chain)| chain.lost_data)
    }

    /// Checks some files in these chains, of which this server is a reader, and tells where to go on.
    pub(super) async fn check_files(
        &self,
        chains: &Chains,
        from: Ino,
    ) -> Result<(Findings, Option<Ino>), Error> {
        let inodes = self.replica.cluster.call_leader(&ListInodes { from }).await?;
        let mut findings = Findings::default();
        // The blocks of a file that changes its class are on their way.
        for attr in inodes.iter().filter(|a| a.kind == Kind::File && a.former_class.is_none()) {
            let missing = self.count_missing(chains, attr).await?;
            if missing > 0
                && let Some(Ownership::File { attr: now, path }) =
                    self.describe(vec![attr.ino], true).await?.pop()
                // Otherwise its blocks may have been freed with good reason since it was listed.
                && now.generation == attr.generation
            {
                log::error!("\"{}\" has lost {missing} block(s)", path.escape_ascii());
                let damaged_files = [(attr.ino, path)].into();
                findings.add(Findings {
                    blocks_damaged: missing,
                    damaged_files,
                    ..Findings::default()
                });
            }
        }
        Ok((findings, inodes.last().map(|last| last.ino.next())))
    }

    async fn count_missing(&self, chains: &Chains, attr: &Attr) -> Result<u64, Error> {
        let Some(class) = attr.class else { return Ok(0) };
        let block_pages = u64::from(self.replica.cluster.map().block_size.pages());
        let mut rest = 0..attr.size.div_ceil(PAGE_BYTES.into());
        let mut missing = 0;
        while !rest.is_empty() {
            let written = self.first_extents(attr, rest.clone()).await?;
            if written.is_empty() {
                break;
            }
            for pages in written {
                let end = pages.end.div_ceil(block_pages);
                for index in pages.start.max(rest.start) / block_pages..end {
                    let key = BlockKey { class, ino: attr.ino, index: BlockIndex(index) };
                    // A huge file's blocks may all be answered from memory.
                    tokio::task::consume_budget().await;
                    missing += u64::from(chains.contains(&key.chain()) && self.lacks(key).await?);
                }
                rest.start = end * block_pages;
            }
        }
        Ok(missing)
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

    async fn lacks(&self, key: BlockKey) -> Result<bool, Error> {
        let (replica, map) = (&self.replica, self.replica.cluster.map());
        let chain = map.chain(key.chain()).filter(|chain| chain.readers().contains(&replica.me));
        let epoch = chain.ok_or(Error::NotReady)?.epoch;
        let is_absent = replica.store.state(key).await?.is_none();
        replica.check_serving(key.chain(), epoch).map(|_| is_absent)
    }
}
