//! Where symlinks lead. That never changes, so it needs no lease. The kernel spends a page on
//! each, and drops it like any other.

use std::collections::HashMap;

use bytes::Bytes;
use ringfs_common::cluster::ids::Ino;

const MAX_BYTES: usize = 2 << 20;
/// What a target costs beyond its bytes.
const OVERHEAD_BYTES: usize = 128;

#[derive(Default)]
pub struct Symlinks {
    targets: HashMap<Ino, Bytes>,
    bytes: usize,
}

impl Symlinks {
    pub fn target(&self, ino: Ino) -> Option<Bytes> {
        self.targets.get(&ino).cloned()
    }

    /// When it is full it starts afresh, as the kernel still has those that are in use.
    pub fn insert(&mut self, ino: Ino, target: &[u8]) {
        if self.bytes > MAX_BYTES {
            *self = Self::default();
        }
        self.bytes += target.len() + OVERHEAD_BYTES;
        self.targets.insert(ino, Bytes::copy_from_slice(target));
    }
}
