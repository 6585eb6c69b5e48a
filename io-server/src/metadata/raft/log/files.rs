//! The run of segments: replaying it, adding to it, and reusing what has been purged.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use super::contents::{Contents, Record};
use super::segment::{SEGMENT_BYTES, Segment};
use crate::metadata::disk::{damaged, numbered, rename_durably, reserve};
use crate::metadata::stored::{Position, StoredVote};

/// Covers what is written between two checkpoints and what is kept after one.
const SEGMENTS_SET_ASIDE: usize = 8;

struct SegmentInfo {
    number: u64,
    /// The highest index that the segment ever held.
    last_index: Option<u64>,
}

pub struct Files {
    folder: PathBuf,
    /// Oldest first. The last is `current`.
    segments: VecDeque<SegmentInfo>,
    current: Segment,
    /// Full-size files that are ready to become segments, so that a flush needs no free space.
    spares: Vec<PathBuf>,
    /// Repeated at the start of each segment, so that older ones can go.
    vote: Option<StoredVote>,
    /// The last entry that is in the database and no longer in the log. Repeated likewise.
    purged: Option<Position>,
}

fn segment_path(folder: &Path, number: u64) -> PathBuf {
    folder.join(format!("log-{number:010}"))
}

fn spare_path(folder: &Path) -> PathBuf {
    folder.join(format!("spare-{}", rand::random::<u64>()))
}

fn encoded(record: &Record, bytes: Vec<u8>) -> Vec<u8> {
    postcard::to_extend(record, bytes).expect("records always encode")
}

impl Files {
    pub fn create(folder: &Path) -> io::Result<()> {
        Segment::begin(&spare_path(folder), &segment_path(folder, 0), &[])?;
        for _ in 1..SEGMENTS_SET_ASIDE {
            reserve(&File::create(spare_path(folder))?, SEGMENT_BYTES as u64);
        }
        Ok(())
    }

    pub fn open(folder: &Path) -> io::Result<(Self, Contents)> {
        let mut contents = Contents::default();
        let mut segments = VecDeque::<SegmentInfo>::new();
        let mut current = None::<Segment>;
        for (number, path) in numbered(folder, "log-")? {
            if segments.back().is_some_and(|span| span.number + 1 != number) {
                return Err(damaged(format!("the segment before {} is missing", path.display())));
            }
            let mut span = SegmentInfo { number, last_index: None };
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
            spares: numbered(folder, "spare-")?.into_iter().map(|(_, path)| path).collect(),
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

    fn begin_segment(&mut self) -> io::Result<()> {
        self.seal()?;
        let standing = self.vote.map(Record::Voted).into_iter();
        let standing = standing.chain(self.purged.map(Record::Purged));
        let opening = standing.fold(Vec::new(), |bytes, record| encoded(&record, bytes));
        let number = self.segments.back().map_or(0, |span| span.number + 1);
        let spare = self.spares.pop().unwrap_or_else(|| spare_path(&self.folder));
        let next = Segment::begin(&spare, &segment_path(&self.folder, number), &opening)?;
        std::mem::replace(&mut self.current, next).note_successor()?;
        self.segments.push_back(SegmentInfo { number, last_index: None });
        Ok(())
    }

    /// Sets aside the oldest segment if all its entries are purged. One at a time keeps it short.
    pub fn recycle(&mut self) -> io::Result<()> {
        let purged = self.purged.map(|position| position.index);
        if self.segments.len() < 2 || self.segments[0].last_index > purged {
            return Ok(());
        }
        let spare = spare_path(&self.folder);
        rename_durably(&segment_path(&self.folder, self.segments[0].number), &spare)?;
        self.segments.pop_front();
        if self.segments.len() + self.spares.len() >= SEGMENTS_SET_ASIDE {
            return fs::remove_file(spare);
        }
        self.spares.push(spare);
        Ok(())
    }

    pub fn seal(&mut self) -> io::Result<()> {
        self.current.seal()
    }
}

impl SegmentInfo {
    fn note(&mut self, record: &Record) {
        if let Record::Appended(entry) = record {
            self.last_index = self.last_index.max(Some(entry.position.index));
        }
    }
}

/// Replays `body` as a first frame with a good checksum.
pub fn is_frame(body: &[u8]) -> bool {
    replay(body, &mut SegmentInfo { number: 0, last_index: None }, &mut Contents::default()).is_ok()
}

fn replay(mut body: &[u8], span: &mut SegmentInfo, contents: &mut Contents) -> io::Result<()> {
    while !body.is_empty() {
        let record;
        (record, body) =
            postcard::take_from_bytes(body).map_err(|_| damaged("a record cannot be decoded"))?;
        span.note(&record);
        contents.record(record)?;
    }
    Ok(())
}
