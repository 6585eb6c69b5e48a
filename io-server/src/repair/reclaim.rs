//! Deletes, trims and moves a file's blocks, as ordinary changes along the chains that this server heads.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures::future::OptionFuture;
use futures::{StreamExt, stream};
use ringfs_common::cluster::ids::{BlockIndex, Epoch};
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{BlockJob, Inherit, Progress, Reclaim};
use ringfs_common::wire::room::StopMove;
use tokio::time::Instant;

use super::Repair;
use super::unmatched::Need;
use crate::chain::Emptied;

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

impl Budget {
    fn is_spent(&self) -> bool {
        Instant::now() > self.end && self.has_worked.load(Ordering::Relaxed)
    }
}

impl Repair {
    pub async fn reclaim(&self, reclaim: Reclaim) -> Result<Progress, Error> {
        let map = self.map_of(reclaim.epoch).await?;
        let budget = Budget { end: Instant::now() + CALL_TIME, has_worked: AtomicBool::new(false) };
        let jobs = stream::iter(reclaim.chores).map(|job| self.run_job(&map, job, &budget));
        // Collected, not cut short at the first error: a change must never be dropped half-way.
        let results: Vec<_> = jobs.buffer_unordered(JOBS_AT_ONCE).collect().await;
        let results = results.into_iter().collect::<Result<Vec<_>, _>>()?;
        // No listing shows the blocks of a disk that has failed, which the map is about to allow for.
        let (store, me) = (&self.replica.store, self.replica.me);
        let has_outage = store.disk_counts().iter().any(|(_, count)| count.is_none());
        if has_outage
            && map.chains().any(|(id, chain)| chain.head() == Some(me) && store.is_absent(id))
        {
            return Err(Error::NotReady);
        }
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
            BlockJob::Cut { ino, class, size, .. } | BlockJob::Trim { ino, class, size, .. } => {
                (ino, class, map.block_size.locate(size).0)
            }
            BlockJob::Copy { ino, from, .. } => (ino, from, BlockIndex(0)),
        };
        // A call that its leader has given up may still be running, and must end before the next.
        // No move runs beside a trim, and a short one must not wait for a deferred one.
        let (first, file) =
            (BlockKey { class, ino, index: from }, BlockKey { class, ino, index: BlockIndex(0) });
        let (last, _guard) = match job {
            BlockJob::Trim { end, .. } if end <= from => return Ok(Progress::Done),
            BlockJob::Trim { end, generation, .. } => {
                self.replica.fences.lock().note_truncate(first, generation);
                (BlockIndex(end.0 - 1), None)
            }
            _ => (BlockIndex::MAX, Some(self.job_locks.exclusive(file).await)),
        };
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
        let listing = match job {
            BlockJob::Copy { .. } => COPY_LIST_LIMIT,
            _ => (last.0 - from.0).min(LIST_LIMIT as u64 - 1) as usize + 1,
        };
        loop {
            if budget.is_spent() {
                self.resume_points.lock().points.push((map.epoch, job, from));
                return Ok(Progress::More);
            }
            let key = |index| BlockKey { class, ino, index };
            // A block that is gone here may not be gone from the other members yet. These come
            // before the listing, so that a write which lands meanwhile is in one of the two.
            let mut doubtful = self.replica.in_doubt(key(from)..=key(last));
            // A listing passes over all of the file's recent changes, however few blocks it is for.
            let mut indexes = match last.0 - from.0 < BLOCKS_AT_ONCE as u64 {
                true => (from.0..=last.0).map(BlockIndex).collect(),
                false => self.replica.store.list_file(class, ino, from, listing).await?,
            };
            let next = indexes.get(listing - 1).filter(|&&index| index < last).map(|it| it.next());
            indexes.retain(|&index| index <= last);
            doubtful.retain(|key| next.is_none_or(|next| key.index < next));
            let keys: BTreeSet<_> = indexes.into_iter().map(key).chain(doubtful).collect();
            let changes = stream::iter(keys).map(|key| self.change_block(map, job, key, budget));
            let outcomes = changes.buffer_unordered(BLOCKS_AT_ONCE).collect::<Vec<_>>().await;
            let skipped = outcomes.into_iter().collect::<Result<Vec<_>, _>>()?;
            match skipped.into_iter().flatten().min().or(next) {
                Some(next) => from = next,
                None => break,
            }
        }
        // Last, because on full disks it may take the removals above for others to settle.
        let changed_class = if let BlockJob::Copy { to, .. } = job { to } else { class };
        self.ensure_settled(map, BlockKey { class: changed_class, ..first }, last).await?;
        Ok(Progress::Done)
    }

    /// A head that finds nothing to do sends nothing down its chain. A later member that was the
    /// head before may still hold another version, which would win if the head then died.
    async fn ensure_settled(
        &self,
        map: &ClusterMap,
        first: BlockKey,
        last: BlockIndex,
    ) -> Result<(), Error> {
        let replica = &self.replica;
        for key in replica.in_doubt(first..=BlockKey { index: last, ..first }) {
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

    /// A lost row leaves no generation to tell a void block from one that was written since.
    async fn is_lost_and_in_use(
        &self,
        map: &ClusterMap,
        key: BlockKey,
        epoch: Epoch,
    ) -> Result<bool, Error> {
        Ok(self.replica.stays_lost(map, key, epoch).await?
            && self.needs(&[key]).await? == [Need::Missing])
    }

    /// Returns the block's index if there was no time left for it.
    async fn change_block(
        &self,
        map: &ClusterMap,
        job: BlockJob,
        key: BlockKey,
        budget: &Budget,
    ) -> Result<Option<BlockIndex>, Error> {
        let Some(chain) = map.chain(key.chain()).filter(|c| c.head() == Some(self.replica.me))
        else {
            return Ok(None);
        };
        if let BlockJob::Trim { generation, .. } = job
            && self.replica.truncates.void_before(key) >= Some(generation)
            && self.replica.store.is_lost(key)
            && Box::pin(self.is_lost_and_in_use(map, key, chain.epoch)).await?
        {
            return Ok(None);
        }
        let has_worked = match job {
            BlockJob::Delete { before, .. } => self.replica.delete(key, chain.epoch, before).await,
            BlockJob::Cut { size, generation, .. } | BlockJob::Trim { size, generation, .. } => {
                let emptied = if matches!(job, BlockJob::Cut { .. }) {
                    Emptied::Kept
                } else {
                    Emptied::Removed
                };
                let keep = size.saturating_sub(map.block_size.start_of(key.index)) as u32;
                self.replica.truncate(key, chain.epoch, keep, generation, emptied).await
            }
            BlockJob::Copy { to, generation, .. } => {
                let (former_class, key) = (key.class, BlockKey { class: to, ..key });
                let chain = map.chain(key.chain()).ok_or(Error::NotReady)?;
                let (head, epoch) = (chain.head().ok_or(Error::NotReady)?, chain.epoch);
                let (replica, call) =
                    (&self.replica, Inherit { key, epoch, former_class, generation });
                let copy = replica.call_member(head, (key.chain(), epoch), &call, Bytes::new());
                // Its turn can be long in coming.
                let in_time =
                    async { OptionFuture::from((!budget.is_spent()).then_some(copy)).await };
                let Some(copied) = self.throttle.run_background(in_time).await else {
                    return Ok(Some(key.index));
                };
                copied.map(|_| true)
            }
        };
        budget.has_worked.fetch_or(has_worked?, Ordering::Relaxed);
        Ok(None)
    }
}
