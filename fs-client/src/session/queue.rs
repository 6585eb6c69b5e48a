//! The operations on their way to the leader, in order.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::{Attr, Timestamp};
use ringfs_common::wire::namespace::{
    AttrChange, MAX_BATCH_BYTES, MAX_BATCH_OPERATIONS, Operation, TimedOperation,
};
use tokio::sync::{Notify, oneshot};
use tokio::time::timeout;

use crate::error::{CallError, Result};
use crate::trace::Calls;

/// How long operations that nobody waits for may gather. A client's crash loses this much.
const BATCH_DELAY: Duration = Duration::from_millis(50);
/// Bounds what a recall has to wait for.
const MAX_QUEUED: usize = 4 * MAX_BATCH_OPERATIONS;

/// Counts the operations, from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(u64);

/// When an operation is sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    /// As soon as no batch is in flight.
    Now,
    /// After at most `BATCH_DELAY`, so that others can join its batch.
    Later,
}

/// What a program has been told is done.
#[derive(Clone, Default)]
pub struct Promise {
    /// The next sync of each reports a failure.
    pub inodes: Vec<Ino>,
    /// Of a rename: what moved, and what was at the new name.
    pub renamed: Option<(Ino, Option<Ino>)>,
}

pub struct Entry {
    pub position: Position,
    pub timed: TimedOperation,
    /// If the caller has gone before the operation is sent, it is not sent.
    pub caller: Option<oneshot::Sender<Result<Vec<Attr>>>>,
    pub promise: Option<Promise>,
    /// For the debug log: the calls that queued it, which may have returned.
    pub calls: Calls,
}

#[derive(Default)]
struct State {
    /// Not yet sent, oldest first.
    entries: VecDeque<Entry>,
    /// Whether the next batch goes out without delay.
    is_urgent: bool,
    last: Position,
    /// Up to here they have been answered or dropped.
    finished: Position,
    last_promised: Position,
    /// The unanswered ones.
    truncates: Vec<(Ino, Position)>,
}

#[derive(Default)]
pub struct Queue {
    state: Mutex<State>,
    /// Wakes the sender.
    work_queued: Notify,
    /// Notified when a batch is finished.
    progress: Notify,
}

impl Queue {
    fn push(
        &self,
        timed: TimedOperation,
        caller: Option<oneshot::Sender<Result<Vec<Attr>>>>,
        promise: Option<Promise>,
        urgency: Urgency,
    ) -> Position {
        let mut state = self.state.lock();
        let position = Position(state.last.0 + 1);
        state.last = position;
        if promise.is_some() {
            state.last_promised = position;
        }
        if let Operation::SetAttr { ino, change: AttrChange { size: Some(_), .. } } =
            timed.operation
        {
            state.truncates.push((ino, position));
        }
        state.entries.push_back(Entry {
            position,
            timed,
            caller,
            promise,
            calls: Calls::current(),
        });
        state.is_urgent |= urgency == Urgency::Now || state.entries.len() >= MAX_BATCH_OPERATIONS;
        if state.is_urgent || state.entries.len() == 1 {
            self.work_queued.notify_one();
        }
        position
    }

    /// Queues the operation at once, not at the first poll.
    pub fn push_with_reply(
        &self,
        operation: Operation,
        promise: Option<Promise>,
        urgency: Urgency,
    ) -> (Position, impl Future<Output = Result<Vec<Attr>>> + use<>) {
        let (caller, reply) = oneshot::channel();
        let timed = TimedOperation { at: Timestamp::now(), operation };
        let position = self.push(timed, Some(caller), promise, urgency);
        (position, async { reply.await.unwrap_or(Err(CallError::SessionLost)) })
    }

    /// Returns the first answer, whatever it is.
    pub fn ask(&self, operation: Operation) -> impl Future<Output = Result<Vec<Attr>>> + use<> {
        self.push_with_reply(operation, None, Urgency::Now).1
    }

    pub fn push_promised(&self, timed: TimedOperation, promise: Promise) -> Position {
        self.push(timed, None, Some(promise), Urgency::Later)
    }

    /// For an operation whose failure is no program's loss.
    pub fn push_no_reply(&self, operation: Operation, urgency: Urgency) -> Position {
        self.push(TimedOperation { at: Timestamp::now(), operation }, None, None, urgency)
    }

    /// Ends the wait in which the queue gathers a batch.
    pub fn send_now(&self) {
        let mut state = self.state.lock();
        if !state.entries.is_empty() && !std::mem::replace(&mut state.is_urgent, true) {
            self.work_queued.notify_one();
        }
    }

    pub fn last(&self) -> Position {
        self.state.lock().last
    }

    pub fn finished(&self) -> Position {
        self.state.lock().finished
    }

    /// Waits for everything that has been queued so far.
    pub async fn drain(&self) {
        self.drain_through(self.last()).await;
    }

    /// Waits for the changes whose calls have succeeded. The other entries give back leases and
    /// locks, or are of calls that have promised nothing.
    pub async fn drain_promised(&self) {
        let last = self.state.lock().last_promised;
        self.drain_through(last).await;
    }

    pub async fn drain_through(&self, position: Position) {
        if self.finished() < position {
            self.send_now();
            self.wait_until(|state| state.finished >= position).await;
        }
    }

    /// The leader does not wait for the writes of the session that truncates, and a truncate goes
    /// on when its caller is interrupted.
    pub async fn wait_for_truncates(&self, ino: Ino) {
        self.wait_until(|state| state.truncates.iter().all(|&(other, _)| other != ino)).await;
    }

    pub async fn wait_for_room(&self) {
        self.wait_until(|state| state.entries.len() < MAX_QUEUED).await;
    }

    async fn wait_until(&self, test: impl Fn(&State) -> bool) {
        loop {
            let progress = self.progress.notified();
            if test(&self.state.lock()) {
                return;
            }
            progress.await;
        }
    }

    /// The next entries that are still wanted, and the last position that was taken.
    pub async fn next_batch(&self) -> (Vec<Entry>, Position) {
        while self.state.lock().entries.is_empty() {
            self.work_queued.notified().await;
        }
        let urgent = async {
            while !self.state.lock().is_urgent {
                self.work_queued.notified().await;
            }
        };
        let _ = timeout(BATCH_DELAY, urgent).await;
        let mut state = self.state.lock();
        let mut bytes = 0;
        let fits = |entry: &&Entry| {
            bytes += max_encoded_bytes(&entry.timed.operation);
            bytes < MAX_BATCH_BYTES
        };
        let count = state.entries.iter().take(MAX_BATCH_OPERATIONS).take_while(fits).count();
        state.is_urgent = count < state.entries.len();
        let last = Position(state.last.0 - (state.entries.len() - count) as u64);
        let is_wanted = |entry: &Entry| entry.caller.as_ref().is_none_or(|it| !it.is_closed());
        (state.entries.drain(..count).filter(is_wanted).collect(), last)
    }

    /// Nobody is woken before [`Self::finish_batch`].
    pub fn finish_entry(&self, position: Position) {
        self.state.lock().finished = position;
    }

    pub fn finish_batch(&self, last: Position) {
        let mut state = self.state.lock();
        state.finished = last;
        state.truncates.retain(|&(_, position)| position > last);
        drop(state);
        self.progress.notify_waiters();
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
