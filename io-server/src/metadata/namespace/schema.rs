//! The tables and their rows. Field and variant order is the stored format.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use ringfs_common::cluster::ids::{
    ChangeCount, DiskId, Generation, Ino, Sequence, ServerId, SessionId,
};
use ringfs_common::cluster::level::Level;
use ringfs_common::cluster::map::{
    Absence, ClusterMap, DeferredTruncates, DiskCount, FormerMember, Volume,
};
use ringfs_common::cluster::placement::{ChainId, Class};
use ringfs_common::wire::inode::{Attr, Name, Timestamp};
use ringfs_common::wire::namespace::{Cookie, HeldLock};
use serde::{Deserialize, Serialize};

use super::terms::TermMark;
use super::write_sets::WriteSet;
use crate::metadata::rows::Table;
use crate::metadata::stored::{Members, Position};

/// The active level, which is the format version of all other rows. Snapshots and backups carry it.
pub const LEVEL: Table<(), Level> = Table::new(b'V');
pub const HEADER: Table<(), Header> = Table::new(b'H');
pub const MAP: Table<(), ClusterMap> = Table::new(b'M');
/// Since level 2. By the term's complement.
pub const TERM_MARKS: Table<u64, TermMark> = Table::new(b'T');

/// By the code of the chain's class, and its slot. Since level 2.
pub const FORMER_MEMBERS: Table<(u64, u64), (ChainId, Vec<FormerMember>)> = Table::new(b'f');
/// Since level 2.
pub const DISKS: Table<(), BTreeMap<DiskId, DiskCount>> = Table::new(b'D');
/// Since level 2.
pub const VOLUMES: Table<(), BTreeMap<ServerId, Volume>> = Table::new(b'F');
/// Since level 2.
pub const MEMBER_DISKS: Table<(), BTreeMap<DiskId, BTreeMap<DiskId, ChangeCount>>> =
    Table::new(b'E');
/// Since level 2.
pub const ABSENCES: Table<(), BTreeMap<ServerId, Absence>> = Table::new(b'B');
/// Since level 2.
pub const DEFERRED_TRUNCATES: Table<(), Arc<DeferredTruncates>> = Table::new(b'Z');
/// The inodes that may have blocks past their size: from the one after a range to its first. Since level 2.
pub const OVERRUNS: Table<Ino, Ino> = Table::new(b'O');
pub const INODES: Table<Ino, Inode> = Table::new(b'i');
/// Directory entries by name, for lookups.
pub const NAMES: Table<(Ino, Name), (Ino, Cookie)> = Table::new(b'n');
/// The same entries by cookie, for listings.
pub const COOKIES: Table<(Ino, Cookie), (Ino, Name)> = Table::new(b'c');
/// The entries that point at an inode, apart from the one in [`Inode::primary_link`].
pub const HARD_LINKS: Table<(Ino, EntryRef), ()> = Table::new(b'b');
/// From the page after an extent to its first page, so that a forward scan finds any overlap.
pub const EXTENTS: Table<(Ino, u64), u64> = Table::new(b'e');
/// What is added to the keys of a file's extents, if anything. Since level 2.
pub const EXTENT_BASES: Table<Ino, u64> = Table::new(b'X');
/// The files that have extents below their base. Since level 2.
pub const RETIRED_EXTENTS: Table<Ino, ()> = Table::new(b'R');
/// The pages from `fallocate`, while some are unwritten. Since level 2.
pub const ALLOCATIONS: Table<Ino, Vec<Range<u64>>> = Table::new(b'A');
pub const SYMLINK_TARGETS: Table<Ino, Bytes> = Table::new(b't');
pub const XATTRS: Table<(Ino, Name), Bytes> = Table::new(b'x');
pub const LOCKS: Table<Ino, Vec<HeldLock>> = Table::new(b'l');

pub const SESSIONS: Table<SessionId, Session> = Table::new(b's');
pub const LIVE_SESSIONS: Table<SessionId, Access> = Table::new(b'a');
/// The encoded reply to a session's last batch.
pub const REPLIES: Table<SessionId, Bytes> = Table::new(b'r');
/// Where a session holds a lock or a lease, or queues for one.
pub const HELD_INODES: Table<(SessionId, Ino), ()> = Table::new(b'k');
/// Ended sessions that still have rows in [`HELD_INODES`]. Since level 2.
pub const STRAY_HOLDS: Table<SessionId, ()> = Table::new(b'h');
/// Since level 2.
pub const WRITE_SETS: Table<SessionId, WriteSet> = Table::new(b'p');
/// Leased files whose holder may have synced overwrites that it has not published.
pub const SOLITUDES: Table<Ino, ()> = Table::new(b'y');
/// Sessions in the order of their end, by [`EndReason`] and ticket.
pub const ENDED: Table<(u64, u64), SessionId> = Table::new(b'q');
/// The reserved ranges, by their first inode number.
pub const INO_RANGES: Table<Ino, ()> = Table::new(b'g');
/// One bit for each used number of a reserved range, by the range and the word's place in it.
pub const USED_INOS: Table<(Ino, u64), u64> = Table::new(b'u');

/// Inodes with no name, which a session may still have open.
pub const ORPHANS: Table<Ino, ()> = Table::new(b'o');
/// By ticket, so that a new delete always comes last.
pub const PENDING_DELETES: Table<u64, PendingDelete> = Table::new(b'd');
/// The files whose `cutting` is set.
pub const TRUNCATIONS: Table<Ino, Truncation> = Table::new(b'z');
/// The files that are changing their class.
pub const MOVES: Table<Ino, Move> = Table::new(b'w');
/// Those of them that have not been reversed, and that began at level 2 or later.
pub const REVERSALS: Table<Ino, Reversal> = Table::new(b'W');

/// An entry's directory, and its cookie there.
pub type EntryRef = (Ino, Cookie);

/// Changes with nearly every entry, so it lives in memory and is stored at each checkpoint.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    /// The last log entry that was applied.
    pub applied: Option<Position>,
    /// Raft's members, and the entry that set them.
    pub members: Option<(Position, Members)>,
    /// The start of the next range that a session can reserve.
    pub next_ino: Ino,
    pub counts: Counts,
    /// From an offline recovery until the other servers have been heard.
    pub recovery: Option<Recovery>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recovery {
    /// The servers that will not answer.
    pub lost: Vec<ServerId>,
    /// How far the namespace had come in its own era.
    pub source: Position,
    /// Go on even if another server has come further.
    pub discards_newer: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    pub inodes: u64,
    /// Regular files in each class, counting those whose blocks are still to be freed.
    pub files: BTreeMap<Class, u64>,
    /// Live ones.
    pub sessions: u32,
    /// Truncations started or changed. This count and those below only rise.
    pub truncates: u64,
    /// Inodes that have lost their last name.
    pub orphaned: u64,
    /// Moves that have become ready for copying.
    pub copies_due: u64,
    /// The next ticket in [`PENDING_DELETES`].
    pub deletes_queued: u64,
    /// The next ticket in [`ENDED`], for each [`EndReason`].
    pub ended_tickets: [u64; 2],
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inode {
    pub attr: Attr,
    /// `None` for the root and for an orphan.
    pub primary_link: Option<EntryRef>,
    /// The holder, then those who queue.
    pub lease_queue: Vec<SessionId>,
    /// When a program last chose the mtime.
    pub mtime_set_at: Option<Timestamp>,
    /// What its extended attributes count against their limit.
    pub xattr_bytes: u32,
    /// The length of the extent at page 0, which is most files' only one and so takes no row.
    pub leading_pages: u64,
    /// Made with no name, and never given one yet.
    pub is_tmpfile: bool,
    /// How many a directory has.
    pub entries: u64,
    /// That of a directory's newest entry.
    pub last_cookie: Cookie,
}

impl Inode {
    pub fn new(attr: Attr) -> Self {
        Self {
            attr,
            primary_link: None,
            lease_queue: Vec::new(),
            mtime_set_at: None,
            xattr_bytes: 0,
            leading_pages: 0,
            is_tmpfile: false,
            entries: 0,
            // The client gives 1 and 2 to "." and "..".
            last_cookie: Cookie(2),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Access {
    ReadOnly,
    ReadWrite,
}

/// Kept apart, so that many orderly unmounts cannot push out a session that may come back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum EndReason {
    Disconnected,
    Expired,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Session {
    pub access: Access,
    /// That of its last batch.
    pub sequence: Sequence,
    /// The first inode number of each range that it has reserved, oldest first.
    pub ranges: Vec<Ino>,
    /// Its key in [`ENDED`], unless it lives.
    pub ended: Option<(u64, u64)>,
}

/// A file's blocks in one class, which are still to be freed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PendingDelete {
    pub ino: Ino,
    pub class: Class,
    /// How far the blocks may reach.
    pub highest_size: u64,
}

/// A new generation that the file's writers must learn of, and what to trim once they have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Truncation {
    pub class: Class,
    /// The new one.
    pub generation: Generation,
    /// The file's new size.
    pub size: u64,
    /// How far its blocks may reach.
    pub highest_size: u64,
    /// The session that asked for it, and so knows of it already.
    pub by: Option<SessionId>,
    /// Set while the file moves from that class, whose blocks are trimmed too.
    pub former_class: Option<Class>,
    pub purpose: TruncationPurpose,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TruncationPurpose {
    Truncate,
    /// Only stops the writes to the former class.
    Move,
}

/// A change of class. It lasts until the old copies are gone, as a move back would lose its own
/// to their deletion.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Move {
    pub from: Class,
    pub to: Class,
    /// The one that the move started, which tells it from the file's other moves.
    pub generation: Generation,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reversal {
    Possible,
    /// The classes change places once the file's writers have stopped.
    Requested,
}
