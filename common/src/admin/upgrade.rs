//! Which release each server runs, and who keeps the cluster from a level.

use std::collections::BTreeMap;

use futures::future::join_all;
use serde::Serialize;

use super::connection::{Connection, ConnectionError};
use super::health::Finding;
use crate::cluster::ids::ServerId;
use crate::cluster::level::Level;
use crate::cluster::map::ClusterMap;
use crate::wire::Error;
use crate::wire::cluster::Status;
use crate::wire::upgrade::{GetVersion, GetVersions, ServerVersion, Versions};

#[derive(Debug, Serialize)]
pub struct UpgradeReport {
    /// The active one.
    pub level: Level,
    pub servers: Vec<ServerRelease>,
}

/// Its version and level are absent if the leader has not heard from the server.
#[derive(Debug, Serialize)]
pub struct ServerRelease {
    pub name: String,
    pub version: Option<String>,
    pub supported_level: Option<Level>,
    #[serde(skip)]
    is_serving: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("this needs level {needed}, and the cluster is at level {active}: {}", explain(.held_by))]
pub struct LevelError {
    needed: Level,
    active: Level,
    held_by: Vec<String>,
}

fn explain(held_by: &[String]) -> String {
    if held_by.is_empty() {
        return "every server supports it, so try again, and read their logs if it stays so".into();
    }
    format!("it is held back by {}; upgrade, start or remove each", held_by.join(", "))
}

impl Connection {
    /// `status` and `map` are from [`Self::snapshot`].
    pub async fn upgrade_report(
        &self,
        status: &Status,
        map: &ClusterMap,
    ) -> Result<UpgradeReport, ConnectionError> {
        let versions = match self.ask(&GetVersions).await {
            Err(ConnectionError::Refused(Error::UnknownProtocol(1))) => {
                Versions { active: Level::FIRST, servers: self.ask_each(&status.serving).await }
            }
            versions => versions?,
        };
        let describe = |id: &ServerId| {
            let version = versions.servers.get(id);
            ServerRelease {
                name: map.name(*id),
                // It is another machine's text, on its way to a terminal.
                version: version.map(|version| version.release.escape_debug().collect()),
                supported_level: version.map(|version| version.supported),
                is_serving: status.serving.contains(id),
            }
        };
        Ok(UpgradeReport {
            level: versions.active,
            servers: map.servers.keys().map(describe).collect(),
        })
    }

    /// A leader of protocol 1 knows nothing of versions.
    async fn ask_each(&self, servers: &[ServerId]) -> BTreeMap<ServerId, ServerVersion> {
        let ask = async |&server: &ServerId| match self.probe(server, &GetVersion).await {
            Err(Error::UnknownProtocol(1)) => Some((server, ServerVersion::of_protocol_1())),
            version => Some((server, version.ok()?)),
        };
        join_all(servers.iter().map(ask)).await.into_iter().flatten().collect()
    }
}

impl ServerRelease {
    fn lacks(&self, level: Level) -> bool {
        self.supported_level.is_some_and(|supported| supported < level)
    }

    fn describe(&self) -> String {
        match &self.version {
            Some(version) if self.is_serving => format!("{} (runs {version})", self.name),
            _ => format!("{} (down)", self.name),
        }
    }
}

impl UpgradeReport {
    /// Every command that needs a level asks this first.
    pub fn require(&self, needed: Level) -> Result<(), LevelError> {
        if self.level >= needed {
            return Ok(());
        }
        let held_by = self.holding_back(needed).map(ServerRelease::describe).collect();
        Err(LevelError { needed, active: self.level, held_by })
    }

    /// A server that is down may come back with any program.
    pub fn holding_back(&self, level: Level) -> impl Iterator<Item = &ServerRelease> {
        let holds_back = move |server: &&ServerRelease| !server.is_serving || server.lacks(level);
        self.servers.iter().filter(move |server| self.level < level && holds_back(server))
    }

    /// Servers that were started with a program too old for the cluster.
    pub fn problems(&self) -> impl Iterator<Item = Finding> {
        self.servers.iter().filter(|server| server.lacks(self.level)).map(|server| Finding {
            what: format!(
                "server {} is not admitted, as ringfs {} lacks the cluster's level {}",
                server.name,
                server.version.as_deref().unwrap_or_default(),
                self.level
            ),
            next: "install the release that the others run, and start it again".into(),
        })
    }

    /// If some server supports a level that others hold back.
    pub fn warning(&self) -> Option<Finding> {
        let highest = self.servers.iter().filter_map(|server| server.supported_level).max()?;
        let held_by: Vec<_> = self.holding_back(highest).map(ServerRelease::describe).collect();
        (!held_by.is_empty()).then(|| Finding {
            what: format!("level {highest} is held back by {}", held_by.join(", ")),
            next: "upgrade, start or remove each; until then any server can go back".into(),
        })
    }
}
