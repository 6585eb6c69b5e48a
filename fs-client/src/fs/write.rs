//! Writes, and how far each has come when it returns.

use std::ops::Range;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::time::timeout;

use super::{Caller, Filesystem};
use crate::error::Result;
use crate::file::IntakePermit;
use crate::open::{Handle, HandleId, ReportPoint};

/// A page's read can queue in the kernel behind the very writes that wait for the page.
const INVALIDATE_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum WriteKind {
    #[default]
    Buffered,
    /// `O_DIRECT`.
    Direct,
    /// The kernel sends pages of a mapping.
    Mapped,
}

#[derive(Default)]
pub struct Write {
    /// `None` to append.
    pub offset: Option<u64>,
    pub data: Vec<u8>,
    /// For `data`, until that is in the write buffer.
    pub permit: IntakePermit,
    /// The writer, if it may not keep a file setuid.
    pub unprivileged: Option<Caller>,
    pub kind: WriteKind,
    pub is_sync: bool,
}

impl Filesystem {
    /// Before a write's data is copied. It may block.
    pub fn admit_write(&self, bytes: usize) -> IntakePermit {
        self.data.admit(bytes)
    }

    pub async fn write(&self, id: HandleId, write: Write) -> Result<()> {
        let Write { offset, data, permit, unprivileged, kind, is_sync } = write;
        let handle = self.handles.get(id)?;
        let (file, len) = (&handle.file, data.len() as u64);
        let (failures, _) = file.data.failures();
        handle.report_failures(ReportPoint::Write)?;
        self.before_change(&handle, unprivileged).await?;
        let start = match offset {
            _ if data.is_empty() => return Ok(()),
            Some(offset) => file.data.write(Some(offset), data, failures).await?,
            None => Box::pin(file.append(data, failures)).await?,
        };
        drop(permit);
        let is_cached = kind == WriteKind::Buffered && !handle.access.bypasses_cache();
        if let Some(drop_behind) = self.drop_behind.as_ref().filter(|_| is_cached) {
            let stream = &mut handle.cached_stream.lock();
            drop_behind.note_cached(file.data.ino, stream, start..start + len);
        }
        if kind == WriteKind::Mapped && file.may_be_mapped_after_close() {
            // Only `munmap` is left to wait for it.
            Box::pin(file.data.flush_for_others()).await;
        }
        // The kernel asks for the sync itself only after a write through its cache.
        let syncs = is_sync && (kind == WriteKind::Direct || handle.access.bypasses_cache());
        if syncs || kind == WriteKind::Direct {
            let finish = self.finish_write(id, &handle, start..start + len, syncs, failures);
            Box::pin(finish).await?;
        }
        Ok(())
    }

    /// `failures` is how many the file had before the write.
    async fn finish_write(
        &self,
        id: HandleId,
        handle: &Handle,
        bytes: Range<u64>,
        syncs: bool,
        failures: u64,
    ) -> Result<()> {
        let file = &handle.file.data;
        let synced = match syncs {
            true => self.sync(id).await,
            false => {
                file.write_through(bytes.clone()).await;
                Ok(())
            }
        };
        // A read that began before the write may have put the old bytes back into the cache.
        if handle.file.has_cached_reads.load(Ordering::SeqCst) && !handle.access.appends {
            let dropped = self.metadata.kernel.invalidate_range(file.ino, bytes);
            let _ = timeout(INVALIDATE_TIMEOUT, dropped).await;
        }
        // Not left to the descriptor's report, which only one of many writes in flight would get.
        let (count, cause) = file.failures();
        if count == failures {
            return synced;
        }
        // The next write is not to fail for this one.
        file.flush_now().await;
        let _ = handle.report_failures(ReportPoint::Write);
        Err(cause)
    }
}
