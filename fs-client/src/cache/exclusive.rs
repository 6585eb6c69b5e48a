//! The directories whose exclusive lease this mount holds, and which others are worth asking for.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::namespace::Operation;
use tokio::time::Instant;

use super::contention::Contention;
use crate::burst::{CALLS_BEFORE_LEASE, CONTENTION_BACKOFF, CallBurst};
use crate::session::{Position, Queue, Urgency};

/// Moving a tree recalls the leases in it one by one. After this many recalls in quick succession
/// none is taken for a while, or new ones could keep the move waiting for ever.
const RECALLS_BEFORE_PAUSE: u32 = 8;
/// While the mount is busy elsewhere. All go back when it pauses.
const IDLE_TIMEOUT: Duration = Duration::from_secs(2);

/// How long a mount that takes turns keeps the lease from the others: several hand-overs' time.
const TURN: Duration = Duration::from_millis(50);
/// A pause this long ends a turn early.
const TURN_PAUSE: Duration = Duration::from_millis(10);

/// Tells a lease from a later one on the same directory. The default is no lease.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ExclusiveId(u32);

struct Lease {
    id: ExclusiveId,
    /// The request's, until it is granted.
    requested: Option<Position>,
    /// When it was granted, and then when the first change was made under it.
    began: Instant,
    last_used: Instant,
    has_lookups: bool,
    changes: u32,
    has_lost_directory: bool,
    /// Another client waits for its turn.
    is_recalled: bool,
}

pub struct ExclusiveLeases {
    queue: Arc<Queue>,
    /// Not if every change must reach the leader before its call returns.
    is_enabled: bool,
    leases: HashMap<Ino, Lease>,
    last_id: u32,
    /// In any directory.
    changes: CallBurst,
    pub contention: Contention,
    /// How many leases were recalled in quick succession, and when the last was.
    recent_recalls: Option<(u32, Instant)>,
}

impl ExclusiveLeases {
    pub fn new(queue: Arc<Queue>, is_enabled: bool) -> Self {
        let (leases, changes, contention) = Default::default();
        Self { queue, is_enabled, leases, last_id: 0, changes, contention, recent_recalls: None }
    }

    pub fn granted(&self, ino: Ino) -> Option<ExclusiveId> {
        self.leases.get(&ino).filter(|lease| lease.requested.is_none()).map(|lease| lease.id)
    }

    /// Granted or not.
    pub fn contains(&self, ino: Ino) -> bool {
        self.leases.contains_key(&ino)
    }

    fn recent_recalls(&self) -> u32 {
        let recent = self.recent_recalls.filter(|(_, last)| last.elapsed() < CONTENTION_BACKOFF);
        recent.map_or(0, |(recalls, _)| recalls)
    }

    pub fn may_request(&self, ino: Ino) -> bool {
        self.is_enabled
            && self.recent_recalls() < RECALLS_BEFORE_PAUSE
            && !self.leases.contains_key(&ino)
            && !self.contention.is_backing_off(ino)
    }

    /// Tells whether changes come often enough for a lease to pay.
    pub fn note_change(&mut self, ino: Ino) -> bool {
        if let Some(lease) = self.leases.get_mut(&ino) {
            (lease.last_used, lease.changes) = (Instant::now(), lease.changes.saturating_add(1));
            if lease.changes == 1 {
                lease.began = lease.last_used;
            }
        }
        self.contention.note_change(ino);
        self.changes.record_call()
    }

    /// A turn begins with lookups, as the others' have left nothing in the cache.
    pub fn note_lookup(&mut self, ino: Ino) {
        self.leases.entry(ino).and_modify(|lease| lease.has_lookups = true);
    }

    /// It goes out with the next operation that somebody waits for.
    pub fn request(&mut self, ino: Ino) {
        let position = self.queue.push_no_reply(Operation::Acquire { ino }, Urgency::Later);
        self.insert(ino, Some(position));
    }

    /// For a directory that no other client can reach yet, so that the request cannot fail.
    pub fn inherit(&mut self, ino: Ino) {
        self.queue.push_no_reply(Operation::Acquire { ino }, Urgency::Later);
        self.insert(ino, None);
    }

    fn insert(&mut self, ino: Ino, requested: Option<Position>) {
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        let (id, now) = (ExclusiveId(self.last_id), Instant::now());
        let lease = Lease {
            id,
            requested,
            began: now,
            has_lookups: false,
            last_used: now,
            changes: 0,
            has_lost_directory: false,
            is_recalled: false,
        };
        self.leases.insert(ino, lease);
    }

    /// Whether that request still stands: a recall may overtake its answer.
    pub fn is_awaiting(&self, ino: Ino, request: Position) -> bool {
        self.leases.get(&ino).is_some_and(|lease| lease.requested == Some(request))
    }

    pub fn grant(&mut self, ino: Ino) {
        if let Some(lease) = self.leases.get_mut(&ino) {
            let now = Instant::now();
            (lease.requested, lease.began, lease.last_used) = (None, now, now);
        }
    }

    pub fn refuse(&mut self, ino: Ino) {
        self.leases.remove(&ino);
        self.contention.note_refusal(ino);
    }

    /// The leader ends the lease of a directory that is removed.
    pub fn note_removed(&mut self, ino: Ino, parent: Ino) {
        self.leases.remove(&ino);
        self.leases.entry(parent).and_modify(|lease| lease.has_lost_directory = true);
    }

    pub fn is_being_emptied(&self, ino: Ino) -> bool {
        self.leases.get(&ino).is_some_and(|lease| lease.has_lost_directory)
    }

    /// Everything queued under the lease goes out ahead of its release.
    pub fn release(&mut self, ino: Ino) {
        if self.leases.remove(&ino).is_some() {
            self.queue.push_no_reply(Operation::Release { ino }, Urgency::Later);
        }
    }

    pub fn release_all(&mut self) {
        for (ino, _) in self.leases.drain() {
            self.queue.push_no_reply(Operation::Release { ino }, Urgency::Later);
        }
    }

    /// Another client waits for it. Returns when to call [`Self::end_turn`], if it is kept so long.
    pub fn recall(&mut self, ino: Ino) -> Option<Instant> {
        if let Some(lease) = self.leases.get_mut(&ino).filter(|_| self.contention.takes_turns(ino))
        {
            lease.is_recalled = true;
            return self.end_turn(ino);
        }
        let is_first = self.contention.back_off(ino);
        if self.leases.remove(&ino).is_some() {
            if is_first {
                self.recent_recalls = Some((self.recent_recalls() + 1, Instant::now()));
            }
            self.release_paused();
        }
        self.release_now(ino);
        None
    }

    /// Who comes for one directory comes for those around it, and each recall costs a commit.
    fn release_paused(&mut self) {
        let is_paused =
            |lease: &Lease| lease.requested.is_none() && lease.last_used.elapsed() > TURN_PAUSE;
        let paused = self
            .leases
            .iter()
            .filter(|&(&ino, it)| is_paused(it) && !self.contention.takes_turns(ino));
        paused.map(|(&ino, _)| ino).collect::<Vec<_>>().into_iter().for_each(|it| self.release(it));
    }

    /// Returns when to call again, if it is not yet due.
    pub fn end_turn(&mut self, ino: Ino) -> Option<Instant> {
        let (lease, now) = (self.leases.get(&ino).filter(|it| it.is_recalled)?, Instant::now());
        let due = match lease.changes {
            0 if lease.has_lookups || lease.requested.is_some() => lease.began + 2 * TURN,
            _ => (lease.began + TURN).min(lease.last_used + TURN_PAUSE),
        };
        if now < due {
            return Some(due.min(now + TURN_PAUSE));
        }
        if lease.changes >= CALLS_BEFORE_LEASE {
            self.contention.note_useful_turn(ino);
        } else {
            self.contention.back_off(ino);
        }
        self.release_now(ino);
        None
    }

    fn release_now(&mut self, ino: Ino) {
        self.leases.remove(&ino);
        self.queue.push_no_reply(Operation::Release { ino }, Urgency::Now);
    }

    /// Others would wait for them if this client died.
    pub fn release_idle(&mut self, has_queued: impl Fn(Ino) -> bool) {
        let (has_paused, now) = (self.changes.has_ended(), Instant::now());
        let mut is_waiting = false;
        self.leases.retain(|&ino, lease| {
            // A program that waits for a slow leader is not idle, and the release would wait as long.
            if has_queued(ino) {
                (lease.last_used, is_waiting) = (now, true);
                return true;
            }
            let is_idle = has_paused || now > lease.last_used + IDLE_TIMEOUT;
            if is_idle {
                self.queue.push_no_reply(Operation::Release { ino }, Urgency::Later);
            }
            !is_idle
        });
        if is_waiting {
            self.changes.prolong();
        }
        self.contention.clean_up();
    }
}
