//! Calls on blocks. Each names the epoch of its chain, and a member refuses any other.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Error;
use crate::cluster::ids::{
    BlockIndex, Epoch, ForwardNumber, Generation, Ino, Sequence, ServerId, SessionId, Term,
};
use crate::cluster::map::DeferredTruncates;
use crate::cluster::placement::{BlockKey, ChainId, Class};
#[doc(hidden)]
pub use crate::deprecated::wire_block::*;

/// A block's version. A head never gives the same stamp twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Stamp {
    pub epoch: Epoch,
    pub counter: u64,
}

/// The same for every attempt at one write. A session sends one write to a block at a time, each
/// with a higher sequence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WriteId {
    pub session: SessionId,
    pub sequence: Sequence,
}

/// What is stored and replicated with a block's pages.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlockState {
    pub stamp: Stamp,
    /// Of its latest write or truncate. It refuses writes from an earlier one.
    pub generation: Generation,
    /// The last write of each of the latest writers, newest first.
    pub writers: Vec<WriteId>,
}

/// The checksum of one page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PageSum(#[serde(with = "postcard::fixint::le")] pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Page {
    Hole,
    /// Its bytes match this checksum.
    Sound(PageSum),
    /// Its bytes should have this checksum, and do not.
    Damaged(PageSum),
}

/// A block as one server holds it. Pages past the end of the list are holes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlockManifest {
    pub state: BlockState,
    pub pages: Vec<Page>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PageContent {
    /// The next pages of the payload.
    Data,
    Hole,
    /// No intact copy of the page is known. It keeps its checksum, and fails every read.
    Damaged(PageSum),
}

/// New contents for consecutive pages, counted from the start of the block.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PageRun {
    pub pages: Range<u32>,
    pub fill: PageContent,
}

/// Reads bytes of a block from any member that serves reads.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadBlock {
    pub key: BlockKey,
    pub epoch: Epoch,
    pub bytes: Range<u32>,
    pub source: Source,
    pub feedback: Feedback,
}

/// Several reads in one call. Each has its own result, with how much of the payload is its own.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadBlocks {
    pub reads: Vec<ReadBlock>,
}

impl ReadBlocks {
    pub const MAX_READS: usize = 32;
    pub const MAX_BYTES: usize = 1 << 20;

    /// How many are asked for.
    pub fn bytes(&self) -> usize {
        self.reads.iter().map(|read| read.bytes.len()).sum()
    }
}

/// Sent with each read. A server cannot see how long its replies queue on their way; a client can.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Feedback {
    pub client_group: u8,
    /// How long the client's reads from this server have lately taken.
    pub wait_micros: u32,
}

/// Which kind of copy the client expects the server to have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Source {
    Member,
    Extra,
}

/// The payload holds the bytes. It may be short: the rest of the range is a hole.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BlockRead {
    /// `None` if the block was never written, or its file is gone.
    pub generation: Option<Generation>,
    /// Servers that serve extra copies of the block, because it is hot.
    pub extras: Vec<ServerId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Edit {
    /// These bytes of the block become the next bytes of the payload.
    Data(Range<u32>),
    Zero(Range<u32>),
}

impl Edit {
    pub fn bytes(&self) -> &Range<u32> {
        match self {
            Self::Data(bytes) | Self::Zero(bytes) => bytes,
        }
    }
}

/// Changes a block atomically. The reply means that it is on stable storage on every member.
/// A member that is not the head passes it on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WriteBlock {
    pub key: BlockKey,
    /// The chain's, not the map's.
    pub epoch: Epoch,
    pub id: WriteId,
    /// The file's, when the write was made.
    pub generation: Generation,
    /// Ascending, not empty and not overlapping.
    pub edits: Vec<Edit>,
    pub if_absent: IfAbsent,
    /// While the file changes its class, a block that is not here yet starts from its copy there.
    pub former_class: Option<Class>,
}

/// Whether a write may make its block. Making a lost one anew would put zeros around the write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum IfAbsent {
    /// Unless the chain has lost data.
    Make,
    /// It fails with `Lost`.
    Refuse,
    /// The namespace has said that the block holds nothing beside the write.
    MakeAnyway,
}

/// Has the head copy a block from the file's former class, unless it has the block already.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Inherit {
    pub key: BlockKey,
    pub epoch: Epoch,
    pub former_class: Class,
    /// The one that the move started.
    pub generation: Generation,
}

/// Takes a block from one state to the next, along the chain.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Forward {
    pub key: BlockKey,
    pub epoch: Epoch,
    /// Set anew each time that it is sent.
    pub number: ForwardNumber,
    /// The stamp that the receiver's copy must have. `None` if it must have no copy.
    pub from: Option<Stamp>,
    /// `None` removes the block.
    pub to: Option<BlockState>,
    pub runs: Vec<PageRun>,
    /// How much of the disk's reserve the change may use.
    pub purpose: SpacePriority,
}

/// Decides how full a disk may be and still take a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SpacePriority {
    /// New data from a client, or a copy for a joining member. It leaves the whole reserve free.
    Growth,
    /// Zeroing, trimming, repairing or settling a block. It may use part of the reserve.
    Upkeep,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Forwarded {
    Applied,
    /// The member's copy was not at `from`, or the forward came too late. The copy is unchanged.
    Diverged(Option<BlockManifest>),
}

/// Asks the head to make every member's copy equal to its own.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Settle {
    pub key: BlockKey,
    pub epoch: Epoch,
}

/// Asks for pages to repair a copy with. The caller checks them against its own checksums.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FetchPages {
    pub key: BlockKey,
    pub pages: Range<u32>,
}

/// Asks any server for its copy's checksums, to restore a block whose own are lost. Unlike
/// `VerifyBlock` it waits for no lock, so any member may ask any other.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FetchManifest {
    pub key: BlockKey,
}

/// Equal on two servers when they hold the same blocks of a chain, at the same stamps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest(pub u128);

/// The reply has one digest per chain, or `None` where the epoch is not the server's.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetDigests {
    pub chains: Vec<(ChainId, Epoch)>,
}

/// Lists blocks in key order. A reply shorter than [`ListChain::PAGE`] is the last.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListChain {
    pub chain: ChainId,
    pub epoch: Epoch,
    pub after: Option<BlockKey>,
}

impl ListChain {
    pub const PAGE: usize = 4096;
}

/// For a chain in which only these blocks are thought to differ.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CompareBlocks {
    pub chain: ChainId,
    pub epoch: Epoch,
    /// They ascend, and are at most [`ListChain::PAGE`].
    pub keys: Vec<BlockKey>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ComparedBlocks {
    /// In the order of the keys.
    pub stamps: Vec<Option<Stamp>>,
    /// Of the chain's other blocks.
    pub rest: Digest,
}

/// Brings a joining member small blocks, of any chains. It claims room for each as `ClaimRoom`
/// does. The payload has their pages, in order.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CopyBlocks {
    pub forwards: Vec<Forward>,
}

impl CopyBlocks {
    pub const MAX_BLOCKS: usize = 256;
}

/// From the leader of `term` to every server that stores. Once it has answered, it serves no void
/// block, itself or by an extra copy.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NoteTruncates {
    pub term: Term,
    pub truncates: Arc<DeferredTruncates>,
}

impl NoteTruncates {
    /// The term comes first, as a recovery of the namespace can put the truncates back.
    pub fn version(&self) -> (Term, u64) {
        (self.term, self.truncates.version)
    }
}

/// Work on all the blocks of one file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum BlockJob {
    /// Spares blocks from the generation `before` on, so that a repeat cannot harm a later move.
    Delete { ino: Ino, class: Class, before: Generation },
    /// A truncate: drops the bytes past `size` from blocks of an earlier generation.
    Cut { ino: Ino, class: Class, size: u64, generation: Generation },
    /// Gives the class `to` every block of the file that only the class `from` has.
    Copy { ino: Ino, from: Class, to: Class, generation: Generation },
    /// Since level 2. As `Cut`, but it stops before the block `end`, and removes those that it empties.
    Trim { ino: Ino, class: Class, size: u64, end: BlockIndex, generation: Generation },
}

/// Has a server run jobs on the chains that it heads in the map of exactly this epoch.
/// The other members must be asked too: each refuses while its copy of a block is unsettled.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reclaim {
    pub epoch: Epoch,
    pub chores: Vec<BlockJob>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Progress {
    Done,
    /// The server stopped to keep the call short. Send it again.
    More,
}

/// Asks any server, member or not, what it holds of a block.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InspectBlock {
    pub key: BlockKey,
}

crate::calls! {
    ReadBlock => BlockRead;
    ReadBlocks => Vec<Result<(BlockRead, u32), Error>>;
    WriteBlock => ();
    Inherit => ();
    Forward => Forwarded;
    Settle => ();
    FetchPages => ();
    FetchManifest => Option<BlockManifest>;
    GetDigests => Vec<Option<Digest>>;
    ListChain => Vec<(BlockKey, Stamp)>;
    Reclaim => Progress;
    CompareBlocks => ComparedBlocks;
    CopyBlocks => Vec<Result<Forwarded, Error>>;
    NoteTruncates => ();
    InspectBlock => Option<Stamp>;
}
