//! The configuration files that a change of servers makes or outdates.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use ringfs_common::config::{self, AdminConfig, ClientConfig, ConfigError, ServerConfig};
use ringfs_common::ids::ServerId;
use ringfs_common::map::ClusterMap;
use ringfs_common::resize::Proposal;
use ringfs_common::rpc::Role;

pub struct Files {
    admin: AdminConfig,
    admin_path: PathBuf,
    /// Where new servers' files go.
    out: PathBuf,
}

impl Files {
    pub fn new(admin: AdminConfig, admin_path: &Path, out: Option<PathBuf>) -> Self {
        let out = out.unwrap_or_else(|| admin_path.with_file_name(""));
        Self { admin, admin_path: admin_path.into(), out }
    }

    /// A server that has been up has its file already.
    fn needed<'a>(&'a self, proposal: &'a Proposal) -> impl Iterator<Item = (ServerId, PathBuf)> {
        let map = &proposal.next;
        let unstarted = proposal.newcomers.iter().filter(|id| map.servers[id].disk.is_none());
        unstarted.map(|&id| (id, self.out.join(format!("{}.toml", map.name(id)))))
    }

    /// Each new server's file, by its name. Fails if some other file is in the way.
    pub fn paths_for(&self, proposal: &Proposal) -> Result<BTreeMap<String, String>> {
        let mut paths = BTreeMap::new();
        for (id, path) in self.needed(proposal) {
            let is_its_own =
                |found: ServerConfig| found.id == id && found.cluster == self.admin.client.cluster;
            ensure!(
                !path.exists() || ServerConfig::load(&path).is_ok_and(is_its_own),
                "{path:?} exists, and is not the new server's file: move it away, or give --out"
            );
            paths.insert(proposal.next.name(id), path.display().to_string());
        }
        Ok(paths)
    }

    pub fn write_for(&self, proposal: &Proposal) -> Result<()> {
        let map = &proposal.next;
        for (id, path) in self.needed(proposal) {
            let spec = &map.servers[&id].spec;
            if !path.exists() {
                let out = &self.out;
                std::fs::create_dir_all(out).with_context(|| format!("cannot make {out:?}"))?;
                self.admin.server_config(id, spec, config::seeds(map))?.save(&path)?;
            }
            eprintln!(
                "Copy {} to the host of {}, and run there:\n    ringfs server {}.toml --data DIR",
                path.display(),
                spec.address,
                spec.name
            );
        }
        Ok(())
    }

    /// Otherwise these files would, after enough changes, name no server that is left.
    pub fn refresh_seeds(&self, map: &ClusterMap, leavers: &[ServerId]) {
        let mut admin = self.admin.clone();
        admin.client.servers = config::seeds(map);
        admin.client.servers.retain(|seed| !leavers.contains(&seed.id));
        let servers = admin.client.servers.clone();
        if servers != self.admin.client.servers {
            tell(&self.admin_path, admin.replace(&self.admin_path));
        }
        let path = self.admin_path.with_file_name("client.toml");
        if let Ok(client) = ClientConfig::load(&path)
            && client.cluster == admin.client.cluster
            && client.credentials.role() != Role::Admin
            && client.servers != servers
        {
            tell(&path, ClientConfig { servers, ..client }.replace(&path));
        }
    }
}

fn tell(path: &Path, replaced: Result<(), ConfigError>) {
    match replaced {
        Ok(()) => eprintln!("Updated the list of servers in {}.", path.display()),
        Err(error) => eprintln!("Warning: a list of servers is out of date: {error}"),
    }
}
