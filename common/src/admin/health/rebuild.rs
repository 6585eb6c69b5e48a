//! Whether the other servers could take over the copies of one that stays down.

use std::collections::BTreeMap;

use super::{Finding, names};
use crate::cluster::ids::ServerId;
use crate::cluster::map::{Chain, ClusterMap};
use crate::cluster::placement::ChainId;
use crate::util::units::format_size;
use crate::wire::cluster::Status;

/// More would bury the advice.
const NAMED_SERVERS: usize = 5;

/// A server whose volume would not hold what it is to get.
#[derive(Clone, Copy)]
struct Shortfall {
    server: ServerId,
    needed_bytes: u64,
    room_bytes: u64,
}

/// It is an estimate, which takes every chain that has files to hold as much as any other.
pub(super) fn warning(map: &ClusterMap, status: &Status) -> Option<Finding> {
    let has_files = |id: &ChainId| status.files.get(&id.class).is_some_and(|&files| files > 0);
    let chains: Vec<_> = map.chains().filter(|(id, _)| has_files(id)).collect();
    let bytes_per_copy = bytes_per_copy(status, &chains)?;
    let shortfalls: BTreeMap<_, _> = stand_ins(map, &chains)
        .into_iter()
        .filter_map(|(lost, gains)| Some((lost, shortfall(status, &gains, bytes_per_copy)?)))
        .collect();
    let worst = *shortfalls.values().max_by_key(|it| it.needed_bytes - it.room_bytes)?;
    let lost: Vec<_> = shortfalls.into_keys().collect();
    let mut list = names(map, &lost[..lost.len().min(NAMED_SERVERS)]).join(" or ");
    if lost.len() > NAMED_SERVERS {
        list += &format!(" or {} others", lost.len() - NAMED_SERVERS);
    }
    Some(Finding {
        what: format!(
            "rebuilding the copies of {list} would not fit: {} would need about {}, and can spare {}",
            map.name(worst.server),
            format_size(worst.needed_bytes),
            format_size(worst.room_bytes)
        ),
        next: "delete files, or run `ringfs ring add`; otherwise some data has too few copies \
               until a failed server returns or is replaced"
            .into(),
    })
}

fn bytes_per_copy(status: &Status, chains: &[(ChainId, &Chain)]) -> Option<f64> {
    let serving = status.vitals.iter().filter(|(id, _)| status.serving.contains(id));
    let stored: f64 = serving.map(|(_, metrics)| metrics.space.stored_bytes as f64).sum();
    let members = chains.iter().flat_map(|(_, chain)| &chain.current);
    let copies = members.filter(|id| status.serving.contains(id)).count();
    (copies > 0).then(|| stored / copies as f64)
}

/// For each server: how many chains each other one has yet to join, if that server is bridged.
fn stand_ins(
    map: &ClusterMap,
    chains: &[(ChainId, &Chain)],
) -> BTreeMap<ServerId, BTreeMap<ServerId, u32>> {
    let mut gains = BTreeMap::<_, BTreeMap<_, u32>>::new();
    for &(id, chain) in chains {
        let placed = map.placed(id, |_| true);
        for &lost in &placed {
            let wanted = map.placed(id, |server| server != lost && !map.is_bridged(server));
            let is_new =
                |server: &ServerId| !placed.contains(server) && !chain.current.contains(server);
            // The last is the one that comes in for `lost`, and not for another that is bridged.
            if let Some(stand_in) = wanted.last().copied().filter(is_new) {
                *gains.entry(lost).or_default().entry(stand_in).or_default() += 1;
            }
        }
    }
    gains
}

fn shortfall(
    status: &Status,
    gains: &BTreeMap<ServerId, u32>,
    bytes_per_copy: f64,
) -> Option<Shortfall> {
    let mut volumes = BTreeMap::new();
    for (&server, &copies) in gains {
        let Some(space) = status.vitals.get(&server).map(|metrics| metrics.space) else { continue };
        let empty = Shortfall { server, needed_bytes: 0, room_bytes: space.room_for_copies() };
        volumes.entry(space.volume).or_insert(empty).needed_bytes +=
            (f64::from(copies) * bytes_per_copy) as u64;
    }
    let short = volumes.into_values().filter(|it| it.needed_bytes > it.room_bytes);
    short.max_by_key(|it| it.needed_bytes - it.room_bytes)
}
