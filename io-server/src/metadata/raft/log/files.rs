//! The run of segments: replaying it, adding to it, and reusing what has been purged.

use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::contents::{Contents, Record};
use super::segment::Segment;
use super::spares::{LOG_RESERVE_BYTES, Spares};
use crate::metadata::disk::{damaged, numbered};
use crate::metadata::stored::{Position, StoredEntry, StoredVote};

#[derive(Default)]
struct SegmentInfo {
    number: u64,
    /// The lowest index that it appends or truncates. Earlier segments are void from there on.
    first_index: Option<u64>,
    /// The highest index that the segment ever held.
    last_index: Option<u64>,
}

pub struct Files {
    folder: PathBuf,
    /// Oldest first. The last is `current`.
    segments: VecDeque<SegmentInfo>,
    current: Segment,
    spares: Spares,
    /// While set, the entries from this index on stay readable, even if they count as purged.
    pub kept_from: Arc<Mutex<Option<u64>>>,
    /// Repeated at the start of each segment, so that older ones can go.
    vote: Option<StoredVote>,
    /// The last entry that is in the database and no longer in the log. Repeated likewise.
    purged: Option<Position>,
}

fn segment_path(folder: &Path, number: u64) -> PathBuf {
    folder.join(format!("log-{number:010}"))
}

fn encoded(record: &Record, bytes: Vec<u8>) -> Vec<u8> {
    postcard::to_extend(record, bytes).expect("records always encode")
}

impl Files {
    pub fn create(folder: &Path) -> io::Result<()> {
        let spares = Spares(folder.into());
        Segment::begin(&spares.claim()?, &segment_path(folder, 0), &[])?;
        spares.refill(LOG_RESERVE_BYTES)
    }

    pub fn open(folder: &Path) -> io::Result<(Self, Contents)> {
        let mut contents = Contents::default();
        let mut segments = VecDeque::<SegmentInfo>::new();
        let mut current = None::<Segment>;
        for (number, path) in numbered(folder, "log-")? {
            if segments.back().is_some_and(|span| span.number + 1 != number) {
                return Err(damaged(format!("the segment before {} is missing", path.display())));
            }
            let mut span = SegmentInfo { number, ..SegmentInfo::default() };
            let segment = Segment::open(&path, |body| replay(body, &mut span, &mut contents));
            let name = |error: io::Error| {
                io::Error::new(error.kind(), format!("{}: {error}", path.display()))
            };
            current = Some(segment.map_err(name)?);
            segments.push_back(span);
        }
        if current.as_ref().is_some_and(|last| last.has_successor) {
            return Err(damaged("the log's last segment is missing"));
        }
        let first_index = contents.purged.map_or(0, |purged| purged.index + 1);
        let is_whole = contents.entries.front().is_none_or(|e| e.position.index == first_index);
        let current = current.filter(|_| is_whole);
        let files = Self {
            folder: folder.into(),
            segments,
            current: current.ok_or_else(|| damaged("the log's first segment is missing"))?,
            spares: Spares(folder.into()),
            kept_from: Arc::default(),
            vote: contents.vote,
            purged: contents.purged,
        };
        Ok((files, contents))
    }

    /// Returns once the records are on stable storage.
    pub fn write<'a>(&mut self, records: impl IntoIterator<Item = &'a Record>) -> io::Result<()> {
        let mut body = Vec::new();
        for record in records {
            let start = body.len();
            body = encoded(record, body);
            if !self.current.has_room(body.len()) {
                if start > 0 {
                    self.current.append(&body[..start])?;
                    body.drain(..start);
                }
                self.begin_segment()?;
            }
            match record {
                Record::Voted(vote) => self.vote = Some(*vote),
                Record::Purged(position) => self.purged = Some(*position),
                _ => self.segments.back_mut().expect("there is a current segment").note(record),
            }
        }
        if body.is_empty() { Ok(()) } else { self.current.append(&body) }
    }

    /// Needs no new segment, unless this one's reserve is spent.
    pub fn purge_in_place(&mut self, last: Position) -> io::Result<()> {
        let record = Record::Purged(last);
        if !self.current.has_reserve() {
            return self.write([&record]);
        }
        self.current.append(&encoded(&record, Vec::new()))?;
        self.purged = Some(last);
        self.seal()
    }

    fn begin_segment(&mut self) -> io::Result<()> {
        self.seal()?;
        let standing = self.vote.map(Record::Voted).into_iter();
        let standing = standing.chain(self.purged.map(Record::Purged));
        let opening = standing.fold(Vec::new(), |bytes, record| encoded(&record, bytes));
        let number = self.segments.back().map_or(0, |span| span.number + 1);
        let spare = self.spares.claim()?;
        let next = Segment::begin(&spare, &segment_path(&self.folder, number), &opening)?;
        std::mem::replace(&mut self.current, next).note_successor()?;
        self.segments.push_back(SegmentInfo { number, ..SegmentInfo::default() });
        Ok(())
    }

    pub fn can_recycle(&self) -> bool {
        let (last, kept_from) = (self.segments[0].last_index, *self.kept_from.lock());
        self.segments.len() > 1
            && last <= self.purged.map(|position| position.index)
            && kept_from.is_none_or(|first| last < Some(first))
    }

    /// Sets aside the oldest segment if all its entries are purged. One at a time keeps it short.
    pub fn recycle(&mut self) -> io::Result<()> {
        if self.can_recycle() {
            self.spares.add(&segment_path(&self.folder, self.segments[0].number))?;
            self.segments.pop_front();
        }
        Ok(())
    }

    pub fn recycle_all(&mut self) -> io::Result<()> {
        while self.can_recycle() {
            self.recycle()?;
        }
        Ok(())
    }

    /// The entries from `start` to the end of its segment. None, if that has been recycled.
    pub fn read_from(&self, start: u64) -> io::Result<VecDeque<StoredEntry>> {
        let mut void_from = u64::MAX;
        for span in self.segments.iter().rev() {
            let first = span.first_index.unwrap_or(u64::MAX);
            if first <= start {
                let mut entries = entries_in(&segment_path(&self.folder, span.number))?;
                entries.retain(|entry| (start..void_from).contains(&entry.position.index));
                return Ok(entries);
            }
            void_from = void_from.min(first);
        }
        Ok(VecDeque::new())
    }

    pub fn seal(&mut self) -> io::Result<()> {
        self.current.seal()
    }
}

impl SegmentInfo {
    fn note(&mut self, record: &Record) {
        let index = match record {
            Record::Appended(entry) => {
                self.last_index = self.last_index.max(Some(entry.position.index));
                entry.position.index
            }
            Record::TruncatedAfter(last) => last.map_or(0, |last| last.index.saturating_add(1)),
            _ => return,
        };
        self.first_index = Some(self.first_index.map_or(index, |first| first.min(index)));
    }
}

/// Purged or not. Only the last run of them counts, as the log starts anew after a snapshot.
fn entries_in(segment: &Path) -> io::Result<VecDeque<StoredEntry>> {
    let mut contents = Contents::default();
    let mut add = |record| {
        let Record::Appended(entry) = record else {
            let is_truncation = matches!(record, Record::TruncatedAfter(_));
            return if is_truncation { contents.record(record) } else { Ok(()) };
        };
        if contents.last().is_some_and(|last| last.index + 1 != entry.position.index) {
            contents.entries.clear();
        }
        contents.record(Record::Appended(entry))
    };
    Segment::open(segment, |body| each_record(body, &mut add))?;
    Ok(contents.entries)
}

/// Replays `body` as a first frame with a good checksum.
pub fn is_frame(body: &[u8]) -> bool {
    replay(body, &mut SegmentInfo::default(), &mut Contents::default()).is_ok()
}

fn replay(body: &[u8], span: &mut SegmentInfo, contents: &mut Contents) -> io::Result<()> {
    each_record(body, |record| {
        span.note(&record);
        contents.record(record)
    })
}

fn each_record(mut body: &[u8], mut visit: impl FnMut(Record) -> io::Result<()>) -> io::Result<()> {
    while !body.is_empty() {
        let record;
        (record, body) =
            postcard::take_from_bytes(body).map_err(|_| damaged("a record cannot be decoded"))?;
        visit(record)?;
    }
    Ok(())
}
