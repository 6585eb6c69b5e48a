//! Appends. The client that holds a file's lease knows where the file ends, and chooses the offsets.

use std::sync::Arc;

use ringfs_common::wire::namespace::Operation;

use super::Filesystem;
use super::pipeline::Haste;
use crate::fault::Result;
use crate::file::{AppendRight, File};

impl Filesystem {
    pub(super) async fn append(&self, file: &Arc<File>, data: Vec<u8>) -> Result<()> {
        // A recall waits behind this, so each turn with the lease gets at least one append done.
        let _turn = file.append_turn.lock().await;
        self.session.trusted().await;
        while *file.append_right.lock() != AppendRight::Held {
            *file.append_right.lock() = AppendRight::Asked;
            self.submit(Operation::Acquire { ino: file.ino }).await?;
            // Unless the session lapsed meanwhile.
            let mut right = file.append_right.lock();
            if *right == AppendRight::Asked {
                *right = AppendRight::Held;
            }
        }
        file.write(None, data).await.map(drop)
    }

    /// The next holder must find the size published.
    pub(super) async fn yield_append_right(&self, file: &Arc<File>) {
        let _turn = file.append_turn.lock().await;
        file.flush_now().await;
        let table = self.table.lock();
        // Once the file is closed the lease is gone already, and any new one is not this one's.
        if table.file(file.ino).is_some_and(|open| Arc::ptr_eq(open, file)) {
            *file.append_right.lock() = AppendRight::None;
            self.session.tell(Operation::Release { ino: file.ino }, Haste::Now);
        }
    }

    /// For a file that is closed and published.
    pub(super) fn drop_append_right(&self, file: &File) {
        if std::mem::take(&mut *file.append_right.lock()) != AppendRight::None {
            self.session.tell(Operation::Release { ino: file.ino }, Haste::Later);
        }
    }
}
