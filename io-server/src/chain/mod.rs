//! This server's part in its chains.
//!
//! The rule that makes any member safe to read from: while a member has a change that the members
//! after it may lack, it either holds the block's lock or has marked the block unsettled.

mod adopt;
mod change;
mod copy_batches;
mod copy_leases;
mod copying;
pub(crate) mod damage;
mod fences;
mod forward;
mod head;
mod joining;
mod journal;
pub mod locks;
mod lost_block;
mod merge;
mod migrate;
mod missed;
mod page_repair;
pub mod pages;
mod read;
mod recovery_trim;
mod room;
mod settle;
mod trace;
mod truncated;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use ringfs_common::cluster::ids::{Epoch, ServerId};
use ringfs_common::cluster::map::{Chain, ClusterMap};
use ringfs_common::cluster::placement::{BlockKey, ChainId};
use ringfs_common::net::client::ClusterClient;
use ringfs_common::net::prober::PeerProber;
use ringfs_common::wire::Error;
use ringfs_common::wire::rpc::Call;
use ringfs_common::wire::salvage::SetAsideReason;
use tokio::sync::{Notify, Semaphore};
use tokio::time::timeout;

pub(crate) use self::copying::PeerCopy;
pub(crate) use self::head::Emptied;
use self::locks::BlockLocks;
pub(crate) use self::lost_block::unknown_pages;
pub(crate) use self::room::COPYING_ENDS_AFTER;
pub(crate) use self::trace::TraceId;
pub(crate) use self::truncated::KnownTruncates;
use crate::membership::disk_count::DiskCounter;
use crate::membership::lease::Lease;
use crate::set_aside::SetAside;
use crate::store::Store;

/// How long a request waits for a map or a lease that should be on its way.
const EPOCH_WAIT: Duration = Duration::from_millis(200);

/// A longer wait is a failover's or a dead server's doing, and says little about this one's load.
const MAX_COUNTED_WAIT: Duration = Duration::from_millis(250);

/// Totals since the process started.
#[derive(Default)]
pub struct Counters {
    /// Reads and writes.
    pub client_requests: AtomicU64,
    /// Sent to bring other members' copies up to date.
    pub bytes_copied: AtomicU64,
    /// Damaged pages met.
    pub checksum_errors: AtomicU64,
    /// Damaged pages that were repaired.
    pub pages_mended: AtomicU64,
}

/// This server as a member of chains: the head of some, and a mirror in others.
pub struct Replica {
    pub(crate) me: ServerId,
    /// Calls the other servers, and has the newest map.
    pub(crate) cluster: Arc<ClusterClient>,
    /// This server's copies.
    pub(crate) store: Arc<dyn Store>,
    /// Where copies go that are not to be erased yet. A simulated server has none.
    pub(crate) set_aside: Option<Arc<SetAside>>,
    /// What the leader is told of this disk's changes.
    pub(crate) disk_counter: DiskCounter,
    /// The changed blocks that former members are known to lack.
    missed: missed::MissedRecorder,
    /// Nothing is served without it.
    pub(crate) lease: Lease,
    /// Notices the members that this server cannot reach.
    pub(crate) prober: PeerProber,
    /// A change holds its block exclusively until all later members have it.
    pub(crate) locks: BlockLocks,
    pub(crate) counters: Counters,
    /// How long clients have waited for this server in all, in microseconds.
    client_wait: AtomicU64,
    /// The blocks that are void until they are freed.
    pub(crate) truncates: KnownTruncates,
    /// Where a returning member is likely to differ.
    pub(crate) journal: journal::Journal,
    waiting_writes: merge::WaitingWrites,
    copy_batches: copy_batches::CopyBatches,
    /// What could not be repaired, until it is gone.
    pub(crate) damage: damage::Damage,
    /// Recent truncates and removals, which refuse late messages for absent blocks.
    pub(crate) fences: Mutex<fences::Fences>,
    /// For the next stamp that this server gives as a head.
    pub(crate) stamp_counter: AtomicU64,
    /// The number of the next forward that it sends.
    forward_counter: AtomicU64,
    /// Blocks whose copies may differ, because a change failed. Kept in memory only: after a
    /// restart this server copies from another, or has no other.
    unsettled: Mutex<BTreeSet<BlockKey>>,
    /// Wakes the task that has them settled.
    newly_unsettled: Notify,
    /// The epoch of each change that is under way.
    applying: Mutex<BTreeMap<BlockKey, Epoch>>,
    /// Chains whose joining member gets every write, for as long as they have that epoch.
    pub(crate) forwarding_to_joining: joining::Forwarding,
    /// The room that background copies to this server have been granted.
    room_claims: room::RoomClaims,
    /// Who may serve an extra copy of a hot block, and until when.
    copy_leases: Mutex<copy_leases::CopyLeases>,
    /// Bounds the blocks that are being copied from their former class.
    migration_permits: Semaphore,
    /// Held while a block moves on a disk that has no room for more than one at a time.
    tight_migration: tokio::sync::Mutex<()>,
}

/// A chain as it stood when a request was checked.
pub(crate) struct ChainView {
    pub map: Arc<ClusterMap>,
    id: ChainId,
}

impl ChainView {
    pub fn chain(&self) -> &Chain {
        self.map.chain(self.id).expect("a view is only made of a chain that exists")
    }
}

impl Replica {
    pub fn new(
        me: ServerId,
        cluster: Arc<ClusterClient>,
        store: Arc<dyn Store>,
        lease: Lease,
    ) -> Self {
        Self {
            me,
            prober: PeerProber::new(cluster.clone()),
            cluster,
            disk_counter: DiskCounter::new(store.clone()),
            store,
            set_aside: None,
            missed: Default::default(),
            lease,
            locks: BlockLocks::default(),
            counters: Counters::default(),
            client_wait: AtomicU64::new(0),
            truncates: Default::default(),
            journal: Default::default(),
            waiting_writes: Default::default(),
            copy_batches: Default::default(),
            damage: damage::Damage::default(),
            fences: Mutex::default(),
            stamp_counter: AtomicU64::new(0),
            forward_counter: AtomicU64::new(0),
            unsettled: Mutex::default(),
            newly_unsettled: Notify::new(),
            applying: Mutex::default(),
            forwarding_to_joining: Default::default(),
            room_claims: Default::default(),
            copy_leases: Mutex::default(),
            migration_permits: Semaphore::new(migrate::MIGRATIONS_AT_ONCE),
            tight_migration: Default::default(),
        }
    }

    /// The chain, if this server may act in it at `epoch` right now. Ask again after every wait.
    pub(crate) fn check_serving(&self, id: ChainId, epoch: Epoch) -> Result<ChainView, Error> {
        // The lease first: it vouches only for maps at least as new as its grant.
        let is_leased = self.lease.is_valid();
        let map = self.cluster.map();
        let is_member = |chain: &Chain| chain.members().any(|member| member == self.me);
        match map.chain(id) {
            Some(chain) if chain.epoch == epoch && chain.is_available() && is_member(chain) => {
                (is_leased && !self.store.is_absent(id))
                    .then_some(ChainView { map, id })
                    .ok_or(Error::NotReady)
            }
            _ => Err(Error::WrongEpoch(map.epoch)),
        }
    }

    /// Waits briefly for the map of `epoch` and for a lease. The caller may be a moment ahead of us.
    pub(crate) async fn await_epoch(&self, epoch: Epoch) {
        let ready = async {
            self.cluster.map_at(epoch).await;
            if !self.lease.is_renounced() {
                self.lease.valid().await;
            }
        };
        if self.cluster.map().epoch < epoch || !self.lease.is_valid() {
            let _ = timeout(EPOCH_WAIT, ready).await;
        }
    }

    /// Calls another member, and gives up when the chain changes.
    pub(crate) async fn call_member<C: Call>(
        &self,
        member: ServerId,
        (id, epoch): (ChainId, Epoch),
        call: &C,
        payload: Bytes,
    ) -> Result<(C::Reply, Bytes), Error> {
        let reply =
            self.prober.guard(member, self.cluster.network().call_with(member, call, payload));
        tokio::select! {
            biased;
            reply = reply => reply,
            error = self.cluster.chain_changed(id, epoch) => Err(error),
        }
    }

    /// Sets a copy of this server's block aside. The block itself stays.
    pub(crate) async fn keep_copy(
        &self,
        key: BlockKey,
        reason: SetAsideReason,
    ) -> Result<(), Error> {
        let Some(set_aside) = &self.set_aside else { return Ok(()) };
        Box::pin(set_aside.keep(key, self.cluster.map().block_size, reason, None)).await
    }

    fn count_request(&self, wait: Duration) {
        count(&self.counters.client_requests, 1);
        count(&self.client_wait, wait.min(MAX_COUNTED_WAIT).as_micros() as usize);
    }

    pub(crate) fn client_wait(&self) -> Duration {
        Duration::from_micros(self.client_wait.load(Ordering::Relaxed))
    }

    fn successor(&self, view: &ChainView) -> Option<ServerId> {
        let chain = view.chain();
        let is_forwarded_to = || self.forwarding_to_joining.is_on(view.id, chain.epoch);
        chain.successor(self.me).filter(|&next| Some(next) != chain.joining || is_forwarded_to())
    }
}

fn count(counter: &AtomicU64, amount: usize) {
    counter.fetch_add(amount as u64, Ordering::Relaxed);
}
