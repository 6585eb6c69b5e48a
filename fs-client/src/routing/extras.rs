//! Remembers which servers hold extra copies of hot blocks.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_common::cluster::ids::ServerId;
use ringfs_common::cluster::placement::BlockKey;
use tokio::time::Instant;

/// Replies keep naming the holders for as long as the block is hot.
const HOLDERS_TTL: Duration = Duration::from_secs(5);
const MAX_BLOCKS: usize = 4096;

#[derive(Default)]
pub struct ExtraCopies(Mutex<BTreeMap<BlockKey, (Vec<ServerId>, Instant)>>);

impl ExtraCopies {
    pub fn holders(&self, key: BlockKey) -> Vec<ServerId> {
        let known = self.0.lock();
        let fresh = known.get(&key).filter(|(_, reported_at)| reported_at.elapsed() < HOLDERS_TTL);
        fresh.map(|(holders, _)| holders.clone()).unwrap_or_default()
    }

    /// Members other than the head name no holders, so an empty list says nothing.
    pub fn record(&self, key: BlockKey, holders: &[ServerId]) {
        if holders.is_empty() {
            return;
        }
        let mut known = self.0.lock();
        if known.len() >= MAX_BLOCKS {
            known.clear();
        }
        known.insert(key, (holders.to_vec(), Instant::now()));
    }

    pub fn forget(&self, key: BlockKey, holder: ServerId) {
        if let Some((holders, _)) = self.0.lock().get_mut(&key) {
            holders.retain(|&other| other != holder);
        }
    }
}
