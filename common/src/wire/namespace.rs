//! Calls on the namespace. The leader answers them all.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::inode::{Attr, Name, NewInode, Timestamp};
use super::lease::{LeaseReport, RenewedV2};
use crate::cluster::ids::{Generation, Ino, Sequence, SessionId, Version, WaitId};
use crate::cluster::level::Level;
use crate::cluster::placement::Class;
#[doc(hidden)]
pub use crate::deprecated::wire_namespace::*;

/// A session that a leader has not heard from for this long loses its locks, leases and open files.
pub const SESSION_TIMEOUT: Duration = Duration::from_secs(12);
/// A client relies on its session for this long after sending a `Renew` that succeeded.
pub const SESSION_VALIDITY: Duration = Duration::from_secs(8);
/// The longest that the leader holds a `Renew`, an `AwaitInode`, or a query that meets a lease.
/// Twice this must stay under the second in which open descriptors see other clients' changes.
pub const LONG_POLL_LIMIT: Duration = Duration::from_millis(400);
pub const MAX_BATCH_OPERATIONS: usize = 512;
/// An encoded `Submit` must fit in one message between servers, with room to spare.
pub const MAX_BATCH_BYTES: usize = 3 << 20;
/// Byte ranges that may be locked in one file. Each change of a lock rewrites them all.
pub const MAX_LOCKS_PER_FILE: usize = 8192;
/// Only a session's latest ranges stay good, so that numbers it skipped do not pile up.
pub const MAX_INODE_RANGES: usize = 64;
/// How many inode numbers `ReserveInodes` gives.
pub const INODE_RANGE: u64 = 1 << 14;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum FsError {
    #[error("no such entry")]
    NotFound,
    #[error("the inode no longer exists")]
    Stale,
    #[error("the name exists")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("invalid argument")]
    Invalid,
    #[error("the name is too long")]
    NameTooLong,
    #[error("too many links")]
    TooManyLinks,
    #[error("the file would be too large")]
    FileTooLarge,
    #[error("not permitted")]
    NotPermitted,
    #[error("access denied")]
    AccessDenied,
    #[error("the credential is read-only")]
    ReadOnly,
    #[error("no such attribute")]
    NoAttribute,
    #[error("the attribute is too large")]
    AttributeTooLarge,
    #[error("no space is left")]
    NoSpace,
    #[error("another owner holds a conflicting lock")]
    Locked,
    #[error("too many locks")]
    TooManyLocks,
    #[error("the file was truncated after these writes were made")]
    OldGeneration,
    /// Nothing was done. `AwaitInode` on this inode, then try again.
    #[error("inode {0} is leased to another client, or is being truncated")]
    Busy(Ino),
}

pub type FsResult<T> = Result<T, FsError>;

/// A session has one batch in flight. The namespace keeps the results of its last one, and answers
/// a repeat with them. A batch with an older sequence is `Malformed`.
///
/// A session that is unknown or has expired gets `SessionExpired`, unless the batch repeats its last
/// one or starts with `Connect`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Submit {
    pub session: SessionId,
    pub sequence: Sequence,
    /// The number of the session's latest [`Renew`]. Files that the batch makes count as open until
    /// a later one leaves them out.
    pub round: Sequence,
    /// Run in order. One that fails changes nothing, and does not stop the rest.
    pub operations: Vec<TimedOperation>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TimedOperation {
    /// When the program made the call. Applying the log never reads a clock.
    pub at: Timestamp,
    pub operation: Operation,
}

/// An operation is `Busy` if another session leases a directory whose entries or attributes it
/// would read or change. From level 2 that includes the attributes of the files in it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Operation {
    /// Starts the session, or starts it again after it expired.
    Connect,
    /// Ends the session as its expiry would.
    Disconnect,
    /// Answered with `Outcome::Inodes`. The numbers stay good after the session expires.
    ReserveInodes,
    /// With no name it makes an unlinked file, as `O_TMPFILE` does.
    Create {
        parent: Ino,
        name: Option<Name>,
        new: NewInode,
    },
    Link {
        ino: Ino,
        parent: Ino,
        name: Name,
    },
    /// With `expect`, it is `NotFound` unless the name points at that inode.
    Unlink {
        parent: Ino,
        name: Name,
        expect: Option<Ino>,
    },
    RemoveDirectory {
        parent: Ino,
        name: Name,
    },
    Rename {
        parent: Ino,
        name: Name,
        new_parent: Ino,
        new_name: Name,
        mode: RenameMode,
    },
    /// A size starts a new generation and sets `cutting`; it is `Busy` while the file is `cutting`.
    /// The caller has no write to the file in flight.
    SetAttr {
        ino: Ino,
        change: AttrChange,
    },
    Publish(Publish),
    /// POSIX ACLs are the attributes that the kernel names, in its encoding; the mode follows them.
    SetXattr {
        ino: Ino,
        name: Name,
        value: Bytes,
        mode: XattrMode,
        clear_setgid: bool,
    },
    RemoveXattr {
        ino: Ino,
        name: Name,
    },
    /// Sets or clears the class that a directory hands down.
    SetDirectoryClass {
        ino: Ino,
        class: Option<Class>,
    },
    /// Takes, changes or (with no kind) drops a byte-range lock. A conflict is `Locked`.
    Lock {
        ino: Ino,
        owner: LockOwner,
        bytes: Range<u64>,
        kind: Option<LockKind>,
        pid: u32,
    },
    /// Takes the inode's exclusive lease: the right to queue a directory's changes, or to append to
    /// a file and, from level 2, to grant its locks. A directory that others keep under shared
    /// leases is `Stale`. If another session has it, the result is `Busy`. For a file the caller then
    /// queues, and the lease passes to the first in the queue on its release; asking again succeeds.
    Acquire {
        ino: Ino,
    },
    /// Gives up the lease, or the place in its queue. Succeeds if the session has neither.
    Release {
        ino: Ino,
    },
    /// Starts moving a file to another class. That starts a new generation and sets `cutting` until
    /// every writer has learnt of it, but trims nothing, and late publishes count in full. It is
    /// `Busy` while the file is `cutting`, or an earlier move has not dropped its old copies yet,
    /// or the file has left the generation for which [`ClearClass`] answered.
    SetFileClass {
        ino: Ino,
        class: Class,
        cleared: Generation,
    },
    /// Takes a file's lease, if it is free, such that other sessions recall it to open the file.
    /// From level 2 they do so for its attributes too.
    AcquireSolitude {
        ino: Ino,
    },
    /// As `Rename`, and makes `whiteout` under the name that is left.
    RenameWithWhiteout {
        parent: Ino,
        name: Name,
        new_parent: Ino,
        new_name: Name,
        mode: RenameMode,
        whiteout: NewInode,
    },
    /// Sets atime to the operation's time, and leaves ctime alone.
    MarkAccessed {
        ino: Ino,
    },
    /// Counts these pages as the file's, though they hold no data. They may overlap at most
    /// [`GetExtents::MAX_EXTENTS`] extents. It is `Busy` while the file is `cutting`.
    Allocate {
        ino: Ino,
        pages: Range<u64>,
    },
    /// Since level 2. A write has failed, so the file may have blocks past its size.
    MarkOverrun {
        ino: Ino,
    },
}

impl Operation {
    /// Below this level it is `Invalid`, and a leader of protocol 1 cannot read its batch.
    pub fn since(&self) -> Level {
        match self {
            Self::RenameWithWhiteout { .. }
            | Self::MarkAccessed { .. }
            | Self::Allocate { .. }
            | Self::MarkOverrun { .. } => Level(2),
            _ => Level::FIRST,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum XattrMode {
    Either,
    Create,
    Replace,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct AttrChange {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Timestamp>,
    pub mtime: Option<Timestamp>,
    /// Clears setuid, and setgid if the group may execute.
    pub clear_privileges: bool,
}

/// Makes writes known, after they are on their chains.
///
/// While the file is `cutting`, one from the generation before is clipped to the new size and
/// leaves the times alone. Any other from an old generation is `OldGeneration`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Publish {
    pub ino: Ino,
    pub generation: Generation,
    /// The size becomes at least this.
    pub size: u64,
    /// The time of the last write. It is ignored if mtime was set by hand after that time.
    pub mtime: Timestamp,
    /// Pages that became holes; applied before `written`.
    pub punched: Vec<Range<u64>>,
    /// Pages that now hold data.
    pub written: Vec<Range<u64>>,
}

/// The kernel's name for a process's or a descriptor's locks, unique within one session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LockOwner(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LockKind {
    Shared,
    Exclusive,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HeldLock {
    pub session: SessionId,
    pub owner: LockOwner,
    pub bytes: Range<u64>,
    pub kind: LockKind,
    pub pid: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// Every inode that the operation changed, as it is now. The one that it is about comes first:
    /// the one made, linked, unlinked, moved, locked or leased. Empty where there is none.
    Attrs(Vec<Attr>),
    Inodes(Range<u64>),
}

/// Keeps a session alive, says which files it has open, and fetches what has changed. A client always has one
/// in flight. The leader holds it for up to [`LONG_POLL_LIMIT`], but answers at once if it has a recall that
/// the last reply lacked, or needs a fresh report to finish a truncate.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Renew {
    pub session: SessionId,
    /// Numbers the session's renewals.
    pub round: Sequence,
    /// A file is listed from before its `Open` or `Create` is sent until its last write is published.
    pub open: Vec<OpenFile>,
}

/// As [`Renew`], with only the changes to the list of open files. The reply is `None` if the leader
/// lacks the list of round `base`.
///
/// The client lists a file again after each reply that has it as changed, and opens with `OpenV2`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RenewV2 {
    /// With the files that are new to the list, or listed again.
    pub renew: Renew,
    /// The round whose list this changes. Without one it starts a new list.
    pub base: Option<Sequence>,
    pub closed: Vec<Ino>,
    /// No change was left for the next renewal. Otherwise the leader answers at once.
    pub is_complete: bool,
    pub leases: LeaseReport,
    pub wants_disks: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OpenFile {
    pub ino: Ino,
    /// The newest that the client knows.
    pub version: Version,
    /// The client has no write of an earlier generation in flight, and will send none.
    pub generation: Generation,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Renewed {
    /// Open files whose version or generation is newer than the one listed.
    pub changed: Vec<Attr>,
    /// Leases that others are waiting for. The client sends what it has queued, then `Release`.
    pub recalls: Vec<Ino>,
}

/// A directory entry that the kernel may have followed from its cache. Only mounts of protocol 1,
/// which have no shared leases, send any.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Step {
    pub parent: Ino,
    pub name: Name,
    pub child: Ino,
}

/// The reply to a query that names the entries by which it reached its inode.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Checked<T> {
    Current(T),
    /// These steps, by position, no longer hold.
    Moved(Vec<u32>),
}

// A query about a directory that another session leases recalls the lease, waits up to `LONG_POLL_LIMIT`
// for it, and is then `Busy`. A step counts as such a query only where its child is not a
// directory: directories are never moved or removed from a client's queue.

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lookup {
    pub session: SessionId,
    pub parent: Ino,
    pub name: Name,
    pub via: Vec<Step>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetAttr {
    pub session: SessionId,
    pub ino: Ino,
}

/// Counts the file as open in this session until a `Renew` of a later round leaves it out, as
/// `Create` does. An unlinked file is `Stale` once the leader has found it open nowhere.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Open {
    pub session: SessionId,
    /// The last round that the client had listed when it counted the file as open.
    pub round: Sequence,
    pub ino: Ino,
    pub via: Vec<Step>,
}

/// An entry's place in its directory. It rises with each new entry, starting above 2, and an entry
/// keeps it when a rename replaces its inode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Cookie(pub u64);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadDir {
    pub session: SessionId,
    pub ino: Ino,
    pub after: Cookie,
    /// The leader gives at most [`ReadDir::MAX_ENTRIES`].
    pub limit: u32,
    pub via: Vec<Step>,
}

impl ReadDir {
    pub const MAX_ENTRIES: u32 = 2048;
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub cookie: Cookie,
    pub name: Name,
    /// For a directory that another session leases, this may lag behind that session's queue.
    pub attr: Attr,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    pub directory: Attr,
    pub parent: Ino,
    pub entries: Vec<Entry>,
    pub is_last: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadLink {
    pub ino: Ino,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetXattr {
    pub ino: Ino,
    pub name: Name,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListXattrs {
    pub ino: Ino,
}

/// Which of these pages hold published data: the first `limit` extents, clipped to `pages`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetExtents {
    pub ino: Ino,
    pub pages: Range<u64>,
    /// The leader gives at most [`GetExtents::MAX_EXTENTS`].
    pub limit: u32,
}

impl GetExtents {
    pub const MAX_EXTENTS: u32 = 4096;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Extents {
    pub attr: Attr,
    pub written: Vec<Range<u64>>,
}

/// Finds a lock that would stand in the way of this one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TestLock {
    pub ino: Ino,
    pub wanted: HeldLock,
}

/// Says that a program still waits for this lock. The client repeats it after each [`AwaitInode`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LockWait {
    pub ino: Ino,
    pub wanted: HeldLock,
    pub id: WaitId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum WaitState {
    Free,
    Blocked,
    /// This wait has closed a cycle of owners that wait for each other.
    Deadlocked,
}

/// Waits up to [`LONG_POLL_LIMIT`] for an obstacle to go. The reply is the inode, whether it has gone or not.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AwaitInode {
    pub session: SessionId,
    pub ino: Ino,
    pub obstacle: WaitReason,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum WaitReason {
    /// Another session's lease, which this call recalls, or `cutting`.
    Busy,
    /// Only the fence of a truncate or a change of class, which `Attr::cutting` marks.
    Cut,
    /// A lock that conflicts with this one.
    Lock(HeldLock),
}

/// Whether no other session can have the file open. Only mounts of protocol 1 ask.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct IsAlone {
    pub session: SessionId,
    pub ino: Ino,
}

/// Frees what an outage or a restore has left of a file in a class that it is about to move to.
/// The reply is the file's generation, or `None` while the class cannot be cleared.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ClearClass {
    pub ino: Ino,
    pub class: Class,
}

/// For the scrub: who owns these inodes' blocks. The reply is in the same order.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DescribeFiles {
    pub inos: Vec<Ino>,
    pub with_paths: bool,
}

impl DescribeFiles {
    pub const MAX_FILES: usize = 8192;
    pub const MAX_FILES_WITH_PATHS: usize = 512;
    /// A longer path loses its start, and with it the leading slash.
    pub const MAX_PATH_BYTES: usize = 4096;
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ownership {
    /// The path is empty if it was not asked for, or the file is unlinked.
    File { attr: Attr, path: Bytes },
    /// No such inode, but a session that may still make it has reserved the number.
    Reserved,
    /// No such inode, now or ever again.
    Nobody,
}

/// For the scrub: the first few inodes from this number on, in order.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListInodes {
    pub from: Ino,
}

crate::calls! {
    Submit => Vec<FsResult<Outcome>>;
    Renew => Renewed;
    RenewV2 => Option<RenewedV2>;
    Lookup => FsResult<Checked<Option<Attr>>>;
    GetAttr => FsResult<Attr>;
    Open => FsResult<Checked<Attr>>;
    ReadDir => FsResult<Checked<Listing>>;
    ReadLink => FsResult<Bytes>;
    GetXattr => FsResult<Bytes>;
    ListXattrs => FsResult<Vec<Name>>;
    GetExtents => FsResult<Extents>;
    TestLock => FsResult<Option<HeldLock>>;
    LockWait => FsResult<WaitState>;
    AwaitInode => FsResult<Attr>;
    IsAlone => bool;
    ClearClass => FsResult<Option<Generation>>;
    DescribeFiles => Vec<Ownership>;
    ListInodes => Vec<Attr>;
}
