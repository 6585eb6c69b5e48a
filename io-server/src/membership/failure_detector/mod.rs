//! The leader's decisions about servers, for one term. It does no I/O and reads no clock.

mod admissions;
mod expiry;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use ringfs_common::cluster::ids::{ChangeCount, Epoch, Incarnation, ServerId};
use ringfs_common::cluster::level::Level;
use ringfs_common::cluster::map::{
    ClusterMap, CopyRecords, DiskCount, DiskCounts, Health, MapChange, Refusal, Server, Takeover,
};
use ringfs_common::cluster::placement::Class;
use ringfs_common::wire::Error;
use ringfs_common::wire::cluster::{Heartbeat, LeaseStatus, ServerMetrics};
use ringfs_common::wire::upgrade::{HeartbeatReply, HeartbeatV2, Versions};

use super::applicant::Decision;
use super::failure_history::FailureHistory;
use super::lateness::Lateness;
use super::lease::{HEARTBEAT_PERIOD, SHORT_LEASE_EXPIRY};
use super::level_tracker::LevelTracker;

/// Three heartbeats. A server heard within this time is running, and a leader that has been away
/// for longer listens for this long before it marks anyone down.
const RECENT: Duration = Duration::from_millis(300);
/// A server is full below the first figure, and stays so until it has the second: without the gap
/// every write and delete would change the map.
const FULL_BELOW_BYTES: u64 = 4 << 20;
const ROOM_FROM_BYTES: u64 = 12 << 20;

const _: () = assert!(FULL_BELOW_BYTES < ROOM_FROM_BYTES);
const _: () = assert!(HEARTBEAT_PERIOD.as_nanos() < RECENT.as_nanos());
const _: () =
    assert!(RECENT.as_nanos() + HEARTBEAT_PERIOD.as_nanos() < SHORT_LEASE_EXPIRY.as_nanos());

struct LastHeartbeat {
    /// When it arrived.
    at: Duration,
    heartbeat: Heartbeat,
    count: DiskCount,
    disk_counts: DiskCounts,
    /// Prepared for this process, which has accepted a loss.
    takeovers: Vec<Takeover>,
    /// Which server failed when they were last being prepared.
    loss_failure: Option<(ServerId, Error)>,
    /// Why the map would not admit this process, if that was tried.
    refusal: Option<Refusal>,
}

/// The lease of a process that the map has up.
struct GrantedLease {
    incarnation: Incarnation,
    /// No grant to it, by any leader, is later than this.
    renewed: Duration,
    /// From an earlier leader: this one has granted it nothing yet.
    is_inherited: bool,
    /// It gets no more leases, because it is to be marked down.
    revoked: bool,
}

impl GrantedLease {
    fn extend(&mut self, now: Duration, incarnation: Incarnation) {
        assert!(!self.revoked, "a server that is being marked down gets no lease");
        assert_eq!(self.incarnation, incarnation, "one process of a server holds its lease");
        debug_assert!(self.renewed <= now, "a lease never gets shorter");
        (self.renewed, self.is_inherited) = (now, false);
    }
}

pub struct FailureDetector {
    /// The newest that this leader has seen.
    map: Arc<ClusterMap>,
    /// `None` at a level that keeps none.
    records: Option<Arc<CopyRecords>>,
    /// When this leader found a server's data folder put back to an earlier state.
    found_restored: BTreeMap<ServerId, Duration>,
    /// How long a server may be down before it is bridged.
    grace_period: Duration,
    /// From any process of each server, admitted or not.
    last_heartbeats: BTreeMap<ServerId, LastHeartbeat>,
    /// One for each server that `map` has up.
    leases: BTreeMap<ServerId, GrantedLease>,
    /// For each other server of `map`, when this leader first saw it down.
    down_since: BTreeMap<ServerId, Duration>,
    /// The last process of each server to have stopped cleanly.
    stopped_cleanly: BTreeMap<ServerId, Incarnation>,
    /// For each server that is leaving chains, the epoch of the oldest.
    leaving: BTreeMap<ServerId, Epoch>,
    /// Failures and repair times, to be saved in the map.
    history: FailureHistory,
    /// What each server's latest heartbeat says of its program and its folder.
    levels: LevelTracker,
    /// Of all servers' heartbeats, as what delays one's is likely to delay another's.
    lateness: Lateness,
    /// When `decide` last ran. A long gap shows that this leader was paused.
    last_decision: Duration,
    /// After such a pause, nobody is marked down before this.
    listening_until: Duration,
}

impl FailureDetector {
    /// `now` is after the election, so every lease of an earlier leader began before it.
    pub fn new(now: Duration, map: Arc<ClusterMap>, grace_period: Duration) -> Self {
        let mut detector = Self {
            map: Arc::new(ClusterMap::unknown()),
            records: None,
            found_restored: BTreeMap::new(),
            grace_period,
            last_heartbeats: BTreeMap::new(),
            leases: BTreeMap::new(),
            down_since: BTreeMap::new(),
            stopped_cleanly: BTreeMap::new(),
            leaving: BTreeMap::new(),
            history: FailureHistory::new(now),
            levels: LevelTracker::new(),
            lateness: Lateness::default(),
            last_decision: now,
            listening_until: now,
        };
        detector.update_map(now, map);
        detector
    }

    pub fn update_map(&mut self, now: Duration, map: Arc<ClusterMap>) {
        if map.epoch <= self.map.epoch {
            return;
        }
        self.leases.retain(|id, lease| {
            let health = map.servers.get(id).map(|server| server.health);
            let goes_on = health == Some(Health::Up(lease.incarnation));
            if !goes_on && self.stopped_cleanly.get(id) != Some(&lease.incarnation) {
                self.history.failed(now, *id);
            }
            goes_on
        });
        self.last_heartbeats.retain(|id, _| map.servers.contains_key(id));
        self.down_since.retain(|id, _| map.servers.get(id).is_some_and(|server| !server.is_up()));
        for (&id, server) in &map.servers {
            if let Health::Up(incarnation) = server.health {
                self.leases.entry(id).or_insert(GrantedLease {
                    incarnation,
                    renewed: now,
                    is_inherited: self.map.epoch == Epoch(0),
                    revoked: false,
                });
            } else {
                self.down_since.entry(id).or_insert(now);
            }
        }
        self.leaving.clear();
        for (_, chain) in map.chains().filter(|(_, chain)| chain.is_available()) {
            for &server in &chain.current[chain.readers().len()..] {
                let oldest = self.leaving.entry(server).or_insert(chain.epoch);
                *oldest = chain.epoch.min(*oldest);
            }
        }
        self.history.update_map(now, &map);
        self.map = map;
        debug_assert!(self.matches_map(), "each server has a lease or is down, as the map says");
    }

    fn matches_map(&self) -> bool {
        let matches = |(id, server): (&ServerId, &Server)| match self.leases.get(id) {
            Some(lease) => server.health == Health::Up(lease.incarnation),
            None => !server.is_up() && self.down_since.contains_key(id),
        };
        self.leases.len() + self.down_since.len() == self.map.servers.len()
            && self.map.servers.iter().all(matches)
    }

    pub fn update_records(&mut self, records: Option<Arc<CopyRecords>>) {
        self.records = records;
    }

    pub fn update_level(&mut self, active: Level) {
        self.levels.set_active(active);
    }

    pub fn heartbeat(
        &mut self,
        now: Duration,
        server: ServerId,
        beat: HeartbeatV2,
    ) -> HeartbeatReply {
        let HeartbeatV2 { heartbeat, version, mut count, disk_counts, .. } = beat;
        if self.records.iter().any(|it| it.has_restored_member(heartbeat.disk, &disk_counts)) {
            // The server as a whole then counts as put back.
            count.changes = ChangeCount(0);
        }
        let reply = HeartbeatReply {
            folder_level: self.levels.record(server, version),
            restores: self.recorded_count(server, &heartbeat).restores,
            lease: self.renew_lease(now, server, heartbeat, count),
            truncates: None,
        };
        self.last_heartbeats.entry(server).and_modify(|last| last.disk_counts = disk_counts);
        reply
    }

    fn renew_lease(
        &mut self,
        now: Duration,
        server: ServerId,
        heartbeat: Heartbeat,
        count: DiskCount,
    ) -> LeaseStatus {
        if !self.map.servers.contains_key(&server) {
            return LeaseStatus::Refused(Refusal::UnknownServer);
        }
        // A process that was put back with its memory must lose its lease, and apply again.
        let is_behind = count < self.recorded_count(server, &heartbeat);
        let incarnation = heartbeat.incarnation;
        let former =
            self.last_heartbeats.remove(&server).filter(|c| c.heartbeat.incarnation == incarnation);
        let (refusal, takeovers, loss_failure) = former
            .map(|last| (last.refusal, last.takeovers, last.loss_failure))
            .unwrap_or_default();
        // It has done what the refusal would tell it to.
        let told = refusal
            .clone()
            .filter(|why| !(heartbeat.accept_loss && matches!(why, Refusal::LastCopy(_))));
        self.last_heartbeats.insert(
            server,
            LastHeartbeat {
                at: now,
                heartbeat,
                count,
                disk_counts: Vec::new(),
                takeovers,
                loss_failure,
                refusal,
            },
        );
        match self.leases.get_mut(&server) {
            Some(lease) if lease.incarnation == incarnation && !lease.revoked && !is_behind => {
                assert_eq!(
                    self.map.servers[&server].health,
                    Health::Up(incarnation),
                    "only a process that the map has up gets a lease"
                );
                if !lease.is_inherited {
                    self.lateness.record(now, now.saturating_sub(lease.renewed));
                }
                lease.extend(now, incarnation);
                LeaseStatus::Leased(self.map.epoch)
            }
            _ => told.map_or(LeaseStatus::Waiting, LeaseStatus::Refused),
        }
    }

    /// The process has given up its lease, so there is nothing to wait for.
    pub fn note_clean_stop(&mut self, server: ServerId, incarnation: Incarnation) -> MapChange {
        self.stopped_cleanly.insert(server, incarnation);
        if let Some(lease) = self.leases.get_mut(&server).filter(|t| t.incarnation == incarnation) {
            lease.revoked = true;
        }
        MapChange::Down(vec![(server, incarnation)])
    }

    pub fn reports(&self) -> BTreeMap<ServerId, ServerMetrics> {
        self.last_heartbeats.iter().map(|(&id, last)| (id, last.heartbeat.vitals.clone())).collect()
    }

    /// The reports of the servers that are serving right now.
    pub fn serving_servers(&self, now: Duration) -> BTreeMap<ServerId, ServerMetrics> {
        self.reports().into_iter().filter(|&(id, _)| self.is_serving(now, id)).collect()
    }

    /// Whether this leader has been running for long enough to have heard everyone.
    pub fn has_heard_everyone(&self, now: Duration) -> bool {
        now >= self.listening_until && now.saturating_sub(self.last_decision) <= RECENT
    }

    pub fn refusals(&self) -> BTreeMap<ServerId, Refusal> {
        self.last_heartbeats.iter().filter_map(|(&id, c)| Some((id, c.refusal.clone()?))).collect()
    }

    pub fn versions(&self) -> Versions {
        self.levels.versions()
    }

    /// A higher level to commit. The caller asks only while [`Self::decide`] has nothing.
    pub fn decide_level(&mut self, now: Duration) -> Option<Level> {
        let servers: Vec<_> =
            self.map.servers.keys().map(|&id| (id, self.is_serving(now, id))).collect();
        self.levels.decide(servers.into_iter())
    }

    /// The most urgent change. The caller commits it, and calls `update_map`, before it asks again.
    pub fn decide(&mut self, now: Duration, files: &BTreeMap<Class, u64>) -> Option<Decision> {
        if now.saturating_sub(self.last_decision) > RECENT {
            self.listening_until = now + RECENT;
        }
        self.last_decision = now;
        self.end_partition(now);
        let urgent = self.expire(now).map(Decision::Map).or_else(|| self.admit(now, files));
        urgent.or_else(|| {
            self.release()
                .or_else(|| self.mark_full())
                .or_else(|| self.bridge(now))
                .or_else(|| self.history.due_change(now))
                .map(Decision::Map)
        })
    }

    fn recent(&self, now: Duration, server: ServerId) -> Option<&Heartbeat> {
        let last = self.last_heartbeats.get(&server)?;
        (now < last.at + RECENT).then_some(&last.heartbeat)
    }

    fn is_serving(&self, now: Duration, server: ServerId) -> bool {
        let lease = self.leases.get(&server).filter(|lease| !lease.revoked);
        lease.zip(self.recent(now, server)).is_some_and(|(t, h)| t.incarnation == h.incarnation)
    }

    /// The serving servers that cannot talk with `server`, as either side reports.
    fn partitioned_from(&self, now: Duration, server: ServerId) -> impl Iterator<Item = ServerId> {
        let reports_unreachable = move |from, about| {
            self.recent(now, from).is_some_and(|beat| beat.vitals.unreachable.contains(&about))
        };
        self.leases.keys().copied().filter(move |&other| {
            other != server
                && (reports_unreachable(server, other) || reports_unreachable(other, server))
                && self.is_serving(now, other)
        })
    }

    /// Two servers that cannot talk stall the chains that they share, so one of them must go.
    fn end_partition(&mut self, now: Duration) {
        let unreachable =
            self.last_heartbeats.values().flat_map(|c| &c.heartbeat.vitals.unreachable);
        let mut partitioned = BTreeSet::new();
        for &server in unreachable.filter(|&&server| self.is_serving(now, server)) {
            partitioned
                .extend(self.partitioned_from(now, server).flat_map(|other| [server, other]));
        }
        let cost = |&server: &ServerId| {
            // One that is about to be marked down is no copy to count on.
            let stays = |id: &&ServerId| self.leases.get(*id).is_some_and(|lease| !lease.revoked);
            let chains = self.map.chains();
            let last_copies = chains.filter(|(_, c)| c.current.iter().filter(stays).eq([&server]));
            let sole_copies = last_copies.filter(|&(id, _)| self.map.copies(id) > 1).count();
            (sole_copies, std::cmp::Reverse(self.partitioned_from(now, server).count()))
        };
        if let Some(lease) =
            partitioned.into_iter().min_by_key(cost).and_then(|s| self.leases.get_mut(&s))
        {
            lease.revoked = true;
        }
    }

    fn release(&self) -> Option<MapChange> {
        self.leaving.iter().find_map(|(&server, &since)| {
            let heartbeat = &self.last_heartbeats.get(&server)?.heartbeat;
            let is_same_process = self.leases.get(&server)?.incarnation == heartbeat.incarnation;
            (is_same_process && heartbeat.epoch >= since)
                .then_some(MapChange::Release(server, heartbeat.epoch))
        })
    }

    fn mark_full(&self) -> Option<MapChange> {
        self.last_heartbeats.iter().find_map(|(&id, last)| {
            let server = self.map.servers.get(&id).filter(|server| !server.spec.witness)?;
            let needed = if server.full { ROOM_FROM_BYTES } else { FULL_BELOW_BYTES };
            let full = last.heartbeat.vitals.space.free_bytes < needed;
            (full != server.full).then_some(MapChange::SetFull(id, full))
        })
    }

    fn bridge(&self, now: Duration) -> Option<MapChange> {
        self.down_since.iter().find_map(|(&id, &since)| {
            let is_due = now.saturating_sub(since) >= self.grace_period;
            (is_due && self.map.servers[&id].health == Health::Down)
                .then_some(MapChange::Bridge(id))
        })
    }
}
