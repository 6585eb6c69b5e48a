//! The shared leases that this mount holds, and for how long they can be relied on.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use ringfs_common::cluster::ids::{Ino, LeaseEpoch};
use ringfs_common::wire::lease::{LEASE_VALIDITY, LeaseReport};
use tokio::time::Instant;

use crate::session::Deadline;

/// In one renewal.
const MAX_LISTED_KEYS: usize = 16_384;
/// The kernel counts a time-out from when it takes the answer, which a busy machine delays.
const KERNEL_DELAY: Duration = Duration::from_millis(300);
/// A reply that takes longer than this may not be kept.
const CHANGE_MEMORY: Duration = Duration::from_secs(2);
/// Until then a lease costs the leader only memory.
const IDLE_TIMEOUT: Duration = Duration::from_secs(600);
const IDLE_CHECK_PERIOD: Duration = Duration::from_secs(60);

/// Tenths of a second since the mount began, by the clock of the kernel's time-outs. Each cached
/// name has one, so it is small.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(u32);

impl Moment {
    /// Rounded up.
    pub fn after(self, time: Duration) -> Self {
        Self(self.0.saturating_add(time.as_millis().div_ceil(100) as u32 + 1))
    }
}

#[derive(Clone, Copy)]
pub struct Now {
    pub moment: Moment,
    /// How much longer the leases hold.
    validity: Duration,
}

impl Now {
    pub fn is_valid(self) -> bool {
        !self.validity.is_zero()
    }
}

/// Tells a lease from a later one on the same key. The default is no lease.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LeaseId(u32);

/// Orders the sending of requests with the recalls and changes that may overtake their replies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

#[derive(Default)]
pub struct Lease {
    pub id: LeaseId,
    /// `None` while the leader is only thought to know of it.
    granted_at: Option<Ticket>,
    /// The kernel may keep something under it until then.
    pub kernel_until: Moment,
    /// When the kernel was last given, to keep, a name that it may have had already.
    pub name_renewed: Option<Instant>,
    /// Since then it has been lent nothing, and is being made to give up the rest.
    pub withdrawal: Option<Ticket>,
    /// Another client has asked for the exclusive lease, and this one has not been used since.
    pub is_wanted: bool,
    /// Until then the kernel may keep nothing more, as taking it back waits for its locks.
    pub contended_until: Moment,
    pub last_recall: Option<Moment>,
    pub last_used: Moment,
    pub recalls_since_use: u8,
}

impl Lease {
    /// How long the kernel may keep what it is now given, and when that is surely over.
    pub fn lend(&mut self, now: Now) -> Option<(Duration, Moment)> {
        self.note_use(now.moment);
        if now.moment < self.contended_until {
            return None;
        }
        let until = now.moment.after(now.validity + KERNEL_DELAY);
        self.note_lent(until);
        Some((now.validity, until))
    }

    pub fn note_use(&mut self, now: Moment) {
        (self.last_used, self.recalls_since_use, self.is_wanted) = (now, 0, false);
    }

    pub fn note_lent(&mut self, until: Moment) {
        (self.kernel_until, self.withdrawal) = (self.kernel_until.max(until), None);
    }
}

/// When each inode, or the names in it, last changed. What is older than `floor` is forgotten.
struct RecentChanges {
    last: Ticket,
    newer: HashMap<Ino, Ticket>,
    older: HashMap<Ino, Ticket>,
    floor: Ticket,
    /// When `newer` began.
    turned: (Ticket, Instant),
}

pub struct Leases {
    started: Instant,
    valid_until: Arc<Deadline>,
    /// The default until a leader has offered leases.
    epoch: LeaseEpoch,
    held: HashMap<Ino, Lease>,
    last_id: u32,
    changes: RecentChanges,
    /// For the next renewals.
    released: BTreeSet<Ino>,
    /// From a new epoch until its first extension: the keys that its leader has yet to take.
    unreclaimed: Option<Vec<Ino>>,
    next_idle_check: Instant,
}

impl Leases {
    pub fn new(valid_until: Arc<Deadline>) -> Self {
        let (started, none) = (Instant::now(), Ticket::default());
        let (newer, older) = Default::default();
        Self {
            started,
            valid_until,
            epoch: LeaseEpoch::default(),
            held: HashMap::new(),
            last_id: 0,
            changes: RecentChanges {
                last: none,
                newer,
                older,
                floor: none,
                turned: (none, started),
            },
            released: BTreeSet::new(),
            unreclaimed: None,
            next_idle_check: started + IDLE_CHECK_PERIOD,
        }
    }

    pub fn now(&self) -> Now {
        let moment = Moment((self.started.elapsed().as_millis() / 100) as u32);
        Now { moment, validity: self.valid_until.left() }
    }

    pub fn epoch(&self) -> LeaseEpoch {
        self.epoch
    }

    pub fn ticket(&mut self) -> Ticket {
        self.changes.last.0 += 1;
        self.changes.last
    }

    /// No reply that is on its way may be kept for this inode, or for the names in it.
    pub fn note_change(&mut self, ino: Ino) {
        let ticket = self.ticket();
        self.changes.newer.insert(ino, ticket);
    }

    pub fn is_unchanged_since(&self, ino: Ino, ticket: Ticket) -> bool {
        let RecentChanges { newer, older, floor, .. } = &self.changes;
        *newer.get(&ino).or(older.get(&ino)).unwrap_or(floor).max(floor) < ticket
    }

    /// From now on it is reclaimed and released like any other, but nothing is kept under it.
    pub fn expect(&mut self, key: Ino) -> &mut Lease {
        let now = self.now().moment;
        self.held.entry(key).or_insert_with(|| {
            self.last_id = self.last_id.checked_add(1).unwrap_or(1);
            Lease { id: LeaseId(self.last_id), last_used: now, ..Lease::default() }
        })
    }

    /// For a grant to the request of `ticket`. `None` if it has been overtaken.
    pub fn take_grant(&mut self, key: Ino, ticket: Ticket) -> Option<LeaseId> {
        let (is_unchanged, now) = (self.is_unchanged_since(key, ticket), self.ticket());
        let lease = self.expect(key);
        is_unchanged.then(|| {
            lease.granted_at.get_or_insert(now);
            lease.id
        })
    }

    /// For a lease that comes with an operation, and so holds for the rest of its batch.
    pub fn take_grant_in_batch(&mut self, key: Ino, batch: Ticket) -> Option<LeaseId> {
        let id = self.take_grant(key, batch)?;
        self.expect(key).granted_at = self.expect(key).granted_at.min(Some(batch));
        Some(id)
    }

    /// If the leader has known of it all the while.
    pub fn held_since(&self, key: Ino, ticket: Ticket) -> Option<LeaseId> {
        let lease = self.held.get(&key)?;
        (lease.granted_at? <= ticket && self.is_unchanged_since(key, ticket)).then_some(lease.id)
    }

    /// Whether or not it is valid just now.
    pub fn id(&self, key: Ino) -> Option<LeaseId> {
        self.held.get(&key).map(|lease| lease.id)
    }

    pub fn get_mut(&mut self, key: Ino) -> Option<&mut Lease> {
        self.held.get_mut(&key)
    }

    /// Whether the kernel may still keep something under it.
    pub fn is_lent(&self, key: Ino, now: Moment) -> bool {
        self.held.get(&key).is_some_and(|lease| now < lease.kernel_until)
    }

    /// The kernel must have nothing under it.
    pub fn release(&mut self, key: Ino) {
        self.held.remove(&key);
        self.released.insert(key);
        self.note_change(key);
    }

    /// Only once they are no longer valid, so that the kernel has nothing either.
    pub fn release_all(&mut self) {
        self.released.extend(std::mem::take(&mut self.held).into_keys());
        self.changes.floor = self.ticket();
        self.valid_until.clear();
        self.unreclaimed.iter_mut().for_each(Vec::clear);
    }

    pub fn begin_epoch(&mut self, epoch: LeaseEpoch) {
        self.epoch = epoch;
        self.released.clear();
        self.unreclaimed = Some(self.held.keys().copied().collect());
    }

    /// Whether a change may have gone by that no leader will tell of.
    pub fn have_lapsed_unreclaimed(&self) -> bool {
        self.unreclaimed.is_some() && !self.now().is_valid()
    }

    /// Call it in the same step that begins the renewal's round.
    pub fn report(&mut self) -> LeaseReport {
        let mut released = Vec::new();
        while released.len() < MAX_LISTED_KEYS
            && let Some(key) = self.released.pop_first()
        {
            if !self.held.contains_key(&key) {
                // It also ends a grant to any request that has been sent so far.
                self.note_change(key);
                released.push(key);
            }
        }
        let unreclaimed = self.unreclaimed.as_deref().unwrap_or_default();
        let reclaimed = unreclaimed.iter().rev().take(MAX_LISTED_KEYS).copied().collect();
        let is_reclaimed = unreclaimed.len() <= MAX_LISTED_KEYS;
        LeaseReport { epoch: self.epoch, reclaimed, is_reclaimed, released, ..Default::default() }
    }

    /// The leader has taken the report.
    pub fn confirm(&mut self, report: &LeaseReport) {
        if let Some(keys) = &mut self.unreclaimed {
            keys.truncate(keys.len().saturating_sub(report.reclaimed.len()));
        }
    }

    /// `sent` is by the clock.
    pub fn extend(&mut self, sent: Duration) {
        self.valid_until.set(sent + LEASE_VALIDITY);
        self.unreclaimed = None;
    }

    pub fn clean_up(&mut self) {
        if self.changes.turned.1.elapsed() > CHANGE_MEMORY {
            let turned = (self.ticket(), Instant::now());
            let changes = &mut self.changes;
            changes.older = std::mem::take(&mut changes.newer);
            changes.floor = changes.floor.max(std::mem::replace(&mut changes.turned, turned).0);
        }
    }

    pub fn take_idle(&mut self) -> Vec<Ino> {
        if Instant::now() < self.next_idle_check {
            return Vec::new();
        }
        self.next_idle_check = Instant::now() + IDLE_CHECK_PERIOD;
        let now = self.now().moment;
        let idle = self.held.iter().filter(|(_, lease)| lease.last_used.after(IDLE_TIMEOUT) < now);
        idle.map(|(&key, _)| key).collect()
    }
}
