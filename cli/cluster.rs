//! Reaches a running cluster.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use futures::future::join_all;
use ringfs_common::config::{AdminConfig, ClientConfig, Seed};
use ringfs_common::link::Link;
use ringfs_common::map::ClusterMap;
use ringfs_common::rpc::Call;
use ringfs_common::transport::Quic;
use ringfs_common::wire::Error;
use ringfs_common::wire::cluster::{GetStatus, Locate, Status};
use tokio::task::JoinSet;
use tokio::time::timeout;

/// Several elections long.
pub const PATIENCE: Duration = Duration::from_secs(10);
const ROLL_CALL: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct ClusterArgs {
    /// The cluster's admin.toml; for `status`, client.toml will do
    #[arg(long, env = "RINGFS_CLUSTER", value_name = "DIR/admin.toml", global = true)]
    cluster: Option<PathBuf>,
}

impl ClusterArgs {
    pub fn path(&self) -> Result<&Path> {
        self.cluster.as_deref().ok_or_else(|| {
            anyhow!("no cluster is named: give --cluster DIR/admin.toml, or set RINGFS_CLUSTER")
        })
    }

    pub fn client(&self) -> Result<ClientConfig> {
        Ok(ClientConfig::load(self.path()?)?)
    }

    pub fn admin(&self) -> Result<AdminConfig> {
        Ok(AdminConfig::load(self.path()?)?)
    }
}

pub struct Cluster {
    pub link: Arc<Link>,
    /// How long [`Self::ask`] waits.
    pub patience: Duration,
    quic: Arc<Quic>,
    seeds: Vec<Seed>,
    _following: JoinSet<()>,
}

impl Cluster {
    /// Call it inside the runtime.
    pub fn dial(config: &ClientConfig) -> Result<Self> {
        let quic = Quic::dial(&config.credentials, &config.servers)?;
        let link = Link::new(quic.clone());
        let mut following = JoinSet::new();
        let followed = link.clone();
        following.spawn(async move { followed.follow_map().await });
        following.spawn(quic.clone().follow_revocations(link.clone()));
        Ok(Self {
            link,
            patience: PATIENCE,
            quic,
            seeds: config.servers.clone(),
            _following: following,
        })
    }

    pub async fn ask<C: Call>(&self, call: &C) -> Result<C::Reply> {
        self.in_time(self.link.call_leader(call)).await?.map_err(with_remedy)
    }

    /// Waits for something that needs a leader, and otherwise says why there is none.
    pub async fn in_time<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        if let Ok(result) = timeout(self.patience, work).await {
            return Ok(result);
        }
        let ask = async |seed: &Seed| {
            timeout(ROLL_CALL, self.link.network().call(seed.id, &Locate))
                .await
                .unwrap_or(Err(Error::Unreachable))
        };
        let answers = join_all(self.seeds.iter().map(ask)).await;
        let answered: Vec<_> = answers.iter().map(Result::is_ok).collect();
        let refusal =
            answers.into_iter().filter_map(Result::err).find(|error| !error.is_transient());
        if let Some(refusal) = refusal.filter(|_| !answered.contains(&true)) {
            return Err(with_remedy(refusal));
        }
        let silent = self.seeds.iter().zip(&answered).filter(|(_, answered)| !**answered);
        let silent: Vec<_> =
            silent.map(|(seed, _)| format!("{} ({})", seed.name, seed.address)).collect();
        let silent = silent.join(", ");
        Err(if !answered.contains(&true) {
            anyhow!(
                "the cluster is unreachable, as none of {silent} answers: start the servers, and let UDP through to them"
            )
        } else if silent.is_empty() {
            anyhow!(
                "the cluster has no leader, though every server answers: check that they reach each other, and read their logs"
            )
        } else {
            anyhow!(
                "the cluster has no leader, and {silent} cannot be reached: start them; it needs most of its voters, and all its servers the first time"
            )
        })
    }

    pub async fn snapshot(&self) -> Result<(Status, Arc<ClusterMap>)> {
        let status = self.ask(&GetStatus).await?;
        let map = self.in_time(self.link.map_at(status.epoch)).await?;
        Ok((status, map))
    }

    pub async fn close(&self) {
        self.quic.close().await;
    }
}

fn with_remedy(error: Error) -> anyhow::Error {
    match error {
        Error::Untrusted => {
            anyhow!("{error}: use a file that this cluster's `ringfs credentials` issued")
        }
        Error::UnknownProtocol(_) => anyhow!("{error}: run the same release as the servers"),
        error => error.into(),
    }
}
