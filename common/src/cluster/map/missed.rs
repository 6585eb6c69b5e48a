//! Which blocks of a chain have changed since a member left it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::cluster::placement::{BlockKey, scramble};

/// After 40 changed blocks in one chain, 1% of its other blocks count as changed too.
const BYTES: usize = 512;

/// One bit stands for all the blocks that hash to it, which bounds both the size and the number
/// of log entries that an outage can cause. It errs only towards "changed".
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MissedBlocks(Arc<Vec<u8>>);

impl MissedBlocks {
    pub fn all() -> Self {
        Self(vec![u8::MAX; BYTES].into())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Orders two of one chain by how much they have missed.
    pub fn bits_set(&self) -> u32 {
        self.0.iter().map(|byte| byte.count_ones()).sum()
    }

    pub fn contains(&self, key: BlockKey) -> bool {
        let (byte, mask) = place(key);
        self.0.get(byte).is_some_and(|bits| bits & mask != 0)
    }

    pub fn insert(&mut self, key: BlockKey) {
        let (byte, mask) = place(key);
        let bytes = Arc::make_mut(&mut self.0);
        bytes.resize(bytes.len().max(byte + 1), 0);
        bytes[byte] |= mask;
    }
}

/// This function is part of the stored format.
fn place(key: BlockKey) -> (usize, u8) {
    let hash = scramble(scramble(key.ino.0).wrapping_add(key.index.0));
    ((hash / 8 % BYTES as u64) as usize, 1 << (hash % 8))
}
