//! Extra copies of other servers' hot blocks, held in memory and borrowed when a client asks.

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

struct Copy {
    loan: CopyLease,
    bytes: Bytes,
    borrowed: Duration,
}

#[derive(Default)]
struct Shelf {
    copy: Option<Copy>,
    /// A loan that was asked for before the latest recall is void.
    recalls: u64,
    served: u64,
    last_read: Duration,
}

#[derive(Default)]
struct Entry {
    shelf: Mutex<Shelf>,
    /// Held by the one read that borrows for all.
    borrowing: tokio::sync::Mutex<()>,
}

pub struct Holder {
    replica: Arc<Replica>,
    budget_bytes: u64,
    /// An entry stays while a read has it, so that a recall reaches every loan under way.
    entries: Mutex<BTreeMap<BlockKey, Arc<Entry>>>,
}

impl Holder {
    pub fn new(replica: Arc<Replica>, budget_bytes: u64) -> Self {
        Self { replica, budget_bytes, entries: Mutex::default() }
    }

    pub async fn read(&self, read: ReadBlock) -> Result<(BlockRead, Bytes), Error> {
        let entry = self.entry(read.key).ok_or(Error::NotReady)?;
        // Past the middle of a loan, one read renews it while the others go on.
        if !self.has_loan(&entry, 0.5) {
            let turn = match entry.borrowing.try_lock() {
                Ok(turn) => Some(turn),
                Err(_) if self.has_loan(&entry, 1.0) => None,
                Err(_) => Some(entry.borrowing.lock().await),
            };
            if turn.is_some() && !self.has_loan(&entry, 0.5) {
                self.borrow(&entry, &read).await?;
            }
        }

        let mut shelf = entry.shelf.lock();
        let now = self.replica.lease.now();
        let copy = shelf.copy.as_ref().filter(|copy| now < copy.borrowed + copy.loan.lasts);
        let Copy { loan, bytes, .. } = copy.ok_or(Error::NotReady)?;
        let end = bytes.len().min(read.bytes.end as usize);
        let bytes = bytes.slice(end.min(read.bytes.start as usize)..end);
        let reply = BlockRead { generation: Some(loan.generation), extras: loan.holders.clone() };
        shelf.served += meter::cost(bytes.len());
        shelf.last_read = now;
        Ok((reply, bytes))
    }

    /// Whether less than `share` of a loan has passed.
    fn has_loan(&self, entry: &Entry, share: f64) -> bool {
        let is_young =
            |copy: &Copy| self.replica.lease.now() < copy.borrowed + copy.loan.lasts.mul_f64(share);
        entry.shelf.lock().copy.as_ref().is_some_and(is_young)
    }

    async fn borrow(&self, entry: &Entry, read: &ReadBlock) -> Result<(), Error> {
        let (replica, id) = (&self.replica, read.key.chain());
        let map = replica.cluster.map();
        let chain = map.chain(id).ok_or(Error::NotReady)?;
        let (borrow, recalls, held_bytes) = {
            let mut shelf = entry.shelf.lock();
            let (held, bytes) =
                shelf.copy.as_ref().map(|c| (c.loan.stamp, c.bytes.clone())).unzip();
            let served = std::mem::take(&mut shelf.served);
            (Borrow { key: read.key, epoch: chain.epoch, held, served }, shelf.recalls, bytes)
        };
        let borrowed = replica.lease.now();
        let head = chain.head().ok_or(Error::NotReady)?;
        let (loan, sent) =
            replica.call_member(head, (id, chain.epoch), &borrow, Bytes::new()).await?;
        let bytes = held_bytes.filter(|_| borrow.held == Some(loan.stamp)).unwrap_or(sent);
        let mut shelf = entry.shelf.lock();
        if shelf.recalls == recalls {
            shelf.copy = Some(Copy { loan, bytes, borrowed });
        }
        Ok(())
    }

    /// `None` if the budget has no room, even without the copy that was read longest ago.
    fn entry(&self, key: BlockKey) -> Option<Arc<Entry>> {
        let room = self.budget_bytes / u64::from(self.replica.cluster.map().block_size.bytes());
        let mut entries = self.entries.lock();
        if !entries.contains_key(&key) && entries.len() as u64 >= room {
            let idle = entries.iter().filter(|(_, entry)| Arc::strong_count(entry) == 1);
            let (&oldest, _) = idle.min_by_key(|(_, entry)| entry.shelf.lock().last_read)?;
            entries.remove(&oldest);
        }
        Some(entries.entry(key).or_default().clone())
    }

    pub fn recall(&self, key: BlockKey) {
        if let Some(entry) = self.entries.lock().get(&key) {
            let mut shelf = entry.shelf.lock();
            shelf.recalls += 1;
            shelf.copy = None;
        }
    }

    pub fn drop_unused(&self, period: Duration) {
        let cutoff = self.replica.lease.now().saturating_sub(period * COOLING_PERIODS.into());
        let is_used = |entry: &Arc<Entry>| {
            Arc::strong_count(entry) > 1 || entry.shelf.lock().last_read > cutoff
        };
        self.entries.lock().retain(|_, entry| is_used(entry));
    }

    pub fn held_bytes(&self) -> u64 {
        let bytes =
            |entry: &Arc<Entry>| entry.shelf.lock().copy.as_ref().map(|c| c.bytes.len() as u64);
        self.entries.lock().values().filter_map(bytes).sum()
    }
}
