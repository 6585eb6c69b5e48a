//! What a log entry can say. Variant order is the stored format.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use ringfs_common::buffer::PAGE_BYTES;
use ringfs_common::ids::{Epoch, Generation, Ino, SessionId, Term, Version};
use ringfs_common::map::{ClusterMap, MapChange, Refusal};
use ringfs_common::rpc::decode;
use ringfs_common::wire::Error;
use ringfs_common::wire::inode::{Attr, Kind, Timestamp};
use ringfs_common::wire::namespace::{INODE_RANGE, Submit};
use serde::{Deserialize, Serialize};

use super::schema::{Access, Cut, Inode, Move};
use super::{Namespace, damaged};
use crate::metadata::raft::stored::{Content, StoredEntry};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Command {
    Submit(Access, Submit),
    /// Rests on what one leader knew, so it counts only in an entry of that leader's term.
    Decree(Term, Decree),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Decree {
    /// Makes the root directory, unless the cluster has a map already.
    Found {
        map: Arc<ClusterMap>,
        uid: u32,
        gid: u32,
        at: Timestamp,
    },
    ChangeMap(MapChange),
    Expire(Vec<SessionId>),
    /// No session has these orphans open.
    Collect(Vec<Ino>),
    /// The blocks of the garbage with these tickets are gone.
    Retire(Vec<u64>),
    FinishCuts(Vec<(Ino, Cut)>),
    /// Ends a recovery, with the first map of the new era.
    Resume(Arc<ClusterMap>),
    /// The new class has every block of these files.
    FinishCopies(Vec<(Ino, Move)>),
    /// Some of them. It is repeated until none is left.
    DropStrayExtents(Vec<Ino>),
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Applied {
    Done,
    Failed(Error),
    Map(Arc<ClusterMap>),
    Batch {
        /// Encoded, as the client is to get it.
        reply: Bytes,
        busy: Vec<Ino>,
    },
}

impl Namespace {
    pub fn apply(&mut self, entry: StoredEntry) -> io::Result<Applied> {
        self.header.applied = Some(entry.position);
        let command = match entry.content {
            Content::Blank => return Ok(Applied::Done),
            Content::Members(members) => {
                self.header.members = Some((entry.position, members));
                return Ok(Applied::Done);
            }
            Content::Command(command) => command,
        };
        match decode(&command).map_err(|_| damaged("a log entry is unknown to this build"))? {
            Command::Submit(access, batch) => self.submit(access, batch),
            Command::Decree(term, decree) if term == entry.position.term => self.enact(decree),
            Command::Decree(..) => Ok(Applied::Failed(Error::NotLeader { hint: None })),
        }
    }

    fn enact(&mut self, decree: Decree) -> io::Result<Applied> {
        match decree {
            Decree::Found { map, uid, gid, at } => self.found(map, uid, gid, at),
            Decree::ChangeMap(change) => {
                return Ok(match self.change_map(&change) {
                    Ok(()) => Applied::Map(self.map.clone()),
                    Err(refusal) => Applied::Failed(Error::Refused(refusal)),
                });
            }
            Decree::Expire(sessions) => sessions.into_iter().try_for_each(|id| self.expire(id))?,
            Decree::Resume(map) => {
                if self.header.recovery.take().is_some() {
                    self.map = map;
                }
            }
            Decree::FinishCopies(moves) => {
                moves.into_iter().try_for_each(|(ino, done)| self.finish_copy(ino, done))?;
            }
            Decree::DropStrayExtents(inos) => self.drop_stray_extents(&inos)?,
            Decree::Collect(orphans) => self.collect(&orphans)?,
            Decree::Retire(tickets) => tickets.into_iter().try_for_each(|t| self.retire(t))?,
            Decree::FinishCuts(cuts) => {
                cuts.into_iter().try_for_each(|(ino, cut)| self.finish_cut(ino, cut))?;
            }
        }
        Ok(Applied::Done)
    }

    pub(super) fn change_map(&mut self, change: &MapChange) -> Result<(), Refusal> {
        if let MapChange::DropClass(class) = change
            && self.header.counts.files.contains_key(class)
        {
            return Err(Refusal::StillInUse);
        }
        let map = self.map.changed(change)?;
        if map.epoch != self.map.epoch {
            self.map = Arc::new(map);
        }
        Ok(())
    }

    fn found(&mut self, map: Arc<ClusterMap>, uid: u32, gid: u32, at: Timestamp) {
        if self.map.epoch != Epoch(0) {
            return;
        }
        self.map = map;
        self.header.next_ino = Ino(INODE_RANGE);
        self.header.counts.inodes = 1;
        self.store(&Inode::new(Attr {
            ino: Ino::ROOT,
            kind: Kind::Directory,
            mode: 0o755,
            uid,
            gid,
            links: 2,
            device: 0,
            size: PAGE_BYTES.into(),
            pages: 0,
            atime: at,
            mtime: at,
            ctime: at,
            btime: at,
            class: None,
            generation: Generation(0),
            cutting: false,
            version: Version(0),
            data_version: Version(0),
            has_xattrs: false,
            former_class: None,
        }));
    }
}
