//! Opens and closes files.

use ringfs_common::cluster::ids::Ino;
use ringfs_common::planted::Bug;
use ringfs_common::wire::inode::Timestamp;
use ringfs_common::wire::namespace::{AttrChange, LockOwner};

use super::Filesystem;
use crate::error::Result;
use crate::open::{Access, HandleId, OpenRef};

#[derive(Clone, Copy)]
pub struct OpenParams {
    pub flags: i32,
    /// The caller may not keep a file setuid that it truncates.
    pub clears_privileges: bool,
}

/// The answer to an open. The pages that the kernel still has are right.
pub struct OpenedFile {
    pub handle: HandleId,
    /// The cluster chooses an append's offset, so it cannot pass through the page cache.
    pub is_direct: bool,
}

impl Filesystem {
    pub async fn open(&self, ino: Ino, params: OpenParams) -> Result<OpenedFile> {
        let (access, truncates) = (Access::of(params.flags), params.flags & libc::O_TRUNC != 0);
        let open_ref = self.open_files.open(ino, access.writes || truncates).await?;
        if truncates {
            let (mtime, clear_privileges) = (Some(Timestamp::now()), params.clears_privileges);
            let change =
                AttrChange { size: Some(0), mtime, clear_privileges, ..Default::default() };
            Box::pin(self.change_attr(ino, change)).await?;
            if clear_privileges {
                self.metadata.kernel.invalidate_attributes(ino);
            }
        }
        // From here on a change shows in the file's state, and drops the pages by itself.
        open_ref.file()?;
        // Not left to the kernel, which would let a second open pass while it drops them.
        if !Bug::StalePagesKept.is_planted() {
            self.metadata.drop_stale_pages(ino).await;
        }
        self.add_handle(open_ref, access)
    }

    /// For a file that this call has made.
    pub(super) fn open_new(&self, open_ref: OpenRef, params: OpenParams) -> Result<OpenedFile> {
        open_ref.file()?.mark_known_writer();
        self.add_handle(open_ref, Access::of(params.flags))
    }

    fn add_handle(&self, open_ref: OpenRef, access: Access) -> Result<OpenedFile> {
        let handle = self.handles.insert(open_ref, access)?;
        Ok(OpenedFile { handle, is_direct: access.appends })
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
