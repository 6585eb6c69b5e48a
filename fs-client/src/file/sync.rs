//! `fsync`. An overwrite changes neither size nor extents, so it is durable once it is on its
//! chains. While no other client can have the file open, its publish can then wait.

use std::sync::Arc;

use tokio::time::Instant;

use super::{File, LeaseState, State};
use crate::burst::{CONTENTION_BACKOFF, CallBurst};

/// The lease under which another client's open has this one publish first.
#[derive(Default)]
pub struct Solitude {
    pub lease: LeaseState,
    syncs: CallBurst,
    backoff_until: Option<Instant>,
}

impl Solitude {
    /// Counts a sync of overwrites, and tells whether to ask for the lease now.
    fn note_sync(&mut self) -> bool {
        let is_wanted = self.syncs.record_call()
            && self.lease == LeaseState::None
            && self.backoff_until.is_none_or(|until| Instant::now() > until);
        if is_wanted {
            self.lease = LeaseState::Requested;
        }
        is_wanted
    }

    pub fn is_idle(&self) -> bool {
        self.syncs.has_ended()
    }

    pub fn give_up(&mut self) {
        self.lease = LeaseState::None;
        self.backoff_until = (!self.is_idle()).then(|| Instant::now() + CONTENTION_BACKOFF);
    }
}

impl State {
    fn has_only_overwrites(&self) -> bool {
        self.last_non_overwrite <= self.published_through && self.failed_blocks.is_empty()
    }
}

impl File {
    /// Waits until every change so far is durable, and shows at any client's next open.
    pub async fn sync(self: &Arc<Self>) {
        let overwrites = {
            let mut state = self.state.lock();
            self.send_all(&mut state);
            (!state.is_clean() && state.has_only_overwrites()).then_some(state.last_change)
        };
        if let Some(change) = overwrites {
            if self.solitude.lock().note_sync() {
                self.fs.seek_solitude(self);
            }
            let is_unharmed = self
                .wait_until(|state| {
                    state.is_acknowledged(change).then(|| state.has_only_overwrites())
                })
                .await;
            // Only now: a recall that comes later publishes these writes before it lets go.
            if is_unharmed
                && self.solitude.lock().lease == LeaseState::Held
                && self.fs.session.is_valid()
            {
                return;
            }
        }
        self.flush_now().await;
    }
}
