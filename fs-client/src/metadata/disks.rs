//! The servers' disks. Programs that walk a tree ask for them, so for a while the renewals bring them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_common::net::client::ClusterClient;
use ringfs_common::wire::Error;
use ringfs_common::wire::cluster::GetStatus;
use ringfs_common::wire::room::{Disks, GetVolumes};
use tokio::time::{Instant, timeout};

use crate::error::Result;

/// A little longer than from one renewal to the next.
const TTL: Duration = Duration::from_millis(500);
const WANTED_FOR: Duration = Duration::from_secs(60);
/// `df` and `umount` must not hang on a cluster that is down. This outlasts a failover.
const FETCH_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Default)]
struct State {
    /// With when they came.
    latest: Option<(Instant, Arc<Disks>)>,
    last_use: Option<Instant>,
}

pub struct DiskWatch {
    cluster: Arc<ClusterClient>,
    state: Mutex<State>,
}

impl DiskWatch {
    pub(super) fn new(cluster: Arc<ClusterClient>) -> Self {
        Self { cluster, state: Mutex::default() }
    }

    pub(super) fn is_wanted(&self) -> bool {
        self.state.lock().last_use.is_some_and(|used| used.elapsed() < WANTED_FOR)
    }

    pub(super) fn set(&self, disks: Disks) -> Arc<Disks> {
        self.state.lock().latest.insert((Instant::now(), Arc::new(disks))).1.clone()
    }

    /// Under a second old, unless the leader does not answer.
    pub async fn recent(&self) -> Result<Arc<Disks>> {
        let latest = {
            let mut state = self.state.lock();
            // The first use is the mount's own.
            state.last_use = state.latest.is_some().then(Instant::now);
            state.latest.clone()
        };
        match latest {
            Some((came, disks)) if came.elapsed() < TTL => Ok(disks),
            Some((_, disks)) => timeout(FETCH_TIMEOUT, self.fetch()).await.unwrap_or(Ok(disks)),
            None => self.fetch().await,
        }
    }

    /// Afterwards the cluster map is as new.
    pub async fn fetch(&self) -> Result<Arc<Disks>> {
        let status = self.cluster.call_leader(&GetStatus).await?;
        let map = self.cluster.map_at(status.epoch).await;
        let mut recorded = BTreeMap::new();
        if map.servers.keys().any(|id| !status.serving.contains(id)) {
            match self.cluster.call_leader(&GetVolumes).await {
                Err(Error::UnknownProtocol(1)) => {}
                reply => recorded = reply?,
            }
        }
        Ok(self.set(Disks::new(&status, recorded)))
    }
}
