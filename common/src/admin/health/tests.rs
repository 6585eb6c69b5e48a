use std::collections::BTreeMap;

use super::*;
use crate::cluster::ids::{BlockIndex, DiskId, Incarnation, Ino, Term};
use crate::cluster::layout::Layout;
use crate::cluster::map::{Admission, MapChange, Refusal};
use crate::cluster::placement::{BlockKey, BlockSize};
use crate::config::parse_server;
use crate::net::roll_call::RollCall;
use crate::wire::Error;
use crate::wire::health::{KnownDamage, VoterView};
use crate::wire::inode::Timestamp;
use crate::wire::notice::Notice;

const CLASS: Class = Class::Depth(3);
const KEY: BlockKey = BlockKey { class: CLASS, ino: Ino(7), index: BlockIndex(0) };

fn all() -> Vec<ServerId> {
    (0..5).map(ServerId).collect()
}

/// Five servers that all vote, with files at depth 3, and what each of them answers.
struct Bench {
    map: ClusterMap,
    status: Status,
    notices: BTreeMap<ServerId, Result<Vec<Notice>, Error>>,
    damage: BTreeMap<ServerId, KnownDamage>,
    lagging: Vec<ServerId>,
}

impl Bench {
    fn new() -> Self {
        let specs = (0..5).map(|n| parse_server(&format!("s{n}=host{n}:7400")).unwrap()).collect();
        let mut map = ClusterMap::new(BlockSize::DEFAULT, specs, Layout::even(vec![all()]));
        for server in all() {
            let admission = Admission {
                server,
                disk: DiskId(1),
                incarnation: Incarnation(1),
                address: format!("host{server}:7400"),
                expendable: [].into(),
            };
            map = map.changed(&MapChange::Admit(admission)).unwrap();
        }
        let map = map.changed(&MapChange::UseClass(CLASS)).unwrap();
        let status = Status {
            epoch: map.epoch,
            leader: ServerId(0),
            voters: all(),
            serving: all(),
            vitals: BTreeMap::new(),
            refusals: BTreeMap::new(),
            inodes: 2,
            files: [(CLASS, 1)].into(),
            sessions: 0,
        };
        let notices = all().into_iter().map(|server| (server, Ok(vec![]))).collect();
        let damage = all().into_iter().map(|server| (server, KnownDamage::default())).collect();
        Self { map, status, notices, damage, lagging: vec![] }
    }

    fn survey(&self) -> Survey {
        let damage = self.damage.iter().map(|(&id, damage)| (id, Ok(damage.clone()))).collect();
        Survey::new(self.notices.clone(), damage).with_lagging(self.lagging.clone())
    }

    fn report(&self) -> Report {
        Report::with_survey(&self.map, &self.status, &self.survey())
    }

    fn damage(&mut self, server: ServerId) -> &mut KnownDamage {
        self.damage.get_mut(&server).unwrap()
    }
}

fn whats(findings: &[Finding]) -> Vec<&str> {
    findings.iter().map(|finding| &*finding.what).collect()
}

#[test]
fn each_notice_shows_once_as_text_and_only_a_problem_is_unhealthy() {
    let mut bench = Bench::new();
    bench.notices.insert(ServerId(0), Ok(vec![Notice::warning("w", "mind\x1b[2J".into(), "x")]));
    bench.notices.insert(ServerId(1), Err(Error::UnknownProtocol(1)));
    let report = bench.report();
    assert_eq!((report.healthy, whats(&report.warnings)), (true, vec!["mind\\u{1b}[2J"]));

    for server in [2, 3] {
        bench.notices.insert(ServerId(server), Ok(vec![Notice::problem("p", "bad".into(), "y")]));
    }
    let report = bench.report();
    assert_eq!((report.healthy, whats(&report.problems)), (false, vec!["bad"]));
    assert_eq!(bench.survey().notices(&bench.map)[1].servers, ["s2", "s3"]);
}

#[test]
fn a_server_that_cannot_be_asked_is_not_taken_to_be_well() {
    let mut bench = Bench::new();
    bench.notices.insert(ServerId(3), Err(Error::Unreachable));
    assert!(bench.report().problems[0].what.starts_with("server s3 is up, but does not answer"));
}

#[test]
fn the_leaders_reason_replaces_the_refusal_of_that_server_alone() {
    let mut bench = Bench::new();
    bench.status.serving.truncate(3);
    bench.status.refusals = [3, 4].map(|id| (ServerId(id), Refusal::LastCopy(CLASS))).into();
    let notice = Notice::problem("not_admitted", "server s3 has a blank disk".into(), "x");
    bench.notices.insert(ServerId(0), Ok(vec![notice]));
    assert_eq!(
        whats(&bench.report().problems),
        ["server s4 runs, but is not admitted", "server s3 has a blank disk"]
    );
}

#[test]
fn the_margin_leaves_out_silent_servers_lagging_voters_and_damaged_copies() {
    let margin = |change: &dyn Fn(&mut Bench)| {
        let mut bench = Bench::new();
        change(&mut bench);
        bench.report().failures_tolerated
    };
    assert_eq!(margin(&|_| {}), Some(2));
    assert_eq!(margin(&|bench| bench.status.serving.truncate(4)), Some(1));
    assert_eq!(margin(&|bench| bench.lagging = vec![ServerId(2)]), Some(1));
    let silent_and_lagging = |bench: &mut Bench| {
        bench.status.serving.truncate(4);
        bench.lagging = vec![ServerId(4)];
    };
    assert_eq!(margin(&silent_and_lagging), Some(1));
    for (copies, expected) in [(1, Some(1)), (2, Some(0)), (3, None)] {
        let damage = |bench: &mut Bench| {
            let members = bench.map.chain(KEY.chain()).unwrap().current.clone();
            members[..copies].iter().for_each(|&server| bench.damage(server).copies.push(KEY));
        };
        assert_eq!(margin(&damage), expected);
    }
}

#[test]
fn a_loss_is_a_warning_until_its_chain_has_been_checked() {
    let mut bench = Bench::new();
    bench.map.classes.get_mut(&CLASS).unwrap()[usize::from(KEY.chain().slot.0)].lost_data = true;
    assert_eq!(whats(&bench.report().warnings), ["blocks at depth 3 were given up with a disk"]);
    bench.damage(ServerId(1)).checked_losses.push(KEY.chain());
    assert!(bench.report().warnings.is_empty());
}

#[test]
fn the_last_scrub_is_that_of_the_server_that_has_waited_longest() {
    let mut bench = Bench::new();
    let at = |seconds| Some(Timestamp { seconds, nanoseconds: 0 });
    (0..4).for_each(|id| bench.damage(ServerId(id)).last_scrub = at(86_400 + i64::from(id)));
    assert_eq!(bench.survey().last_scrub(&bench.map).as_deref(), Some("never"));
    bench.damage(ServerId(4)).last_scrub = at(90_000);
    assert_eq!(bench.survey().last_scrub(&bench.map).as_deref(), Some("1970-01-02T00:00:00Z"));
    bench.damage.remove(&ServerId(4));
    assert_eq!(bench.survey().last_scrub(&bench.map), None);
}

#[test]
fn a_recovery_is_advised_only_without_a_majority_and_on_the_newest_voter() {
    let map = Bench::new().map;
    let voter = |term, index| VoterView {
        voters: all(),
        votes: true,
        last_entry: (Term(term), index),
        ..VoterView::default()
    };
    let advice = |views: Vec<Option<VoterView>>| {
        let roll = RollCall { views: all().into_iter().zip(views).collect() };
        let problems = OutageReport::new(&map, &roll, &Survey::default()).problems;
        problems.iter().map(Finding::to_string).collect::<Vec<_>>().join("\n")
    };
    let two = advice(vec![Some(voter(2, 5)), Some(voter(1, 9))]);
    assert!(two.contains("needs 1 more of the voters s2, s3, s4"), "{two}");
    assert!(two.contains("recover s0.toml --data PATH --lost s2 --lost s3 --lost s4` on s0"));

    let blank = advice(vec![Some(voter(1, 1)), Some(voter(1, 2)), Some(VoterView::default())]);
    assert!(blank.contains("if s2 has not got the data folder"), "{blank}");
    assert!(blank.contains("recover s1.toml --data PATH --lost s3 --lost s4`"), "{blank}");
    assert!(advice(vec![Some(VoterView::default())]).contains("metadata restore"));
    assert!(advice(vec![Some(voter(1, 1)), None]).contains("metadata inspect"));

    let cut_off = advice(vec![Some(VoterView { has_leader: true, ..voter(1, 1) })]);
    for advice in [cut_off, advice(vec![None; 5]), advice(vec![Some(voter(1, 1)); 3])] {
        assert!(!advice.contains("recover"), "{advice}");
    }
}
