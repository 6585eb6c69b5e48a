//! Between the kernel's types and ours.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{FileAttr, FileType, FopenFlags, Generation, INodeNo, Owner, Request, TimeOrNow};
use ringfs_common::cluster::ids::Ino;
use ringfs_common::util::buffer::PAGE_BYTES;
use ringfs_common::wire::inode::{Attr, Kind, Name, Timestamp};
use ringfs_common::wire::namespace::{LockKind, LockOwner};

use crate::fs::{Caller, CreateParams, OpenedFile};
use crate::open::LockRequest;
use crate::process::Thread;

/// Programs size their buffers by it, and each call costs a trip through the kernel.
const PREFERRED_IO_BYTES: u32 = 128 << 10;
const NANOSECONDS: u32 = 1_000_000_000;

pub fn caller(request: &Request) -> Caller {
    let nobody = u32::MAX;
    Caller {
        pid: request.pid(),
        uid: request.uid().unwrap_or(nobody),
        gid: request.gid().unwrap_or(nobody),
    }
}

pub fn name(name: &OsStr) -> Name {
    name.as_bytes().into()
}

pub fn place(parent: INodeNo, entry: &OsStr) -> (Ino, Name) {
    (Ino(parent.0), name(entry))
}

pub fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

pub fn kind_of(mode: u32) -> Kind {
    match mode & libc::S_IFMT {
        libc::S_IFIFO => Kind::Fifo,
        libc::S_IFSOCK => Kind::Socket,
        libc::S_IFCHR => Kind::CharDevice,
        libc::S_IFBLK => Kind::BlockDevice,
        _ => Kind::File,
    }
}

pub fn create_params(kind: Kind, mode: u32, umask: u32, owner: Owner) -> CreateParams {
    let (mode, umask) = ((mode & 0o7777) as u16, (umask & 0o777) as u16);
    CreateParams {
        kind,
        mode,
        umask,
        uid: owner.uid,
        gid: owner.gid,
        device: 0,
        target: Default::default(),
    }
}

pub fn file_attr(attr: &Attr) -> FileAttr {
    let pages = if attr.kind == Kind::Directory { 1 } else { attr.pages + attr.unwritten_pages() };
    FileAttr {
        ino: INodeNo(attr.ino.0),
        size: attr.size,
        blocks: pages * u64::from(PAGE_BYTES / 512),
        atime: system_time(attr.atime),
        mtime: system_time(attr.mtime),
        ctime: system_time(attr.ctime),
        crtime: system_time(attr.btime),
        kind: file_type(attr.kind),
        perm: attr.mode,
        nlink: attr.links,
        uid: attr.uid,
        gid: attr.gid,
        rdev: if attr.kind == Kind::File { 0 } else { attr.device },
        blksize: if attr.kind == Kind::File { PREFERRED_IO_BYTES } else { PAGE_BYTES },
        flags: 0,
    }
}

/// A number is used again only after a restore, or by another cluster. File handles outlast both.
pub fn generation(attr: &Attr) -> Generation {
    let born = attr.btime.seconds as u32 ^ attr.btime.nanoseconds;
    // The kernel makes the root itself.
    Generation(if attr.ino == Ino::ROOT { 0 } else { born.into() })
}

fn system_time(time: Timestamp) -> SystemTime {
    let seconds = Duration::from_secs(time.seconds.unsigned_abs());
    let whole = if time.seconds < 0 {
        UNIX_EPOCH.checked_sub(seconds)
    } else {
        UNIX_EPOCH.checked_add(seconds)
    };
    whole
        .and_then(|whole| whole.checked_add(Duration::from_nanos(time.nanoseconds.into())))
        .unwrap_or(UNIX_EPOCH)
}

pub fn timestamp(time: TimeOrNow) -> Timestamp {
    let TimeOrNow::SpecificTime(time) = time else { return Timestamp::now() };
    let nanoseconds = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    Timestamp {
        seconds: nanoseconds.div_euclid(NANOSECONDS.into()) as i64,
        nanoseconds: nanoseconds.rem_euclid(NANOSECONDS.into()) as u32,
    }
}

/// Never `FOPEN_NOFLUSH`: only a flush ends a process's locks, which it may take after the open.
pub fn open_flags(opened: &OpenedFile) -> FopenFlags {
    let mut flags = FopenFlags::FOPEN_KEEP_CACHE;
    let direct = FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES;
    flags.set(direct, opened.bypasses_cache);
    flags
}

/// The kernel's ranges include their end.
pub fn lock(
    request: &Request,
    owner: fuser::LockOwner,
    start: u64,
    last: u64,
    kind: i32,
    pid: u32,
) -> LockRequest {
    let kind = match kind {
        libc::F_RDLCK => Some(LockKind::Shared),
        libc::F_WRLCK => Some(LockKind::Exclusive),
        _ => None,
    };
    let (owner, thread) = (LockOwner(owner.0), Thread(request.pid()));
    LockRequest { owner, bytes: start..last.saturating_add(1), kind, pid, thread }
}
