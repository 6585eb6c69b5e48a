//! Finishes truncates: waits for the other writers to learn of one, has the blocks trimmed, and
//! clears the mark.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use ringfs_common::cluster::ids::{BlockIndex, Ino, SessionId};
use ringfs_common::cluster::map::{ClusterMap, DeferredTruncate, DeferredTruncates};
use ringfs_common::cluster::placement::{BlockKey, Class};
use ringfs_common::planted::Bug;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::BlockJob;
use ringfs_common::wire::namespace::LONG_POLL_LIMIT;
use tokio::time::{Instant, sleep, sleep_until};

use super::block_jobs::{PlacedJob, first_blocks, is_reachable};
use super::{Leadership, RETRY_PAUSE};
use crate::metadata::namespace::{
    LeaderCommand, Namespace, OVERRUNS_LEVEL, Truncation, TruncationPurpose,
};

const BATCH_FILES: usize = 256;
/// Several at once, so that a huge file does not hold up a small one.
const MAX_BATCHES: usize = 8;
/// A session that still has writes in flight is asked again after this, then half as often.
const FIRST_REMINDER: Duration = Duration::from_millis(1);
/// Each attempt on a damaged page reads its whole block, and is logged.
const DAMAGE_PAUSE: Duration = Duration::from_secs(1);

/// A truncate trims this many blocks itself, in about the time that one takes.
const MAX_TRIMMED_BLOCKS: u64 = 16;

/// What one pass over the pending truncations found.
#[derive(Default)]
struct Scan {
    /// Their blocks can be trimmed now.
    ready: Vec<(Ino, Truncation)>,
    /// The sessions that have yet to learn of one.
    late_writers: HashSet<SessionId>,
    /// One needs a chain that is unavailable.
    awaits_chain: bool,
}

/// What became of a batch's files.
struct BatchResult {
    /// Finished or not: those that are not show up in the next scan.
    released: HashSet<Ino>,
    /// These wait for a sound copy of their last page.
    damaged: Vec<Ino>,
}

fn can_trim(map: &ClusterMap, ino: Ino, truncation: &Truncation) -> bool {
    let mut classes = truncation.former_class.into_iter().chain([truncation.class]);
    classes.all(|class| is_reachable(map, ino, class, truncation.size..truncation.highest_size))
}

/// What trims the files of a batch in one class of each.
#[derive(Default)]
struct Plan {
    jobs: Vec<PlacedJob>,
    /// The first that each job reaches in each chain.
    blocks: Vec<BlockKey>,
    deferred: Vec<DeferredTruncate>,
}

impl Leadership {
    pub(super) async fn finish_truncates(&self) -> Result<(), Error> {
        let mut batches = FuturesUnordered::new();
        // The files in a batch, and those that pause after meeting damage.
        let mut running = HashSet::new();
        let mut paused = FuturesUnordered::new();
        let (mut reminder, mut pause) = (Instant::now(), FIRST_REMINDER);
        loop {
            let map = self.node.machine.map();
            let mut scan = Scan::default();
            if batches.len() < MAX_BATCHES {
                scan = self.scan(&map, &running).await?;
            }
            let awaits_writer = !scan.late_writers.is_empty();
            if awaits_writer && Instant::now() >= reminder {
                let mut sessions = self.sessions.lock();
                scan.late_writers.into_iter().for_each(|late| sessions.ask_for_report(late));
                (reminder, pause) = (Instant::now() + pause, LONG_POLL_LIMIT.min(pause * 2));
            }
            if !scan.ready.is_empty() {
                running.extend(scan.ready.iter().map(|&(ino, _)| ino));
                let is_full = scan.ready.len() >= BATCH_FILES;
                batches.push(self.finish(map.clone(), scan.ready));
                if is_full {
                    continue;
                }
            }
            tokio::select! {
                Some(BatchResult { released, damaged }) = batches.next() => {
                    running.retain(|ino| !released.contains(ino));
                    paused.extend(damaged.into_iter().map(|ino| sleep(DAMAGE_PAUSE).map(move |()| ino)));
                }
                Some(ino) = paused.next() => drop(running.remove(&ino)),
                () = self.node.machine.truncate_due.notified() => {
                    (reminder, pause) = (Instant::now(), FIRST_REMINDER);
                }
                () = self.reported.notified(), if awaits_writer => {}
                () = sleep_until(reminder), if awaits_writer => {}
                _ = self.node.peers.cluster.map_at(map.epoch.next()), if scan.awaits_chain => {
                    sleep(FIRST_REMINDER).await;
                }
            }
        }
    }

    async fn scan(&self, map: &ClusterMap, running: &HashSet<Ino>) -> Result<Scan, Error> {
        let mut scan = Scan::default();
        let mut from = Ino(0);
        loop {
            // Under one lock, so that every write which a session has reported is in the truncation.
            let next = self.read(|namespace| {
                let truncations = namespace.truncations(from, BATCH_FILES)?;
                let live =
                    if truncations.is_empty() { Vec::new() } else { namespace.live_sessions()? };
                let unheard = self.sessions.lock().without_list(&live);
                let mut write_sets = HashMap::new();
                for session in unheard {
                    write_sets.extend(namespace.write_set(session)?.map(|set| (session, set)));
                }
                for &(ino, truncation) in
                    truncations.iter().filter(|(ino, _)| !running.contains(ino))
                {
                    let late =
                        self.sessions.lock().late_writers(&live, &write_sets, ino, &truncation);
                    let late = self.without_lapsed_readers(namespace, late, ino)?;
                    if !late.is_empty() {
                        scan.late_writers.extend(late);
                    } else if can_trim(map, ino, &truncation) {
                        scan.ready.push((ino, truncation));
                    } else {
                        scan.awaits_chain = true;
                    }
                }
                Ok(truncations.get(BATCH_FILES - 1).map(|(last, _)| last.next()))
            })?;
            match next {
                Some(next) if scan.ready.len() < BATCH_FILES => from = next,
                _ => return Ok(scan),
            }
            tokio::task::yield_now().await;
        }
    }

    /// A reader whose shared leases have ended takes no absent block for a hole, and so is safe.
    fn without_lapsed_readers(
        &self,
        namespace: &Namespace,
        late: Vec<SessionId>,
        ino: Ino,
    ) -> io::Result<Vec<SessionId>> {
        let mut awaited = Vec::new();
        for session in late {
            let set = namespace.write_set(session)?;
            let may_write = self.sessions.lock().may_write(session, set.as_ref(), ino);
            if may_write || self.leases.lock().may_rely_on_leases(session, Instant::now()) {
                awaited.push(session);
            }
        }
        Ok(awaited)
    }

    async fn finish(
        &self,
        map: Arc<ClusterMap>,
        truncations: Vec<(Ino, Truncation)>,
    ) -> BatchResult {
        let released = truncations.iter().map(|&(ino, _)| ino).collect();
        let mut ended = BatchResult { released, damaged: Vec::new() };
        match self.trim(&map, truncations.clone()).await {
            Ok(()) => {}
            // One at a time, so that only the files concerned have to wait.
            Err(Error::Damaged) => {
                for (ino, truncation) in truncations {
                    if self.trim(&map, vec![(ino, truncation)]).await == Err(Error::Damaged) {
                        ended.damaged.extend(ended.released.take(&ino));
                    }
                }
            }
            Err(error) => {
                log::debug!("a truncate is tried again: {error}");
                sleep(RETRY_PAUSE).await;
            }
        }
        ended
    }

    fn plan(
        &self,
        map: &ClusterMap,
        truncations: &[(Ino, Truncation)],
        class_of: fn(&Truncation) -> Option<Class>,
    ) -> Result<Plan, Error> {
        let level = self.node.machine.summary.borrow().level;
        let (mut plan, pending) =
            (Plan::default(), self.deferred_truncates().truncates.all().len());
        // It reports no failed writes, and takes a block that two truncates remove for lost.
        let has_old_mount = self.sessions.lock().has_mount_of_protocol_1();
        let blocks_in = |bytes: u64| BlockIndex(bytes.div_ceil(map.block_size.bytes().into()));
        for &(ino, ref truncation) in truncations {
            let &Truncation { generation, highest_size, former_class, purpose, .. } = truncation;
            let Some(class) =
                class_of(truncation).filter(|_| purpose == TruncationPurpose::Truncate)
            else {
                continue;
            };
            // A file that grows must not show what a dead client wrote and never published.
            let size = truncation.size.min(highest_size);
            let (first, end) = (blocks_in(size), blocks_in(highest_size));
            // The blocks before `end`, with the one that the file now ends in.
            let reached = |end| {
                let bytes = size..map.block_size.start_of(end);
                first_blocks(map, ino, class, bytes)
            };
            let trim = |end| BlockJob::Trim { ino, class, size, end, generation };
            let may_overrun = self.read(|namespace| namespace.may_overrun(ino))?;
            let (job, end) = if level < OVERRUNS_LEVEL
                || has_old_mount
                || former_class.is_some()
                || generation.since_recovery() == Some(0)
            {
                (PlacedJob::anywhere(BlockJob::Cut { ino, class, size, generation }), end)
            } else if !may_overrun && end.0 - first.0 <= MAX_TRIMMED_BLOCKS {
                (PlacedJob::on(map, trim(end), reached(end)), end)
            } else if pending + plan.deferred.len() < DeferredTruncates::MAX {
                plan.deferred.push(DeferredTruncate {
                    ino,
                    class,
                    generation,
                    first,
                    highest_size,
                });
                (PlacedJob::on(map, trim(first), reached(first)), first)
            } else {
                (PlacedJob::anywhere(trim(BlockIndex::MAX)), end)
            };
            plan.jobs.push(job);
            plan.blocks.extend(reached(end));
        }
        Ok(plan)
    }

    async fn trim(
        &self,
        map: &ClusterMap,
        truncations: Vec<(Ino, Truncation)>,
    ) -> Result<(), Error> {
        self.stop_moves(map, &truncations).await?;
        let Plan { jobs, blocks, .. } = self.plan(map, &truncations, |it| it.former_class)?;
        let no_copying = if jobs.is_empty() { None } else { Some(self.copying.write().await) };
        self.run_removals(map, jobs, blocks.into_iter()).await?;
        if !Bug::NoTrim.is_planted() {
            let Plan { jobs, blocks, deferred } =
                self.plan(map, &truncations, |it| Some(it.class))?;
            tokio::try_join!(
                self.run_removals(map, jobs, blocks.into_iter()),
                self.defer(deferred)
            )?;
        }
        drop(no_copying);
        self.drop_stray_extents(truncations.iter().map(|&(ino, _)| ino).collect()).await?;
        self.commit_as_leader(LeaderCommand::FinishTruncations(truncations)).await.map(drop)
    }
}
