//! Servers that consist of their metadata alone. Block jobs are noted instead of done.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use ringfs_common::cluster::ids::{DiskId, Incarnation, Serial, ServerId};
use ringfs_common::cluster::layout::Layout;
use ringfs_common::cluster::map::{Admission, ClusterMap, Health, MapChange, ServerSpec};
use ringfs_common::cluster::placement::BlockSize;
use ringfs_common::net::client::ClusterClient;
use ringfs_common::wire::block::{BlockJob, NoteTruncates, Progress, Reclaim};
use ringfs_common::wire::cluster::Locate;
use ringfs_common::wire::health::GetVoters;
use ringfs_common::wire::rpc::{Frame, Handler, Network, Peer, Role, answer};
use ringfs_common::wire::{Error, Method};
use tempfile::TempDir;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};

use crate::consensus::Consensus;
use crate::metadata::namespace::tests::build::CLASS;
use crate::metadata::{Metadata, Settings};

pub const DEADLINE: Duration = Duration::from_secs(60);

/// Polls until `check` gives something.
pub async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + DEADLINE;
    loop {
        if let Some(value) = check().await {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        sleep(Duration::from_millis(5)).await;
    }
}

pub async fn until(what: &str, mut check: impl FnMut() -> bool) {
    eventually(what, async || check().then_some(())).await;
}

pub fn first_map(storing: u16, witnesses: u16) -> ClusterMap {
    let spec = |id| ServerSpec {
        name: format!("s{id}"),
        address: format!("s{id}:1"),
        zone: None,
        weight: 1,
        witness: id >= storing,
    };
    let layout = Layout::even(vec![(0..storing).map(ServerId).collect()]);
    ClusterMap::new(BlockSize::DEFAULT, (0..storing + witnesses).map(spec).collect(), layout)
}

#[derive(Default)]
pub struct FakeNetworkState {
    running: BTreeMap<ServerId, Arc<Metadata>>,
    /// These reach one another and nobody else. Calls across the partition get no answer.
    pub partitioned: BTreeSet<ServerId>,
    /// The block jobs that each server has finished.
    pub jobs: Vec<(ServerId, BlockJob)>,
    pub calls: BTreeMap<(ServerId, Method), usize>,
    /// If set, each page of a snapshot takes a permit.
    pub page_permits: Option<Arc<Semaphore>>,
    /// If set, block jobs wait until it is closed, and then find no room.
    pub full_disks: Option<Arc<Semaphore>>,
    /// The next reply to each of these is lost.
    pub lost_replies: BTreeSet<Method>,
}

struct FakeNetwork {
    network: Arc<Mutex<FakeNetworkState>>,
    role: Role,
    servers: Vec<ServerId>,
}

#[async_trait]
impl Network for FakeNetwork {
    async fn exchange(&self, to: ServerId, method: Method, request: Frame) -> Result<Frame, Error> {
        let (is_partitioned, server) = {
            let mut network = self.network.lock();
            *network.calls.entry((to, method)).or_default() += 1;
            let is_inside =
                matches!(self.role, Role::Server(id) if network.partitioned.contains(&id));
            let is_dead = matches!(self.role, Role::Server(id) if self.servers.contains(&id) && !network.running.contains_key(&id));
            (
                is_dead || is_inside != network.partitioned.contains(&to),
                network.running.get(&to).cloned(),
            )
        };
        if is_partitioned {
            return std::future::pending().await;
        }
        let server = server.ok_or(Error::Unreachable)?;
        let permits = self.network.lock().page_permits.clone();
        if let Some(permits) = permits.filter(|_| method == Method::RaftSnapshot) {
            permits.acquire().await.unwrap().forget();
        }
        let (network, peer) = (self.network.clone(), Peer { role: self.role, serial: Serial(0) });
        let reclaim = move |call: Reclaim| async move {
            let full_disks = network.lock().full_disks.clone();
            if let Some(full_disks) = full_disks {
                full_disks.acquire().await.unwrap_err();
                return Err(Error::NoSpace);
            }
            let mut network = network.lock();
            // Every other call is cut short, as a real server's may be.
            if network.calls[&(to, method)] % 2 == 1 {
                return Ok(Progress::More);
            }
            network.jobs.extend(call.chores.into_iter().map(|job| (to, job)));
            Ok(Progress::Done)
        };
        let handle = async move {
            match method {
                Method::Locate => answer(request, |_: Locate| async { Ok(server.leader()) }).await,
                Method::GetVoters => {
                    answer(request, |_: GetVoters| async { Ok(server.voter_view()) }).await
                }
                Method::Reclaim => answer(request, reclaim).await,
                Method::NoteTruncates => answer(request, |_: NoteTruncates| async { Ok(()) }).await,
                _ => server.handle(peer, method, request).await,
            }
        };
        let reply = tokio::spawn(handle).await.ok();
        reply
            .filter(|_| !self.network.lock().lost_replies.remove(&method))
            .ok_or(Error::Unreachable)
    }

    fn set_address(&self, _: ServerId, _: &str) {}

    fn servers(&self) -> Vec<ServerId> {
        self.servers.clone()
    }
}

pub struct Cluster {
    pub network: Arc<Mutex<FakeNetworkState>>,
    map: ClusterMap,
    disks: Vec<DiskId>,
    folder: TempDir,
}

impl Cluster {
    /// With no server running yet.
    pub fn new(storing: u16, witnesses: u16) -> Self {
        let map = first_map(storing, witnesses);
        let disks = map.servers.keys().map(|_| DiskId(rand::random::<u64>() >> 16)).collect();
        Self { network: Arc::default(), map, disks, folder: TempDir::new().unwrap() }
    }

    pub async fn running(storing: u16, witnesses: u16) -> Self {
        let cluster = Self::new(storing, witnesses);
        for id in 0..storing + witnesses {
            cluster.start(id).await;
        }
        for id in 0..storing + witnesses {
            cluster.admit(id).await;
        }
        cluster
    }

    pub fn link(&self, role: Role) -> Arc<ClusterClient> {
        let servers = self.map.servers.keys().copied().collect();
        ClusterClient::new(Arc::new(FakeNetwork { network: self.network.clone(), role, servers }))
    }

    pub fn settings(&self, id: u16) -> Settings {
        let disk = self.disks[usize::from(id)];
        Settings {
            me: ServerId(id),
            disk,
            folder: self.folder.path().join(disk.to_string()),
            founding_map: Some(self.map.clone()),
            cache_bytes: 1 << 20,
        }
    }

    pub async fn start(&self, id: u16) {
        let link = self.link(Role::Server(ServerId(id)));
        // Calls that are still being answered keep the former process's database locked.
        let start = async || Metadata::start(self.settings(id), link.clone()).await.ok();
        let server = eventually("the server starts", start).await;
        self.network.lock().running.insert(ServerId(id), server);
    }

    pub fn server(&self, id: u16) -> Arc<Metadata> {
        self.network.lock().running[&ServerId(id)].clone()
    }

    pub fn servers(&self) -> Vec<Arc<Metadata>> {
        self.network.lock().running.values().cloned().collect()
    }

    /// Nobody hears from the server again.
    pub async fn kill(&self, id: u16) {
        let server = self.network.lock().running.remove(&ServerId(id)).unwrap();
        server.shutdown().await;
    }

    pub fn replace_disk(&mut self, id: u16) {
        self.disks[usize::from(id)] = DiskId(rand::random::<u64>() >> 16);
    }

    /// The servers whose lease as leader holds right now.
    pub fn leaders(&self) -> Vec<u16> {
        let network = self.network.lock();
        let leading = network.running.iter().filter(|(_, server)| server.leadership().is_ok());
        leading.map(|(id, _)| id.0).collect()
    }

    pub async fn leader(&self) -> u16 {
        eventually("there is a leader", async || self.leaders().pop()).await
    }

    pub async fn voters(&self) -> Vec<u16> {
        self.server(self.leader().await).census().voters.iter().map(|id| id.0).collect()
    }

    pub async fn await_voters(&self, test: impl Fn(&[u16]) -> bool) {
        eventually("the voters change", async || test(&self.voters().await).then_some(())).await;
    }

    pub async fn current_map(&self) -> Arc<ClusterMap> {
        self.server(self.leader().await).node().machine.map()
    }

    pub async fn try_change(&self, change: MapChange) -> Result<Arc<ClusterMap>, Error> {
        let attempt = async || {
            let leader = self.server(self.leader().await);
            let (term, _) = leader.confirm_leadership().await.ok()?;
            let result = leader.propose(term, change.clone()).await;
            (!result.as_ref().is_err_and(Error::is_transient)).then_some(result)
        };
        let map = eventually("the map changes", attempt).await?;
        // In the product, every server follows the leader's map.
        let network = self.network.lock();
        let reached = network.running.iter().filter(|(id, _)| !network.partitioned.contains(id));
        reached.for_each(|(_, server)| server.cluster.offer_map(map.clone()));
        Ok(map)
    }

    pub async fn admit(&self, id: u16) {
        let admission = Admission {
            server: ServerId(id),
            disk: self.disks[usize::from(id)],
            incarnation: Incarnation(rand::random()),
            address: format!("s{id}:1"),
            expendable: BTreeSet::from([CLASS]),
        };
        // A refusal means that an attempt whose reply was lost has counted.
        let _ = self.try_change(MapChange::Admit(admission)).await;
        assert!(self.current_map().await.is_up(ServerId(id)));
    }

    pub async fn mark_down(&self, id: u16) {
        if let Health::Up(process) = self.current_map().await.servers[&ServerId(id)].health {
            self.try_change(MapChange::Down(vec![(ServerId(id), process)])).await.unwrap();
        }
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let running = std::mem::take(&mut self.network.lock().running);
        running.values().for_each(|server| server.tasks.lock().abort_all());
    }
}
