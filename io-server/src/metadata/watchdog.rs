//! Notices when the metadata's disk errs or hangs, which ends the process, and when one node's
//! files cannot be trusted or have no room, which ends only that node.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ringfs_common::wire::Error;
use tokio::sync::watch;

use super::aside::Cause;
use super::disk::{is_damage, is_full};

#[derive(Clone, Copy)]
pub enum DiskWork {
    LogFlush,
    Checkpoint,
}

impl DiskWork {
    fn name(self) -> &'static str {
        match self {
            Self::LogFlush => "writing the metadata log",
            Self::Checkpoint => "saving the namespace",
        }
    }

    /// Far beyond what a sound disk takes under full load. The other voters carry on meanwhile.
    fn limit(self, disk_timeout: Duration) -> Duration {
        let least = match self {
            Self::LogFlush => Duration::from_secs(10),
            Self::Checkpoint => Duration::from_secs(120),
        };
        least.max(2 * disk_timeout)
    }
}

#[derive(Default)]
pub struct DiskWatchdog {
    failure: watch::Sender<Option<String>>,
    /// By kind of work, of which one runs at a time.
    started: Arc<Mutex<[Option<Instant>; 2]>>,
    /// Why this watchdog's node must step aside.
    distrust: watch::Sender<Option<Cause>>,
}

impl DiskWatchdog {
    /// For a new node on the same disk.
    pub fn renewed(&self) -> Arc<Self> {
        let (failure, started) = (self.failure.clone(), self.started.clone());
        Arc::new(Self { failure, started, distrust: watch::Sender::new(None) })
    }

    /// Keeps the first reason, as later ones follow from it, or from the node's stepping aside.
    pub fn fail(&self, reason: String) {
        if self.distrust.borrow().is_none() {
            self.failure.send_if_modified(|held| held.is_none() && held.replace(reason).is_none());
        }
    }

    pub fn step_aside(&self, cause: Cause) {
        self.distrust.send_if_modified(|held| held.is_none() && held.replace(cause).is_none());
    }

    fn note_error(&self, work: &str, error: &io::Error) {
        if is_damage(error) {
            self.step_aside(Cause::Damaged(error.to_string()));
        } else if is_full(error) {
            self.step_aside(Cause::Full);
        } else {
            self.fail(format!("{work} failed: {error}"));
        }
    }

    pub fn is_full(&self) -> bool {
        *self.distrust.borrow() == Some(Cause::Full)
    }

    /// Resolves once the node must step aside.
    pub async fn distrust(&self) -> Cause {
        let mut causes = self.distrust.subscribe();
        let cause = causes.wait_for(Option::is_some).await.ok().and_then(|cause| cause.clone());
        cause.expect("the watchdog owns the sender")
    }

    /// Returns what to tell the caller.
    pub fn fail_reading(&self, error: &io::Error) -> Error {
        self.note_error("reading the namespace", error);
        Error::DiskFailed
    }

    /// Whether the node must answer nothing more.
    pub fn has_failed(&self) -> bool {
        self.disk_failure().is_some() || self.distrust.borrow().is_some()
    }

    pub fn disk_failure(&self) -> Option<String> {
        self.failure.borrow().clone()
    }

    pub fn watch<T>(&self, work: DiskWork, run: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        self.started.lock()[work as usize] = Some(Instant::now());
        let result = run();
        self.started.lock()[work as usize] = None;
        result.inspect_err(|error| self.note_error(work.name(), error))
    }

    pub async fn failure(&self) -> String {
        self.failure_after(Duration::ZERO).await
    }

    /// It takes a hang for a failure no sooner than the block store does.
    pub async fn failure_after(&self, disk_timeout: Duration) -> String {
        let mut failure = self.failure.subscribe();
        let mut suspects = [None; 2];
        loop {
            if let Some(reason) = failure.borrow_and_update().clone() {
                return reason;
            }
            let _ = tokio::time::timeout(Duration::from_secs(1), failure.changed()).await;
            for work in [DiskWork::LogFlush, DiskWork::Checkpoint] {
                let started = self.started.lock()[work as usize];
                let overdue =
                    started.filter(|started| started.elapsed() > work.limit(disk_timeout));
                // Seen twice, because a process that was frozen finds everything overdue at first.
                if overdue.is_some() && suspects[work as usize] == overdue {
                    self.fail(format!("{} hangs: check the disk", work.name()));
                }
                suspects[work as usize] = overdue;
            }
        }
    }
}
