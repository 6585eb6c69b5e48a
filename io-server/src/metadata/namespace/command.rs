//! What a log entry can say. Variant order is the stored format.

use std::sync::Arc;

use bytes::Bytes;
use ringfs_common::cluster::ids::{Ino, SessionId, Term};
use ringfs_common::cluster::level::Level;
use ringfs_common::cluster::map::{ClusterMap, MapChange, RecordChange};
use ringfs_common::wire::Error;
use ringfs_common::wire::inode::Timestamp;
use ringfs_common::wire::namespace::Submit;
use serde::{Deserialize, Serialize};

use super::schema::{Access, Move, Truncation};
use super::shortage::Shortage;
use super::write_sets::Narrowing;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Command {
    /// A client's batch of operations.
    Submit(Access, Submit),
    /// Rests on what one leader knew, so it counts only in an entry of that leader's term.
    Leader(Term, LeaderCommand),
    /// Since level 2.
    SubmitWithoutRoom(Access, Submit, Shortage),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum LeaderCommand {
    /// Makes the root directory, unless the cluster has a map already.
    Bootstrap {
        map: Arc<ClusterMap>,
        uid: u32,
        gid: u32,
        at: Timestamp,
    },
    ChangeMap(MapChange),
    Expire(Vec<SessionId>),
    /// No session has these orphans open.
    RemoveOrphans(Vec<Ino>),
    /// The blocks of the pending deletes with these tickets are gone.
    FinishDeletes(Vec<u64>),
    FinishTruncations(Vec<(Ino, Truncation)>),
    /// Ends a recovery, with the first map of the new era.
    Resume(Arc<ClusterMap>),
    /// The new class has every block of these files.
    FinishCopies(Vec<(Ino, Move)>),
    /// Some of them. It is repeated until none is left.
    DropStrayExtents(Vec<Ino>),
    /// Since level 2. Every server's data folder is at this level already.
    RaiseLevel(Level),
    /// Since level 2. A random number for this term.
    MarkTerm(u64),
    /// Since level 2.
    ChangeRecords(RecordChange),
    /// Since level 2. Some of them. It is repeated until none is left.
    ReleaseStrayHolds,
    /// Since level 2. The session opens the file for writing.
    AddToWriteSet(SessionId, Ino),
    /// Since level 2.
    NarrowWriteSets(Vec<Narrowing>),
    /// Since level 2. A mount of protocol 1 may write.
    MarkAllOverrun,
    /// Since level 2. Some of them. It is repeated until none is left.
    DropRetiredExtents,
}

#[derive(Debug)]
pub enum Applied {
    Done,
    Failed(Error),
    Map(Arc<ClusterMap>),
    Batch {
        /// Encoded, as the client is to get it.
        reply: Bytes,
        /// The inodes whose leases stood in the way, for the leader to recall.
        busy: Vec<Ino>,
    },
}
