//! A server's logic, joined up over any network, disk, clock and consensus.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use ringfs_common::clock::Clock;
use ringfs_common::ids::{DiskId, Incarnation, ServerId};
use ringfs_common::link::Link;
use ringfs_common::map::ClusterMap;
use ringfs_common::rpc::{Frame, Handler, Peer, Role, answer, answer_with, refusal};
use ringfs_common::wire::block::{InspectBlock, Settle, Stamp, WriteBlock};
use ringfs_common::wire::cluster::{
    Administer, GetStatus, Heartbeat, Locate, Report, UseClass, Vitals, WatchMap,
};
use ringfs_common::wire::{Error, Method};
use tokio::time::timeout;

use crate::chain::Replica;
use crate::consensus::Consensus;
use crate::demand::steward::keep_targets;
use crate::demand::{self, Demand};
use crate::membership::heartbeat::keep_lease;
use crate::membership::lease::{LEASE_EXPIRY, Lease};
use crate::membership::office::Office;
use crate::repair::Repair;
use crate::store::Store;

pub struct Identity {
    pub server: ServerId,
    pub disk: DiskId,
    pub incarnation: Incarnation,
    pub address: String,
    pub accept_loss: bool,
}

pub struct Parts {
    pub identity: Identity,
    pub link: Arc<Link>,
    pub store: Arc<dyn Store>,
    pub consensus: Arc<dyn Consensus>,
    /// Answers the namespace's and Raft's calls.
    pub metadata: Arc<dyn Handler>,
    pub clock: Arc<dyn Clock>,
    pub grace_period: Duration,
    pub demand: demand::Settings,
}

pub struct Node {
    parts: Parts,
    replica: Arc<Replica>,
    repair: Arc<Repair>,
    office: Office,
    demand: Demand,
}

impl Node {
    pub fn new(parts: Parts) -> Arc<Self> {
        let me = parts.identity.server;
        let lease = Lease::new(parts.clock.clone());
        let replica = Arc::new(Replica::new(me, parts.link.clone(), parts.store.clone(), lease));
        let office =
            Office::new(me, parts.consensus.clone(), parts.clock.clone(), parts.grace_period);
        let demand = Demand::new(replica.clone(), parts.demand);
        Arc::new(Self {
            demand,
            repair: Arc::new(Repair::new(replica.clone())),
            replica,
            office,
            parts,
        })
    }

    /// The control loops. They never return, and never wait for this server's blocks.
    pub async fn keep_membership(self: Arc<Self>) {
        let link = &self.parts.link;
        futures::join!(
            link.follow_map(),
            keep_lease(link, &self.replica.lease, || self.heartbeat()),
            self.office.govern(),
            self.replica.reach.probe(),
        );
    }

    /// Never returns.
    pub async fn keep_repairing(self: Arc<Self>) {
        futures::join!(
            self.replica.keep_settling(),
            self.repair.run(),
            self.demand.run(),
            keep_targets(&self.office, self.parts.demand.reliability_period)
        );
    }

    /// Stops serving for good, and has the others go on at once.
    pub async fn hand_over(&self) {
        self.parts.consensus.hand_over().await;
        self.replica.lease.renounce();
        self.replica.recall_all_loans().await;
        let leaving = Report::Leaving(self.parts.identity.incarnation);
        // After this long the lease has run out, which has the same effect.
        let _ = timeout(LEASE_EXPIRY, self.parts.link.call_leader(&leaving)).await;
    }

    pub fn repair(&self) -> Arc<Repair> {
        self.repair.clone()
    }

    pub fn vitals(&self) -> Vitals {
        Vitals {
            space: self.parts.store.space(),
            repair: self.repair.progress(),
            unreachable: self.replica.reach.unreachable(),
            load: self.demand.load(),
        }
    }

    fn heartbeat(&self) -> Heartbeat {
        let identity = &self.parts.identity;
        Heartbeat {
            disk: identity.disk,
            incarnation: identity.incarnation,
            address: identity.address.clone(),
            epoch: self.replica.acting_epoch(),
            accept_loss: identity.accept_loss,
            vitals: self.vitals(),
        }
    }

    async fn watch_map(&self, watch: WatchMap) -> Result<Option<Arc<ClusterMap>>, Error> {
        let newer = self.parts.link.map_where(|map| map.epoch > watch.after);
        let map = timeout(WatchMap::HOLD, newer).await.ok();
        let leads = |leader: ServerId| leader == self.parts.identity.server;
        match self.parts.consensus.leader().map(|leader| leader.server) {
            // A former leader hears of no new maps if it is cut off: send the caller elsewhere.
            hint if map.is_none() && !hint.is_some_and(leads) => Err(Error::NotLeader { hint }),
            _ => Ok(map),
        }
    }

    async fn inspect(&self, inspect: InspectBlock) -> Result<Option<Stamp>, Error> {
        Ok(self.parts.store.state(inspect.key).await?.map(|state| state.stamp))
    }
}

#[async_trait]
impl Handler for Node {
    async fn handle(&self, peer: Peer, method: Method, request: Frame) -> Frame {
        self.dispatch(peer, method, request).await
    }
}

impl Node {
    /// Each call is boxed on its own, so that none pays for the size of the largest.
    fn dispatch(&self, peer: Peer, method: Method, request: Frame) -> BoxFuture<'_, Frame> {
        let Self { parts, replica, repair, office, demand } = self;
        match (method, peer.role) {
            (Method::ReadBlock, _) => answer_with(request, |read, _| demand.read(read)).boxed(),
            (Method::WriteBlock, _) => {
                let write = |write: WriteBlock, data| {
                    demand.written(write.key);
                    bare(replica.write(write, data))
                };
                answer_with(request, write).boxed()
            }
            (Method::Forward, _) => {
                answer_with(request, |update, data| bare(replica.receive(update, data))).boxed()
            }
            (Method::FetchPages, _) => {
                let fetch = |fetch, _| async { Ok(((), replica.serve_pages(fetch).await?)) };
                answer_with(request, fetch).boxed()
            }
            (Method::Settle, _) => {
                answer(request, |s: Settle| replica.settle(s.key, s.epoch)).boxed()
            }
            (Method::Inherit, _) => answer(request, |call| replica.inherit(call)).boxed(),
            (Method::GetDigests, _) => answer(request, |call| repair.digests(call)).boxed(),
            (Method::ListChain, _) => answer(request, |call| repair.list(call)).boxed(),
            (Method::Reclaim, _) => answer(request, |call| repair.reclaim(call)).boxed(),
            (Method::VerifyBlock, _) => answer(request, |call| replica.verify(call)).boxed(),
            (Method::InspectBlock, _) => answer(request, |call| self.inspect(call)).boxed(),

            (Method::Locate, _) => {
                let known = parts.consensus.leader().max(parts.link.leader());
                answer(request, move |_: Locate| ready(Ok(known))).boxed()
            }
            (Method::WatchMap, _) => answer(request, |call| self.watch_map(call)).boxed(),
            (Method::UseClass, _) => {
                answer(request, |u: UseClass| office.use_class(u.class)).boxed()
            }
            (Method::GetStatus, _) => answer(request, |_: GetStatus| office.status()).boxed(),
            (Method::Administer, _) => {
                answer(request, |call: Administer| office.administer(call.change)).boxed()
            }
            (Method::Heartbeat, Role::Server(from)) => {
                answer(request, move |beat| office.heartbeat(from, beat)).boxed()
            }
            (Method::Report, Role::Server(from)) => {
                answer(request, move |report| office.report(from, report)).boxed()
            }
            (Method::Borrow, Role::Server(from)) => {
                answer_with(request, move |borrow, _| demand.lend(from, borrow)).boxed()
            }
            (Method::Recall, _) => answer(request, move |recall| async move {
                demand.recall(&recall);
                Ok(())
            })
            .boxed(),
            (Method::Heartbeat | Method::Report | Method::Borrow, _) => {
                ready(refusal(Error::Forbidden)).boxed()
            }
            _ => parts.metadata.handle(peer, method, request),
        }
    }
}

/// For a call that has a payload, and whose reply has none.
async fn bare<T>(reply: impl Future<Output = Result<T, Error>>) -> Result<(T, Bytes), Error> {
    Ok((reply.await?, Bytes::new()))
}
