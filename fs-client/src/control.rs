//! Remounts and unmounts, which ask the running client through an ioctl on its mount.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::process::Command;

use bytes::Bytes;
use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use rustix::fs::{CWD, Mode, OFlags, openat};
use rustix::mount::{OpenTreeFlags, open_tree};
use serde::{Deserialize, Serialize};

use crate::fuse::mount_entry;

/// Of a request, and of its reply.
const MESSAGE_BYTES: usize = 4096;
/// One program may talk to a client of another release, so the messages only ever gain variants.
pub(crate) const IOCTL: u32 = nix::request_code_readwrite!(0xd5, 1, MESSAGE_BYTES) as u32;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    /// Sends every change, and fails for a loss that no program has been told of.
    Sync,
    /// A trial changes nothing, and is answered with the flags for mount(2).
    Remount { list: String, is_trial: bool },
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Reply {
    Done,
    KernelFlags(libc::c_ulong),
    Failed(String),
}

impl Reply {
    pub(crate) fn encode(&self) -> Bytes {
        let bytes = postcard::to_stdvec(self).expect("plain data");
        match bytes.len() <= MESSAGE_BYTES {
            true => bytes.into(),
            false => Self::Failed("the options are too long".into()).encode(),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ControlError {
    #[error("ringfs is not mounted on {0:?}: give its mount point")]
    NotMounted(PathBuf),
    #[error("cannot remount {path:?}: {cause}")]
    Remount { path: PathBuf, cause: String },
    #[error("cannot unmount {path:?}: {cause}")]
    Unmount { path: PathBuf, cause: String },
    #[error("changes to {path:?} that were not synced may be lost: {cause}")]
    Unsent { path: PathBuf, cause: String },
}

fn ask(root: &File, request: &Request) -> io::Result<Reply> {
    let mut message = [0; MESSAGE_BYTES];
    postcard::to_slice(request, &mut message).map_err(|_| Errno::E2BIG)?;
    // SAFETY: the buffer has the size that the request's number gives.
    Errno::result(unsafe { libc::ioctl(root.as_raw_fd(), IOCTL as _, message.as_mut_ptr()) })?;
    match postcard::from_bytes(&message).map_err(io::Error::other)? {
        Reply::Failed(cause) => Err(io::Error::other(cause.replace(char::is_control, " "))),
        reply => Ok(reply),
    }
}

/// It leaves the mount point itself alone where it can, as its client may be dead.
fn find_mount(path: &Path) -> Result<PathBuf, ControlError> {
    let is_ours = |path: &PathBuf| mount_entry(path).is_some_and(|it| it.kind == "fuse.ringfs");
    let absolute = std::path::absolute(path).ok().map(|it| it.components().collect());
    let found = absolute.filter(is_ours).or_else(|| path.canonicalize().ok().filter(is_ours));
    found.ok_or_else(|| ControlError::NotMounted(path.into()))
}

/// Changes the options in `list`, and keeps the others.
pub fn remount(path: &Path, list: &str) -> Result<(), ControlError> {
    let path = find_mount(path)?;
    let attempt = || {
        let root = File::open(&path)?;
        let request = |is_trial| Request::Remount { list: list.into(), is_trial };
        let Reply::KernelFlags(flags) = ask(&root, &request(true))? else {
            return Err(io::Error::from(Errno::EPROTO));
        };
        let present = mount_entry(&path).ok_or(Errno::ENOENT)?.options;
        let flags = checked_flags(MsFlags::from_bits_truncate(flags), &present, list);
        set_kernel_flags(&path, flags)?;
        ask(&root, &request(false))?;
        Ok((root, flags))
    };
    let (root, flags) = attempt().map_err(|cause| {
        let cause = match cause.raw_os_error() {
            Some(libc::ENOTTY) => "an earlier release has mounted it: unmount it first".into(),
            Some(libc::EBUSY) => "a file is open for writing: end the programs that use it".into(),
            _ => cause.to_string(),
        };
        ControlError::Remount { path: path.clone(), cause }
    })?;
    if flags.contains(MsFlags::MS_RDONLY) { sync(&path, Ok(root)) } else { Ok(()) }
}

/// Any user can mount something under our name, so its answer lifts no guard that `list` does not.
fn checked_flags(answer: MsFlags, present: &str, list: &str) -> MsFlags {
    let guards =
        [("suid", MsFlags::MS_NOSUID), ("dev", MsFlags::MS_NODEV), ("exec", MsFlags::MS_NOEXEC)];
    let times = MsFlags::MS_NOATIME | MsFlags::MS_RELATIME | MsFlags::MS_STRICTATIME;
    let others = MsFlags::MS_NODIRATIME | MsFlags::MS_LAZYTIME | MsFlags::MS_SYNCHRONOUS;
    let mut flags = answer & (MsFlags::MS_RDONLY | times | others);
    for (name, flag) in guards {
        let words = present.split(',').chain(list.split(','));
        let last = words.rev().find(|&it| it == name || it.strip_prefix("no") == Some(name));
        flags.set(flag, last.is_some_and(|it| it != name));
    }
    flags
}

pub(crate) fn set_kernel_flags(path: &Path, flags: MsFlags) -> io::Result<()> {
    Ok(mount(None::<&str>, path, None::<&str>, flags | MsFlags::MS_REMOUNT, None::<&str>)?)
}

fn sync(path: &Path, root: io::Result<File>) -> Result<(), ControlError> {
    let Err(cause) = root.and_then(|root| ask(&root, &Request::Sync)) else { return Ok(()) };
    let remark = match cause.raw_os_error() {
        Some(libc::ENOTCONN) => "had died: what was not synced may be lost",
        Some(libc::EACCES) => "is another user's, so this does not wait for it",
        Some(libc::ENOTTY) => "is of an earlier release, so this does not wait for it",
        _ => return Err(ControlError::Unsent { path: path.into(), cause: cause.to_string() }),
    };
    log::warn!("the client of {path:?} {remark}");
    Ok(())
}

#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unmount {
    /// Returns once the servers have every change.
    Wait,
    /// Open files go on working, and the client ends after the last.
    Lazy,
    /// Calls that are under way fail.
    Force,
}

pub fn unmount(path: &Path, how: Unmount) -> Result<(), ControlError> {
    let path = find_mount(path)?;
    if how != Unmount::Wait {
        return detach(&path, how);
    }
    // A second mount, which nobody sees, keeps the client in reach once no program can write.
    let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
    match open_tree(CWD, &path, flags) {
        Ok(hidden) => detach(&path, how).and_then(|()| sync(&path, open_root(&hidden))),
        // That needs root.
        Err(_) => {
            let synced = sync(&path, File::open(&path));
            detach(&path, how).and(synced)
        }
    }
}

fn open_root(mount: &OwnedFd) -> io::Result<File> {
    Ok(openat(mount, ".", OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty())?.into())
}

pub(crate) fn detach(path: &Path, how: Unmount) -> Result<(), ControlError> {
    let (flags, option) = match how {
        Unmount::Wait => (MntFlags::empty(), "-u"),
        Unmount::Lazy => (MntFlags::MNT_DETACH, "-uz"),
        Unmount::Force => (MntFlags::MNT_FORCE, "-u"),
    };
    let cause = match umount2(path, flags) {
        Ok(()) => return Ok(()),
        Err(Errno::EPERM) => match Command::new("fusermount3").arg(option).arg(path).output() {
            Ok(output) if output.status.success() => return Ok(()),
            Ok(output) => String::from_utf8_lossy(&output.stderr).trim().escape_debug().to_string(),
            Err(cause) => format!("cannot run fusermount3: {cause}"),
        },
        Err(Errno::EBUSY) => "target is busy: end the programs that use it".into(),
        Err(cause) => cause.to_string(),
    };
    Err(ControlError::Unmount { path: path.into(), cause })
}
