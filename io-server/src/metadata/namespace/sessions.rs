//! Sessions: running each batch exactly once, and handing out inode numbers.

use std::io;
use std::ops::Range;

use ringfs_common::cluster::ids::{Ino, SessionId};
use ringfs_common::planted::Bug;
use ringfs_common::wire::Error;
use ringfs_common::wire::inode::Timestamp;
use ringfs_common::wire::namespace::{
    FsError, HeldLock, INODE_RANGE, LockKind, MAX_INODE_RANGES, Operation, Outcome, Submit,
    TimedOperation,
};
use ringfs_common::wire::rpc::encode;

use super::schema::{
    Access, ENDED, EndReason, INO_RANGES, LIVE_SESSIONS, REPLIES, SESSIONS, Session, USED_INOS,
};
use super::{
    Applied, Caller, Namespace, OVERRUNS_LEVEL, OpResult, damaged, require, split_disk_error,
};

/// Bounds the leader's memory, and is far beyond the mounts that one leader can serve.
const MAX_SESSIONS: u32 = 16_384;
/// A session is forgotten once this many others have ended in the same way, so even a partition
/// that expires every session loses none.
pub(super) const ENDED_SESSIONS_KEPT: u64 = MAX_SESSIONS as u64;
/// The top 8 bits of an inode number stay zero.
const INO_LIMIT: u64 = 1 << 56;

pub(super) fn check_time(time: Timestamp) -> OpResult<()> {
    require(time.nanoseconds < 1_000_000_000, FsError::Invalid)
}

impl Namespace {
    pub(super) fn submit(&mut self, access: Access, batch: Submit) -> io::Result<Applied> {
        let id = batch.session;
        self.effects.batch = Some((id, batch.sequence));
        let known = self.rows.get(SESSIONS, id)?;
        match &known {
            Some(known) if known.access != access => return Ok(Applied::Failed(Error::Forbidden)),
            Some(known) if known.sequence > batch.sequence => {
                return Ok(Applied::Failed(Error::Malformed));
            }
            Some(known)
                if known.sequence == batch.sequence && !Bug::BatchAppliedTwice.is_planted() =>
            {
                let reply = self.rows.get(REPLIES, id)?;
                let reply = reply.ok_or_else(|| damaged("a session's last reply is missing"))?;
                return Ok(Applied::Batch { reply, busy: Vec::new() });
            }
            _ => {}
        }
        let is_live = known.as_ref().is_some_and(|known| known.ended.is_none());
        let sequence = batch.sequence;
        let mut session =
            known.unwrap_or(Session { access, sequence, ranges: vec![], ended: None });
        session.sequence = sequence;
        if !is_live {
            if batch.operations.first().is_none_or(|first| first.operation != Operation::Connect) {
                return Ok(Applied::Failed(Error::SessionExpired));
            }
            if self.header.counts.sessions >= MAX_SESSIONS || self.has_stray_holds(id)? {
                return Ok(Applied::Failed(Error::NotReady));
            }
            self.begin_session(id, &mut session);
        }
        let mut results = Vec::with_capacity(batch.operations.len());
        let mut busy = Vec::new();
        for TimedOperation { at, operation } in batch.operations {
            let result =
                split_disk_error(self.run(Caller { session: id, at }, &mut session, operation))?;
            if let Err(FsError::Busy(ino)) = result {
                busy.push(ino);
            }
            results.push(result);
        }
        let reply = encode(&Ok::<_, Error>(results));
        self.rows.put(SESSIONS, id, &session);
        self.rows.put(REPLIES, id, &reply);
        Ok(Applied::Batch { reply, busy })
    }

    fn run(
        &mut self,
        by: Caller,
        session: &mut Session,
        operation: Operation,
    ) -> OpResult<Outcome> {
        let is_reading = matches!(
            operation,
            Operation::Connect
                | Operation::Disconnect
                | Operation::Lock { kind: None | Some(LockKind::Shared), .. }
        );
        require(is_reading || session.access == Access::ReadWrite, FsError::ReadOnly)?;
        require(session.ended.is_none() || operation == Operation::Connect, FsError::Invalid)?;
        check_time(by.at)?;
        let attrs = match operation {
            Operation::Connect => {
                if session.ended.is_some() {
                    require(!self.has_stray_holds(by.session)?, FsError::Locked)?;
                    self.begin_session(by.session, session);
                }
                vec![]
            }
            Operation::Disconnect => {
                self.end_session(by.session, session, EndReason::Disconnected)?;
                vec![]
            }
            Operation::ReserveInodes => return self.reserve(session).map(Outcome::Inodes),
            Operation::Create { parent, name, new } => {
                require(session.ranges.contains(&range_of(new.ino)), FsError::Invalid)?;
                self.create(by, parent, name, &new)?
            }
            Operation::Link { ino, parent, name } => self.link(by, ino, parent, name)?,
            Operation::Unlink { parent, name, expect } => self.unlink(by, parent, name, expect)?,
            Operation::RemoveDirectory { parent, name } => {
                self.remove_directory(by, parent, name)?
            }
            Operation::Rename { parent, name, new_parent, new_name, mode } => {
                self.rename(by, (parent, name), (new_parent, new_name), mode)?
            }
            Operation::RenameWithWhiteout {
                parent,
                name,
                new_parent,
                new_name,
                mode,
                whiteout,
            } => {
                require(session.ranges.contains(&range_of(whiteout.ino)), FsError::Invalid)?;
                let (from, to) = ((parent, name), (new_parent, new_name));
                self.rename_with_whiteout(by, from, to, mode, &whiteout)?
            }
            Operation::MarkAccessed { ino } => vec![self.mark_accessed(by, ino)?],
            Operation::MarkOverrun { ino } => {
                require(self.level >= OVERRUNS_LEVEL, FsError::Invalid)?;
                self.mark_overrun(ino)?;
                vec![]
            }
            Operation::Allocate { ino, pages } => vec![self.allocate(by, ino, pages)?],
            Operation::SetAttr { ino, change } => vec![self.set_attr(by, ino, &change)?],
            Operation::Publish(publish) => vec![self.publish(&publish)?],
            Operation::SetXattr { ino, name, value, mode, clear_setgid } => {
                vec![self.set_xattr(by, ino, name, value, mode, clear_setgid)?]
            }
            Operation::RemoveXattr { ino, name } => vec![self.remove_xattr(by, ino, name)?],
            Operation::SetDirectoryClass { ino, class } => vec![self.set_class(by, ino, class)?],
            Operation::Lock { ino, owner, bytes, kind: Some(kind), pid } => {
                vec![self.lock(ino, HeldLock { session: by.session, owner, bytes, kind, pid })?]
            }
            Operation::Lock { ino, owner, bytes, kind: None, .. } => {
                Vec::from_iter(self.unlock(ino, by.session, owner, &bytes)?)
            }
            Operation::SetFileClass { ino, class, cleared } => {
                vec![self.start_move(by, ino, class, cleared)?]
            }
            Operation::AcquireSolitude { ino } => vec![self.acquire_solitude(by.session, ino)?],
            Operation::Acquire { ino } => vec![self.acquire(by.session, ino)?],
            Operation::Release { ino } => Vec::from_iter(self.release(by.session, ino)?),
        };
        Ok(Outcome::Attrs(attrs))
    }

    /// Live or ended.
    pub fn knows_session(&self, id: SessionId) -> io::Result<bool> {
        Ok(self.rows.get(SESSIONS, id)?.is_some())
    }

    fn begin_session(&mut self, id: SessionId, session: &mut Session) {
        if let Some(key) = session.ended.take() {
            self.rows.remove(ENDED, key);
        }
        self.rows.put(LIVE_SESSIONS, id, &session.access);
        self.header.counts.sessions += 1;
    }

    pub(super) fn expire(&mut self, id: SessionId) -> io::Result<()> {
        if let Some(mut session) = self.rows.get(SESSIONS, id)?.filter(|s| s.ended.is_none()) {
            if session.access == Access::ReadWrite {
                self.mark_write_set_overrun(id)?;
            }
            self.end_session(id, &mut session, EndReason::Expired)?;
            self.rows.put(SESSIONS, id, &session);
        }
        Ok(())
    }

    fn end_session(
        &mut self,
        id: SessionId,
        session: &mut Session,
        how: EndReason,
    ) -> io::Result<()> {
        self.release_holds(id)?;
        self.drop_write_set(id);
        self.rows.remove(LIVE_SESSIONS, id);
        self.header.counts.sessions -= 1;
        let ticket = self.header.counts.ended_tickets[how as usize];
        self.header.counts.ended_tickets[how as usize] += 1;
        session.ended = Some((how as u64, ticket));
        self.rows.put(ENDED, (how as u64, ticket), &id);
        match ticket.checked_sub(ENDED_SESSIONS_KEPT) {
            Some(oldest) => self.forget_session((how as u64, oldest)),
            None => Ok(()),
        }
    }

    pub(super) fn forget_session(&mut self, key: (u64, u64)) -> io::Result<()> {
        let Some(id) = self.rows.get(ENDED, key)? else { return Ok(()) };
        for range in self.rows.get(SESSIONS, id)?.into_iter().flat_map(|session| session.ranges) {
            self.forget_range(range)?;
        }
        self.rows.remove(ENDED, key);
        self.rows.remove(SESSIONS, id);
        self.rows.remove(REPLIES, id);
        Ok(())
    }

    fn reserve(&mut self, session: &mut Session) -> OpResult<Range<u64>> {
        let first = self.header.next_ino;
        require(first.0 + INODE_RANGE <= INO_LIMIT, FsError::NoSpace)?;
        self.header.next_ino = Ino(first.0 + INODE_RANGE);
        self.rows.put(INO_RANGES, first, &());
        session.ranges.push(first);
        if session.ranges.len() > MAX_INODE_RANGES {
            self.forget_range(session.ranges.remove(0))?;
        }
        Ok(first.0..first.0 + INODE_RANGE)
    }

    fn forget_range(&mut self, range: Ino) -> io::Result<()> {
        for (word, _) in
            self.rows.scan_under(USED_INOS, range, 0).collect::<io::Result<Vec<_>>>()?
        {
            self.rows.remove(USED_INOS, (range, word));
        }
        self.rows.remove(INO_RANGES, range);
        Ok(())
    }

    /// Whether an inode of this number may yet be made.
    pub(super) fn may_yet_be_created(&self, ino: Ino) -> io::Result<bool> {
        let is_unissued_or_reserved =
            ino >= self.header.next_ino || self.rows.get(INO_RANGES, range_of(ino))?.is_some();
        Ok(is_unissued_or_reserved && !self.is_used(ino)?)
    }

    pub(super) fn is_used(&self, ino: Ino) -> io::Result<bool> {
        let (word, bit) = used_bit(ino);
        Ok(self.rows.get(USED_INOS, word)?.is_some_and(|bits| bits & bit != 0))
    }

    pub(super) fn mark_used(&mut self, ino: Ino) -> io::Result<()> {
        let (word, bit) = used_bit(ino);
        let bits = self.rows.get(USED_INOS, word)?.unwrap_or(0);
        self.rows.put(USED_INOS, word, &(bits | bit));
        Ok(())
    }

    /// `None` unless the session lives.
    pub fn session_access(&self, id: SessionId) -> io::Result<Option<Access>> {
        self.rows.get(LIVE_SESSIONS, id)
    }

    pub fn live_sessions(&self) -> io::Result<Vec<(SessionId, Access)>> {
        self.rows.scan(LIVE_SESSIONS, SessionId(0)).collect()
    }
}

fn range_of(ino: Ino) -> Ino {
    Ino(ino.0 - ino.0 % INODE_RANGE)
}

fn used_bit(ino: Ino) -> ((Ino, u64), u64) {
    ((range_of(ino), ino.0 % INODE_RANGE / 64), 1 << (ino.0 % 64))
}
