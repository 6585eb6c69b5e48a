//! The Raft log. It is read from memory, and written by a thread that flushes all waiting records
//! at once.
//!
//! Entries that only a follower far behind still needs are *unloaded*: they count as purged, in
//! memory and at the next start, but their segments stay and are read until Raft purges them too.

mod contents;
mod files;
#[cfg(test)]
pub mod golden;
mod segment;
mod spares;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::VecDeque;
use std::fmt::Debug;
use std::io;
use std::ops::{Bound, RangeBounds};
use std::path::Path;
use std::sync::{Arc, mpsc};

use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::type_config::TypeConfigExt;
use openraft::{LogState, RaftLogReader};
use parking_lot::Mutex;
use tokio::sync::oneshot;

pub use self::contents::Contents;
use self::contents::{Record, weight};
use self::files::Files;
pub use self::files::is_frame;
pub use self::spares::{LOG_RESERVE_BYTES, LogUsage, Spares};
use self::writer::{Job, work_until_closed};
use super::types::{Entry, LogId, Types, Vote};
use crate::metadata::node_id::NodeId;
use crate::metadata::stored::{Position, StoredEntry, StoredVote};
use crate::metadata::watchdog::DiskWatchdog;

/// What one message carries to a follower, unless a single entry is larger. Heartbeats share its
/// connection, and must not wait long behind it.
const MESSAGE_BYTES: usize = 512 << 10;

#[derive(Clone)]
pub struct Log {
    contents: Arc<Mutex<Contents>>,
    /// Bounded by its senders: the leader limits its proposals, and sends a follower one message
    /// at a time.
    jobs: mpsc::Sender<Job>,
    /// Worth no flush of its own, so it goes out with the next write.
    unsaved_commit: Option<Position>,
    /// The first unloaded entry, if there are any. Locked after `contents`.
    kept_from: Arc<Mutex<Option<u64>>>,
    /// What this reader has yet to send of the last segment that it read.
    reloaded: VecDeque<StoredEntry>,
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

    /// Turns into spares the segments of a closed log that a checkpoint up to `saved` holds.
    pub fn shorten(folder: &Path, saved: Position) -> io::Result<()> {
        let (mut files, contents) = Files::open(folder)?;
        files.recycle_all()?;
        if contents.holds(saved) {
            files.purge_in_place(saved)?;
        }
        files.recycle_all()
    }

    /// A blank one with no files, whose every write fails.
    pub fn closed() -> Self {
        Self::new(Contents::default(), mpsc::channel().0, Arc::default())
    }

    fn new(
        contents: Contents,
        jobs: mpsc::Sender<Job>,
        kept_from: Arc<Mutex<Option<u64>>>,
    ) -> Self {
        let contents = Arc::new(Mutex::new(contents));
        Self { contents, jobs, unsaved_commit: None, kept_from, reloaded: VecDeque::new() }
    }

    /// For use while no server runs on the folder.
    pub fn read(folder: &Path) -> io::Result<Contents> {
        Ok(Files::open(folder)?.1)
    }

    pub fn open(folder: &Path, watchdog: Arc<DiskWatchdog>) -> io::Result<Self> {
        let (files, contents) = Files::open(folder)?;
        let (jobs, queue) = mpsc::channel();
        let log = Self::new(contents, jobs, files.kept_from.clone());
        let thread = std::thread::Builder::new().name("metadata-log".into());
        thread.spawn(move || work_until_closed(files, &queue, &watchdog))?;
        Ok(log)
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

    /// Unloads the entries up to `index`, which a checkpoint must hold.
    pub fn unload(&self, index: u64) -> io::Result<()> {
        let mut contents = self.contents.lock();
        let Some(last) = contents.get(index).map(|entry| entry.position) else { return Ok(()) };
        self.kept_from.lock().get_or_insert(contents.purged.map_or(0, |purged| purged.index + 1));
        self.drop_entries(&mut contents, last)
    }

    /// Sends under the lock, so that a later purge cannot overtake it.
    fn drop_entries(&self, contents: &mut Contents, last: Position) -> io::Result<()> {
        let is_new = contents.purged.is_none_or(|purged| purged.index < last.index);
        let records = Vec::from_iter(is_new.then_some(Record::Purged(last)));
        records.iter().try_for_each(|record| contents.record(record.clone()))?;
        self.jobs.send(Job::Write(records, IOFlushed::noop())).map_err(|_| closed())
    }

    /// One message's worth of the unloaded entries from `start` on.
    async fn reload(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        self.reloaded.retain(|entry| entry.position.index >= start);
        if self.reloaded.front().is_none_or(|entry| entry.position.index != start) {
            let (reply, entries) = oneshot::channel();
            self.jobs.send(Job::Read(start, reply)).map_err(|_| closed())?;
            self.reloaded = entries.await.map_err(|_| closed())?;
        }
        Ok(message(self.reloaded.iter().take_while(|entry| entry.position.index < end)))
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

/// The first of `entries`, as many as one message takes.
fn message<'a>(entries: impl Iterator<Item = &'a StoredEntry>) -> Vec<Entry> {
    let mut bytes = 0;
    let entries = entries.take_while(|entry| {
        let is_first = bytes == 0;
        bytes += weight(entry);
        is_first || bytes <= MESSAGE_BYTES
    });
    entries.cloned().map(Entry::from).collect()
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
        {
            let contents = self.contents.lock();
            let is_unloaded = contents.purged.is_some_and(|purged| start <= purged.index)
                && self.kept_from.lock().is_some_and(|first| first <= start);
            if !is_unloaded {
                self.reloaded = VecDeque::new();
                return Ok(message(contents.range(start..end)));
            }
        }
        self.reload(start, end).await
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
        let mut contents = self.contents.lock();
        let leaves_some = contents.purged.is_some_and(|purged| last.index < purged.index);
        *self.kept_from.lock() = leaves_some.then_some(last.index + 1);
        self.drop_entries(&mut contents, last.into())
    }
}
