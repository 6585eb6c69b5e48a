//! The level of this server's data folder, and the one that the leader has asked for.
//!
//! Heartbeats never wait for the disk, so another task does the raising.

use parking_lot::Mutex;
use ringfs_common::cluster::level::Level;
use tokio::sync::Notify;

pub struct FolderLevel {
    /// What the folder has on stable storage.
    stored: Mutex<Level>,
    /// From the latest reply to a heartbeat.
    requested: Mutex<Level>,
    request_changed: Notify,
}

impl Default for FolderLevel {
    fn default() -> Self {
        Self {
            stored: Level::FIRST.into(),
            requested: Level::FIRST.into(),
            request_changed: Notify::new(),
        }
    }
}

impl FolderLevel {
    pub fn stored(&self) -> Level {
        *self.stored.lock()
    }

    pub fn set_stored(&self, level: Level) {
        let former = std::mem::replace(&mut *self.stored.lock(), level);
        assert!(former <= level, "a folder's level never falls");
    }

    pub(super) fn request(&self, level: Level) {
        if std::mem::replace(&mut *self.requested.lock(), level) == level {
            return;
        }
        if level > Level::LATEST {
            log::error!(
                "the cluster does not admit this server: it is at level {level}, and this release \
                 supports {}; install the release that the others run",
                Level::LATEST
            );
        }
        self.request_changed.notify_one();
    }

    /// Waits until the folder should be raised, and says to what.
    pub async fn due(&self) -> Level {
        loop {
            let requested = *self.requested.lock();
            if self.stored() < requested && requested.is_supported() {
                return requested;
            }
            self.request_changed.notified().await;
        }
    }
}
