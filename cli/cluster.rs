//! The argument that names a cluster.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use ringfs_common::config::{AdminConfig, ClientConfig};

#[derive(clap::Args)]
pub struct ClusterArgs {
    /// The cluster's admin.toml; for `status` and `upgrade`, client.toml will do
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
