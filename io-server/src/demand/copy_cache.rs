//! Extra copies of other servers' hot blocks, held in memory and fetched when a client asks.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::cluster::policy::hot::COOLING_PERIODS;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{BlockRead, ReadBlock};
use ringfs_common::wire::demand::{Borrow, CopyLease};

use super::meter;
use crate::chain::Replica;

struct CachedCopy {
    lease: CopyLease,
    bytes: Bytes,
    /// When the lease was asked for, from which it counts.
    requested: Duration,
}

#[derive(Default)]
struct CopyState {
    copy: Option<CachedCopy>,
    /// A lease that was asked for before the latest recall is void.
    recalls: u64,
    /// The cost of the reads that the head has yet to be told of.
    served: u64,
    /// Decides which copy is dropped first.
    last_read: Duration,
}

#[derive(Default)]
struct Entry {
    state: Mutex<CopyState>,
    /// Held by the one read that fetches for all.
    fetching: tokio::sync::Mutex<()>,
}

pub struct CopyCache {
    replica: Arc<Replica>,
    budget_bytes: u64,
    /// An entry stays while a read has it, so that a recall reaches every lease under way.
    entries: Mutex<BTreeMap<BlockKey, Arc<Entry>>>,
}

impl CopyCache {
    pub fn new(replica: Arc<Replica>, budget_bytes: u64) -> Self {
        Self { replica, budget_bytes, entries: Mutex::default() }
    }

    pub async fn read(&self, read: ReadBlock) -> Result<(BlockRead, Bytes), Error> {
        let entry = self.entry(read.key).ok_or(Error::NotReady)?;
        // Past the middle of a lease, one read renews it while the others go on.
        if !self.has_lease(&entry, 0.5) {
            let guard = match entry.fetching.try_lock() {
                Ok(guard) => Some(guard),
                Err(_) if self.has_lease(&entry, 1.0) => None,
                Err(_) => Some(entry.fetching.lock().await),
            };
            if guard.is_some() && !self.has_lease(&entry, 0.5) {
                self.fetch(&entry, &read).await?;
            }
        }

        let mut state = entry.state.lock();
        let now = self.replica.lease.now();
        let copy = state.copy.as_ref().filter(|copy| now < copy.requested + copy.lease.lasts);
        let CachedCopy { lease, bytes, .. } = copy.ok_or(Error::NotReady)?;
        let end = bytes.len().min(read.bytes.end as usize);
        let bytes = bytes.slice(end.min(read.bytes.start as usize)..end);
        let reply = BlockRead { generation: Some(lease.generation), extras: lease.holders.clone() };
        state.served += meter::cost(bytes.len());
        state.last_read = now;
        Ok((reply, bytes))
    }

    /// Whether less than `share` of the lease has passed.
    fn has_lease(&self, entry: &Entry, share: f64) -> bool {
        let is_young = |copy: &CachedCopy| {
            self.replica.lease.now() < copy.requested + copy.lease.lasts.mul_f64(share)
        };
        entry.state.lock().copy.as_ref().is_some_and(is_young)
    }

    async fn fetch(&self, entry: &Entry, read: &ReadBlock) -> Result<(), Error> {
        let (replica, id) = (&self.replica, read.key.chain());
        let map = replica.cluster.map();
        let chain = map.chain(id).ok_or(Error::NotReady)?;
        let (request, recalls, held_bytes) = {
            let mut state = entry.state.lock();
            let (held, bytes) =
                state.copy.as_ref().map(|c| (c.lease.stamp, c.bytes.clone())).unzip();
            let served = std::mem::take(&mut state.served);
            (Borrow { key: read.key, epoch: chain.epoch, held, served }, state.recalls, bytes)
        };
        let requested = replica.lease.now();
        let head = chain.head().ok_or(Error::NotReady)?;
        let (lease, sent) =
            replica.call_member(head, (id, chain.epoch), &request, Bytes::new()).await?;
        let bytes = held_bytes.filter(|_| request.held == Some(lease.stamp)).unwrap_or(sent);
        let mut state = entry.state.lock();
        if state.recalls == recalls {
            state.copy = Some(CachedCopy { lease, bytes, requested });
        }
        Ok(())
    }

    /// `None` if the budget has no room, even without the copy that was read longest ago.
    fn entry(&self, key: BlockKey) -> Option<Arc<Entry>> {
        let room = self.budget_bytes / u64::from(self.replica.cluster.map().block_size.bytes());
        let mut entries = self.entries.lock();
        if !entries.contains_key(&key) && entries.len() as u64 >= room {
            let idle = entries.iter().filter(|(_, entry)| Arc::strong_count(entry) == 1);
            let (&oldest, _) = idle.min_by_key(|(_, entry)| entry.state.lock().last_read)?;
            entries.remove(&oldest);
        }
        Some(entries.entry(key).or_default().clone())
    }

    pub fn recall(&self, key: BlockKey) {
        if let Some(entry) = self.entries.lock().get(&key) {
            let mut state = entry.state.lock();
            state.recalls += 1;
            state.copy = None;
        }
    }

    pub fn drop_unused(&self, period: Duration) {
        let cutoff = self.replica.lease.now().saturating_sub(period * COOLING_PERIODS.into());
        let is_used = |entry: &Arc<Entry>| {
            Arc::strong_count(entry) > 1 || entry.state.lock().last_read > cutoff
        };
        self.entries.lock().retain(|_, entry| is_used(entry));
    }

    pub fn held_bytes(&self) -> u64 {
        let bytes =
            |entry: &Arc<Entry>| entry.state.lock().copy.as_ref().map(|c| c.bytes.len() as u64);
        self.entries.lock().values().filter_map(bytes).sum()
    }
}
