//! A command's or a mount's connection to a running cluster. It says why there is no leader.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::cluster::ids::ServerId;
use crate::cluster::map::ClusterMap;
use crate::config::{ClientConfig, Seed};
use crate::net::client::ClusterClient;
use crate::net::transport::{Quic, TransportError};
use crate::wire::Error;
use crate::wire::cluster::{GetStatus, Locate, Status};
use crate::wire::rpc::Call;

/// For one server to say whether it runs.
pub(super) const PROBE_TIMEOUT: Duration = Duration::from_millis(500);
/// For a server that is known to run, on a machine that may be busy.
const ANSWER_LIMIT: Duration = Duration::from_secs(2);
/// For the servers that may be dead, once the others have answered.
const MIN_GRACE: Duration = Duration::from_millis(100);

/// The strings list the servers that gave no answer.
#[derive(Debug, thiserror::Error)]
pub enum ConnectionError {
    #[error("{0}{remedy}", remedy = remedy(.0))]
    Refused(Error),
    #[error(
        "the cluster is unreachable, as none of {0} answers: start the servers, and let UDP \
         through to them"
    )]
    Unreachable(String),
    #[error(
        "the cluster has no leader, though every server answers: check that they reach each \
         other, and read their logs"
    )]
    NoLeader,
    #[error(
        "the cluster has no leader, and {0} cannot be reached: start them; it needs most of its \
         voters, and all its servers the first time"
    )]
    NoQuorum(String),
}

fn remedy(error: &Error) -> &'static str {
    match error {
        Error::Untrusted => ": use a file that this cluster's `ringfs credentials` issued",
        Error::UnknownProtocol(_) => ": run the same release as the servers",
        _ => "",
    }
}

pub struct Connection {
    pub client: Arc<ClusterClient>,
    /// How long a call waits for a leader.
    pub timeout: Duration,
    quic: Arc<Quic>,
    seeds: Vec<Seed>,
    /// They keep the map and the revocations fresh.
    _tasks: JoinSet<()>,
}

impl Connection {
    /// Several elections long.
    pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

    /// Call it inside the runtime.
    pub fn dial(config: &ClientConfig) -> Result<Self, TransportError> {
        let quic = Quic::dial(&config.credentials, &config.servers)?;
        let client = ClusterClient::new(quic.clone());
        let mut tasks = JoinSet::new();
        let followed = client.clone();
        tasks.spawn(async move { followed.follow_map().await });
        tasks.spawn(quic.clone().follow_revocations(client.clone()));
        let seeds = config.servers.clone();
        Ok(Self { client, timeout: Self::DEFAULT_TIMEOUT, quic, seeds, _tasks: tasks })
    }

    /// Calls the leader.
    pub async fn ask<C: Call>(&self, call: &C) -> Result<C::Reply, ConnectionError> {
        self.in_time(self.client.call_leader(call)).await?.map_err(ConnectionError::Refused)
    }

    /// Waits for something that needs a leader, and otherwise says why there is none.
    pub async fn in_time<T>(&self, work: impl Future<Output = T>) -> Result<T, ConnectionError> {
        if let Ok(result) = timeout(self.timeout, work).await {
            return Ok(result);
        }
        let answers = join_all(self.seeds.iter().map(|seed| self.probe(seed.id, &Locate))).await;
        let silent = self.seeds.iter().zip(&answers).filter(|(_, answer)| answer.is_err());
        let silent: Vec<_> =
            silent.map(|(seed, _)| format!("{} ({})", seed.name, seed.address)).collect();
        let refusal = answers.into_iter().filter_map(Result::err).find(|e| !e.is_transient());
        Err(if silent.len() == self.seeds.len() {
            refusal
                .map_or(ConnectionError::Unreachable(silent.join(", ")), ConnectionError::Refused)
        } else if silent.is_empty() {
            ConnectionError::NoLeader
        } else {
            ConnectionError::NoQuorum(silent.join(", "))
        })
    }

    /// Calls one server, which answers from memory if it runs.
    pub(super) async fn probe<C: Call>(
        &self,
        server: ServerId,
        call: &C,
    ) -> Result<C::Reply, Error> {
        let reply = timeout(PROBE_TIMEOUT, self.client.network().call(server, call)).await;
        reply.unwrap_or(Err(Error::Unreachable))
    }

    /// Calls all `servers` at once, and waits for those in `running`. The others get only a moment
    /// longer, so that a dead one costs little. Whoever gave no answer is left out.
    pub(super) async fn ask_all<C: Call>(
        &self,
        servers: impl Iterator<Item = ServerId>,
        running: &[ServerId],
        call: &C,
    ) -> BTreeMap<ServerId, Result<C::Reply, Error>> {
        let began = Instant::now();
        let ask = |server| async move { (server, self.client.network().call(server, call).await) };
        let mut calls: FuturesUnordered<_> = servers.map(ask).collect();
        let (mut replies, mut deadline) = (BTreeMap::new(), began + ANSWER_LIMIT);
        while let Ok(Some((server, reply))) = timeout_at(deadline, calls.next()).await {
            replies.insert(server, reply);
            if running.iter().all(|server| replies.contains_key(server)) {
                deadline = deadline.min(Instant::now() + MIN_GRACE.max(began.elapsed()));
            }
        }
        replies
    }

    /// The leader's status, and a map at least as new.
    pub async fn snapshot(&self) -> Result<(Status, Arc<ClusterMap>), ConnectionError> {
        let status = self.ask(&GetStatus).await?;
        let map = self.in_time(self.client.map_at(status.epoch)).await?;
        Ok((status, map))
    }

    /// As [`Self::snapshot`], once each silent server has been heard or marked down. A new leader
    /// has heard nobody at first.
    pub(super) async fn settled_snapshot(
        &self,
    ) -> Result<(Status, Arc<ClusterMap>), ConnectionError> {
        let began = Instant::now();
        loop {
            let (status, map) = self.snapshot().await?;
            let is_silent = |id| map.is_up(id) && !status.serving.contains(&id);
            if !map.servers.keys().copied().any(is_silent) || began.elapsed() > ANSWER_LIMIT {
                return Ok((status, map));
            }
            sleep(MIN_GRACE).await;
        }
    }

    pub async fn close(&self) {
        self.quic.close().await;
    }
}
