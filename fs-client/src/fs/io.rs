//! Calls on an open file's data.

use std::sync::atomic::Ordering;

use bytes::Bytes;
use ringfs_common::wire::inode::MAX_FILE_BYTES;
use ringfs_common::wire::namespace::{AttrChange, FsError, HeldLock};

use super::Filesystem;
use crate::cache::privileges;
use crate::error::{CallError, Result};
use crate::open::{Handle, HandleId, LockRequest, ReportPoint};

pub struct Write {
    /// `None` to append.
    pub offset: Option<u64>,
    pub data: Vec<u8>,
    /// The writer may not keep a file setuid.
    pub clears_privileges: bool,
    pub is_sync: bool,
}

impl Filesystem {
    pub async fn read(
        &self,
        id: HandleId,
        offset: u64,
        len: u32,
        is_direct: bool,
    ) -> Result<Bytes> {
        let handle = self.handles.get(id)?;
        handle.check_locks()?;
        handle.file.data.read(offset, len, (!is_direct).then_some(&handle.stream)).await
    }

    pub async fn write(&self, id: HandleId, write: Write) -> Result<()> {
        let handle = self.handles.get(id)?;
        let (failures, _) = handle.file.data.failures();
        handle.report_failures(ReportPoint::Write)?;
        self.before_change(&handle, write.clears_privileges).await?;
        match write.offset {
            _ if write.data.is_empty() => {}
            Some(offset) => drop(handle.file.data.write(Some(offset), write.data, failures).await?),
            None => Box::pin(handle.file.append(write.data, failures)).await?,
        }
        // For other descriptors the kernel asks for the sync itself.
        if write.is_sync && handle.access.appends { self.sync(id).await } else { Ok(()) }
    }

    async fn before_change(&self, handle: &Handle, clears_privileges: bool) -> Result<()> {
        let is_first = !handle.has_written.load(Ordering::Relaxed);
        if !is_first && !clears_privileges {
            return Ok(());
        }
        let attr = self.metadata.cache().attr(handle.file.data.ino)?;
        if clears_privileges && privileges(&attr) != 0 {
            let change = AttrChange { clear_privileges: true, ..AttrChange::default() };
            Box::pin(self.set_attr(attr.ino, change)).await?;
            self.metadata.kernel.invalidate_attributes(attr.ino);
        }
        if is_first && attr.has_xattrs {
            Box::pin(self.drop_capabilities(&attr)).await?;
        }
        handle.has_written.store(true, Ordering::Relaxed);
        Ok(())
    }

    pub async fn sync(&self, id: HandleId) -> Result<()> {
        let handle = self.handles.get(id)?;
        handle.file.sync().await;
        let synced = self.metadata.sync(handle.file.data.ino).await;
        synced.and(handle.report_failures(ReportPoint::Sync))
    }

    /// Every write goes to new pages, so space cannot be set aside: only sizes and holes change.
    pub async fn allocate(&self, id: HandleId, offset: u64, len: u64, mode: i32) -> Result<()> {
        let handle = self.handles.get(id)?;
        let zeroing = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE;
        if mode & !(zeroing | libc::FALLOC_FL_KEEP_SIZE) != 0 {
            return Err(CallError::Unsupported);
        }
        let (end, extends) = (offset.saturating_add(len), mode & libc::FALLOC_FL_KEEP_SIZE == 0);
        if extends && end > MAX_FILE_BYTES {
            return Err(FsError::FileTooLarge.into());
        }
        self.before_change(&handle, false).await?;
        if mode & zeroing != 0 {
            handle.file.data.punch(offset..end.min(MAX_FILE_BYTES)).await?;
        } else if extends {
            let has = self.metadata.cache().attr(handle.file.data.ino)?.size;
            if end.saturating_sub(has) > self.capacity.usage().await?.free_bytes {
                return Err(FsError::NoSpace.into());
            }
        }
        if extends {
            handle.file.data.extend(end).await?;
        }
        handle.file.data.flush_now().await;
        handle.report_failures(ReportPoint::Write)
    }

    pub async fn test_lock(&self, id: HandleId, request: LockRequest) -> Result<Option<HeldLock>> {
        self.handles.get(id)?.file.test_lock(&request).await
    }

    pub async fn set_lock(&self, id: HandleId, request: LockRequest, waits: bool) -> Result<()> {
        self.handles.get(id)?.set_lock(&request, waits, self.timeout).await
    }

    pub async fn seek(&self, id: HandleId, offset: i64, whence: i32) -> Result<u64> {
        let handle = self.handles.get(id)?;
        let file = &handle.file.data;
        let offset = u64::try_from(offset).map_err(|_| CallError::PastEnd)?;
        match whence {
            libc::SEEK_DATA => file.seek_data(offset).await,
            libc::SEEK_HOLE => file.seek_hole(offset).await,
            _ => Err(FsError::Invalid.into()),
        }
    }
}
