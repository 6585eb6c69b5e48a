//! Applies one committed log entry.

use std::io;
use std::sync::Arc;

use ringfs_common::cluster::ids::{Epoch, Generation, Ino, Version};
use ringfs_common::cluster::map::{ClusterMap, MapChange, Refusal};
use ringfs_common::util::buffer::PAGE_BYTES;
use ringfs_common::wire::Error;
use ringfs_common::wire::inode::{Attr, Kind, Timestamp};
use ringfs_common::wire::namespace::INODE_RANGE;
use ringfs_common::wire::rpc::decode;

use super::command::{Applied, Command, LeaderCommand};
use super::schema::Inode;
use super::{Effects, Namespace, OVERRUNS_LEVEL, check_level, damaged};
use crate::metadata::stored::{Content, StoredEntry};
use crate::metadata::trace::BatchId;

impl Namespace {
    pub fn apply(&mut self, entry: StoredEntry) -> io::Result<Applied> {
        self.effects = Effects::default();
        self.end_term_before(entry.position)?;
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
            Command::Submit(access, batch) => {
                log::debug!(
                    "{} is applied on this voter, as log entry {}",
                    BatchId::of(&batch),
                    entry.position.index
                );
                self.submit(access, batch)
            }
            Command::SubmitWithoutRoom(access, batch, shortage) => {
                self.submit_without_room(access, batch, shortage)
            }
            Command::Leader(term, command) if term == entry.position.term => {
                self.apply_leader_command(command)
            }
            Command::Leader(..) => Ok(Applied::Failed(Error::NotLeader { hint: None })),
        }
    }

    fn apply_leader_command(&mut self, command: LeaderCommand) -> io::Result<Applied> {
        match command {
            LeaderCommand::Bootstrap { map, uid, gid, at } => self.bootstrap(map, uid, gid, at),
            LeaderCommand::ChangeMap(change) => {
                let result = self.change_map(&change);
                return Ok(self.map_after(result));
            }
            LeaderCommand::ChangeRecords(change) => {
                let result = self.change_records(&change);
                return Ok(self.map_after(result));
            }
            LeaderCommand::Expire(sessions) => {
                sessions.into_iter().try_for_each(|id| self.expire(id))?
            }
            LeaderCommand::Resume(map) => {
                if self.header.recovery.take().is_some() {
                    self.map = map;
                }
            }
            LeaderCommand::FinishCopies(moves) => {
                moves.into_iter().try_for_each(|(ino, done)| self.finish_copy(ino, done))?;
            }
            LeaderCommand::RaiseLevel(level) => {
                check_level(level)?;
                let former = self.level;
                self.level = former.max(level);
                if former < OVERRUNS_LEVEL && self.header.next_ino > Ino(INODE_RANGE) {
                    self.mark_all_overrun()?;
                }
            }
            LeaderCommand::MarkAllOverrun => self.mark_all_overrun()?,
            LeaderCommand::MarkTerm(nonce) => self.mark_term(nonce)?,
            LeaderCommand::DropStrayExtents(inos) => self.drop_stray_extents(&inos)?,
            LeaderCommand::DropRetiredExtents => self.drop_retired_extents()?,
            LeaderCommand::ReleaseStrayHolds => self.release_stray_holds()?,
            LeaderCommand::AddToWriteSet(session, ino) => self.add_to_write_set(session, ino)?,
            LeaderCommand::NarrowWriteSets(all) => {
                all.into_iter().try_for_each(|narrowing| self.narrow_write_set(narrowing))?
            }
            LeaderCommand::RemoveOrphans(orphans) => self.remove_orphans(&orphans)?,
            LeaderCommand::FinishDeletes(tickets) => {
                tickets.into_iter().try_for_each(|t| self.finish_delete(t))?
            }
            LeaderCommand::FinishTruncations(truncations) => {
                truncations
                    .into_iter()
                    .try_for_each(|(ino, truncation)| self.finish_truncation(ino, truncation))?;
            }
        }
        Ok(Applied::Done)
    }

    fn map_after(&self, result: Result<(), Refusal>) -> Applied {
        match result {
            Ok(()) => Applied::Map(self.map.clone()),
            Err(refusal) => Applied::Failed(Error::Refused(refusal)),
        }
    }

    pub(super) fn change_map(&mut self, change: &MapChange) -> Result<(), Refusal> {
        if let MapChange::DropClass(class) = change
            && self.header.counts.files.contains_key(class)
        {
            return Err(Refusal::StillInUse);
        }
        let map = match self.copy_records() {
            Some(_) => Arc::make_mut(&mut self.records.now).change_map(&self.map, change)?,
            None => self.map.changed(change)?,
        };
        if map.epoch != self.map.epoch {
            self.map = Arc::new(map);
        }
        Ok(())
    }

    fn bootstrap(&mut self, map: Arc<ClusterMap>, uid: u32, gid: u32, at: Timestamp) {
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
