//! Inodes as clients see them, and the limits on them.

use std::time::{SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::cluster::ids::{Generation, Ino, Version};
use crate::cluster::placement::Class;
use crate::util::buffer::PAGE_BYTES;

pub const MAX_NAME_BYTES: usize = 255;
pub const MAX_SYMLINK_BYTES: usize = 4095;
/// 1 EiB, which leaves room to add to an offset without overflow.
pub const MAX_FILE_BYTES: u64 = 1 << 60;
/// As on ext4. Subdirectories do not count against it.
pub const MAX_LINKS: u32 = 65_000;
/// The kernel's own limit for one value.
pub const MAX_XATTR_VALUE_BYTES: usize = 64 << 10;
/// Names and values of one inode together.
pub const MAX_XATTR_TOTAL_BYTES: usize = 256 << 10;

/// The name of a directory entry or an extended attribute: bytes, not always UTF-8.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Name(pub Bytes);

impl From<&[u8]> for Name {
    fn from(bytes: &[u8]) -> Self {
        Self(Bytes::copy_from_slice(bytes))
    }
}

impl std::fmt::Debug for Name {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "\"{}\"", self.0.escape_ascii())
    }
}

/// Wall-clock time, for people. Nothing about freshness depends on it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timestamp {
    pub seconds: i64,
    pub nanoseconds: u32,
}

impl Timestamp {
    pub fn now() -> Self {
        let since = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Self { seconds: since.as_secs() as i64, nanoseconds: since.subsec_nanos() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attr {
    pub ino: Ino,
    pub kind: Kind,
    /// The permission, setuid, setgid and sticky bits.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    /// Of a device file. A regular one has [`Self::unwritten_pages`] here, where version 1 ignores it.
    pub device: u32,
    pub size: u64,
    /// How many pages the file's extents cover.
    pub pages: u64,
    pub atime: Timestamp,
    pub mtime: Timestamp,
    pub ctime: Timestamp,
    pub btime: Timestamp,
    /// A file's class, or the class that a directory hands to what is made in it.
    pub class: Option<Class>,
    /// Blocks refuse writes that were made under an earlier one.
    pub generation: Generation,
    /// A truncate or a change of class has fenced the file: nothing may be written until it is done.
    pub cutting: bool,
    /// Rises with every change to the inode, or to a directory's entries.
    pub version: Version,
    /// Rises by exactly one with each `Publish` and each `SetAttr` that has a size, so a client can
    /// tell whether anyone but itself has changed the contents.
    pub data_version: Version,
    pub has_xattrs: bool,
    /// Set while a file moves to `class`: a block that `class` lacks may still be in this one.
    pub former_class: Option<Class>,
}

/// What the caller chooses about a new inode.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NewInode {
    /// From a range that the session has reserved.
    pub ino: Ino,
    pub kind: Kind,
    pub mode: u16,
    /// Applies unless the directory has a default ACL.
    pub umask: u16,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    /// Empty unless it is a symlink.
    pub target: Bytes,
    /// The mount's class, for a file whose directory has none.
    pub class: Class,
}

impl Attr {
    /// The inode that `new` makes in this directory, leaving default ACLs aside. Clients that hold
    /// the directory's lease and the namespace both call this, so they agree.
    pub fn child(&self, new: &NewInode, now: Timestamp) -> Self {
        let setgid = self.mode & libc::S_ISGID as u16;
        let is_directory = new.kind == Kind::Directory;
        Self {
            ino: new.ino,
            kind: new.kind,
            mode: (new.mode & 0o7777 & !new.umask) | if is_directory { setgid } else { 0 },
            uid: new.uid,
            gid: if setgid == 0 { new.gid } else { self.gid },
            links: if is_directory { 2 } else { 1 },
            device: new.device,
            size: if is_directory { PAGE_BYTES.into() } else { new.target.len() as u64 },
            pages: 0,
            atime: now,
            mtime: now,
            ctime: now,
            btime: now,
            class: match new.kind {
                Kind::File => self.class.or(Some(new.class)),
                Kind::Directory => self.class,
                _ => None,
            },
            generation: Generation(0),
            cutting: false,
            version: Version(0),
            data_version: Version(0),
            has_xattrs: false,
            former_class: None,
        }
    }

    /// How many pages `fallocate` has given the file that hold no data yet.
    pub fn unwritten_pages(&self) -> u64 {
        if self.kind == Kind::File { self.device.into() } else { 0 }
    }

    /// For a regular file.
    pub fn set_unwritten_pages(&mut self, count: u32) {
        self.device = count;
    }

    /// The classes in which the file's blocks may be.
    pub fn classes(&self) -> impl Iterator<Item = Class> + use<> {
        self.former_class.into_iter().chain(self.class)
    }

    /// For a class that the file does not use: its blocks there from before this generation are
    /// left-overs. A move to that class would start this generation, so its blocks are spared.
    pub fn leftovers_before(&self, class: Class) -> Option<Generation> {
        self.classes().all(|used| used != class).then(|| self.generation.next())
    }

    /// Whether the file has no holes, so that a missing block can only be a lost one.
    pub fn is_dense(&self) -> bool {
        self.pages >= self.size.div_ceil(PAGE_BYTES.into())
    }
}
