//! What a node remembers of the leader's calls.

use std::sync::OnceLock;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::config::VOTE_HOLD_OFF;
use super::snapshot::Transfer;
use super::types::{LogId, Vote};

#[derive(Default)]
pub struct Inbound {
    /// The last entry that was flushed and acknowledged, and to whom.
    pub acknowledged: Mutex<Option<(Vote, Option<LogId>)>>,
    /// The snapshot being received.
    pub receiving: tokio::sync::Mutex<Option<Transfer>>,
    /// When a leader's call was last accepted.
    pub heard: Mutex<Option<Instant>>,
    /// The leader whose marks agree with this node's.
    pub compared: Mutex<Option<Vote>>,
    /// How some leader's marks have disagreed.
    pub contradiction: OnceLock<String>,
}

impl Inbound {
    pub fn hears_leader(&self) -> bool {
        self.heard.lock().is_some_and(|at| at.elapsed() < VOTE_HOLD_OFF)
    }
}
