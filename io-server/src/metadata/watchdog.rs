//! Notices when the metadata's disk errs or hangs.

use std::io;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ringfs_common::wire::Error;
use tokio::sync::watch;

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
    fn limit(self) -> Duration {
        match self {
            Self::LogFlush => Duration::from_secs(10),
            Self::Checkpoint => Duration::from_secs(120),
        }
    }
}

#[derive(Default)]
pub struct DiskWatchdog {
    failure: watch::Sender<Option<String>>,
    /// By kind of work, of which one runs at a time.
    started: Mutex<[Option<Instant>; 2]>,
}

impl DiskWatchdog {
    /// Keeps the first reason, as later ones follow from it.
    pub fn fail(&self, reason: String) {
        self.failure.send_if_modified(|held| held.is_none() && held.replace(reason).is_none());
    }

    /// Returns what to tell the caller.
    pub fn fail_reading(&self, error: &io::Error) -> Error {
        self.fail(format!("reading the namespace failed: {error}"));
        Error::DiskFailed
    }

    pub fn has_failed(&self) -> bool {
        self.failure.borrow().is_some()
    }

    pub fn watch<T>(&self, work: DiskWork, run: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        self.started.lock()[work as usize] = Some(Instant::now());
        let result = run();
        self.started.lock()[work as usize] = None;
        result.inspect_err(|error| self.fail(format!("{} failed: {error}", work.name())))
    }

    pub async fn failure(&self) -> String {
        let mut failure = self.failure.subscribe();
        let mut suspects = [None; 2];
        loop {
            if let Some(reason) = failure.borrow_and_update().clone() {
                return reason;
            }
            let _ = tokio::time::timeout(Duration::from_secs(1), failure.changed()).await;
            for work in [DiskWork::LogFlush, DiskWork::Checkpoint] {
                let started = self.started.lock()[work as usize];
                let overdue = started.filter(|started| started.elapsed() > work.limit());
                // Seen twice, because a process that was frozen finds everything overdue at first.
                if overdue.is_some() && suspects[work as usize] == overdue {
                    self.fail(format!("{} hangs: check the disk", work.name()));
                }
                suspects[work as usize] = overdue;
            }
        }
    }
}
