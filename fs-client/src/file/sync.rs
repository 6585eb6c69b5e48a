//! `fsync`. An overwrite changes neither size nor extents, so it is durable once it is on its
//! chains. While no other client can have the file open, its publish can then wait.

use std::sync::Arc;

use tokio::time::Instant;

use super::{File, Right, State};
use crate::streak::{SHARING_SPELL, Streak};

/// The lease under which another client's open has this one publish first.
#[derive(Default)]
pub struct Solitude {
    pub right: Right,
    syncs: Streak,
    shared_until: Option<Instant>,
}

impl Solitude {
    /// Counts a sync of overwrites, and tells whether to ask for the lease now.
    fn note_sync(&mut self) -> bool {
        let is_wanted = self.syncs.note_call()
            && self.right == Right::None
            && self.shared_until.is_none_or(|until| Instant::now() > until);
        if is_wanted {
            self.right = Right::Asked;
        }
        is_wanted
    }

    pub fn is_idle(&self) -> bool {
        self.syncs.is_over()
    }

    pub fn give_up(&mut self) {
        self.right = Right::None;
        self.shared_until = (!self.is_idle()).then(|| Instant::now() + SHARING_SPELL);
    }
}

impl State {
    fn has_only_overwrites(&self) -> bool {
        self.reshaped <= self.published && self.failed_blocks.is_empty()
    }
}

impl File {
    /// Waits until every change so far is durable, and shows at any client's next open.
    pub async fn sync(self: &Arc<Self>) {
        let overwrites = {
            let mut state = self.state.lock();
            self.send_all(&mut state);
            (!state.is_clean() && state.has_only_overwrites()).then_some(state.serial)
        };
        if let Some(serial) = overwrites {
            if self.solitude.lock().note_sync() {
                self.fs.seek_solitude(self);
            }
            let is_unharmed = self
                .until(|state| state.is_acknowledged(serial).then(|| state.has_only_overwrites()))
                .await;
            // Only now: a recall that comes later publishes these writes before it lets go.
            if is_unharmed
                && self.solitude.lock().right == Right::Held
                && self.fs.session.is_trusted()
            {
                return;
            }
        }
        self.flush_now().await;
    }
}
