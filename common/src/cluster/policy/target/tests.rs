use super::*;

fn servers(risks: &[f64]) -> Vec<Record> {
    let record = |(id, &absent)| Record {
        server: ServerId(id),
        zone: None,
        absent,
        late: 0.0,
        load: 0.0,
        has_room: true,
        links: [None; CLIENT_GROUPS],
    };
    (0..).zip(risks).map(record).collect()
}

fn target(reliability: f64) -> Target {
    Target::new(reliability, 2, 3).unwrap()
}

fn ids(copies: Vec<&Record>) -> Vec<u16> {
    copies.iter().map(|copy| copy.server.0).collect()
}

/// The copies after each of `periods` periods.
fn run(servers: &[Record], copies: &[u16], periods: usize) -> Vec<Vec<u16>> {
    let ring: Vec<_> = servers.iter().collect();
    let mut copies: Vec<_> = copies.iter().map(|&id| ring[usize::from(id)]).collect();
    let mut trend = Trend::default();
    let step = |_| {
        copies = review(target(0.9999), &copies, &ring, &mut trend);
        ids(copies.clone())
    };
    (0..periods).map(step).collect()
}

#[test]
fn creation_adds_copies_until_the_target_or_the_cap() {
    let servers = servers(&[0.01; 5]);
    let ring: Vec<_> = servers.iter().collect();
    let count = |target| create(target, &ring).len();
    assert_eq!([0.9, 0.9999, 0.99999, 0.999_999_99].map(|r| count(target(r))), [2, 2, 3, 3]);
    assert_eq!(count(Target::new(0.9, 1, 3).unwrap()), 1);
}

#[test]
fn the_weakest_copy_moves_before_one_is_added() {
    assert_eq!(run(&servers(&[0.3, 0.001, 0.001, 0.001]), &[0, 1], 1), [[1, 2]]);
}

#[test]
fn a_copy_is_added_when_moving_is_not_enough() {
    assert_eq!(run(&servers(&[0.001, 0.2, 0.2]), &[0, 1], 1), [[0, 1, 2]]);
}

#[test]
fn the_choice_goes_by_zone_then_room_and_similarity_then_reliability() {
    let mut servers = servers(&[0.3, 0.001, 0.0001, 0.001, 0.002, 0.0015, 0.003, 0.0001, 0.0001]);
    for (server, delay) in servers.iter_mut().zip([1, 1, 1, 90, 2, 3, 4, 1, 80]) {
        server.links[0] = Some(f64::from(delay) / 100.0);
    }
    servers[2].zone = Some("elsewhere".into());
    servers[7].has_room = false;
    assert_eq!(run(&servers, &[0, 1], 1), [[1, 5]]);
}

#[test]
fn a_spare_copy_goes_after_five_quiet_periods_and_later_under_load() {
    let mut servers = servers(&[0.001; 4]);
    let dropped =
        |servers: &[Record]| run(servers, &[0, 1, 2], 20).iter().position(|c| c.len() == 2);
    assert_eq!(dropped(&servers), Some(4));
    servers.iter_mut().for_each(|server| server.load = 100.0);
    assert_eq!(dropped(&servers), Some(14));
}

#[test]
fn a_copy_stays_if_its_load_would_sink_the_others() {
    let mut servers = servers(&[0.0; 3]);
    for server in &mut servers {
        (server.late, server.load) = (0.0065, 100.0);
    }
    assert!(risk(&[&servers[0], &servers[1]]) * MARGIN < 1e-4);
    assert_eq!(run(&servers, &[0, 1, 2], 50)[49], [0, 1, 2]);
}

#[test]
fn copies_return_to_the_ring_and_then_stay() {
    let history = run(&servers(&[0.001; 4]), &[1, 2], 40);
    assert!(history[..4].iter().all(|copies| copies == &[1, 2]));
    assert!(history[4..].iter().all(|copies| copies == &[0, 1]));
}

proptest::proptest! {
    #[test]
    fn steady_servers_bring_the_copies_to_rest(
        exponents in proptest::collection::vec(-4.0..0.0f64, 2..7),
    ) {
        let risks: Vec<_> = exponents.iter().map(|exponent| 10f64.powf(*exponent)).collect();
        let history = run(&servers(&risks), &[0, 1], 100);
        proptest::prop_assert!(history[40..].iter().all(|copies| *copies == history[99]));
        proptest::prop_assert!(history.iter().all(|copies| (2..=3).contains(&copies.len())));
    }
}
