//! Tells a server that cannot be reached from one that is merely slow.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::cluster::ids::ServerId;
use crate::net::client::ClusterClient;
use crate::wire::Error;
use crate::wire::cluster::Locate;

/// A call that takes longer starts the probes. They use the control lane, which has no queue.
const SUSPECT_AFTER: Duration = Duration::from_millis(250);
const PROBE_PERIOD: Duration = Duration::from_millis(250);
/// Misses are counted, not timed, so that a pause of our own process blames nobody.
const MISSES: u32 = 4;
/// For a server that answers probes and never the call.
const CALL_LIMIT: Duration = Duration::from_secs(30);

pub struct PeerProber {
    cluster: Arc<ClusterClient>,
    /// Probes missed in a row, for each suspect.
    suspects: Mutex<BTreeMap<ServerId, u32>>,
    new_suspect: Notify,
}

impl PeerProber {
    pub fn new(cluster: Arc<ClusterClient>) -> Self {
        Self { cluster, suspects: Mutex::default(), new_suspect: Notify::new() }
    }

    pub fn unreachable(&self) -> Vec<ServerId> {
        let suspects = self.suspects.lock();
        suspects.iter().filter(|&(_, &misses)| misses >= MISSES).map(|(&id, _)| id).collect()
    }

    pub fn is_unreachable(&self, server: ServerId) -> bool {
        self.suspects.lock().get(&server).is_some_and(|&misses| misses >= MISSES)
    }

    /// Runs a call to `server`, and ends it if the server stops answering probes.
    pub async fn guard<T>(
        &self,
        server: ServerId,
        call: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let until_unreachable = async {
            loop {
                sleep(SUSPECT_AFTER).await;
                self.suspect(server);
                if self.is_unreachable(server) {
                    break;
                }
            }
        };
        let result = tokio::select! {
            biased;
            result = call => result,
            _ = timeout(CALL_LIMIT, until_unreachable) => Err(Error::Unreachable),
        };
        if matches!(result, Err(Error::Unreachable)) {
            self.suspect(server);
        }
        result
    }

    fn suspect(&self, server: ServerId) {
        self.suspects.lock().entry(server).or_insert(0);
        self.new_suspect.notify_one();
    }

    /// Probes each suspect until it answers. Never returns: spawn it.
    pub async fn probe(&self) {
        loop {
            let suspects: Vec<_> = self.suspects.lock().keys().copied().collect();
            if suspects.is_empty() {
                self.new_suspect.notified().await;
                continue;
            }
            let next_round = Instant::now() + PROBE_PERIOD;
            join_all(suspects.into_iter().map(|server| self.probe_once(server))).await;
            sleep_until(next_round).await;
        }
    }

    async fn probe_once(&self, server: ServerId) {
        let reply = timeout(PROBE_PERIOD, self.cluster.network().call(server, &Locate)).await;
        let mut suspects = self.suspects.lock();
        if matches!(reply, Ok(Ok(_))) || !self.cluster.map().servers.contains_key(&server) {
            suspects.remove(&server);
        } else if let Some(misses) = suspects.get_mut(&server) {
            *misses = misses.saturating_add(1);
        }
    }
}
