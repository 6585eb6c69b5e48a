//! Makes size, mtime and extents known to the namespace, after the data that they cover.

use std::sync::Arc;
use std::time::Duration;

use ringfs_common::wire::namespace::{Operation, Publish};
use tokio::time::timeout;

use super::changes::{ChangeNumber, Discards, PendingPublish};
use super::{File, State};
use crate::error::{CallError, Result};
use crate::session::{Promise, Urgency};
use crate::trace::Calls;

/// With the time that the blocks then take, other clients see a write within a second.
const PUBLISH_PERIOD: Duration = Duration::from_millis(500);
/// Keeps one operation under a few hundred kilobytes.
const MAX_RANGES: usize = 16_384;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FlushStage {
    /// The data is on its chains, and the publish is in the session's queue.
    Queued,
    Published,
}

impl File {
    /// Waits until every change so far has reached `stage`, or has been counted as a failure.
    pub async fn flush(self: &Arc<Self>, stage: FlushStage) {
        let change = {
            let mut state = self.state.lock();
            if state.changes.is_clean() {
                return;
            }
            if state.changes.next_publish.mtime.is_some() {
                state.changes.next_publish.calls.add_current();
            }
            if state.changes.request_flush() {
                self.send_all(&mut state);
                self.publish_wanted.notify_one();
            }
            state.changes.last()
        };
        self.wait_until(|state| state.changes.is_queued(change).then_some(())).await;
        if stage == FlushStage::Published {
            self.wait_until(|state| state.changes.is_published(change).then_some(())).await;
        }
    }

    /// As [`Self::flush`] to the end, without the pause in which the queue gathers a batch.
    pub async fn flush_now(self: &Arc<Self>) {
        if !self.state.lock().changes.is_clean() {
            self.flush(FlushStage::Queued).await;
            self.context.metadata.session.queue.send_now();
            self.flush(FlushStage::Published).await;
        }
    }

    /// Waits until no other client can see the file without the changes so far.
    pub async fn flush_for_others(self: &Arc<Self>) {
        self.flush(FlushStage::Queued).await;
        // A private file is seen only after its directory's recall, which sends the queue.
        let is_private = self.context.metadata.cache().private_directory(self.ino).is_some();
        // Only a descriptor reports the failure of a shared publish.
        if !is_private || self.state.lock().changes.is_publish_shared() {
            self.flush_now().await;
        }
    }

    /// Runs for as long as there are unpublished changes.
    pub(super) async fn publish_loop(self: Arc<Self>) {
        loop {
            let flush_requested = async {
                while !self.state.lock().changes.is_flush_requested() {
                    self.publish_wanted.notified().await;
                }
            };
            let _ = timeout(PUBLISH_PERIOD, flush_requested).await;
            let (mut publish, change, discards) = {
                let mut state = self.state.lock();
                self.send_all(&mut state);
                let changes = &mut state.changes;
                (std::mem::take(&mut changes.next_publish), changes.last(), changes.discards())
            };
            let operations = self.wait_until(|state| {
                let is_wanted = state.changes.discards() == discards;
                state.writes.have_ended_through(change).then(|| match is_wanted {
                    true => self.publish_operations(state, &mut publish),
                    false => Vec::new(),
                })
            });
            let operations = operations.await;
            let (calls, is_sent) = (std::mem::take(&mut publish.calls), !operations.is_empty());
            let result = self.submit(operations, change, discards, calls).await;
            if self.state.lock().failures.take_unmarked() || result.is_err() {
                // A cluster that refuses it looks for the blocks everywhere, as for a dead client's.
                let mark = Operation::MarkOverrun { ino: self.ino };
                let _ = Box::pin(self.context.metadata.submit(mark)).await;
            }
            if self.finish_publish(change, result.map(|()| is_sent.then_some(publish))) {
                return;
            }
        }
    }

    fn leave_out_failed_blocks(&self, state: &mut State, publish: &mut PendingPublish) {
        if state.writes.has_failed() {
            // The smaller size below may also drop writes of a descriptor that was opened since.
            let (_, cause) = state.failures.get();
            state.failures.record(cause);
            state.forget_extents();
        }
        let count = u64::from(self.block_size.pages());
        for index in state.writes.take_failed() {
            // A size past a block that failed would show zeros in its place.
            let start = self.block_size.start_of(index);
            let is_new = start + u64::from(self.block_size.bytes()) > state.view.attr().size;
            let (pages, max_size) =
                (index.0 * count..(index.0 + 1) * count, if is_new { start } else { u64::MAX });
            state.changes.next_publish.leave_out(pages.clone(), max_size);
            publish.leave_out(pages.clone(), max_size);
            publish.punched.remove(pages);
        }
    }

    fn publish_operations(
        &self,
        state: &mut State,
        publish: &mut PendingPublish,
    ) -> Vec<Operation> {
        self.leave_out_failed_blocks(state, publish);
        let Some(mtime) = publish.mtime else { return Vec::new() };
        let (ino, generation, size) = (self.ino, state.view.write_generation(), publish.size);
        let mut punched = publish.punched.iter().cloned().peekable();
        let mut written = publish.written.iter().cloned().peekable();
        let mut operations = Vec::new();
        while operations.is_empty() || punched.peek().or(written.peek()).is_some() {
            let punched: Vec<_> = punched.by_ref().take(MAX_RANGES).collect();
            let written = written.by_ref().take(MAX_RANGES - punched.len()).collect();
            let publish = Publish { ino, generation, size, mtime, punched, written };
            operations.push(Operation::Publish(publish));
        }
        operations
    }

    async fn submit(
        &self,
        operations: Vec<Operation>,
        change: ChangeNumber,
        discards: Discards,
        calls: Calls,
    ) -> Result<()> {
        let metadata = &self.context.metadata;
        let replies: Vec<_> = {
            // Held, so that the directory's release cannot come first.
            let cache = metadata.cache();
            let directory = cache.private_directory(self.ino);
            let promise = directory.map(|it| Promise { inodes: vec![self.ino, it], renamed: None });
            let urgency = if promise.is_some() { Urgency::Later } else { Urgency::Now };
            let mut state = self.state.lock();
            state.changes.begin_publish(discards, promise.is_some());
            state.changes.mark_queued(change);
            let queue = &metadata.session.queue;
            let send = |operation| queue.push_with_reply(operation, promise.clone(), urgency).1;
            calls.sync_scope(|| operations.into_iter().map(send).collect())
        };
        self.progress.notify_waiters();
        for reply in replies {
            reply.await?;
        }
        Ok(())
    }

    /// Whether the publish in the queue is of changes that have been discarded since.
    pub fn is_publish_discarded(&self) -> bool {
        self.state.lock().changes.is_publish_discarded()
    }

    /// Takes the answer to the publish of the changes up to `change`. Tells whether none is left.
    fn finish_publish(&self, change: ChangeNumber, result: Result<Option<PendingPublish>>) -> bool {
        let mut state = self.state.lock();
        state.changes.mark_published(change);
        match result {
            Ok(Some(publish))
                if publish.punched.is_empty() && state.view.writes_in_latest_generation() =>
            {
                state.extents.add_written(publish.written);
            }
            Ok(_) => state.forget_extents(),
            Err(error) => {
                log::error!("writes to inode {} are lost: {error}", self.ino);
                state.failures.record(match error {
                    CallError::Namespace(_) => CallError::ChangeRefused,
                    other => other,
                });
            }
        }
        let is_clean = state.changes.is_clean();
        if is_clean {
            state.view.follow_leader();
            self.context.dirty.lock().remove(&self.ino);
        }
        let has_new_failures = state.failures.take_new();
        drop(state);
        if has_new_failures {
            // The kernel's pages and its size have bytes that the cluster does not.
            self.context.metadata.cache().mark_pages_stale(self.ino);
        }
        self.progress.notify_waiters();
        is_clean
    }
}
