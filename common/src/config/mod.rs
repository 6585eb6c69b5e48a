//! The files that `init` writes: one for each server, one for clients and one for administrators.

pub mod credentials;
pub mod output;
mod read;
mod source;
#[cfg(test)]
mod tests;
mod upkeep;
mod values;
mod write;

use std::path::PathBuf;
use std::time::Duration;

pub use self::credentials::ClusterId;
use self::credentials::{Authority, CredentialError, Credentials, DEFAULT_VALIDITY};
pub use self::upkeep::UpkeepConfig;
pub use self::values::{ValueError, check_address, check_name, check_servers, parse_server};
use crate::cluster::ids::ServerId;
use crate::cluster::layout::{Layout, Member};
use crate::cluster::map::{ClusterMap, ServerSpec};
use crate::cluster::placement::BlockSize;
#[doc(hidden)]
pub use crate::deprecated::config::*;
use crate::wire::rpc::Role;

pub const FORMAT_VERSION: i64 = 1;
/// Enough to keep a 10 Gbit/s link busy, and little beside what a storage host has.
pub const DEFAULT_MEMORY: u64 = 256 << 20;
/// A quarter of this must hold a few of the largest requests.
pub const MIN_MEMORY: u64 = 64 << 20;
/// Longer than a reboot, so that one moves no data.
pub const DEFAULT_GRACE_PERIOD: Duration = Duration::from_secs(600);
pub const DEFAULT_SCRUB_INTERVAL: Duration = Duration::from_secs(30 * 86_400);
/// A tenth of a hard disk's rate, and 39 TiB in the default interval.
pub const DEFAULT_SCRUB_RATE: u64 = 16 << 20;
/// 32 blocks of the default size.
pub const DEFAULT_HOT_MEMORY: u64 = 32 << 20;
/// A restart is over within one period, and a copy that is no longer needed goes within the hour.
pub const DEFAULT_RELIABILITY_PERIOD: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("cannot read {path:?}: {cause}; give a file that `ringfs init` wrote")]
    Unreadable { path: PathBuf, cause: std::io::Error },
    #[error("cannot write {path:?}: {cause}; choose another place")]
    Unwritable { path: PathBuf, cause: std::io::Error },
    #[error("{}:{line}: {problem}", path.display())]
    Invalid { path: PathBuf, line: usize, problem: String },
    #[error("{path:?} is {found}: give {wanted}")]
    WrongKind { path: PathBuf, found: &'static str, wanted: &'static str },
}

/// A server to ask first. The cluster map then names the others.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Seed {
    pub id: ServerId,
    pub name: String,
    pub address: String,
}

pub fn seeds(map: &ClusterMap) -> Vec<Seed> {
    let seed =
        |id, spec: &ServerSpec| Seed { id, name: spec.name.clone(), address: spec.address.clone() };
    map.servers.iter().map(|(&id, server)| seed(id, &server.spec)).collect()
}

/// What `init` was told. Every server that it made has the same copy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BootstrapConfig {
    pub block_size: BlockSize,
    pub ring_size: Option<u16>,
    /// A server's id is its position.
    pub servers: Vec<ServerSpec>,
}

impl BootstrapConfig {
    pub fn map(&self) -> Result<ClusterMap, ValueError> {
        check_servers(&self.servers)?;
        let storing = (0..).map(ServerId).zip(&self.servers).filter(|(_, spec)| !spec.witness);
        let members: Vec<_> = storing.map(|(id, spec)| Member::new(id, spec)).collect();
        let layout = Layout::design(&members, self.ring_size.map(usize::from));
        let layout = layout.map_err(|error| ValueError::Layout(error.to_string()))?;
        Ok(ClusterMap::new(self.block_size, self.servers.clone(), layout))
    }
}

#[derive(Clone, Debug)]
pub struct ClientConfig {
    pub cluster: ClusterId,
    pub credentials: Credentials,
    pub servers: Vec<Seed>,
}

impl ClientConfig {
    pub fn new(credentials: Credentials, servers: Vec<Seed>) -> Self {
        Self { cluster: credentials.identity().cluster, credentials, servers }
    }
}

#[derive(Clone, Debug)]
pub struct AdminConfig {
    pub client: ClientConfig,
    pub authority: Authority,
}

impl AdminConfig {
    /// The administrator of a new cluster.
    pub fn generate(servers: Vec<Seed>) -> Result<Self, CredentialError> {
        let authority = Authority::generate()?;
        let credentials = authority.issue(Role::Admin, DEFAULT_VALIDITY)?;
        Ok(Self { client: ClientConfig::new(credentials, servers), authority })
    }

    /// A server's file, with fresh credentials and the default settings.
    pub fn server_config(
        &self,
        id: ServerId,
        spec: &ServerSpec,
        servers: Vec<Seed>,
    ) -> Result<ServerConfig, CredentialError> {
        Ok(ServerConfig {
            cluster: self.client.cluster,
            id,
            name: spec.name.clone(),
            address: spec.address.clone(),
            listen: None,
            memory: DEFAULT_MEMORY,
            grace_period: DEFAULT_GRACE_PERIOD,
            scrub_interval: DEFAULT_SCRUB_INTERVAL,
            scrub_rate: DEFAULT_SCRUB_RATE,
            hot_memory: DEFAULT_HOT_MEMORY,
            reliability_period: DEFAULT_RELIABILITY_PERIOD,
            metrics: None,
            credentials: self.authority.issue(Role::Server(id), DEFAULT_VALIDITY)?,
            servers,
            founding: None,
        })
    }
}

#[derive(Clone, Debug)]
pub struct ServerConfig {
    pub cluster: ClusterId,
    pub id: ServerId,
    pub name: String,
    /// Where others reach this server, as `HOST:PORT`.
    pub address: String,
    /// What to bind, where that is not `address`.
    pub listen: Option<String>,
    /// In bytes.
    pub memory: u64,
    /// How long a server may be down before it is bridged.
    pub grace_period: Duration,
    /// Zero for never.
    pub scrub_interval: Duration,
    /// In bytes per second.
    pub scrub_rate: u64,
    /// In bytes, for extra copies of hot blocks. Zero turns them off.
    pub hot_memory: u64,
    /// How often files with a reliability target are reviewed.
    pub reliability_period: Duration,
    /// Where to serve Prometheus metrics, as `HOST:PORT`.
    pub metrics: Option<String>,
    pub credentials: Credentials,
    pub servers: Vec<Seed>,
    /// The file's `[founding]` table. `None` for a server that was added to a running cluster.
    pub founding: Option<BootstrapConfig>,
}

impl ServerConfig {
    /// The cluster's first map, if this server is one that `init` made.
    pub fn bootstrap_map(&self) -> Option<ClusterMap> {
        // `load` has refused a file whose `[founding]` makes no map.
        self.founding.as_ref()?.map().ok()
    }
}

/// A file of any of the three kinds.
pub enum AnyConfig {
    Client(ClientConfig),
    Admin(AdminConfig),
    Server(Box<ServerConfig>),
}

impl AnyConfig {
    pub fn credentials(&mut self) -> &mut Credentials {
        match self {
            Self::Client(client) | Self::Admin(AdminConfig { client, .. }) => {
                &mut client.credentials
            }
            Self::Server(server) => &mut server.credentials,
        }
    }

    pub fn replace(&self, path: &std::path::Path) -> Result<(), ConfigError> {
        match self {
            Self::Client(config) => config.replace(path),
            Self::Admin(config) => config.replace(path),
            Self::Server(config) => config.replace(path),
        }
    }
}
