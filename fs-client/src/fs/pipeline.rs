//! Sends the session's operations to the leader in order, one batch at a time.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use ringfs_common::ids::{Ino, Sequence};
use ringfs_common::wire::Error;
use ringfs_common::wire::inode::{Attr, MAX_NAME_BYTES, Name, Timestamp};
use ringfs_common::wire::namespace::{
    AttrChange, FsError, FsResult, MAX_BATCH_BYTES, MAX_BATCH_OPERATIONS, Operation, Outcome,
    Submit, Timed,
};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};

use super::Filesystem;
use super::session::Session;
use super::table::PrivateFile;
use crate::fault::{Fault, Result};

/// How long operations that nobody waits for may gather. A client's crash loses this much.
const GATHER: Duration = Duration::from_millis(10);
/// Bounds what a recall has to wait for.
const MAX_QUEUED: usize = 4 * MAX_BATCH_OPERATIONS;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Haste {
    Now,
    Later,
}

enum Waiter {
    /// If the caller has gone before the operation is sent, it is not sent.
    Caller(oneshot::Sender<Result<Vec<Attr>>>),
    /// The call has returned already. These inodes have been changed in the table.
    Deferred(Vec<Ino>),
}

struct Entry {
    timed: Timed,
    waiter: Waiter,
    /// Set if the operation updates such a file, whose calls do not wait for the leader.
    private_file: Option<PrivateFile>,
}

#[derive(Default)]
pub struct Queue {
    entries: VecDeque<Entry>,
    is_urgent: bool,
    pushed: u64,
    finished: u64,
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
    fn push(&self, timed: Timed, waiter: Waiter, private_file: Option<PrivateFile>, haste: Haste) {
        let mut queue = self.queue.lock();
        queue.pushed += 1;
        if let Operation::SetAttr { ino, change: AttrChange { size: Some(_), .. } } =
            timed.operation
        {
            let count = queue.pushed;
            queue.truncates.push((ino, count));
        }
        queue.entries.push_back(Entry { timed, waiter, private_file });
        queue.is_urgent |= haste == Haste::Now || queue.entries.len() >= MAX_BATCH_OPERATIONS;
        if queue.is_urgent || queue.entries.len() == 1 {
            self.work.notify_one();
        }
    }

    /// Queues the operation at once, not at the first poll.
    pub fn send(
        &self,
        operation: Operation,
        haste: Haste,
    ) -> impl Future<Output = Result<Vec<Attr>>> + use<> {
        self.send_for(None, operation, haste)
    }

    /// As [`Self::send`]. A refusal also fails the next sync of `file` and of its directory.
    pub fn send_for(
        &self,
        file: Option<PrivateFile>,
        operation: Operation,
        haste: Haste,
    ) -> impl Future<Output = Result<Vec<Attr>>> + use<> {
        let (reply, replied) = oneshot::channel();
        self.push(Timed { at: Timestamp::now(), operation }, Waiter::Caller(reply), file, haste);
        async { replied.await.unwrap_or(Err(Fault::Lapsed)) }
    }

    /// Queues an operation that nobody waits for.
    pub fn defer(&self, timed: Timed, changed: Vec<Ino>, haste: Haste) {
        self.push(timed, Waiter::Deferred(changed), None, haste);
    }

    pub fn defer_private(&self, timed: Timed, file: PrivateFile) {
        self.push(timed, Waiter::Deferred(vec![file.ino]), Some(file), Haste::Later);
    }

    pub fn tell(&self, operation: Operation, haste: Haste) {
        self.defer(Timed { at: Timestamp::now(), operation }, Vec::new(), haste);
    }

    pub fn hurry(&self) {
        let mut queue = self.queue.lock();
        if !queue.entries.is_empty() && !std::mem::replace(&mut queue.is_urgent, true) {
            self.work.notify_one();
        }
    }

    /// Waits for everything that has been queued so far.
    pub async fn drain(&self) {
        let pushed = self.queue.lock().pushed;
        self.hurry();
        self.until(|queue| queue.finished >= pushed).await;
    }

    /// The leader does not wait for the writes of the session that truncates, and a truncate goes
    /// on when its caller is interrupted.
    pub async fn truncates_answered(&self, ino: Ino) {
        self.until(|queue| queue.truncates.iter().all(|&(other, _)| other != ino)).await;
    }

    pub async fn has_room(&self) {
        self.until(|queue| queue.entries.len() < MAX_QUEUED).await;
    }

    async fn until(&self, test: impl Fn(&Queue) -> bool) {
        loop {
            let room = self.room.notified();
            if test(&self.queue.lock()) {
                return;
            }
            room.await;
        }
    }

    /// The next entries that are still wanted, and how many were taken in all.
    async fn next_batch(&self) -> (Vec<Entry>, usize) {
        while self.queue.lock().entries.is_empty() {
            self.work.notified().await;
        }
        let urgent = async {
            while !self.queue.lock().is_urgent {
                self.work.notified().await;
            }
        };
        let _ = timeout(GATHER, urgent).await;
        let mut queue = self.queue.lock();
        let mut bytes = 0;
        let fits = |entry: &&Entry| {
            bytes += most_bytes(&entry.timed.operation);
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
fn most_bytes(operation: &Operation) -> usize {
    1024 + match operation {
        Operation::Create { new, .. } => new.target.len(),
        Operation::SetXattr { value, .. } => value.len(),
        Operation::Publish(publish) => 20 * (publish.punched.len() + publish.written.len()),
        _ => 0,
    }
}

#[derive(Default)]
struct Pipeline {
    sequence: Sequence,
    /// Entries up to this count were queued under leases that the session has lost.
    lapsed_until: u64,
}

impl Filesystem {
    /// Never returns.
    pub(super) async fn keep_submitting(self: Arc<Self>) {
        let mut pipeline = Pipeline::default();
        loop {
            let (mut entries, taken) = self.session.next_batch().await;
            if self.session.queue.lock().finished >= pipeline.lapsed_until {
                entries = self.run_batch(&mut pipeline, entries).await;
            }
            for entry in entries {
                self.replay(&mut pipeline, entry).await;
            }
            self.session.queue.lock().finish(taken);
            self.session.room.notify_waiters();
        }
    }

    /// Hands the entries back if the session had expired.
    async fn run_batch(&self, pipeline: &mut Pipeline, entries: Vec<Entry>) -> Vec<Entry> {
        if entries.is_empty() {
            return entries;
        }
        let sent = Instant::now();
        match self.exchange(pipeline, entries.iter().map(|e| e.timed.clone()).collect()).await {
            Err(Error::SessionExpired) => return entries,
            Err(error) => {
                entries.into_iter().for_each(|e| self.complete(e, Err(error.clone().into()), sent))
            }
            Ok(results) => {
                for (entry, result) in entries.into_iter().zip(results) {
                    self.complete(entry, result.map_err(Fault::from), sent);
                }
            }
        }
        Vec::new()
    }

    /// After `SessionExpired` nothing was done, and the session has been started again.
    async fn exchange(
        &self,
        pipeline: &mut Pipeline,
        operations: Vec<Timed>,
    ) -> std::result::Result<Vec<FsResult<Outcome>>, Error> {
        let mut call = async |operations: Vec<Timed>| {
            pipeline.sequence = pipeline.sequence.next();
            let (session, sequence, round) =
                (self.session.id, pipeline.sequence, self.session.round());
            let changed: Vec<_> =
                operations.iter().filter_map(|t| changes_data(&t.operation)).collect();
            self.table.lock().changing_data = changed;
            self.link.call_leader(&Submit { session, sequence, round, operations }).await
        };
        let reply = call(operations).await;
        if reply == Err(Error::SessionExpired) {
            log::warn!("this mount was cut off past its session's lease; connecting again");
            self.lapse();
            call(vec![Timed { at: Timestamp::now(), operation: Operation::Connect }]).await?;
            pipeline.lapsed_until = self.session.queue.lock().pushed;
        }
        reply
    }

    /// Without its lease an operation can meet anything, so each is seen through before the next.
    async fn replay(&self, pipeline: &mut Pipeline, mut entry: Entry) {
        let is_deferred = matches!(entry.waiter, Waiter::Deferred(_));
        let mut has_moved = false;
        loop {
            let sent = Instant::now();
            if self.is_void(&entry.timed.operation) {
                return self.complete(entry, Err(Fault::Lapsed), sent);
            }
            let result = match self.exchange(pipeline, vec![entry.timed.clone()]).await {
                Err(Error::SessionExpired) => continue,
                Err(error) => Err(error.into()),
                Ok(mut results) => {
                    results.pop().unwrap_or(Err(FsError::Invalid)).map_err(Fault::from)
                }
            };
            match (&result, &mut entry.timed.operation) {
                (Err(Fault::Namespace(FsError::Busy(ino))), _) if is_deferred => {
                    let _ = self.await_obstacle(*ino).await;
                }
                (
                    Err(Fault::Namespace(error @ (FsError::Exists | FsError::Stale))),
                    Operation::Create { parent, name: Some(name), new },
                ) if is_deferred && !has_moved => {
                    self.kernel.forget_name(*parent, name);
                    let kept = conflict_name(name, new.ino);
                    log::warn!("{name:?} could not be made ({error}), and is kept as {kept:?}");
                    *parent = if *error == FsError::Stale { Ino::ROOT } else { *parent };
                    (*name, has_moved) = (kept, true);
                }
                _ => return self.complete(entry, result, sent),
            }
        }
    }

    /// Whether an operation from before a lapse must not be sent after it.
    fn is_void(&self, operation: &Operation) -> bool {
        match operation {
            // The release of such a lease would queue behind a replay that waits for another's.
            Operation::Acquire { .. } | Operation::AcquireSolitude { .. } => true,
            Operation::Publish(publish) => {
                self.table.lock().file(publish.ino).is_some_and(|file| file.is_publish_void())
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
            changed.iter().for_each(|&ino| table.unqueue(ino, result.as_ref().err()));
            if let Some(fault) = result.as_ref().err().filter(|_| !changed.is_empty()) {
                log::warn!("a queued change was refused ({fault}): {:?}", entry.timed.operation);
                // The names under the lease include the change.
                changed.iter().for_each(|&ino| self.release_directory(&mut table, ino));
            }
        }
        if let (Some(file), Err(fault)) = (entry.private_file, &result) {
            table.record_private_refusal(file, fault);
        }
        let attrs = result.as_deref().unwrap_or_default();
        if let Some(ino) = changes_data(&entry.timed.operation) {
            table.own_data_change(ino, attrs.first());
        }
        attrs.iter().for_each(|attr| table.absorb(attr, sent));
        drop(table);
        if let Waiter::Caller(reply) = entry.waiter {
            let _ = reply.send(result);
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
