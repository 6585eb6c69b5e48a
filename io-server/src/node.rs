//! A server's logic, joined up over any network, disk, clock and consensus.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use ringfs_common::cluster::ids::{DiskId, Incarnation, ServerId};
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::net::client::ClusterClient;
use ringfs_common::planted::Bug;
use ringfs_common::util::clock::Clock;
use ringfs_common::wire::block::{FetchManifest, InspectBlock, Settle, Stamp, WriteBlock};
use ringfs_common::wire::cluster::{
    Administer, GetStatus, Heartbeat, Locate, Report, ServerMetrics, UseClass, WatchMap,
};
use ringfs_common::wire::notice::Notice;
use ringfs_common::wire::room::GetVolumes;
use ringfs_common::wire::rpc::{Frame, Handler, Peer, Role, answer, answer_with, refusal};
use ringfs_common::wire::upgrade::{GetVersion, GetVersions, ServerVersion};
use ringfs_common::wire::{Error, Method};
use tokio::time::timeout;

use crate::chain::Replica;
use crate::consensus::Consensus;
use crate::demand::targets::keep_targets;
use crate::demand::{self, HotBlocks};
use crate::membership::disk_count::RestoreCount;
use crate::membership::folder_level::FolderLevel;
use crate::membership::heartbeat::send_heartbeats;
use crate::membership::lease::{LEASE_EXPIRY, Lease};
use crate::membership::rebuild_pause::pause_for_rebuilds;
use crate::membership::service::MembershipService;
use crate::notices::NoticeSource;
use crate::repair::Repair;
use crate::set_aside::SetAside;
use crate::store::Store;

/// What this process tells the leader about itself.
pub struct Identity {
    pub server: ServerId,
    /// Drawn when the data folder was made.
    pub disk: DiskId,
    /// Drawn anew for each process.
    pub incarnation: Incarnation,
    /// Where the others reach it.
    pub address: String,
    /// Give up the blocks whose last current copy was on this server's former disk.
    pub accept_loss: bool,
}

/// What a [`Node`] runs on. The simulator gives it stand-ins.
pub struct Parts {
    pub identity: Identity,
    /// Calls the other servers, and follows the map and the leader.
    pub link: Arc<ClusterClient>,
    /// This server's blocks.
    pub store: Arc<dyn Store>,
    /// Commits changes to the map.
    pub consensus: Arc<dyn Consensus>,
    /// Answers the namespace's and Raft's calls.
    pub metadata: Arc<dyn Handler>,
    /// Times the leases.
    pub clock: Arc<dyn Clock>,
    /// How long a server may be down before chains skip it.
    pub grace_period: Duration,
    /// For hot blocks and reliability targets.
    pub demand: demand::Settings,
}

/// One server: routes each call to the part that answers it.
pub struct Node {
    parts: Parts,
    /// Reads and writes of blocks, as head or mirror.
    replica: Arc<Replica>,
    /// Catch-up, eviction, and the leader's block jobs.
    repair: Arc<Repair>,
    /// Acts only while this server leads.
    membership: MembershipService,
    /// Counts reads, and keeps extra copies of the most-read blocks.
    hot_blocks: HotBlocks,
    /// Told in each heartbeat. Whoever owns the data folder keeps it up to date.
    pub(crate) folder_level: FolderLevel,
}

impl Node {
    pub fn new(parts: Parts) -> Arc<Self> {
        Self::with_restore_count(parts, Arc::new(AtomicU32::new(0)))
    }

    pub fn with_restore_count(parts: Parts, restores: Arc<dyn RestoreCount>) -> Arc<Self> {
        Self::with_set_aside(parts, restores, None)
    }

    pub(crate) fn with_set_aside(
        parts: Parts,
        restores: Arc<dyn RestoreCount>,
        set_aside: Option<Arc<SetAside>>,
    ) -> Arc<Self> {
        let me = parts.identity.server;
        let lease = Lease::new(parts.clock.clone());
        let mut replica = Replica::new(me, parts.link.clone(), parts.store.clone(), lease);
        // After voters are put back an epoch can come twice, and its stamps must still differ.
        replica.stamp_counter = (parts.identity.incarnation.0 >> 32).into();
        replica.set_aside = set_aside;
        replica.disk_counter.restores = restores;
        let replica = Arc::new(replica);
        let membership = MembershipService::new(
            me,
            parts.consensus.clone(),
            parts.clock.clone(),
            parts.grace_period,
        );
        let hot_blocks = HotBlocks::new(replica.clone(), parts.demand);
        Arc::new(Self {
            hot_blocks,
            folder_level: FolderLevel::default(),
            repair: Arc::new(Repair::new(replica.clone())),
            replica,
            membership,
            parts,
        })
    }

    /// The control loops. They never return, and never wait for this server's blocks.
    pub async fn keep_membership(self: Arc<Self>) {
        let (cluster, replica) = (&self.parts.link, &self.replica);
        let heartbeats = send_heartbeats(
            cluster,
            &replica.lease,
            &self.folder_level,
            Some(&replica.disk_counter),
            &replica.truncates,
            || self.heartbeat(),
        );
        futures::join!(
            cluster.follow_map(),
            pause_for_rebuilds(&*replica.store, heartbeats),
            replica.disk_counter.follow_requests(),
            self.membership.run(),
            self.membership.keep_recording_counts(),
            self.membership.keep_recording_volumes(replica.me),
            self.membership.keep_preparing_losses(cluster),
            self.replica.prober.probe(),
        );
    }

    /// Never returns.
    pub async fn keep_repairing(self: Arc<Self>) {
        futures::join!(
            self.replica.keep_settling(),
            self.repair.run(),
            self.hot_blocks.run(),
            keep_targets(&self.membership, self.parts.demand.reliability_period)
        );
    }

    /// Stops serving for good, and has the others go on at once.
    pub async fn hand_over(&self) {
        self.parts.consensus.hand_over().await;
        self.replica.lease.renounce();
        self.replica.recall_all_copy_leases().await;
        let leaving = Report::Leaving(self.parts.identity.incarnation);
        // After this long the lease has run out, which has the same effect.
        let _ = timeout(LEASE_EXPIRY, self.parts.link.call_leader(&leaving)).await;
    }

    pub fn repair(&self) -> Arc<Repair> {
        self.repair.clone()
    }

    pub(crate) fn replica(&self) -> Arc<Replica> {
        self.replica.clone()
    }

    pub fn report(&self) -> ServerMetrics {
        ServerMetrics {
            space: self.parts.store.space(),
            repair: self.repair.progress(),
            unreachable: self.replica.prober.unreachable(),
            load: self.hot_blocks.load(),
        }
    }

    fn heartbeat(&self) -> Heartbeat {
        let identity = &self.parts.identity;
        Heartbeat {
            disk: identity.disk,
            incarnation: identity.incarnation,
            address: identity.address.clone(),
            epoch: self.replica.oldest_serving_epoch(),
            accept_loss: identity.accept_loss,
            vitals: self.report(),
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

impl NoticeSource for Node {
    fn notices(&self) -> Vec<Notice> {
        self.membership.notices()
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
        let Self { parts, replica, repair, membership, hot_blocks, .. } = self;
        match (method, peer.role) {
            (Method::ReadBlock, _) => answer_with(request, |read, _| hot_blocks.read(read)).boxed(),
            (Method::ReadBlocks, _) => {
                answer_with(request, |reads, _| hot_blocks.read_all(reads)).boxed()
            }
            (Method::WriteBlock, _) => {
                let write = |write: WriteBlock, data| {
                    hot_blocks.note_write(write.key);
                    without_payload(replica.write(write, data))
                };
                answer_with(request, write).boxed()
            }
            (Method::Forward, _) => {
                answer_with(request, |update, data| without_payload(replica.receive(update, data)))
                    .boxed()
            }
            (Method::FetchPages, _) => {
                let fetch = |fetch, _| async { Ok(((), replica.serve_pages(fetch).await?)) };
                answer_with(request, fetch).boxed()
            }
            (Method::Settle, _) => {
                answer(request, |s: Settle| replica.settle(s.key, s.epoch)).boxed()
            }
            (Method::Inherit, _) => answer(request, |call| replica.migrate_block(call)).boxed(),
            (Method::GetDigests, _) => answer(request, |call| repair.digests(call)).boxed(),
            (Method::ListChain, _) => answer(request, |call| repair.list(call)).boxed(),
            (Method::Reclaim, _) => answer(request, |call| repair.reclaim(call)).boxed(),
            (Method::VerifyBlock, _) => answer(request, |call| replica.verify(call)).boxed(),
            (Method::FetchManifest, _) => {
                answer(request, |call: FetchManifest| replica.manifest(call.key)).boxed()
            }
            (Method::InspectBlock, _) => answer(request, |call| self.inspect(call)).boxed(),

            (Method::Adopt, _) => answer(request, |call| replica.adopt(call)).boxed(),
            (Method::KeepCopy, _) => answer(request, |call| repair.keep_copy(call)).boxed(),
            (Method::CompareBlocks, _) => {
                answer(request, |call| repair.compare_blocks(call)).boxed()
            }
            (Method::CopyBlocks, _) => {
                let receive = |call, data| without_payload(replica.receive_copies(call, data));
                answer_with(request, receive).boxed()
            }
            (Method::NoteTruncates, _) => {
                answer(request, |call| replica.note_truncates(call)).boxed()
            }
            (Method::ReportAbsent, Role::Server(from)) => {
                answer(request, move |call| membership.report_absent(&parts.link, from, call))
                    .boxed()
            }
            (Method::SetAsideMissed, _) => {
                answer(request, |call| repair.set_aside_missed(parts.identity.incarnation, call))
                    .boxed()
            }
            (Method::RecordMissed, _) => {
                answer(request, |call| membership.record_missed(call)).boxed()
            }
            (Method::GetFormerMembers, _) => {
                answer(request, |call| membership.former_members(call)).boxed()
            }
            (Method::ClaimRoom, _) => answer(request, |call| replica.grant_room(call)).boxed(),
            (Method::FreeFormer, _) => answer(request, |call| replica.free_former(call)).boxed(),
            (Method::StopMove, _) => answer(request, |call| repair.stop_move(call)).boxed(),
            (Method::ReplaceJoining, _) => {
                answer(request, |call| membership.replace_joining(call)).boxed()
            }
            (Method::GetVolumes, _) => {
                answer(request, |_: GetVolumes| membership.volumes()).boxed()
            }
            (Method::Locate, _) => {
                let known = parts.consensus.leader().max(parts.link.leader());
                answer(request, move |_: Locate| ready(Ok(known))).boxed()
            }
            (Method::WatchMap, _) => answer(request, |call| self.watch_map(call)).boxed(),
            (Method::UseClass, _) => {
                answer(request, |u: UseClass| membership.use_class(u.class)).boxed()
            }
            (Method::GetStatus, _) => answer(request, |_: GetStatus| membership.status()).boxed(),
            (Method::GetVersion, _) => {
                let version = ServerVersion::of_this_build(self.folder_level.stored());
                answer(request, |_: GetVersion| ready(Ok(version))).boxed()
            }
            (Method::GetVersions, _) => {
                answer(request, |_: GetVersions| membership.versions()).boxed()
            }
            (Method::Administer, _) => {
                answer(request, |call: Administer| membership.administer(call.change)).boxed()
            }
            (Method::Heartbeat, Role::Server(from)) => {
                answer(request, move |beat| membership.heartbeat(from, beat)).boxed()
            }
            (Method::HeartbeatV2, Role::Server(from)) => {
                answer(request, move |beat| membership.heartbeat_v2(from, beat)).boxed()
            }
            (Method::Report, Role::Server(from)) => {
                answer(request, move |report| membership.report(from, report)).boxed()
            }
            (Method::Borrow, Role::Server(from)) => {
                answer_with(request, move |borrow, _| hot_blocks.grant_copy_lease(from, borrow))
                    .boxed()
            }
            (Method::Recall, _) => answer(request, move |recall| async move {
                if !Bug::NoCopyRecall.is_planted() {
                    hot_blocks.recall(&recall);
                }
                Ok(())
            })
            .boxed(),
            (Method::Heartbeat | Method::HeartbeatV2 | Method::Report | Method::Borrow, _) => {
                ready(refusal(Error::Forbidden)).boxed()
            }
            _ => parts.metadata.handle(peer, method, request),
        }
    }
}

/// For a call that has a payload, and whose reply has none.
async fn without_payload<T>(
    reply: impl Future<Output = Result<T, Error>>,
) -> Result<(T, Bytes), Error> {
    Ok((reply.await?, Bytes::new()))
}
