use std::collections::BTreeSet;
use std::time::Duration;

use ringfs_common::cluster::ids::{DiskId, Generation, Incarnation, Ino, Sequence};
use ringfs_common::cluster::map::{ClusterMap, Health};
use ringfs_common::cluster::placement::Class;
use ringfs_common::wire::namespace::{Renew, SESSION_TIMEOUT};

use super::voters::next_voters;
use super::zones::Zones;
use super::*;
use crate::metadata::namespace::{Truncation, TruncationPurpose, WriteSet};
use crate::metadata::tests::cluster::first_map;

const SESSION: SessionId = SessionId(1);
const LIVE: &[(SessionId, Access)] = &[(SESSION, Access::ReadWrite)];
const FILE: Ino = Ino(9);

fn map_with_down(storing: u16, witnesses: u16, down: &[u16]) -> ClusterMap {
    let mut map = first_map(storing, witnesses);
    for (id, server) in &mut map.servers {
        server.disk = Some(DiskId(1));
        if !down.contains(&id.0) {
            server.health = Health::Up(Incarnation(1));
        }
    }
    map
}

/// From voters 0 to 4, led by 0.
fn next(map: &ClusterMap, gone: &[u16]) -> Option<Vec<u16>> {
    let voters: BTreeSet<_> = (0..5).map(node).collect();
    let next = next_voters(map, &voters, node(0), |server| gone.contains(&server.0), |_| true)?;
    Some(next.iter().map(|node| node.server().0).collect())
}

#[test]
fn a_voter_is_replaced_only_after_its_grace_and_only_by_a_live_server() {
    assert_eq!(next(&map_with_down(6, 0, &[2]), &[]), None);
    assert_eq!(next(&map_with_down(6, 0, &[2, 3]), &[3]), Some(vec![0, 1, 2, 4, 5]));
    assert_eq!(next(&map_with_down(6, 0, &[2, 5]), &[2]), None);
    assert_eq!(next(&map_with_down(5, 0, &[2]), &[2]), None);
}

#[test]
fn a_witness_takes_the_vote_of_a_storing_server_other_than_the_leader() {
    assert_eq!(next(&map_with_down(6, 1, &[]), &[]), Some(vec![0, 2, 3, 4, 6]));
}

#[test]
fn a_removed_server_loses_its_vote_at_once() {
    for (servers, expected) in [(5, vec![0, 1, 2, 4]), (6, vec![0, 1, 2, 4, 5])] {
        let mut map = map_with_down(servers, 0, &[]);
        map.servers.remove(&ServerId(3));
        assert_eq!(next(&map, &[]), Some(expected));
    }
}

/// A letter is a zone, and a digit a host whose servers have none.
fn placed(places: &str, down: &[u16]) -> ClusterMap {
    let mut map = map_with_down(places.len() as u16, 0, down);
    for ((id, server), place) in map.servers.iter_mut().zip(places.chars()) {
        match place.is_ascii_digit() {
            true => server.spec.address = format!("10.0.0.{place}:{}", 7400 + id.0),
            false => server.spec.zone = Some(place.into()),
        }
    }
    map
}

fn node(id: u16) -> NodeId {
    NodeId::new(ServerId(id), DiskId(1))
}

#[test]
fn voters_spread_over_zones_and_hosts_at_first_and_later_and_then_stay() {
    for places in ["aaabbbccc", "111222333"] {
        let map = placed(places, &[]);
        let first = first_voters(&map, node(0), (1..9).map(node).collect());
        assert_eq!(first, [0, 1, 3, 4, 6].map(node).into());
        let step = |voters: &BTreeSet<NodeId>, is_settled| {
            next_voters(&map, voters, node(0), |_| false, |_| is_settled)
        };
        let crowded = (0..5).map(node).collect();
        assert_eq!(step(&crowded, false), None);
        let spread = step(&crowded, true).unwrap();
        assert_eq!(spread, [0, 2, 3, 4, 6].map(node).into());
        assert_eq!((step(&spread, true), step(&first, true)), (None, None));
    }
    assert_eq!(next(&placed("aabbcabc", &[4]), &[4]), Some(vec![0, 1, 2, 3, 7]));
}

#[test]
fn a_zone_that_no_majority_can_spare_is_named_unless_it_is_the_whole_cluster() {
    let warning = |places: &str| {
        let voters: Vec<_> = (0..places.len() as u16).map(ServerId).collect();
        Zones::of(&placed(places, &[])).warning(&voters).map(|notice| notice.what)
    };
    assert!(warning("aaabc").unwrap().starts_with("zone \"a\" has 3 of the 5"));
    assert!(warning("1123").unwrap().starts_with("host \"10.0.0.1\" has 2 of the 4"));
    for fine in ["aabbc", "11111", "aaa", "12", "1"] {
        assert_eq!(warning(fine), None, "{fine}");
    }
}

fn list_nothing(sessions: &mut SessionTracker, round: u64) -> Result<(), Error> {
    let renew = Renew { session: SESSION, round: Sequence(round), open: vec![] };
    sessions.renew(&renew, Instant::now()).map(drop)
}

#[test]
fn a_list_is_trusted_from_the_second_round_and_an_open_outlives_its_own_round() {
    let mut sessions = SessionTracker::new(LIVE, Instant::now());
    for _repeat in 0..2 {
        list_nothing(&mut sessions, 5).unwrap();
        assert_eq!(sessions.mark_for_removal(LIVE, &[FILE]), []);
    }
    sessions.open(SESSION, Sequence(6), (FILE, Generation(0)), true, Instant::now()).unwrap();
    list_nothing(&mut sessions, 6).unwrap();
    assert_eq!(sessions.mark_for_removal(LIVE, &[FILE, Ino(10)]), [Ino(10)]);
    list_nothing(&mut sessions, 7).unwrap();
    assert_eq!(sessions.mark_for_removal(LIVE, &[FILE]), [FILE]);
    assert!(sessions.is_being_removed(FILE));
}

#[test]
fn a_session_expires_only_for_silence_of_its_own_and_is_not_renewed_meanwhile() {
    let (elected, stall) = (Instant::now(), Duration::from_secs(30));
    let mut sessions = SessionTracker::new(LIVE, elected);
    sessions.discount_pause(elected, elected + stall);
    assert_eq!(sessions.start_expiring(elected + stall + SESSION_TIMEOUT / 2), []);
    assert_eq!(sessions.start_expiring(elected + stall + SESSION_TIMEOUT), [SESSION]);
    assert_eq!(list_nothing(&mut sessions, 1), Err(Error::NotReady));
}

#[test]
fn a_truncate_waits_for_an_open_that_has_yet_to_reach_the_write_set() {
    let mut sessions = SessionTracker::new(LIVE, Instant::now());
    let empty = WriteSet { since: 0, settled: Default::default(), recent: Default::default() };
    let sets = [(SESSION, empty)].into();
    let truncation = Truncation {
        class: Class::Depth(2),
        generation: Generation(1),
        size: 0,
        highest_size: 1,
        by: None,
        former_class: None,
        purpose: TruncationPurpose::Truncate,
    };
    assert_eq!(sessions.late_writers(LIVE, &sets, FILE, &truncation), []);
    sessions.open(SESSION, Sequence(1), (FILE, Generation(0)), true, Instant::now()).unwrap();
    assert_eq!(sessions.late_writers(LIVE, &sets, FILE, &truncation), [SESSION]);
}
