//! `fallocate`, and the search for data and holes.

use ringfs_common::wire::inode::MAX_FILE_BYTES;
use ringfs_common::wire::namespace::FsError;

use super::Filesystem;
use crate::error::{CallError, Result};
use crate::open::{HandleId, ReportPoint};

impl Filesystem {
    /// Every write goes to new pages, so space is counted and cannot be set aside.
    pub async fn allocate(&self, id: HandleId, offset: u64, len: u64, mode: i32) -> Result<()> {
        let handle = self.handles.get(id)?;
        let (file, zeroing) =
            (&handle.file.data, libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE);
        if mode & !(zeroing | libc::FALLOC_FL_KEEP_SIZE) != 0 {
            return Err(CallError::Unsupported);
        }
        let (end, allocates) = (offset.saturating_add(len), mode & libc::FALLOC_FL_PUNCH_HOLE == 0);
        if allocates && end > MAX_FILE_BYTES {
            return Err(FsError::FileTooLarge.into());
        }
        if allocates {
            let free_bytes = self.capacity.usage().await?.free_bytes;
            if len > free_bytes && file.hole_bytes(offset..end).await? > free_bytes {
                return Err(FsError::NoSpace.into());
            }
        }
        self.before_change(&handle, None).await?;
        if mode & zeroing != 0 {
            file.punch(offset..end.min(MAX_FILE_BYTES)).await?;
        }
        if allocates {
            file.allocate(offset..end).await?;
        }
        if mode & libc::FALLOC_FL_KEEP_SIZE == 0 {
            file.extend(end).await?;
        }
        file.flush_now().await;
        handle.report_failures(ReportPoint::Write)
    }

    pub async fn seek(&self, id: HandleId, offset: i64, whence: i32) -> Result<u64> {
        let handle = self.handles.get(id)?;
        let file = &handle.file.data;
        let mut from = u64::try_from(offset).map_err(|_| CallError::PastEnd)?;
        if ![libc::SEEK_DATA, libc::SEEK_HOLE].contains(&whence) {
            return Err(FsError::Invalid.into());
        }
        loop {
            let mut data = file.next_data(from).await?;
            let hole = from..data.as_ref().map_or(file.size(), |data| data.start);
            if !hole.is_empty() {
                // A mapping's stores there are data too.
                let before = file.last_change();
                handle.file.collect_stores(hole).await;
                if file.last_change() != before {
                    data = file.next_data(from).await?;
                }
            }
            match data {
                Some(data) if whence == libc::SEEK_DATA => return Ok(data.start),
                Some(data) if data.start == from => {
                    if data.end >= file.size() || !handle.file.may_be_mapped() {
                        return Ok(data.end);
                    }
                    from = data.end;
                }
                _ if whence == libc::SEEK_HOLE && from < file.size() => return Ok(from),
                _ => return Err(CallError::PastEnd),
            }
        }
    }
}
