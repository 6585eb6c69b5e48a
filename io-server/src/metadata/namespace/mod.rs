//! The state that Raft replicates: the namespace and the cluster map.
//!
//! Applying an entry depends on nothing but the state and the entry. Each operation makes all its
//! checks before its first write, so one that fails changes nothing.

mod allocation;
mod apply;
mod attributes;
mod audit;
mod command;
mod copy_records;
mod entries;
mod error;
mod extents;
mod find_files;
mod footprint;
#[cfg(test)]
pub mod golden;
mod holds;
mod locks;
mod moves;
mod overrule;
mod overruns;
mod queries;
mod reclaim;
mod rename;
mod restart;
mod retired_extents;
mod schema;
mod sessions;
mod shortage;
mod terms;
#[cfg(test)]
pub mod tests;
mod write_sets;
mod xattrs;

use std::io;
use std::sync::Arc;

use ringfs_common::cluster::ids::{Ino, Sequence, SessionId};
use ringfs_common::cluster::level::Level;
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::planted::Bug;
use ringfs_common::wire::inode::{Attr, Kind, Timestamp};
use ringfs_common::wire::namespace::FsError;

pub use self::audit::Audit;
pub use self::command::{Applied, Command, LeaderCommand};
use self::copy_records::StoredRecords;
use self::error::require;
pub use self::error::{OpResult, split_disk_error};
pub use self::footprint::Footprint;
use self::holds::HeldDirectories;
pub use self::locks::LEASES_LEVEL;
pub use self::overruns::OVERRUNS_LEVEL;
pub use self::queries::Coverage;
pub use self::schema::{
    Access, Header, Move, PendingDelete, Recovery, Truncation, TruncationPurpose,
};
use self::schema::{HEADER, INODES, Inode, LEVEL, MAP};
pub use self::shortage::{SHORTAGE_LEVEL, Shortage};
pub use self::terms::{MARKS_LEVEL, MAX_MARKS, TermMark, term_marks};
pub use self::write_sets::{InoRanges, Narrowing, WRITE_SETS_LEVEL, WriteSet};
use super::disk::{check_version, damaged};
use super::rows::{Changes, Image, Rows};

/// Who runs an operation, and when.
#[derive(Clone, Copy)]
struct Caller {
    session: SessionId,
    at: Timestamp,
}

pub struct Namespace {
    /// The tables of [`schema`].
    rows: Rows,
    /// Written to `rows` only at a checkpoint.
    header: Header,
    /// Likewise.
    map: Arc<ClusterMap>,
    /// Likewise.
    records: StoredRecords,
    /// Likewise. What an entry does may depend on this, and never on the build that applies it.
    level: Level,
    /// Set only while such a batch is applied.
    shortage: Option<Shortage>,
    held_directories: HeldDirectories,
    /// The latest of the stored term marks.
    marks: Arc<[TermMark]>,
    effects: Effects,
}

/// What the last entry did, for those who wait on the leader.
#[derive(Default)]
pub struct Effects {
    /// These inodes were stored.
    pub changed: Vec<Ino>,
    /// These have lost a lock, a lease or a truncate, or are gone.
    pub unblocked: Vec<Ino>,
    /// If it was a client's.
    pub batch: Option<(SessionId, Sequence)>,
}

impl Header {
    pub fn of(image: &Arc<Image>) -> io::Result<Self> {
        let rows = Rows::new(image.clone());
        let Some(level) = rows.get(LEVEL, ())? else {
            let is_blank = image.rows(&[]).next().is_none();
            return is_blank.then(Self::default).ok_or_else(|| damaged("the version is missing"));
        };
        check_level(level)?;
        rows.get(HEADER, ())?.ok_or_else(|| damaged("the namespace's header is missing"))
    }
}

fn check_level(level: Level) -> io::Result<()> {
    if level.is_supported() { Ok(()) } else { check_version("namespace", level.0, Level::LATEST.0) }
}

impl Namespace {
    pub fn load(image: Arc<Image>) -> io::Result<Self> {
        let header = Header::of(&image)?;
        let rows = Rows::new(image);
        let map = Arc::new(rows.get(MAP, ())?.unwrap_or_else(ClusterMap::unknown));
        let level = rows.get(LEVEL, ())?.unwrap_or(Level::FIRST);
        let records = StoredRecords::load(&rows)?;
        let held_directories = HeldDirectories::load(&rows)?;
        let (marks, effects) = (terms::stored_marks(&rows)?, Effects::default());
        Ok(Self {
            rows,
            header,
            map,
            records,
            level,
            held_directories,
            marks,
            effects,
            shortage: None,
        })
    }

    pub fn effects(&self) -> &Effects {
        &self.effects
    }

    pub fn header(&self) -> &Header {
        &self.header
    }

    /// Its epoch is 0 until the cluster is bootstrapped.
    pub fn map(&self) -> &Arc<ClusterMap> {
        &self.map
    }

    pub fn level(&self) -> Level {
        self.level
    }

    pub fn saved(&self) -> &Arc<Image> {
        self.rows.saved()
    }

    pub fn changed_bytes(&self) -> usize {
        self.rows.changed_bytes()
    }

    #[cfg(test)]
    pub fn rows_visited(&self) -> u64 {
        self.rows.visits()
    }

    /// What a checkpoint must write, and the image that it builds on.
    pub fn start_saving(&mut self) -> (Arc<Changes>, Arc<Image>) {
        self.rows.put(LEVEL, (), &self.level);
        self.rows.put(HEADER, (), &self.header);
        self.rows.put(MAP, (), &self.map);
        self.records.save(&mut self.rows);
        (self.rows.start_saving(), self.saved().clone())
    }

    pub fn finish_saving(&mut self, image: Arc<Image>) {
        self.rows.finish_saving(image);
    }

    fn inode(&self, ino: Ino) -> OpResult<Inode> {
        Ok(self.rows.get(INODES, ino)?.ok_or(FsError::Stale)?)
    }

    /// An inode that another row names, so that its absence is damage.
    fn named_inode(&self, ino: Ino) -> io::Result<Inode> {
        self.rows.get(INODES, ino)?.ok_or_else(|| damaged(format!("inode {ino} is missing")))
    }

    /// The inode, unless it is a directory that another session leases.
    fn unleased(&self, session: SessionId, ino: Ino) -> OpResult<Inode> {
        let inode = self.inode(ino)?;
        inode.check_unleased(session)?;
        Ok(inode)
    }

    /// The inode, unless another session's exclusive lease lets that one answer for its attributes.
    fn changeable(&self, session: SessionId, ino: Ino) -> OpResult<Inode> {
        let inode = self.unleased(session, ino)?;
        if self.level >= LEASES_LEVEL && !inode.is_directory() {
            self.check_published(session, &inode)?;
            if let Some((parent, _)) = inode.primary_link
                && self.held_directories.contains(parent)
            {
                self.unleased(session, parent)?;
            }
        }
        Ok(inode)
    }

    /// A directory whose entries `session` may use. One that was removed is stale, which makes
    /// the caller's kernel walk the path again.
    fn directory(&self, session: SessionId, ino: Ino) -> OpResult<Inode> {
        let inode = self.unleased(session, ino)?;
        require(inode.is_directory(), FsError::NotDirectory)?;
        require(inode.attr.links > 0, FsError::Stale)?;
        Ok(inode)
    }

    fn store(&mut self, inode: &Inode) {
        self.rows.put(INODES, inode.attr.ino, inode);
        self.effects.changed.push(inode.attr.ino);
    }

    fn store_changed(&mut self, mut inode: Inode, ctime: Timestamp) -> Attr {
        inode.attr.ctime = ctime;
        inode.attr.version = inode.attr.version.next();
        self.store(&inode);
        inode.attr
    }

    fn check_space(&self) -> OpResult<()> {
        require(self.map.has_room() && self.shortage.is_none(), FsError::NoSpace)
    }
}

impl Inode {
    fn is_directory(&self) -> bool {
        self.attr.kind == Kind::Directory
    }

    fn is_leased_to_other(&self, session: SessionId) -> bool {
        self.lease_queue.first().is_some_and(|&holder| holder != session)
    }

    fn check_unleased(&self, session: SessionId) -> OpResult<()> {
        let is_busy = self.is_directory() && self.is_leased_to_other(session);
        require(!is_busy || Bug::DirectoryLeaseIgnored.is_planted(), FsError::Busy(self.attr.ino))
    }

    fn check_file(&self) -> OpResult<()> {
        require(!self.is_directory(), FsError::IsDirectory)?;
        require(self.attr.kind == Kind::File, FsError::Invalid)
    }
}
