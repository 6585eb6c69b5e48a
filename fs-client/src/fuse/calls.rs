//! Each FUSE request, as a call on the filesystem.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use fuser::*;
use ringfs_common::cluster::ids::Ino;
use ringfs_common::util::buffer::PAGE_BYTES;
use ringfs_common::util::inline_task;
use ringfs_common::wire::inode::{Kind, MAX_NAME_BYTES};
use ringfs_common::wire::namespace::{self, AttrChange, Cookie, LockKind, RenameMode, XattrMode};

use super::control;
use super::convert::{self, caller, create_params, file_attr, generation};
use super::summary::log_result;
use super::waiting::{self, WaitLimit};
use crate::cache::{CachedAttr, CachedEntry};
use crate::control::IOCTL;
use crate::fs::{self, CreateParams, OpenParams, OpenedFile, Write, WriteKind};
use crate::open::HandleId;
use crate::trace::Calls;

/// The most that the kernel sends by default. A larger figure would only enlarge its buffers.
const MAX_WRITE_BYTES: u32 = 1 << 20;
/// Read-ahead and direct I/O of many programs at once. The default is 16.
const MAX_BACKGROUND: usize = 256;

pub struct FuseHandler {
    pub fs: Arc<fs::Filesystem>,
    pub runtime: tokio::runtime::Handle,
}

/// The debug log's first line of a call.
macro_rules! log_call {
    ($request:ident, $operation:literal, $ino:ident $(, $($arguments:tt)+)?) => {
        log::debug!(
            "{}{} ino={} pid={} {}",
            Calls::one($request.unique().0),
            $operation,
            $ino.0,
            $request.pid(),
            log_call!(@arguments $($($arguments)+)?),
        )
    };
    (@arguments) => { "" };
    (@arguments $($arguments:tt)+) => { format_args!($($arguments)+) };
}

/// Runs `$call` with the filesystem as `$fs`, and answers with `$answer` or with the error.
macro_rules! serve {
    ($self:ident, $request:ident, $reply:ident, |$fs:ident| $call:expr, $answer:expr) => {
        serve!($self, $request, $reply, WaitLimit::Timeout($self.fs.timeout), |$fs| $call, $answer)
    };
    ($self:ident, $request:ident, $reply:ident, $limit:expr, |$fs:ident| $call:expr, $answer:expr) => {{
        let $fs = $self.fs.clone();
        let call = async move {
            $fs.check_serving()?;
            let result = $call;
            $fs.check_serving().and(result)
        };
        waiting::run(&$self.runtime, $request, $limit, call, move |result| match result {
            Ok(value) => answer($reply, value, $answer),
            Err(error) => $reply.error(Errno::from_i32(error.errno())),
        })
    }};
}

/// Lets the compiler see the types of a closure's arguments.
fn answer<R, T>(reply: R, value: T, how: impl FnOnce(R, T)) {
    how(reply, value);
}

fn invalid(request: &Request, reply: ReplyEmpty) {
    log_result(request.unique().0, &Err::<(), _>(namespace::FsError::Invalid.into()));
    reply.error(Errno::EINVAL);
}

fn done(reply: ReplyEmpty, (): ()) {
    reply.ok();
}

fn entry(reply: ReplyEntry, cached: CachedEntry) {
    let CachedEntry { attr, attr_ttl, name_ttl } = &cached;
    reply.entry_with_ttls(attr_ttl, name_ttl, &file_attr(attr), generation(attr));
}

fn attr(reply: ReplyAttr, cached: CachedAttr) {
    reply.attr(&cached.ttl, &file_attr(&cached.attr));
}

fn created(reply: ReplyCreate, (cached, opened): (CachedEntry, OpenedFile)) {
    let (handle, flags) = (FileHandle(opened.handle.0), convert::open_flags(&opened));
    reply.created(&cached.ttl(), &file_attr(&cached.attr), generation(&cached.attr), handle, flags);
}

/// With a size of 0, the caller asks only for the length.
fn xattr(size: u32) -> impl FnOnce(ReplyXattr, Bytes) {
    move |reply, value| match size {
        0 => reply.size(value.len() as u32),
        _ if value.len() > size as usize => reply.error(Errno::ERANGE),
        _ => reply.data(&value),
    }
}

impl FuseHandler {
    fn create_inode(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new: CreateParams,
        reply: ReplyEntry,
    ) {
        let place = convert::place(parent, name);
        serve!(self, request, reply, |fs| fs.create_inode(place, new).await, entry);
    }
}

impl Filesystem for FuseHandler {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        // Never the write-back cache: with it the kernel ignores other clients' sizes and times.
        let wanted = InitFlags::FUSE_POSIX_LOCKS
            | InitFlags::FUSE_FLOCK_LOCKS
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_ATOMIC_O_TRUNC
            | InitFlags::FUSE_ASYNC_DIO
            | InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_HAS_IOCTL_DIR
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        let refused = |flags| std::io::Error::other(format!("the FUSE library lacks {flags:?}"));
        config.add_capabilities(wanted & config.capabilities()).map_err(refused)?;
        // Each of these fails only for a figure out of range.
        let _ = config.set_max_write(MAX_WRITE_BYTES);
        // Further asynchronous writes wait in the kernel, and hold up no other call.
        let background = MAX_BACKGROUND.min(self.fs.write_window() / MAX_WRITE_BYTES as usize);
        let _ = config.set_max_background(background as u16);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        log_call!(request, "lookup", parent, "name={name:?}");
        let place = convert::place(parent, name);
        serve!(self, request, reply, |fs| fs.lookup(place).await, entry);
    }

    fn forget(&self, request: &Request, ino: INodeNo, lookups: u64) {
        log_call!(request, "forget", ino, "lookups={lookups}");
        self.fs.forget(Ino(ino.0), lookups);
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        log_call!(request, "getattr", ino);
        let caller = caller(request);
        serve!(self, request, reply, |fs| fs.get_attr(caller, Ino(ino.0)).await, attr);
    }

    #[rustfmt::skip]
    fn statx(
        &self, request: &Request, ino: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask,
        reply: ReplyStatx,
    ) {
        log_call!(request, "statx", ino);
        let caller = caller(request);
        serve!(self, request, reply, |fs| fs.get_attr(caller, Ino(ino.0)).await, |r, cached| {
            let attr = file_attr(&cached.attr);
            r.statx(&cached.ttl, &StatxAttr { btime: Some(attr.crtime), ..attr.into() });
        });
    }

    #[rustfmt::skip]
    fn setattr(
        &self, request: &Request, ino: INodeNo, mode: Option<u32>, uid: Option<u32>, gid: Option<u32>,
        size: Option<u64>, atime: Option<TimeOrNow>, mtime: Option<TimeOrNow>, _: Option<SystemTime>,
        _: Option<FileHandle>, _: Option<SystemTime>, _: Option<SystemTime>, _: Option<SystemTime>,
        _: Option<BsdFileFlags>, clear_privileges: bool, reply: ReplyAttr,
    ) {
        let (atime, mtime) = (atime.map(convert::timestamp), mtime.map(convert::timestamp));
        let mode = mode.map(|mode| (mode & 0o7777) as u16);
        let mut change = AttrChange { mode, uid, gid, size, atime, mtime, clear_privileges };
        // This is how the kernel asks for privileges to be cleared ahead of a change.
        change.clear_privileges |= change == AttrChange::default();
        log_call!(request, "setattr", ino, "{change:?}");
        let caller = caller(request);
        serve!(self, request, reply, |fs| fs.set_attr(caller, Ino(ino.0), change).await, attr);
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        log_call!(request, "readlink", ino);
        serve!(self, request, reply, |fs| fs.read_link(Ino(ino.0)).await, |r, target| r
            .data(&target));
    }

    #[rustfmt::skip]
    fn mknod(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, device: u32,
        owner: Owner, reply: ReplyEntry,
    ) {
        log_call!(request, "mknod", parent, "name={name:?} mode={mode:o} device={device}");
        let new = CreateParams { device, ..create_params(convert::kind_of(mode), mode, umask, owner) };
        self.create_inode(request, parent, name, new, reply);
    }

    #[rustfmt::skip]
    fn mkdir(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, owner: Owner,
        reply: ReplyEntry,
    ) {
        log_call!(request, "mkdir", parent, "name={name:?} mode={mode:o}");
        self.create_inode(request, parent, name, create_params(Kind::Directory, mode, umask, owner), reply);
    }

    #[rustfmt::skip]
    fn symlink(
        &self, request: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner,
        reply: ReplyEntry,
    ) {
        log_call!(request, "symlink", parent, "name={name:?} target={target:?}");
        let target = Bytes::copy_from_slice(target.as_os_str().as_bytes());
        self.create_inode(request, parent, name, CreateParams { target, ..create_params(Kind::Symlink, 0o777, 0, owner) }, reply);
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        log_call!(request, "unlink", parent, "name={name:?}");
        let place = convert::place(parent, name);
        serve!(self, request, reply, |fs| fs.unlink(place).await, done);
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        log_call!(request, "rmdir", parent, "name={name:?}");
        let place = convert::place(parent, name);
        serve!(self, request, reply, |fs| fs.remove_directory(place).await, done);
    }

    #[rustfmt::skip]
    fn rename(
        &self, request: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo,
        new_name: &OsStr, flags: RenameFlags, whiteout: Option<Owner>, reply: ReplyEmpty,
    ) {
        log_call!(request, "rename", parent, "name={name:?} new_parent={} new_name={new_name:?} flags={:#x}", new_parent.0, flags.bits());
        let mode = match flags.bits() & !libc::RENAME_WHITEOUT {
            0 => RenameMode::Replace,
            libc::RENAME_NOREPLACE => RenameMode::NoReplace,
            libc::RENAME_EXCHANGE => RenameMode::Exchange,
            _ => return invalid(request, reply),
        };
        let (from, to) = (convert::place(parent, name), convert::place(new_parent, new_name));
        let whiteout = whiteout.map(|owner| create_params(Kind::CharDevice, 0, 0, owner));
        serve!(self, request, reply, |fs| fs.rename(from, to, mode, whiteout).await, done);
    }

    fn link(
        &self,
        request: &Request,
        ino: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        log_call!(request, "link", ino, "parent={} name={name:?}", parent.0);
        let place = convert::place(parent, name);
        serve!(self, request, reply, |fs| fs.link(Ino(ino.0), place).await, entry);
    }

    fn open(
        &self,
        request: &Request,
        ino: INodeNo,
        flags: OpenFlags,
        clears_privileges: bool,
        reply: ReplyOpen,
    ) {
        log_call!(request, "open", ino, "flags={:#o}", flags.0);
        let params = OpenParams { caller: caller(request), flags: flags.0, clears_privileges };
        serve!(self, request, reply, |fs| fs.open(Ino(ino.0), params).await, |r, opened| {
            r.opened(FileHandle(opened.handle.0), convert::open_flags(&opened));
        });
    }

    #[rustfmt::skip]
    fn create(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, flags: i32,
        clears_privileges: bool, owner: Owner, reply: ReplyCreate,
    ) {
        log_call!(request, "create", parent, "name={name:?} mode={mode:o} flags={flags:#o}");
        let place = convert::place(parent, name);
        let open = OpenParams { caller: caller(request), flags, clears_privileges };
        let new = create_params(Kind::File, mode, umask, owner);
        serve!(self, request, reply, |fs| fs.create(place, new, open).await, created);
    }

    #[rustfmt::skip]
    fn tmpfile(
        &self, request: &Request, parent: INodeNo, mode: u32, umask: u32, flags: i32, _: bool,
        owner: Owner, reply: ReplyCreate,
    ) {
        log_call!(request, "tmpfile", parent, "mode={mode:o} flags={flags:#o}");
        let new = create_params(Kind::File, mode, umask, owner);
        let open = OpenParams { caller: caller(request), flags, clears_privileges: false };
        serve!(self, request, reply, |fs| fs.create_unnamed(Ino(parent.0), new, open).await, created);
    }

    #[rustfmt::skip]
    fn read(
        &self, request: &Request, ino: INodeNo, handle: FileHandle, offset: u64, len: u32,
        flags: OpenFlags, owner: Option<LockOwner>, reply: ReplyData,
    ) {
        log_call!(request, "read", ino, "handle={} offset={offset} len={len}", handle.0);
        // With no owner it fills the cache, as for a mapping, whatever the descriptor's flags.
        let flags = if owner.is_some() { flags.0 } else { flags.0 & !libc::O_DIRECT };
        serve!(self, request, reply, |fs| fs.read(HandleId(handle.0), offset, len, flags).await, |r, bytes| r.data(&bytes));
    }

    #[rustfmt::skip]
    fn write(
        &self, request: &Request, ino: INodeNo, handle: FileHandle, offset: u64, data: &[u8],
        how: WriteFlags, flags: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        log_call!(request, "write", ino, "handle={} offset={offset} len={} flags={:#o}", handle.0, data.len(), flags.0);
        // Pages of a mapping go where they belong, whatever descriptor the kernel borrows.
        let (kind, flags) = match how.contains(WriteFlags::FUSE_WRITE_CACHE) {
            true => (WriteKind::Mapped, 0),
            false if flags.0 & libc::O_DIRECT != 0 => (WriteKind::Direct, flags.0),
            false => (WriteKind::Buffered, flags.0),
        };
        let write = Write {
            offset: (flags & libc::O_APPEND == 0).then_some(offset),
            permit: self.fs.admit_write(data.len()),
            data: data.to_vec(),
            unprivileged: how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID).then(|| caller(request)),
            kind,
            is_sync: flags & libc::O_DSYNC != 0,
        };
        let len = data.len() as u32;
        serve!(self, request, reply, |fs| fs.write(HandleId(handle.0), write).await, |r, ()| r.written(len));
    }

    fn flush(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        reply: ReplyEmpty,
    ) {
        log_call!(request, "flush", ino, "handle={} owner={}", handle.0, owner.0);
        let owner = namespace::LockOwner(owner.0);
        serve!(self, request, reply, |fs| fs.flush(HandleId(handle.0), owner).await, done);
    }

    #[rustfmt::skip]
    fn release(
        &self, request: &Request, ino: INodeNo, handle: FileHandle, _: OpenFlags, _: Option<LockOwner>,
        _: bool, reply: ReplyEmpty,
    ) {
        log_call!(request, "release", ino, "handle={}", handle.0);
        let fs = self.fs.clone();
        let release = Box::pin(async move { fs.release(HandleId(handle.0)).await });
        inline_task::run(&self.runtime, Calls::one(request.unique().0).scope(release));
        log_result(request.unique().0, &Ok(()));
        reply.ok();
    }

    fn fsync(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: bool,
        reply: ReplyEmpty,
    ) {
        log_call!(request, "fsync", ino, "handle={}", handle.0);
        serve!(self, request, reply, |fs| fs.sync(HandleId(handle.0)).await, done);
    }

    fn opendir(&self, request: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        log_call!(request, "opendir", ino);
        let handle = self.fs.listings.open(Ino(ino.0));
        log_result(request.unique().0, &Ok(handle));
        reply.opened(FileHandle(handle.0), FopenFlags::empty());
    }

    fn readdir(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        after: u64,
        reply: ReplyDirectory,
    ) {
        log_call!(request, "readdir", ino, "handle={} after={after}", handle.0);
        let (after, lister) = (Cookie(after), self.fs.clone());
        serve!(
            self,
            request,
            reply,
            |fs| fs.read_directory(Ino(ino.0), HandleId(handle.0), after).await,
            |mut r, page| {
                lister.listings.list(&page, after, false, |item| {
                    let kind = convert::file_type(item.attr.kind);
                    r.add(
                        INodeNo(item.attr.ino.0),
                        item.cookie.0,
                        kind,
                        OsStr::from_bytes(item.name),
                    )
                });
                r.ok();
            }
        );
    }

    fn readdirplus(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        after: u64,
        reply: ReplyDirectoryPlus,
    ) {
        log_call!(request, "readdirplus", ino, "handle={} after={after}", handle.0);
        let (after, lister) = (Cookie(after), self.fs.clone());
        serve!(
            self,
            request,
            reply,
            |fs| fs.read_directory(Ino(ino.0), HandleId(handle.0), after).await,
            |mut r, page| {
                lister.listings.list(&page, after, true, |item| {
                    let (attr, name) = (file_attr(item.attr), OsStr::from_bytes(item.name));
                    r.add(attr.ino, item.cookie.0, name, &item.ttl, &attr, generation(item.attr))
                });
                r.ok();
            }
        );
    }

    fn releasedir(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        log_call!(request, "releasedir", ino, "handle={}", handle.0);
        self.fs.listings.close(HandleId(handle.0));
        log_result(request.unique().0, &Ok(()));
        reply.ok();
    }

    fn fsyncdir(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        log_call!(request, "fsyncdir", ino);
        serve!(self, request, reply, |fs| fs.sync_directory(Ino(ino.0)).await, done);
    }

    fn statfs(&self, request: &Request, ino: INodeNo, reply: ReplyStatfs) {
        log_call!(request, "statfs", ino);
        serve!(self, request, reply, |fs| fs.capacity.usage().await, |r, usage| {
            let [total, free] =
                [usage.total_bytes, usage.free_bytes].map(|b| b / u64::from(PAGE_BYTES));
            // Inodes are not set aside in advance: there is room for about one per free page.
            r.statfs(
                total,
                free,
                free,
                usage.inodes + free,
                free,
                PAGE_BYTES,
                MAX_NAME_BYTES as u32,
                PAGE_BYTES,
            );
        });
    }

    #[rustfmt::skip]
    fn setxattr(
        &self, request: &Request, ino: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32,
        reply: ReplyEmpty,
    ) {
        log_call!(request, "setxattr", ino, "name={name:?} len={} flags={flags}", value.len());
        let mode = match flags {
            0 => XattrMode::Either,
            libc::XATTR_CREATE => XattrMode::Create,
            libc::XATTR_REPLACE => XattrMode::Replace,
            _ => return invalid(request, reply),
        };
        let (caller, pair) = (caller(request), (convert::name(name), Bytes::copy_from_slice(value)));
        serve!(self, request, reply, |fs| fs.set_xattr(caller, Ino(ino.0), pair, mode).await, done);
    }

    fn getxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        size: u32,
        reply: ReplyXattr,
    ) {
        log_call!(request, "getxattr", ino, "name={name:?} size={size}");
        let name = convert::name(name);
        serve!(self, request, reply, |fs| fs.get_xattr(Ino(ino.0), name).await, xattr(size));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        log_call!(request, "listxattr", ino, "size={size}");
        let caller = caller(request);
        serve!(self, request, reply, |fs| fs.list_xattrs(caller, Ino(ino.0)).await, xattr(size));
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        log_call!(request, "removexattr", ino, "name={name:?}");
        let name = convert::name(name);
        serve!(self, request, reply, |fs| fs.remove_xattr(Ino(ino.0), name).await, done);
    }

    #[rustfmt::skip]
    fn getlk(
        &self, request: &Request, ino: INodeNo, handle: FileHandle, owner: LockOwner, start: u64,
        last: u64, kind: i32, pid: u32, reply: ReplyLock,
    ) {
        log_call!(request, "getlk", ino, "owner={} bytes={start}..={last} kind={kind}", owner.0);
        let lock = convert::lock(request, owner, start, last, kind, pid);
        serve!(self, request, reply, |fs| fs.test_lock(HandleId(handle.0), lock).await, |r, held| {
            let Some(held) = held else { return r.locked(start, last, libc::F_UNLCK, 0) };
            let kind = if held.kind == LockKind::Shared { libc::F_RDLCK } else { libc::F_WRLCK };
            r.locked(held.bytes.start, held.bytes.end - 1, kind, held.pid);
        });
    }

    #[rustfmt::skip]
    fn setlk(
        &self, request: &Request, ino: INodeNo, handle: FileHandle, owner: LockOwner, start: u64,
        last: u64, kind: i32, pid: u32, waits: bool, reply: ReplyEmpty,
    ) {
        log_call!(request, "setlk", ino, "owner={} bytes={start}..={last} kind={kind} waits={waits}", owner.0);
        let (handle, lock) = (HandleId(handle.0), convert::lock(request, owner, start, last, kind, pid));
        let limit = if waits { WaitLimit::Unlimited } else { WaitLimit::Timeout(self.fs.timeout) };
        serve!(self, request, reply, limit, |fs| fs.set_lock(handle, lock, waits).await, done);
    }

    #[rustfmt::skip]
    fn ioctl(
        &self, request: &Request, ino: INodeNo, _: FileHandle, _: IoctlFlags, command: u32,
        message: &[u8], _: u32, reply: ReplyIoctl,
    ) {
        log_call!(request, "ioctl", ino, "command={command:#x}");
        let asked = (command == IOCTL).then(|| postcard::from_bytes(message).ok()).flatten();
        let caller = caller(request);
        serve!(self, request, reply, |fs| control::answer(&fs, caller, asked).await, |r, message| r.ioctl(0, &message));
    }

    #[rustfmt::skip]
    fn fallocate(
        &self, request: &Request, ino: INodeNo, handle: FileHandle, offset: u64, len: u64, mode: i32,
        reply: ReplyEmpty,
    ) {
        log_call!(request, "fallocate", ino, "handle={} offset={offset} len={len} mode={mode:#x}", handle.0);
        serve!(self, request, reply, |fs| fs.allocate(HandleId(handle.0), offset, len, mode).await, done);
    }

    fn lseek(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        log_call!(request, "lseek", ino, "handle={} offset={offset} whence={whence}", handle.0);
        let handle = HandleId(handle.0);
        serve!(self, request, reply, |fs| fs.seek(handle, offset, whence).await, |r, found| r
            .offset(found as i64));
    }
}
