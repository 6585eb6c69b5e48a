//! This server's right to serve.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_common::cluster::level::Level;
use ringfs_common::planted::Bug;
use ringfs_common::util::clock::{Clock, TICK_INTERVAL};
use tokio::sync::Notify;

/// Several heartbeats fit in one lease, so a few may be lost.
pub const HEARTBEAT_PERIOD: Duration = TICK_INTERVAL;
/// The longest that a server of any release serves, counted from when it sent the heartbeat.
pub const LEASE: Duration = Duration::from_millis(900);
/// Counted by the leader from when it granted the lease. The difference allows for clocks whose
/// rates are 10% apart.
pub const LEASE_EXPIRY: Duration = Duration::from_millis(1000);
/// What this release takes, at every level: a shorter lease is safe under any leader. If it runs out,
/// calls only wait for the next grant.
const SHORT_LEASE: Duration = Duration::from_millis(450);
pub(super) const SHORT_LEASE_EXPIRY: Duration = Duration::from_millis(500);
/// From here on the map has no process up that takes the long lease, as a level rises only once
/// every server's serving process supports it, and no other is then admitted.
pub(super) const SHORT_LEASE_LEVEL: Level = Level(2);

// A server stops serving before the leader can mark it down, even if its clock is 10% slow.
const _: () = assert!(LEASE.as_nanos() * 10 <= LEASE_EXPIRY.as_nanos() * 9);
const _: () = assert!(SHORT_LEASE.as_nanos() * 10 <= SHORT_LEASE_EXPIRY.as_nanos() * 9);
const _: () = assert!(SHORT_LEASE.as_nanos() <= LEASE.as_nanos());
const _: () = assert!(HEARTBEAT_PERIOD.as_nanos() * 4 <= SHORT_LEASE.as_nanos());

#[derive(Clone, Copy)]
enum State {
    Until(Duration),
    Renounced,
}

pub struct Lease {
    clock: Arc<dyn Clock>,
    state: Mutex<State>,
    extended: Notify,
}

impl Lease {
    pub fn new(clock: Arc<dyn Clock>) -> Self {
        Self { clock, state: Mutex::new(State::Until(Duration::ZERO)), extended: Notify::new() }
    }

    pub fn is_valid(&self) -> bool {
        !self.remaining().is_zero() || Bug::EndlessLease.is_planted()
    }

    pub fn remaining(&self) -> Duration {
        match *self.state.lock() {
            State::Until(end) => end.saturating_sub(self.now()),
            State::Renounced => Duration::ZERO,
        }
    }

    /// The clock that the lease runs by.
    pub fn now(&self) -> Duration {
        self.clock.now()
    }

    pub(super) fn until_heartbeat(&self) -> Duration {
        self.clock.until_next(HEARTBEAT_PERIOD)
    }

    pub fn is_renounced(&self) -> bool {
        matches!(*self.state.lock(), State::Renounced)
    }

    pub async fn valid(&self) {
        loop {
            let extended = self.extended.notified();
            if self.is_valid() {
                return;
            }
            extended.await;
        }
    }

    /// `sent` is when the heartbeat left that the leader has granted.
    pub(super) fn extend(&self, sent: Duration) {
        debug_assert!(sent <= self.now(), "a lease counts from a moment that has passed");
        if let State::Until(end) = &mut *self.state.lock() {
            *end = (*end).max(sent + SHORT_LEASE);
        }
        self.extended.notify_waiters();
    }

    /// Ends the lease for good.
    pub fn renounce(&self) {
        *self.state.lock() = State::Renounced;
    }
}
