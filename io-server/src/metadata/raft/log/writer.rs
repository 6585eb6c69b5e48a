//! The thread that owns the log's files.

use std::collections::VecDeque;
use std::io;
use std::sync::mpsc::{Receiver, TryRecvError};

use openraft::storage::IOFlushed;
use tokio::sync::oneshot;

use super::contents::Record;
use super::files::Files;
use crate::metadata::raft::types::Types;
use crate::metadata::stored::StoredEntry;
use crate::metadata::watchdog::{DiskWatchdog, DiskWork};

pub enum Job {
    Write(Vec<Record>, IOFlushed<Types>),
    /// The entries from this index to the end of their segment.
    Read(u64, oneshot::Sender<VecDeque<StoredEntry>>),
    Close(IOFlushed<Types>),
}

/// Stops at the first error: after a failed flush, nothing is known about the file.
pub fn work_until_closed(mut files: Files, queue: &Receiver<Job>, watchdog: &DiskWatchdog) {
    loop {
        let first = match queue.try_recv() {
            Err(TryRecvError::Empty) if files.can_recycle() => None,
            job => match job.or_else(|_| queue.recv()) {
                Ok(job) => Some(job),
                Err(_) => return,
            },
        };
        let (mut records, mut waiting, mut reads) = (Vec::new(), Vec::new(), Vec::new());
        let mut closing = None;
        for job in first.into_iter().chain(queue.try_iter()) {
            match job {
                Job::Write(more, done) => {
                    records.extend(more);
                    waiting.push(done);
                }
                Job::Read(start, reply) => reads.push((start, reply)),
                Job::Close(done) => closing = Some(done),
            }
        }
        // The watchdog hears of an error before Raft does, whose stop would hide the cause.
        let written = watchdog.watch(DiskWork::LogFlush, || files.write(&records));
        for done in waiting {
            let copy = written.as_ref().map_err(|error| io::Error::other(error.to_string()));
            done.io_completed(copy.copied());
        }
        let finish = || {
            while let Some(&(start, _)) = reads.last() {
                let entries = files.read_from(start)?;
                let _ = reads.pop().map(|(_, reply)| reply.send(entries));
            }
            if closing.is_some() { files.seal() } else { files.recycle() }
        };
        let result = written.and_then(|()| watchdog.watch(DiskWork::LogFlush, finish));
        if let Some(done) = closing {
            return done.io_completed(result);
        }
        if result.is_err() {
            return;
        }
    }
}
