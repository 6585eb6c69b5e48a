//! The writes that wait for a block at its head. Whichever gets the block takes others along, so
//! that they share one trip down the chain and one flush.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;
use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::util::buffer::AlignedBuffer;
use ringfs_common::wire::block::{Edit, WriteBlock, WriteId};
use tokio::sync::oneshot;

/// Fewer than a block remembers, so that it knows the retry of each.
const MAX_MERGED: usize = 8;

pub(super) struct WaitingWrite {
    pub write: WriteBlock,
    payload: Bytes,
    /// Dropped unless it was applied. The write then goes on waiting for its own turn.
    pub applied: oneshot::Sender<()>,
}

#[derive(Default)]
pub(super) struct WaitingWrites {
    /// In the order of their arrival.
    writes: Mutex<BTreeMap<(BlockKey, u64), WaitingWrite>>,
    arrivals: AtomicU64,
}

/// The write can be taken along until this is dropped.
pub(super) struct Place<'a> {
    queue: &'a WaitingWrites,
    id: (BlockKey, u64),
    pub applied: oneshot::Receiver<()>,
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.queue.writes.lock().remove(&self.id);
    }
}

impl WaitingWrites {
    pub fn add(&self, write: &WriteBlock, payload: &Bytes) -> Place<'_> {
        let id = (write.key, self.arrivals.fetch_add(1, Ordering::Relaxed));
        let (sender, applied) = oneshot::channel();
        let waiting =
            WaitingWrite { write: write.clone(), payload: payload.clone(), applied: sender };
        self.writes.lock().insert(id, waiting);
        Place { queue: self, id, applied }
    }

    /// Takes those that would be accepted right after `first`, and touch other bytes. `writers`
    /// are the block's.
    pub fn take_fitting(&self, first: &WriteBlock, writers: &[WriteId]) -> Vec<WaitingWrite> {
        let (mut sessions, mut edited) = (vec![first.id.session], Vec::new());
        let fits = |_: &_, WaitingWrite { write, .. }: &mut WaitingWrite| {
            let overlaps = |edit: &Edit| {
                let mut taken = first.edits.iter().chain(&edited).map(Edit::bytes);
                taken.any(|it| it.start < edit.bytes().end && edit.bytes().start < it.end)
            };
            let fits = (write.epoch, write.generation) == (first.epoch, first.generation)
                && sessions.len() < MAX_MERGED
                && !sessions.contains(&write.id.session)
                && !is_retry(write.id, writers)
                && !write.edits.iter().any(overlaps);
            if fits {
                sessions.push(write.id.session);
                edited.extend_from_slice(&write.edits);
            }
            fits
        };
        let keys = (first.key, 0)..=(first.key, u64::MAX);
        self.writes.lock().extract_if(keys, fits).map(|(_, waiting)| waiting).collect()
    }
}

pub(super) fn is_retry(id: WriteId, writers: &[WriteId]) -> bool {
    writers.iter().any(|last| last.session == id.session && last.sequence >= id.sequence)
}

/// The edits of all, as those of one write.
pub(super) fn merge(
    edits: &[Edit],
    payload: &Bytes,
    others: &[WaitingWrite],
) -> (Vec<Edit>, Bytes) {
    let mut parts: Vec<(Edit, &[u8])> = Vec::new();
    let all = others.iter().map(|other| (&other.write.edits[..], &other.payload));
    for (edits, payload) in all.chain([(edits, payload)]) {
        let mut rest = &payload[..];
        for edit in edits {
            let (data, after) = rest.split_at(data_range(edit).len());
            parts.push((edit.clone(), data));
            rest = after;
        }
    }
    parts.sort_unstable_by_key(|(edit, _)| edit.bytes().start);
    let mut merged = AlignedBuffer::with_capacity(parts.iter().map(|(_, data)| data.len()).sum());
    parts.iter().for_each(|(_, data)| merged.extend_from_slice(data));
    (parts.into_iter().map(|(edit, _)| edit).collect(), merged.freeze())
}

fn data_range(edit: &Edit) -> Range<u32> {
    match edit {
        Edit::Data(bytes) => bytes.clone(),
        Edit::Zero(_) => 0..0,
    }
}

#[cfg(test)]
mod tests {
    use ringfs_common::cluster::ids::{Generation, Sequence, SessionId};
    use ringfs_common::wire::block::IfAbsent;

    use super::*;
    use crate::golden::samples::{EPOCH, GENERATION, KEY};

    fn write(session: u8, bytes: Range<u32>) -> (WriteBlock, Bytes) {
        let write = WriteBlock {
            key: KEY,
            epoch: EPOCH,
            id: WriteId { session: SessionId(session.into()), sequence: Sequence(5) },
            generation: GENERATION,
            edits: vec![Edit::Data(bytes.clone())],
            if_absent: IfAbsent::Make,
            former_class: None,
        };
        (write, vec![session; bytes.len()].into())
    }

    #[test]
    fn only_new_writes_of_other_bytes_in_the_same_generation_are_taken_along() {
        let (queue, (first, payload)) = (WaitingWrites::default(), write(1, 4..6));
        let mut waiting =
            [(2, 6..8), (3, 5..7), (1, 20..21), (4, 30..31), (5, 40..41), (6, 0..1), (7, 7..9)]
                .map(|(session, bytes)| write(session, bytes));
        waiting[4].0.generation = Generation(GENERATION.0 - 1);
        let _places = waiting.each_ref().map(|(write, payload)| queue.add(write, payload));

        let taken = queue.take_fitting(&first, &[waiting[3].0.id]);

        let (edits, merged) = merge(&first.edits, &payload, &taken);
        assert_eq!(edits, [0..1, 4..6, 6..8].map(Edit::Data));
        assert_eq!(merged[..], [6, 1, 1, 2, 2]);
        assert_eq!(queue.writes.lock().len(), 5);
    }
}
