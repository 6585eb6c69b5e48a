//! Walks the chains that this server heads: on a schedule, or when an administrator asks.

mod check;
mod checked_file;
mod history;
mod missing_blocks;
mod monitor;
mod record;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_common::cluster::ids::Ino;
use ringfs_common::cluster::map::Chain;
use ringfs_common::cluster::placement::ChainId;
use ringfs_common::wire::health::KnownDamage;
use ringfs_common::wire::inode::Timestamp;
use ringfs_common::wire::scrub::{Findings, Pass, PassId, Scrub};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use self::checked_file::save_in_background;
use self::history::History;
use self::missing_blocks::LackingFile;
use self::monitor::DamageMonitor;
use self::record::Record;
use super::Repair;
use crate::chain::damage::{Coverage, Gap};

/// A restart repeats at most this much of a pass, and the chain that it was in.
const SAVE_PERIOD: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// The schedule goes by the wall clock, which may be set meanwhile.
const MAX_SLEEP: Duration = Duration::from_secs(3600);
/// Beside the record.
const HISTORY_FILE: &str = "scrub-history";
const DAMAGE_FILE: &str = "damage";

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
    history: Mutex<History>,
    /// Remembers what scrubs and reads have found, until it is gone.
    pub(crate) monitor: Arc<DamageMonitor>,
}

impl Scrubber {
    pub fn new(repair: Arc<Repair>, path: PathBuf, schedule: Schedule) -> Self {
        let record = Record::load(&path);
        let history = History::load_or_begin(&path.with_file_name(HISTORY_FILE), &record);
        Self {
            monitor: Arc::new(DamageMonitor::new(repair.clone(), path.with_file_name(DAMAGE_FILE))),
            repair,
            path,
            schedule,
            record: Mutex::new(record),
            started: Notify::new(),
            history: Mutex::new(history),
        }
    }

    pub(crate) fn known_damage(&self) -> KnownDamage {
        let last_scrub = self.history.lock().last_complete;
        KnownDamage { last_scrub, ..self.monitor.known_damage() }
    }

    /// `None` on a witness, which has nothing to scrub.
    pub(crate) fn history(&self) -> Option<History> {
        let (map, me) = (self.repair.replica.cluster.map(), self.repair.replica.me);
        let is_witness = map.servers.get(&me).is_some_and(|server| server.spec.witness);
        (!is_witness).then(|| self.history.lock().clone())
    }

    fn start(&self, record: &mut Record, pass: PassId, rate: Option<u64>) {
        record.start(pass, rate);
        self.repair.replica.damage.change_coverage(Coverage::Partial, Coverage::Rescanning);
    }

    pub fn handle(&self, call: Scrub) -> Pass {
        let mut record = self.record.lock();
        if let Scrub::Start { pass, rate } = call
            && record.pass.id != pass
        {
            self.start(&mut record, pass, rate);
            self.started.notify_one();
        }
        record.pass.clone()
    }

    /// Never returns.
    pub async fn run(self: Arc<Self>) {
        futures::join!(self.keep_scrubbing(), self.monitor.run());
    }

    async fn keep_scrubbing(&self) {
        let mut saved = None;
        let mut index_checked = None;
        loop {
            // First, so that a pass never goes on from a record that its history lags behind.
            let history = self.history.lock().clone();
            if saved.as_ref() != Some(&history)
                && save_in_background(history.clone(), &self.path.with_file_name(HISTORY_FILE))
                    .await
            {
                saved = Some(history);
            }
            self.save().await;
            if self.record.lock().pass.is_running {
                let pass = self.record.lock().pass.id;
                if index_checked.replace(pass) != Some(pass) {
                    let copies_replaced = self.repair.scrub_index().await;
                    self.note(pass, None, Findings { copies_replaced, ..Findings::default() });
                    continue;
                }
                self.continue_pass().await;
                continue;
            }
            let Schedule { interval, rate } = self.schedule;
            let wait = interval.saturating_sub(self.record.lock().age());
            if interval.is_zero() {
                self.started.notified().await;
            } else if wait.is_zero() {
                self.start(&mut self.record.lock(), PassId(rand::random()), Some(rate));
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
            self.monitor.refresh().await;
            return self.finish(pass);
        }
        for id in chains {
            let mut findings = Findings::default();
            let was_whole = self.has_all_copies(id);
            let checked = self.repair.scrub_chain(id, rate, &mut findings).await;
            if checked.is_ok() && !(was_whole && self.has_all_copies(id)) {
                self.history.lock().incomplete_pass = Some(pass);
            }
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

    fn has_all_copies(&self, id: ChainId) -> bool {
        let map = self.repair.replica.cluster.map();
        map.chain(id).is_some_and(|chain| chain.current.len() >= map.copies(id))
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
            match repair.throttle.run_background(check).await {
                Ok(page) => {
                    page.lacking.into_iter().for_each(|file| all.add(self.note_lacking(file)));
                    next = page.next;
                }
                Err(_) => sleep(RETRY_PAUSE).await,
            }
        }
        all
    }

    fn note_lacking(&self, LackingFile { path, first, blocks }: LackingFile) -> Findings {
        log::error!("\"{}\" has lost {blocks} block(s)", path.escape_ascii());
        self.repair.replica.damage.note_gap(Gap { block: first, is_met: true });
        let damaged_files = [(first.ino, path)].into();
        Findings { blocks_damaged: blocks, damaged_files, ..Findings::default() }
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
            if self.is_complete(&record.pass) {
                self.history.lock().last_complete = Some(Timestamp::now());
                self.repair.replica.damage.change_coverage(Coverage::Rescanning, Coverage::Whole);
            }
            let Findings { blocks, pages_mended, blocks_damaged, .. } = record.pass.findings;
            log::info!(
                "the scrub checked {blocks} blocks: {pages_mended} pages repaired, \
                 {blocks_damaged} blocks beyond repair"
            );
        }
    }

    /// Whether it has read every copy in every chain that this server should head.
    fn is_complete(&self, pass: &Pass) -> bool {
        let (map, me) = (self.repair.replica.cluster.map(), self.repair.replica.me);
        let mut own = map.chains().filter(|&(id, _)| map.wanted(id).first() == Some(&me));
        self.history.lock().incomplete_pass != Some(pass.id)
            && own.all(|(id, _)| pass.chains_checked.contains(&id))
    }

    async fn save(&self) {
        let (record, path) = (self.record.lock().clone(), self.path.clone());
        if let Ok(Err(error)) = tokio::task::spawn_blocking(move || record.save(&path)).await {
            log::error!("cannot save the scrub's progress: {error}");
        }
    }
}
