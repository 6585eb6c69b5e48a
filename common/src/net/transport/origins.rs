//! Keeps the calls of two bootstraps of one cluster apart.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::wire::Method;
use crate::wire::origin::{Origin, Stranger};
use crate::wire::rpc::Role;

/// A process that has no leader calls every server many times within this.
const STRANGER_MEMORY: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct OriginFilter {
    own: RwLock<Option<Origin>>,
    /// Protocol 1 carries no origin, so its servers are trusted only while they can be members.
    bars_protocol_1: AtomicBool,
    /// The last one, and when it was met.
    stranger: Mutex<Option<(Stranger, Instant)>>,
    met_stranger: Notify,
}

impl OriginFilter {
    pub fn own(&self) -> Origin {
        self.given().unwrap_or(Origin::Blank)
    }

    /// Only where both ids are known.
    pub(super) fn is_of_another_start(&self, theirs: Origin) -> bool {
        self.own().id().zip(theirs.id()).is_some_and(|(own, theirs)| own != theirs)
    }

    pub(super) fn given(&self) -> Option<Origin> {
        *self.own.read()
    }

    pub fn set(&self, origin: Origin) {
        if self.own.write().replace(origin) != Some(origin) {
            self.stranger.lock().take();
        }
    }

    /// A client is about to take maps and leaders from a server that names no origin.
    pub(super) fn meet_protocol_1(&self) {
        if self.given().is_none() {
            self.own.write().get_or_insert(Origin::Unnamed);
        }
    }

    pub fn bar_protocol_1(&self, is_barred: bool) {
        self.bars_protocol_1.store(is_barred, Ordering::Relaxed);
    }

    /// Whether a call may pass between this server and one that speaks protocol 1.
    pub(super) fn allows_protocol_1(&self, method: Method) -> bool {
        // With these two, the leader can tell the administrator why it keeps the caller out.
        let is_needed = matches!(method, Method::Locate | Method::Heartbeat);
        self.given() != Some(Origin::Blank)
            && (is_needed || !self.bars_protocol_1.load(Ordering::Relaxed))
    }

    /// Tells whether it is the first in a while.
    pub(super) fn note_stranger(&self, origin: Origin, role: Role, address: SocketAddr) -> bool {
        if origin == Origin::Blank || origin == self.own() {
            return false;
        }
        let host = address.ip().to_canonical().to_string();
        let stranger = Stranger { origin, host, is_server: matches!(role, Role::Server(_)) };
        let former = self.stranger.lock().replace((stranger, Instant::now()));
        self.met_stranger.notify_one();
        former.is_none_or(|(_, at)| at.elapsed() >= STRANGER_MEMORY)
    }

    /// One that has called or answered within the last few seconds.
    pub fn stranger(&self) -> Option<Stranger> {
        let last = self.stranger.lock().clone();
        last.filter(|(_, at)| at.elapsed() < STRANGER_MEMORY).map(|(stranger, _)| stranger)
    }

    /// Returns at once if one was met since it last returned.
    pub async fn next_stranger(&self) {
        self.met_stranger.notified().await;
    }
}
