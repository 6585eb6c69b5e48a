//! Drops a long stream's pages from the kernel's cache once it has passed them.
//!
//! Data that is used once then takes the same few pages again and again. That is much faster in a
//! virtual machine whose host takes free memory back, but a second pass has to fetch it again.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use ringfs_common::cluster::ids::Ino;
use tokio::sync::oneshot::{self, error::TryRecvError};

use crate::cache::KernelCache;

/// A stream's first bytes stay, and so does all of a file that is no larger.
const KEPT_BYTES: u64 = 32 << 20;
/// Pages go this many bytes at a time, a step late: the kernel reads up to 2 MiB ahead of a program.
const STEP_BYTES: u64 = 4 << 20;
/// A step may have gaps, as when several programs take turns in one file.
const MAX_SPREAD: u64 = 8;

fn hull(one: Option<Range<u64>>, other: Range<u64>) -> Range<u64> {
    one.map_or(other.clone(), |one| one.start.min(other.start)..one.end.max(other.end))
}

/// One descriptor's way through the kernel's cache.
#[derive(Default)]
pub struct Stream {
    /// Around the calls of the step that is under way.
    step: Option<Range<u64>>,
    step_bytes: u64,
    last_step: Option<Range<u64>>,
    /// Of the steps in a row that have gone forwards.
    run_bytes: u64,
    /// What is due to be dropped.
    passed: Option<Range<u64>>,
}

impl Stream {
    fn advance(&mut self, bytes: Range<u64>) {
        self.step_bytes += bytes.end - bytes.start;
        let step = hull(self.step.take(), bytes);
        if self.step_bytes < STEP_BYTES {
            self.step = Some(step);
            return;
        }
        let step_bytes = std::mem::take(&mut self.step_bytes);
        let is_next = |last: &Range<u64>| {
            last.start < step.start && step.end - last.start <= 2 * MAX_SPREAD * step_bytes
        };
        match self.last_step.replace(step.clone()).filter(is_next) {
            Some(last) if self.run_bytes >= KEPT_BYTES => {
                self.passed = Some(hull(self.passed.take(), last.start..step.start));
            }
            Some(_) => self.run_bytes += step_bytes,
            None => (self.run_bytes, self.passed) = (0, None),
        }
    }
}

pub struct DropBehind {
    kernel: Arc<dyn KernelCache>,
    /// One at a time, as the kernel's queue would join a file's ranges with all that lies between.
    under_way: Mutex<Option<oneshot::Receiver<()>>>,
}

impl DropBehind {
    pub fn new(kernel: Arc<dyn KernelCache>) -> Self {
        Self { kernel, under_way: Mutex::default() }
    }

    /// For bytes that are read into the kernel's cache, or written through it.
    pub fn note_cached(&self, ino: Ino, stream: &mut Stream, bytes: Range<u64>) {
        stream.advance(bytes);
        let Some(passed) = stream.passed.clone() else { return };
        let mut under_way = self.under_way.lock();
        if under_way.as_mut().is_none_or(|work| work.try_recv() != Err(TryRecvError::Empty)) {
            *under_way = Some(self.kernel.invalidate_range(ino, passed));
            stream.passed = None;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of calls of 1 MiB, all in MiB.
    fn passed(offsets: impl Iterator<Item = u64>) -> Option<Range<u64>> {
        let mut stream = Stream::default();
        offsets.for_each(|at| stream.advance(at << 20..(at + 1) << 20));
        stream.passed.map(|bytes| bytes.start >> 20..bytes.end >> 20)
    }

    #[test]
    fn only_the_middle_of_a_long_run_forwards_is_dropped() {
        assert_eq!(passed(0..100), Some(32..96));
        assert_eq!(passed((0..100).map(|at| at ^ 1)), Some(32..96));
        assert_eq!(passed((0..400).step_by(4)), Some(128..384));
        assert_eq!(passed(0..36), None);
        assert_eq!(passed((0..100).rev()), None);
        assert_eq!(passed((0..1000).map(|at| at * 371 % 1000)), None);
    }
}
