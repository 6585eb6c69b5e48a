//! Extended attributes, among them the two that hold ACLs.

use std::io;

use bytes::Bytes;
use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::acl::{self, Acl};
use ringfs_common::wire::inode::{
    Attr, MAX_NAME_BYTES, MAX_XATTR_TOTAL_BYTES, MAX_XATTR_VALUE_BYTES, Name,
};
use ringfs_common::wire::namespace::{FsError, XattrMode};

use super::attributes::SETGID;
use super::schema::{Inode, XATTRS};
use super::{Caller, Namespace, OpResult, require};

fn is_acl(name: &Name) -> bool {
    name.0 == acl::ACCESS || name.0 == acl::DEFAULT
}

fn cost(name: &Name, value: Option<&Bytes>) -> usize {
    value.map_or(0, |value| name.0.len() + value.len())
}

impl Namespace {
    pub(super) fn xattr(&self, inode: &Inode, name: &Name) -> io::Result<Option<Bytes>> {
        if !inode.attr.has_xattrs {
            return Ok(None);
        }
        self.rows.get(XATTRS, (inode.attr.ino, name.clone()))
    }

    pub(super) fn xattr_names(&self, inode: &Inode) -> io::Result<Vec<Name>> {
        if !inode.attr.has_xattrs {
            return Ok(Vec::new());
        }
        let rows = self.rows.scan_under(XATTRS, inode.attr.ino, Name(Bytes::new()));
        rows.map(|row| Ok(row?.0)).collect()
    }

    pub(super) fn set_xattr(
        &mut self,
        by: Caller,
        ino: Ino,
        name: Name,
        value: Bytes,
        mode: XattrMode,
        clear_setgid: bool,
    ) -> OpResult<Attr> {
        let mut inode = self.changeable(by.session, ino)?;
        require(!name.0.is_empty() && !name.0.contains(&0), FsError::Invalid)?;
        let fits = name.0.len() <= MAX_NAME_BYTES && value.len() <= MAX_XATTR_VALUE_BYTES;
        require(fits, FsError::AttributeTooLarge)?;
        let former = self.xattr(&inode, &name)?;
        let value = if is_acl(&name) {
            accept_acl(&mut inode, &name, value)?
        } else {
            require(mode != XattrMode::Create || former.is_none(), FsError::Exists)?;
            require(mode != XattrMode::Replace || former.is_some(), FsError::NoAttribute)?;
            Some(value)
        };
        let growth = cost(&name, value.as_ref()).saturating_sub(cost(&name, former.as_ref()));
        if growth > 0 {
            require(
                inode.xattr_bytes as usize + growth <= MAX_XATTR_TOTAL_BYTES,
                FsError::NoSpace,
            )?;
            self.check_space()?;
        }
        if clear_setgid {
            inode.attr.mode &= !SETGID;
        }
        self.store_xattr(&mut inode, name, value)?;
        Ok(self.store_changed(inode, by.at))
    }

    pub(super) fn remove_xattr(&mut self, by: Caller, ino: Ino, name: Name) -> OpResult<Attr> {
        let mut inode = self.changeable(by.session, ino)?;
        // On ext4, removing an ACL that is not there succeeds.
        require(is_acl(&name) || self.xattr(&inode, &name)?.is_some(), FsError::NoAttribute)?;
        self.store_xattr(&mut inode, name, None)?;
        Ok(self.store_changed(inode, by.at))
    }

    fn store_xattr(
        &mut self,
        inode: &mut Inode,
        name: Name,
        value: Option<Bytes>,
    ) -> io::Result<()> {
        inode.xattr_bytes -= cost(&name, self.xattr(inode, &name)?.as_ref()) as u32;
        inode.xattr_bytes += cost(&name, value.as_ref()) as u32;
        inode.attr.has_xattrs = inode.xattr_bytes > 0;
        match value {
            Some(value) => self.rows.put(XATTRS, (inode.attr.ino, name), &value),
            None => self.rows.remove(XATTRS, (inode.attr.ino, name)),
        }
        Ok(())
    }

    fn acl(&self, inode: &Inode, name: &'static [u8]) -> io::Result<Option<Acl>> {
        Ok(self.xattr(inode, &Name(name.into()))?.and_then(|value| Acl::parse(&value)))
    }

    /// A default ACL takes the place of the umask, and limits the mode that was asked for.
    pub(super) fn inherit_acl(
        &mut self,
        directory: &Inode,
        child: &mut Inode,
        asked_mode: u16,
    ) -> io::Result<()> {
        let Some(mut acl) = self.acl(directory, acl::DEFAULT)? else { return Ok(()) };
        if child.is_directory() {
            self.store_xattr(child, acl::DEFAULT.into(), Some(acl.encode()))?;
        }
        acl.set_mode(acl.mode() & asked_mode);
        child.attr.mode = (child.attr.mode & !0o777) | acl.mode();
        if acl.is_extended() {
            self.store_xattr(child, acl::ACCESS.into(), Some(acl.encode()))?;
        }
        Ok(())
    }

    pub(super) fn follow_mode(&mut self, inode: &mut Inode) -> io::Result<()> {
        let Some(mut acl) = self.acl(inode, acl::ACCESS)? else { return Ok(()) };
        acl.set_mode(inode.attr.mode);
        self.store_xattr(inode, acl::ACCESS.into(), Some(acl.encode()))
    }
}

/// Makes the mode follow the ACL, and returns what is left to store.
fn accept_acl(inode: &mut Inode, name: &Name, value: Bytes) -> OpResult<Option<Bytes>> {
    if Acl::is_empty(&value) {
        return Ok(None);
    }
    let acl = Acl::parse(&value).ok_or(FsError::Invalid)?;
    if name.0 == acl::DEFAULT {
        require(inode.is_directory(), FsError::AccessDenied)?;
        return Ok(Some(value));
    }
    inode.attr.mode = (inode.attr.mode & !0o777) | acl.mode();
    Ok(acl.is_extended().then_some(value))
}
