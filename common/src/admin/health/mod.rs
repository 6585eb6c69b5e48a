//! A cluster's state as an administrator wants it: what is where, what is wrong, and what to do.

mod findings;
mod margin;
mod outage;
mod rebuild;
mod survey;
#[cfg(test)]
mod tests;

use serde::Serialize;

pub use self::findings::{Finding, quorum_warning};
pub use self::outage::{OutageReport, OutageServer, OutageState};
pub use self::survey::{DiskReport, NoticeReport, Survey};
use crate::cluster::ids::ServerId;
use crate::cluster::layout::USUAL_DEPTH;
use crate::cluster::map::{ClusterMap, Coverage, Health};
use crate::cluster::placement::Class;
#[doc(hidden)]
pub use crate::deprecated::health::*;
use crate::wire::cluster::{RepairProgress, Status};

#[derive(Debug, Serialize)]
pub struct Report {
    /// Every server is up, every copy is current and where it belongs, and no damage is known.
    pub healthy: bool,
    pub epoch: u64,
    pub leader: String,
    pub voters: Vec<String>,
    /// How many more servers may fail at once, whichever they are. Absent if service is impaired.
    pub failures_tolerated: Option<usize>,
    pub rings: Vec<Vec<String>>,
    pub servers: Vec<ServerReport>,
    pub classes: Vec<ClassReport>,
    pub inodes: u64,
    pub mounts: u32,
    /// What keeps the cluster from being healthy.
    pub problems: Vec<Finding>,
    pub warnings: Vec<Finding>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Up,
    CatchingUp,
    /// The map has it up, but its heartbeats have stopped.
    Silent,
    Down,
    Bridged,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum RaftRole {
    Leader,
    Voter,
    NonVoter,
}

#[derive(Debug, Serialize)]
pub struct ServerReport {
    pub name: String,
    pub address: String,
    pub zone: Option<String>,
    pub weight: u32,
    pub witness: bool,
    pub state: State,
    pub role: RaftRole,
    pub full: bool,
    /// The predecessors whose blocks it holds, at the greatest depth in use.
    pub mirrors: Vec<String>,
    pub blocks: u64,
    pub stored_bytes: u64,
    pub free_bytes: u64,
    pub total_bytes: u64,
    pub repair: RepairProgress,
    /// Of the chains that it heads.
    pub hot_blocks: Vec<HotReport>,
    /// The memory that holds its extra copies of other servers' hot blocks.
    pub hot_bytes: u64,
}

#[derive(Debug, Serialize)]
pub struct HotReport {
    pub inode: u64,
    pub block: u64,
    pub level: u8,
    pub holders: Vec<String>,
}

#[derive(Debug, Serialize)]
pub struct ClassReport {
    pub name: String,
    pub depth: Option<u16>,
    pub reliability: Option<f64>,
    pub files: u64,
    #[serde(flatten)]
    pub coverage: Coverage,
}

fn names(map: &ClusterMap, servers: &[ServerId]) -> Vec<String> {
    servers.iter().map(|&server| map.name(server)).collect()
}

/// The greatest depth that has files, or else the greatest that has been mounted.
fn deepest(map: &ClusterMap, status: &Status) -> u16 {
    let in_use =
        status.files.iter().filter(|(_, files)| **files > 0).map(|(class, _)| class.min_copies());
    let mounted = || map.classes.keys().map(|class| class.min_copies()).max();
    in_use.max().or_else(mounted).unwrap_or(USUAL_DEPTH).min(map.layout.max_depth())
}

impl Report {
    /// From the leader's word alone. [`Self::with_survey`] may find more.
    pub fn new(map: &ClusterMap, status: &Status) -> Self {
        Self::build(map, status, None)
    }

    pub fn with_survey(map: &ClusterMap, status: &Status, survey: &Survey) -> Self {
        Self::build(map, status, Some(survey))
    }

    fn build(map: &ClusterMap, status: &Status, survey: Option<&Survey>) -> Self {
        let files = |class| status.files.get(&class).copied().unwrap_or(0);
        let describe = |&class: &Class| {
            let (depth, reliability) = class.parts();
            ClassReport {
                name: class.to_string(),
                depth,
                reliability,
                files: files(class),
                coverage: map.coverage(class),
            }
        };
        let mut report = Self {
            healthy: false,
            epoch: map.epoch.0,
            leader: map.name(status.leader),
            voters: names(map, &status.voters),
            failures_tolerated: margin::failures_tolerated(map, status, survey),
            rings: map.layout.rings.iter().map(|ring| names(map, ring)).collect(),
            servers: map.servers.keys().map(|&id| ServerReport::new(map, status, id)).collect(),
            classes: map.classes.keys().map(describe).collect(),
            inodes: status.inodes,
            mounts: status.sessions,
            problems: Vec::new(),
            warnings: Vec::new(),
        };
        report.problems = findings::problems(&report, map, status, survey);
        report.warnings = findings::warnings(&report, map, status, survey);
        if let Some(survey) = survey {
            survey.add_findings(map, &mut report.problems, &mut report.warnings);
        }
        report.healthy = report.problems.is_empty();
        report
    }
}

impl ServerReport {
    fn new(map: &ClusterMap, status: &Status, id: ServerId) -> Self {
        let server = &map.servers[&id];
        let metrics = status.vitals.get(&id).cloned().unwrap_or_default();
        let state = match server.health {
            Health::Down => State::Down,
            Health::Bridged => State::Bridged,
            Health::Up(_) if !status.serving.contains(&id) => State::Silent,
            Health::Up(_) if map.chains().any(|(_, chain)| chain.joining == Some(id)) => {
                State::CatchingUp
            }
            Health::Up(_) => State::Up,
        };
        let role = match status.voters.contains(&id) {
            _ if id == status.leader => RaftRole::Leader,
            true => RaftRole::Voter,
            false => RaftRole::NonVoter,
        };
        let ring: Vec<_> = map.layout.walk(id).skip(1).collect();
        let predecessors =
            ring.iter().rev().take(usize::from(deepest(map, status)).saturating_sub(1));
        let hot = |hot: &crate::wire::demand::HotBlock| HotReport {
            inode: hot.key.ino.0,
            block: hot.key.index.0,
            level: hot.level,
            holders: names(map, &hot.holders),
        };
        Self {
            name: server.spec.name.clone(),
            address: server.spec.address.clone(),
            zone: server.spec.zone.clone(),
            weight: server.spec.weight,
            witness: server.spec.witness,
            state,
            role,
            full: server.full,
            mirrors: predecessors.map(|&server| map.name(server)).collect(),
            blocks: metrics.space.blocks,
            stored_bytes: metrics.space.stored_bytes,
            free_bytes: metrics.space.free_bytes,
            total_bytes: metrics.space.total_bytes,
            repair: metrics.repair,
            hot_blocks: metrics.load.hot_blocks.iter().map(hot).collect(),
            hot_bytes: metrics.load.held_bytes,
        }
    }
}
