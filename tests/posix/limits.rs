//! Each limit is reached, and one step past it gives its errno.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};

use nix::errno::Errno;
use rustix::fs::{XattrFlags, fsetxattr};

use crate::support::{errno, open, two_views};

#[test]
fn a_file_ends_at_one_exbibyte() {
    let ((a, b), limit) = (two_views(), 1 << 60);
    let file = open(a.join("file"));
    file.write_all_at(b"z", limit - 1).unwrap();
    assert_eq!(errno(file.write_at(b"z", limit)), Err(Errno::EFBIG));
    assert_eq!(errno(file.set_len(limit + 1)), Err(Errno::EFBIG));
    file.sync_all().unwrap();
    let mut end = [9; 3];
    assert_eq!(open(b.join("file")).read_at(&mut end, limit - 2).unwrap(), 2);
    assert_eq!(end, *b"\0z\x09");
    file.set_len(0).unwrap();
}

#[test]
fn a_symlink_holds_4095_bytes() {
    let ((a, b), target) = (two_views(), "x".repeat(4095));
    symlink(&target, a.join("link")).unwrap();
    assert_eq!(fs::read_link(b.join("link")).unwrap().as_os_str(), &*target);
    assert_eq!(errno(symlink(target + "x", a.join("other"))), Err(Errno::ENAMETOOLONG));
}

fn set_xattr(file: &File, name: &str, len: usize, flags: XattrFlags) -> Result<(), Errno> {
    errno(fsetxattr(file, name, &vec![7; len], flags).map_err(Into::into))
}

#[test]
fn xattrs_hold_64_kib_each_and_256_kib_in_all() {
    let (a, b) = two_views();
    let (file, other, limit) = (open(a.join("file")), open(b.join("file")), 64 << 10);
    let either = XattrFlags::empty();
    assert_eq!(set_xattr(&file, "user.a", limit + 1, either), Err(Errno::E2BIG));
    assert_eq!(set_xattr(&file, "user.a", 1, XattrFlags::REPLACE), Err(Errno::ENODATA));
    for name in ["user.a", "user.b", "user.c"] {
        set_xattr(&file, name, limit, XattrFlags::CREATE).unwrap();
    }
    assert_eq!(set_xattr(&other, "user.a", 1, XattrFlags::CREATE), Err(Errno::EEXIST));
    assert_eq!(set_xattr(&other, "user.d", limit, either), Err(Errno::ENOSPC));
    set_xattr(&other, "user.a", 1, XattrFlags::REPLACE).unwrap();
    set_xattr(&other, "user.d", limit, either).unwrap();
    assert_eq!(
        set_xattr(&file, &format!("user.{}", "x".repeat(251)), 1, either),
        Err(Errno::ERANGE)
    );
    assert_eq!(set_xattr(&file, "unknown.kind", 1, either), Err(Errno::EOPNOTSUPP));
}
