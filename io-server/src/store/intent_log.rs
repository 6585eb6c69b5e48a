//! The ring of frames at the start of the data file.
//!
//! A frame is written only after the one before it has been flushed, with its data. So a sound
//! frame proves that all before it were complete, and only the last can be torn.

use std::collections::BTreeMap;
use std::io;

use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::util::buffer::AlignedBuffer;
use serde::{Deserialize, Serialize};

use super::disk::{DiskFile, Piece};
use super::extents::Extent;
use super::format::{self, DATA_FILE, FIRST_LOG_PAGE, Header, PAGE, damaged};
use super::record::Change;

/// Counts the pages ever written to the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LogPosition(pub u64);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Intent {
    pub key: BlockKey,
    /// `None` removes the block.
    pub change: Option<Change>,
}

impl Intent {
    pub fn extents(&self) -> impl Iterator<Item = Extent> {
        self.change.iter().flat_map(Change::extents)
    }
}

/// What one flush commits. A frame with no intents is a *seal*.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Frame {
    pub position: LogPosition,
    /// The intents of the frame before whose data never reached the disk, by their place in it.
    pub voided: Vec<usize>,
    /// At most one for each block.
    pub intents: Vec<Intent>,
}

#[derive(Clone)]
pub struct IntentLog {
    header: Header,
    /// Where the next frame goes.
    pub head: LogPosition,
}

impl IntentLog {
    pub fn new(header: Header, head: LogPosition) -> Self {
        Self { header, head }
    }

    pub fn pages(&self) -> u64 {
        self.header.log_pages
    }

    /// Each frame has pages of its own, so that tearing it cannot hurt an earlier one.
    pub fn encode(&self, frame: &Frame) -> AlignedBuffer {
        format::whole_pages(&format::encode_checked(self.header.store_id, frame))
    }

    /// Where an encoded frame goes: two pieces if it passes the end of the ring.
    pub fn pieces<'a>(&self, encoded: &'a [u8]) -> Vec<Piece<'a>> {
        let page = self.head.0 % self.pages();
        let (first, rest) =
            encoded.split_at(encoded.len().min((self.pages() - page) as usize * PAGE));
        let mut pieces = vec![((FIRST_LOG_PAGE + page).offset(), first)];
        pieces.extend((!rest.is_empty()).then_some((FIRST_LOG_PAGE.offset(), rest)));
        pieces
    }

    pub fn advance(&mut self, encoded: &[u8]) {
        self.head.0 += (encoded.len() / PAGE) as u64;
    }

    /// Says that the last frame was flushed, and which of its intents do not count.
    pub fn seal(&mut self, file: &dyn DiskFile, voided: Vec<usize>) -> io::Result<()> {
        let encoded = self.encode(&Frame { position: self.head, voided, intents: Vec::new() });
        file.write(&self.pieces(&encoded))?;
        file.flush()?;
        self.advance(&encoded);
        Ok(())
    }

    fn read_ring(&self, file: &dyn DiskFile) -> io::Result<AlignedBuffer> {
        let mut ring = AlignedBuffer::zeroed(self.pages() as usize * PAGE);
        file.read(FIRST_LOG_PAGE.offset(), &mut ring)?;
        Ok(ring)
    }

    /// Moves the head to the oldest frame with no gap after it, for when the checkpoint's position
    /// is lost. Frames set pages and states outright, so those that it holds may be applied again.
    pub fn rewind(&mut self, file: &dyn DiskFile) -> io::Result<()> {
        let ring = self.read_ring(file)?.repeat(2);
        let mut start_by_end = BTreeMap::new();
        for bytes in (0..ring.len() / 2).step_by(PAGE).map(|offset| &ring[offset..]) {
            if let Some(frame) = format::decode_checked::<Frame>(self.header.store_id, bytes) {
                let pages = format::checked_length(bytes).unwrap_or(0).div_ceil(PAGE) as u64;
                start_by_end.insert(frame.position.0 + pages, frame.position.0);
            }
        }
        let end = start_by_end.last_key_value().map_or(0, |(&end, _)| end);
        self.head.0 = end;
        while let Some(&start) = start_by_end.get(&self.head.0) {
            self.head.0 = start;
        }
        // Wrapping and a torn frame spoil no more than two of the largest frames.
        if self.head.0 > 0 && end - self.head.0 < self.pages() / 4 {
            return Err(damaged(format!("the log in the file `{DATA_FILE}` has a gap")));
        }
        Ok(())
    }

    /// Returns the frames from the head on, and moves the head past them.
    pub fn recover(&mut self, file: &dyn DiskFile) -> io::Result<Vec<Frame>> {
        let mut ring = self.read_ring(file)?;
        // No frame that is still needed wraps around the head.
        ring.rotate_left((self.head.0 % self.pages()) as usize * PAGE);
        let start = self.head;
        let (mut frames, mut newest) = (Vec::new(), LogPosition(0));
        for (page, offset) in (0..).zip((0..ring.len()).step_by(PAGE)) {
            let bytes = &ring[offset..];
            let frame = format::decode_checked::<Frame>(self.header.store_id, bytes);
            newest = frame.iter().map(|frame| frame.position).fold(newest, Ord::max);
            let Some(frame) = frame.filter(|frame| frame.position >= start) else { continue };
            if frame.position != self.head || frame.position.0 != start.0 + page {
                return Err(damaged(format!(
                    "the log in the file `{DATA_FILE}` has lost flushed changes, from position {}",
                    self.head.0
                )));
            }
            self.head.0 += format::checked_length(bytes).unwrap_or(0).div_ceil(PAGE) as u64;
            frames.push(frame);
        }
        // The slack is for rot in frames that are no longer needed.
        if newest.0 + self.pages() / 2 < start.0 {
            return Err(damaged(format!("the file `{DATA_FILE}` is older than the index")));
        }
        Ok(frames)
    }
}

/// Decodes `body` as recovery would, had it a good checksum.
pub fn is_frame(body: &[u8]) -> bool {
    let checked = [&(body.len() as u32).to_le_bytes(), body].concat();
    let encoded = [&format::checksum(0, &checked)[..], &checked].concat();
    format::decode_checked::<Frame>(0, &encoded).is_some()
}
