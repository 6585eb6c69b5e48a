//! This mount's session: how long it can be relied on, and its inode numbers.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_common::clock::Clock;
use ringfs_common::ids::{Ino, Sequence, SessionId};
use ringfs_common::wire::namespace::{Operation, SESSION_TRUST};
use tokio::sync::Notify;
use tokio::time::sleep;

use super::pipeline::{Haste, Queue};
use crate::fault::{Fault, Result};

/// Timers stand still while the machine is suspended, so a long wait reads the clock this often.
const TRUST_CHECK: Duration = Duration::from_millis(250);

pub struct Session {
    pub id: SessionId,
    pub(super) queue: Mutex<Queue>,
    /// Rings for the pipeline.
    pub(super) work: Notify,
    /// Rings for callers that wait for room in the queue.
    pub(super) room: Notify,
    round: AtomicU64,
    pub(super) clock: Arc<dyn Clock>,
    trusted_until: Mutex<Duration>,
    renewed: Notify,
    has_ended: AtomicBool,
    pub(super) inos: Mutex<Range<u64>>,
    reserving: tokio::sync::Mutex<()>,
}

impl Session {
    pub fn new(clock: Arc<dyn Clock>) -> Self {
        Self {
            id: SessionId(rand::random()),
            queue: Mutex::default(),
            work: Notify::new(),
            room: Notify::new(),
            round: AtomicU64::new(0),
            clock,
            trusted_until: Mutex::default(),
            renewed: Notify::new(),
            has_ended: AtomicBool::new(false),
            inos: Mutex::default(),
            reserving: tokio::sync::Mutex::new(()),
        }
    }

    pub fn round(&self) -> Sequence {
        Sequence(self.round.load(Ordering::SeqCst))
    }

    pub fn next_round(&self) -> Sequence {
        Sequence(self.round.fetch_add(1, Ordering::SeqCst) + 1)
    }

    /// Whether the leader is sure to still count this session's locks, leases and open files.
    pub fn is_trusted(&self) -> bool {
        self.clock.now() < *self.trusted_until.lock()
    }

    pub fn trust(&self, renewal_sent: Duration) {
        *self.trusted_until.lock() = renewal_sent + SESSION_TRUST;
        self.renewed.notify_waiters();
    }

    pub fn distrust(&self) {
        *self.trusted_until.lock() = Duration::ZERO;
    }

    pub async fn trusted(&self) {
        loop {
            let renewed = self.renewed.notified();
            if self.is_trusted() {
                return;
            }
            renewed.await;
        }
    }

    pub async fn distrusted(&self) {
        while self.is_trusted() {
            let left = self.trusted_until.lock().saturating_sub(self.clock.now());
            sleep(left.min(TRUST_CHECK)).await;
        }
    }

    /// From now on, an expiry is not answered by connecting again.
    pub fn end(&self) {
        self.has_ended.store(true, Ordering::SeqCst);
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended.load(Ordering::SeqCst)
    }

    /// Has the pipeline find out whether the session has expired, and start it again if so.
    pub async fn probe(&self) -> Result<()> {
        match self.send(Operation::Release { ino: Ino(0) }, Haste::Now).await {
            Err(fault @ Fault::Cluster(_)) => Err(fault),
            _ => Ok(()),
        }
    }

    pub async fn new_ino(&self) -> Result<Ino> {
        loop {
            if let Some(ino) = self.inos.lock().next() {
                return Ok(Ino(ino));
            }
            let _reserving = self.reserving.lock().await;
            if self.inos.lock().is_empty() {
                self.send(Operation::ReserveInodes, Haste::Now).await?;
            }
        }
    }
}
