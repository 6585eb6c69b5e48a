//! Finds the files that lack a block in chains that once lost data, with no scrub.
//!
//! The map never forgets a loss, and cannot tell a second one from the first. So each process
//! checks each such chain that it heads once, which reads no data.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_common::cluster::ids::Ino;
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::cluster::placement::ChainId;
use tokio::time::{Instant, sleep};

use crate::chain::damage::{DamageList, Gap};
use crate::repair::Repair;

const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// A check that has to be repeated takes no more than a tenth of the time.
const PAUSE_FACTOR: u32 = 9;

pub(super) struct LossCheck {
    repair: Arc<Repair>,
    /// The damage list has had every file that lacks a block in these.
    checked: Mutex<BTreeSet<ChainId>>,
}

impl LossCheck {
    pub fn new(repair: Arc<Repair>) -> Self {
        Self { repair, checked: Mutex::default() }
    }

    pub fn checked(&self) -> Vec<ChainId> {
        self.checked.lock().iter().copied().collect()
    }

    /// Never returns.
    pub async fn run(&self) {
        futures::join!(self.forget_chains_left(), self.check_new_chains());
    }

    /// A chain can lose data again only while this server is not one of its current members.
    async fn forget_chains_left(&self) {
        let replica = &self.repair.replica;
        loop {
            let map = replica.cluster.map();
            self.checked.lock().retain(|&id| self.is_reader(&map, id));
            replica.cluster.map_at(map.epoch.next()).await;
        }
    }

    fn is_reader(&self, map: &ClusterMap, id: ChainId) -> bool {
        map.chain(id).is_some_and(|chain| chain.readers().contains(&self.repair.replica.me))
    }

    async fn check_new_chains(&self) {
        let replica = &self.repair.replica;
        loop {
            replica.lease.valid().await;
            let map = replica.cluster.map();
            let due = self.due(&map);
            if due.is_empty() {
                replica.cluster.map_at(map.epoch.next()).await;
                continue;
            }
            let began = Instant::now();
            if !(replica.damage.read(DamageList::has_room_for_gaps) && self.check(due).await) {
                sleep(RETRY_PAUSE.max(began.elapsed() * PAUSE_FACTOR)).await;
            }
        }
    }

    fn due(&self, map: &ClusterMap) -> BTreeSet<ChainId> {
        let (me, checked) = (self.repair.replica.me, self.checked.lock());
        let lost = map.chains().filter(|(_, chain)| chain.lost_data && chain.head() == Some(me));
        lost.map(|(id, _)| id).filter(|id| !checked.contains(id)).collect()
    }

    /// Fails if the list has no room for a file, or a file was changing its class.
    async fn check(&self, mut chains: BTreeSet<ChainId>) -> bool {
        let (repair, replica) = (&self.repair, &self.repair.replica);
        let (mut next, mut is_whole) = (Some(Ino(0)), true);
        while let Some(from) = next.filter(|_| !chains.is_empty()) {
            let check = repair.check_files(&chains, from);
            match repair.throttle.run_background(check).await {
                Ok(page) => {
                    let gap = |block| Gap { block, is_met: false };
                    if !page.lacking.iter().all(|file| replica.damage.note_gap(gap(file.first))) {
                        return false;
                    }
                    (next, is_whole) = (page.next, is_whole && !page.has_skipped);
                }
                Err(_) => sleep(RETRY_PAUSE).await,
            }
            let map = replica.cluster.map();
            chains.retain(|&id| self.is_reader(&map, id));
        }
        if is_whole {
            self.checked.lock().extend(chains);
        }
        is_whole
    }
}
