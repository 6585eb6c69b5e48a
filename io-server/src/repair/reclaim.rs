//! Deletes, trims and moves a file's blocks, as ordinary changes along the chains that this server heads.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use ringfs_common::cluster::ids::{BlockIndex, Epoch};
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{BlockJob, Inherit, Progress, Reclaim};
use tokio::time::Instant;

use super::Repair;

/// Changes in flight together share a flush.
const CHORES_AT_ONCE: usize = 64;
const BLOCKS_AT_ONCE: usize = 32;
const LISTING: usize = 512;
/// Each of these moves a whole block, so the clock is read more often.
const COPY_LISTING: usize = 16;
/// A call that has changed something stops after this long, well inside its caller's deadline.
const CALL_TIME: Duration = Duration::from_secs(1);
const LAST_BLOCK: BlockIndex = BlockIndex(u64::MAX);

/// Where unfinished chores stopped. Each holds for one map, under which this server heads the same chains.
#[derive(Default)]
pub(super) struct Bookmarks {
    places: Vec<(Epoch, BlockJob, BlockIndex)>,
}

impl Bookmarks {
    fn take(&mut self, epoch: Epoch, chore: BlockJob) -> Option<BlockIndex> {
        self.places.retain(|place| place.0 >= epoch);
        self.places
            .extract_if(.., |place| (place.0, place.1) == (epoch, chore))
            .last()
            .map(|place| place.2)
    }
}

struct Budget {
    end: Instant,
    has_worked: AtomicBool,
}

impl Repair {
    pub async fn reclaim(&self, reclaim: Reclaim) -> Result<Progress, Error> {
        self.replica.catch_up_with(reclaim.epoch).await;
        let map = self.replica.cluster.map();
        if map.epoch != reclaim.epoch {
            return Err(Error::WrongEpoch(map.epoch));
        }
        if !self.replica.lease.is_valid() {
            return Err(Error::NotReady);
        }
        let budget = Budget { end: Instant::now() + CALL_TIME, has_worked: AtomicBool::new(false) };
        let chores = stream::iter(reclaim.chores).map(|chore| self.do_chore(&map, chore, &budget));
        // Collected, not cut short at the first error: a change must never be dropped half-way.
        let results: Vec<_> = chores.buffer_unordered(CHORES_AT_ONCE).collect().await;
        let results = results.into_iter().collect::<Result<Vec<_>, _>>()?;
        // Under a newer map, another head may have blocks that this server has let go of.
        match self.replica.cluster.map().epoch {
            epoch if epoch != map.epoch => Err(Error::WrongEpoch(epoch)),
            _ if results.contains(&Progress::More) => Ok(Progress::More),
            _ => Ok(Progress::Done),
        }
    }

    async fn do_chore(
        &self,
        map: &ClusterMap,
        chore: BlockJob,
        budget: &Budget,
    ) -> Result<Progress, Error> {
        let (ino, class, mut from) = match chore {
            BlockJob::Delete { ino, class, .. } => (ino, class, BlockIndex(0)),
            BlockJob::Cut { ino, class, size, .. } => (ino, class, map.block_size.locate(size).0),
            BlockJob::Copy { ino, from, .. } => (ino, from, BlockIndex(0)),
        };
        // A call that its leader has given up may still be running, and must end before the next.
        let _turn = self.chore_turns.exclusive(BlockKey { class, ino, index: BlockIndex(0) }).await;
        let first = BlockKey { class, ino, index: from };
        if let BlockJob::Cut { generation, .. } = chore {
            self.replica.fences.lock().note_cut(first, generation);
        }
        from = self.bookmarks.lock().take(map.epoch, chore).unwrap_or(from);
        let listing = if matches!(chore, BlockJob::Copy { .. }) { COPY_LISTING } else { LISTING };
        loop {
            if Instant::now() > budget.end && budget.has_worked.load(Ordering::Relaxed) {
                self.bookmarks.lock().places.push((map.epoch, chore, from));
                return Ok(Progress::More);
            }
            let key = |index| BlockKey { class, ino, index };
            // A block that is gone here may not be gone from the other members yet. These come
            // before the listing, so that a write which lands meanwhile is in one of the two.
            let mut doubtful = self.replica.in_doubt(key(from)..=key(LAST_BLOCK));
            let indexes = self.replica.store.list_file(class, ino, from, listing).await?;
            let next = indexes.get(listing - 1).map(|last| last.next()).filter(|&next| next > from);
            doubtful.retain(|key| next.is_none_or(|next| key.index < next));
            let keys: BTreeSet<_> = indexes.into_iter().map(key).chain(doubtful).collect();
            let changes = stream::iter(keys).map(|key| self.change_block(map, chore, key));
            for changed in changes.buffer_unordered(BLOCKS_AT_ONCE).collect::<Vec<_>>().await {
                budget.has_worked.fetch_or(changed?, Ordering::Relaxed);
            }
            match next {
                Some(next) => from = next,
                None => break,
            }
        }
        // Last, because on full disks it may take the removals above for others to settle.
        let changed_class = if let BlockJob::Copy { to, .. } = chore { to } else { class };
        self.ensure_settled(map, BlockKey { class: changed_class, ..first }).await?;
        Ok(Progress::Done)
    }

    /// A head that finds nothing to do sends nothing down its chain. A later member that was the
    /// head before may still hold another version, which would win if the head then died.
    async fn ensure_settled(&self, map: &ClusterMap, first: BlockKey) -> Result<(), Error> {
        let replica = &self.replica;
        for key in replica.in_doubt(first..=BlockKey { index: LAST_BLOCK, ..first }) {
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
        chore: BlockJob,
        key: BlockKey,
    ) -> Result<bool, Error> {
        let Some(chain) = map.chain(key.chain()).filter(|c| c.head() == Some(self.replica.me))
        else {
            return Ok(false);
        };
        match chore {
            BlockJob::Delete { before, .. } => self.replica.delete(key, chain.epoch, before).await,
            BlockJob::Cut { size, generation, .. } => {
                let keep = size.saturating_sub(map.block_size.start_of(key.index)) as u32;
                self.replica.cut(key, chain.epoch, keep, generation).await
            }
            BlockJob::Copy { to, generation, .. } => {
                let (former_class, key) = (key.class, BlockKey { class: to, ..key });
                let chain = map.chain(key.chain()).ok_or(Error::NotReady)?;
                let (head, epoch) = (chain.head().ok_or(Error::NotReady)?, chain.epoch);
                let (replica, inherit) =
                    (&self.replica, Inherit { key, epoch, former_class, generation });
                let copy = replica.call_member(head, (key.chain(), epoch), &inherit, Bytes::new());
                self.pace.run(&replica.counters.client_requests, copy).await.map(|_| true)
            }
        }
    }
}
