//! The leader's leases, with no cluster.

use std::time::Duration;

use ringfs_common::cluster::ids::RecallId;

use super::*;

const READER: SessionId = SessionId(1);
const WRITER: SessionId = SessionId(2);
const DIRECTORY: Ino = Ino(10);
const MOMENT: Duration = Duration::from_millis(1);

fn name() -> Name {
    b"file"[..].into()
}

struct Leader {
    leases: Leases,
    now: Instant,
    round: Sequence,
}

impl Leader {
    fn elected(live: &[SessionId]) -> Self {
        let now = Instant::now();
        Self { leases: Leases::new(live.iter().copied(), now), now, round: Sequence(0) }
    }

    /// The reader has looked the name up.
    fn with_lease() -> Self {
        let mut leader = Self::elected(&[]);
        for session in [READER, WRITER, READER, WRITER] {
            leader.renew(session, LeaseReport::default());
        }
        assert!(leader.look_up());
        leader
    }

    /// In the epoch of the last reply.
    fn renew(&mut self, session: SessionId, report: LeaseReport) -> LeaseNews {
        let epoch = self.leases.holders.epoch(session).unwrap_or_default();
        let report = LeaseReport { epoch, is_reclaimed: true, ..report };
        self.round = self.round.next();
        self.leases.take_report(Asker { session, round: self.round }, &report, self.now);
        self.leases.news(session, &report, self.now).unwrap()
    }

    fn look_up(&mut self) -> bool {
        let asker = Asker { session: READER, round: self.round };
        self.leases.grant(asker, Names::One(DIRECTORY, &name()), &[]).has_names
    }

    fn may_change(&mut self) -> bool {
        let items = [(Item::Name(DIRECTORY, name()), None)].into();
        let (asker, footprint) = (
            Asker { session: WRITER, round: self.round },
            Footprint { items, ..Default::default() },
        );
        matches!(self.leases.clear(asker, Sequence(1), &footprint, self.now), Clearance::Go { .. })
    }
}

#[test]
fn a_change_waits_until_the_holders_kernel_has_dropped_the_name() {
    let mut leader = Leader::with_lease();
    assert!(!leader.may_change());
    let received = RecallId(1);
    let news = leader.renew(READER, LeaseReport::default());
    assert_eq!(news.recalls, [(received, Item::Name(DIRECTORY, name()))]);
    leader
        .renew(READER, LeaseReport { received, unfinished: vec![received], ..Default::default() });
    assert!(!leader.may_change());
    leader.renew(READER, LeaseReport { received, ..Default::default() });
    assert!(leader.may_change());
}

#[test]
fn a_silent_holder_is_waited_for_until_its_lease_has_ended() {
    let mut leader = Leader::with_lease();
    leader.now += LEASE_TIMEOUT - MOMENT;
    assert!(!leader.may_change() && !leader.leases.may_hide_opens(leader.now));
    leader.now += MOMENT;
    assert!(leader.may_change() && leader.leases.may_hide_opens(leader.now));
    // It hears of the change in the reply that makes its leases valid again.
    let news = leader.renew(READER, LeaseReport::default());
    assert_eq!((news.recalls.len(), news.is_extended), (1, true));
}

#[test]
fn a_name_is_not_granted_between_its_recall_and_its_change() {
    let mut leader = Leader::with_lease();
    assert!(!leader.may_change() && !leader.look_up());
    leader.renew(READER, LeaseReport { received: RecallId(1), ..Default::default() });
    assert!(leader.may_change());
    // The batch may be in the log, whatever has become of its call.
    leader.leases.abandon(WRITER, Sequence(1));
    assert!(!leader.look_up());
    leader.leases.finish(WRITER, Sequence(1), leader.now);
    assert!(leader.look_up());
}

#[test]
fn a_release_does_not_end_a_grant_that_has_overtaken_it() {
    let release = || LeaseReport { released: vec![DIRECTORY], ..Default::default() };
    let mut leader = Leader::with_lease();
    leader.renew(READER, release());
    assert!(leader.may_change());

    let mut leader = Leader::with_lease();
    let round = leader.round;
    leader.round = round.next();
    assert!(leader.look_up());
    leader.round = round;
    leader.renew(READER, release());
    assert!(!leader.may_change());
}

#[test]
fn a_new_leader_waits_only_for_the_sessions_that_have_not_reclaimed() {
    let reclaim = |reclaimed: &[Ino]| {
        let mut leader = Leader::elected(&[READER, WRITER]);
        leader.leases.note_leaseless(WRITER, leader.now);
        assert!(!leader.renew(READER, LeaseReport::default()).is_extended && !leader.may_change());
        leader.renew(READER, LeaseReport { reclaimed: reclaimed.into(), ..Default::default() });
        leader.may_change()
    };
    assert_eq!((reclaim(&[]), reclaim(&[DIRECTORY])), (true, false));

    let mut leader = Leader::elected(&[READER]);
    leader.now += LEASE_TIMEOUT - MOMENT;
    assert!(!leader.may_change());
    leader.now += MOMENT;
    assert!(leader.may_change());
}

#[test]
fn a_session_may_hide_opens_until_it_has_reclaimed() {
    let mut leader = Leader::elected(&[READER]);
    leader.renew(READER, LeaseReport::default());
    leader.now += 2 * LEASE_TIMEOUT;
    assert!(leader.leases.may_hide_opens(leader.now));
    leader.renew(READER, LeaseReport::default());
    assert!(!leader.leases.may_hide_opens(leader.now));
}
