//! Lets a truncate end before its blocks and extents are freed, and frees them afterwards.

use std::time::Duration;

use ringfs_common::cluster::ids::BlockIndex;
use ringfs_common::cluster::map::{ClusterMap, DeferredTruncate, RecordChange};
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{BlockJob, NoteTruncates};
use tokio::time::sleep;

use super::Leadership;
use super::block_jobs::{PlacedJob, first_blocks, is_reachable};
use crate::metadata::namespace::LeaderCommand;

/// Lets truncates gather, and the write that usually follows one go first.
const GATHER: Duration = Duration::from_millis(100);
const BATCH_FILES: usize = 64;

impl Leadership {
    pub(super) fn deferred_truncates(&self) -> NoteTruncates {
        let records = self.node.machine.summary.borrow().records.clone();
        let truncates = records.map(|records| records.truncates.clone()).unwrap_or_default();
        NoteTruncates { term: self.term, truncates }
    }

    /// Returns once no server shows their void blocks.
    pub(super) async fn defer(&self, truncates: Vec<DeferredTruncate>) -> Result<(), Error> {
        if truncates.is_empty() {
            return Ok(());
        }
        let change = LeaderCommand::ChangeRecords(RecordChange::Defer(truncates));
        let committed = self.commit_as_leader(change).await;
        self.deferred.notify_one();
        committed?;
        // A server that a later map admits gets them with its first lease.
        let (map, call) = (self.node.machine.map(), self.deferred_truncates());
        self.on_storing_servers(&map, |server| self.call_job(server, &call)).await
    }

    pub(super) async fn free_deferred(&self) -> Result<(), Error> {
        loop {
            sleep(GATHER).await;
            let (map, known) = (self.node.machine.map(), self.deferred_truncates().truncates);
            let can_free = |it: &DeferredTruncate| {
                let bytes = map.block_size.start_of(it.first)..it.highest_size;
                // A class leaves the map only once it has no file.
                !map.classes.contains_key(&it.class) || is_reachable(&map, it.ino, it.class, bytes)
            };
            let ready = Vec::from_iter(known.all().iter().copied().filter(can_free));
            for batch in ready.chunks(BATCH_FILES) {
                self.free_void_blocks(&map, batch).await?;
            }
            let is_any_waiting = ready.len() < known.all().len();
            tokio::select! {
                () = self.deferred.notified() => {}
                _ = self.node.peers.cluster.map_at(map.epoch.next()), if is_any_waiting => {}
            }
        }
    }

    pub(super) async fn drop_retired_extents(&self) -> Result<(), Error> {
        loop {
            sleep(GATHER).await;
            while self.read(|namespace| namespace.first_with_retired_extents())?.is_some() {
                self.commit_as_leader(LeaderCommand::DropRetiredExtents).await?;
            }
            self.node.machine.truncated.notified().await;
        }
    }

    async fn free_void_blocks(
        &self,
        map: &ClusterMap,
        batch: &[DeferredTruncate],
    ) -> Result<(), Error> {
        let free = |&DeferredTruncate { ino, class, generation, first, highest_size }| {
            let size = map.block_size.start_of(first);
            let job = BlockJob::Trim { ino, class, size, end: BlockIndex::MAX, generation };
            (PlacedJob::anywhere(job), first_blocks(map, ino, class, size..highest_size))
        };
        let (jobs, blocks): (_, Vec<_>) = batch.iter().map(free).unzip();
        self.run_removals(map, jobs, blocks.into_iter().flatten()).await?;
        let change = LeaderCommand::ChangeRecords(RecordChange::Freed(batch.into()));
        self.commit_as_leader(change).await.map(drop)
    }
}
