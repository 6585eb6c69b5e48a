//! Reads, syncs and locks of an open file.

use std::sync::atomic::Ordering;

use bytes::Bytes;
use ringfs_common::wire::namespace::HeldLock;

use super::Filesystem;
use crate::error::Result;
use crate::open::{HandleId, LockRequest, ReportPoint};

impl Filesystem {
    /// `flags` are the descriptor's, which `fcntl` can change.
    pub async fn read(&self, id: HandleId, offset: u64, len: u32, flags: i32) -> Result<Bytes> {
        let handle = self.handles.get(id)?;
        let (file, is_direct) = (&handle.file.data, flags & libc::O_DIRECT != 0);
        handle.check_locks()?;
        if is_direct && offset.saturating_add(len.into()) > file.size() {
            self.metadata.make_current(file.ino).await?;
        }
        if !is_direct && !handle.file.has_cached_reads.load(Ordering::SeqCst) {
            self.metadata.cache().note_cached_use(file.ino);
            handle.file.has_cached_reads.store(true, Ordering::SeqCst);
        }
        if let Some(drop_behind) = self.drop_behind.as_ref().filter(|_| !is_direct) {
            let bytes = offset..offset.saturating_add(len.into());
            drop_behind.note_cached(file.ino, &mut handle.cached_stream.lock(), bytes);
        }
        let read = file.read(offset, len, (!is_direct).then_some(&handle.stream));
        if flags & libc::O_NOATIME == 0 && self.keeps_access_times() && handle.is_new_access() {
            return Box::pin(futures::future::join(read, self.note_access(file.ino))).await.0;
        }
        read.await
    }

    pub async fn sync(&self, id: HandleId) -> Result<()> {
        let handle = self.handles.get(id)?;
        handle.file.sync().await;
        let synced = self.metadata.sync(handle.file.data.ino).await;
        synced.and(handle.report_failures(ReportPoint::Sync))
    }

    pub async fn test_lock(&self, id: HandleId, request: LockRequest) -> Result<Option<HeldLock>> {
        self.handles.get(id)?.file.test_lock(&request).await
    }

    pub async fn set_lock(&self, id: HandleId, request: LockRequest, waits: bool) -> Result<()> {
        self.handles.get(id)?.set_lock(&request, waits, self.timeout).await
    }
}
