//! This server's part in its chains.
//!
//! The rule that makes any member safe to read from: while a member has a change that the members
//! after it may lack, it either holds the block's lock or has marked the block unsettled.

mod fences;
mod forward;
mod head;
mod inherit;
mod loans;
pub mod locks;
mod mend;
pub mod pages;
mod read;
mod settle;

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
use tokio::sync::{Notify, Semaphore};
use tokio::time::timeout;

pub(crate) use self::forward::Theirs;
use self::locks::BlockLocks;
use crate::membership::lease::Lease;
use crate::store::Store;

/// How long a request waits for a map or a lease that should be on its way.
const CATCH_UP_WAIT: Duration = Duration::from_millis(200);

/// Totals since the process started.
#[derive(Default)]
pub struct Counters {
    pub client_requests: AtomicU64,
    pub bytes_copied: AtomicU64,
    pub checksum_errors: AtomicU64,
    pub pages_mended: AtomicU64,
}

pub struct Replica {
    pub(crate) me: ServerId,
    pub(crate) cluster: Arc<ClusterClient>,
    pub(crate) store: Arc<dyn Store>,
    pub(crate) lease: Lease,
    pub(crate) prober: PeerProber,
    pub(crate) locks: BlockLocks,
    pub(crate) counters: Counters,
    pub(crate) fences: Mutex<fences::Fences>,
    stamps: AtomicU64,
    forwards: AtomicU64,
    /// Kept in memory only: after a restart this server copies from another, or has no other.
    unsettled: Mutex<BTreeSet<BlockKey>>,
    newly_unsettled: Notify,
    /// The epoch of each change that is under way.
    applying: Mutex<BTreeMap<BlockKey, Epoch>>,
    /// Chains whose joining member gets every write, for as long as they have that epoch.
    feeding: Mutex<BTreeMap<ChainId, Epoch>>,
    loans: Mutex<loans::Loans>,
    inherit_room: Semaphore,
}

/// A chain as it stood when a request was checked.
pub(crate) struct View {
    pub map: Arc<ClusterMap>,
    id: ChainId,
}

impl View {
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
            store,
            lease,
            locks: BlockLocks::default(),
            counters: Counters::default(),
            fences: Mutex::default(),
            stamps: AtomicU64::new(0),
            forwards: AtomicU64::new(0),
            unsettled: Mutex::default(),
            newly_unsettled: Notify::new(),
            applying: Mutex::default(),
            feeding: Mutex::default(),
            loans: Mutex::default(),
            inherit_room: Semaphore::new(inherit::INHERITS_AT_ONCE),
        }
    }

    /// The chain, if this server may act in it at `epoch` right now. Ask again after every wait.
    pub(crate) fn view(&self, id: ChainId, epoch: Epoch) -> Result<View, Error> {
        // The lease first: it vouches only for maps at least as new as its grant.
        let is_leased = self.lease.is_valid();
        let map = self.cluster.map();
        let is_member = |chain: &Chain| chain.members().any(|member| member == self.me);
        match map.chain(id) {
            Some(chain) if chain.epoch == epoch && chain.is_available() && is_member(chain) => {
                is_leased.then_some(View { map, id }).ok_or(Error::NotReady)
            }
            _ => Err(Error::WrongEpoch(map.epoch)),
        }
    }

    /// Waits briefly for the map of `epoch` and for a lease. The caller may be a moment ahead of us.
    pub(crate) async fn catch_up_with(&self, epoch: Epoch) {
        let ready = async {
            self.cluster.map_at(epoch).await;
            if !self.lease.is_renounced() {
                self.lease.valid().await;
            }
        };
        if self.cluster.map().epoch < epoch || !self.lease.is_valid() {
            let _ = timeout(CATCH_UP_WAIT, ready).await;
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

    /// From now on, writes in this epoch go on to the joining member too.
    pub(crate) fn start_feeding(&self, id: ChainId, epoch: Epoch) {
        self.feeding.lock().insert(id, epoch);
    }

    fn successor(&self, view: &View) -> Option<ServerId> {
        let chain = view.chain();
        let is_fed = || self.feeding.lock().get(&view.id) == Some(&chain.epoch);
        chain.successor(self.me).filter(|&next| Some(next) != chain.joining || is_fed())
    }
}

fn count(counter: &AtomicU64, amount: usize) {
    counter.fetch_add(amount as u64, Ordering::Relaxed);
}
