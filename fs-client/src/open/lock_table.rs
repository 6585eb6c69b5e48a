//! The locks that this mount's programs hold on one file.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rangemap::RangeSet;
use ringfs_common::cluster::ids::SessionId;
use ringfs_common::wire::locks;
use ringfs_common::wire::namespace::{FsError, HeldLock, LockKind, LockOwner, MAX_LOCKS_PER_FILE};

use super::LockRequest;

/// Set when a lock that was taken through one descriptor expires with the session.
#[derive(Clone, Default)]
pub struct LostLocks(Arc<AtomicBool>);

impl LostLocks {
    pub fn is_set(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    pub fn take(&self) -> bool {
        self.0.swap(false, Ordering::Relaxed)
    }
}

/// Whose locks a close removes.
#[derive(Clone, Copy)]
pub enum Closer<'a> {
    Process(LockOwner),
    /// Every owner that last locked through it.
    Descriptor(&'a LostLocks),
}

#[derive(Default)]
struct OwnerLocks {
    /// Of the descriptor through which it last locked.
    lost: LostLocks,
    bytes: RangeSet<u64>,
    /// Some of them may be locked for writing.
    has_exclusive: bool,
    /// A request was given up before its answer came, so it may hold more.
    is_uncertain: bool,
    /// Requests at the leader. The threads of a process are one owner.
    attempts: usize,
}

impl OwnerLocks {
    fn holds_any(&self) -> bool {
        self.is_uncertain || !self.bytes.is_empty()
    }

    fn is_closed_by(&self, owner: LockOwner, closer: Closer<'_>) -> bool {
        match closer {
            Closer::Process(process) => process == owner,
            Closer::Descriptor(lost) => Arc::ptr_eq(&lost.0, &self.lost.0),
        }
    }
}

#[derive(Default)]
pub struct LockTable {
    owners: HashMap<LockOwner, OwnerLocks>,
    /// All locks of the file, while this mount grants them and the leader knows of none.
    local: Option<Vec<HeldLock>>,
}

impl LockTable {
    pub fn local(&self) -> Option<&[HeldLock]> {
        self.local.as_deref()
    }

    pub fn holds_any(&self, owner: LockOwner) -> bool {
        self.owners.get(&owner).is_some_and(OwnerLocks::holds_any)
    }

    pub fn may_hold_exclusive(&self, owner: LockOwner) -> bool {
        self.owners.get(&owner).is_some_and(|held| held.has_exclusive || held.is_uncertain)
    }

    pub fn is_unused(&self) -> bool {
        self.owners.values().all(|held| !held.holds_any() && held.attempts == 0)
    }

    /// The mount has the file's lease, and no other has a lock.
    pub fn begin_granting(&mut self) {
        if self.is_unused() {
            self.local = Some(Vec::new());
        }
    }

    /// Returns the locks that the leader must now be given.
    pub fn end_granting(&mut self) -> Vec<HeldLock> {
        self.local.take().unwrap_or_default()
    }

    /// `None` if the leader decides.
    pub fn grant(
        &mut self,
        session: SessionId,
        request: &LockRequest,
        lost: &LostLocks,
    ) -> Option<Result<(), FsError>> {
        let held = self.local.as_mut()?;
        let changed = match request.wanted(session) {
            _ if request.bytes.is_empty() => return Some(Err(FsError::Invalid)),
            Some(wanted) if locks::first_conflict(held, &wanted).is_some() => {
                return Some(Err(FsError::Locked));
            }
            Some(wanted) => locks::with(held.clone(), wanted),
            None => locks::without(held.clone(), (session, request.owner), &request.bytes),
        };
        if changed.len() > MAX_LOCKS_PER_FILE {
            return Some(Err(FsError::TooManyLocks));
        }
        *held = changed;
        self.record(request, lost);
        Some(Ok(()))
    }

    pub fn begin_attempt(&mut self, owner: LockOwner, lost: &LostLocks) {
        let fresh = || OwnerLocks { lost: lost.clone(), ..OwnerLocks::default() };
        self.owners.entry(owner).or_insert_with(fresh).attempts += 1;
    }

    /// Tells whether to undo a first lock that may be granted after its caller has given up.
    pub fn end_attempt(&mut self, owner: LockOwner, is_answered: bool) -> bool {
        let Some(held) = self.owners.get_mut(&owner) else { return false };
        held.attempts = held.attempts.saturating_sub(1);
        held.is_uncertain |= !is_answered;
        !is_answered && held.bytes.is_empty() && held.attempts == 0
    }

    /// For a request that has been granted.
    pub fn record(&mut self, request: &LockRequest, lost: &LostLocks) {
        let held = self.owners.entry(request.owner).or_default();
        held.lost = lost.clone();
        match request.kind {
            // The set panics on an empty range.
            _ if request.bytes.is_empty() => {}
            Some(_) => held.bytes.insert(request.bytes.clone()),
            None => held.bytes.remove(request.bytes.clone()),
        }
        held.has_exclusive = request.kind == Some(LockKind::Exclusive)
            || held.has_exclusive && !held.bytes.is_empty();
    }

    pub fn is_held_by(&self, closer: Closer<'_>) -> bool {
        self.owners
            .iter()
            .any(|(&owner, held)| held.is_closed_by(owner, closer) && held.holds_any())
    }

    /// Returns the owners whose locks the leader must remove.
    pub fn remove(&mut self, closer: Closer<'_>) -> Vec<LockOwner> {
        let mut unlocked = Vec::new();
        self.owners.retain(|&owner, held| {
            if held.is_closed_by(owner, closer) {
                unlocked.extend(held.holds_any().then_some(owner));
                (held.bytes, held.is_uncertain) = Default::default();
            }
            held.holds_any() || held.attempts > 0
        });
        if let Some(local) = &mut self.local {
            local.retain(|held| !unlocked.contains(&held.owner));
            unlocked.clear();
        }
        unlocked
    }

    /// Marks the descriptors concerned, and tells whether there were any.
    pub fn mark_lost(&mut self) -> bool {
        self.local = None;
        let mut has_lost = false;
        for held in self.owners.values_mut().filter(|held| !held.bytes.is_empty()) {
            held.bytes.clear();
            held.lost.0.store(true, Ordering::Relaxed);
            has_lost = true;
        }
        has_lost
    }
}
