//! This server's side of the count that tells a data folder from an earlier copy of itself.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use ringfs_common::cluster::map::{DiskCount, DiskCounts};
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use crate::store::Store;

/// A change after a pause this long is reported at once, and not with the next heartbeat.
const PAUSE_IN_CHANGES: Duration = Duration::from_millis(25);

/// How often the leader has found this disk put back. It is kept with the blocks.
#[async_trait]
pub trait RestoreCount: Send + Sync {
    fn get(&self) -> u32;

    /// It takes effect only once it is on stable storage. The leader asks again after a failure.
    async fn raise_to(&self, restores: u32);
}

/// For a node that outlives no restart.
#[async_trait]
impl RestoreCount for AtomicU32 {
    fn get(&self) -> u32 {
        self.load(Ordering::Relaxed)
    }

    async fn raise_to(&self, restores: u32) {
        self.fetch_max(restores, Ordering::Relaxed);
    }
}

pub(crate) struct DiskCounter {
    store: Arc<dyn Store>,
    pub restores: Arc<dyn RestoreCount>,
    /// By the leader, which grants no lease until `restores` has followed.
    pub requested_restores: watch::Sender<u32>,
    last_change: Mutex<Option<Instant>>,
    /// The first change after a copy of the folder was taken is the one that tells them apart.
    pub changed_after_pause: Notify,
}

impl DiskCounter {
    pub fn new(store: Arc<dyn Store>) -> Self {
        let restores = Arc::new(AtomicU32::new(0));
        Self {
            store,
            restores,
            requested_restores: Default::default(),
            last_change: Mutex::new(None),
            changed_after_pause: Notify::new(),
        }
    }

    pub fn get(&self) -> DiskCount {
        DiskCount { restores: self.restores.get(), changes: self.store.change_count() }
    }

    pub fn of_each_disk(&self) -> DiskCounts {
        self.store.disk_counts()
    }

    /// Never returns. Heartbeats never wait for the disk, so this is a task of its own.
    pub async fn follow_requests(&self) {
        let mut requests = self.requested_restores.subscribe();
        while requests.changed().await.is_ok() {
            let restores = *requests.borrow_and_update();
            if self.restores.get() < restores {
                self.restores.raise_to(restores).await;
            }
        }
    }

    /// Call it once the change is on stable storage.
    pub fn note_change(&self) {
        let now = Instant::now();
        if self.last_change.lock().replace(now).is_none_or(|last| now >= last + PAUSE_IN_CHANGES) {
            self.changed_after_pause.notify_one();
        }
    }
}
