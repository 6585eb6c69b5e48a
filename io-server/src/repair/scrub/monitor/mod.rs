//! Keeps the list of known damage across restarts, and tells administrators of it.

mod losses;
mod recheck;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ringfs_common::cluster::ids::Ino;
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::wire::Error;
use ringfs_common::wire::health::{FindMissing, KnownDamage, ReportLost};
use ringfs_common::wire::namespace::Ownership;
use ringfs_common::wire::notice::Notice;
use tokio::sync::Mutex;
use tokio::time::sleep;

use self::losses::LossCheck;
use self::recheck::Recheck;
use super::checked_file::{CheckedFile, save_in_background};
use crate::chain::damage::{Coverage, DamageList, Gap};
use crate::notices::NoticeSource;
use crate::repair::Repair;

/// Bounds the flushes while a scrub meets much damage.
const SAVE_PAUSE: Duration = Duration::from_millis(200);
/// For a disk that is full.
const SAVE_RETRY_PAUSE: Duration = Duration::from_secs(30);
const RESTORE: &str = "`ringfs affected` lists them: copy out what can still be read, and what \
                       `ringfs salvage list` shows, then restore each from a backup or delete it";

impl CheckedFile for DamageList {
    const HEADER: &[u8] = b"ringfs-damage 1\n";
}

pub(crate) struct DamageMonitor {
    repair: Arc<Repair>,
    path: PathBuf,
    /// What the file holds. Locked while it is written.
    saved: Mutex<DamageList>,
    recheck: Recheck,
    losses: LossCheck,
}

impl DamageMonitor {
    pub(super) fn new(repair: Arc<Repair>, path: PathBuf) -> Self {
        let stored = DamageList::load(&path).unwrap_or_else(|error| {
            log::error!("cannot read {path:?}: {error}; a scrub must find the damage again");
            Some(DamageList { coverage: Coverage::Partial, ..DamageList::default() })
        });
        let stored = stored.unwrap_or_default();
        repair.replica.damage.update(|list| {
            list.clone_from(&stored);
            true
        });
        let (recheck, losses) = (Recheck::new(repair.clone()), LossCheck::new(repair.clone()));
        Self { repair, path, saved: Mutex::new(stored), recheck, losses }
    }

    /// Never returns.
    pub(super) async fn run(&self) {
        futures::join!(self.keep_saved(), self.recheck.run(), self.losses.run());
    }

    async fn keep_saved(&self) {
        let mut changes = self.repair.replica.damage.changes();
        loop {
            if self.save().await {
                sleep(SAVE_PAUSE).await;
                let _ = changes.changed().await;
            } else {
                sleep(SAVE_RETRY_PAUSE).await;
            }
        }
    }

    /// Tells whether the file now holds the list.
    async fn save(&self) -> bool {
        let mut saved = self.saved.lock().await;
        let list = self.repair.replica.damage.read(DamageList::clone);
        let is_saved = list == *saved || save_in_background(list.clone(), &self.path).await;
        if is_saved {
            *saved = list;
        }
        is_saved
    }

    /// At the end of a pass, so that `status` then agrees with what the scrub found.
    pub(super) async fn refresh(&self) {
        self.recheck.everything().await;
        self.save().await;
    }

    /// A copy that this server has ceased to be a member for is nobody's data.
    fn damaged_copies(&self, list: &DamageList, map: &ClusterMap) -> Vec<BlockKey> {
        let me = self.repair.replica.me;
        let is_held = |key: &BlockKey| {
            map.chain(key.chain()).is_some_and(|chain| chain.members().any(|member| member == me))
        };
        list.copies.keys().copied().filter(is_held).collect()
    }

    /// It leaves out the date of the last scrub.
    pub(super) fn known_damage(&self) -> KnownDamage {
        // First, so that the list has every file that was found in these chains.
        let checked_losses = self.losses.checked();
        let map = self.repair.replica.cluster.map();
        self.repair.replica.damage.read(|list| KnownDamage {
            copies: self.damaged_copies(list, &map),
            missing: list.gaps.values().map(|gap| gap.block).collect(),
            checked_losses,
            last_scrub: None,
        })
    }

    pub async fn find_missing(&self, call: FindMissing) -> Result<Vec<BlockKey>, Error> {
        if call.blocks.len() > FindMissing::MAX_BLOCKS {
            return Err(Error::Malformed);
        }
        let mut missing = Vec::new();
        for key in call.blocks {
            missing.extend(self.repair.lacks(key).await?.then_some(key));
        }
        Ok(missing)
    }

    /// Any client may call it, so its word alone is not taken.
    pub async fn report_lost(&self, ReportLost { key }: ReportLost) -> Result<(), Error> {
        let (repair, damage) = (&self.repair, &self.repair.replica.damage);
        if damage.read(|list| list.gaps.get(&key.ino).is_some_and(|gap| gap.is_met)) {
            return Ok(());
        }
        let blocks = key.index.0..key.index.0.saturating_add(1);
        if let Some(Ownership::File { attr, .. }) =
            repair.describe(vec![key.ino], false).await?.pop()
            && attr.former_class.is_none()
            && let Some(block) = repair.first_missing(&attr, blocks).await?
        {
            damage.note_gap(Gap { block, is_met: true });
        }
        Ok(())
    }
}

impl NoticeSource for DamageMonitor {
    fn notices(&self) -> Vec<Notice> {
        let replica = &self.repair.replica;
        let map = replica.cluster.map();
        let (damaged, accepted, coverage) = replica.damage.read(|list| {
            let copies = self.damaged_copies(list, &map).into_iter().map(|key| key.ino);
            let met = list.gaps.iter().filter(|(_, gap)| gap.is_met).map(|(&ino, _)| ino);
            let damaged: BTreeSet<Ino> = copies.chain(met).collect();
            (damaged.len(), list.gaps.values().filter(|gap| !gap.is_met).count(), list.coverage)
        });
        let knows = |what: String| format!("server {} knows of {what}", map.name(replica.me));
        let mut notices = Vec::new();
        if damaged > 0 {
            // Nobody should delete a file whose sound copy may only be away.
            let next = if map.is_healthy() && !map.is_full(replica.me) {
                RESTORE
            } else {
                "bring back the servers that are down or full, as a sound copy may then repair \
                 them; `ringfs affected` lists them"
            };
            let what = knows(format!("{damaged} damaged file(s)"));
            notices.push(Notice::problem("damaged_files", what, next));
        }
        if coverage != Coverage::Whole {
            notices.push(Notice::problem(
                "damage_unlisted",
                knows("damage that its list does not hold".into()),
                "deal with the files that `ringfs affected` lists, then run `ringfs scrub --wait`",
            ));
        }
        if accepted > 0 {
            let what = knows(format!("{accepted} file(s) whose blocks were given up with a disk"));
            notices.push(Notice::warning("blocks_given_up", what, RESTORE));
        }
        notices
    }
}
