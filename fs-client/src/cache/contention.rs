//! When to ask for the exclusive lease of a directory that other clients use too.
//!
//! Mounts that all keep changing it **take turns**: each holds the lease for many changes, while
//! the others wait. Where that does not pay, or others only read, they ask the leader instead.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use ringfs_common::cluster::ids::Ino;
use tokio::time::Instant;

use crate::burst::{CONTENTION_BACKOFF, CallBurst};

/// After a lease that did not pay. It grows by half each time.
const BACKOFF: RangeInclusive<Duration> = Duration::from_millis(5)..=CONTENTION_BACKOFF;
/// A rival that has been silent this long has finished.
const RIVAL_PAUSE: Duration = Duration::from_secs(1);
/// Parallel jobs go back and forth between changing a directory and reading it.
const RIVAL_MEMORY: Duration = Duration::from_secs(10);
/// In a row, before a mount asks the leader instead.
const MAX_REFUSALS: u32 = 8;
/// A mount that has waited this long in vain keeps its shared lease, and so ends all turns.
const MAX_WAIT: Duration = Duration::from_millis(250);

#[derive(Default)]
struct Directory {
    changes: CallBurst,
    backoff: Duration,
    backoff_until: Option<Instant>,
    /// When another client last changed it in the middle of our changes.
    rival_seen: Option<Instant>,
    /// In a row, and when the first was.
    refusals: Option<(u32, Instant)>,
    /// The back-off is for refusals, and not for leases that did not pay.
    was_refused: bool,
    keeps_lease_until: Option<Instant>,
}

impl Directory {
    fn is_backing_off(&self) -> bool {
        self.backoff_until.is_some_and(|until| Instant::now() < until)
    }

    fn has_rival(&self) -> bool {
        self.rival_seen.is_some_and(|seen| seen.elapsed() < RIVAL_MEMORY)
    }

    fn gives_way(&self) -> bool {
        self.changes.is_frequent()
            && self.keeps_lease_until.is_none_or(|until| until < Instant::now())
    }

    fn back_off(&mut self) {
        self.backoff = (self.backoff * 3 / 2).clamp(*BACKOFF.start(), *BACKOFF.end());
        self.backoff_until = Some(Instant::now() + self.backoff);
        (self.refusals, self.was_refused) = (None, false);
    }
}

/// Of the directories that this mount has changed lately.
#[derive(Default)]
pub struct Contention(HashMap<Ino, Directory>);

impl Contention {
    pub fn note_change(&mut self, ino: Ino) {
        self.0.entry(ino).or_default().changes.record_call();
    }

    /// Another client is changing it, or has asked for its lease.
    pub fn note_rival(&mut self, ino: Ino) {
        if let Some(directory) = self.0.get_mut(&ino).filter(|it| it.changes.is_frequent()) {
            directory.rival_seen = Some(Instant::now());
        }
    }

    /// Then the kernel is lent nothing, as taking it back would hold up the next turns.
    pub fn has_rival(&self, ino: Ino) -> bool {
        self.0.get(&ino).is_some_and(Directory::has_rival)
    }

    pub fn takes_turns(&self, ino: Ino) -> bool {
        self.0.get(&ino).is_some_and(|it| {
            it.rival_seen.is_some_and(|seen| seen.elapsed() < RIVAL_PAUSE)
                && it.changes.is_frequent()
                && !it.is_backing_off()
        })
    }

    pub fn is_backing_off(&self, ino: Ino) -> bool {
        self.0.get(&ino).is_some_and(Directory::is_backing_off)
    }

    /// A wait for its turn is no pause.
    pub fn note_waiting(&mut self, ino: Ino) {
        self.0.entry(ino).and_modify(|directory| directory.changes.prolong());
    }

    pub fn note_refusal(&mut self, ino: Ino) {
        let takes_turns = self.takes_turns(ino);
        let directory = self.0.entry(ino).or_default();
        let (count, since) = directory.refusals.unwrap_or((0, Instant::now()));
        directory.refusals = Some((count + 1, since));
        if !takes_turns || count + 1 >= MAX_REFUSALS {
            directory.back_off();
            directory.was_refused = true;
            if since.elapsed() > MAX_WAIT {
                directory.keeps_lease_until = Some(Instant::now() + CONTENTION_BACKOFF);
                directory.backoff_until = directory.keeps_lease_until;
            }
        }
    }

    /// Another client has got the lease, so whatever stood in the way is gone.
    pub fn note_leased_to_other(&mut self, ino: Ino) {
        if let Some(directory) = self.0.get_mut(&ino).filter(|it| it.was_refused && it.gives_way())
        {
            directory.backoff_until = None;
        }
        self.note_rival(ino);
    }

    /// Whether it gives up its shared lease for a rival's turn, though it is using it.
    pub fn gives_way(&self, ino: Ino) -> bool {
        self.0.get(&ino).is_some_and(Directory::gives_way)
    }

    pub fn note_useful_turn(&mut self, ino: Ino) {
        self.0.entry(ino).and_modify(|directory| {
            (directory.backoff, directory.refusals) = Default::default();
        });
    }

    /// Tells whether it is the first time in a while.
    pub fn back_off(&mut self, ino: Ino) -> bool {
        let directory = self.0.entry(ino).or_default();
        let is_first = directory.backoff_until.is_none();
        directory.back_off();
        is_first
    }

    pub fn clean_up(&mut self) {
        let is_recent = |until: Instant| until.elapsed() < CONTENTION_BACKOFF;
        self.0.retain(|_, it| {
            !it.changes.has_ended() || it.has_rival() || it.backoff_until.is_some_and(is_recent)
        });
    }
}
