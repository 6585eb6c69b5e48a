//! Shared leases, under which a mount keeps what the leader has told it. They start at level 2.
//!
//! A lease is on an inode, its **key**. A directory's covers its names, its own attributes, and the
//! attributes and data of the files that have their only name in it. A file with several names is
//! its own key. Before a change, the leader recalls just the [`Item`]s that it touches.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::inode::{Attr, Name};
use super::namespace::{Cookie, FsResult, Listing, Renewed};
use super::room::Disks;
use crate::cluster::ids::{Ino, LeaseEpoch, RecallId, Sequence, SessionId};

/// A client relies on its leases for this long after sending a renewal that extended them.
pub const LEASE_VALIDITY: Duration = Duration::from_millis(1800);
/// The leader waits this long after such a renewal. The rest is for answers on their way to the kernel.
pub const LEASE_TIMEOUT: Duration = Duration::from_millis(1900);

/// What the leader can recall.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Item {
    /// Its attributes, and with them its data.
    Inode(Ino),
    /// What a name in this directory leads to, if anything.
    Name(Ino, Name),
    /// The whole lease, for another session's exclusive one. A holder that is using it keeps it.
    Lease(Ino),
    /// A directory that moves to another parent, and the name that it leaves. Every session is told.
    Move { ino: Ino, parent: Ino, name: Name },
}

/// The part of a renewal that is about leases. Repeating it changes nothing.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LeaseReport {
    /// From the latest [`LeaseNews`]. The leader ignores a report of another epoch.
    pub epoch: LeaseEpoch,
    /// Held since an earlier epoch.
    pub reclaimed: Vec<Ino>,
    /// Nothing is left to reclaim.
    pub is_reclaimed: bool,
    /// A grant to a call of this renewal's round, or a later one, stands.
    pub released: Vec<Ino>,
    /// The client no longer uses the items of the recalls up to this one, and has listed every
    /// file that it opened under them.
    pub received: RecallId,
    /// Those of them whose items its kernel may still have.
    pub unfinished: Vec<RecallId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LeaseNews {
    /// In a new one the leader knows of no lease. The client reclaims them, and may keep them if
    /// they are still valid when they are next extended.
    pub epoch: LeaseEpoch,
    /// Oldest first.
    pub recalls: Vec<(RecallId, Item)>,
    /// The leases are valid anew, once these recalls are taken in.
    pub is_extended: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RenewedV2 {
    pub renewed: Renewed,
    /// `None` below level 2.
    pub leases: Option<LeaseNews>,
    /// If they were asked for, and the leader has them.
    pub disks: Option<Disks>,
}

/// A session, and the number of its latest renewal.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Asker {
    pub session: SessionId,
    pub round: Sequence,
}

/// What a reply may be kept under. A recall can overtake it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    pub epoch: LeaseEpoch,
    /// The directory's lease covers the names in the reply.
    pub has_names: bool,
    /// For each of the reply's inodes in order, the key of the lease that covers it.
    pub keys: Vec<Option<Ino>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LookupV2 {
    pub asker: Asker,
    pub parent: Ino,
    pub name: Name,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetAttrV2 {
    pub asker: Asker,
    pub ino: Ino,
    /// It first recalls another session's exclusive lease on a file's directory. A call by path has
    /// done that on its way.
    pub recalls_directory: bool,
}

/// As [`super::namespace::Open`]. A file under a lease is opened for reading without it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OpenV2 {
    pub asker: Asker,
    pub ino: Ino,
    /// A truncate waits longer than a lease only for a session that has set this, or made the file.
    pub writes: bool,
}

/// The directory is the first of the reply's inodes. The reply's cookie is the last that it has given out.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadDirV2 {
    pub asker: Asker,
    pub ino: Ino,
    pub after: Cookie,
    /// The leader gives at most [`super::namespace::ReadDir::MAX_ENTRIES`].
    pub limit: u32,
}

/// Answered with a directory's parent, and its path from the root. A path that is too long lacks
/// its start, and so its first slash.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetPath {
    pub ino: Ino,
}

crate::calls! {
    GetPath => FsResult<(Ino, Bytes)>;
    LookupV2 => FsResult<(Option<Attr>, Grant)>;
    GetAttrV2 => FsResult<(Attr, Grant)>;
    OpenV2 => FsResult<(Attr, Grant)>;
    ReadDirV2 => FsResult<(Listing, Grant, Cookie)>;
}
