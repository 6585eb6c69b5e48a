//! Finds damage in the index, and makes a new index from what is left of it.
//!
//! The index says most things twice. Each block's key and stamp are in the order by chain as well
//! as in its row, and the digests and the free extents follow from the rows. So only a block's
//! own row is ever lost for good, and the block is then known to be damaged.

mod audit;
mod block_list;
mod page_map;
mod panic_mark;
mod raw_file;
mod rebuild;
mod salvage;
mod snapshot;
mod supervisor;
mod tree;

use parking_lot::Mutex;

pub use self::audit::audit;
pub use self::panic_mark::PanicMark;
pub use self::supervisor::Supervisor;

/// The damage that a store has met in its index.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct IndexDamage {
    pub corrected_bits: u64,
    /// Each leaves the damaged file beside the new one.
    pub rebuilds: u64,
}

impl IndexDamage {
    pub fn errors(self) -> u64 {
        self.corrected_bits + self.rebuilds
    }
}

#[derive(Default)]
pub struct DamageCounts(Mutex<IndexDamage>);

impl DamageCounts {
    pub fn get(&self) -> IndexDamage {
        *self.0.lock()
    }

    pub fn count_corrected_bit(&self) {
        self.0.lock().corrected_bits += 1;
    }

    fn count_rebuild(&self) {
        self.0.lock().rebuilds += 1;
    }
}
