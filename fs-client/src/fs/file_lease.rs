//! A file's lease. Its holder knows where the file ends, and so chooses the offsets of appends.
//! Taken in solitude, it also makes other clients' opens wait for the holder's publish.

use std::sync::Arc;

use ringfs_common::wire::namespace::{IsAlone, Operation};

use super::Filesystem;
use super::pipeline::Haste;
use crate::fault::{Fault, Result};
use crate::file::{File, Right};

impl Filesystem {
    pub(super) async fn append(&self, file: &Arc<File>, data: Vec<u8>) -> Result<()> {
        // A recall waits behind this, so each turn with the lease gets at least one append done.
        let _turn = file.append_turn.lock().await;
        self.session.trusted().await;
        while *file.append_right.lock() != Right::Held {
            *file.append_right.lock() = Right::Asked;
            match self.submit(Operation::Acquire { ino: file.ino }).await {
                Err(Fault::Lapsed) => continue,
                acquired => acquired?,
            };
            // Unless the session lapsed meanwhile.
            let mut right = file.append_right.lock();
            if *right == Right::Asked {
                *right = Right::Held;
            }
        }
        file.write(None, data).await.map(drop)
    }

    /// In the background: syncs go the long way meanwhile.
    pub(crate) fn seek_solitude(self: &Arc<Self>, file: &Arc<File>) {
        let (fs, file, hold) = (self.clone(), file.clone(), self.hold(file.ino));
        tokio::spawn(async move {
            let _hold = hold;
            if !fs.acquire_solitude(&file).await {
                fs.yield_file(&file).await;
            }
        });
    }

    async fn acquire_solitude(&self, file: &File) -> bool {
        let _turn = file.append_turn.lock().await;
        let (session, ino) = (self.session.id, file.ino);
        // In this order, each open either shows in the answer or meets the lease.
        let is_alone =
            self.session.send(Operation::AcquireSolitude { ino }, Haste::Now).await.is_ok()
                && self.link.call_leader(&IsAlone { session, ino }).await == Ok(true);
        let right = &mut file.solitude.lock().right;
        // Unless the session lapsed or the lease was recalled meanwhile.
        if is_alone && *right == Right::Asked {
            *right = Right::Held;
        }
        *right == Right::Held
    }

    /// The next holder must find the size published.
    pub(super) async fn yield_file(&self, file: &Arc<File>) {
        let _turn = file.append_turn.lock().await;
        file.solitude.lock().give_up();
        file.flush_now().await;
        let table = self.table.lock();
        // Once the file is closed the lease is gone already, and any new one is not this one's.
        if table.file(file.ino).is_some_and(|open| Arc::ptr_eq(open, file)) {
            *file.append_right.lock() = Right::None;
            self.session.tell(Operation::Release { ino: file.ino }, Haste::Now);
        }
    }

    pub(super) fn start_yielding(self: &Arc<Self>, file: &Arc<File>) {
        let (fs, file) = (self.clone(), file.clone());
        tokio::spawn(async move { fs.yield_file(&file).await });
    }

    pub(super) fn tidy_solitude(self: &Arc<Self>, file: &Arc<File>) {
        let mut solitude = file.solitude.lock();
        if solitude.right == Right::Held && solitude.is_idle() {
            solitude.give_up();
            self.start_yielding(file);
        }
    }

    /// For a file that is closed and published.
    pub(super) fn release_file(&self, file: &File) {
        let appending = std::mem::take(&mut *file.append_right.lock());
        if appending != Right::None || file.solitude.lock().right != Right::None {
            self.session.tell(Operation::Release { ino: file.ino }, Haste::Later);
        }
    }
}
