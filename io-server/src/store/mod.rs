//! One disk's blocks. `docs/formats.md` describes the files, and why a crash cannot hurt them.

mod allocator;
mod background;
mod cache;
mod catalog;
mod commit;
mod defragment;
mod disk;
mod disk_store;
mod engine;
mod extents;
mod format;
#[cfg(test)]
mod golden;
mod index;
mod index_file;
mod index_repair;
mod intent_log;
mod open;
mod queue;
mod reading;
mod record;
mod request;
mod sector;
mod segments;
mod settings;
mod shared;
#[cfg(test)]
mod tests;
mod watchdog;

use std::ops::Range;

use async_trait::async_trait;
use bytes::Bytes;
use ringfs_common::cluster::ids::{BlockIndex, ChangeCount, DiskId, Ino};
use ringfs_common::cluster::placement::{BlockKey, ChainId, Class};
use ringfs_common::util::buffer::AlignedBuffer;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{
    BlockManifest, BlockState, Digest, Page, PageContent, PageRun, PageSum, SpacePriority, Stamp,
};
use ringfs_common::wire::cluster::Space;

pub use self::disk_store::DiskStore;
pub(crate) use self::format::INDEX_FILE;
pub use self::index_repair::IndexDamage;
pub(crate) use self::intent_log::is_frame;
pub use self::open::OpenError;
pub(crate) use self::record::UNKNOWN_SUM;
pub use self::settings::StoreSettings;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    /// Nothing was changed.
    #[error("the disk is full")]
    NoSpace,
    #[error("a page fails its checksum")]
    Damaged,
    /// Every later call fails too. [`Store::failure`] has the cause.
    #[error("the disk has failed")]
    Failed,
}

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::NoSpace => Self::NoSpace,
            StoreError::Damaged => Self::Damaged,
            StoreError::Failed => Self::DiskFailed,
        }
    }
}

/// The caller changes a block from one task at a time, and never drops a change half-way. Reads may
/// run beside a change, or be dropped; they see the block as it was before or after it.
#[async_trait]
pub trait Store: Send + Sync {
    async fn state(&self, key: BlockKey) -> Result<Option<BlockState>, StoreError>;

    /// Verified pages, with zeros for holes. Holes at the end of the range are left off.
    async fn read(
        &self,
        key: BlockKey,
        pages: Range<u32>,
    ) -> Result<Option<(BlockState, Bytes)>, StoreError>;

    /// The block's manifest: it reads every page from the disk, and says which are damaged.
    async fn inventory(&self, key: BlockKey) -> Result<Option<BlockManifest>, StoreError>;

    /// As [`Store::inventory`], but it need read no page: those not known to be damaged pass for sound.
    async fn outline(&self, key: BlockKey) -> Result<Option<BlockManifest>, StoreError> {
        self.inventory(key).await
    }

    /// Whether the block exists, and is all holes.
    async fn is_empty(&self, key: BlockKey) -> Result<bool, StoreError> {
        let is_hole = |page: &Page| *page == Page::Hole;
        Ok(self.outline(key).await?.is_some_and(|block| block.pages.iter().all(is_hole)))
    }

    /// Makes the block if need be, and sets its state and the pages in `runs`, which ascend and do
    /// not overlap. `payload` is exactly the `Data` pages. The change is atomic, even across a power
    /// cut, and is on stable storage before any call can see it.
    async fn write(
        &self,
        key: BlockKey,
        state: BlockState,
        runs: &[PageRun],
        payload: Bytes,
        priority: SpacePriority,
    ) -> Result<(), StoreError>;

    /// As atomic and durable as a write, and works on a full disk.
    async fn remove(&self, key: BlockKey) -> Result<(), StoreError>;

    /// In key order.
    async fn list_chain(
        &self,
        chain: ChainId,
        after: Option<BlockKey>,
        limit: usize,
    ) -> Result<Vec<(BlockKey, Stamp)>, StoreError>;

    /// In order, starting at `from`.
    async fn list_file(
        &self,
        class: Class,
        ino: Ino,
        from: BlockIndex,
        limit: usize,
    ) -> Result<Vec<BlockIndex>, StoreError>;

    /// The XOR of [`block_digest`] over the chain's blocks, from memory. Where a store cannot tell
    /// that, it gives a value that equals no other.
    fn digest(&self, chain: ChainId) -> Digest;

    /// The chains that have a block here, from memory.
    fn chains(&self) -> Vec<ChainId>;

    /// From memory, at most a second old.
    fn space(&self) -> Space;

    /// Rises with every change that is on stable storage, and falls only if the disk is put back
    /// to an earlier state. From memory.
    fn change_count(&self) -> ChangeCount {
        ChangeCount(0)
    }

    /// For a store of several disks: each one's id, and its own count unless it is out of service.
    fn disk_counts(&self) -> Vec<(DiskId, Option<ChangeCount>)> {
        Vec::new()
    }

    /// Whether the chain has blocks on a disk that is out of service. Calls on it then fail.
    fn is_absent(&self, _chain: ChainId) -> bool {
        false
    }

    /// Takes the chain off the disks that are out of service, if their loss has been accepted.
    async fn forget_lost_disks(&self, _chain: ChainId) -> Result<(), StoreError> {
        Ok(())
    }

    /// Reads the whole index from the disk, cross-checks it, and repairs what the disk alone can.
    async fn check_index(&self) -> Result<(), StoreError> {
        Ok(())
    }

    /// What has been met since the store was opened. From memory.
    fn index_damage(&self) -> IndexDamage {
        IndexDamage::default()
    }

    /// The blocks with damaged pages whose checksums went with a row of an index. From memory.
    fn lost_blocks(&self) -> Vec<BlockKey> {
        Vec::new()
    }

    /// Whether it is among [`Store::lost_blocks`]. If so, its state may be incomplete too.
    fn is_lost(&self, _key: BlockKey) -> bool {
        false
    }

    /// Resolves at once, unless all calls are waiting for the index to be rebuilt.
    async fn wait_for_rebuild(&self) {}

    /// Resolves, with the cause, once the disk has returned a write or flush error, or has hung.
    async fn failure(&self) -> String;
}

/// The pages that hold data among these runs of a block, which must not change meanwhile.
pub(crate) async fn read_runs(
    store: &dyn Store,
    key: BlockKey,
    runs: &[PageRun],
) -> Result<Bytes, StoreError> {
    let mut parts = Vec::new();
    for run in runs.iter().filter(|run| run.fill == PageContent::Data) {
        parts.extend(store.read(key, run.pages.clone()).await?.map(|(_, bytes)| bytes));
    }
    if parts.len() == 1 {
        return Ok(parts.swap_remove(0));
    }
    let mut payload = AlignedBuffer::with_capacity(parts.iter().map(Bytes::len).sum());
    parts.iter().for_each(|part| payload.extend_from_slice(part));
    Ok(payload.freeze())
}

pub fn page_sum(page: &[u8]) -> PageSum {
    PageSum(crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Nvme, page))
}

/// Not a CRC: with a linear function, differences in several blocks could cancel in the XOR.
pub fn block_digest(key: BlockKey, stamp: Stamp) -> u128 {
    let half = |seed: u64| {
        [key.ino.0, key.index.0, stamp.epoch.0, stamp.counter]
            .into_iter()
            .fold(seed, |hash, word| ringfs_common::cluster::placement::scramble(hash ^ word))
    };
    u128::from(half(0x243f_6a88_85a3_08d3)) << 64 | u128::from(half(0x1319_8a2e_0370_7344))
}
