//! The last current member of a chain brings the joining member up to date.

use std::sync::atomic::Ordering;
use std::time::Duration;

use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{Digest, GetDigests, ListChain, Stamp};
use ringfs_common::wire::cluster::Report;
use ringfs_common::wire::room::ReplaceJoining;
use tokio::time::{Instant, sleep, timeout};

use super::Repair;
use super::round::{Rank, Round, Task};
use crate::chain::COPYING_ENDS_AFTER;

/// Each report is a new map for everyone to fetch, so finished chains are reported together.
const REPORT_PERIOD: Duration = Duration::from_millis(250);
const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// While every chain waits for room, rounds take a quarter of the time at most.
const ROOM_PAUSE_FACTOR: u32 = 3;
const MIN_ROOM_PAUSE: Duration = Duration::from_secs(1);

impl Repair {
    pub(super) async fn keep_catching_up(&self) {
        let cluster = &self.replica.cluster;
        loop {
            self.replica.lease.valid().await;
            let map = cluster.map();
            self.pauses.lock().follow(&map, self.replica.me);
            self.replica.journal.follow(&map);
            let tasks = self.tasks(&map);
            self.chains_waiting.store(tasks.len() as u32, Ordering::Relaxed);
            if tasks.is_empty() {
                cluster.map_at(map.epoch.next()).await;
                continue;
            }
            let (round, started) = (Round::new(self, tasks), Instant::now());
            let reports = async {
                loop {
                    sleep(REPORT_PERIOD).await;
                    self.report(&round).await;
                    round.give_way_to(&self.tasks(&cluster.map()));
                }
            };
            tokio::select! {
                biased;
                // It is never cut short, because it changes blocks.
                () = round.run() => {}
                () = reports => {}
            }
            self.report(&round).await;
            self.replace_members_without_room().await;
            let _ =
                timeout(self.pause_after(&map, started), cluster.map_at(map.epoch.next())).await;
        }
    }

    fn pause_after(&self, map: &ClusterMap, round_started: Instant) -> Duration {
        let (tasks, pauses) = (self.tasks(map), self.pauses.lock());
        if tasks.iter().any(|task| pauses.last_refusal(task.id, task.joining).is_none()) {
            return RETRY_PAUSE;
        }
        (round_started.elapsed() * ROOM_PAUSE_FACTOR).clamp(MIN_ROOM_PAUSE, COPYING_ENDS_AFTER / 2)
    }

    /// After a failure, the next round asks again.
    async fn replace_members_without_room(&self) {
        let cluster = &self.replica.cluster;
        let chains = self.pauses.lock().replacements(&cluster.map());
        if !chains.is_empty() {
            let _ = cluster.try_leader(&ReplaceJoining { chains }, Duration::ZERO).await;
        }
    }

    /// The most urgent first. Those that have met a lack of room take turns, as any of them may
    /// have blocks to free.
    fn tasks(&self, map: &ClusterMap) -> Vec<Task> {
        let pauses = self.pauses.lock();
        let ours = map.chains().filter(|(_, chain)| chain.current.last() == Some(&self.replica.me));
        let mut tasks = Vec::from_iter(ours.filter_map(|(id, chain)| {
            let joining = chain.joining?;
            let rank = match pauses.last_refusal(id, joining) {
                Some(_) => Rank::LacksRoom,
                None if map.is_short(id) => Rank::Short { copies: chain.current.len() },
                None => Rank::Moving,
            };
            Some(Task { id, epoch: chain.epoch, joining, rank })
        }));
        tasks.sort_by_key(|task| (task.rank, pauses.last_refusal(task.id, task.joining)));
        tasks
    }

    /// A report that is lost costs little: the next round makes it again.
    async fn report(&self, round: &Round<'_>) {
        let chains = round.take_finished();
        let cluster = &self.replica.cluster;
        if !chains.is_empty()
            && let Ok(epoch) = cluster.try_leader(&Report::CaughtUp(chains), Duration::ZERO).await
        {
            let _ = timeout(REPORT_PERIOD, cluster.map_at(epoch)).await;
        }
    }

    pub async fn digests(&self, request: GetDigests) -> Result<Vec<Option<Digest>>, Error> {
        let newest = request.chains.iter().map(|&(_, epoch)| epoch).max().unwrap_or_default();
        self.replica.await_epoch(newest).await;
        let is_ours = |(id, epoch)| self.replica.check_serving(id, epoch).ok().map(|_| id);
        let chains: Vec<_> = request.chains.into_iter().map(is_ours).collect();
        drop(self.evicting.write().await);
        Ok(chains.into_iter().map(|id| Some(self.replica.store.digest(id?))).collect())
    }

    pub async fn list(&self, list: ListChain) -> Result<Vec<(BlockKey, Stamp)>, Error> {
        self.replica.await_epoch(list.epoch).await;
        self.replica.check_serving(list.chain, list.epoch)?;
        drop(self.evicting.write().await);
        Ok(self.replica.store.list_chain(list.chain, list.after, ListChain::PAGE).await?)
    }
}
