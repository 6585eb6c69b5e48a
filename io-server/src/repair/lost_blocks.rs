//! Restores the blocks whose rows a damaged index has lost, and tells of that damage.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::wire::notice::Notice;
use tokio::time::{Instant, sleep, timeout};

use super::Repair;
use super::throttle::COPIES_AT_ONCE;
use crate::notices::NoticeSource;

/// How often the store's memory is looked at.
const POLL_PERIOD: Duration = Duration::from_millis(250);
/// For blocks that no member had, unless the map changes sooner.
const RETRY_PERIOD: Duration = Duration::from_secs(30);
/// A chain that is not back by then is checked by its present head, or reported as unchecked.
const REJOIN_LIMIT: Duration = Duration::from_secs(60);

impl Repair {
    /// Never returns.
    pub(crate) async fn keep_restoring(self: Arc<Self>) {
        let replica = &self.replica;
        let (mut tried, mut retry) = (None, Instant::now());
        loop {
            sleep(POLL_PERIOD).await;
            replica.lease.valid().await;
            let (lost, epoch) = (replica.store.lost_blocks(), replica.cluster.map().epoch);
            if lost.is_empty() {
                if tried.take().is_some() {
                    // That frees the pages which the lost rows had. A failure ends the process.
                    let _ = replica.store.check_index().await;
                }
                continue;
            }
            let attempt = Some((lost.clone(), epoch));
            if tried != attempt || retry < Instant::now() {
                let is_conclusive = self.restore(lost).await;
                let pause = if is_conclusive { RETRY_PERIOD } else { Duration::ZERO };
                (tried, retry) = (attempt, Instant::now() + pause);
            }
        }
    }

    /// A scrub's first step, on every server: a mirror's index is as important as a head's.
    /// Tells how many blocks it restored.
    pub(super) async fn scrub_index(&self) -> u64 {
        let store = &self.replica.store;
        let rebuilds = store.index_damage().rebuilds;
        // A failure ends the process.
        let _ = store.check_index().await;
        let lost = store.lost_blocks();
        self.restore(lost.clone()).await;
        if store.index_damage().rebuilds > rebuilds {
            let _ = timeout(REJOIN_LIMIT, self.await_own_chains()).await;
        }
        lost.into_iter().filter(|&key| !store.is_lost(key)).count() as u64
    }

    /// A long rebuild takes this server out of its chains. Its pass would find none to check.
    async fn await_own_chains(&self) {
        let replica = &self.replica;
        replica.lease.valid().await;
        let is_back = |map: &ClusterMap| {
            let mut own =
                map.chains().filter(|&(id, _)| map.wanted(id).first() == Some(&replica.me));
            own.all(|(_, chain)| chain.head() == Some(replica.me))
        };
        replica.cluster.map_where(is_back).await;
    }

    /// Tells whether every member answered.
    async fn restore(&self, lost: Vec<BlockKey>) -> bool {
        let replica = &self.replica;
        let restore = |key| async move {
            let lock = replica.locks.exclusive(key).await;
            !replica.store.is_lost(key) || replica.restore_lost(&lock).await.is_ok()
        };
        // Collected, because a change must never be dropped half-way.
        let outcomes: Vec<_> =
            stream::iter(lost).map(restore).buffer_unordered(COPIES_AT_ONCE).collect().await;
        !outcomes.contains(&false)
    }
}

impl NoticeSource for Repair {
    fn notices(&self) -> Vec<Notice> {
        let replica = &self.replica;
        let (lost, damage) = (replica.store.lost_blocks().len(), replica.store.index_damage());
        let name = replica.cluster.map().name(replica.me);
        let mut notices: Vec<_> = self.pauses.lock().notices(&replica.cluster.map()).collect();
        if lost > 0 {
            notices.push(Notice::problem(
                "index_lost_blocks",
                format!("a damaged index has cost server {name} its copy of {lost} block(s)"),
                "Bring back any server that is down, and keep every data folder: the blocks are \
                 restored from other copies. If this stays, `ringfs scrub --wait` names their \
                 files: restore those from a backup, or delete them.",
            ));
        }
        if damage.errors() > 0 {
            let (bits, rebuilds) = (damage.corrected_bits, damage.rebuilds);
            let mut next = format!("Check the disk and the memory of {name}.");
            if rebuilds > 0 {
                next += " Once the cluster is healthy, the files `blocks/index.damaged.*` in its \
                         data folder may be deleted.";
            }
            notices.push(Notice::warning(
                "index_damaged",
                format!(
                    "since it started, server {name} has corrected {bits} bit(s) in its index of \
                     blocks, and rebuilt it {rebuilds} time(s)"
                ),
                next,
            ));
        }
        notices
    }
}
