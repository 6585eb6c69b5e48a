//! The losses of one file's changes. Each descriptor remembers how many it has reported.

use crate::error::CallError;

#[derive(Default)]
pub struct Failures {
    count: u64,
    /// How many of them the kernel's pages have been invalidated for.
    invalidated: u64,
    /// How many of them the leader has been told of.
    marked: u64,
    last: Option<CallError>,
    /// How many of them some call has reported, and how many a sync has.
    reported: u64,
    synced: u64,
}

/// Failures that no sync has reported.
pub struct Unsynced {
    pub cause: CallError,
    /// By a `write` or a `close`.
    pub is_reported: bool,
}

impl Failures {
    pub fn record(&mut self, error: CallError) {
        self.count += 1;
        self.last = Some(error);
    }

    /// How many there were, and the cause of the last.
    pub fn get(&self) -> (u64, CallError) {
        (self.count, self.last.clone().unwrap_or(CallError::SessionLost))
    }

    /// Fails if there have been more than `known`.
    pub fn check(&self, known: u64) -> Result<(), CallError> {
        if self.count == known { Ok(()) } else { Err(self.get().1) }
    }

    pub fn mark_reported(&mut self, count: u64, is_sync: bool) {
        self.reported = self.reported.max(count);
        self.synced = self.synced.max(if is_sync { count } else { 0 });
    }

    pub fn synced(&self) -> u64 {
        self.synced
    }

    pub fn unsynced(&self) -> Option<Unsynced> {
        let is_reported = self.reported == self.count;
        (self.synced < self.count).then(|| Unsynced { cause: self.get().1, is_reported })
    }

    /// Whether there was one since the last call.
    pub fn take_unmarked(&mut self) -> bool {
        std::mem::replace(&mut self.marked, self.count) < self.count
    }

    /// Likewise.
    pub fn take_new(&mut self) -> bool {
        std::mem::replace(&mut self.invalidated, self.count) < self.count
    }
}
