//! One round of catch-up: the chains that this server passes on, the most urgent first.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::future::join_all;
use futures::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use ringfs_common::cluster::ids::{Epoch, ServerId};
use ringfs_common::cluster::placement::{BlockKey, ChainId};
use ringfs_common::planted::Bug;
use ringfs_common::util::buffer::PAGE_BYTES;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{GetDigests, ListChain, Page};
use tokio::time::Instant;

use super::Repair;
use super::listings::{ComparedPage, Stamps};
use crate::chain::PeerCopy;

/// After this long no more chains are started until the map has been read again.
const ROUND: Duration = Duration::from_secs(5);
/// For each joining member. With the next figure, enough small blocks to fill its batches.
const CHAINS_AT_ONCE: usize = 16;
const BLOCKS_AT_ONCE: usize = 16;

/// The lowest goes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    Short {
        copies: usize,
    },
    /// It has enough copies, in other places.
    Moving,
    LacksRoom,
}

#[derive(Clone, Copy)]
pub(super) struct Task {
    pub id: ChainId,
    pub epoch: Epoch,
    pub joining: ServerId,
    pub rank: Rank,
}

pub(super) struct Round<'a> {
    repair: &'a Repair,
    /// By rank.
    tasks: Vec<Task>,
    /// That of the chains which are being copied.
    rank: Mutex<Option<Rank>>,
    /// A more urgent chain has come up, so the copying stops where it is.
    is_outranked: AtomicBool,
    /// They get no new blocks. They still get the changes to those that they have, which may free some.
    without_room: Mutex<BTreeSet<ServerId>>,
    /// Yet to be reported.
    finished: Mutex<Vec<(ChainId, Epoch)>>,
}

fn by_member(tasks: impl IntoIterator<Item = Task>) -> BTreeMap<ServerId, Vec<Task>> {
    let mut by_member = BTreeMap::<_, Vec<_>>::new();
    tasks.into_iter().for_each(|task| by_member.entry(task.joining).or_default().push(task));
    by_member
}

impl<'a> Round<'a> {
    pub fn new(repair: &'a Repair, tasks: Vec<Task>) -> Self {
        let (rank, is_outranked, without_room, finished) = Default::default();
        Self { repair, tasks, rank, is_outranked, without_room, finished }
    }

    pub fn take_finished(&self) -> Vec<(ChainId, Epoch)> {
        std::mem::take(&mut *self.finished.lock())
    }

    /// `latest` is by rank. A chain that this round has tried already does not count.
    pub fn give_way_to(&self, latest: &[Task]) {
        let running = *self.rank.lock();
        let mut urgent = latest.iter().take_while(|task| Some(task.rank) < running).peekable();
        if urgent.peek().is_some() {
            let known = BTreeSet::from_iter(self.tasks.iter().map(|task| (task.id, task.epoch)));
            let is_any_new = urgent.any(|task| !known.contains(&(task.id, task.epoch)));
            self.is_outranked.fetch_or(is_any_new, Ordering::Relaxed);
        }
    }

    pub async fn run(&self) {
        let forwarding = &self.repair.replica.forwarding_to_joining;
        let is_done = |task: &Task| {
            forwarding.is_caught_up(task.id, task.epoch) && self.finish(*task).is_ok()
        };
        let open = by_member(self.tasks.iter().copied().filter(|task| !is_done(task)));
        let compare = async |(joining, tasks)| {
            let (equal, different) = self.compare_digests(joining, tasks).await.ok()?;
            equal.into_iter().for_each(|task| self.conclude(task, Ok(())));
            Some((joining, different))
        };
        let compared = BTreeMap::from_iter(
            join_all(open.into_iter().map(compare)).await.into_iter().flatten(),
        );
        let mut different = Vec::from_iter(compared.values().flatten().copied());
        different.sort_by_key(|task| task.rank);
        let (end, untried) = (Instant::now() + ROUND, &Mutex::new(BTreeSet::new()));
        // Those without room go beside the moves, which could otherwise fill every round.
        for tasks in different.chunk_by(|a, b| a.rank == b.rank || a.rank >= Rank::Moving) {
            let rank = tasks[0].rank;
            *self.rank.lock() = Some(rank);
            let _urgent =
                matches!(rank, Rank::Short { .. }).then(|| self.repair.throttle.begin_urgent());
            let copy = |task: Task| async move {
                if Instant::now() < end && !self.is_outranked.load(Ordering::Relaxed) {
                    self.conclude(task, self.copy_chain(task).await);
                } else {
                    untried.lock().insert((task.joining, task.id));
                }
            };
            let mut members = Vec::new();
            for tasks in by_member(tasks.iter().copied()).into_values() {
                members.push(stream::iter(tasks).for_each_concurrent(CHAINS_AT_ONCE, copy).boxed());
            }
            join_all(members).await;
        }
        let was_tried = |member: &ServerId| {
            let (tasks, untried) = (&compared[member], untried.lock());
            tasks.is_empty() || tasks.iter().any(|task| !untried.contains(&(*member, task.id)))
        };
        let (without_room, mut pauses) = (self.without_room.lock(), self.repair.pauses.lock());
        compared
            .keys()
            .filter(|it| !without_room.contains(it) && was_tried(it))
            .for_each(|&it| pauses.note_room(it));
    }

    /// It fails if a write has gone on without the member, which had no room for it.
    fn finish(&self, Task { id, epoch, .. }: Task) -> Result<(), Error> {
        self.repair
            .replica
            .forwarding_to_joining
            .finish(id, epoch)
            .then_some(())
            .ok_or(Error::NoSpace)?;
        self.finished.lock().push((id, epoch));
        self.repair.chains_waiting.fetch_sub(1, Ordering::Relaxed);
        Ok(())
    }

    fn conclude(&self, task: Task, copied: Result<(), Error>) {
        if copied.and_then(|()| self.finish(task)) == Err(Error::NoSpace) {
            self.repair.replica.forwarding_to_joining.stop(task.id, task.epoch);
            self.without_room.lock().insert(task.joining);
            self.repair.pauses.lock().note_refusal(task.id, task.joining);
        }
    }

    /// Splits the chains into those that are equal, and get every write from now on, and those that differ.
    async fn compare_digests(
        &self,
        joining: ServerId,
        tasks: Vec<Task>,
    ) -> Result<(Vec<Task>, Vec<Task>), Error> {
        let replica = &self.repair.replica;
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

    async fn copy_chain(&self, task: Task) -> Result<(), Error> {
        let (Task { id, epoch, joining, .. }, repair) = (task, self.repair);
        repair.replica.check_serving(id, epoch)?;
        repair.replica.forwarding_to_joining.start(id, epoch);
        let mut changed = repair.compare_changed(joining, (id, epoch)).await?;
        let (mut after, mut is_whole) = (None, true);
        loop {
            let ComparedPage { mut blocks, last } = match changed.take() {
                Some(page) => page,
                None => {
                    repair
                        .compare_with(
                            &*repair.replica.store,
                            joining,
                            ListChain { chain: id, epoch, after },
                        )
                        .await?
                }
            };
            blocks.retain(|_, stamps| stamps.ours != stamps.theirs);
            if Bug::CatchUpKeepsDeleted.is_planted() {
                blocks.retain(|_, stamps| stamps.ours.is_some());
            }
            let behind = blocks.iter().filter(|(_, stamps)| stamps.ours < stamps.theirs);
            let better = behind.filter_map(|(&key, stamps)| Some((key, stamps.theirs?))).collect();
            repair.protect_joining_copies((id, epoch), joining, better).await?;
            is_whole &= self.copy_blocks(task, blocks).await?;
            after = last;
            if after.is_none() {
                is_whole.then_some(()).ok_or(Error::NoSpace)?;
                return (!repair.replica.has_unsettled(id, epoch))
                    .then_some(())
                    .ok_or(Error::NotReady);
            }
        }
    }

    /// Tells whether the member had room for them all. After an error it starts no further copy.
    async fn copy_blocks(
        &self,
        task: Task,
        blocks: BTreeMap<BlockKey, Stamps>,
    ) -> Result<bool, Error> {
        let outcome = &Mutex::new(Ok(true));
        let copy = |(key, stamps): (BlockKey, Stamps)| async move {
            if outcome.lock().is_err() {
                return;
            }
            let theirs = stamps.theirs.map_or(PeerCopy::Absent, |_| PeerCopy::Unknown);
            let copied = self.copy_block(task, key, theirs).await;
            let outcome = &mut *outcome.lock();
            match copied {
                Ok(()) => {}
                Err(Error::NoSpace) => {
                    self.without_room.lock().insert(task.joining);
                    outcome.iter_mut().for_each(|is_whole| *is_whole = false);
                }
                Err(error) => *outcome = Err(error),
            }
        };
        stream::iter(blocks).for_each_concurrent(BLOCKS_AT_ONCE, copy).await;
        outcome.lock().clone()
    }

    async fn copy_block(&self, task: Task, key: BlockKey, theirs: PeerCopy) -> Result<(), Error> {
        let replica = &self.repair.replica;
        let check = || match theirs {
            _ if self.is_outranked.load(Ordering::Relaxed) => Err(Error::NotReady),
            PeerCopy::Absent if self.without_room.lock().contains(&task.joining) => {
                Err(Error::NoSpace)
            }
            _ => replica.check_serving(task.id, task.epoch).map(drop),
        };
        check()?;
        let pages = replica.store.outline(key).await?.into_iter().flat_map(|ours| ours.pages);
        let bytes = pages.filter(|&page| page != Page::Hole).count() * PAGE_BYTES as usize;
        let copy = async {
            check()?;
            // Boxed, as most of these futures only wait for their turn.
            Box::pin(replica.copy_to(task.joining, key, task.epoch, theirs)).await
        };
        self.repair.throttle.run(bytes, copy).await
    }
}
