//! This mount's session: how long it can be relied on, its inode numbers, and its queue.

mod deadline;
mod queue;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_common::cluster::ids::{Ino, Sequence, SessionId};
use ringfs_common::util::clock::Clock;
use ringfs_common::wire::namespace::{Operation, SESSION_VALIDITY};
use tokio::sync::Notify;
use tokio::time::sleep;

pub use self::deadline::Deadline;
pub use self::queue::{Entry, Position, Promise, Queue, Urgency};
use crate::error::{CallError, Result};

/// Timers stand still while the machine is suspended, so a long wait reads the clock this often.
const CLOCK_CHECK_PERIOD: Duration = Duration::from_millis(250);

pub struct Session {
    pub id: SessionId,
    pub queue: Arc<Queue>,
    /// Counts the renewals. By it the leader orders an open and the lists of open files.
    round: AtomicU64,
    /// It goes on while the machine is suspended.
    pub clock: Arc<dyn Clock>,
    /// Until when the leader is sure not to have expired the session.
    valid_until: Deadline,
    /// Notified when `valid_until` rises.
    renewed: Notify,
    /// Set at unmount.
    has_ended: AtomicBool,
    /// The inode numbers that the leader has reserved for this session, and that are still unused.
    inos: Mutex<Range<u64>>,
    /// Held while more are being reserved.
    reserve_lock: tokio::sync::Mutex<()>,
}

impl Session {
    pub fn new(clock: Arc<dyn Clock>) -> Self {
        Self {
            id: SessionId(rand::random()),
            queue: Arc::default(),
            round: AtomicU64::new(0),
            valid_until: Deadline::new(clock.clone()),
            clock,
            renewed: Notify::new(),
            has_ended: AtomicBool::new(false),
            inos: Mutex::default(),
            reserve_lock: tokio::sync::Mutex::new(()),
        }
    }

    pub fn round(&self) -> Sequence {
        Sequence(self.round.load(Ordering::SeqCst))
    }

    pub fn next_round(&self) -> Sequence {
        Sequence(self.round.fetch_add(1, Ordering::SeqCst) + 1)
    }

    /// Whether the leader is sure to still count this session's locks, leases and open files.
    pub fn is_valid(&self) -> bool {
        self.valid_until.is_ahead()
    }

    pub fn extend(&self, renewal_sent: Duration) {
        self.valid_until.set(renewal_sent + SESSION_VALIDITY);
        self.renewed.notify_waiters();
    }

    pub fn invalidate(&self) {
        self.valid_until.clear();
    }

    pub async fn wait_until_valid(&self) {
        loop {
            let renewed = self.renewed.notified();
            if self.is_valid() {
                return;
            }
            renewed.await;
        }
    }

    pub async fn wait_until_invalid(&self) {
        while self.is_valid() {
            sleep(self.valid_until.left().min(CLOCK_CHECK_PERIOD)).await;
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
        match self.queue.ask(Operation::Release { ino: Ino(0) }).await {
            Err(error @ CallError::Cluster(_)) => Err(error),
            _ => Ok(()),
        }
    }

    /// In place of those that are left.
    pub fn set_inos(&self, inos: Range<u64>) {
        *self.inos.lock() = inos;
    }

    pub async fn new_ino(&self) -> Result<Ino> {
        loop {
            if let Some(ino) = self.inos.lock().next() {
                return Ok(Ino(ino));
            }
            let _guard = self.reserve_lock.lock().await;
            if self.inos.lock().is_empty() {
                self.queue.ask(Operation::ReserveInodes).await?;
            }
        }
    }
}
