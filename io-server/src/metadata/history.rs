//! How far a node's log has come, as it is compared with the others'.
//!
//! A voter that steps aside for room has sound files, so its stand-in speaks for them.

use std::io;
use std::path::Path;

use super::disk::{NAMESPACE_FILE, SMALL_CACHE_BYTES};
use super::namespace::{Header, Namespace, TermMark, term_marks};
use super::node_id::NodeId;
use super::raft::log::{Contents, Log};
use super::raft_node::RaftNode;
use super::rows::Database;
use super::stored::Position;

#[derive(Clone, Default)]
pub struct History {
    pub voters: Vec<NodeId>,
    pub last_entry: Option<Position>,
    pub committed: Option<Position>,
    /// The latest first.
    pub marks: Vec<TermMark>,
    /// Otherwise only the log could be read, or nothing.
    pub is_whole: bool,
}

impl History {
    pub fn new(header: &Header, stored_marks: &[TermMark], log: &Contents) -> Self {
        let applied = header.applied;
        let next = applied.map_or(0, |applied| applied.index + 1);
        let unapplied: Vec<_> = log.range(next..u64::MAX).cloned().collect();
        let sets = header.members.iter().flat_map(|(_, members)| &members.voters);
        Self {
            voters: sets.flatten().copied().collect(),
            last_entry: log.last().max(applied),
            committed: log.known_committed(applied),
            marks: term_marks(stored_marks, applied, &unapplied),
            is_whole: true,
        }
    }

    /// As much as a full disk allows. It fails only while the files are open.
    pub fn read(era: &Path) -> io::Result<Self> {
        let database = Database::open(&era.join(NAMESPACE_FILE), SMALL_CACHE_BYTES);
        Ok(match (database.and_then(Namespace::load), Log::read(era)) {
            (Err(error), _) if error.kind() == io::ErrorKind::ResourceBusy => return Err(error),
            (Ok(namespace), Ok(log)) => {
                Self::new(namespace.header(), namespace.stored_marks(), &log)
            }
            (Err(_), Ok(log)) => {
                Self { is_whole: false, ..Self::new(&Header::default(), &[], &log) }
            }
            (_, Err(_)) => Self::default(),
        })
    }
}

impl RaftNode {
    pub fn history(&self) -> History {
        self.aside.as_ref().map_or_else(|| self.peers.history(), |aside| aside.history.clone())
    }

    /// Of its log, or of the one that it stands in for.
    pub fn last_entry(&self) -> Option<Position> {
        self.aside.as_ref().map_or_else(|| self.log.last(), |aside| aside.history.last_entry)
    }
}
