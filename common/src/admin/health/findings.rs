//! What is wrong with a cluster, each with the next thing to do.

use serde::Serialize;

use super::{Report, State, Survey, deepest, names, rebuild};
use crate::cluster::map::ClusterMap;
use crate::wire::cluster::Status;

const WAIT: &str = "it repairs itself; follow it with `ringfs status --wait-healthy 3600`";
const MAKE_ROOM: &str = "make room: delete files, or run `ringfs ring add`";

#[derive(Debug, Serialize)]
pub struct Finding {
    pub what: String,
    pub next: String,
}

impl std::fmt::Display for Finding {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{}: {}", self.what, self.next)
    }
}

fn finding(what: String, next: impl Into<String>) -> Finding {
    Finding { what, next: next.into() }
}

/// A cluster with fewer than 2m−1 voters keeps its data through m−1 failures, but may pause.
pub fn quorum_warning(map: &ClusterMap, depth: u16) -> Option<Finding> {
    let (servers, needed) = (map.servers.len(), (2 * usize::from(depth)).saturating_sub(1));
    let lacking = needed.checked_sub(servers).filter(|&lacking| lacking > 0)?;
    let what = format!(
        "depth {depth} keeps data through {} failures, but with {servers} voters service pauses after {}",
        depth - 1,
        servers.div_ceil(2)
    );
    let next = format!(
        "add {lacking} more with `--witness NAME=HOST:PORT` (to `ringfs init` or `ringfs ring add`)"
    );
    Some(finding(what, next))
}

pub(super) fn problems(
    report: &Report,
    map: &ClusterMap,
    status: &Status,
    survey: Option<&Survey>,
) -> Vec<Finding> {
    let mut found = Vec::new();
    for (server, id) in report.servers.iter().zip(map.servers.keys()) {
        let name = &server.name;
        let cut_off_from: Vec<_> = status
            .vitals
            .iter()
            .filter(|(_, v)| v.unreachable.contains(id))
            .map(|(&from, _)| map.name(from))
            .collect();
        let is_serving = matches!(server.state, State::Up | State::CatchingUp);
        if !is_serving && survey.is_some_and(|survey| survey.explains_refusal(name)) {
            continue;
        }
        if let Some(refusal) = status.refusals.get(id) {
            found.push(finding(
                format!("server {name} runs, but is not admitted"),
                refusal.to_string(),
            ));
        } else if !is_serving {
            let unreached = if cut_off_from.is_empty() {
                String::new()
            } else {
                format!(" ({} cannot reach it)", cut_off_from.join(", "))
            };
            let next = format!(
                "run `ringfs server {name}.toml --data PATH` on its host and check its network, or if it is gone for good `ringfs ring remove {name}`"
            );
            found.push(finding(format!("server {name} is down{unreached}"), next));
        } else if survey.is_some_and(|survey| !survey.has_heard(*id)) {
            found.push(finding(
                format!("server {name} is up, but does not answer here, so its state is unknown"),
                format!("let UDP through from this machine to {}", server.address),
            ));
        } else if server.repair.blocks_unsettled > 0 {
            let blocks = server.repair.blocks_unsettled;
            found.push(finding(
                format!("server {name} has {blocks} blocks whose last write was interrupted"),
                WAIT,
            ));
        }
    }
    let are_all_up = map.servers.values().all(|server| server.is_up());
    let lacks_room =
        survey.is_some_and(Survey::has_paused_copying) || map.servers.values().any(|s| s.full);
    let next = match (are_all_up, lacks_room) {
        (true, _) if survey.is_some_and(Survey::has_disk_out_of_service) => {
            "see to the disk that is out of service"
        }
        (true, false) => WAIT,
        (true, true) => MAKE_ROOM,
        (false, false) => "bring back the servers that are down",
        (false, true) => "bring back the servers that are down, or make room on the others",
    };
    for class in &report.classes {
        let (name, coverage) = (&class.name, class.coverage);
        let share = |chains: usize| {
            format!("{}% of the data at {name}", (100 * chains).div_ceil(coverage.chains))
        };
        if coverage.unavailable > 0 && class.files > 0 {
            let next = format!("{next}; `ringfs affected` lists the files");
            found.push(finding(format!("{} cannot be reached", share(coverage.unavailable)), next));
        } else if coverage.below_depth > 0 {
            let next = format!("{next}; `ringfs affected --short` lists the files");
            found
                .push(finding(format!("{} has too few copies", share(coverage.below_depth)), next));
        } else if coverage.moving > 0 {
            let next = if lacks_room { MAKE_ROOM } else { WAIT };
            found.push(finding(format!("{} is moving", share(coverage.moving)), next));
        }
    }
    if found.is_empty() && status.voters.len() < map.wanted_voters() {
        let what =
            format!("{} of {} voters are in place", status.voters.len(), map.wanted_voters());
        found.push(finding(what, WAIT));
    }
    found
}

pub(super) fn warnings(
    report: &Report,
    map: &ClusterMap,
    status: &Status,
    survey: Option<&Survey>,
) -> Vec<Finding> {
    let depth = deepest(map, status);
    let mut found = Vec::from_iter(quorum_warning(map, depth));
    found.extend(rebuild::warning(map, status));
    for server in &report.servers {
        let name = &server.name;
        if server.full {
            found.push(finding(
                format!("server {name} is full"),
                "delete files, or run `ringfs ring add`",
            ));
        }
        if server.repair.checksum_errors > 0 {
            let what =
                format!("server {name} has met {} damaged pages", server.repair.checksum_errors);
            found.push(finding(what, "run `ringfs scrub --wait`, and consider replacing its disk"));
        }
        if !server.witness && !report.rings.iter().flatten().any(|member| member == name) {
            let next = format!("run `ringfs ring add {name}` or `ringfs ring remove {name}`");
            found.push(finding(format!("server {name} is in no ring"), next));
        }
    }
    let checked = survey.map(Survey::checked_losses).unwrap_or_default();
    for (class, &key) in report.classes.iter().zip(map.classes.keys()).filter(|(c, _)| c.files > 0)
    {
        if class.coverage.missing_target > 0 {
            let what = format!(
                "{} cannot be met for {} of {} chains",
                class.name, class.coverage.missing_target, class.coverage.chains
            );
            found.push(finding(
                what,
                "repair the unreliable servers, add servers, or mount with a higher --max-copies",
            ));
        }
        // Once a chain has been checked, its head tells of the files that still lack a block.
        let mut lost = map.chains().filter(|(id, chain)| id.class == key && chain.lost_data);
        if lost.any(|(id, _)| !checked.contains(&id)) {
            let what = format!("blocks at {} were given up with a disk", class.name);
            found.push(finding(
                what,
                "reading them gives EIO; `ringfs affected` lists the files to restore",
            ));
        }
    }
    for shared in map.layout.shared_zones(map, depth) {
        let what = format!(
            "{} share a chain and zone {}",
            names(map, &shared.servers).join(" and "),
            shared.zone
        );
        found.push(finding(what, "run `ringfs ring reshape`, or add servers in other zones"));
    }
    found
}
