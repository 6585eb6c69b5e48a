//! When a silent server is marked down.
//!
//! Safety needs only that its lease has ended, which goes by constants. Beyond that the leader waits
//! for as long as the server may merely be late.

use std::time::Duration;

use ringfs_common::cluster::ids::ServerId;
use ringfs_common::cluster::map::MapChange;

use super::{FailureDetector, GrantedLease, RECENT};
use crate::membership::lease::{LEASE_EXPIRY, SHORT_LEASE_EXPIRY, SHORT_LEASE_LEVEL};

impl FailureDetector {
    /// After this long since a grant, no process serves on it, whichever leader gave it.
    fn lease_expiry(&self) -> Duration {
        if self.levels.active() >= SHORT_LEASE_LEVEL { SHORT_LEASE_EXPIRY } else { LEASE_EXPIRY }
    }

    fn deadline(&self, now: Duration, server: ServerId, lease: &GrantedLease) -> Duration {
        // Its lease must still run out: the new process may have a copy of the folder, and the
        // copy leases that a process has given outlive it.
        let last = self.last_heartbeats.get(&server);
        let is_replaced = last.is_some_and(|last| last.heartbeat.incarnation != lease.incarnation);
        let is_silent = |(&id, other): (&ServerId, &GrantedLease)| {
            id != server && other.renewed + RECENT <= now
        };
        let patience = if lease.revoked || is_replaced {
            Duration::ZERO
        } else if self.leases.iter().any(is_silent) {
            // Several at once are more often overloaded, or still looking for this leader.
            LEASE_EXPIRY
        } else {
            self.lateness.patience(now)
        };
        lease.renewed + patience.clamp(self.lease_expiry(), LEASE_EXPIRY)
    }

    /// This leader has refused calls because its voters were late, so heartbeats will be too.
    pub fn note_lapse(&mut self, now: Duration) {
        self.lateness.record(now, RECENT);
    }

    /// When the next servers are marked down, unless they are heard first.
    pub fn next_expiry(&self, now: Duration) -> Option<Duration> {
        let deadlines =
            self.leases.iter().map(|(&id, lease)| (self.deadline(now, id, lease), lease.renewed));
        let (_, silent_since) = deadlines.clone().min()?;
        // Servers that failed together fall silent a heartbeat apart, and must go in one change.
        // One that is running has been heard since, and so delays nothing.
        let together = deadlines.filter(|&(_, renewed)| renewed < silent_since + RECENT);
        together.map(|(deadline, _)| deadline.max(self.listening_until)).max()
    }

    pub(super) fn expire(&mut self, now: Duration) -> Option<MapChange> {
        self.next_expiry(now).filter(|&at| at <= now)?;
        let expired = self.leases.iter().filter(|&(&id, l)| self.deadline(now, id, l) <= now);
        let down: Vec<_> = expired.map(|(&id, lease)| (id, lease.incarnation)).collect();
        assert!(!down.is_empty(), "the first lease to expire has expired");
        for (id, _) in &down {
            self.leases.get_mut(id)?.revoked = true;
        }
        Some(MapChange::Down(down))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::sync::Arc;

    use ringfs_common::cluster::ids::{DiskId, Epoch, Incarnation};
    use ringfs_common::cluster::layout::Layout;
    use ringfs_common::cluster::level::Level;
    use ringfs_common::cluster::map::{ClusterMap, Health, ServerSpec};
    use ringfs_common::cluster::placement::BlockSize;
    use ringfs_common::wire::cluster::Heartbeat;

    use super::*;
    use crate::membership::applicant::Decision;

    /// The first servers of four that a new leader marks down, and after how many milliseconds.
    /// `process` tells which process of a server, if any, sends a heartbeat at a moment.
    fn first_down(level: Level, process: impl Fn(u16, u64) -> Option<u64>) -> (Vec<u16>, u64) {
        let (name, address) = (String::new(), String::new());
        let spec = ServerSpec { name, address, zone: None, weight: 1, witness: true };
        let mut map = ClusterMap::new(BlockSize::DEFAULT, vec![spec; 4], Layout::even(vec![]));
        map.servers.values_mut().for_each(|server| server.health = Health::Up(Incarnation(1)));
        let mut detector = FailureDetector::new(Duration::ZERO, Arc::new(map), Duration::MAX);
        detector.update_level(level);
        for millis in (0..100_000).step_by(10) {
            let now = Duration::from_millis(millis);
            for id in (0..4).filter(|_| millis % 100 == 0) {
                let Some(incarnation) = process(id, millis).map(Incarnation) else { continue };
                let heartbeat = Heartbeat {
                    disk: DiskId(1),
                    incarnation,
                    address: String::new(),
                    epoch: Epoch(1),
                    accept_loss: false,
                    vitals: Default::default(),
                };
                detector.renew_lease(now, ServerId(id), heartbeat, Default::default());
            }
            if let Some(Decision::Map(MapChange::Down(down))) =
                detector.decide(now, &BTreeMap::new())
            {
                return (down.iter().map(|(id, _)| id.0).collect(), millis);
            }
        }
        panic!("nobody went down");
    }

    #[test]
    fn the_short_lease_counts_only_once_no_server_can_hold_a_long_one() {
        let process = |id, at| (id != 2 || at <= 2000).then_some(1);
        assert_eq!(first_down(Level::FIRST, process), (vec![2], 3000));
        assert_eq!(first_down(Level::LATEST, process), (vec![2], 2500));
    }

    #[test]
    fn late_heartbeats_make_the_leader_wait_longer_for_a_while() {
        for (last, down) in [(2000, 3000), (60_000, 60_500)] {
            let process = |id, at| match id {
                1 => (!(1100..1300).contains(&at)).then_some(1),
                _ => (id != 2 || at <= last).then_some(1),
            };
            assert_eq!(first_down(Level::LATEST, process), (vec![2], down));
        }
    }

    #[test]
    fn a_restarted_server_goes_down_when_its_lease_ends_and_no_sooner() {
        let process = |id, at| match id {
            1 => (!(1100..1300).contains(&at)).then_some(1),
            _ => Some(if id == 2 && at > 2000 { 2 } else { 1 }),
        };
        assert_eq!(first_down(Level::LATEST, process), (vec![2], 2500));
    }

    #[test]
    fn servers_that_fall_silent_together_go_down_together() {
        let process = |id, at| (id < 2 || at <= 1800 + 100 * u64::from(id)).then_some(1);
        assert_eq!(first_down(Level::LATEST, process), (vec![2, 3], 3100));
    }

    #[test]
    fn a_new_leader_waits_longer_while_several_servers_have_not_found_it() {
        assert_eq!(first_down(Level::LATEST, |id, _| (id != 0).then_some(1)), (vec![0], 500));
        let process = |id, at| (id > 1 || (id == 1 && at >= 800)).then_some(1);
        assert_eq!(first_down(Level::LATEST, process), (vec![0], 800));
    }
}
