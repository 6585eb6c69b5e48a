//! A client's batch, from its arrival to its reply.

use std::pin::pin;

use bytes::Bytes;
use ringfs_common::cluster::ids::{Ino, Sequence, SessionId};
use ringfs_common::wire::Error;
use ringfs_common::wire::lease::Asker;
use ringfs_common::wire::namespace::{LockOwner, MAX_BATCH_OPERATIONS, Operation, Submit};
use tokio::time::{Instant, timeout_at};

use super::Leadership;
use super::leases::Clearance;
use crate::metadata::namespace::{Access, Applied, LEASES_LEVEL};
use crate::metadata::trace::{self, BatchId};

/// Drops the claim of a batch whose call ends before it is proposed.
struct ClaimGuard<'a>(&'a Leadership, SessionId, Sequence);

impl Drop for ClaimGuard<'_> {
    fn drop(&mut self) {
        self.0.leases.lock().abandon(self.1, self.2);
    }
}

impl Leadership {
    /// Returns the encoded reply.
    pub async fn submit(&self, access: Access, batch: Submit) -> Result<Bytes, Error> {
        let id = BatchId::of(&batch);
        trace::batch_arrived(&batch);
        let reply = self.commit_batch(access, batch).await;
        trace::batch_ended(id, reply.as_deref());
        reply
    }

    async fn commit_batch(&self, access: Access, mut batch: Submit) -> Result<Bytes, Error> {
        if batch.operations.len() > MAX_BATCH_OPERATIONS {
            return Err(Error::Malformed);
        }
        self.refuse_early_operations(&mut batch);
        let (session, sequence) = (batch.session, batch.sequence);
        let known = self.read(|namespace| namespace.session_access(session))?;
        if known.is_some_and(|known| known != access) {
            return Err(Error::Forbidden);
        }
        let connects =
            batch.operations.first().is_some_and(|it| it.operation == Operation::Connect);
        if known.is_some() || connects {
            self.note_batch(&batch)?;
            if access == Access::ReadWrite {
                self.recall_shared_leases(&mut batch).await?;
            }
        }
        let operations = || batch.operations.iter().map(|timed| &timed.operation);
        let disconnects = operations().any(|operation| *operation == Operation::Disconnect);
        let released = operations().filter_map(|operation| match *operation {
            Operation::Release { ino } => Some(ino),
            _ => None,
        });
        let released: Vec<Ino> = released.collect();
        if disconnects {
            self.allow_for_old_writers().await?;
        }

        let applied = async { self.node.commit(&self.command_for(access, batch)?).await }.await;
        if matches!(applied, Err(Error::Malformed)) {
            self.leases.lock().finish(session, sequence, Instant::now());
        }
        let Applied::Batch { reply, busy } = applied? else { return Err(Error::NotReady) };
        for ino in released {
            // A recall for the lease as it was would hide a new one for the lease taken again.
            self.sessions.lock().forget_recall(session, ino);
        }
        for ino in busy {
            self.recall(session, ino)?;
        }
        if disconnects {
            self.read(|namespace| {
                if namespace.session_access(session)?.is_none() {
                    self.forget(session);
                }
                Ok(())
            })?;
        }
        Ok(reply)
    }

    /// A voter of an earlier release could not apply them.
    fn refuse_early_operations(&self, batch: &mut Submit) {
        let level = self.node.machine.summary.borrow().level;
        for timed in batch.operations.iter_mut().filter(|it| it.operation.since() > level) {
            // With no bytes it is `Invalid` on every voter.
            let (ino, owner) = (Ino(0), LockOwner(0));
            timed.operation = Operation::Lock { ino, owner, bytes: 0..0, kind: None, pid: 0 };
        }
    }

    /// The session lives, and has the files open that the batch makes.
    fn note_batch(&self, batch: &Submit) -> Result<(), Error> {
        let made = batch.operations.iter().filter_map(|timed| match &timed.operation {
            Operation::Create { new, .. } => Some(new.ino),
            _ => None,
        });
        // A recovery forgets sessions whose mounts go on, and those are past their first batch.
        let is_new = batch.sequence == Sequence(1)
            && !self.read(|namespace| namespace.knows_session(batch.session))?;
        let mut sessions = self.sessions.lock();
        if is_new {
            sessions.begin(batch.session, Instant::now());
        }
        sessions.mark_open(batch.session, batch.round, made, true, Instant::now())
    }

    /// Returns once no other mount keeps anything that the batch changes.
    async fn recall_shared_leases(&self, batch: &mut Submit) -> Result<(), Error> {
        let (session, round, sequence) = (batch.session, batch.round, batch.sequence);
        let _guard = ClaimGuard(self, session, sequence);
        let refused = loop {
            let now = Instant::now();
            let clearance = self.read(|namespace| {
                if namespace.level() < LEASES_LEVEL || namespace.has_applied(session, sequence)? {
                    return Ok(Ok(Clearance::Go { refused: Vec::new() }));
                }
                let footprint = namespace.footprint(batch)?;
                let unlinked = footprint.unlinked.iter().copied();
                let marked = self.sessions.lock().mark_open(session, round, unlinked, false, now);
                let asker = Asker { session, round };
                Ok(marked.map(|()| self.leases.lock().clear(asker, sequence, &footprint, now)))
            })??;
            match clearance {
                Clearance::Go { refused } => break refused,
                Clearance::Wait { wakeup, until } => {
                    let _ = timeout_at(until, pin!(wakeup.notified())).await;
                    self.confirm()?;
                }
            }
        };
        for timed in &mut batch.operations {
            if let Operation::Acquire { ino } = &mut timed.operation
                && refused.contains(ino)
            {
                // There is no such inode, so every voter refuses it.
                *ino = Ino(0);
            }
        }
        Ok(())
    }
}
