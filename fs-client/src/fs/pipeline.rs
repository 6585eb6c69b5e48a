//! Sends the session's operations to the leader in order, one batch at a time.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use ringfs_common::cluster::ids::{Ino, Sequence, SessionId};
use ringfs_common::wire::Error;
use ringfs_common::wire::inode::{Attr, MAX_NAME_BYTES, Name, Timestamp};
use ringfs_common::wire::namespace::{
    AttrChange, FsError, FsResult, MAX_BATCH_BYTES, MAX_BATCH_OPERATIONS, Operation, Outcome,
    Submit, TimedOperation,
};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};

use super::Filesystem;
use super::session::Session;
use super::table::PrivateFile;
use crate::error::{CallError, Result};
use crate::trace::{self, Calls};

/// How long operations that nobody waits for may gather. A client's crash loses this much.
const BATCH_DELAY: Duration = Duration::from_millis(10);
/// Bounds what a recall has to wait for.
const MAX_QUEUED: usize = 4 * MAX_BATCH_OPERATIONS;

/// When an operation is sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    /// As soon as no batch is in flight.
    Now,
    /// After at most `BATCH_DELAY`, so that others can join its batch.
    Later,
}

enum Waiter {
    /// If the caller has gone before the operation is sent, it is not sent.
    Caller(oneshot::Sender<Result<Vec<Attr>>>),
    /// The call has returned already. These inodes have been changed in the table.
    Deferred(Vec<Ino>),
}

/// One queued operation.
struct Entry {
    timed: TimedOperation,
    /// Who gets the result.
    waiter: Waiter,
    /// Set if the operation updates such a file, whose calls do not wait for the leader.
    private_file: Option<PrivateFile>,
    /// For the debug log: the calls that queued it, which may have returned.
    calls: Calls,
}

#[derive(Default)]
pub struct Queue {
    /// Not yet sent, oldest first.
    entries: VecDeque<Entry>,
    /// Whether the next batch goes out without delay.
    is_urgent: bool,
    /// How many entries have ever been queued.
    pushed: u64,
    /// How many of those have been answered or dropped. They finish in order.
    finished: u64,
    /// The count of entries up to the last change that a program has been told is made.
    last_deferred_change: u64,
    /// The unanswered truncates, each with the count of entries up to it.
    truncates: Vec<(Ino, u64)>,
}

impl Queue {
    fn finish(&mut self, entries: usize) {
        self.finished += entries as u64;
        self.truncates.retain(|&(_, count)| count > self.finished);
    }
}

impl Session {
    fn push(
        &self,
        timed: TimedOperation,
        waiter: Waiter,
        private_file: Option<PrivateFile>,
        urgency: Urgency,
    ) {
        let mut queue = self.queue.lock();
        queue.pushed += 1;
        if matches!(&waiter, Waiter::Deferred(changed) if !changed.is_empty()) {
            queue.last_deferred_change = queue.pushed;
        }
        if let Operation::SetAttr { ino, change: AttrChange { size: Some(_), .. } } =
            timed.operation
        {
            let count = queue.pushed;
            queue.truncates.push((ino, count));
        }
        queue.entries.push_back(Entry { timed, waiter, private_file, calls: Calls::current() });
        queue.is_urgent |= urgency == Urgency::Now || queue.entries.len() >= MAX_BATCH_OPERATIONS;
        if queue.is_urgent || queue.entries.len() == 1 {
            self.work_queued.notify_one();
        }
    }

    /// Queues the operation at once, not at the first poll.
    pub fn queue_with_reply(
        &self,
        operation: Operation,
        urgency: Urgency,
    ) -> impl Future<Output = Result<Vec<Attr>>> + use<> {
        self.queue_private_with_reply(None, operation, urgency)
    }

    /// As [`Self::queue_with_reply`]. A refusal also fails the next sync of `file` and of its directory.
    pub fn queue_private_with_reply(
        &self,
        file: Option<PrivateFile>,
        operation: Operation,
        urgency: Urgency,
    ) -> impl Future<Output = Result<Vec<Attr>>> + use<> {
        let (reply, replied) = oneshot::channel();
        self.push(
            TimedOperation { at: Timestamp::now(), operation },
            Waiter::Caller(reply),
            file,
            urgency,
        );
        async { replied.await.unwrap_or(Err(CallError::SessionLost)) }
    }

    /// Queues an operation that this mount has applied to its table already. Nobody waits for it.
    pub fn queue_applied(&self, timed: TimedOperation, changed: Vec<Ino>, urgency: Urgency) {
        self.push(timed, Waiter::Deferred(changed), None, urgency);
    }

    pub fn queue_private_applied(&self, timed: TimedOperation, file: PrivateFile) {
        self.push(timed, Waiter::Deferred(vec![file.ino]), Some(file), Urgency::Later);
    }

    /// As [`Self::queue_applied`], for an operation that has changed nothing in the table.
    pub fn queue_no_reply(&self, operation: Operation, urgency: Urgency) {
        self.queue_applied(TimedOperation { at: Timestamp::now(), operation }, Vec::new(), urgency);
    }

    /// Ends the wait in which the queue gathers a batch.
    pub fn send_now(&self) {
        let mut queue = self.queue.lock();
        if !queue.entries.is_empty() && !std::mem::replace(&mut queue.is_urgent, true) {
            self.work_queued.notify_one();
        }
    }

    /// Waits for everything that has been queued so far.
    pub async fn drain(&self) {
        let pushed = self.queue.lock().pushed;
        self.drain_through(pushed).await;
    }

    /// Waits for the queued changes whose calls have succeeded. The other entries give back leases
    /// and locks, or are of calls that have promised nothing.
    pub async fn drain_deferred_changes(&self) {
        let last = self.queue.lock().last_deferred_change;
        self.drain_through(last).await;
    }

    async fn drain_through(&self, count: u64) {
        self.send_now();
        self.wait_until(|queue| queue.finished >= count).await;
    }

    /// The leader does not wait for the writes of the session that truncates, and a truncate goes
    /// on when its caller is interrupted.
    pub async fn wait_for_truncates(&self, ino: Ino) {
        self.wait_until(|queue| queue.truncates.iter().all(|&(other, _)| other != ino)).await;
    }

    pub async fn wait_for_room(&self) {
        self.wait_until(|queue| queue.entries.len() < MAX_QUEUED).await;
    }

    async fn wait_until(&self, test: impl Fn(&Queue) -> bool) {
        loop {
            let progress = self.progress.notified();
            if test(&self.queue.lock()) {
                return;
            }
            progress.await;
        }
    }

    /// The next entries that are still wanted, and how many were taken in all.
    async fn next_batch(&self) -> (Vec<Entry>, usize) {
        while self.queue.lock().entries.is_empty() {
            self.work_queued.notified().await;
        }
        let urgent = async {
            while !self.queue.lock().is_urgent {
                self.work_queued.notified().await;
            }
        };
        let _ = timeout(BATCH_DELAY, urgent).await;
        let mut queue = self.queue.lock();
        let mut bytes = 0;
        let fits = |entry: &&Entry| {
            bytes += max_encoded_bytes(&entry.timed.operation);
            bytes < MAX_BATCH_BYTES
        };
        let count = queue.entries.iter().take(MAX_BATCH_OPERATIONS).take_while(fits).count();
        queue.is_urgent = count < queue.entries.len();
        let is_wanted =
            |entry: &Entry| !matches!(&entry.waiter, Waiter::Caller(c) if c.is_closed());
        (queue.entries.drain(..count).filter(is_wanted).collect(), count)
    }
}

/// No operation's encoding is longer.
fn max_encoded_bytes(operation: &Operation) -> usize {
    1024 + match operation {
        Operation::Create { new, .. } => new.target.len(),
        Operation::SetXattr { value, .. } => value.len(),
        Operation::Publish(publish) => 20 * (publish.punched.len() + publish.written.len()),
        _ => 0,
    }
}

#[derive(Default)]
struct SubmitState {
    /// Of the last batch. By it the leader recognises a retry.
    sequence: Sequence,
    /// Entries up to this count were queued under leases that the session has lost.
    replay_through: u64,
}

impl Filesystem {
    /// Never returns.
    pub(super) async fn submit_loop(self: Arc<Self>) {
        let mut state = SubmitState::default();
        loop {
            let (mut entries, taken) = self.session.next_batch().await;
            if self.session.queue.lock().finished >= state.replay_through {
                entries = self.run_batch(&mut state, entries).await;
            }
            for entry in entries {
                self.replay(&mut state, entry).await;
            }
            self.session.queue.lock().finish(taken);
            self.session.progress.notify_waiters();
        }
    }

    /// Hands the entries back if the session had expired.
    async fn run_batch(&self, state: &mut SubmitState, entries: Vec<Entry>) -> Vec<Entry> {
        if entries.is_empty() {
            return entries;
        }
        let sent = Instant::now();
        match self.send_batch(state, &entries).await {
            Err(Error::SessionExpired) => return entries,
            Err(error) => {
                entries.into_iter().for_each(|e| self.complete(e, Err(error.clone().into()), sent))
            }
            Ok(results) => {
                for (entry, result) in entries.into_iter().zip(results) {
                    self.complete(entry, result.map_err(CallError::from), sent);
                }
            }
        }
        Vec::new()
    }

    /// After `SessionExpired` nothing was done, and the session has been started again.
    async fn send_batch(
        &self,
        state: &mut SubmitState,
        entries: &[Entry],
    ) -> std::result::Result<Vec<FsResult<Outcome>>, Error> {
        let sequence = state.sequence.next();
        let mut call = async |operations: Vec<TimedOperation>| {
            state.sequence = state.sequence.next();
            let (session, sequence, round) =
                (self.session.id, state.sequence, self.session.round());
            let changed: Vec<_> =
                operations.iter().filter_map(|t| changes_data(&t.operation)).collect();
            self.table.lock().data_changes_in_flight = changed;
            self.cluster.call_leader(&Submit { session, sequence, round, operations }).await
        };
        log_entries(self.session.id, sequence, entries, |_, entry| {
            format!("sending {}", trace::operation(&entry.timed.operation))
        });
        let reply = call(entries.iter().map(|entry| entry.timed.clone()).collect()).await;
        log_entries(self.session.id, sequence, entries, |position, _| match &reply {
            Ok(results) => match results.get(position) {
                Some(Err(error)) => format!("refused: {error}"),
                _ => "applied".into(),
            },
            Err(error) => format!("failed: {error}"),
        });
        if reply == Err(Error::SessionExpired) {
            log::warn!("this mount was cut off past its session's lease; connecting again");
            self.on_session_expired();
            call(vec![TimedOperation { at: Timestamp::now(), operation: Operation::Connect }])
                .await?;
            state.replay_through = self.session.queue.lock().pushed;
        }
        reply
    }

    /// Without its lease an operation can meet anything, so each is finished before the next.
    async fn replay(&self, state: &mut SubmitState, mut entry: Entry) {
        let is_deferred = matches!(entry.waiter, Waiter::Deferred(_));
        let mut has_conflict_name = false;
        loop {
            let sent = Instant::now();
            if self.must_not_replay(&entry.timed.operation) {
                return self.complete(entry, Err(CallError::SessionLost), sent);
            }
            let result = match self.send_batch(state, std::slice::from_ref(&entry)).await {
                Err(Error::SessionExpired) => continue,
                Err(error) => Err(error.into()),
                Ok(mut results) => {
                    results.pop().unwrap_or(Err(FsError::Invalid)).map_err(CallError::from)
                }
            };
            match (&result, &mut entry.timed.operation) {
                (Err(CallError::Namespace(FsError::Busy(ino))), _) if is_deferred => {
                    let _ = self.wait_while_busy(*ino).await;
                }
                (
                    Err(CallError::Namespace(error @ (FsError::Exists | FsError::Stale))),
                    Operation::Create { parent, name: Some(name), new },
                ) if is_deferred && !has_conflict_name => {
                    self.kernel.invalidate_name(*parent, name);
                    let kept = conflict_name(name, new.ino);
                    log::warn!("{name:?} could not be made ({error}), and is kept as {kept:?}");
                    *parent = if *error == FsError::Stale { Ino::ROOT } else { *parent };
                    (*name, has_conflict_name) = (kept, true);
                }
                _ => return self.complete(entry, result, sent),
            }
        }
    }

    /// Whether an operation from before the session expired must not be sent after that.
    fn must_not_replay(&self, operation: &Operation) -> bool {
        match operation {
            // The release of such a lease would queue behind a replay that waits for another's.
            Operation::Acquire { .. } | Operation::AcquireSolitude { .. } => true,
            Operation::Publish(publish) => {
                self.table.lock().file(publish.ino).is_some_and(|file| file.is_publish_discarded())
            }
            _ => false,
        }
    }

    fn complete(&self, entry: Entry, result: Result<Outcome>, sent: Instant) {
        let result = result.map(|outcome| match outcome {
            Outcome::Attrs(attrs) => attrs,
            Outcome::Inodes(inos) => {
                *self.session.inos.lock() = inos;
                Vec::new()
            }
        });
        let mut table = self.table.lock();
        if let Waiter::Deferred(changed) = &entry.waiter {
            changed.iter().for_each(|&ino| table.finish_queued(ino, result.as_ref().err()));
            if let Some(error) = result.as_ref().err().filter(|_| !changed.is_empty()) {
                log::warn!(
                    "a queued change was refused ({error}): {}",
                    trace::operation(&entry.timed.operation)
                );
                // The names under the lease include the change.
                changed.iter().for_each(|&ino| self.release_directory(&mut table, ino));
            }
        }
        if let (Some(file), Err(error)) = (entry.private_file, &result) {
            table.record_private_error(file, error);
        }
        let attrs = result.as_deref().unwrap_or_default();
        if let Some(ino) = changes_data(&entry.timed.operation) {
            table.record_own_data_change(ino, attrs.first());
        }
        attrs.iter().for_each(|attr| table.merge_attr(attr, sent));
        drop(table);
        if let Waiter::Caller(reply) = entry.waiter {
            let _ = reply.send(result);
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

fn changes_data(operation: &Operation) -> Option<Ino> {
    match operation {
        Operation::Publish(publish) => Some(publish.ino),
        Operation::SetAttr { ino, change } => change.size.map(|_| *ino),
        _ => None,
    }
}

fn conflict_name(name: &Name, ino: Ino) -> Name {
    let suffix = format!(".conflict-{ino}");
    let kept = &name.0[..name.0.len().min(MAX_NAME_BYTES - suffix.len())];
    Name([kept, suffix.as_bytes()].concat().into())
}
