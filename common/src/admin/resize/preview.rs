//! What a change will move, and what the administrator should know before agreeing to it.

use serde::Serialize;

use super::error::ResizeError;
use super::file_counts::{files_by_depth, main_depth};
use crate::cluster::ids::ServerId;
use crate::cluster::layout::{Member, Movement};
use crate::cluster::map::ClusterMap;
use crate::cluster::placement::SLOTS;
use crate::wire::cluster::Status;

/// Past this multiple of its fair share, a disk wastes a noticeable part of the others.
const UNEVEN_FILL: f64 = 1.2;

/// Bytes are estimates: they take every chain to hold as much as any other.
#[derive(Clone, Debug, Serialize)]
pub struct Preview {
    pub rings_before: Vec<Vec<String>>,
    pub rings_after: Vec<Vec<String>>,
    /// The part of all stored data that is copied.
    pub moved_share: f64,
    pub moved_bytes: u64,
    /// The depth that the servers' shares are given for.
    pub depth: u16,
    pub servers: Vec<ServerPreview>,
    pub warnings: Vec<Warning>,
}

#[derive(Clone, Debug, Serialize)]
pub struct ServerPreview {
    pub name: String,
    pub zone: Option<String>,
    pub weight: u32,
    /// Of all stored data, mirrors included.
    pub share_before: f64,
    pub share_after: f64,
    pub gained_bytes: u64,
    pub dropped_bytes: u64,
    /// Known only while the server is up.
    pub free_bytes: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, thiserror::Error)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Warning {
    #[error("{} will share a chain, and are in one zone, {zone}", servers.join(" and "))]
    SharedZone { zone: String, servers: Vec<String> },
    #[error(
        "{server} will hold {times:.1} times its weight's share, and fill first; `ringfs ring \
         reshape --dry-run` shows whether moving more would help"
    )]
    Uneven { server: String, times: f64 },
    #[error(
        "with {servers} to vote, service may pause in failures that depth {depth} survives; add \
         {lacking} with `ringfs ring add --witness NAME=HOST:PORT`"
    )]
    FewVoters { servers: usize, depth: u16, lacking: usize },
    #[error("{server} is down, so the move may wait until it returns or is removed")]
    Down { server: String },
}

impl Preview {
    /// The maps hold only the classes that have files.
    pub(super) fn new(
        now: &ClusterMap,
        next: &ClusterMap,
        status: &Status,
        leavers: &[ServerId],
    ) -> Self {
        let depth = main_depth(status).min(next.layout.max_depth());
        let mut movement = Movement::default();
        now.chains().for_each(|(id, chain)| movement.count(&chain.current, &next.wanted(id)));
        if now.classes.is_empty() {
            movement = Movement::between(&now.layout, &next.layout, depth);
        }
        let bytes_per_copy = bytes_per_copy(now, status);
        let bytes = |copies: usize| (copies as f64 * bytes_per_copy) as u64;
        let describe = |Member { id, zone, weight }| ServerPreview {
            name: next.name(id),
            zone,
            weight,
            share_before: share(now, id, depth),
            share_after: share(next, id, depth),
            gained_bytes: movement.gained.get(&id).copied().map_or(0, bytes),
            dropped_bytes: movement.dropped.get(&id).copied().map_or(0, bytes),
            free_bytes: status
                .vitals
                .get(&id)
                .filter(|_| now.is_up(id))
                .map(|v| v.space.free_bytes),
        };
        Self {
            rings_before: now.layout.rings.iter().map(|ring| names(now, ring)).collect(),
            rings_after: next.layout.rings.iter().map(|ring| names(next, ring)).collect(),
            moved_share: movement.share(),
            moved_bytes: bytes(movement.copies()),
            depth,
            servers: Member::all_in(next).into_iter().map(describe).collect(),
            warnings: warnings(next, status, depth, leavers),
        }
    }

    /// A move that fills a disk would never finish, and would make writes fail meanwhile.
    pub(super) fn check_room(&self) -> Result<(), ResizeError> {
        for server in &self.servers {
            let needed_bytes = server.gained_bytes.saturating_sub(server.dropped_bytes);
            if let Some(free_bytes) = server.free_bytes.filter(|&free| free < needed_bytes) {
                let server = server.name.clone();
                return Err(ResizeError::NoRoom { server, needed_bytes, free_bytes });
            }
        }
        Ok(())
    }
}

fn names(map: &ClusterMap, servers: &[ServerId]) -> Vec<String> {
    servers.iter().map(|&id| map.name(id)).collect()
}

fn share(map: &ClusterMap, server: ServerId, depth: u16) -> f64 {
    let depth = depth.min(map.layout.max_depth());
    map.layout.copies_on(server, depth) as f64 / f64::from(SLOTS) / f64::from(depth)
}

/// The mean size of one chain's blocks on one server that is up.
fn bytes_per_copy(map: &ClusterMap, status: &Status) -> f64 {
    let is_counted = |id: &ServerId| map.is_up(*id) && status.vitals.contains_key(id);
    let counted = status.vitals.iter().filter(|(id, _)| is_counted(id));
    let stored: f64 = counted.map(|(_, metrics)| metrics.space.stored_bytes as f64).sum();
    let copies = map.chains().flat_map(|(_, chain)| &chain.current).filter(|id| is_counted(id));
    match copies.count() {
        0 => 0.0,
        copies => stored / copies as f64,
    }
}

fn warnings(next: &ClusterMap, status: &Status, depth: u16, leavers: &[ServerId]) -> Vec<Warning> {
    let mut warnings = Vec::new();
    for shared in next.layout.shared_zones(next, depth) {
        let servers = names(next, &shared.servers);
        warnings.push(Warning::SharedZone { zone: shared.zone, servers });
    }

    let weight = |id| f64::from(next.servers[&id].spec.weight);
    let total_weight: f64 = next.layout.servers().map(weight).sum();
    let fills =
        next.layout.servers().map(|id| (id, share(next, id, depth) * total_weight / weight(id)));
    if let Some((id, times)) = fills.max_by(|a, b| a.1.total_cmp(&b.1))
        && times > UNEVEN_FILL
    {
        warnings.push(Warning::Uneven { server: next.name(id), times });
    }

    let servers = next.servers.len() - leavers.len();
    let deepest = files_by_depth(status).into_keys().max().unwrap_or(depth);
    let lacking = crate::admin::reliability::voters_for(deepest.into()).saturating_sub(servers);
    if lacking > 0 {
        warnings.push(Warning::FewVoters { servers, depth: deepest, lacking });
    }

    let has_failed = |id: &ServerId| !next.is_up(*id) && next.servers[id].disk.is_some();
    let down = next.layout.servers().filter(has_failed);
    warnings.extend(down.map(|id| Warning::Down { server: next.name(id) }));
    warnings
}
