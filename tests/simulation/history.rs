//! What each read is allowed to return.
//!
//! A block is cut into cells, and each cell is changed by one client at a time. Cells straddle
//! pages, so clients also rewrite each other's bytes as they complete a page.

use std::collections::BTreeMap;
use std::ops::Range;

use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::cluster::placement::BlockKey;

use crate::world::{Failure, Violation};

pub const CELLS: usize = 4;
const CELL_BYTES: usize = 3072;
pub const USED_BYTES: u32 = (CELLS * CELL_BYTES) as u32;

pub fn bytes_of(cell: usize) -> Range<u32> {
    (cell * CELL_BYTES) as u32..((cell + 1) * CELL_BYTES) as u32
}

pub fn fill(value: u64) -> Vec<u8> {
    value.to_le_bytes().repeat(CELL_BYTES / 8)
}

#[derive(Clone)]
struct Cell {
    /// Every value that was sent, in order. Zero is a hole.
    values: Vec<u64>,
    acknowledged: usize,
    /// The latest that a read has returned: no later read may go back before it.
    seen: usize,
}

impl Default for Cell {
    fn default() -> Self {
        Self { values: vec![0], acknowledged: 0, seen: 0 }
    }
}

pub struct ReadStart {
    key: BlockKey,
    floors: [usize; CELLS],
    seen: [usize; CELLS],
    amnesties: u64,
}

#[derive(Default)]
pub struct History {
    blocks: BTreeMap<BlockKey, [Cell; CELLS]>,
    amnesties: u64,
    /// A write that failed may show and then vanish, so runs with full disks hold reads only to
    /// what was acknowledged.
    pub writes_can_fail: bool,
    pub reads: u64,
}

impl History {
    pub fn begin_change(&mut self, key: BlockKey, cell: usize, value: u64) {
        self.blocks.entry(key).or_default()[cell].values.push(value);
    }

    pub fn acknowledge(&mut self, key: BlockKey, cell: usize) {
        let cell = &mut self.blocks.entry(key).or_default()[cell];
        cell.acknowledged = cell.values.len() - 1;
    }

    /// When all of a chain's members fail together, a write that was read but never acknowledged
    /// may be missing from the one that returns first.
    pub fn update_map(&mut self, former: &ClusterMap, map: &ClusterMap) {
        for (key, cells) in &mut self.blocks {
            let (before, now) =
                (former.chain(key.chain()).unwrap(), map.chain(key.chain()).unwrap());
            if !now.is_available() || !now.current.iter().any(|s| before.current.contains(s)) {
                cells.iter_mut().for_each(|cell| cell.seen = 0);
                self.amnesties += 1;
            }
        }
    }

    pub fn begin_read(&mut self, key: BlockKey) -> ReadStart {
        let cells = self.blocks.entry(key).or_default();
        let floors = cells.each_ref().map(|cell| cell.acknowledged);
        let seen = cells.each_ref().map(|cell| cell.seen);
        ReadStart { key, floors, seen, amnesties: self.amnesties }
    }

    pub fn end_read(&mut self, start: ReadStart, bytes: &[u8]) -> Result<(), Failure> {
        self.reads += 1;
        let key = start.key;
        let is_strict = start.amnesties == self.amnesties && !self.writes_can_fail;
        let mut bytes = bytes.to_vec();
        bytes.resize(USED_BYTES as usize, 0);
        let cells = self.blocks.get_mut(&key).unwrap();
        for (index, (cell, bytes)) in cells.iter_mut().zip(bytes.chunks(CELL_BYTES)).enumerate() {
            let value = u64::from_le_bytes(bytes[..8].try_into().unwrap());
            if bytes != fill(value) {
                return Err((Violation::TornRead, format!("cell {index} of {key}")));
            }
            let floor = start.floors[index].max(if is_strict { start.seen[index] } else { 0 });
            let Some(later) = cell.values[floor..].iter().position(|&sent| sent == value) else {
                let allowed = &cell.values[floor..];
                return Err((
                    Violation::StaleRead,
                    format!("cell {index} of {key}: {value}, not {allowed:?}"),
                ));
            };
            if is_strict {
                cell.seen = cell.seen.max(floor + later);
            }
        }
        Ok(())
    }
}
