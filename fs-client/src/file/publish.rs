//! Makes size, mtime and extents known to the namespace, after the data that they cover.

use std::sync::Arc;
use std::time::Duration;

use ringfs_common::wire::namespace::{Operation, Publish};
use tokio::time::timeout;

use super::{Cohort, File, Serial, State};
use crate::fault::{Fault, Result};
use crate::fs::pipeline::Haste;

/// With the time that the blocks then take, other clients hear of a write within a second.
const PERIOD: Duration = Duration::from_millis(500);
/// Keeps one operation under a few hundred kilobytes.
const MAX_RANGES: usize = 16_384;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// The data is on its chains, and the publish is in the session's queue.
    Queued,
    Published,
}

impl File {
    /// Waits until every change so far has reached `stage`, or has been counted as a failure.
    pub async fn flush(self: &Arc<Self>, stage: Stage) {
        let serial = {
            let mut state = self.state.lock();
            if state.is_clean() {
                return;
            }
            if state.wanted < state.serial {
                state.wanted = state.serial;
                self.publish_wanted.notify_one();
            }
            state.serial
        };
        self.until(|state| (state.queued >= serial).then_some(())).await;
        if stage == Stage::Published {
            self.until(|state| (state.published >= serial).then_some(())).await;
        }
    }

    /// As [`Self::flush`] to the end, without the pause in which the queue gathers a batch.
    pub async fn flush_now(self: &Arc<Self>) {
        self.flush(Stage::Queued).await;
        self.fs.session.hurry();
        self.flush(Stage::Published).await;
    }

    /// Runs for as long as there are unpublished changes.
    pub(super) async fn keep_publishing(self: Arc<Self>) {
        loop {
            let wanted = async {
                while self.until(|state| Some(state.wanted <= state.published)).await {
                    self.publish_wanted.notified().await;
                }
            };
            let _ = timeout(PERIOD, wanted).await;
            let (cohort, serial, abandonments) = {
                let mut state = self.state.lock();
                self.send_all(&mut state);
                (std::mem::take(&mut state.cohort), state.serial, state.abandonments)
            };
            let operations = self.until(|state| {
                state.is_acknowledged(serial).then(|| match state.abandonments == abandonments {
                    true => self.operations(state, &cohort),
                    false => Vec::new(),
                })
            });
            let published = self.submit(operations.await, serial, abandonments).await;
            if self.conclude(serial, published) {
                return;
            }
        }
    }

    fn operations(&self, state: &mut State, cohort: &Cohort) -> Vec<Operation> {
        let Cohort { mut size, mtime, .. } = *cohort;
        let (mut written, mut punched) = (cohort.written.clone(), cohort.punched.clone());
        let pages = u64::from(self.block_size.pages());
        if !state.failed_blocks.is_empty() {
            // A descriptor that was opened since the failure may lose its writes to the cut below.
            state.failures += 1;
        }
        for index in std::mem::take(&mut state.failed_blocks) {
            // A size past a block that failed would show zeros in its place.
            let start = self.block_size.start_of(index);
            let is_new = start + u64::from(self.block_size.bytes()) > state.known.size;
            for (size, written) in
                [(&mut size, &mut written), (&mut state.cohort.size, &mut state.cohort.written)]
            {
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
        serial: Serial,
        abandonments: u64,
    ) -> Result<()> {
        let private = self.fs.private_file(self.ino);
        let haste = if private.is_some() { Haste::Later } else { Haste::Now };
        self.state.lock().queued_under = private.is_none().then_some(abandonments);
        let replies: Vec<_> =
            operations.into_iter().map(|op| self.fs.session.send_for(private, op, haste)).collect();
        self.state.lock().queued = serial;
        self.progress.notify_waiters();
        for reply in replies {
            reply.await?;
        }
        Ok(())
    }

    /// Whether the last publish was queued for a file that others may have open. Only a descriptor
    /// reports the failure of such a one.
    pub fn is_publish_shared(&self) -> bool {
        self.state.lock().queued_under.is_some()
    }

    /// Whether the publish in the queue is of changes that have been given up since.
    pub fn is_publish_void(&self) -> bool {
        let state = self.state.lock();
        state.queued_under.is_some_and(|then| then != state.abandonments)
    }

    /// Tells whether the file is clean.
    fn conclude(&self, serial: Serial, result: Result<()>) -> bool {
        let mut state = self.state.lock();
        state.published = serial;
        if let Err(fault) = result {
            log::error!("writes to inode {} are lost: {fault}", self.ino);
            state.fail(match fault {
                Fault::Namespace(_) => Fault::Lapsed,
                other => other,
            });
        }
        let is_clean = state.is_clean();
        if is_clean {
            state.unpublished = None;
            state.follow_known();
            state.has_publisher = false;
        } else if let Some((size, mtime)) = state.unpublished {
            state.unpublished = Some((size.min(state.cohort.size), mtime));
        }
        let has_news = state.failures > state.failures_shown;
        state.failures_shown = state.failures;
        drop(state);
        if has_news {
            // The kernel's pages have bytes that the cluster does not.
            self.fs.distrust_pages(self.ino);
        }
        self.progress.notify_waiters();
        is_clean
    }
}
