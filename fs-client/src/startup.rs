//! From a configuration file and options to a running mount.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use ringfs_common::admin::health::{Finding, quorum_warning};
use ringfs_common::admin::{Connection, ConnectionError};
use ringfs_common::cluster::map::{MapChange, Refusal};
use ringfs_common::cluster::placement::Class;
use ringfs_common::config::{ClientConfig, ConfigError};
use ringfs_common::net::leader_watch::LeaderWatch;
use ringfs_common::net::metrics::{self, MetricsError};
use ringfs_common::net::transport::TransportError;
use ringfs_common::wire::cluster::UseClass;
use ringfs_common::wire::rpc::Role;

use crate::options::{DEFAULT_DEPTH, OptionError, Options};
use crate::{Mount, MountError, check_mount_point};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    #[error(transparent)]
    Options(#[from] OptionError),
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    ConfigPath(io::Error),
    #[error(transparent)]
    Transport(#[from] TransportError),
    #[error(transparent)]
    Metrics(#[from] MetricsError),
    #[error(transparent)]
    Connection(#[from] ConnectionError),
    /// The cluster cannot give that mirror depth or reliability.
    #[error(transparent)]
    Class(#[from] Refusal),
    #[error(transparent)]
    Mount(#[from] MountError),
    #[error(
        "cannot open /dev/fuse: {0}; let this user read and write it, or give the container that device"
    )]
    Device(io::Error),
}

/// What the user should know of a mount, though it does not stop it.
#[derive(Debug)]
#[non_exhaustive]
pub enum Warning {
    SingleCopy,
    /// The namespace survives fewer failures than the files do.
    Quorum(Finding),
}

impl fmt::Display for Warning {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::SingleCopy => {
                formatter.write_str("a ring has a single server, so new files get one copy")
            }
            Self::Quorum(finding) => finding.fmt(formatter),
        }
    }
}

/// A mount whose arguments have been checked.
pub struct MountPlan {
    config: ClientConfig,
    options: Options,
    /// `None` if the options leave it open.
    class: Option<Class>,
    /// The configuration file, by which mount(8) knows the mount.
    source: PathBuf,
    mount_point: PathBuf,
}

impl MountPlan {
    /// It contacts no server and starts no thread, so the process may still fork afterwards.
    pub fn new(
        config_path: &Path,
        mount_point: &Path,
        mut options: Options,
    ) -> Result<Self, StartError> {
        let class = options.class()?;
        let config = ClientConfig::load(config_path)?;
        options.has_read_only_credential = config.credentials.role() == Role::ReadOnlyClient;
        options.flags.read_only |= options.has_read_only_credential;
        let mount_point = check_mount_point(mount_point)?;
        let source = std::path::absolute(config_path).map_err(StartError::ConfigPath)?;
        Ok(Self { config, options, class, source, mount_point })
    }

    /// Returns once the mount is usable.
    pub async fn start(self, warn: impl FnMut(Warning)) -> Result<RunningMount, StartError> {
        let device = std::fs::File::options().read(true).write(true).open("/dev/fuse");
        drop(device.map_err(StartError::Device)?);
        let mut connection = Connection::dial(&self.config)?;
        connection.timeout = self.options.wait();
        let leader_watch = LeaderWatch::new(connection.client.clone());
        if let Some(address) = &self.options.metrics {
            let (listener, watch) = (metrics::bind(address).await?, leader_watch.clone());
            tokio::spawn(metrics::serve(listener, move |readings| readings.add_cluster(&watch)));
        }
        let class = self.prepare_class(&connection, warn).await?;
        let cluster = connection.client.clone();
        let mount = Mount::new(cluster, class, &self.options, &self.source, self.mount_point);
        let mount = connection.in_time(mount).await??;
        Ok(RunningMount { connection, leader_watch, mount, class })
    }

    /// Chooses the class of new files, and has the cluster make chains for it.
    async fn prepare_class(
        &self,
        connection: &Connection,
        mut warn: impl FnMut(Warning),
    ) -> Result<Class, StartError> {
        let (_, map) = connection.snapshot().await?;
        let class = self.class.unwrap_or(Class::Depth(DEFAULT_DEPTH.min(map.layout.max_depth())));
        if self.options.flags.read_only {
            // It makes no files, so the class is only checked.
            map.changed(&MapChange::UseClass(class))?;
            return Ok(class);
        }
        let epoch = connection.ask(&UseClass { class }).await?;
        connection.in_time(connection.client.map_at(epoch)).await?;
        if self.class.is_none() && class.min_copies() < DEFAULT_DEPTH {
            warn(Warning::SingleCopy);
        }
        quorum_warning(&map, class.min_copies()).into_iter().map(Warning::Quorum).for_each(warn);
        Ok(class)
    }
}

pub struct RunningMount {
    connection: Connection,
    leader_watch: Arc<LeaderWatch>,
    mount: Mount,
    class: Class,
}

impl RunningMount {
    /// Of new files, where their directory does not set one.
    pub fn class(&self) -> Class {
        self.class
    }

    /// As [`Mount::serve`], and then closes the connection.
    pub async fn serve(self, stop: impl Future<Output = ()>) -> Result<(), MountError> {
        let watching = tokio::spawn(async move { self.leader_watch.run().await });
        let served = self.mount.serve(stop).await;
        watching.abort();
        self.connection.close().await;
        served
    }
}
