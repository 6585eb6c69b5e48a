//! Takes damage off the list once its file is deleted, rewritten or repaired.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ringfs_common::cluster::ids::{Epoch, Generation, Ino, Version};
use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::wire::Error;
use ringfs_common::wire::inode::Attr;
use ringfs_common::wire::namespace::Ownership;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use crate::chain::damage::{DamagedCopy, Gap};
use crate::repair::Repair;

const MIN_PAUSE: Duration = Duration::from_millis(500);
/// A round may have been long only because it waited for a leader.
const MAX_PAUSE: Duration = Duration::from_secs(10);
/// Between those, a long list takes a twentieth of the time.
const PAUSE_FACTOR: u32 = 19;
/// Keeps one question to the leader short.
const FILES_AT_ONCE: usize = 1024;

/// While none of these changes, a file that lacked a block still does.
type Circumstances = (Generation, Version, Option<Epoch>);

pub(super) struct Recheck {
    repair: Arc<Repair>,
    /// When each file's gap was last found to stand. Locked for a whole round.
    last_seen: Mutex<BTreeMap<Ino, Circumstances>>,
}

impl Recheck {
    pub fn new(repair: Arc<Repair>) -> Self {
        Self { repair, last_seen: Mutex::default() }
    }

    /// Never returns.
    pub async fn run(&self) {
        let replica = &self.repair.replica;
        let mut changes = replica.damage.changes();
        loop {
            while replica.damage.read(|list| list.copies.is_empty() && list.gaps.is_empty()) {
                let _ = changes.changed().await;
            }
            replica.lease.valid().await;
            let began = Instant::now();
            self.round(&mut *self.last_seen.lock().await).await;
            sleep((began.elapsed() * PAUSE_FACTOR).clamp(MIN_PAUSE, MAX_PAUSE)).await;
        }
    }

    /// Also the files that seem unchanged.
    pub async fn everything(&self) {
        let mut last_seen = self.last_seen.lock().await;
        last_seen.clear();
        self.round(&mut last_seen).await;
    }

    /// What cannot be checked now stays on the list.
    async fn round(&self, last_seen: &mut BTreeMap<Ino, Circumstances>) {
        let list = self.repair.replica.damage.read(Clone::clone);
        for (key, copy) in list.copies {
            let _ = self.check_copy(key, copy).await;
        }
        last_seen.retain(|ino, _| list.gaps.contains_key(ino));
        let gaps: Vec<Gap> = list.gaps.into_values().collect();
        for gaps in gaps.chunks(FILES_AT_ONCE) {
            let inos = gaps.iter().map(|gap| gap.block.ino).collect();
            let owners = self.repair.describe(inos, false).await.unwrap_or_default();
            for (&Gap { block, .. }, owner) in gaps.iter().zip(owners) {
                let Ownership::File { attr, .. } = owner else {
                    self.settle_gap(block.ino, None);
                    continue;
                };
                let epoch = self.chain_epoch(block);
                let now = (attr.generation, attr.data_version, epoch);
                // The blocks of a file that changes its class are on their way.
                if last_seen.get(&attr.ino) != Some(&now)
                    && attr.former_class.is_none()
                    && let Ok(missing) = self.any_missing(&attr, block).await
                {
                    last_seen.insert(attr.ino, now);
                    self.settle_gap(attr.ino, missing);
                }
            }
        }
    }

    fn chain_epoch(&self, key: BlockKey) -> Option<Epoch> {
        self.repair.replica.cluster.map().chain(key.chain()).map(|chain| chain.epoch)
    }

    async fn check_copy(&self, key: BlockKey, known: DamagedCopy) -> Result<(), Error> {
        let replica = &self.repair.replica;
        let is_untried = self.chain_epoch(key).is_some_and(|epoch| {
            known.tried_in != Some(epoch) && replica.check_serving(key.chain(), epoch).is_ok()
        });
        if is_untried && !known.is_disputed {
            replica.repair_block(&replica.locks.exclusive(key).await).await?;
        } else if replica.store.state(key).await?.map(|state| state.stamp) != Some(known.stamp) {
            let _lock = replica.locks.shared(key).await;
            let copy = replica.store.inventory(key).await?;
            replica.damage.note_copy(key, copy.as_ref(), known.tried_in);
        }
        Ok(())
    }

    /// It starts at the block that was missing, which most often still is.
    async fn any_missing(&self, attr: &Attr, known: BlockKey) -> Result<Option<BlockKey>, Error> {
        let at = known.index.0;
        let next = at.saturating_add(1);
        for blocks in [at..next, next..u64::MAX, 0..at] {
            if let Some(missing) = self.repair.first_missing(attr, blocks).await? {
                return Ok(Some(missing));
            }
        }
        Ok(None)
    }

    fn settle_gap(&self, ino: Ino, missing: Option<BlockKey>) {
        self.repair.replica.damage.update(|list| match (list.gaps.get_mut(&ino), missing) {
            (Some(gap), Some(block)) => std::mem::replace(&mut gap.block, block) != block,
            _ => list.gaps.remove(&ino).is_some(),
        });
    }
}
