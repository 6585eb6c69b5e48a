//! A file's lease. Its holder knows where the file ends, and so chooses the offsets of appends.
//! Taken in solitude, it also makes other clients' opens wait for the holder's publish.

use std::sync::Arc;

use ringfs_common::wire::namespace::{IsAlone, Operation};

use super::Filesystem;
use super::pipeline::Urgency;
use crate::error::{CallError, Result};
use crate::file::{File, LeaseState};

impl Filesystem {
    pub(super) async fn append(
        &self,
        file: &Arc<File>,
        data: Vec<u8>,
        failures: u64,
    ) -> Result<()> {
        // A recall waits behind this, so each holder of the lease gets at least one append done.
        let _guard = file.lease_lock.lock().await;
        self.session.wait_until_valid().await;
        while *file.append_lease.lock() != LeaseState::Held {
            *file.append_lease.lock() = LeaseState::Requested;
            match self.submit(Operation::Acquire { ino: file.ino }).await {
                Err(CallError::SessionLost) => continue,
                acquired => acquired?,
            };
            // Unless the session expired meanwhile.
            let mut lease = file.append_lease.lock();
            if *lease == LeaseState::Requested {
                *lease = LeaseState::Held;
            }
        }
        file.write(None, data, failures).await.map(drop)
    }

    /// In the background: syncs go the long way meanwhile.
    pub(crate) fn seek_solitude(self: &Arc<Self>, file: &Arc<File>) {
        let (fs, file, open_ref) = (self.clone(), file.clone(), self.open_ref(file.ino));
        tokio::spawn(async move {
            let _open_ref = open_ref;
            if !fs.acquire_solitude(&file).await {
                fs.flush_and_release_lease(&file).await;
            }
        });
    }

    async fn acquire_solitude(&self, file: &File) -> bool {
        let _guard = file.lease_lock.lock().await;
        let (session, ino) = (self.session.id, file.ino);
        // In this order, each open either shows in the answer or meets the lease.
        let is_alone = self
            .session
            .queue_with_reply(Operation::AcquireSolitude { ino }, Urgency::Now)
            .await
            .is_ok()
            && self.cluster.call_leader(&IsAlone { session, ino }).await == Ok(true);
        let lease = &mut file.solitude.lock().lease;
        // Unless the session expired or the lease was recalled meanwhile.
        if is_alone && *lease == LeaseState::Requested {
            *lease = LeaseState::Held;
        }
        *lease == LeaseState::Held
    }

    /// The next holder must find the size published.
    pub(super) async fn flush_and_release_lease(&self, file: &Arc<File>) {
        let _guard = file.lease_lock.lock().await;
        file.solitude.lock().give_up();
        file.flush_now().await;
        let table = self.table.lock();
        // Once the file is closed the lease is gone already, and any new one is not this one's.
        if table.file(file.ino).is_some_and(|open| Arc::ptr_eq(open, file)) {
            *file.append_lease.lock() = LeaseState::None;
            self.session.queue_no_reply(Operation::Release { ino: file.ino }, Urgency::Now);
        }
    }

    pub(super) fn start_releasing_lease(self: &Arc<Self>, file: &Arc<File>) {
        let (fs, file) = (self.clone(), file.clone());
        tokio::spawn(async move { fs.flush_and_release_lease(&file).await });
    }

    pub(super) fn release_idle_solitude(self: &Arc<Self>, file: &Arc<File>) {
        let mut solitude = file.solitude.lock();
        if solitude.lease == LeaseState::Held && solitude.is_idle() {
            solitude.give_up();
            self.start_releasing_lease(file);
        }
    }

    /// For a file that is closed and published.
    pub(super) fn release_closed_file(&self, file: &File) {
        let appending = std::mem::take(&mut *file.append_lease.lock());
        if appending != LeaseState::None || file.solitude.lock().lease != LeaseState::None {
            self.session.queue_no_reply(Operation::Release { ino: file.ino }, Urgency::Later);
        }
    }
}
