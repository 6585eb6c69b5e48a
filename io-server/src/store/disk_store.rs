//! The store's async interface. Its calls outlast a damaged index: they wait for a new one.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use async_trait::async_trait;
use bytes::Bytes;
use ringfs_common::cluster::ids::{BlockIndex, ChangeCount, Ino};
use ringfs_common::cluster::placement::{BlockKey, ChainId, Class};
use ringfs_common::wire::block::{
    BlockManifest, BlockState, Digest, PageRun, SpacePriority, Stamp,
};
use ringfs_common::wire::cluster::Space;

use super::disk::{Disk, HostDisk};
use super::engine::Engine;
use super::format::PAGE;
use super::index_repair::Supervisor;
use super::{IndexDamage, OpenError, Store, StoreError, StoreSettings};

/// Dropping it without [`DiskStore::close`] loses nothing: the next start replays the log.
pub struct DiskStore(pub(super) Arc<Supervisor>);

impl DiskStore {
    /// Makes the folder and an empty store if there is none. It blocks, and needs no runtime. The
    /// caller sees to it that no other store has the folder open.
    pub fn open(folder: &Path, settings: StoreSettings) -> Result<Arc<Self>, OpenError> {
        Self::open_on(Arc::new(HostDisk::new(folder)?), settings)
    }

    /// As [`Self::open`], for one of several disks, whose index may have a folder of its own. It
    /// fails while a thread of an earlier store on that folder is stuck in the disk.
    pub(crate) fn open_member(
        folder: &Path,
        index_folder: Option<&Path>,
        settings: StoreSettings,
    ) -> Result<Arc<Self>, OpenError> {
        let disk =
            HostDisk::new(folder)?.with_index_on(index_folder.map(HostDisk::new).transpose()?);
        disk.lock()?;
        Self::open_on(Arc::new(disk), settings)
    }

    pub(super) fn open_on(
        disk: Arc<dyn Disk>,
        settings: StoreSettings,
    ) -> Result<Arc<Self>, OpenError> {
        Ok(Arc::new(Self(Supervisor::start(disk, settings)?)))
    }

    /// Finishes the waiting changes and checkpoints, so that the next start has nothing to replay.
    /// Later calls give [`StoreError::Failed`].
    pub async fn close(&self) -> Result<(), StoreError> {
        self.call(|engine| async move { engine.close().await }).await
    }

    /// From now on the data may go on in further files, which the first release cannot read.
    pub(crate) fn allow_segments(&self) {
        self.0.allowed.segments.store(true, Ordering::Relaxed);
        self.0.engine().shared.allocator.lock().file_is_full = false;
    }

    /// For a server that has been admitted with this disk.
    pub(crate) fn allow_rewrites(&self) {
        self.0.allowed.rewrites.store(true, Ordering::Relaxed);
    }

    /// Whether it has a block of the chain. From memory.
    pub(crate) fn holds(&self, chain: ChainId) -> bool {
        self.0.engine().holds(chain)
    }

    /// The reads and writes of blocks that it has been asked for.
    pub(crate) fn requests(&self) -> u64 {
        self.0.engine().shared.transfers.load(Ordering::Relaxed)
    }

    pub(crate) fn defragmented_bytes(&self) -> u64 {
        self.0.engine().shared.defragmented_pages.load(Ordering::Relaxed) * PAGE as u64
    }

    /// For a failure that the store has not met itself.
    pub(crate) fn fail(&self, cause: io::Error) {
        self.0.engine().shared.watchdog.fail(cause);
    }

    /// A change that was cut short may have been logged. Making it again has the same result.
    async fn call<T, F: Future<Output = Result<T, StoreError>>>(
        &self,
        call: impl Fn(Arc<Engine>) -> F,
    ) -> Result<T, StoreError> {
        loop {
            let engine = self.0.engine();
            match call(engine.clone()).await {
                Err(StoreError::Failed) if engine.shared.watchdog.needs_rebuild() => {}
                outcome => return outcome,
            }
            engine.replaced.wait().await.as_ref().map_err(|_| StoreError::Failed)?;
        }
    }
}

impl Drop for DiskStore {
    fn drop(&mut self) {
        self.0.stop();
    }
}

#[async_trait]
impl Store for DiskStore {
    async fn state(&self, key: BlockKey) -> Result<Option<BlockState>, StoreError> {
        self.call(|engine| async move { engine.state(key).await }).await
    }

    async fn read(
        &self,
        key: BlockKey,
        pages: Range<u32>,
    ) -> Result<Option<(BlockState, Bytes)>, StoreError> {
        let pages = &pages;
        self.call(|engine| async move { engine.read(key, pages.clone()).await }).await
    }

    async fn inventory(&self, key: BlockKey) -> Result<Option<BlockManifest>, StoreError> {
        self.call(|engine| async move { engine.inventory(key).await }).await
    }

    async fn outline(&self, key: BlockKey) -> Result<Option<BlockManifest>, StoreError> {
        self.call(|engine| async move { engine.outline(key).await }).await
    }

    /// A malformed write changes nothing, and gives [`StoreError::Damaged`].
    async fn write(
        &self,
        key: BlockKey,
        state: BlockState,
        runs: &[PageRun],
        payload: Bytes,
        priority: SpacePriority,
    ) -> Result<(), StoreError> {
        self.call(|engine| {
            let (state, payload) = (state.clone(), payload.clone());
            async move { engine.write(key, state, runs, payload, priority).await }
        })
        .await
    }

    async fn remove(&self, key: BlockKey) -> Result<(), StoreError> {
        self.call(|engine| async move { engine.remove(key).await }).await
    }

    async fn list_chain(
        &self,
        chain: ChainId,
        after: Option<BlockKey>,
        limit: usize,
    ) -> Result<Vec<(BlockKey, Stamp)>, StoreError> {
        self.call(|engine| async move { engine.list_chain(chain, after, limit).await }).await
    }

    async fn list_file(
        &self,
        class: Class,
        ino: Ino,
        from: BlockIndex,
        limit: usize,
    ) -> Result<Vec<BlockIndex>, StoreError> {
        self.call(|engine| async move { engine.list_file(class, ino, from, limit).await }).await
    }

    fn digest(&self, chain: ChainId) -> Digest {
        self.0.engine().digest(chain)
    }

    fn chains(&self) -> Vec<ChainId> {
        self.0.engine().chains()
    }

    fn space(&self) -> Space {
        self.0.engine().space()
    }

    fn change_count(&self) -> ChangeCount {
        self.0.engine().change_count()
    }

    async fn check_index(&self) -> Result<(), StoreError> {
        self.call(|engine| async move { engine.check_index().await }).await
    }

    fn index_damage(&self) -> IndexDamage {
        self.0.damage.get()
    }

    fn lost_blocks(&self) -> Vec<BlockKey> {
        self.0.engine().shared.catalog.lock().lost.iter().copied().collect()
    }

    fn is_lost(&self, key: BlockKey) -> bool {
        self.0.engine().shared.catalog.lock().lost.contains(&key)
    }

    async fn wait_for_rebuild(&self) {
        // Whoever awaits `failure` learns if it has failed.
        let _ = self.call(|engine| async move { engine.shared.watchdog.check() }).await;
    }

    async fn failure(&self) -> String {
        loop {
            let engine = self.0.engine();
            let cause = engine.shared.watchdog.failure().await;
            if !engine.shared.watchdog.needs_rebuild() {
                return cause.to_owned();
            }
            if let Err(reason) = engine.replaced.wait().await {
                return format!("{cause}, and it cannot be rebuilt ({reason})");
            }
        }
    }
}
