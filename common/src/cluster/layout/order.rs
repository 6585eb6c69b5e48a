//! Which servers form each ring, and in what order, so that a chain's members are in different zones.

use std::cmp::Reverse;

use super::homes::spread;
use super::members::{LayoutError, Members};
use crate::cluster::ids::ServerId;

/// Servers this close share a chain at depth 5 or less.
const MAX_DISTANCE: usize = 4;
/// A clash outweighs all possible clashes at the next greater distance: there are under 2¹⁰.
const CLASH_BITS: usize = 10;

/// ⌊servers / ring_size⌋ rings, with the remaining servers spread over them. One ring by default.
pub fn ring_sizes(servers: usize, ring_size: Option<usize>) -> Result<Vec<usize>, LayoutError> {
    let ring_size = ring_size.unwrap_or(servers);
    if servers == 0 {
        return Err(LayoutError::NoServers);
    }
    if !(1..=servers).contains(&ring_size) {
        return Err(LayoutError::BadRingSize { ring_size, servers });
    }
    let rings = servers / ring_size;
    Ok((0..rings).map(|ring| (servers + ring) / rings).collect())
}

/// A server, with its zone as a number that is quick to compare.
#[derive(Clone, Copy)]
struct ZonedServer {
    server: ServerId,
    zone: ServerId,
}

impl ZonedServer {
    fn new(server: ServerId, members: &Members) -> Self {
        let zone = &members[&server].zone;
        let first = members.values().find(|other| zone.is_some() && other.zone == *zone);
        Self { server, zone: first.map_or(server, |member| member.id) }
    }
}

/// Cuts `servers` into rings of `sizes`, and departs from their order only to part zones.
pub(super) fn arrange(
    servers: &[ServerId],
    sizes: &[usize],
    members: &Members,
) -> Vec<Vec<ServerId>> {
    let zoned: Vec<_> = servers.iter().map(|&server| ZonedServer::new(server, members)).collect();
    let mut rest = zoned.iter().copied();
    let in_order = sizes.iter().map(|&size| rest.by_ref().take(size).collect()).collect();
    // Swaps alone can stall, so they also get starts that are already well mixed.
    let dealt = dealt(&zoned, sizes);
    let mixed = [spaced, alternated].map(|mix| dealt.iter().map(|ring| mix(ring)).collect());
    let total = |rings: &Vec<Vec<ZonedServer>>| rings.iter().map(|ring| clashes(ring)).sum::<u64>();
    let starts = [in_order].into_iter().chain(mixed);
    let best = starts.map(improved).min_by_key(total).unwrap_or_default();
    best.iter().map(|ring| ring.iter().map(|entry| entry.server).collect()).collect()
}

/// Each way to put `server` in one of the smallest rings, as far from its own zone as it can be. The
/// first follows the last server of the nearest weight, whose mirrors suit its disk.
pub(super) fn insertions(
    rings: &[Vec<ServerId>],
    server: ServerId,
    members: &Members,
) -> Vec<Vec<Vec<ServerId>>> {
    let smallest = rings.iter().map(Vec::len).min().unwrap_or(0);
    let mut places = Vec::new();
    for (number, ring) in rings.iter().enumerate().filter(|(_, ring)| ring.len() == smallest) {
        let zoned: Vec<_> = ring.iter().map(|&id| ZonedServer::new(id, members)).collect();
        for (before, predecessor) in ring.iter().enumerate() {
            let mut grown = zoned.clone();
            grown.insert(before + 1, ZonedServer::new(server, members));
            let added = clashes(&grown) as i64 - clashes(&zoned) as i64;
            let mismatch = members[predecessor].weight.abs_diff(members[&server].weight);
            places.push((added, mismatch, number, Reverse(before + 1)));
        }
    }
    places.sort();
    let fewest_clashes = places.chunk_by(|a, b| a.0 == b.0).next().unwrap_or_default();
    let insert = |&(_, _, number, Reverse(at)): &(_, _, usize, _)| {
        let mut rings = rings.to_vec();
        rings[number].insert(at, server);
        rings
    };
    fewest_clashes.iter().map(insert).collect()
}

/// Deals each zone out over the rings. Within a ring, a zone's servers are together.
fn dealt(zoned: &[ZonedServer], sizes: &[usize]) -> Vec<Vec<ZonedServer>> {
    let mut by_zone = zoned.to_vec();
    by_zone.sort_by_cached_key(|entry| {
        (Reverse(zoned.iter().filter(|other| other.zone == entry.zone).count()), entry.zone)
    });
    let mut rings = vec![Vec::new(); sizes.len()];
    let turns = spread(&sizes.iter().copied().enumerate().collect::<Vec<_>>());
    for (entry, ring) in by_zone.into_iter().zip(turns) {
        rings[ring].push(entry);
    }
    rings
}

fn zones_of(ring: &[ZonedServer]) -> Vec<&[ZonedServer]> {
    ring.chunk_by(|a, b| a.zone == b.zone).collect()
}

/// Each zone evenly round the ring. A zone of nearly half can still be its own neighbour.
fn spaced(ring: &[ZonedServer]) -> Vec<ZonedServer> {
    let mut zones: Vec<_> = zones_of(ring).into_iter().map(<[_]>::iter).collect();
    let counts: Vec<_> = zones.iter().map(ExactSizeIterator::len).enumerate().collect();
    spread(&counts).into_iter().filter_map(|zone| zones[zone].next().copied()).collect()
}

/// The other zones dealt into the gaps of the largest. No neighbours share a zone, unless the
/// largest has more than half of the ring.
fn alternated(ring: &[ZonedServer]) -> Vec<ZonedServer> {
    let mut zones = zones_of(ring);
    zones.sort_by_key(|zone| Reverse(zone.len()));
    let (gaps, by_size) = (zones.first().map_or(0, |zone| zone.len()), zones.concat());
    (0..gaps).flat_map(|gap| by_size[gap..].iter().step_by(gaps).copied()).collect()
}

/// Swaps pairs of servers for as long as that helps.
fn improved(mut rings: Vec<Vec<ZonedServer>>) -> Vec<Vec<ZonedServer>> {
    let places: Vec<_> = (rings.iter().enumerate())
        .flat_map(|(number, ring)| (0..ring.len()).map(move |at| (number, at)))
        .collect();
    let mut is_improving = true;
    while std::mem::take(&mut is_improving) {
        for &a in &places {
            for &b in places.iter().rev() {
                if clashes_at(&rings[a.0], a.1) == 0 {
                    break;
                }
                is_improving |= swap_if_better(&mut rings, a, b);
            }
        }
    }
    rings
}

fn swap_if_better(rings: &mut [Vec<ZonedServer>], a: (usize, usize), b: (usize, usize)) -> bool {
    let cost =
        |rings: &[Vec<ZonedServer>]| clashes_at(&rings[a.0], a.1) + clashes_at(&rings[b.0], b.1);
    let (before, first, second) = (cost(rings), rings[a.0][a.1], rings[b.0][b.1]);
    (rings[a.0][a.1], rings[b.0][b.1]) = (second, first);
    let is_better = cost(rings) < before;
    if !is_better {
        (rings[a.0][a.1], rings[b.0][b.1]) = (first, second);
    }
    is_better
}

fn clashes(ring: &[ZonedServer]) -> u64 {
    (0..ring.len()).map(|at| clashes_at(ring, at)).sum()
}

/// The servers of the same zone near this one, each weighted by how near.
fn clashes_at(ring: &[ZonedServer], at: usize) -> u64 {
    let len = ring.len();
    let clash = |other: usize| u64::from(ring[other % len].zone == ring[at].zone);
    let at_distance = |distance: usize| {
        (clash(at + distance) + clash(at + len - distance))
            << (CLASH_BITS * (MAX_DISTANCE - distance))
    };
    (1..=MAX_DISTANCE.min(len - 1)).map(at_distance).sum()
}
