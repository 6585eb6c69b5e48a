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

/// Its version and levels are absent if the leader has not heard from the server.
#[derive(Debug, Serialize)]
pub struct ServerRelease {
    pub name: String,
    pub version: Option<String>,
    pub supported_level: Option<Level>,
    /// No release that lacks this level opens its data folder.
    pub folder_level: Option<Level>,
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
                folder_level: version.map(|version| version.folder_level),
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

    fn has_folder_below(&self, level: Level) -> bool {
        self.folder_level.is_some_and(|folder_level| folder_level < level)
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

    /// Servers that the active level keeps out.
    pub fn problems(&self) -> impl Iterator<Item = Finding> {
        let level = self.level;
        self.servers.iter().filter(move |server| server.has_folder_below(level)).map(
            move |server| {
                let (cause, next) = if server.lacks(level) {
                    let version = server.version.as_deref().unwrap_or_default();
                    (
                        format!("ringfs {version} lacks the cluster's level {level}"),
                        "install the release that the others run, and start it again",
                    )
                } else {
                    (
                        format!("its data folder is not yet at level {level}"),
                        "if that lasts, read its log",
                    )
                };
                Finding {
                    what: format!("server {} is not admitted, as {cause}", server.name),
                    next: next.into(),
                }
            },
        )
    }

    /// If some server supports a level that the cluster is not at.
    pub fn warning(&self) -> Option<Finding> {
        let highest = self.servers.iter().filter_map(|server| server.supported_level).max()?;
        let held_by: Vec<_> = self.holding_back(highest).map(ServerRelease::describe).collect();
        let is_raised = |server: &&ServerRelease| server.folder_level > Some(self.level);
        let raised: Vec<_> = self.servers.iter().filter(is_raised).map(|s| &*s.name).collect();
        let what = match held_by[..] {
            _ if highest <= self.level => return None,
            [] => format!("level {highest} is about to start"),
            _ => format!("level {highest} is held back by {}", held_by.join(", ")),
        };
        let mut next = String::from(match held_by[..] {
            [] => {
                "if that lasts, look in the servers' logs for a data folder that cannot be raised"
            }
            _ => "upgrade, start or remove each",
        });
        if !raised.is_empty() {
            next += &format!("; {} can no longer go back", raised.join(", "));
        }
        Some(Finding { what, next })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(level: u32, servers: &[(u32, u32, bool)]) -> UpgradeReport {
        let server = |(at, &(supported, folder, is_serving))| ServerRelease {
            name: format!("s{at}"),
            version: Some(format!("0.{supported}")),
            supported_level: Some(Level(supported)),
            folder_level: Some(Level(folder)),
            is_serving,
        };
        UpgradeReport {
            level: Level(level),
            servers: (0usize..).zip(servers).map(server).collect(),
        }
    }

    #[test]
    fn an_interrupted_raise_names_the_servers_that_cannot_go_back() {
        let warning = |servers| report(1, servers).warning().unwrap().to_string();
        assert_eq!(
            warning(&[(2, 1, true), (1, 1, true)]),
            "level 2 is held back by s1 (runs 0.1): upgrade, start or remove each"
        );
        assert!(warning(&[(2, 2, true), (2, 1, false)]).ends_with("; s0 can no longer go back"));
        assert!(warning(&[(2, 2, true), (2, 1, true)]).contains("cannot be raised"));
    }

    #[test]
    fn a_folder_that_was_not_raised_is_a_problem() {
        let report = report(2, &[(2, 2, true), (2, 1, false)]);
        let problems: Vec<_> = report.problems().map(|problem| problem.what).collect();
        assert_eq!(
            problems,
            ["server s1 is not admitted, as its data folder is not yet at level 2"]
        );
        assert!(report.warning().is_none());
    }
}
