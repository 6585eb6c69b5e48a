//! Opens and closes files.

use ringfs_common::cluster::ids::Ino;
use ringfs_common::planted::Bug;
use ringfs_common::wire::inode::Timestamp;
use ringfs_common::wire::namespace::{AttrChange, LockOwner};

use super::{Caller, Filesystem};
use crate::error::Result;
use crate::open::{Access, HandleId, OpenRef};

#[derive(Clone, Copy)]
pub struct OpenParams {
    pub caller: Caller,
    pub flags: i32,
    /// The caller may not keep a file setuid that it truncates.
    pub clears_privileges: bool,
}

/// The answer to an open. The pages that the kernel still has are right.
pub struct OpenedFile {
    pub handle: HandleId,
    pub bypasses_cache: bool,
}

impl Filesystem {
    pub async fn open(&self, ino: Ino, params: OpenParams) -> Result<OpenedFile> {
        let (access, truncates) = (Access::of(params.flags), params.flags & libc::O_TRUNC != 0);
        let open_ref = self.open_files.open(ino, access.writes || truncates).await?;
        if truncates {
            let (mtime, clear_privileges) = (Some(Timestamp::now()), params.clears_privileges);
            let change =
                AttrChange { size: Some(0), mtime, clear_privileges, ..Default::default() };
            Box::pin(self.change_attr(params.caller, ino, change)).await?;
            if clear_privileges {
                self.metadata.kernel.invalidate_attributes(ino);
            }
        }
        // From here on a change shows in the file's state, and drops the pages by itself.
        open_ref.file()?;
        self.note_open(ino, params);
        // A read from the kernel's cache would go unnoticed.
        if access.reads && params.flags & libc::O_NOATIME == 0 && self.is_access_time_due(ino) {
            self.metadata.cache().mark_pages_unwanted(ino);
        }
        // Not left to the kernel, which would let a second open pass while it drops them.
        if !Bug::StalePagesKept.is_planted() {
            self.metadata.drop_stale_pages(ino).await;
        }
        self.add_handle(open_ref, access)
    }

    /// For a file that this call has made.
    pub(super) fn open_new(&self, open_ref: OpenRef, params: OpenParams) -> Result<OpenedFile> {
        open_ref.file()?.mark_known_writer();
        self.note_open(open_ref.ino, params);
        self.add_handle(open_ref, Access::of(params.flags))
    }

    fn note_open(&self, ino: Ino, params: OpenParams) {
        if params.flags & libc::O_DIRECT == 0 {
            self.metadata.cache().note_cached_use(ino);
        }
    }

    fn add_handle(&self, open_ref: OpenRef, access: Access) -> Result<OpenedFile> {
        let handle = self.handles.insert(open_ref, access)?;
        Ok(OpenedFile { handle, bypasses_cache: access.bypasses_cache() })
    }

    /// For each `close` of a descriptor.
    pub async fn flush(&self, id: HandleId, process: LockOwner) -> Result<()> {
        let handle = self.handles.get(id)?;
        self.metadata.cache().note_arrived(handle.file.data.ino);
        handle.flush(process).await
    }

    pub async fn release(&self, id: HandleId) {
        self.handles.release(id).await;
    }
}
