//! Runs a server on a real disk and a real network.

use std::collections::{BTreeMap, BTreeSet};
use std::future::pending;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::future::{BoxFuture, FutureExt, OptionFuture};
use ringfs_common::cluster::ids::Incarnation;
use ringfs_common::cluster::level::Level;
use ringfs_common::config::{ServerConfig, UpkeepConfig};
use ringfs_common::net::client::ClusterClient;
use ringfs_common::net::leader_watch::LeaderWatch;
use ringfs_common::net::metrics::{self, MetricsError, Readings};
use ringfs_common::net::transport::{Quic, TransportError};
use ringfs_common::util::clock::BootClock;
use ringfs_common::wire::backup::ListBackups;
use ringfs_common::wire::cluster::ServerMetrics;
use ringfs_common::wire::disks::GetDisks;
use ringfs_common::wire::notice::GetNotices;
use ringfs_common::wire::origin::GetOrigin;
use ringfs_common::wire::rpc::{Frame, Handler, Peer, answer};
use ringfs_common::wire::upgrade::GetVersions;
use ringfs_common::wire::{Error, Method};
use tokio::sync::oneshot;
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{sleep, timeout};

use crate::data_folder::{FolderError, Owner};
use crate::demand;
use crate::disks::{DiskKeeper, DiskService, Locked, NEEDS_EVERY_DISK, Storage, Stores};
use crate::health::HealthService;
use crate::metadata::backup::ScheduledBackups;
use crate::metadata::{self, Metadata, RecoveryNotices};
use crate::node::{Identity, Node, Parts};
use crate::notices::Notices;
use crate::origin::OriginKeeper;
use crate::repair::scrub::{Schedule, Scrubber};
use crate::set_aside::SetAside;
use crate::store::{self, StoreSettings};

/// Lets the answer to the call that asked for a restart leave.
const REPLY_TIME: Duration = Duration::from_millis(100);
/// For a disk that is full.
const RAISE_RETRY_PAUSE: Duration = Duration::from_secs(5);

pub struct Options {
    pub data: PathBuf,
    /// Give up the blocks whose last current copy was on this server's former disk.
    pub accept_loss: bool,
}

/// Where a server keeps its data.
#[derive(Clone, Debug)]
pub struct Folders {
    pub(crate) data: Vec<PathBuf>,
    pub(crate) metadata: Option<PathBuf>,
    /// Why each of those that failed under this process did, by its path. They are left alone.
    pub(crate) failed: BTreeMap<String, String>,
    /// Those that were removed under this process. Likewise.
    pub(crate) removed: BTreeSet<String>,
}

impl Folders {
    /// One for each disk, and maybe one for the namespace and the indexes.
    pub fn new(data: Vec<PathBuf>, metadata: Option<PathBuf>) -> Self {
        Self { data, metadata, failed: BTreeMap::new(), removed: BTreeSet::new() }
    }

    pub(crate) fn is_usable(&self, path: &str) -> bool {
        !self.failed.contains_key(path) && !self.removed.contains(path)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error(transparent)]
    Folder(#[from] FolderError),
    #[error(transparent)]
    Transport(#[from] TransportError),
    #[error(transparent)]
    Metrics(#[from] MetricsError),
    #[error(transparent)]
    Store(#[from] store::OpenError),
    #[error(transparent)]
    Metadata(#[from] metadata::StartError),
    #[error(
        "this server is out of service, because {0}: repair or replace its disk, and start it again"
    )]
    Failed(String),
}

struct Services {
    node: Arc<Node>,
    scrubber: Arc<Scrubber>,
    health: HealthService,
    notices: Notices,
    set_aside: Arc<SetAside>,
    cluster: Arc<ClusterClient>,
    origin: Arc<OriginKeeper>,
    backups: Arc<ScheduledBackups>,
    disks: Arc<DiskService>,
}

#[async_trait]
impl Handler for Services {
    async fn handle(&self, peer: Peer, method: Method, request: Frame) -> Frame {
        match method {
            Method::Scrub => answer(request, |call| async { Ok(self.scrubber.handle(call)) }).await,
            Method::GetNotices => {
                answer(request, |_: GetNotices| async { Ok(self.notices.all()) }).await
            }
            Method::ListSetAside
            | Method::ListSetAsideBlocks
            | Method::ReadSetAside
            | Method::DiscardSetAside => {
                Box::pin(self.set_aside.handle(&self.cluster, method, request)).await
            }
            Method::GetVoters | Method::GetDamage | Method::FindMissing | Method::ReportLost => {
                Box::pin(self.health.handle(method, request)).await
            }
            Method::GetOrigin => {
                answer(request, |_: GetOrigin| async { Ok(self.origin.report()) }).await
            }
            Method::ListBackups => {
                answer(request, |_: ListBackups| async { Ok(self.backups.list().await) }).await
            }
            Method::GetDisks => {
                answer(request, |_: GetDisks| async { Ok(self.disks.list()) }).await
            }
            Method::ChangeDisk => {
                Box::pin(answer(request, |call| async { Ok(self.disks.change(call).await) })).await
            }
            _ => self.node.handle(peer, method, request).await,
        }
    }
}

/// Serves until `stop` resolves, and then hands over. After `Failed` the caller must end the
/// process without waiting for other threads, which may be stuck in the disk.
pub async fn run(
    config: ServerConfig,
    options: Options,
    stop: impl Future<Output = ()>,
) -> Result<(), ServerError> {
    run_with(config, UpkeepConfig::default(), options, stop).await
}

/// As [`run`], with the rest of the server's file.
pub async fn run_with(
    config: ServerConfig,
    upkeep: UpkeepConfig,
    options: Options,
    stop: impl Future<Output = ()>,
) -> Result<(), ServerError> {
    let folders = Folders::new(vec![options.data], None);
    match run_on(config, upkeep, folders, options.accept_loss, stop).await? {
        Some(_) => Err(ServerError::Failed("it has several disks, and must start again".into())),
        None => Ok(()),
    }
}

/// As [`run_with`], on any number of disks. If it returns folders, the caller shuts the runtime
/// down, without waiting for its threads, and runs the server on those in a new one.
pub async fn run_on(
    config: ServerConfig,
    upkeep: UpkeepConfig,
    folders: Folders,
    accept_loss: bool,
    stop: impl Future<Output = ()>,
) -> Result<Option<Folders>, ServerError> {
    let (stopper, stopped) = oneshot::channel();
    let mut server = serve_boxed(config, upkeep, folders, accept_loss, stopped);
    tokio::select! {
        result = &mut server => return result,
        () = stop => drop(stopper),
    }
    server.await.map(|_| None)
}

/// A future is compiled in the crate that polls it. This one is the whole server, Raft included,
/// which each caller would compile again, at its own level of optimisation.
fn serve_boxed(
    config: ServerConfig,
    upkeep: UpkeepConfig,
    folders: Folders,
    accept_loss: bool,
    stopped: oneshot::Receiver<()>,
) -> BoxFuture<'static, Result<Option<Folders>, ServerError>> {
    Box::pin(serve(config, upkeep, folders, accept_loss, stopped.map(drop)))
}

enum Ending {
    Stopped,
    /// To open this folder again, or else to move the server's own files.
    Restart(Option<String>),
    Failed(String),
}

async fn serve(
    config: ServerConfig,
    upkeep: UpkeepConfig,
    folders: Folders,
    accept_loss: bool,
    stop: impl Future<Output = ()>,
) -> Result<Option<Folders>, ServerError> {
    let owner = Owner { cluster: config.cluster.0, server: config.id, name: config.name.clone() };
    // In this order, a refusal of either a folder or the port leaves nothing behind.
    let locked = Locked::new(&folders, &owner)?;
    let quic = Quic::listen(&config)?;
    let scrapes =
        OptionFuture::from(config.metrics.as_deref().map(metrics::bind)).await.transpose()?;

    // A quarter goes to requests, a quarter to the store, and an eighth to the namespace.
    let memory = usize::try_from(config.memory).unwrap_or(usize::MAX);
    let hang_timeout = upkeep.disk_timeout;
    let settings = StoreSettings { memory_bytes: memory / 4, hang_timeout, ..Default::default() };
    let storage = Arc::new(locked.open(settings)?);
    let (folder, store) = (&storage.home, storage.store());
    quic.origins().set(OriginKeeper::stored_origin(&storage));
    let cluster = ClusterClient::new(quic.clone());
    let settings = metadata::Settings {
        me: config.id,
        disk: folder.disk(),
        folder: storage.metadata(),
        founding_map: config.bootstrap_map(),
        cache_bytes: memory / 8,
    };
    let metadata = Metadata::start_in(settings, cluster.clone(), storage.has_run).await?;
    storage.finish()?;
    let origin = OriginKeeper::new(
        &config,
        quic.clone(),
        cluster.clone(),
        storage.clone(),
        metadata.clone(),
    );
    let backups = ScheduledBackups::new(&config, &upkeep, metadata.clone(), folder.backups());
    let recovery = RecoveryNotices::new(config.name.clone(), metadata.clone(), storage.metadata());

    let set_aside = SetAside::open(folder.set_aside(), config.name.clone(), store.clone());
    let disks = DiskService::new(config.name.clone(), storage.clone(), &folders);
    let incarnation = Incarnation(rand::random());
    let parts = Parts {
        identity: Identity {
            server: config.id,
            disk: folder.disk(),
            incarnation,
            address: config.address.clone(),
            accept_loss,
        },
        link: cluster.clone(),
        store: store.clone(),
        consensus: metadata.clone(),
        metadata: metadata.clone(),
        clock: Arc::new(BootClock),
        grace_period: config.grace_period,
        demand: demand::Settings::new(config.hot_memory, config.reliability_period),
    };
    let node = Node::with_set_aside(parts, storage.restores(), Some(set_aside.clone()));
    node.folder_level.set_stored(storage.level());
    let schedule = Schedule { interval: config.scrub_interval, rate: config.scrub_rate };
    let scrubber = Arc::new(Scrubber::new(node.repair(), folder.scrub_record(), schedule));
    let mut background = JoinSet::new();
    background.spawn(quic.clone().follow_revocations(cluster.clone()));
    let mut notices = Notices(vec![node.clone(), set_aside.clone(), disks.clone()]);
    notices.0.push(metadata.clone());
    notices.0.push(node.repair());
    notices.0.push(scrubber.monitor.clone());
    let health = HealthService { metadata: metadata.clone(), scrubber: scrubber.clone() };
    notices.0.push(origin.clone());
    notices.0.push(recovery.clone());
    notices.0.push(backups.clone());
    background.spawn(origin.clone().run());
    background.spawn(recovery.run());
    background.spawn(backups.clone().run());
    quic.serve(Arc::new(Services {
        node: node.clone(),
        scrubber: scrubber.clone(),
        health: health.clone(),
        notices: notices.clone(),
        set_aside: set_aside.clone(),
        cluster: cluster.clone(),
        origin,
        backups,
        disks: disks.clone(),
    }));
    log::info!("server {} listens at {}", config.name, config.address);

    // Each of these returns only if the server cannot go on.
    let mut keeper = JoinSet::new();
    keeper.spawn(serve_until_contradicted(node.clone(), metadata.clone(), storage.clone()));
    background.spawn(node.clone().keep_repairing());
    background.spawn(node.repair().keep_restoring());
    background.spawn(scrubber.run());
    background.spawn(set_aside.keep_expiring(cluster.clone()));
    background.spawn(raise_folder_on_request(storage.clone(), node.clone()));
    let leader_watch = LeaderWatch::new(cluster.clone());
    if let Some(listener) = scrapes {
        let (node, leader_watch, disks) = (node.clone(), leader_watch.clone(), disks.clone());
        background.spawn(metrics::serve(listener, move |readings| {
            readings.add_cluster(&leader_watch);
            readings.add_notices(&notices.all());
            health.add_readings(readings);
            disks.add_readings(readings);
            add_report(readings, &node.report());
        }));
    }
    if let Stores::Several(set) = storage.stores.clone() {
        let (replica, repair, grace_period) = (node.replica(), node.repair(), config.grace_period);
        keeper.spawn(DiskKeeper { set, replica, repair, incarnation, grace_period }.run());
    }
    let ending = tokio::select! {
        () = stop => Ending::Stopped,
        // Here, so that it has ended before the hand-over silences this server.
        () = leader_watch.run() => Ending::Stopped,
        cause = store.failure() => Ending::Failed(cause),
        cause = metadata.failure_after(hang_timeout) => Ending::Failed(cause),
        Some(Ok(cause)) = keeper.join_next() => Ending::Failed(cause),
        added = disks.needs_restart() => sleep(REPLY_TIME).map(|()| Ending::Restart(added)).await,
    };

    node.hand_over().await;
    if let Ending::Failed(cause) = ending {
        quic.close().await;
        if !storage.can_do_without_home().await {
            return Err(ServerError::Failed(cause));
        }
        log::error!("server {} starts again on its other disks", config.name);
        // The metadata may be on a disk that works, and is then opened again.
        let _ = timeout(hang_timeout, metadata.shutdown()).await;
        let _ = storage.close().await;
        return Ok(Some(storage.next_folders(folders, None)));
    }
    metadata.shutdown().await;
    quic.close().await;
    background.shutdown().await;
    keeper.shutdown().await;
    if storage.close().await.is_err() {
        return Err(ServerError::Failed(store.failure().await));
    }
    let Ending::Restart(added) = ending else {
        log::info!("server {} has handed over and stopped", config.name);
        return Ok(None);
    };
    log::info!(
        "server {} has handed over, and starts again for a change of its disks",
        config.name
    );
    Ok(Some(storage.next_folders(folders, added.as_ref())))
}

async fn serve_until_contradicted(
    node: Arc<Node>,
    metadata: Arc<Metadata>,
    storage: Arc<Storage>,
) -> String {
    let replica = node.replica();
    // Admitted first, it could become the one member that a chain waits for.
    if storage.lacks_a_disk() && is_at_first_level(&replica.cluster).await {
        return NEEDS_EVERY_DISK.into();
    }
    let serve = async {
        metadata.cleared_to_serve().await;
        let admitted = replica.lease.valid().map(|_| storage.allow_rewrites());
        tokio::select! {
            () = node.clone().keep_membership() => {}
            () = admitted.then(|()| pending()) => {}
        }
    };
    tokio::select! {
        biased;
        () = metadata.contradicted() => node.hand_over().await,
        () = serve => {}
    }
    pending().await
}

async fn is_at_first_level(cluster: &ClusterClient) -> bool {
    loop {
        match cluster.call_leader(&GetVersions).await {
            Ok(versions) => return versions.active == Level::FIRST,
            Err(Error::UnknownProtocol(1)) => return true,
            Err(_) => sleep(REPLY_TIME).await,
        }
    }
}

/// Never returns.
async fn raise_folder_on_request(storage: Arc<Storage>, node: Arc<Node>) {
    loop {
        let (storage, level) = (storage.clone(), node.folder_level.due().await);
        match spawn_blocking(move || storage.raise(level)).await {
            Ok(Ok(())) => {
                log::info!("the data folder is now at level {level}: no earlier release opens it");
                node.folder_level.set_stored(level);
                continue;
            }
            Ok(Err(error)) => log::error!("cannot go to level {level}: {error}"),
            // The runtime is shutting down.
            Err(_) => {}
        }
        sleep(RAISE_RETRY_PAUSE).await;
    }
}

fn add_report(readings: &Readings, ServerMetrics { space, repair, load, .. }: &ServerMetrics) {
    let hot_copies = load.hot_blocks.iter().map(|hot| hot.holders.len() as u64).sum();
    for (name, help, value) in [
        ("ringfs_stored_bytes", "Taken by this server's blocks", space.stored_bytes),
        ("ringfs_free_bytes", "What clients may still write here", space.free_bytes),
        (
            "ringfs_repair_backlog_chains",
            "Chains yet to be passed on",
            repair.chains_waiting.into(),
        ),
        (
            "ringfs_unsettled_blocks",
            "Blocks whose copies may differ",
            repair.blocks_unsettled.into(),
        ),
        ("ringfs_repair_bytes_total", "Sent to bring copies up to date", repair.bytes_copied),
        ("ringfs_checksum_errors_total", "Damaged pages met", repair.checksum_errors),
        ("ringfs_mended_pages_total", "Damaged pages replaced", repair.pages_mended),
        ("ringfs_hot_copies", "Extra copies of the hot blocks that this server heads", hot_copies),
        ("ringfs_hot_held_bytes", "Memory in extra copies of others' hot blocks", load.held_bytes),
    ] {
        readings.add(name, help, value);
    }
}
