//! Which session holds which shared lease, and the recalls on their way to it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use ringfs_common::cluster::ids::{Ino, LeaseEpoch, RecallId, Sequence, SessionId};
use ringfs_common::wire::lease::{Asker, Item, LEASE_TIMEOUT, LeaseNews, LeaseReport};
use tokio::sync::Notify;
use tokio::time::Instant;

/// Of all sessions together, at about 60 bytes each. Past it, new ones are refused.
const MAX_LEASES: usize = 1 << 20;
/// So that one mount cannot take them all.
const MAX_LEASES_PER_SESSION: usize = 1 << 18;
/// Keeps a reply within the size of a message.
const MAX_RECALLS_PER_REPLY: usize = 4096;
/// A silent session with this many loses all its leases instead.
const MAX_OVERDUE_RECALLS: usize = 4096;
const MAX_RECALLED_INODES: usize = 1024;

struct Recall {
    item: Item,
    /// By then the item is out of use, with or without an answer.
    deadline: Instant,
}

/// A recall that a change waits for.
#[derive(Clone, Copy)]
pub struct Awaited {
    session: SessionId,
    id: RecallId,
}

struct Holder {
    epoch: LeaseEpoch,
    keys: BTreeSet<Ino>,
    /// Until when it may rely on its leases.
    ends: Instant,
    /// Those that it has not finished.
    recalls: BTreeMap<RecallId, Recall>,
    last_recall: RecallId,
    received: RecallId,
    /// Not granted since, so that a file which keeps changing is recalled only once.
    recalled_inodes: HashMap<Ino, RecallId>,
    /// It lost its leases while silent, and has not reported since.
    is_cut_off: bool,
    /// Wakes the renewal that is being held.
    wakeup: Arc<Notify>,
}

#[derive(Default)]
pub struct Holders {
    sessions: HashMap<SessionId, Holder>,
    /// With the round of the latest grant.
    leases: BTreeMap<(Ino, SessionId), Sequence>,
}

fn new_epoch() -> LeaseEpoch {
    LeaseEpoch(rand::random_range(1..u64::MAX))
}

impl Holders {
    /// `ends` is the latest that a former leader may have promised the session.
    pub fn admit(&mut self, session: SessionId, ends: Instant) -> Arc<Notify> {
        let holder = self.sessions.entry(session).or_insert_with(|| Holder {
            epoch: new_epoch(),
            keys: BTreeSet::new(),
            ends,
            recalls: BTreeMap::new(),
            last_recall: RecallId(0),
            received: RecallId(0),
            recalled_inodes: HashMap::new(),
            is_cut_off: false,
            wakeup: Arc::default(),
        });
        holder.wakeup.clone()
    }

    pub fn epoch(&self, session: SessionId) -> Option<LeaseEpoch> {
        self.sessions.get(&session).map(|holder| holder.epoch)
    }

    pub fn has_room(&self, session: SessionId, key: Ino) -> bool {
        self.sessions.get(&session).is_some_and(|holder| {
            self.leases.len() < MAX_LEASES && holder.keys.len() < MAX_LEASES_PER_SESSION
                || holder.keys.contains(&key)
        })
    }

    pub fn grant(&mut self, Asker { session, round }: Asker, key: Ino) {
        if let Some(holder) = self.sessions.get_mut(&session) {
            holder.keys.insert(key);
            let granted = self.leases.entry((key, session)).or_default();
            *granted = round.max(*granted);
        }
    }

    /// The session is about to keep the inode's attributes again.
    pub fn note_granted(&mut self, session: SessionId, ino: Ino) {
        if let Some(holder) = self.sessions.get_mut(&session) {
            holder.recalled_inodes.remove(&ino);
        }
    }

    pub fn of(&self, key: Ino) -> impl Iterator<Item = SessionId> {
        let leases = self.leases.range((key, SessionId(0))..=(key, SessionId(u64::MAX)));
        leases.map(|(&(_, session), _)| session)
    }

    pub fn all(&self) -> impl Iterator<Item = SessionId> {
        self.sessions.keys().copied()
    }

    pub fn recall(&mut self, session: SessionId, item: &Item, now: Instant) -> Option<Awaited> {
        let holder = self.sessions.get_mut(&session)?;
        if holder.recalls.len() >= MAX_OVERDUE_RECALLS && now >= holder.ends {
            self.cut_off(session);
            return None;
        }
        let id = holder.last_recall.next();
        if let &Item::Inode(ino) = item {
            if let Some(&id) = holder.recalled_inodes.get(&ino) {
                return holder.recalls.contains_key(&id).then_some(Awaited { session, id });
            }
            if holder.recalled_inodes.len() >= MAX_RECALLED_INODES {
                holder.recalled_inodes.clear();
            }
            holder.recalled_inodes.insert(ino, id);
        }
        holder.last_recall = id;
        holder.recalls.insert(id, Recall { item: item.clone(), deadline: holder.ends });
        holder.wakeup.notify_waiters();
        Some(Awaited { session, id })
    }

    /// `None` once there is no need to wait.
    pub fn deadline(&self, Awaited { session, id }: Awaited, now: Instant) -> Option<Instant> {
        let recall = self.sessions.get(&session)?.recalls.get(&id)?;
        Some(recall.deadline).filter(|&deadline| now < deadline)
    }

    /// Tells whether the report is of the current epoch.
    pub fn take_report(&mut self, asker: Asker, report: &LeaseReport) -> bool {
        let session = asker.session;
        let Some(holder) = self.sessions.get_mut(&session).filter(|it| it.epoch == report.epoch)
        else {
            return false;
        };
        holder.is_cut_off &= !report.is_reclaimed;
        holder.received = holder.received.max(report.received.min(holder.last_recall));
        let unfinished: BTreeSet<_> = report.unfinished.iter().collect();
        holder.recalls.retain(|id, _| *id > report.received || unfinished.contains(id));
        for key in &report.released {
            if self.leases.get(&(*key, session)).is_some_and(|&granted| granted < asker.round) {
                self.leases.remove(&(*key, session));
                holder.keys.remove(key);
            }
        }
        let reclaimer = Asker { session, round: Sequence(0) };
        report.reclaimed.iter().for_each(|&key| self.grant(reclaimer, key));
        true
    }

    pub fn has_news(&self, session: SessionId) -> bool {
        self.sessions.get(&session).is_some_and(|holder| holder.last_recall > holder.received)
    }

    /// `heard` is when the renewal arrived, if it may extend the leases.
    pub fn news(&mut self, session: SessionId, heard: Option<Instant>) -> Option<LeaseNews> {
        let holder = self.sessions.get_mut(&session)?;
        let mut unheard = holder.recalls.range(holder.received.next()..);
        let recalls = unheard.by_ref().take(MAX_RECALLS_PER_REPLY);
        let recalls = recalls.map(|(&id, recall)| (id, recall.item.clone())).collect();
        let heard = heard.filter(|_| unheard.next().is_none());
        holder.ends = heard.map_or(holder.ends, |heard| holder.ends.max(heard + LEASE_TIMEOUT));
        Some(LeaseNews { epoch: holder.epoch, recalls, is_extended: heard.is_some() })
    }

    pub fn ends(&self, session: SessionId) -> Option<Instant> {
        self.sessions.get(&session).map(|holder| holder.ends)
    }

    /// Whether a change has gone ahead without some session's answer.
    pub fn is_any_overdue(&self, now: Instant) -> bool {
        self.sessions.values().any(|holder| {
            let oldest = holder.recalls.range(holder.received.next()..).next();
            holder.is_cut_off || oldest.is_some_and(|(_, recall)| now >= recall.deadline)
        })
    }

    fn cut_off(&mut self, session: SessionId) {
        let Some(holder) = self.sessions.get_mut(&session) else { return };
        for key in std::mem::take(&mut holder.keys) {
            self.leases.remove(&(key, session));
        }
        (holder.epoch, holder.is_cut_off) = (new_epoch(), true);
        holder.received = holder.last_recall;
        holder.recalls.clear();
        holder.recalled_inodes.clear();
    }

    pub fn forget(&mut self, session: SessionId) {
        self.cut_off(session);
        self.sessions.remove(&session);
    }
}
