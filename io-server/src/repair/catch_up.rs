//! The last current member of a chain brings the joining member up to date.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::future::join_all;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use ringfs_common::cluster::ids::{Epoch, ServerId};
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::cluster::placement::{BlockKey, ChainId};
use ringfs_common::planted::Bug;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{Digest, GetDigests, ListChain, Stamp};
use ringfs_common::wire::cluster::Report;
use ringfs_common::wire::room::ReplaceJoining;
use tokio::time::{Instant, sleep, timeout};

use super::Repair;
use super::listings::ComparedPage;
use super::throttle::COPIES_AT_ONCE;
use crate::chain::{COPYING_ENDS_AFTER, PeerCopy};

/// Each report is a new map for everyone to fetch, so finished chains are reported together.
const REPORT_PERIOD: Duration = Duration::from_millis(250);
/// After this long no more chains are started until the map has been read again, so that a chain
/// which has since fallen to one copy does not wait behind a long move.
const ROUND: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// While every chain waits for room, rounds take a quarter of the time at most.
const ROOM_PAUSE_FACTOR: u32 = 3;
const MIN_ROOM_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
struct Task {
    id: ChainId,
    epoch: Epoch,
    joining: ServerId,
}

type Finished = Mutex<Vec<(ChainId, Epoch)>>;

impl Repair {
    pub(super) async fn keep_catching_up(&self) {
        let cluster = &self.replica.cluster;
        loop {
            self.replica.lease.valid().await;
            let map = cluster.map();
            self.pauses.lock().follow(&map, self.replica.me);
            let tasks = self.tasks(&map);
            self.chains_waiting.store(tasks.len() as u32, Ordering::Relaxed);
            if tasks.is_empty() {
                cluster.map_at(map.epoch.next()).await;
                continue;
            }
            let (finished, started) = (Finished::default(), Instant::now());
            // The round is never dropped, because it changes blocks.
            let mut round = std::pin::pin!(self.round(tasks, &finished));
            let reports = async {
                loop {
                    sleep(REPORT_PERIOD).await;
                    self.report(&finished).await;
                }
            };
            tokio::select! {
                biased;
                () = &mut round => {}
                () = reports => {}
            }
            self.report(&finished).await;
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

    /// Chains with the fewest copies come first. Those that have met a lack of room come last and
    /// take turns, as any of them may have blocks to free.
    fn tasks(&self, map: &ClusterMap) -> Vec<Task> {
        let ours = map.chains().filter(|(_, chain)| chain.current.last() == Some(&self.replica.me));
        let mut tasks: Vec<_> = ours
            .filter_map(|(id, chain)| {
                Some(Task { id, epoch: chain.epoch, joining: chain.joining? })
            })
            .collect();
        let pauses = self.pauses.lock();
        tasks.sort_by_key(|task| {
            let copies = map.chain(task.id).map(|chain| chain.current.len());
            (pauses.last_refusal(task.id, task.joining), copies)
        });
        tasks
    }

    /// A report that is lost costs little: the next round makes it again.
    async fn report(&self, finished: &Finished) {
        let chains = std::mem::take(&mut *finished.lock());
        let cluster = &self.replica.cluster;
        if !chains.is_empty()
            && let Ok(epoch) = cluster.try_leader(&Report::CaughtUp(chains), Duration::ZERO).await
        {
            let _ = timeout(REPORT_PERIOD, cluster.map_at(epoch)).await;
        }
    }

    async fn round(&self, tasks: Vec<Task>, finished: &Finished) {
        let end = Instant::now() + ROUND;
        let forwarding = &self.replica.forwarding_to_joining;
        // It fails if a write has gone on without the member, which had no room for it.
        let finish = |task: Task| {
            forwarding.finish(task.id, task.epoch).then_some(()).ok_or(Error::NoSpace)?;
            finished.lock().push((task.id, task.epoch));
            self.chains_waiting.fetch_sub(1, Ordering::Relaxed);
            Ok(())
        };
        let mut by_member: BTreeMap<ServerId, Vec<Task>> = BTreeMap::new();
        for task in tasks {
            if !(forwarding.is_caught_up(task.id, task.epoch) && finish(task).is_ok()) {
                by_member.entry(task.joining).or_default().push(task);
            }
        }
        let catch_up = |(joining, tasks)| async move {
            let Ok((equal, different)) = self.compare_digests(joining, tasks).await else { return };
            let lacks_room = &AtomicBool::new(false);
            let conclude = |task: Task, copied: Result<(), Error>| {
                if copied.and_then(|()| finish(task)) == Err(Error::NoSpace) {
                    forwarding.stop(task.id, task.epoch);
                    lacks_room.store(true, Ordering::Relaxed);
                    self.pauses.lock().note_refusal(task.id, joining);
                }
            };
            equal.into_iter().for_each(|task| conclude(task, Ok(())));
            let copy = |task| async move {
                if Instant::now() < end {
                    conclude(task, self.copy_chain(task, lacks_room).await);
                }
            };
            stream::iter(different).for_each_concurrent(COPIES_AT_ONCE, copy).await;
            if !lacks_room.load(Ordering::Relaxed) {
                self.pauses.lock().note_room(joining);
            }
        };
        join_all(by_member.into_iter().map(catch_up)).await;
    }

    /// Splits the chains into those that are equal, and get every write from now on, and those that differ.
    async fn compare_digests(
        &self,
        joining: ServerId,
        tasks: Vec<Task>,
    ) -> Result<(Vec<Task>, Vec<Task>), Error> {
        let replica = &self.replica;
        let request =
            GetDigests { chains: tasks.iter().map(|task| (task.id, task.epoch)).collect() };
        let theirs = replica
            .prober
            .guard(joining, replica.cluster.network().call(joining, &request))
            .await?;
        let (mut equal, mut different) = (Vec::new(), Vec::new());
        for (task, theirs) in tasks.into_iter().zip(theirs) {
            let Some(theirs) = theirs else { continue };
            let is_equal = || replica.store.digest(task.id) == theirs;
            if is_equal() {
                replica.forwarding_to_joining.start(task.id, task.epoch);
                // A write may have finished just before the forwarding began.
                if !replica.has_unsettled(task.id, task.epoch) && is_equal() {
                    equal.push(task);
                    continue;
                }
            }
            different.push(task);
        }
        Ok((equal, different))
    }

    /// Once the member `lacks_room` it gets no new blocks in this round. It still gets the changes
    /// to those that it has, which may free some.
    async fn copy_chain(&self, task: Task, lacks_room: &AtomicBool) -> Result<(), Error> {
        let Task { id, epoch, joining } = task;
        let replica = &self.replica;
        replica.check_serving(id, epoch)?;
        replica.forwarding_to_joining.start(id, epoch);
        let (mut after, mut is_whole) = (None, true);
        loop {
            let list = ListChain { chain: id, epoch, after };
            let ComparedPage { mut blocks, last } = self.compare_with(joining, list).await?;
            blocks.retain(|_, stamps| stamps.ours != stamps.theirs);
            if Bug::CatchUpKeepsDeleted.is_planted() {
                blocks.retain(|_, stamps| stamps.ours.is_some());
            }
            let behind = blocks.iter().filter(|(_, stamps)| stamps.ours < stamps.theirs);
            let better = behind.filter_map(|(&key, stamps)| Some((key, stamps.theirs?))).collect();
            self.protect_joining_copies((id, epoch), joining, better).await?;
            for (key, stamps) in blocks {
                if stamps.theirs.is_none() && lacks_room.load(Ordering::Relaxed) {
                    is_whole = false;
                    continue;
                }
                let theirs = stamps.theirs.map_or(PeerCopy::Absent, |_| PeerCopy::Unknown);
                let copy = replica.copy_to(joining, key, epoch, theirs);
                match self.throttle.run(&replica.counters.client_requests, copy).await {
                    Err(Error::NoSpace) => {
                        lacks_room.store(true, Ordering::Relaxed);
                        is_whole = false;
                    }
                    result => result?,
                }
            }
            after = last;
            if after.is_none() {
                is_whole.then_some(()).ok_or(Error::NoSpace)?;
                return (!replica.has_unsettled(id, epoch)).then_some(()).ok_or(Error::NotReady);
            }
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
