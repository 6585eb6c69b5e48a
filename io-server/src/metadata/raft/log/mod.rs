//! The Raft log. It is read from memory, and written by a thread that flushes all waiting records
//! at once.

mod contents;
mod files;
#[cfg(test)]
pub mod golden;
mod segment;
#[cfg(test)]
mod tests;

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, RangeBounds};
use std::path::Path;
use std::sync::{Arc, mpsc};

use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::type_config::TypeConfigExt;
use openraft::{LogState, RaftLogReader};
use parking_lot::Mutex;

pub use self::contents::Contents;
use self::contents::{Record, weight};
use self::files::Files;
pub use self::files::is_frame;
use super::types::{Entry, LogId, Types, Vote};
use crate::metadata::node_id::NodeId;
use crate::metadata::stored::{Position, StoredVote};
use crate::metadata::watchdog::{DiskWatchdog, DiskWork};

/// What one message carries to a follower, unless a single entry is larger. Heartbeats share its
/// connection, and must not wait long behind it.
const MESSAGE_BYTES: usize = 512 << 10;

enum Job {
    Write(Vec<Record>, IOFlushed<Types>),
    Close(IOFlushed<Types>),
}

#[derive(Clone)]
pub struct Log {
    contents: Arc<Mutex<Contents>>,
    /// Bounded by its senders: the leader limits its proposals, and sends a follower one message
    /// at a time.
    jobs: mpsc::Sender<Job>,
    /// Worth no flush of its own, so it goes out with the next write.
    unsaved_commit: Option<Position>,
}

impl Log {
    pub fn create(folder: &Path) -> io::Result<()> {
        Files::create(folder)
    }

    /// Makes a blank log go on from `last`, which the namespace holds already.
    pub fn start_after(folder: &Path, last: Position, voter: NodeId) -> io::Result<()> {
        let vote = StoredVote { term: last.term, candidate: voter, has_won: false };
        Files::open(folder)?.0.write(&[Record::Voted(vote), Record::Purged(last)])
    }

    /// Makes a blank log refuse the leaders of earlier terms than this one's.
    pub fn start_following(folder: &Path, leader: Vote) -> io::Result<()> {
        Files::open(folder)?.0.write(&[Record::Voted(leader.into())])
    }

    /// A blank one with no files, whose every write fails.
    pub fn closed() -> Self {
        Self { contents: Arc::default(), jobs: mpsc::channel().0, unsaved_commit: None }
    }

    /// For use while no server runs on the folder.
    pub fn read(folder: &Path) -> io::Result<Contents> {
        Ok(Files::open(folder)?.1)
    }

    pub fn open(folder: &Path, watchdog: Arc<DiskWatchdog>) -> io::Result<Self> {
        let (files, contents) = Files::open(folder)?;
        let (jobs, queue) = mpsc::channel();
        let thread = std::thread::Builder::new().name("metadata-log".into());
        thread.spawn(move || write_until_closed(files, &queue, &watchdog))?;
        Ok(Self { contents: Arc::new(Mutex::new(contents)), jobs, unsaved_commit: None })
    }

    pub fn inspect<T>(&self, look: impl FnOnce(&Contents) -> T) -> T {
        look(&self.contents.lock())
    }

    pub fn has_voted(&self) -> bool {
        self.contents.lock().vote.is_some()
    }

    pub fn last(&self) -> Option<Position> {
        self.contents.lock().last()
    }

    /// The highest index that can be purged while the newest `bytes` of entries stay.
    pub fn index_before_last(&self, bytes: usize) -> Option<u64> {
        let mut kept = 0;
        let contents = self.contents.lock();
        let beyond = contents.entries.iter().rev().find(|entry| {
            kept += weight(entry);
            kept > bytes
        });
        beyond.map(|entry| entry.position.index)
    }

    /// Returns once nothing more will be written.
    pub async fn close(&self) {
        let (done, closed) = Types::oneshot();
        let _ = self.jobs.send(Job::Close(IOFlushed::signal(done)));
        let _ = closed.await;
    }

    fn write(&mut self, records: Vec<Record>, done: IOFlushed<Types>) -> io::Result<()> {
        let mut contents = self.contents.lock();
        records.iter().try_for_each(|record| contents.record(record.clone()))?;
        drop(contents);
        let commit = self.unsaved_commit.take().map(Record::Committed);
        let job = Job::Write(commit.into_iter().chain(records).collect(), done);
        self.jobs.send(job).map_err(|_| closed())
    }

    async fn flush(&mut self, record: Record) -> io::Result<()> {
        let (done, flushed) = Types::oneshot();
        self.write(vec![record], IOFlushed::signal(done))?;
        flushed.await.map_err(|_| closed())?
    }
}

fn closed() -> io::Error {
    io::Error::other("the metadata log is closed")
}

/// Stops at the first error: after a failed flush, nothing is known about the file.
fn write_until_closed(mut files: Files, queue: &mpsc::Receiver<Job>, watchdog: &DiskWatchdog) {
    while let Ok(first) = queue.recv() {
        let mut records = Vec::new();
        let mut waiting = Vec::new();
        let mut closing = None;
        for job in std::iter::once(first).chain(queue.try_iter()) {
            match job {
                Job::Write(more, done) => {
                    records.extend(more);
                    waiting.push(done);
                }
                Job::Close(done) => closing = Some(done),
            }
        }
        let result = watchdog.watch(DiskWork::LogFlush, || {
            let result = files.write(&records);
            for done in waiting {
                let copy = result.as_ref().map_err(|error| io::Error::other(error.to_string()));
                done.io_completed(copy.copied());
            }
            result.and_then(|()| if closing.is_some() { files.seal() } else { files.recycle() })
        });
        if let Some(done) = closing {
            return done.io_completed(result);
        }
        if result.is_err() {
            return;
        }
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<Entry>> {
        let start = match range.start_bound() {
            Bound::Included(&index) => index,
            Bound::Excluded(&index) => index.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let contents = self.contents.lock();
        let entries = contents.range(start..u64::MAX);
        let entries = entries.take_while(|entry| range.contains(&entry.position.index));
        Ok(entries.cloned().map(Entry::from).collect())
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        let mut bytes = 0;
        let contents = self.contents.lock();
        let entries = contents.range(start..end).take_while(|entry| {
            let is_first = bytes == 0;
            bytes += weight(entry);
            is_first || bytes <= MESSAGE_BYTES
        });
        Ok(entries.cloned().map(Entry::from).collect())
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.contents.lock().vote.map(Vote::from))
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let contents = self.contents.lock();
        Ok(LogState {
            last_purged_log_id: contents.purged.map(LogId::from),
            last_log_id: contents.last().map(LogId::from),
        })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.flush(Record::Voted((*vote).into())).await
    }

    async fn save_committed(&mut self, committed: Option<LogId>) -> io::Result<()> {
        self.unsaved_commit = committed.map(Position::from);
        self.contents.lock().committed = self.unsaved_commit;
        Ok(())
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogId>> {
        Ok(self.contents.lock().committed.map(LogId::from))
    }

    async fn append<I>(&mut self, entries: I, done: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        self.write(entries.into_iter().map(|entry| Record::Appended(entry.into())).collect(), done)
    }

    /// Waits for the flush, so that no checkpoint can hold entries that the log contradicts.
    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        self.flush(Record::TruncatedAfter(last.map(Position::from))).await
    }

    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        self.write(vec![Record::Purged(last.into())], IOFlushed::noop())
    }
}
