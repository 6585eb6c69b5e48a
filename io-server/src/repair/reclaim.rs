//! Deletes, trims and moves a file's blocks, as ordinary changes along the chains that this server heads.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use ringfs_common::cluster::ids::{BlockIndex, Epoch};
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{BlockJob, Inherit, Progress, Reclaim};
use ringfs_common::wire::room::StopMove;
use tokio::time::Instant;

use super::Repair;

/// Changes in flight together share a flush.
const JOBS_AT_ONCE: usize = 64;
const BLOCKS_AT_ONCE: usize = 32;
const LIST_LIMIT: usize = 512;
/// Each of these moves a whole block, so the clock is read more often.
const COPY_LIST_LIMIT: usize = 16;
/// A call that has changed something stops after this long, well inside its caller's deadline.
const CALL_TIME: Duration = Duration::from_secs(1);

/// Where unfinished jobs stopped. Each holds for one map, under which this server heads the same chains.
#[derive(Default)]
pub(super) struct ResumePoints {
    points: Vec<(Epoch, BlockJob, BlockIndex)>,
}

impl ResumePoints {
    fn take(&mut self, epoch: Epoch, job: BlockJob) -> Option<BlockIndex> {
        self.points.retain(|point| point.0 >= epoch);
        self.points
            .extract_if(.., |point| (point.0, point.1) == (epoch, job))
            .last()
            .map(|point| point.2)
    }
}

/// The time that one call may take. It runs over until it has changed a block.
struct Budget {
    end: Instant,
    has_worked: AtomicBool,
}

impl Repair {
    pub async fn reclaim(&self, reclaim: Reclaim) -> Result<Progress, Error> {
        let map = self.map_of(reclaim.epoch).await?;
        let budget = Budget { end: Instant::now() + CALL_TIME, has_worked: AtomicBool::new(false) };
        let jobs = stream::iter(reclaim.chores).map(|job| self.run_job(&map, job, &budget));
        // Collected, not cut short at the first error: a change must never be dropped half-way.
        let results: Vec<_> = jobs.buffer_unordered(JOBS_AT_ONCE).collect().await;
        let results = results.into_iter().collect::<Result<Vec<_>, _>>()?;
        // Under a newer map, another head may have blocks that this server has let go of.
        match self.replica.cluster.map().epoch {
            epoch if epoch != map.epoch => Err(Error::WrongEpoch(epoch)),
            _ if results.contains(&Progress::More) => Ok(Progress::More),
            _ => Ok(Progress::Done),
        }
    }

    /// Returns once no job of that move runs here.
    pub(crate) async fn stop_move(&self, call: StopMove) -> Result<(), Error> {
        let StopMove { epoch, ino, from: class, generation } = call;
        self.map_of(epoch).await?;
        self.replica.fences.lock().note_move(ino, class, generation);
        drop(self.job_locks.exclusive(BlockKey { class, ino, index: BlockIndex(0) }).await);
        Ok(())
    }

    async fn map_of(&self, epoch: Epoch) -> Result<Arc<ClusterMap>, Error> {
        self.replica.await_epoch(epoch).await;
        let map = self.replica.cluster.map();
        if map.epoch != epoch {
            return Err(Error::WrongEpoch(map.epoch));
        }
        self.replica.lease.is_valid().then_some(map).ok_or(Error::NotReady)
    }

    async fn run_job(
        &self,
        map: &ClusterMap,
        job: BlockJob,
        budget: &Budget,
    ) -> Result<Progress, Error> {
        let (ino, class, mut from) = match job {
            BlockJob::Delete { ino, class, .. } => (ino, class, BlockIndex(0)),
            BlockJob::Cut { ino, class, size, .. } => (ino, class, map.block_size.locate(size).0),
            BlockJob::Copy { ino, from, .. } => (ino, from, BlockIndex(0)),
        };
        // A call that its leader has given up may still be running, and must end before the next.
        let _guard = self.job_locks.exclusive(BlockKey { class, ino, index: BlockIndex(0) }).await;
        let first = BlockKey { class, ino, index: from };
        if let BlockJob::Copy { to, generation, .. } = job {
            let mut fences = self.replica.fences.lock();
            if fences.is_moved_back_after(first, generation) {
                return Err(Error::OldGeneration);
            }
            fences.note_move(ino, to, generation);
        }
        if let BlockJob::Cut { generation, size, .. } = job {
            self.replica.fences.lock().note_truncate(first, generation);
            if generation.since_recovery() == Some(0) {
                Box::pin(self.replica.put_back_trimmed(map, (ino, class), size, generation))
                    .await?;
            }
        }
        from = self.resume_points.lock().take(map.epoch, job).unwrap_or(from);
        let listing =
            if matches!(job, BlockJob::Copy { .. }) { COPY_LIST_LIMIT } else { LIST_LIMIT };
        loop {
            if Instant::now() > budget.end && budget.has_worked.load(Ordering::Relaxed) {
                self.resume_points.lock().points.push((map.epoch, job, from));
                return Ok(Progress::More);
            }
            let key = |index| BlockKey { class, ino, index };
            // A block that is gone here may not be gone from the other members yet. These come
            // before the listing, so that a write which lands meanwhile is in one of the two.
            let mut doubtful = self.replica.in_doubt(key(from)..=key(BlockIndex::MAX));
            let indexes = self.replica.store.list_file(class, ino, from, listing).await?;
            let next = indexes.get(listing - 1).map(|last| last.next()).filter(|&next| next > from);
            doubtful.retain(|key| next.is_none_or(|next| key.index < next));
            let keys: BTreeSet<_> = indexes.into_iter().map(key).chain(doubtful).collect();
            let changes = stream::iter(keys).map(|key| self.change_block(map, job, key));
            for changed in changes.buffer_unordered(BLOCKS_AT_ONCE).collect::<Vec<_>>().await {
                budget.has_worked.fetch_or(changed?, Ordering::Relaxed);
            }
            match next {
                Some(next) => from = next,
                None => break,
            }
        }
        // Last, because on full disks it may take the removals above for others to settle.
        let changed_class = if let BlockJob::Copy { to, .. } = job { to } else { class };
        self.ensure_settled(map, BlockKey { class: changed_class, ..first }).await?;
        Ok(Progress::Done)
    }

    /// A head that finds nothing to do sends nothing down its chain. A later member that was the
    /// head before may still hold another version, which would win if the head then died.
    async fn ensure_settled(&self, map: &ClusterMap, first: BlockKey) -> Result<(), Error> {
        let replica = &self.replica;
        for key in replica.in_doubt(first..=BlockKey { index: BlockIndex::MAX, ..first }) {
            let Some(chain) = map.chain(key.chain()) else { continue };
            if chain.is_available() && chain.current[1..].contains(&replica.me) {
                let _lock = replica.locks.shared(key).await;
                if replica.is_unsettled(key) {
                    return Err(Error::NotReady);
                }
            }
        }
        Ok(())
    }

    async fn change_block(
        &self,
        map: &ClusterMap,
        job: BlockJob,
        key: BlockKey,
    ) -> Result<bool, Error> {
        let Some(chain) = map.chain(key.chain()).filter(|c| c.head() == Some(self.replica.me))
        else {
            return Ok(false);
        };
        match job {
            BlockJob::Delete { before, .. } => self.replica.delete(key, chain.epoch, before).await,
            BlockJob::Cut { size, generation, .. } => {
                let keep = size.saturating_sub(map.block_size.start_of(key.index)) as u32;
                self.replica.truncate(key, chain.epoch, keep, generation).await
            }
            BlockJob::Copy { to, generation, .. } => {
                let (former_class, key) = (key.class, BlockKey { class: to, ..key });
                let chain = map.chain(key.chain()).ok_or(Error::NotReady)?;
                let (head, epoch) = (chain.head().ok_or(Error::NotReady)?, chain.epoch);
                let (replica, call) =
                    (&self.replica, Inherit { key, epoch, former_class, generation });
                let copy = replica.call_member(head, (key.chain(), epoch), &call, Bytes::new());
                self.throttle.run(&replica.counters.client_requests, copy).await.map(|_| true)
            }
        }
    }
}
