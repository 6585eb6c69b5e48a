use proptest::prelude::*;

use super::*;
use crate::cluster::ids::{Incarnation, ServerId};
use crate::cluster::map::{ClusterMap, Health, MapChange, Margin, ServerSpec, SharedZone};
use crate::cluster::placement::{BlockSize, Class, SLOTS};

/// The blocks of a 1 GiB file.
const FILE_BLOCKS: usize = 1024;

fn weighted(weights: &[u32]) -> Vec<Member> {
    (0..)
        .zip(weights)
        .map(|(id, &weight)| Member { id: ServerId(id), zone: None, weight })
        .collect()
}

fn equal(count: usize) -> Vec<Member> {
    weighted(&vec![1; count])
}

/// One letter for each server.
fn zoned(zones: &str) -> Vec<Member> {
    let label = |(member, zone): (Member, char)| Member { zone: Some(zone.into()), ..member };
    equal(zones.len()).into_iter().zip(zones.chars()).map(label).collect()
}

fn ids(numbers: impl IntoIterator<Item = u16>) -> Vec<ServerId> {
    numbers.into_iter().map(ServerId).collect()
}

/// With every server up.
fn map_of(members: &[Member], layout: &Layout) -> ClusterMap {
    let spec = |member: &Member| ServerSpec {
        name: format!("s{}", member.id),
        address: format!("localhost:{}", member.id),
        zone: member.zone.clone(),
        weight: member.weight,
        witness: false,
    };
    let specs = members.iter().map(spec).collect();
    let mut map = ClusterMap::new(BlockSize::DEFAULT, specs, layout.clone());
    map.servers.values_mut().for_each(|server| server.health = Health::Up(Incarnation(1)));
    map
}

fn equal_neighbours(layout: &Layout) -> usize {
    let next = layout.homes.iter().cycle().skip(1);
    layout.homes.iter().zip(next).filter(|(a, b)| a == b).count()
}

/// Wherever a file starts, each server's part of it is within a tenth of even.
fn assert_spreads_evenly(layout: &Layout) {
    let servers = layout.servers().count();
    let fair = FILE_BLOCKS as f64 / servers as f64;
    let twice = layout.homes.repeat(2);
    for server in layout.servers() {
        let mut held = twice[..FILE_BLOCKS].iter().filter(|&&home| home == server).count();
        for start in 0..usize::from(SLOTS) {
            assert!((held as f64 - fair).abs() <= fair / 10.0, "{held} of {fair} on {servers}");
            held += usize::from(twice[start + FILE_BLOCKS] == server);
            held -= usize::from(twice[start] == server);
        }
    }
    if servers > 2 {
        assert_eq!(equal_neighbours(layout), 0, "with {servers} servers");
    }
}

/// The fullest disk's fill, where 1 is perfectly even.
fn worst_fill(layout: &Layout, members: &[Member], depth: u16) -> f64 {
    let total: u32 = members.iter().map(|member| member.weight).sum();
    let per_weight = f64::from(SLOTS * depth) / f64::from(total);
    let fill = |m: &Member| layout.copies_on(m.id, depth) as f64 / f64::from(m.weight) / per_weight;
    members.iter().map(fill).fold(0.0, f64::max)
}

#[test]
fn without_zones_rings_follow_the_given_order() {
    assert_eq!(Layout::design(&equal(5), None), Ok(Layout::even(vec![ids(0..5)])));
    let rings = |servers, size| Layout::design(&equal(servers), Some(size)).unwrap().rings;
    assert_eq!(rings(7, 2), [ids(0..2), ids(2..4), ids(4..7)]);
    assert_eq!(rings(11, 4), [ids(0..5), ids(5..11)]);
    assert_eq!(rings(5, 3), [ids(0..5)]);
}

#[test]
fn impossible_layouts_are_refused() {
    assert_eq!(Layout::design(&[], None), Err(LayoutError::NoServers));
    assert_eq!(Layout::design(&equal(257), None), Err(LayoutError::TooManyServers));
    assert_eq!(Layout::design(&weighted(&[1, 0]), None), Err(LayoutError::BadWeight(0)));
    for ring_size in [0, 4] {
        let refusal = LayoutError::BadRingSize { ring_size, servers: 3 };
        assert_eq!(Layout::design(&equal(3), Some(ring_size)), Err(refusal));
    }
    let layout = Layout::design(&equal(2), None).unwrap();
    assert_eq!(layout.without(&ids(0..2), &equal(2), 2), Err(LayoutError::NoServers));
    let add = |id| layout.with_servers(&ids([id]), &equal(2), 2);
    assert_eq!(add(1), Err(LayoutError::Repeated(ServerId(1))));
    assert_eq!(add(2), Err(LayoutError::Unknown(ServerId(2))));
}

#[test]
fn a_new_cluster_spreads_a_file_evenly() {
    for servers in 1..=64 {
        assert_spreads_evenly(&Layout::design(&equal(servers), None).unwrap());
    }
}

#[test]
fn growing_one_by_one_moves_little_and_stays_even() {
    let members = equal(32);
    for start in [1, 4, 5] {
        let mut layout = Layout::design(&members[..start], None).unwrap();
        for new in start as u16..32 {
            let next = layout.with_servers(&ids([new]), &members, 2).unwrap();
            for depth in 1..=new.min(3) {
                let moved = Movement::between(&layout, &next, depth).share();
                assert!(moved <= 2.0 / f64::from(new + 1), "{moved} to {new} at depth {depth}");
            }
            assert_spreads_evenly(&next);
            layout = next;
        }
    }
}

/// Adds the last of `members` to a new cluster of the others.
fn grow(members: &[Member]) -> (Layout, Layout) {
    let (new, old) = members.split_last().unwrap();
    let before = Layout::design(old, None).unwrap();
    let after = before.with_servers(&[new.id], members, 2).unwrap();
    (before, after)
}

fn assert_growth_moves_at_most_twice_the_share(weights: &[u32]) -> Layout {
    let (before, after) = grow(&weighted(weights));
    let new = weights.len() - 1;
    let fair = f64::from(weights[new]) / f64::from(weights.iter().sum::<u32>());
    for depth in 1..=3 {
        let moved = Movement::between(&before, &after, depth).share();
        assert!(moved <= 2.0 * fair, "{moved} against {fair} at depth {depth}, for {weights:?}");
    }
    assert!(after.copies_on(ServerId(new as u16), 2) > 0, "{weights:?}");
    after
}

#[test]
fn growth_keeps_its_bound_beside_a_server_that_is_home_to_much() {
    assert_growth_moves_at_most_twice_the_share(&[4, 1, 4, 1, 1, 1, 2, 1, 3, 1, 4, 4]);
    // The last server's mirrors alone are too many, so the new one has to go elsewhere.
    assert_growth_moves_at_most_twice_the_share(&[4, 1, 4, 1, 4, 1, 4, 1, 4, 1, 4, 1, 4, 1, 4, 4]);
}

#[test]
fn adding_a_large_server_does_not_overfill_a_small_one() {
    let cases: [&[u32]; 2] =
        [&[1, 8, 10, 8, 10, 1, 1, 10, 10, 10, 10, 1, 10], &[9, 1, 10, 10, 1, 10]];
    for weights in cases {
        let members = weighted(weights);
        let (before, after) = grow(&members);
        let [before, after] = [before, after].map(|layout| worst_fill(&layout, &members, 2));
        assert!(after < before * 1.02, "{weights:?} fill to {after}, from {before}");
    }
}

#[test]
fn shrinking_one_by_one_moves_little_and_stays_even() {
    let members = equal(24);
    let mut layout = Layout::design(&members, None).unwrap();
    for left in (2..24).rev() {
        let gone = layout.rings[0][left * 7 % 5 % left];
        let next = layout.without(&[gone], &members, 2).unwrap();
        let moved = Movement::between(&layout, &next, 2).share();
        assert!(moved <= 2.0 / (left + 1) as f64, "{moved} with {left} left");
        assert_spreads_evenly(&next);
        layout = next;
    }
}

#[test]
fn a_new_group_changes_no_mirror_relation() {
    let members = equal(8);
    let pairs = Layout::design(&members[..6], Some(2)).unwrap();
    let grown = pairs.with_group(&ids(6..8), &members, 2).unwrap();
    assert_eq!(grown.rings, [ids(0..2), ids(2..4), ids(4..6), ids(6..8)]);
    let movement = Movement::between(&pairs, &grown, 2);
    assert_eq!(movement.gained.keys().copied().collect::<Vec<_>>(), ids(6..8));
    assert_eq!(movement.share(), 0.25);
    assert_spreads_evenly(&grown);
}

#[test]
fn reshaping_keeps_every_home() {
    let members = equal(6);
    let ring = Layout::design(&members, None).unwrap();
    let pairs = ring.reshaped(Some(2), &members, 2).unwrap();
    assert_eq!(pairs.rings, [ids(0..2), ids(2..4), ids(4..6)]);
    assert_eq!(Movement::between(&ring, &pairs, 1).copies(), 0);
    assert_eq!(Movement::between(&ring, &pairs, 2).share(), 0.25);
    assert_eq!(pairs.reshaped(None, &members, 2), Ok(ring));
}

#[test]
fn weights_allow_for_the_mirrors_that_a_server_holds() {
    // A server is limited by what its two neighbours can mirror, or a pair by its smaller half.
    let cases: [(&[u32], _, f64); 5] = [
        (&[1, 1, 2], None, 1.0),
        (&[2, 2, 3, 3, 4], None, 1.0),
        (&[1, 1, 4], None, 1.5),
        (&[1, 1, 3, 3], Some(2), 1.0),
        (&[1, 3, 2, 2], Some(2), 8.0 / 6.0),
    ];
    for (weights, ring_size, best) in cases {
        let members = weighted(weights);
        let fill = worst_fill(&Layout::design(&members, ring_size).unwrap(), &members, 2);
        assert!(fill < best * 1.02, "{weights:?} fill to {fill}");
    }
    let members = weighted(&[1, 2, 3, 4]);
    let for_depth_one = Layout::design(&members, None).unwrap().rebalanced(&members, 1).unwrap();
    assert!(worst_fill(&for_depth_one, &members, 1) < 1.01);
}

#[test]
fn chains_span_zones_where_they_can() {
    let cases = [
        ("aabb", None, 2),
        ("aaabbc", None, 2),
        ("aaabbbccc", None, 3),
        ("aaabbb", Some(2), 2),
        ("aaaabbbbccccdddd", Some(4), 4),
        ("aaaaabbbbccccdd", None, 3),
        ("cbdbbbabaabaab", None, 2),
        ("cccccdcdddcdbaccbd", None, 2),
    ];
    for (zones, ring_size, depth) in cases {
        let members = zoned(zones);
        let layout = Layout::design(&members, ring_size).unwrap();
        assert_eq!(layout.shared_zones(&map_of(&members, &layout), depth), [], "{zones}");
    }
    assert_eq!(Layout::design(&zoned("abcabc"), None).unwrap().rings, [ids(0..6)]);
}

#[test]
fn a_new_server_avoids_its_own_zone_and_a_clash_is_reported() {
    let members = zoned("abcaa");
    let three = Layout::design(&members[..3], None).unwrap();
    let four = three.with_servers(&ids([3]), &members, 2).unwrap();
    assert_eq!(four.rings, [ids([0, 1, 3, 2])]);
    let five = four.with_servers(&ids([4]), &members, 2).unwrap();
    let shared = five.shared_zones(&map_of(&members, &five), 2);
    assert!(matches!(&shared[..], [SharedZone { zone, is_whole_chain: true, .. }] if zone == "a"));
}

#[test]
fn the_margin_shrinks_with_each_failure() {
    let members = equal(5);
    let map = map_of(&members, &Layout::design(&members, None).unwrap());
    let mut map = map.changed(&MapChange::UseClass(Class::Depth(2))).unwrap();
    let margin = |map: &ClusterMap| Margin::of(map, &ids(0..5), |_| true);
    assert_eq!(margin(&map), Margin { data: Some(1), quorum: Some(2) });
    for (down, data, quorum) in [(0, Some(0), Some(1)), (2, Some(0), Some(0)), (1, None, None)] {
        map = map.changed(&MapChange::Down(vec![(ServerId(down), Incarnation(1))])).unwrap();
        assert_eq!(margin(&map), Margin { data, quorum });
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(32))]

    #[test]
    fn neighbours_differ_in_zone_unless_one_zone_has_most(zones in "[abcd]{2,40}") {
        let members = zoned(&zones);
        let layout = Layout::design(&members, None).unwrap();
        let largest = "abcd".chars().map(|zone| zones.matches(zone).count()).max().unwrap();
        let shared = layout.shared_zones(&map_of(&members, &layout), 2);
        prop_assert_eq!(shared.is_empty(), 2 * largest <= zones.len());
    }

    #[test]
    fn adding_a_large_server_moves_at_most_twice_its_share(
        mut weights in prop::collection::vec(1..=4u32, 3..16),
        new_weight in 4..=8u32,
    ) {
        weights.push(new_weight);
        let after = assert_growth_moves_at_most_twice_the_share(&weights);
        let members = weighted(&weights);
        let settled = after.rebalanced(&members, 2).unwrap();
        prop_assert_eq!(settled.rebalanced(&members, 2).unwrap(), settled);
    }
}
