//! Runs a server on a real disk and a real network.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::future::{BoxFuture, FutureExt, OptionFuture};
use ringfs_common::cluster::ids::Incarnation;
use ringfs_common::config::{ServerConfig, UpkeepConfig};
use ringfs_common::net::client::ClusterClient;
use ringfs_common::net::leader_watch::LeaderWatch;
use ringfs_common::net::metrics::{self, MetricsError, Readings};
use ringfs_common::net::transport::{Quic, TransportError};
use ringfs_common::util::clock::BootClock;
use ringfs_common::wire::Method;
use ringfs_common::wire::backup::ListBackups;
use ringfs_common::wire::cluster::ServerMetrics;
use ringfs_common::wire::notice::GetNotices;
use ringfs_common::wire::origin::GetOrigin;
use ringfs_common::wire::rpc::{Frame, Handler, Peer, answer};
use tokio::sync::oneshot;
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::sleep;

use crate::data_folder::{DataFolder, FolderError, Owner};
use crate::demand;
use crate::health::HealthService;
use crate::metadata::backup::ScheduledBackups;
use crate::metadata::{self, Metadata, RecoveryNotices};
use crate::node::{Identity, Node, Parts};
use crate::notices::Notices;
use crate::origin::OriginKeeper;
use crate::repair::scrub::{Schedule, Scrubber};
use crate::restore_file::RestoreFile;
use crate::set_aside::SetAside;
use crate::store::{self, DiskStore, Store, StoreSettings};

/// For a disk that is full.
const RAISE_RETRY_PAUSE: Duration = Duration::from_secs(5);

pub struct Options {
    pub data: PathBuf,
    /// Give up the blocks whose last current copy was on this server's former disk.
    pub accept_loss: bool,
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
    let (stopper, stopped) = oneshot::channel();
    let mut server = serve_boxed(config, upkeep, options, stopped);
    tokio::select! {
        result = &mut server => return result,
        () = stop => drop(stopper),
    }
    server.await
}

/// A future is compiled in the crate that polls it. This one is the whole server, Raft included,
/// which each caller would compile again, at its own level of optimisation.
fn serve_boxed(
    config: ServerConfig,
    upkeep: UpkeepConfig,
    options: Options,
    stopped: oneshot::Receiver<()>,
) -> BoxFuture<'static, Result<(), ServerError>> {
    Box::pin(serve(config, upkeep, options, stopped.map(drop)))
}

async fn serve(
    config: ServerConfig,
    upkeep: UpkeepConfig,
    options: Options,
    stop: impl Future<Output = ()>,
) -> Result<(), ServerError> {
    let owner = Owner { cluster: config.cluster.0, server: config.id, name: config.name.clone() };
    // In this order, a refusal of either the folder or the port leaves nothing behind.
    let existing = DataFolder::open(&options.data, &owner)?;
    let quic = Quic::listen(&config)?;
    let scrapes =
        OptionFuture::from(config.metrics.as_deref().map(metrics::bind)).await.transpose()?;
    let mut folder = existing.map_or_else(|| DataFolder::create(&options.data, &owner), Ok)?;
    quic.origins().set(OriginKeeper::stored_origin(&folder));

    // A quarter goes to requests, a quarter to the store, and an eighth to the namespace.
    let memory = usize::try_from(config.memory).unwrap_or(usize::MAX);
    let must_exist = folder.is_finished();
    let settings = StoreSettings { memory_bytes: memory / 4, must_exist, ..Default::default() };
    let store = DiskStore::open(&folder.blocks(), settings)?;
    let cluster = ClusterClient::new(quic.clone());
    let settings = metadata::Settings {
        me: config.id,
        disk: folder.disk(),
        folder: folder.metadata(),
        founding_map: config.bootstrap_map(),
        cache_bytes: memory / 8,
    };
    let metadata = Metadata::start_in(settings, cluster.clone(), must_exist).await?;
    folder.finish()?;
    let folder = Arc::new(folder);
    let origin = OriginKeeper::new(
        &config,
        quic.clone(),
        cluster.clone(),
        folder.clone(),
        metadata.clone(),
        store.clone(),
    );
    let backups = ScheduledBackups::new(&config, &upkeep, metadata.clone(), folder.backups());
    let recovery = RecoveryNotices::new(config.name.clone(), metadata.clone(), folder.metadata());

    let set_aside = SetAside::open(folder.set_aside(), config.name.clone(), store.clone());
    let parts = Parts {
        identity: Identity {
            server: config.id,
            disk: folder.disk(),
            incarnation: Incarnation(rand::random()),
            address: config.address.clone(),
            accept_loss: options.accept_loss,
        },
        link: cluster.clone(),
        store: store.clone(),
        consensus: metadata.clone(),
        metadata: metadata.clone(),
        clock: Arc::new(BootClock),
        grace_period: config.grace_period,
        demand: demand::Settings::new(config.hot_memory, config.reliability_period),
    };
    let restores = Arc::new(RestoreFile::open(folder.restores()));
    let node = Node::with_set_aside(parts, restores, Some(set_aside.clone()));
    node.folder_level.set_stored(folder.level());
    let schedule = Schedule { interval: config.scrub_interval, rate: config.scrub_rate };
    let scrubber = Arc::new(Scrubber::new(node.repair(), folder.scrub_record(), schedule));
    let mut background = JoinSet::new();
    background.spawn(quic.clone().follow_revocations(cluster.clone()));
    let mut notices = Notices(vec![node.clone(), set_aside.clone()]);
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
    }));
    log::info!("server {} listens at {}", config.name, config.address);

    background.spawn(serve_until_contradicted(node.clone(), metadata.clone()));
    background.spawn(node.clone().keep_repairing());
    background.spawn(node.repair().keep_restoring());
    background.spawn(scrubber.run());
    background.spawn(set_aside.keep_expiring(cluster.clone()));
    background.spawn(raise_folder_on_request(folder.clone(), node.clone()));
    let leader_watch = LeaderWatch::new(cluster.clone());
    if let Some(listener) = scrapes {
        let (node, leader_watch) = (node.clone(), leader_watch.clone());
        background.spawn(metrics::serve(listener, move |readings| {
            readings.add_cluster(&leader_watch);
            readings.add_notices(&notices.all());
            health.add_readings(readings);
            add_report(readings, &node.report());
        }));
    }
    let failure = tokio::select! {
        () = stop => None,
        // Here, so that it has ended before the hand-over silences this server.
        () = leader_watch.run() => None,
        cause = store.failure() => Some(cause),
        cause = metadata.failure() => Some(cause),
    };

    node.hand_over().await;
    if let Some(cause) = failure {
        quic.close().await;
        return Err(ServerError::Failed(cause));
    }
    metadata.shutdown().await;
    quic.close().await;
    background.shutdown().await;
    if store.close().await.is_err() {
        return Err(ServerError::Failed(store.failure().await));
    }
    log::info!("server {} has handed over and stopped", config.name);
    Ok(())
}

async fn serve_until_contradicted(node: Arc<Node>, metadata: Arc<Metadata>) {
    let serve = async {
        metadata.cleared_to_serve().await;
        node.clone().keep_membership().await;
    };
    tokio::select! {
        biased;
        () = metadata.contradicted() => node.hand_over().await,
        () = serve => {}
    }
}

/// Never returns.
async fn raise_folder_on_request(folder: Arc<DataFolder>, node: Arc<Node>) {
    loop {
        let (folder, level) = (folder.clone(), node.folder_level.due().await);
        match spawn_blocking(move || folder.raise(level)).await {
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
