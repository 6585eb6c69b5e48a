//! Extended attributes and ACLs.

use std::time::Duration;

use bytes::Bytes;
use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::acl;
use ringfs_common::wire::inode::{Attr, Kind, Name};
use ringfs_common::wire::namespace::{FsError, GetXattr, ListXattrs, Operation, XattrMode};

use super::{Caller, Filesystem};
use crate::error::{CallError, Result};

const CAPABILITY: &[u8] = b"security.capability";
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
        let clear_setgid = name.0 == acl::ACCESS && caller.uid != 0 && !is_in_group(caller, gid);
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

fn is_in_group(caller: Caller, gid: u32) -> bool {
    let status =
        || std::fs::read_to_string(format!("/proc/{}/status", caller.pid)).unwrap_or_default();
    let is_listed = |line: &str| line.split_whitespace().any(|group| group.parse() == Ok(gid));
    caller.gid == gid
        || status().lines().filter_map(|line| line.strip_prefix("Groups:")).any(is_listed)
}
