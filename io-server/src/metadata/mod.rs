//! The namespace and the cluster map, replicated by Raft, and the services of its leader.

mod activity;
mod aside;
mod background;
pub mod backup;
mod blocking;
mod bootstrap;
mod consensus;
mod contradiction;
mod disk;
mod election;
mod era;
mod folder;
#[cfg(test)]
pub mod golden;
mod handler;
mod history;
mod leader;
mod namespace;
mod node_id;
mod notices;
mod pending;
mod quorum;
mod raft;
mod raft_handler;
mod raft_node;
pub mod recovery;
mod recovery_notices;
mod resume;
mod room;
mod room_keeper;
mod rows;
mod settings;
mod snapshot_handler;
mod stored;
#[cfg(test)]
mod tests;
mod trace;
mod trim;
mod turns;
mod voter_view;
mod watchdog;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use ringfs_common::cluster::ids::Epoch;
use ringfs_common::net::client::ClusterClient;
use ringfs_common::wire::Error;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use self::aside::{Cause, Rebuilds};
use self::blocking::blocking;
pub(crate) use self::disk::{Format, is_full};
use self::era::Era;
pub(crate) use self::folder::has_namespace;
use self::folder::{Folder, Survey};
use self::leader::{LeaderSlot, Leadership};
pub(crate) use self::raft::log::is_frame;
use self::raft::messages::Hello;
use self::raft_node::RaftNode;
pub(crate) use self::recovery_notices::RecoveryNotices;
use self::room_keeper::RoomKeeper;
pub use self::settings::Settings;
use self::watchdog::DiskWatchdog;
use crate::consensus::Consensus;

/// Without the notice the leader only waits a little longer, so it is not worth more.
const SHUTDOWN_NOTICE_TIMEOUT: Duration = Duration::from_millis(50);
/// Bounds the flushes that a burst of map changes causes.
const MAP_SAVE_PAUSE: Duration = Duration::from_millis(20);
/// For a disk that is full.
const MAP_RETRY_PAUSE: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
#[error("cannot use the metadata in {}: {cause}{}", .folder.display(), remedy(.cause))]
pub struct StartError {
    pub folder: PathBuf,
    pub cause: io::Error,
}

fn remedy(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::Unsupported => "; run the build that wrote it",
        _ => "; fix that and start it again, and keep its data folder, which may hold last copies",
    }
}

pub struct Metadata {
    /// Replaced when it steps aside or is rebuilt, and when the cluster was recovered without it.
    node: RwLock<Arc<RaftNode>>,
    /// The leader's services, while `node` leads.
    leadership: LeaderSlot,
    /// Calls the other servers, and is told of each new map and leader.
    cluster: Arc<ClusterClient>,
    /// Outlives each `node`, as a disk that has failed stays failed.
    watchdog: Arc<DiskWatchdog>,
    rebuilds: Mutex<Rebuilds>,
    room: RoomKeeper,
    is_contradicted: watch::Sender<bool>,
    /// Set once this server has found that it holds no other history than the leader.
    may_serve: watch::Sender<bool>,
    /// Ended at shutdown.
    tasks: Mutex<JoinSet<()>>,
}

impl Metadata {
    /// Returns without waiting for any other server.
    pub async fn start(
        settings: Settings,
        cluster: Arc<ClusterClient>,
    ) -> Result<Arc<Self>, StartError> {
        Self::start_in(settings, cluster, false).await
    }

    /// `has_run` says that the folder has held metadata under this disk's id, so that none means lost.
    pub(crate) async fn start_in(
        settings: Settings,
        cluster: Arc<ClusterClient>,
        has_run: bool,
    ) -> Result<Arc<Self>, StartError> {
        let folder = settings.folder.clone();
        Self::open(settings, cluster, has_run).await.map_err(|cause| StartError { folder, cause })
    }

    async fn open(
        settings: Settings,
        cluster: Arc<ClusterClient>,
        has_run: bool,
    ) -> io::Result<Arc<Self>> {
        let folder = Folder(settings.folder.clone());
        let Survey { era, last_map, is_map_damaged } =
            blocking(move || folder.survey(has_run)).await?;
        let known = cluster.network().servers();
        let initial_servers = settings.founding_map.iter().flat_map(|map| &map.servers);
        for (&id, server) in initial_servers.filter(|(id, _)| !known.contains(id)) {
            cluster.network().set_address(id, &server.spec.address);
        }
        last_map.into_iter().for_each(|map| cluster.offer_map(Arc::new(map)));
        let watchdog = Arc::<DiskWatchdog>::default();
        let node = RaftNode::open_or_stand_in(&settings, era, &cluster, &watchdog).await?;
        if is_map_damaged {
            node.note_bootstrapped();
        }
        let cause = node.aside.as_ref().map(|aside| &aside.cause);
        let is_contradicted = watch::Sender::new(matches!(cause, Some(Cause::Contradicted(_))));
        cluster.offer_map(node.machine.map());
        let metadata = Arc::new(Self {
            node: RwLock::new(node),
            leadership: LeaderSlot::default(),
            cluster,
            watchdog,
            rebuilds: Mutex::default(),
            room: RoomKeeper::default(),
            is_contradicted,
            may_serve: watch::Sender::new(false),
            tasks: Mutex::default(),
        });
        let mut tasks = metadata.tasks.lock();
        tasks.spawn(save_maps(Folder(settings.folder.clone()), metadata.cluster.clone()));
        tasks.spawn(metadata.clone().run(settings));
        drop(tasks);
        Ok(metadata)
    }

    /// Each turn ends with another node in place.
    async fn run(self: Arc<Self>, settings: Settings) {
        loop {
            let node = self.node();
            let replaced = match &node.aside {
                Some(aside) => self.wait_aside(&settings, aside).await,
                None => self.take_part(&settings, &node).await,
            };
            let replaced = match replaced {
                Err(error) if is_full(&error) => self.step_aside(&settings, Cause::Full).await,
                replaced => replaced,
            };
            if let Err(error) = replaced {
                return self.watchdog.fail(format!("cannot start afresh: {error}"));
            }
        }
    }

    async fn take_part(&self, settings: &Settings, node: &Arc<RaftNode>) -> io::Result<()> {
        let mut eras = node.peers.latest_era.subscribe();
        let later_era = async {
            tokio::select! {
                Ok(era) = eras.wait_for(|&era| era > node.peers.era) => *era,
                map = self.cluster.map_where(|map| Era::of(map.epoch) > node.peers.era) => {
                    Era::of(map.epoch)
                }
            }
        };
        tokio::select! {
            () = node.run(&self.leadership) => unreachable!("a node runs until it is dropped"),
            () = node.compare_with_leaders(&self.may_serve) => unreachable!("so does this"),
            cause = node.watchdog.distrust() => self.step_aside(settings, cause).await,
            () = self.keep_room(node) => self.step_aside(settings, Cause::Compacting).await,
            reason = node.resumption.cancelled() => {
                let era = node.peers.era;
                self.replace_node(settings, move |folder| pending::cancel(folder, era, &reason).map(drop)).await
            }
            era = later_era => {
                if node.log.last().is_some() {
                    log::warn!(
                        "the cluster was recovered without this server's vote: joining it as a \
                         new member; {} is no longer used",
                        node.path.display()
                    );
                }
                self.replace_node(settings, move |folder| folder.create_era(era)).await
            }
        }
    }

    /// Closes the node, lets `change` add or remove eras, and opens the latest.
    async fn replace_node(
        &self,
        settings: &Settings,
        change: impl FnOnce(&Folder) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        self.close_node().await;
        let folder = Folder(settings.folder.clone());
        let era = blocking(move || change(&folder).and_then(|()| folder.survey(true))).await?.era;
        let node = RaftNode::open_or_stand_in(settings, era, &self.cluster, &self.watchdog).await?;
        *self.node.write() = node;
        Ok(())
    }

    fn node(&self) -> Arc<RaftNode> {
        self.node.read().clone()
    }

    /// The leader's services, if no other leader can have been elected yet.
    fn leadership(&self) -> Result<Arc<Leadership>, Error> {
        let node = self.node();
        let term = node.confirm_leader()?;
        let leadership = self.leadership.read().clone();
        leadership.filter(|leadership| leadership.term == term).ok_or_else(|| node.not_leader())
    }

    async fn close_node(&self) {
        self.leadership.write().take();
        self.node().close().await;
    }

    /// Returns when this server can no longer keep its part: Raft died, or the disk erred or hung.
    pub async fn failure(&self) -> String {
        self.watchdog.failure().await
    }

    /// As [`Self::failure`], for a disk that may pause for this long.
    pub(crate) async fn failure_after(&self, disk_timeout: Duration) -> String {
        self.watchdog.failure_after(disk_timeout).await
    }

    /// Hands over if this server leads, and returns once nothing more will be written.
    pub async fn shutdown(&self) {
        let node = self.node();
        node.hand_over().await;
        if let Some(leader) = self.leader().filter(|leader| leader.server != node.id.server()) {
            let _ = timeout(
                SHUTDOWN_NOTICE_TIMEOUT,
                node.send_hello(leader.server, Hello::ShuttingDown),
            )
            .await;
        }
        let mut tasks = std::mem::take(&mut *self.tasks.lock());
        tasks.shutdown().await;
        // A disk that has failed may never let go.
        tokio::select! {
            () = self.close_node() => {}
            _ = self.watchdog.failure() => {}
        }
    }
}

/// Every server keeps the newest map, to find the others by and to tell a recovery which copies
/// were current.
async fn save_maps(folder: Folder, cluster: Arc<ClusterClient>) {
    let mut saved = Epoch(0);
    loop {
        let (folder, map) = (folder.clone(), cluster.map_at(saved.next()).await);
        let epoch = map.epoch;
        if let Err(error) = blocking(move || folder.save_last_map(&map)).await {
            log::error!("cannot store the cluster map: {error}");
            sleep(MAP_RETRY_PAUSE).await;
            continue;
        }
        saved = epoch;
        sleep(MAP_SAVE_PAUSE).await;
    }
}
