//! The changes to one block that have not been sent.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use ringfs_common::wire::block::Edit;

enum Piece {
    Data(Vec<u8>),
    Zero(u32),
}

impl Piece {
    fn len(&self) -> u32 {
        match self {
            Self::Data(bytes) => bytes.len() as u32,
            Self::Zero(len) => *len,
        }
    }

    fn split_off(&mut self, at: u32) -> Self {
        match self {
            Self::Data(bytes) => Self::Data(bytes.split_off(at as usize)),
            Self::Zero(len) => Self::Zero(std::mem::replace(len, at) - at),
        }
    }
}

/// By offset in the block. They never overlap.
#[derive(Default)]
pub struct DirtyRanges {
    pieces: BTreeMap<u32, Piece>,
    covered_bytes: u32,
}

impl DirtyRanges {
    pub fn write(&mut self, start: u32, data: Cow<'_, [u8]>) {
        let end = start + data.len() as u32;
        if let Some((&from, Piece::Data(bytes))) = self.pieces.range_mut(..=start).next_back()
            && let Some(inside) = bytes.get_mut((start - from) as usize..(end - from) as usize)
        {
            return inside.copy_from_slice(&data);
        }
        self.clear_range(start..end);
        match self.pieces.range_mut(..start).next_back() {
            Some((&from, Piece::Data(bytes))) if from + bytes.len() as u32 == start => {
                bytes.extend_from_slice(&data);
            }
            _ => drop(self.pieces.insert(start, Piece::Data(data.into_owned()))),
        }
    }

    pub fn zero(&mut self, bytes: Range<u32>) {
        self.clear_range(bytes.clone());
        self.pieces.insert(bytes.start, Piece::Zero(bytes.end - bytes.start));
    }

    fn clear_range(&mut self, bytes: Range<u32>) {
        for edge in [bytes.end, bytes.start] {
            if let Some((&from, piece)) = self.pieces.range_mut(..edge).next_back()
                && from + piece.len() > edge
            {
                let rest = piece.split_off(edge - from);
                self.pieces.insert(edge, rest);
            }
        }
        while let Some((&from, _)) = self.pieces.range(bytes.clone()).next() {
            self.covered_bytes -= self.pieces.remove(&from).map_or(0, |piece| piece.len());
        }
        self.covered_bytes += bytes.end - bytes.start;
    }

    pub fn covered_bytes(&self) -> u32 {
        self.covered_bytes
    }

    pub fn overlaps(&self, bytes: &Range<u32>) -> bool {
        let last = self.pieces.range(..bytes.end).next_back();
        last.is_some_and(|(from, piece)| from + piece.len() > bytes.start)
    }

    pub fn into_edits(self) -> (Vec<Edit>, Bytes) {
        let (mut edits, mut parts) = (Vec::new(), Vec::new());
        for (start, piece) in self.pieces {
            let end = start + piece.len();
            match (piece, edits.last_mut()) {
                (Piece::Zero(_), _) => edits.push(Edit::Zero(start..end)),
                (Piece::Data(bytes), last) => {
                    match last {
                        Some(Edit::Data(before)) if before.end == start => before.end = end,
                        _ => edits.push(Edit::Data(start..end)),
                    }
                    parts.push(bytes);
                }
            }
        }
        let payload = if parts.len() == 1 { parts.swap_remove(0) } else { parts.concat() };
        (edits, payload.into())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn later_changes_win(changes in prop::collection::vec((0..60u32, 1..20u32, 0..4u8), 0..20)) {
            let (mut pieces, mut model) = (DirtyRanges::default(), [None; 80]);
            for (turn, (start, len, kind)) in (1u8..).zip(changes) {
                let value = if kind == 0 { 0 } else { turn };
                model[start as usize..][..len as usize].fill(Some(value));
                match value {
                    0 => pieces.zero(start..start + len),
                    _ => pieces.write(start, vec![value; len as usize].into()),
                }
            }
            prop_assert_eq!(pieces.covered_bytes() as usize, model.iter().flatten().count());
            prop_assert_eq!(pieces.overlaps(&(30..35)), model[30..35].iter().any(Option::is_some));
            let (edits, payload) = pieces.into_edits();
            let (mut found, mut payload) = ([None; 80], payload.into_iter());
            for edit in edits {
                for at in edit.bytes().clone() {
                    found[at as usize] = if matches!(edit, Edit::Data(_)) { payload.next() } else { Some(0) };
                }
            }
            prop_assert_eq!((found, payload.next()), (model, None));
        }
    }
}
