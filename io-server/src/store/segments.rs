//! The data file as a row of files, for a filesystem or a process that limits the size of one.
//!
//! Each further segment is named after the page at which it starts, which is where the one before
//! it ends. So a segment that is missing or too short makes the whole look shortened.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::RwLock;
use ringfs_common::util::buffer::AlignedBuffer;
use tokio::sync::oneshot;

use super::disk::{Access, Disk, DiskFile, Piece, every_write};
use super::format::{DATA_FILE, PAGE};
use super::settings::Allowed;

/// A segment ends this close to the limit, or closer.
const MIN_GROWTH_BYTES: u64 = 1 << 20;

struct Segment {
    start: u64,
    file: Arc<dyn DiskFile>,
    needs_flush: AtomicBool,
}

pub struct SegmentedFile {
    disk: Arc<dyn Disk>,
    /// In order, and never empty. It is replaced, so that no lock is held across a call to the disk.
    segments: RwLock<Arc<[Arc<Segment>]>>,
    allowed: Arc<Allowed>,
}

pub fn segment_name(start: u64) -> String {
    match start / PAGE as u64 {
        0 => DATA_FILE.into(),
        page => format!("{DATA_FILE}-{page}"),
    }
}

impl Segment {
    fn open(disk: &dyn Disk, start: u64) -> io::Result<Arc<Self>> {
        let file = disk.open(&segment_name(start), Access::Direct)?;
        Ok(Arc::new(Self { start, file, needs_flush: true.into() }))
    }

    fn end(&self) -> io::Result<u64> {
        Ok(self.start + self.file.size()?)
    }

    /// Marks it afterwards, as a flush that runs meanwhile may miss the change.
    fn change(&self, change: impl FnOnce(&dyn DiskFile) -> io::Result<()>) -> io::Result<()> {
        let outcome = change(&*self.file);
        self.needs_flush.store(true, Ordering::Release);
        outcome
    }

    fn grow_to(&self, end: u64) -> io::Result<()> {
        self.change(|file| file.resize(end - self.start))
    }

    /// Grows it as far towards `wanted` as the limit allows, for good. Returns its end.
    fn complete(&self, wanted: u64) -> io::Result<u64> {
        let mut end = self.end()?;
        let mut step = (wanted - end).next_power_of_two() / 2;
        while step >= MIN_GROWTH_BYTES {
            match self.grow_to(end + step) {
                Ok(()) => end += step,
                Err(error) if error.kind() == io::ErrorKind::FileTooLarge => {}
                Err(error) => return Err(error),
            }
            step /= 2;
        }
        self.file.flush().map(|()| end)
    }
}

/// Cuts a range at the ends of the segments. Each part comes with its place in its segment.
fn split(all: &[Arc<Segment>], bytes: Range<u64>) -> impl Iterator<Item = (usize, Range<u64>)> {
    let first = all.partition_point(|segment| segment.start <= bytes.start) - 1;
    (first..all.len()).take_while(move |&at| all[at].start < bytes.end).map(move |at| {
        let (start, end) = (all[at].start, all.get(at + 1).map_or(u64::MAX, |next| next.start));
        (at, bytes.start.max(start) - start..bytes.end.min(end) - start)
    })
}

impl SegmentedFile {
    pub fn open(disk: Arc<dyn Disk>, allowed: Arc<Allowed>) -> io::Result<Self> {
        let (mut segments, mut start) = (Vec::new(), 0);
        loop {
            let segment = Segment::open(&*disk, start)?;
            let end = segment.end()?;
            segments.push(segment);
            if end / PAGE as u64 == start / PAGE as u64 || !disk.exists(&segment_name(end))? {
                return Ok(Self { disk, segments: RwLock::new(segments.into()), allowed });
            }
            start = end;
        }
    }

    fn segments(&self) -> Arc<[Arc<Segment>]> {
        self.segments.read().clone()
    }
}

impl DiskFile for SegmentedFile {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_scattered(&mut [(offset, buffer)])
    }

    fn read_scattered(&self, parts: &mut [(u64, &mut [u8])]) -> io::Result<()> {
        let all = self.segments();
        if let [only] = &*all {
            return only.file.read_scattered(parts);
        }
        let mut by_segment = Vec::from_iter(all.iter().map(|_| Vec::new()));
        for (offset, buffer) in parts {
            let mut rest = &mut **buffer;
            for (at, bytes) in split(&all, *offset..*offset + rest.len() as u64) {
                let (part, after) = rest.split_at_mut((bytes.end - bytes.start) as usize);
                by_segment[at].push((bytes.start, part));
                rest = after;
            }
        }
        let mut wanted = all.iter().zip(by_segment).filter(|(_, parts)| !parts.is_empty());
        wanted.try_for_each(|(segment, mut parts)| segment.file.read_scattered(&mut parts))
    }

    fn start_read(&self, offset: u64, len: usize) -> Option<oneshot::Receiver<AlignedBuffer>> {
        let all = self.segments();
        let (at, bytes) = split(&all, offset..offset + len as u64).next()?;
        let is_whole = bytes.end - bytes.start == len as u64;
        is_whole.then(|| all[at].file.start_read(bytes.start, len))?
    }

    fn write(&self, pieces: &[Piece]) -> io::Result<()> {
        let all = self.segments();
        let mut by_segment = vec![Vec::new(); all.len()];
        for &(offset, mut rest) in pieces {
            for (at, bytes) in split(&all, offset..offset + rest.len() as u64) {
                let (part, after) = rest.split_at((bytes.end - bytes.start) as usize);
                by_segment[at].push((bytes.start, part));
                rest = after;
            }
        }
        let changed = all.iter().zip(by_segment).filter(|(_, pieces)| !pieces.is_empty());
        every_write(changed.map(|(segment, pieces)| segment.change(|file| file.write(&pieces))))
    }

    fn flush(&self) -> io::Result<()> {
        let all = self.segments();
        // The first has the log, and a flush of it is also the probe of an idle disk.
        let is_due =
            |it: &&Arc<Segment>| it.needs_flush.swap(false, Ordering::AcqRel) || it.start == 0;
        all.iter().filter(is_due).try_for_each(|segment| segment.file.flush())
    }

    fn size(&self) -> io::Result<u64> {
        let mut end = 0;
        for segment in &*self.segments() {
            if segment.start != end {
                break;
            }
            end = segment.end()?;
        }
        Ok(end)
    }

    /// It only grows, and from one thread.
    fn resize(&self, bytes: u64) -> io::Result<()> {
        loop {
            let all = self.segments();
            let last = &all[all.len() - 1];
            let refusal = match last.grow_to(bytes) {
                Err(error) if error.kind() == io::ErrorKind::FileTooLarge => error,
                outcome => return outcome,
            };
            if !self.allowed.segments.load(Ordering::Relaxed) {
                return Err(refusal);
            }
            let end = last.complete(bytes)?;
            if end == last.start {
                return Err(refusal);
            }
            self.disk.create(&segment_name(end))?;
            let next = Segment::open(&*self.disk, end)?;
            *self.segments.write() = all.iter().cloned().chain([next]).collect();
        }
    }

    fn punch(&self, bytes: Range<u64>) -> io::Result<()> {
        let all = self.segments();
        split(&all, bytes).try_for_each(|(at, bytes)| all[at].change(|file| file.punch(bytes)))
    }
}
