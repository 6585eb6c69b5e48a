//! How much of a file's exclusive lease this mount has, and when to have it.

use std::time::Duration;

use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::namespace::Operation;
use tokio::time::Instant;

use crate::burst::{CONTENTION_BACKOFF, CallBurst};

/// Others would wait for it if this client died.
const IDLE_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    /// The holder chooses the offsets of appends, and may grant locks.
    AppendsAndLocks,
    /// Others also recall it for the attributes, so overwrites need not be published at once.
    Everything,
}

impl Scope {
    pub fn request(self, ino: Ino) -> Operation {
        match self {
            Self::AppendsAndLocks => Operation::Acquire { ino },
            Self::Everything => Operation::AcquireSolitude { ino },
        }
    }
}

#[derive(Default)]
pub struct FileLease {
    held: Option<Scope>,
    /// The leader may count this session as a holder, or as waiting to be one.
    is_requested: bool,
    /// Unpublished writes may have been placed under it.
    has_appended: bool,
    /// Those that the lease would answer.
    calls: CallBurst,
    last_call: Option<Instant>,
    backoff_until: Option<Instant>,
}

impl FileLease {
    pub fn covers(&self, scope: Scope) -> bool {
        self.held >= Some(scope)
    }

    /// Counts a lock call or a sync, and tells whether the lease would now pay.
    pub fn note_call(&mut self) -> bool {
        let now = Instant::now();
        self.last_call = Some(now);
        self.calls.record_call() && self.backoff_until.is_none_or(|until| until < now)
    }

    pub fn note_append(&mut self) {
        self.has_appended = true;
    }

    pub fn begin_request(&mut self) {
        self.is_requested = true;
    }

    /// Tells whether the grant stands, which it does not if the session has expired since.
    pub fn take_grant(&mut self, scope: Scope) -> bool {
        self.held = self.held.max(self.is_requested.then_some(scope));
        self.is_requested
    }

    /// It is about to be released, and nothing more may be left unpublished under it.
    pub fn narrow(&mut self) {
        self.held = self.held.min(Some(Scope::AppendsAndLocks));
    }

    pub fn back_off(&mut self) {
        self.backoff_until = Some(Instant::now() + CONTENTION_BACKOFF);
    }

    pub fn has_appended(&self) -> bool {
        self.has_appended
    }

    /// Tells whether the leader must be told.
    pub fn end(&mut self) -> bool {
        (self.held, self.has_appended) = (None, false);
        std::mem::take(&mut self.is_requested)
    }

    /// An appender keeps it until it closes the file, as its next append could not do without it.
    pub fn can_be_idle(&self) -> bool {
        self.is_requested && (!self.has_appended || self.covers(Scope::Everything))
    }

    pub fn is_idle(&self) -> bool {
        self.last_call.is_none_or(|last| last.elapsed() > IDLE_TIMEOUT)
    }
}
