//! What can be said of a cluster that has no leader, and how to get one back.

use std::collections::BTreeMap;

use futures::future::join_all;
use serde::Serialize;

use super::{Finding, NoticeReport, RaftRole, Survey, names};
use crate::admin::connection::{Connection, PROBE_TIMEOUT};
use crate::cluster::ids::{Epoch, ServerId};
use crate::cluster::map::ClusterMap;
use crate::net::roll_call::RollCall;
use crate::wire::cluster::WatchMap;
use crate::wire::notice::GetNotices;

/// By the newest map that any server which answers has.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct OutageReport {
    pub epoch: u64,
    /// Empty if no server that answers can tell.
    pub voters: Vec<String>,
    pub rings: Vec<Vec<String>>,
    pub servers: Vec<OutageServer>,
    pub problems: Vec<Finding>,
    pub warnings: Vec<Finding>,
    pub notices: Vec<NoticeReport>,
}

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct OutageServer {
    pub name: String,
    pub address: String,
    pub witness: bool,
    pub state: OutageState,
    /// Absent if the voters are not known.
    pub role: Option<RaftRole>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum OutageState {
    /// It answers, and serves nothing until there is a leader.
    Waiting,
    Unreachable,
}

impl Connection {
    /// `None` if no server that answers has a map or a notice, as before a cluster's first start.
    pub async fn outage_report(&self) -> Option<OutageReport> {
        loop {
            let servers = self.client.network().servers();
            let ask = async |&server: &ServerId| {
                let newer = WatchMap { after: Epoch(0) };
                let (map, notices) =
                    tokio::join!(self.probe(server, &newer), self.probe(server, &GetNotices));
                map.into_iter().flatten().for_each(|map| self.client.offer_map(map));
                (server, notices)
            };
            let (roll, notices) = tokio::join!(
                RollCall::take(&self.client, PROBE_TIMEOUT),
                join_all(servers.iter().map(ask))
            );
            // The map may name servers that the configuration file does not.
            if self.client.network().servers() == servers {
                let survey = Survey::new(notices.into_iter().collect(), BTreeMap::new());
                let map = self.client.map();
                let report = OutageReport::new(&map, &roll, &survey);
                return (map.epoch > Epoch(0) || !report.notices.is_empty()).then_some(report);
            }
        }
    }
}

impl OutageReport {
    pub(super) fn new(map: &ClusterMap, roll: &RollCall, survey: &Survey) -> Self {
        let voters = roll.voters();
        let servers = map.servers.iter().map(|(&id, server)| {
            let votes = roll.can_vote(id) || voters.contains(&id) && !roll.answers(id);
            let role = if votes { RaftRole::Voter } else { RaftRole::NonVoter };
            OutageServer {
                name: server.spec.name.clone(),
                address: server.spec.address.clone(),
                witness: server.spec.witness,
                state: if roll.answers(id) {
                    OutageState::Waiting
                } else {
                    OutageState::Unreachable
                },
                role: (!voters.is_empty()).then_some(role),
            }
        });
        let (mut problems, mut warnings) = (Vec::new(), Vec::new());
        if map.epoch > Epoch(0) {
            problems = next_steps(map, roll);
        }
        survey.add_findings(map, &mut problems, &mut warnings);
        Self {
            epoch: map.epoch.0,
            voters: names(map, voters),
            rings: map.layout.rings.iter().map(|ring| names(map, ring)).collect(),
            servers: servers.collect(),
            problems,
            warnings,
            notices: survey.notices(map),
        }
    }
}

fn next_steps(map: &ClusterMap, roll: &RollCall) -> Vec<Finding> {
    let list = |servers: &[ServerId]| names(map, servers).join(", ");
    let silent: Vec<_> = map.servers.keys().copied().filter(|&id| !roll.answers(id)).collect();
    let start = format!(
        "run `ringfs server NAME.toml --data PATH` for {}, each with the folder that it had, and \
         check their network; that loses nothing",
        list(&silent)
    );
    if roll.has_leader() {
        return vec![Finding {
            what: "the servers hear a leader, and this machine does not".into(),
            next: "run this again, and if it stays so let UDP through to every server".into(),
        }];
    }
    let (voters, lacking) = (roll.voters(), roll.votes_lacking());
    // Servers of protocol 1 cannot say who votes.
    if lacking == 0 || silent.is_empty() && roll.views.values().all(Option::is_none) {
        let check = "check that the servers reach each other, and read their logs";
        return vec![Finding {
            what: "a majority of the voters answers, and has no leader".into(),
            next: if silent.is_empty() { check.into() } else { format!("{start}. Then {check}") },
        }];
    }

    let absent: Vec<_> = voters.iter().copied().filter(|&id| !roll.can_vote(id)).collect();
    let what = match voters {
        [] => "no server that answers can tell who votes".into(),
        _ => format!("a majority needs {lacking} more of the voters {}", list(&absent)),
    };
    let blank: Vec<_> = absent.iter().copied().filter(|&id| roll.answers(id)).collect();
    let mut steps = Vec::from_iter((!silent.is_empty()).then_some(start));
    if !blank.is_empty() {
        steps.push(format!(
            "if {} has not got the data folder that it voted with, give that back",
            list(&blank)
        ));
    }
    if steps.is_empty() {
        steps.push("check that each server has the data folder that it had".into());
    }
    let recovery = Finding {
        what: "if they are gone for good, the namespace must be recovered".into(),
        next: recovery(map, roll, &silent),
    };
    vec![Finding { what, next: steps.join("; ") }, recovery]
}

fn recovery(map: &ClusterMap, roll: &RollCall, silent: &[ServerId]) -> String {
    let lost: String = silent.iter().flat_map(|&id| [" --lost ".into(), map.name(id)]).collect();
    let command = match roll.newest_voter().map(|voter| map.name(voter)) {
        _ if roll.views.values().any(Option::is_none) => format!(
            "`ringfs metadata recover NAME.toml --data PATH{lost}` on the one where \
             `ringfs metadata inspect` shows the highest term and index"
        ),
        Some(name) => {
            format!("`ringfs metadata recover {name}.toml --data PATH{lost}` on {name}")
        }
        None => format!("`ringfs metadata restore BACKUP NAME.toml --data PATH{lost}` on one"),
    };
    format!(
        "only then: unmount every client, stop the servers that run, run {command}, and start them \
         again (docs/recovery.md says what that loses)"
    )
}
