//! The directories whose exclusive lease this mount holds, and which others are worth asking for.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::namespace::Operation;
use tokio::time::Instant;

use crate::burst::{CONTENTION_BACKOFF, CallBurst};
use crate::session::{Position, Queue, Urgency};

/// Moving a tree recalls the leases in it one by one. After this many recalls in quick succession
/// none is taken for a while, or new ones could keep the move waiting for ever.
const RECALLS_BEFORE_PAUSE: u32 = 8;
/// While the mount is busy elsewhere. All go back when it pauses.
const IDLE_TIMEOUT: Duration = Duration::from_secs(2);

/// Tells a lease from a later one on the same directory. The default is no lease.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ExclusiveId(u32);

struct Lease {
    id: ExclusiveId,
    /// The request's, until it is granted.
    requested: Option<Position>,
    last_used: Instant,
}

pub struct ExclusiveLeases {
    queue: Arc<Queue>,
    /// Not if every change must reach the leader before its call returns.
    is_enabled: bool,
    leases: HashMap<Ino, Lease>,
    last_id: u32,
    /// In any directory.
    changes: CallBurst,
    /// Directories that other clients use too, and until when no lease is requested for them.
    backoff_until: HashMap<Ino, Instant>,
    /// How many leases were recalled in quick succession, and when the last was.
    recent_recalls: Option<(u32, Instant)>,
}

impl ExclusiveLeases {
    pub fn new(queue: Arc<Queue>, is_enabled: bool) -> Self {
        let (leases, changes, backoff_until) = Default::default();
        Self { queue, is_enabled, leases, last_id: 0, changes, backoff_until, recent_recalls: None }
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
            && !self.backoff_until.contains_key(&ino)
    }

    /// Tells whether changes come often enough for a lease to pay.
    pub fn note_change(&mut self, ino: Ino) -> bool {
        self.leases.entry(ino).and_modify(|lease| lease.last_used = Instant::now());
        self.changes.record_call()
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
        let lease = Lease { id: ExclusiveId(self.last_id), requested, last_used: Instant::now() };
        self.leases.insert(ino, lease);
    }

    /// Whether that request still stands: a recall may overtake its answer.
    pub fn is_awaiting(&self, ino: Ino, request: Position) -> bool {
        self.leases.get(&ino).is_some_and(|lease| lease.requested == Some(request))
    }

    pub fn grant(&mut self, ino: Ino) {
        self.leases.entry(ino).and_modify(|lease| lease.requested = None);
    }

    pub fn refuse(&mut self, ino: Ino) {
        self.leases.remove(&ino);
        self.backoff_until.insert(ino, Instant::now() + CONTENTION_BACKOFF);
    }

    /// The leader ends the lease of a directory that is removed.
    pub fn forget(&mut self, ino: Ino) {
        self.leases.remove(&ino);
    }

    /// Everything queued under the lease goes out ahead of its release.
    pub fn release(&mut self, ino: Ino) {
        if self.leases.remove(&ino).is_some() {
            self.queue.push_no_reply(Operation::Release { ino }, Urgency::Later);
        }
    }

    pub fn release_all(&mut self) {
        self.leases.keys().copied().collect::<Vec<_>>().into_iter().for_each(|it| self.release(it));
    }

    /// Another client waits for it.
    pub fn release_recalled(&mut self, ino: Ino) {
        if self.leases.contains_key(&ino) {
            self.recent_recalls = Some((self.recent_recalls() + 1, Instant::now()));
        }
        self.refuse(ino);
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
        self.backoff_until.retain(|_, until| now < *until);
    }
}
