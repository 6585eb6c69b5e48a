//! Reads rows in key order, from the cached changes and the database together.
//!
//! A removed row lies in a scan's way until the next checkpoint. So a scan notes each long run of
//! them that it passes over, and later scans seek past it.

use std::io;
use std::iter::Peekable;
use std::ops::Bound;

use bytes::Bytes;
use parking_lot::Mutex;
use rangemap::RangeSet;

use super::{Changes, Row, Rows};

/// A shorter run of removed rows is passed over faster than by a seek.
const MIN_GAP_ROWS: usize = 8;

/// No value marks a removed row.
type Change = (Bytes, Option<Bytes>);
type Layer<'a> = Peekable<Box<dyn Iterator<Item = io::Result<Change>> + 'a>>;

/// Ranges of keys that are known to hold no row.
#[derive(Default)]
pub struct Gaps(Mutex<RangeSet<Bytes>>);

impl Gaps {
    /// For a key that is about to hold a row.
    pub fn fill(&mut self, key: &[u8]) {
        let gaps = self.0.get_mut();
        if !gaps.is_empty() {
            let next = key_after(key);
            gaps.remove(next.slice(..key.len())..next);
        }
    }

    fn end_of(&self, key: &Bytes) -> Option<Bytes> {
        self.0.lock().get(key).map(|gap| gap.end.clone())
    }
}

fn key_after(key: &[u8]) -> Bytes {
    [key, &[0]].concat().into()
}

/// The rows whose keys start with a prefix.
pub struct Scan<'a> {
    rows: &'a Rows,
    prefix: Bytes,
    /// The newest first.
    layers: [Layer<'a>; 3],
}

impl<'a> Scan<'a> {
    pub fn new(rows: &'a Rows, prefix: Bytes, start: &[u8]) -> Self {
        let saved = rows.saved.rows(start).map(|row| row.map(|(key, value)| (key, Some(value))));
        let layers = [
            layer(cached(&rows.changes, start), prefix.clone()),
            layer(cached(&rows.saving, start), prefix.clone()),
            layer(saved, prefix.clone()),
        ];
        Self { rows, prefix, layers }
    }

    pub fn next_row(&mut self) -> io::Result<Option<Row>> {
        let mut run: Option<(Bytes, Bytes)> = None;
        let mut passed = 0_usize;
        let row = loop {
            let key = match self.next_change()? {
                None => break None,
                Some((key, Some(value))) => break Some((key, value)),
                Some((key, None)) => key,
            };
            passed += 1;
            if passed.is_multiple_of(MIN_GAP_ROWS)
                && let Some(end) = self.rows.gaps.end_of(&key)
            {
                *self = Self::new(self.rows, self.prefix.clone(), &end);
            }
            run = Some((run.map_or_else(|| key.clone(), |(first, _)| first), key));
        };
        if let Some((first, last)) = run.filter(|_| passed >= MIN_GAP_ROWS) {
            self.rows.gaps.0.lock().insert(first..key_after(&last));
        }
        Ok(row)
    }

    /// That of the lowest key. Of equal keys, the first layer's counts.
    fn next_change(&mut self) -> io::Result<Option<Change>> {
        self.rows.count_visit();
        let mut lowest: Option<Change> = None;
        for layer in &mut self.layers {
            layer.next_if(Result::is_err).transpose()?;
            if let Some(Ok(row)) = layer.peek()
                && lowest.as_ref().is_none_or(|lowest| row.0 < lowest.0)
            {
                lowest = Some(row.clone());
            }
        }
        if let Some((key, _)) = &lowest {
            for layer in &mut self.layers {
                layer.next_if(|row| matches!(row, Ok((other, _)) if other == key));
            }
        }
        Ok(lowest)
    }
}

fn cached<'a>(
    changes: &'a Changes,
    start: &[u8],
) -> impl Iterator<Item = io::Result<Change>> + use<'a> {
    let rows = changes.range::<[u8], _>((Bound::Included(start), Bound::Unbounded));
    rows.map(|(key, value)| Ok((Bytes::copy_from_slice(key), value.clone())))
}

fn layer<'a>(rows: impl Iterator<Item = io::Result<Change>> + 'a, prefix: Bytes) -> Layer<'a> {
    let rows =
        rows.take_while(move |row| !matches!(row, Ok((key, _)) if !key.starts_with(&prefix)));
    (Box::new(rows) as Box<dyn Iterator<Item = _>>).peekable()
}
