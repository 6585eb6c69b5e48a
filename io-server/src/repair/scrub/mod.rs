//! Walks the chains that this server heads: on a schedule, or when an administrator asks.

mod check;
mod missing_blocks;
mod record;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_common::cluster::ids::Ino;
use ringfs_common::cluster::map::Chain;
use ringfs_common::cluster::placement::ChainId;
use ringfs_common::wire::scrub::{Findings, Pass, PassId, Scrub};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use self::record::Record;
use super::Repair;

/// A restart repeats at most this much of a pass, and the chain that it was in.
const SAVE_PERIOD: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// The schedule goes by the wall clock, which may be set meanwhile.
const MAX_SLEEP: Duration = Duration::from_secs(3600);

pub struct Schedule {
    /// From the end of one pass to the start of the next. Zero means never.
    pub interval: Duration,
    /// Of a scheduled pass, in bytes per second.
    pub rate: u64,
}

pub struct Scrubber {
    repair: Arc<Repair>,
    /// Where `record` is saved.
    path: PathBuf,
    schedule: Schedule,
    /// The progress of the current pass, or the result of the last.
    record: Mutex<Record>,
    /// An administrator has started a pass.
    started: Notify,
}

impl Scrubber {
    pub fn new(repair: Arc<Repair>, path: PathBuf, schedule: Schedule) -> Self {
        let record = Mutex::new(Record::load(&path));
        Self { repair, path, schedule, record, started: Notify::new() }
    }

    pub fn handle(&self, call: Scrub) -> Pass {
        let mut record = self.record.lock();
        if let Scrub::Start { pass, rate } = call
            && record.pass.id != pass
        {
            record.start(pass, rate);
            self.started.notify_one();
        }
        record.pass.clone()
    }

    /// Never returns.
    pub async fn run(self: Arc<Self>) {
        loop {
            self.save().await;
            if self.record.lock().pass.is_running {
                self.continue_pass().await;
                continue;
            }
            let Schedule { interval, rate } = self.schedule;
            let wait = interval.saturating_sub(self.record.lock().age());
            if interval.is_zero() {
                self.started.notified().await;
            } else if wait.is_zero() {
                self.record.lock().start(PassId(rand::random()), Some(rate));
            } else {
                let _ = timeout(wait.min(MAX_SLEEP), self.started.notified()).await;
            }
        }
    }

    /// Returns when the record should be saved.
    async fn continue_pass(&self) {
        let replica = &self.repair.replica;
        replica.lease.valid().await;
        let next_save = Instant::now() + SAVE_PERIOD;
        let (pass, rate, chains) = {
            let (record, map) = (self.record.lock(), replica.cluster.map());
            let headed = map.chains().filter(|(_, chain)| chain.head() == Some(replica.me));
            let left =
                headed.map(|(id, _)| id).filter(|id| !record.pass.chains_checked.contains(id));
            (record.pass.id, record.rate, left.collect::<Vec<ChainId>>())
        };
        if chains.is_empty() {
            let missing = self.find_missing_blocks(pass).await;
            self.note(pass, None, missing);
            return self.finish(pass);
        }
        for id in chains {
            let mut findings = Findings::default();
            let checked = self.repair.scrub_chain(id, rate, &mut findings).await;
            if !self.note(pass, checked.is_ok().then_some(id), findings)
                || Instant::now() > next_save
            {
                return;
            }
            let is_headed =
                replica.cluster.map().chain(id).and_then(Chain::head) == Some(replica.me);
            if checked.is_err() && is_headed {
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    /// A restart repeats all of this, as it reads no data.
    async fn find_missing_blocks(&self, pass: PassId) -> Findings {
        let repair = &self.repair;
        let (mut all, mut next) = (Findings::default(), repair.may_lack_blocks().then_some(Ino(0)));
        while let Some(from) = next.filter(|_| self.record.lock().pass.id == pass) {
            let (map, me) = (repair.replica.cluster.map(), repair.replica.me);
            let is_served =
                |&id: &_| map.chain(id).is_some_and(|chain| chain.readers().contains(&me));
            // A chain that has left this server has not had its whole check.
            self.record.lock().pass.chains_checked.retain(is_served);
            let chains = self.record.lock().pass.chains_checked.clone();
            let check = repair.check_files(&chains, from);
            match repair.throttle.run(&repair.replica.counters.client_requests, check).await {
                Ok((found, after)) => {
                    all.add(found);
                    next = after;
                }
                Err(_) => sleep(RETRY_PAUSE).await,
            }
        }
        all
    }

    /// Tells whether the pass is still the current one.
    fn note(&self, pass: PassId, checked: Option<ChainId>, findings: Findings) -> bool {
        let current = &mut self.record.lock().pass;
        if current.id == pass {
            current.chains_checked.extend(checked);
            current.findings.add(findings);
        }
        current.id == pass
    }

    fn finish(&self, pass: PassId) {
        let mut record = self.record.lock();
        if record.pass.id == pass {
            record.finish();
            let Findings { blocks, pages_mended, blocks_damaged, .. } = record.pass.findings;
            log::info!(
                "the scrub checked {blocks} blocks: {pages_mended} pages repaired, \
                 {blocks_damaged} blocks beyond repair"
            );
        }
    }

    async fn save(&self) {
        let (record, path) = (self.record.lock().clone(), self.path.clone());
        if let Ok(Err(error)) = tokio::task::spawn_blocking(move || record.save(&path)).await {
            log::error!("cannot save the scrub's progress: {error}");
        }
    }
}
