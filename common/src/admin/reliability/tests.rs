use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;
use crate::cluster::ids::{BlockIndex, Ino, ServerId};
use crate::cluster::layout::{Layout, Member};
use crate::cluster::map::{ClusterMap, History, ServerSpec};
use crate::cluster::placement::{BlockKey, BlockSize, Class, SLOTS};

fn rates(mttf_hours: u64, mttr_hours: u64) -> Rates {
    let [mttf, mttr] = [mttf_hours, mttr_hours].map(|hours| Duration::from_secs(hours * 3600));
    Rates::new(mttf, mttr).unwrap()
}

fn chance(text: &str) -> Probability {
    text.parse().unwrap()
}

fn over_time(servers: usize, ring_size: Option<usize>, depth: usize, rates: Rates) -> OverTime {
    let shape = Shape::planned(servers, ring_size, depth, 0).unwrap();
    shape.estimate(rates.uptime(), Some(rates)).over_time.unwrap()
}

fn reliability(rings: &[usize], depth: usize, up: &str) -> Probability {
    Shape::new(rings.to_vec(), depth, 0, 1).unwrap().estimate(chance(up), None).reliability
}

fn counts(rings: &[usize], depth: usize) -> Vec<u64> {
    SafeSets::count(rings, depth).counts.iter().map(|count| count.try_into().unwrap()).collect()
}

#[track_caller]
fn assert_near(actual: f64, expected: f64, tolerance: f64) {
    assert!((actual - expected).abs() <= tolerance, "{actual} is not {expected} ± {tolerance}");
}

/// The map that `init` would make.
fn cluster(servers: usize, ring_size: Option<usize>) -> ClusterMap {
    let spec = |id| ServerSpec {
        name: format!("s{id}"),
        address: format!("localhost:{id}"),
        zone: None,
        weight: 1,
        witness: false,
    };
    let specs: Vec<_> = (0..servers).map(spec).collect();
    let members: Vec<_> = (0..).zip(&specs).map(|(id, s)| Member::new(ServerId(id), s)).collect();
    ClusterMap::new(BlockSize::DEFAULT, specs, Layout::design(&members, ring_size).unwrap())
}

/// Where the filesystem puts the blocks of a long file, with a bit for each server.
fn real_chains(map: &ClusterMap, depth: usize) -> Vec<u32> {
    let class = Class::Depth(depth as u16);
    let chain = |index| BlockKey { class, ino: Ino(7), index: BlockIndex(index) }.chain();
    let bits = |index| map.wanted(chain(index)).iter().map(|server| 1 << server.0).sum();
    let mut chains: Vec<u32> = (0..SLOTS.into()).map(bits).collect();
    chains.sort();
    chains.dedup();
    chains
}

fn loses_data(chains: &[u32], down: u32) -> bool {
    chains.iter().any(|chain| chain & !down == 0)
}

#[test]
fn eight_servers_give_the_reference_figures() {
    let table: [(_, _, &[u64], _, _); 4] = [
        (None, 1, &[1], (270.0, 1e-9), 0.985401),
        (None, 2, &[1, 8, 20, 16, 2], (37_196.36, 0.005), 0.999570),
        (None, 3, &[1, 8, 28, 48, 38, 8], (2_994_597.4, 0.05), 0.999988),
        (Some(2), 2, &[1, 8, 24, 32, 16], (73_715.93, 0.005), 0.999783),
    ];
    for (ring_size, depth, safe_sets, (hours, tolerance), availability) in table {
        assert_eq!(counts(&ring_sizes(8, ring_size).unwrap(), depth), safe_sets);
        let model = over_time(8, ring_size, depth, rates(2160, 4));
        assert_near(model.mttdl_hours.value(), hours, tolerance);
        assert_near(model.availability.value(), availability, 5e-7);
    }
}

#[test]
fn depth_two_is_32_times_better_when_failures_are_117_repairs_apart() {
    let hours = |depth| over_time(8, None, depth, rates(117, 1)).mttdl_hours;
    assert_near((hours(2) / hours(1)).value(), 32.0, 0.1);
}

#[test]
fn mirror_groups_give_the_published_tables() {
    let tables = [
        (2, "0.99", 5e-5, [0.9996, 0.9992, 0.9984, 0.9968, 0.9936]),
        (2, "0.995", 5e-5, [0.9999, 0.9998, 0.9996, 0.9992, 0.9984]),
        (3, "0.99", 5e-8, [0.999996, 0.999992, 0.999984, 0.999968, 0.999936]),
        (3, "0.995", 5e-8, [0.9999995, 0.999999, 0.999998, 0.999996, 0.999992]),
    ];
    for (depth, up, tolerance, row) in tables {
        for (groups, expected) in [4, 8, 16, 32, 64].into_iter().zip(row) {
            assert_near(reliability(&vec![depth; groups], depth, up).value(), expected, tolerance);
        }
    }
}

#[test]
fn one_ring_at_depth_two_follows_the_published_recurrence() {
    let p = 0.9;
    let mut expected = vec![2.0 * p - p * p, p * p * (3.0 - 2.0 * p), p * p * (2.0 - p * p)];
    for n in 3..200 {
        expected.push(p * expected[n - 1] + (1.0 - p) * p * expected[n - 2]);
    }
    for (servers, expected) in (2..).zip(expected) {
        assert_near(reliability(&[servers], 2, "0.9").value(), expected, 1e-12);
    }
}

#[test]
fn counting_agrees_with_brute_force_over_real_placement() {
    for (servers, ring_size) in (1..=12).flat_map(|n| (1..=n).map(move |size| (n, Some(size)))) {
        let map = cluster(servers, ring_size);
        for depth in 1..=map.layout.max_depth().into() {
            let chains = real_chains(&map, depth);
            let mut safe = vec![0; servers + 1];
            for down in (0..1u32 << servers).filter(|&down| !loses_data(&chains, down)) {
                safe[down.count_ones() as usize] += 1;
            }
            safe.retain(|&count| count > 0);
            let shape = Shape::planned(servers, ring_size, depth, 0).unwrap();
            assert_eq!(counts(shape.rings(), depth), safe, "{shape:?}");
            assert_eq!(shape.survives_at_best(), safe.len() - 1);
            let fewest_fatal = chains.iter().map(|chain| chain.count_ones() as usize).min();
            assert_eq!(Some(shape.always_survives() + 1), fewest_fatal);
        }
    }
}

/// Fails and repairs single servers at random, until one of the real chains is wholly down.
fn simulate_hours_to_loss(chains: &[u32], up_hours: f64, down_hours: f64, rng: &mut StdRng) -> f64 {
    let servers = chains.iter().fold(0, |all, chain| all | chain).count_ones();
    let mut wait = |mean: f64| -mean * (1.0 - rng.random::<f64>()).ln();
    let mut changes: Vec<_> = (0..servers).map(|_| wait(up_hours)).collect();
    let mut down = 0;
    loop {
        let (server, &now) = changes.iter().enumerate().min_by(|a, b| a.1.total_cmp(b.1)).unwrap();
        down ^= 1 << server;
        if loses_data(chains, down) {
            return now;
        }
        changes[server] += wait(if down & 1 << server == 0 { up_hours } else { down_hours });
    }
}

#[test]
fn a_seeded_simulation_agrees_with_the_markov_model() {
    /// The mean's standard error is then 1%.
    const RUNS: u32 = 10_000;
    let mut rng = StdRng::seed_from_u64(2005);
    for (ring_size, depth, mttf) in
        [(None, 1, 200), (None, 2, 200), (Some(2), 2, 200), (None, 3, 60)]
    {
        let chains = real_chains(&cluster(8, ring_size), depth);
        let run = |_| simulate_hours_to_loss(&chains, mttf as f64, depth as f64, &mut rng);
        let simulated = (0..RUNS).map(run).sum::<f64>() / f64::from(RUNS);
        let model = over_time(8, ring_size, depth, rates(mttf, 1)).mttdl_hours.value();
        assert_near(simulated / model, 1.0, 0.04);
    }
}

/// Every way to cut `servers` into rings of at least `least`, smallest ring first.
fn splits(servers: usize, least: usize) -> Vec<Vec<usize>> {
    let with_first = |first| {
        splits(servers - first, first).into_iter().map(move |rest| [vec![first], rest].concat())
    };
    (least..=servers / 2).flat_map(with_first).chain([vec![servers]]).collect()
}

#[test]
fn pairs_with_at_most_one_triple_beat_every_other_split() {
    assert_eq!(splits(12, 2).len(), 21);
    for servers in 2..=12 {
        let pairs = ring_sizes(servers, Some(2)).unwrap();
        for other in splits(servers, 2).into_iter().filter(|split| *split != pairs) {
            for up in ["0.1", "0.5", "0.9", "0.99", "0.999999"] {
                let [pairs, other] = [&pairs, &other].map(|rings| reliability(rings, 2, up));
                assert!(pairs.nines() > other.nines(), "{servers} servers at {up}");
            }
        }
    }
}

#[test]
fn no_ring_size_beats_both_mirror_groups_and_one_ring() {
    for (servers, depth) in (2..=24).flat_map(|n| (2..=n.min(5)).map(move |depth| (n, depth))) {
        let nines =
            |size| over_time(servers, Some(size), depth, rates(2160, 4)).availability.nines();
        let best = nines(depth).max(nines(servers));
        assert!((depth..=servers).all(|size| nines(size) <= best), "{servers}, {depth}");
    }
}

#[test]
fn large_clusters_keep_their_precision() {
    // Losses this rare are all but independent: each of the 1,000 chains adds q⁵·p.
    assert_near(reliability(&[1000], 5, "0.999999").nines(), 27.0, 1e-6);
    assert_near(reliability(&[5; 200], 5, "0.999999").nines(), 30.0 - 200f64.log10(), 1e-9);
    assert_near(reliability(&[1000], 1, "0.5").value().log2(), -1000.0, 1e-6);
    let deepest = reliability(&[1000], 1000, "0.99");
    assert_near(deepest.nines(), 2000.0, 1e-6);
    assert!(deepest.value() < 1.0);

    // Each chain is lost at the rate m·μ·(λ/μ)ᵐ, where μ = 1/(m·MTTR).
    let model = over_time(1000, None, 5, rates(5_000_000, 1));
    assert_near(model.mttdl_hours.log10(), 27.0, 1e-4);
    let beyond_floats = over_time(200, None, 200, rates(5_000_000, 1)).mttdl_hours;
    assert!(beyond_floats.log10() > 800.0 && beyond_floats.value().is_finite());
}

#[test]
fn the_quorum_costs_availability_until_a_witness_mends_it() {
    let rates = rates(999, 1);
    let outage = |witnesses| {
        let shape = Shape::planned(2, None, 2, witnesses).unwrap();
        assert_eq!(
            (shape.always_serves_through(), shape.witnesses_lacking()),
            (witnesses, 1 - witnesses)
        );
        let model = shape.estimate(rates.uptime(), Some(rates)).over_time.unwrap();
        1.0 - model.with_quorum.value() / model.availability.value()
    };
    let alone = over_time(1, None, 1, rates);
    assert_eq!(alone.with_quorum, alone.availability);
    assert_near(outage(0), 1.0 - 0.999 * 0.999, 1e-12);
    assert_near(outage(1), 3.0 * 0.999 * 1e-6 + 1e-9, 1e-12);
}

#[test]
fn advice_gives_the_least_depth_that_meets_the_target() {
    let advice = |servers, target| {
        let advice = advise(servers, None, 0, rates(2160, 4), chance(target)).unwrap();
        let shape = advice.estimate.shape;
        (advice.is_met, shape.depth(), advice.ring_size, shape.witnesses(), advice.one_ring_meets)
    };
    assert_eq!(advice(8, "0.98"), (true, 1, None, 0, true));
    assert_eq!(advice(8, "0.999"), (true, 2, Some(2), 0, true));
    assert_eq!(advice(8, "0.9997"), (true, 2, Some(2), 0, false));
    assert_eq!(advice(8, "99.99%"), (true, 3, None, 0, true));
    assert_eq!(advice(9, "99.99%"), (true, 3, Some(3), 0, true));
    assert_eq!(advice(2, "0.999"), (true, 2, None, 1, true));
    assert_eq!(advice(2, "0.999999"), (false, 2, None, 1, false));
}

#[test]
fn nonsense_is_refused() {
    for text in ["", ".", "%", "-0.1", "1.01", "101%", "nan", "inf", "0.9.9", "0,9", "+0.5", "0._9"]
    {
        assert!(text.parse::<Probability>().is_err(), "{text}");
    }
    assert_near(chance("0.999999999999999999999999").nines(), 24.0, 1e-9);
    assert_eq!([chance("1").value(), chance("0").value()], [1.0, 0.0]);
    assert_eq!(["1", "0"].map(|up| reliability(&[4], 2, up).value()), [1.0, 0.0]);

    let plan =
        |servers, ring_size, depth| Shape::planned(servers, ring_size, depth, 0).unwrap_err();
    assert_eq!(plan(0, None, 1), LayoutError::NoServers.into());
    assert_eq!(plan(usize::MAX, None, 1), PlanError::TooManyServers);
    assert_eq!(plan(8, None, 0), PlanError::BadDepth { depth: 0, smallest_ring: 8 });
    assert_eq!(plan(7, Some(2), 3), PlanError::BadDepth { depth: 3, smallest_ring: 2 });
    assert_eq!(Rates::new(Duration::ZERO, Duration::MAX), Err(PlanError::ZeroTime));
    let certain = advise(8, None, 0, rates(2160, 4), chance("100%"));
    assert_eq!(certain.unwrap_err(), PlanError::CertainTarget);
}

#[test]
fn rates_are_observed_only_after_enough_failures() {
    let mut map = cluster(3, None);
    let mut observe = |failures| {
        let history = History {
            watched_seconds: 7000,
            down_seconds: 1000,
            failures,
            repairs: failures,
            repair_seconds: 1200,
        };
        map.servers.values_mut().for_each(|server| server.history = history);
        let seen = Observations::of(&map);
        [seen.mttf(), seen.mttr(2)].map(|mean| mean.map(|time| time.as_secs()))
    };
    assert_eq!(observe(1), [None, None]);
    assert_eq!(observe(2), [Some(3000), Some(300)]);
}
