//! Extended attributes and ACLs.

use std::time::Duration;

use bytes::Bytes;
use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::acl;
use ringfs_common::wire::inode::Name;
use ringfs_common::wire::namespace::{FsError, GetXattr, ListXattrs, Operation, XattrMode};

use super::{Caller, Filesystem};
use crate::error::{CallError, Result};

const KINDS: [&[u8]; 5] = [b"user.", b"trusted.", b"security.", acl::ACCESS, acl::DEFAULT];

fn check_kind(name: &Name) -> Result<()> {
    KINDS.iter().any(|kind| name.0.starts_with(kind)).then_some(()).ok_or(CallError::Unsupported)
}

impl Filesystem {
    pub async fn get_xattr(&self, ino: Ino, name: Name) -> Result<Bytes> {
        if name.0.starts_with(b"ringfs.") {
            return Box::pin(self.describe(ino, &name)).await;
        }
        check_kind(&name)?;
        if !self.current_attr(ino).await?.has_xattrs {
            return Err(FsError::NoAttribute.into());
        }
        self.metadata.query(&GetXattr { ino, name }, Duration::ZERO).await
    }

    /// Each name ends with a zero byte.
    pub async fn list_xattrs(&self, caller: Caller, ino: Ino) -> Result<Bytes> {
        if !self.current_attr(ino).await?.has_xattrs {
            return Ok(Bytes::new());
        }
        let names = self.metadata.query(&ListXattrs { ino }, Duration::ZERO).await?;
        let visible =
            names.iter().filter(|name| caller.uid == 0 || !name.0.starts_with(b"trusted."));
        Ok(visible.flat_map(|name| name.0.iter().copied().chain([0])).collect())
    }

    pub async fn set_xattr(
        &self,
        caller: Caller,
        ino: Ino,
        (name, value): (Name, Bytes),
        mode: XattrMode,
    ) -> Result<()> {
        if name.0 == crate::layout::DEPTH.as_bytes() {
            return Box::pin(self.set_depth(ino, &value)).await;
        }
        check_kind(&name)?;
        let gid = self.metadata.cache().attr(ino)?.gid;
        let clear_setgid = name.0 == acl::ACCESS && !caller.may_keep_setgid(gid);
        self.metadata.change(Operation::SetXattr { ino, name, value, mode, clear_setgid }).await
    }

    pub async fn remove_xattr(&self, ino: Ino, name: Name) -> Result<()> {
        if name.0 == crate::layout::DEPTH.as_bytes() {
            return self
                .metadata
                .submit(Operation::SetDirectoryClass { ino, class: None })
                .await
                .map(drop);
        }
        check_kind(&name)?;
        let is_acl = name.0.starts_with(b"system.");
        match self.metadata.change(Operation::RemoveXattr { ino, name }).await {
            Err(CallError::Namespace(FsError::NoAttribute)) if is_acl => Ok(()),
            removed => removed,
        }
    }
}
