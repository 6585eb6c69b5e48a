//! The namespace and the cluster map, replicated by Raft, and the services of its leader.

pub mod backup;
mod duties;
mod folder;
mod founding;
mod handler;
mod health;
mod leader;
mod namespace;
mod node;
mod raft;
pub mod recovery;
mod resume;
mod rows;
#[cfg(test)]
mod tests;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use openraft::async_runtime::WatchReceiver;
use parking_lot::{Mutex, RwLock};
use ringfs_common::ids::{DiskId, Epoch, ServerId, Term};
use ringfs_common::link::Link;
use ringfs_common::map::{AdminChange, ClusterMap, MapChange};
use ringfs_common::wire::Error;
use ringfs_common::wire::cluster::Leader;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use self::folder::{Era, Folder};
use self::health::Health;
use self::namespace::{Applied, Decree};
use self::node::Node;
pub(crate) use self::raft::log::is_frame;
use self::raft::messages::Hello;
use crate::consensus::{Census, Consensus};

/// Without the farewell the leader only waits a little longer, so it is not worth more.
const FAREWELL_LIMIT: Duration = Duration::from_millis(50);
/// Bounds the flushes that a burst of map changes causes.
const MAP_SAVE_PAUSE: Duration = Duration::from_millis(20);

#[derive(Clone)]
pub struct Settings {
    pub me: ServerId,
    pub disk: DiskId,
    /// Made if it is missing. Nothing else may write in it.
    pub folder: PathBuf,
    /// The first map, on the servers that the cluster was made with.
    pub founding_map: Option<ClusterMap>,
    /// For pages of the namespace's database.
    pub cache_bytes: usize,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot use the metadata in {}: {cause}{}", .folder.display(), remedy(.cause))]
pub struct StartError {
    pub folder: PathBuf,
    pub cause: io::Error,
}

fn remedy(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::InvalidData => {
            "; start this server with an empty data folder, and the others will refill it"
        }
        io::ErrorKind::Unsupported => "; run the build that wrote it",
        _ => "",
    }
}

pub struct Metadata {
    /// Replaced by a blank one if the cluster was recovered without this server's vote.
    node: RwLock<Arc<Node>>,
    link: Arc<Link>,
    health: Arc<Health>,
    tasks: Mutex<JoinSet<()>>,
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(value) => value,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and is about to drop this task too.
        Err(_) => std::future::pending().await,
    }
}

impl Metadata {
    /// Returns without waiting for any other server.
    pub async fn start(settings: Settings, link: Arc<Link>) -> Result<Arc<Self>, StartError> {
        let folder = settings.folder.clone();
        Self::open(settings, link).await.map_err(|cause| StartError { folder, cause })
    }

    async fn open(settings: Settings, link: Arc<Link>) -> io::Result<Arc<Self>> {
        let folder = Folder(settings.folder.clone());
        let (era, last_map) = blocking(move || {
            let era = match folder.latest_era()? {
                Some(era) => era,
                None => folder.create_era(Era(0)).map(|()| Era(0))?,
            };
            io::Result::Ok((era, folder.last_map()?))
        })
        .await?;
        let known = link.network().servers();
        let founders = settings.founding_map.iter().flat_map(|map| &map.servers);
        for (&id, server) in founders.filter(|(id, _)| !known.contains(id)) {
            link.network().set_address(id, &server.spec.address);
        }
        last_map.into_iter().for_each(|map| link.offer_map(Arc::new(map)));
        let health = Arc::<Health>::default();
        let node = Node::open(&settings, era, link.clone(), health.clone()).await?;
        link.offer_map(node.machine.map());
        let metadata =
            Arc::new(Self { node: RwLock::new(node), link, health, tasks: Mutex::default() });
        let mut tasks = metadata.tasks.lock();
        tasks.spawn(save_maps(Folder(settings.folder.clone()), metadata.link.clone()));
        tasks.spawn(metadata.clone().run(settings));
        drop(tasks);
        Ok(metadata)
    }

    async fn run(self: Arc<Self>, settings: Settings) {
        loop {
            let node = self.node();
            let mut eras = node.peers.latest_era.subscribe();
            let era = tokio::select! {
                () = node.run() => return,
                Ok(era) = eras.wait_for(|&era| era > node.peers.era) => *era,
                map = self.link.map_where(|map| Era::of(map.epoch) > node.peers.era) => {
                    Era::of(map.epoch)
                }
            };
            if node.log.last().is_some() {
                log::warn!(
                    "the cluster was recovered without this server's vote: joining it as a new \
                     member; {} is no longer used",
                    node.path.display()
                );
            }
            node.close().await;
            let folder = Folder(settings.folder.clone());
            let begun = async {
                blocking(move || folder.create_era(era)).await?;
                Node::open(&settings, era, self.link.clone(), self.health.clone()).await
            };
            match begun.await {
                Ok(node) => *self.node.write() = node,
                Err(error) => return self.health.fail(format!("cannot start afresh: {error}")),
            }
        }
    }

    fn node(&self) -> Arc<Node> {
        self.node.read().clone()
    }

    /// Returns when this server can no longer keep its part: Raft died, or the disk erred or hung.
    pub async fn failure(&self) -> String {
        self.health.failure().await
    }

    /// Hands over if this server leads, and returns once nothing more will be written.
    pub async fn shutdown(&self) {
        let node = self.node();
        node.hand_over().await;
        if let Some(leader) = self.leader().filter(|leader| leader.server != node.id.server()) {
            let _ = timeout(FAREWELL_LIMIT, node.greet(leader.server, Hello::Farewell)).await;
        }
        let mut tasks = std::mem::take(&mut *self.tasks.lock());
        tasks.shutdown().await;
        // A disk that has failed may never let go.
        tokio::select! {
            () = async { self.node().close().await } => {}
            _ = self.health.failure() => {}
        }
    }
}

/// Every server keeps the newest map, to find the others by and to tell a recovery which copies
/// were current.
async fn save_maps(folder: Folder, link: Arc<Link>) {
    let mut saved = Epoch(0);
    loop {
        let (folder, map) = (folder.clone(), link.map_at(saved.next()).await);
        saved = map.epoch;
        if let Err(error) = blocking(move || folder.save_last_map(&map)).await {
            log::warn!("cannot store the cluster map: {error}");
        }
        sleep(MAP_SAVE_PAUSE).await;
    }
}

#[async_trait]
impl Consensus for Metadata {
    fn leader(&self) -> Option<Leader> {
        self.link.leader()
    }

    async fn await_other_leader(&self, known: Option<Leader>) {
        self.link.leader_other_than(known).await;
    }

    async fn confirm_leadership(&self) -> Result<(Term, Arc<ClusterMap>), Error> {
        let node = self.node();
        Ok((node.leadership()?.term, node.machine.map()))
    }

    async fn propose(&self, term: Term, change: MapChange) -> Result<Arc<ClusterMap>, Error> {
        if let MapChange::Admin(AdminChange::RemoveServer(server)) = change {
            self.node().machine.map().changed(&change).map_err(Error::Refused)?;
            self.node().leadership()?.retire(server).await?;
        }
        let Applied::Map(map) = self.node().decree(term, Decree::ChangeMap(change)).await? else {
            unreachable!("a change of the map gives a map or fails");
        };
        self.link.offer_map(map.clone());
        Ok(map)
    }

    fn census(&self) -> Census {
        let node = self.node();
        let membership = node.raft.server_metrics().borrow_watched().membership_config.clone();
        let mut voters: Vec<_> = membership.voter_ids().map(|id| id.server()).collect();
        voters.dedup();
        let counts = node.machine.summary.borrow().header.counts.clone();
        Census { voters, inodes: counts.inodes, files: counts.files, sessions: counts.sessions }
    }

    async fn hand_over(&self) {
        self.node().hand_over().await;
    }
}
