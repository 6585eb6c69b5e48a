//! Takes setuid, setgid and capabilities from a file that is changed.

use std::sync::atomic::Ordering;
use std::time::Duration;

use ringfs_common::wire::inode::{Attr, Kind, Name};
use ringfs_common::wire::namespace::{AttrChange, FsError, GetXattr, Operation};

use super::{Caller, Filesystem};
use crate::cache::privileges;
use crate::error::Result;
use crate::open::Handle;
use crate::process::Thread;

const CAPABILITY: &[u8] = b"security.capability";
const SETGID: u16 = libc::S_ISGID as u16;

impl Caller {
    /// Whether a file of this group stays setgid through the caller's changes.
    pub(super) fn may_keep_setgid(self, gid: u32) -> bool {
        self.uid == 0 || self.gid == gid || Thread(self.pid).is_in_group(gid)
    }

    /// The leader clears setgid only where the group may execute, as it knows no caller's groups.
    pub(super) fn loses_idle_setgid(self, attr: &Attr) -> bool {
        attr.kind != Kind::Directory
            && attr.mode & !privileges(attr) & SETGID != 0
            && !self.may_keep_setgid(attr.gid)
    }
}

pub(super) fn without_setgid(attr: &Attr) -> u16 {
    attr.mode & !SETGID
}

impl Filesystem {
    /// `unprivileged` is the caller, if it may not keep a file setuid.
    pub(super) async fn before_change(
        &self,
        handle: &Handle,
        unprivileged: Option<Caller>,
    ) -> Result<()> {
        let is_first = !handle.has_written.load(Ordering::Relaxed);
        if !is_first && unprivileged.is_none() {
            return Ok(());
        }
        let attr = self.metadata.cache().attr(handle.file.data.ino)?;
        if let Some(caller) = unprivileged
            && (privileges(&attr) != 0 || caller.loses_idle_setgid(&attr))
        {
            let change = AttrChange { clear_privileges: true, ..AttrChange::default() };
            Box::pin(self.set_attr(caller, attr.ino, change)).await?;
            self.metadata.kernel.invalidate_attributes(attr.ino);
        }
        if is_first && attr.has_xattrs {
            Box::pin(self.drop_capabilities(&attr)).await?;
        }
        handle.has_written.store(true, Ordering::Relaxed);
        Ok(())
    }

    /// A program's capabilities must not outlast a change of its contents or its owner.
    pub(super) async fn drop_capabilities(&self, attr: &Attr) -> Result<()> {
        if !attr.has_xattrs || attr.kind != Kind::File {
            return Ok(());
        }
        let (ino, name) = (attr.ino, Name::from(CAPABILITY));
        let removed = match self
            .metadata
            .query(&GetXattr { ino, name: name.clone() }, Duration::ZERO)
            .await
        {
            Ok(_) => self.metadata.submit(Operation::RemoveXattr { ino, name }).await.map(drop),
            Err(error) => Err(error),
        };
        removed
            .or_else(|error| if error == FsError::NoAttribute.into() { Ok(()) } else { Err(error) })
    }
}
