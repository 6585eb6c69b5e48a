//! Makes size, mtime and extents known to the namespace, after the data that they cover.

use std::sync::Arc;
use std::time::Duration;

use ringfs_common::wire::namespace::{Operation, Publish};
use tokio::time::timeout;

use super::{ChangeNumber, File, PendingPublish, SharedPublish, State};
use crate::error::{CallError, Result};
use crate::fs::pipeline::Urgency;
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
            if state.is_clean() {
                return;
            }
            if state.next_publish.mtime != Default::default() {
                state.next_publish.calls.add_current();
            }
            if state.flush_through < state.last_change {
                state.flush_through = state.last_change;
                self.publish_wanted.notify_one();
            }
            state.last_change
        };
        self.wait_until(|state| (state.queued_through >= change).then_some(())).await;
        if stage == FlushStage::Published {
            self.wait_until(|state| (state.published_through >= change).then_some(())).await;
        }
    }

    /// As [`Self::flush`] to the end, without the pause in which the queue gathers a batch.
    pub async fn flush_now(self: &Arc<Self>) {
        self.flush(FlushStage::Queued).await;
        self.fs.session.send_now();
        self.flush(FlushStage::Published).await;
    }

    /// Runs for as long as there are unpublished changes.
    pub(super) async fn publish_loop(self: Arc<Self>) {
        loop {
            let flush_requested = async {
                while self
                    .wait_until(|state| Some(state.flush_through <= state.published_through))
                    .await
                {
                    self.publish_wanted.notified().await;
                }
            };
            let _ = timeout(PUBLISH_PERIOD, flush_requested).await;
            let (publish, change, discard_count) = {
                let mut state = self.state.lock();
                self.send_all(&mut state);
                (std::mem::take(&mut state.next_publish), state.last_change, state.discard_count)
            };
            let operations = self.wait_until(|state| {
                state.is_acknowledged(change).then(|| match state.discard_count == discard_count {
                    true => self.publish_operations(state, &publish),
                    false => Vec::new(),
                })
            });
            let published =
                self.submit(operations.await, change, discard_count, publish.calls).await;
            if self.finish_publish(change, published) {
                return;
            }
        }
    }

    fn publish_operations(&self, state: &mut State, publish: &PendingPublish) -> Vec<Operation> {
        let PendingPublish { mut size, mtime, .. } = *publish;
        let (mut written, mut punched) = (publish.written.clone(), publish.punched.clone());
        let pages = u64::from(self.block_size.pages());
        if !state.failed_blocks.is_empty() {
            // The smaller size below may also drop writes of a descriptor that was opened since.
            state.failures += 1;
        }
        for index in std::mem::take(&mut state.failed_blocks) {
            // A size past a block that failed would show zeros in its place.
            let start = self.block_size.start_of(index);
            let is_new = start + u64::from(self.block_size.bytes()) > state.leader_attr.size;
            for (size, written) in [
                (&mut size, &mut written),
                (&mut state.next_publish.size, &mut state.next_publish.written),
            ] {
                written.remove(index.0 * pages..(index.0 + 1) * pages);
                *size = if is_new { start.min(*size) } else { *size };
            }
            punched.remove(index.0 * pages..(index.0 + 1) * pages);
        }
        if mtime == Default::default() {
            return Vec::new();
        }
        let (ino, generation) = (self.ino, state.generation);
        let (mut punched, mut written) =
            (punched.into_iter().peekable(), written.into_iter().peekable());
        let mut operations = Vec::new();
        while operations.is_empty() || punched.peek().or(written.peek()).is_some() {
            let punched: Vec<_> = punched.by_ref().take(MAX_RANGES).collect();
            let written = written.by_ref().take(MAX_RANGES - punched.len()).collect();
            operations.push(Operation::Publish(Publish {
                ino,
                generation,
                size,
                mtime,
                punched,
                written,
            }));
        }
        operations
    }

    async fn submit(
        &self,
        operations: Vec<Operation>,
        change: ChangeNumber,
        discard_count: u64,
        calls: Calls,
    ) -> Result<()> {
        let private = self.fs.private_file(self.ino);
        let urgency = if private.is_some() { Urgency::Later } else { Urgency::Now };
        self.state.lock().shared_publish =
            private.is_none().then_some(SharedPublish { discard_count });
        let send =
            |operation| self.fs.session.queue_private_with_reply(private, operation, urgency);
        let replies: Vec<_> = calls.sync_scope(|| operations.into_iter().map(send).collect());
        self.state.lock().queued_through = change;
        self.progress.notify_waiters();
        for reply in replies {
            reply.await?;
        }
        Ok(())
    }

    /// Whether the last publish was queued for a file that others may have open. Only a descriptor
    /// reports the failure of such a one.
    pub fn is_publish_shared(&self) -> bool {
        self.state.lock().shared_publish.is_some()
    }

    /// Whether the publish in the queue is of changes that have been discarded since.
    pub fn is_publish_discarded(&self) -> bool {
        let state = self.state.lock();
        state
            .shared_publish
            .as_ref()
            .is_some_and(|publish| publish.discard_count != state.discard_count)
    }

    /// Takes the answer to the publish of the changes up to `change`. Tells whether none is left.
    fn finish_publish(&self, change: ChangeNumber, result: Result<()>) -> bool {
        let mut state = self.state.lock();
        state.published_through = change;
        if let Err(error) = result {
            log::error!("writes to inode {} are lost: {error}", self.ino);
            state.record_failure(match error {
                CallError::Namespace(_) => CallError::ChangeRefused,
                other => other,
            });
        }
        let is_clean = state.is_clean();
        if is_clean {
            state.unpublished = None;
            state.follow_leader_attr();
            state.has_publisher = false;
        } else if let Some((size, mtime)) = state.unpublished {
            state.unpublished = Some((size.min(state.next_publish.size), mtime));
        }
        let has_new_failures = state.failures > state.failures_invalidated;
        state.failures_invalidated = state.failures;
        drop(state);
        if has_new_failures {
            // The kernel's pages have bytes that the cluster does not.
            self.fs.mark_pages_stale(self.ino);
        }
        self.progress.notify_waiters();
        is_clean
    }
}
