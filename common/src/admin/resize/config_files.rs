//! The configuration files that a change of servers makes or outdates.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::event::Event;
use super::proposal::Proposal;
use crate::cluster::ids::ServerId;
use crate::cluster::map::ClusterMap;
use crate::config::credentials::CredentialError;
use crate::config::{self, AdminConfig, ClientConfig, ConfigError, ServerConfig};
use crate::wire::rpc::Role;

#[derive(Debug, thiserror::Error)]
pub enum FileError {
    #[error("{0:?} exists, and is not the new server's file: move it away, or give --out")]
    InTheWay(PathBuf),
    #[error("cannot make {0:?}: {1}")]
    Folder(PathBuf, std::io::Error),
    #[error(transparent)]
    Credentials(#[from] CredentialError),
    #[error(transparent)]
    Config(#[from] ConfigError),
}

pub struct ConfigFiles {
    admin: AdminConfig,
    admin_path: PathBuf,
    /// Where new servers' files go.
    out: PathBuf,
}

impl ConfigFiles {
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
    pub fn paths_for(&self, proposal: &Proposal) -> Result<BTreeMap<String, String>, FileError> {
        let mut paths = BTreeMap::new();
        for (id, path) in self.needed(proposal) {
            let is_its_own =
                |found: ServerConfig| found.id == id && found.cluster == self.admin.client.cluster;
            if path.exists() && !ServerConfig::load(&path).is_ok_and(is_its_own) {
                return Err(FileError::InTheWay(path));
            }
            paths.insert(proposal.next.name(id), path.display().to_string());
        }
        Ok(paths)
    }

    pub(super) fn write_for(
        &self,
        proposal: &Proposal,
        report: &dyn Fn(Event),
    ) -> Result<(), FileError> {
        let map = &proposal.next;
        for (id, path) in self.needed(proposal) {
            let spec = &map.servers[&id].spec;
            if !path.exists() {
                let out = &self.out;
                std::fs::create_dir_all(out)
                    .map_err(|cause| FileError::Folder(out.clone(), cause))?;
                self.admin.server_config(id, spec, config::seeds(map))?.save(&path)?;
            }
            report(Event::ServerFile(&path, spec));
        }
        Ok(())
    }

    /// Otherwise these files would, after enough changes, name no server that is left.
    pub(super) fn refresh_seeds(
        &self,
        map: &ClusterMap,
        leavers: &[ServerId],
        report: &dyn Fn(Event),
    ) {
        let mut servers = config::seeds(map);
        servers.retain(|seed| !leavers.contains(&seed.id));
        let cluster = self.admin.client.cluster;
        // Read again: a move takes hours, and the file may have got a new key meanwhile.
        if let Ok(mut admin) = AdminConfig::load(&self.admin_path)
            && admin.client.cluster == cluster
            && admin.client.servers != servers
        {
            admin.client.servers.clone_from(&servers);
            report(Event::SeedsReplaced(&self.admin_path, admin.replace(&self.admin_path)));
        }
        let path = self.admin_path.with_file_name("client.toml");
        if let Ok(client) = ClientConfig::load(&path)
            && client.cluster == cluster
            && client.credentials.role() != Role::Admin
            && client.servers != servers
        {
            report(Event::SeedsReplaced(&path, ClientConfig { servers, ..client }.replace(&path)));
        }
    }
}
