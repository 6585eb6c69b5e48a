//! Sends the session's operations to the leader in order, one batch at a time.

use std::sync::Arc;

use ringfs_common::cluster::ids::{Ino, Sequence, SessionId};
use ringfs_common::wire::Error;
use ringfs_common::wire::inode::{MAX_NAME_BYTES, Name, Timestamp};
use ringfs_common::wire::namespace::{
    Checked, FsError, FsResult, Lookup, Operation, Outcome, RenameMode, Submit, TimedOperation,
};

use super::Metadata;
use crate::cache::Ticket;
use crate::error::{CallError, Result};
use crate::session::{Entry, Position};
use crate::trace;

type Reply = std::result::Result<Vec<FsResult<Outcome>>, Error>;

pub struct Pipeline {
    metadata: Arc<Metadata>,
    /// Of the last batch. By it the leader recognises a retry.
    sequence: Sequence,
    /// When that was sent.
    ticket: Ticket,
    /// Entries up to here were queued under leases that the session has lost.
    replay_through: Position,
}

impl Pipeline {
    pub fn new(metadata: Arc<Metadata>) -> Self {
        let (sequence, ticket, replay_through) = Default::default();
        Self { metadata, sequence, ticket, replay_through }
    }

    /// Never returns.
    pub async fn run(mut self) {
        let queue = self.metadata.session.queue.clone();
        loop {
            let (mut entries, last) = queue.next_batch().await;
            if queue.finished() >= self.replay_through {
                entries = self.run_batch(entries).await;
            }
            for entry in entries {
                self.replay(entry).await;
            }
            queue.finish_batch(last);
        }
    }

    /// Hands the entries back if the session had expired.
    async fn run_batch(&mut self, entries: Vec<Entry>) -> Vec<Entry> {
        if entries.is_empty() {
            return entries;
        }
        match self.send_batch(&entries).await {
            Err(Error::SessionExpired) => return entries,
            Err(error) => {
                entries.into_iter().for_each(|it| self.complete(it, Err(error.clone().into())))
            }
            Ok(results) => {
                for (entry, result) in entries.into_iter().zip(results) {
                    self.complete(entry, result.map_err(CallError::from));
                }
            }
        }
        Vec::new()
    }

    async fn call(&mut self, operations: Vec<TimedOperation>) -> Reply {
        self.sequence = self.sequence.next();
        let session = &self.metadata.session;
        let round = {
            let mut cache = self.metadata.cache();
            self.ticket = cache.begin_batch(&operations);
            session.round()
        };
        let batch = Submit { session: session.id, sequence: self.sequence, round, operations };
        self.metadata.cluster.call_leader(&batch).await
    }

    /// After `SessionExpired` nothing was done, and the session has been started again.
    async fn send_batch(&mut self, entries: &[Entry]) -> Reply {
        let (session, sequence) = (self.metadata.session.id, self.sequence.next());
        log_entries(session, sequence, entries, |_, entry| {
            format!("sending {}", trace::operation(&entry.timed.operation))
        });
        let reply = self.call(entries.iter().map(|entry| entry.timed.clone()).collect()).await;
        log_entries(session, sequence, entries, |position, _| match &reply {
            Ok(results) => match results.get(position) {
                Some(Err(error)) => format!("refused: {error}"),
                _ => "applied".into(),
            },
            Err(error) => format!("failed: {error}"),
        });
        if reply == Err(Error::SessionExpired) {
            log::warn!("this mount was cut off past its session's lease; connecting again");
            self.on_session_expired();
            let connect = TimedOperation { at: Timestamp::now(), operation: Operation::Connect };
            self.call(vec![connect]).await?;
            self.replay_through = self.metadata.session.queue.last();
        }
        reply
    }

    /// Every lock and lease has gone with it.
    fn on_session_expired(&self) {
        self.metadata.session.invalidate();
        // A recovery of the namespace forgets which numbers were reserved.
        self.metadata.session.set_inos(0..0);
        let open = {
            let mut cache = self.metadata.cache();
            cache.release_all();
            cache.open.states()
        };
        open.iter().for_each(|file| file.on_session_expired());
    }

    /// Without its lease an operation can meet anything, so each is finished before the next.
    async fn replay(&mut self, mut entry: Entry) {
        if self.must_not_replay(&entry) {
            return self.complete(entry, Err(CallError::SessionLost));
        }
        if let Err(error) = self.check_rename(&mut entry).await {
            return self.complete(entry, Err(error));
        }
        let mut has_conflict_name = false;
        loop {
            let result = match self.send_batch(std::slice::from_ref(&entry)).await {
                Err(Error::SessionExpired) if !self.must_not_replay(&entry) => continue,
                Err(Error::SessionExpired) => Err(CallError::SessionLost),
                Err(error) => Err(error.into()),
                Ok(mut results) => {
                    results.pop().unwrap_or(Err(FsError::Invalid)).map_err(CallError::from)
                }
            };
            match result {
                Err(CallError::Namespace(FsError::Busy(ino))) if entry.promise.is_some() => {
                    let _ = self.metadata.wait_while_busy(ino).await;
                }
                Err(CallError::Namespace(error @ (FsError::Exists | FsError::Stale)))
                    if !has_conflict_name && self.give_conflict_name(&mut entry, error) =>
                {
                    has_conflict_name = true;
                }
                _ => return self.complete(entry, result),
            }
        }
    }

    /// Whether an operation from before the session expired must not be sent after that.
    fn must_not_replay(&self, entry: &Entry) -> bool {
        match &entry.timed.operation {
            // The release of such a lease would queue behind a replay that waits for another's.
            Operation::Acquire { .. } | Operation::AcquireSolitude { .. } => true,
            // It was granted under a lease, and its holder has been told that it is lost.
            Operation::Lock { kind: Some(_), .. } => entry.caller.is_none(),
            Operation::Publish(publish) => {
                let cache = self.metadata.cache();
                cache.open.get(publish.ino).is_some_and(|file| file.is_publish_discarded())
            }
            _ => false,
        }
    }

    /// A rename goes by names, and must neither move nor replace what another client has put there.
    async fn check_rename(&self, entry: &mut Entry) -> Result<()> {
        let renamed = entry.promise.as_ref().and_then(|promise| promise.renamed);
        let (Some((moved, target)), Operation::Rename { parent, name, new_parent, new_name, mode }) =
            (renamed, &mut entry.timed.operation)
        else {
            return Ok(());
        };
        if self.find_at_leader(*parent, name).await? != Some(moved) {
            return Err(CallError::ChangeRefused);
        }
        if target.is_none() || self.find_at_leader(*new_parent, new_name).await? != target {
            if *mode == RenameMode::Exchange {
                return Err(CallError::ChangeRefused);
            }
            *mode = RenameMode::NoReplace;
        }
        Ok(())
    }

    async fn find_at_leader(&self, parent: Ino, name: &Name) -> Result<Option<Ino>> {
        let session = self.metadata.session.id;
        let call = Lookup { session, parent, name: name.clone(), via: Vec::new() };
        loop {
            match self.metadata.cluster.call_leader(&call).await? {
                Err(FsError::Busy(_)) => {}
                Ok(Checked::Current(found)) => return Ok(found.map(|attr| attr.ino)),
                _ => return Ok(None),
            }
        }
    }

    /// Keeps a file whose name another client has taken, or whose directory is gone.
    fn give_conflict_name(&self, entry: &mut Entry, error: FsError) -> bool {
        let Some(&ino) = entry.promise.as_ref().and_then(|promise| promise.inodes.first()) else {
            return false;
        };
        let (Operation::Create { parent, name: Some(name), .. }
        | Operation::Link { parent, name, .. }
        | Operation::Rename { new_parent: parent, new_name: name, .. }) =
            &mut entry.timed.operation
        else {
            return false;
        };
        let kept = conflict_name(name, ino);
        log::warn!("{name:?} could not be made ({error}), and is kept as {kept:?}");
        *parent = if error == FsError::Stale { Ino::ROOT } else { *parent };
        *name = kept;
        self.metadata.cache().distrust_names(*parent);
        true
    }

    fn complete(&self, entry: Entry, result: Result<Outcome>) {
        let result = result.map(|outcome| match outcome {
            Outcome::Attrs(attrs) => attrs,
            Outcome::Inodes(inos) => {
                self.metadata.session.set_inos(inos);
                Vec::new()
            }
        });
        if let (Some(_), Err(error)) = (&entry.promise, &result) {
            let operation = trace::operation(&entry.timed.operation);
            log::warn!("a queued change was refused ({error}): {operation}");
        }
        self.metadata.cache().complete(&entry, &result, self.ticket);
        if let Some(caller) = entry.caller {
            let _ = caller.send(result);
        }
    }
}

/// One line for each entry of a batch.
fn log_entries(
    session: SessionId,
    sequence: Sequence,
    entries: &[Entry],
    text: impl Fn(usize, &Entry) -> String,
) {
    if trace::is_on() {
        let batch = trace::batch(session, sequence);
        for (position, entry) in entries.iter().enumerate() {
            log::debug!("{}{batch} {}", entry.calls, text(position, entry));
        }
    }
}

fn conflict_name(name: &Name, ino: Ino) -> Name {
    let suffix = format!(".conflict-{ino}");
    let kept = &name.0[..name.0.len().min(MAX_NAME_BYTES - suffix.len())];
    Name([kept, suffix.as_bytes()].concat().into())
}
