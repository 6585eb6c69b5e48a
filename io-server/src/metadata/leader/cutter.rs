//! Finishes truncates: waits for the other writers to learn of one, has the blocks trimmed, and
//! clears the mark.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use ringfs_common::ids::{Ino, SessionId};
use ringfs_common::map::ClusterMap;
use ringfs_common::placement::Class;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::Chore;
use ringfs_common::wire::namespace::HOLD;
use tokio::time::{Instant, sleep, sleep_until};

use super::chores::is_reachable;
use super::{Leadership, RETRY_PAUSE};
use crate::metadata::namespace::{Cut, CutPurpose, Decree};

const BATCH_FILES: usize = 256;
/// Several at once, so that a huge file does not hold up a small one.
const MAX_BATCHES: usize = 8;
/// A session that still has writes in flight is asked again after this, then half as often.
const FIRST_REMINDER: Duration = Duration::from_millis(1);
/// Each attempt on a damaged page reads its whole block, and is logged.
const DAMAGE_PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Survey {
    ready: Vec<(Ino, Cut)>,
    late_writers: HashSet<SessionId>,
    awaits_chain: bool,
}

/// What became of a batch's files.
struct Ended {
    /// Finished or not: those that are not show up in the next survey.
    released: HashSet<Ino>,
    /// These wait for a sound copy of their last page.
    damaged: Vec<Ino>,
}

fn can_trim(map: &ClusterMap, ino: Ino, cut: &Cut) -> bool {
    let mut classes = cut.former_class.into_iter().chain([cut.class]);
    classes.all(|class| is_reachable(map, ino, class, cut.size..cut.highest_size))
}

fn trims(cuts: &[(Ino, Cut)], class_of: fn(&Cut) -> Option<Class>) -> Vec<Chore> {
    let trim = |&(ino, ref cut): &(Ino, Cut)| {
        // A file that grows must not show what a dead client wrote and never published.
        let size = cut.size.min(cut.highest_size);
        Some(Chore::Cut { ino, class: class_of(cut)?, size, generation: cut.generation })
    };
    cuts.iter().filter(|(_, cut)| cut.purpose == CutPurpose::Truncate).filter_map(trim).collect()
}

impl Leadership {
    pub(super) async fn finish_truncates(&self) -> Result<(), Error> {
        let mut batches = FuturesUnordered::new();
        // The files in a batch, and those that rest after meeting damage.
        let mut running = HashSet::new();
        let mut resting = FuturesUnordered::new();
        let (mut reminder, mut pause) = (Instant::now(), FIRST_REMINDER);
        loop {
            let map = self.node.machine.map();
            let mut survey = Survey::default();
            if batches.len() < MAX_BATCHES {
                survey = self.survey(&map, &running).await?;
            }
            let awaits_writer = !survey.late_writers.is_empty();
            if awaits_writer && Instant::now() >= reminder {
                let mut presence = self.presence.lock();
                survey.late_writers.into_iter().for_each(|late| presence.ask_for_report(late));
                (reminder, pause) = (Instant::now() + pause, HOLD.min(pause * 2));
            }
            if !survey.ready.is_empty() {
                running.extend(survey.ready.iter().map(|&(ino, _)| ino));
                let is_full = survey.ready.len() >= BATCH_FILES;
                batches.push(self.finish(map.clone(), survey.ready));
                if is_full {
                    continue;
                }
            }
            tokio::select! {
                Some(Ended { released, damaged }) = batches.next() => {
                    running.retain(|ino| !released.contains(ino));
                    resting.extend(damaged.into_iter().map(|ino| sleep(DAMAGE_PAUSE).map(move |()| ino)));
                }
                Some(ino) = resting.next() => drop(running.remove(&ino)),
                () = self.node.machine.truncated.notified() => {
                    (reminder, pause) = (Instant::now(), FIRST_REMINDER);
                }
                () = self.reported.notified(), if awaits_writer => {}
                () = sleep_until(reminder), if awaits_writer => {}
                _ = self.node.peers.link.map_at(map.epoch.next()), if survey.awaits_chain => {
                    sleep(FIRST_REMINDER).await;
                }
            }
        }
    }

    async fn survey(&self, map: &ClusterMap, running: &HashSet<Ino>) -> Result<Survey, Error> {
        let mut survey = Survey::default();
        let mut from = Ino(0);
        loop {
            // Under one lock, so that every write which a session has reported is in the cut.
            let next = self.read(|namespace| {
                let cuts = namespace.cuts(from, BATCH_FILES)?;
                let live = if cuts.is_empty() { Vec::new() } else { namespace.live_sessions()? };
                for &(ino, cut) in cuts.iter().filter(|(ino, _)| !running.contains(ino)) {
                    let late = self.presence.lock().late_writers(&live, ino, &cut);
                    if !late.is_empty() {
                        survey.late_writers.extend(late);
                    } else if can_trim(map, ino, &cut) {
                        survey.ready.push((ino, cut));
                    } else {
                        survey.awaits_chain = true;
                    }
                }
                Ok(cuts.get(BATCH_FILES - 1).map(|(last, _)| last.next()))
            })?;
            match next {
                Some(next) if survey.ready.len() < BATCH_FILES => from = next,
                _ => return Ok(survey),
            }
            tokio::task::yield_now().await;
        }
    }

    async fn finish(&self, map: Arc<ClusterMap>, cuts: Vec<(Ino, Cut)>) -> Ended {
        let released = cuts.iter().map(|&(ino, _)| ino).collect();
        let mut ended = Ended { released, damaged: Vec::new() };
        match self.trim(&map, cuts.clone()).await {
            Ok(()) => {}
            // One at a time, so that only the files concerned have to wait.
            Err(Error::Damaged) => {
                for (ino, cut) in cuts {
                    if self.trim(&map, vec![(ino, cut)]).await == Err(Error::Damaged) {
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

    async fn trim(&self, map: &ClusterMap, cuts: Vec<(Ino, Cut)>) -> Result<(), Error> {
        let former = trims(&cuts, |cut| cut.former_class);
        let no_copying = if former.is_empty() { None } else { Some(self.copying.write().await) };
        self.run_chores(map, former).await?;
        self.run_chores(map, trims(&cuts, |cut| Some(cut.class))).await?;
        drop(no_copying);
        self.drop_stray_extents(cuts.iter().map(|&(ino, _)| ino).collect()).await?;
        self.decree(Decree::FinishCuts(cuts)).await.map(drop)
    }
}
