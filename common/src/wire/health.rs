//! Calls about what would survive, what is damaged, and which files that concerns.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::inode::{Attr, Timestamp};
use crate::cluster::ids::{BlockIndex, Ino, ServerId, Slot, Term};
use crate::cluster::placement::{BlockKey, ChainId, Class, SLOTS};

/// Any server answers from memory, with or without a leader.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetVoters;

/// Raft's members, as one server knows them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct VoterView {
    /// Empty if the server holds no namespace.
    pub voters: Vec<ServerId>,
    /// Whether it is one of them, with the disk that it has now.
    pub votes: bool,
    /// The term and the index of its last entry. The higher, the newer its namespace.
    pub last_entry: (Term, u64),
    /// A leader has answered it just now.
    pub has_leader: bool,
    /// Only from the leader: the voters that could not help it to commit now.
    pub lagging: Vec<ServerId>,
}

/// Any server answers from memory. The reply names no user's file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetDamage;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct KnownDamage {
    /// This server's copies that are damaged, and that it could not repair.
    pub copies: Vec<BlockKey>,
    /// One missing block of each file that is known to lack any.
    pub missing: Vec<BlockKey>,
    /// Chains that once lost data, and for which `missing` leaves out no file.
    pub checked_losses: Vec<ChainId>,
    /// The end of this server's last pass that met every copy.
    pub last_scrub: Option<Timestamp>,
}

/// Asks the leader for the next few files that have a written block in one of these chains.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FindFiles {
    pub from: FilePosition,
    pub chains: BTreeSet<ChainId>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FilePosition {
    pub ino: Ino,
    pub block: BlockIndex,
}

/// It may be empty before the end. A file with many extents may go on in the next reply.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct FoundFiles {
    pub files: Vec<FileBlocks>,
    pub next: Option<FilePosition>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FileBlocks {
    pub attr: Attr,
    /// As [`super::namespace::Ownership::File`] has it.
    pub path: Bytes,
    /// The written blocks, whatever their chains. They ascend, and do not overlap.
    pub blocks: Vec<Range<u64>>,
}

/// The slots that a run of a file's blocks is in, each with how many of them it has.
pub fn slots_of(ino: Ino, blocks: &Range<u64>) -> impl Iterator<Item = (Slot, u64)> + use<> {
    let (end, slots) = (blocks.end, u64::from(SLOTS));
    blocks.clone().take(SLOTS.into()).map(move |index| {
        // The slot is the same in every class.
        let key = BlockKey { class: Class::Depth(1), ino, index: BlockIndex(index) };
        (key.chain().slot, (end - index).div_ceil(slots))
    })
}

/// Asks a server which of these blocks do not exist. It must serve reads in all their chains.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FindMissing {
    pub blocks: Vec<BlockKey>,
}

impl FindMissing {
    pub const MAX_BLOCKS: usize = 4096;
}

/// From a client whose read found a written block gone. The server sees for itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReportLost {
    pub key: BlockKey,
}

crate::calls! {
    GetVoters => VoterView;
    GetDamage => KnownDamage;
    FindFiles => FoundFiles;
    FindMissing => Vec<BlockKey>;
    ReportLost => ();
}
