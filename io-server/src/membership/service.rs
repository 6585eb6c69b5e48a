//! The leader's side of membership: answers servers and administrators, and commits decisions.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_common::cluster::ids::{Epoch, ServerId, Term};
use ringfs_common::cluster::level::Level;
use ringfs_common::cluster::map::{
    AdminChange, ClusterMap, DiskCount, MapChange, RecordChange, Refusal,
};
use ringfs_common::cluster::placement::Class;
use ringfs_common::util::clock::Clock;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::NoteTruncates;
use ringfs_common::wire::cluster::{Heartbeat, Leader, LeaseStatus, Report, ServerMetrics, Status};
use ringfs_common::wire::notice::Notice;
use ringfs_common::wire::upgrade::{HeartbeatReply, HeartbeatV2, ServerVersion, Versions};
use tokio::sync::Notify;
use tokio::time::sleep;

use super::applicant::Decision;
use super::failure_detector::FailureDetector;
use crate::consensus::Consensus;
use crate::target_controller::first_plans;

/// For decisions other than expiries, which are taken on time.
const TICK: Duration = Duration::from_millis(50);

/// The term, its map, and the servers that are serving.
pub type ServingServers = (Term, Arc<ClusterMap>, BTreeMap<ServerId, ServerMetrics>);

pub struct MembershipService {
    me: ServerId,
    pub(super) consensus: Arc<dyn Consensus>,
    clock: Arc<dyn Clock>,
    /// How long a server may be down before it is bridged.
    grace_period: Duration,
    /// That of the latest term in which this server led.
    detector: Mutex<Option<(Term, FailureDetector)>>,
    /// A heartbeat has brought a count of changes that the records lack.
    pub(super) count_changed: Notify,
    /// A process that accepts a loss is waiting to be admitted.
    pub(super) loss_accepted: Notify,
}

impl MembershipService {
    pub fn new(
        me: ServerId,
        consensus: Arc<dyn Consensus>,
        clock: Arc<dyn Clock>,
        grace_period: Duration,
    ) -> Self {
        Self {
            me,
            consensus,
            clock,
            grace_period,
            detector: Mutex::new(None),
            count_changed: Notify::new(),
            loss_accepted: Notify::new(),
        }
    }

    /// Runs `act` on this term's failure detector, if this server leads.
    pub(super) async fn with_detector<T>(
        &self,
        act: impl FnOnce(&mut FailureDetector, Duration) -> T,
    ) -> Result<(Term, T), Error> {
        let confirmed = self.consensus.confirm_leadership().await;
        let mut held = self.detector.lock();
        let now = self.clock.now();
        if let (Err(_), Some((_, detector))) = (&confirmed, &mut *held) {
            detector.note_lapse(now);
        }
        let (term, map) = confirmed?;
        held.take_if(|(former, _)| *former < term);
        let (latest, detector) = held.get_or_insert_with(|| {
            (term, FailureDetector::new(now, map.clone(), self.grace_period))
        });
        if *latest != term {
            return Err(Error::NotLeader { hint: None });
        }
        detector.update_map(now, map);
        detector.update_records(self.consensus.copy_records().map(|(_, records)| records));
        detector.update_level(self.consensus.level());
        Ok((term, act(detector, now)))
    }

    /// Never returns.
    pub async fn run(&self) {
        loop {
            let leader = self.consensus.leader();
            if leader.is_none_or(|leader| leader.server != self.me) {
                self.consensus.await_other_leader(leader).await;
            } else if !self.commit_next_decision().await.unwrap_or(false) {
                sleep(self.clock.until_next(TICK).min(self.until_expiry().unwrap_or(TICK))).await;
            }
        }
    }

    /// `None` if it is overdue, as when this server has lost its majority.
    fn until_expiry(&self) -> Option<Duration> {
        let now = self.clock.now();
        let expiry = self.detector.lock().as_ref()?.1.next_expiry(now)?;
        (now < expiry).then(|| expiry - now)
    }

    async fn commit_next_decision(&self) -> Result<bool, Error> {
        let decide = |detector: &mut FailureDetector, now| {
            detector.decide(now, &self.consensus.census().files)
        };
        let (term, Some(decision)) = self.with_detector(decide).await? else {
            return self.raise_level().await;
        };
        let map = match decision {
            Decision::Map(change) => self.commit(term, change).await?,
            Decision::Records(change) => {
                let map = self.consensus.record(term, change.clone()).await?;
                log_record_change(&change, &map);
                map
            }
        };
        // Now, and not at the next tick: a server that went down may be admitted again by then.
        self.with_detector(|detector, now| detector.update_map(now, map)).await?;
        Ok(true)
    }

    /// In turn with the admissions, so that no former program is admitted past a raise.
    async fn raise_level(&self) -> Result<bool, Error> {
        if self.consensus.level() == Level::LATEST {
            return Ok(false);
        }
        let (term, Some(level)) = self.with_detector(FailureDetector::decide_level).await? else {
            return Ok(false);
        };
        self.consensus.raise_level(term, level).await?;
        log::info!("every server supports level {level}, and the cluster is now at it");
        Ok(true)
    }

    pub async fn commit(&self, term: Term, change: MapChange) -> Result<Arc<ClusterMap>, Error> {
        let map = self.consensus.propose(term, change.clone()).await?;
        log_decision(&change, &map);
        Ok(map)
    }

    pub async fn serving_servers(&self) -> Result<ServingServers, Error> {
        let (term, serving) =
            self.with_detector(|detector, now| detector.serving_servers(now)).await?;
        Ok((term, self.consensus.confirm_leadership().await?.1, serving))
    }

    /// `None` just after a pause of this leader, when the others' silence is not their fault.
    pub async fn sample_serving_servers(&self) -> Option<ServingServers> {
        let (_, has_heard_everyone) =
            self.with_detector(|detector, now| detector.has_heard_everyone(now)).await.ok()?;
        self.serving_servers().await.ok().filter(|_| has_heard_everyone)
    }

    /// From a server that speaks only protocol 1.
    pub async fn heartbeat(
        &self,
        from: ServerId,
        heartbeat: Heartbeat,
    ) -> Result<LeaseStatus, Error> {
        let version = ServerVersion::of_protocol_1();
        let beat = HeartbeatV2 {
            heartbeat,
            version,
            count: DiskCount::default(),
            disk_counts: Vec::new(),
            truncates: Default::default(),
        };
        Ok(self.heartbeat_v2(from, beat).await?.lease)
    }

    pub(crate) async fn heartbeat_v2(
        &self,
        from: ServerId,
        beat: HeartbeatV2,
    ) -> Result<HeartbeatReply, Error> {
        let (accepts_loss, known) = (beat.heartbeat.accept_loss, beat.truncates);
        let take = |detector: &mut FailureDetector, now| {
            (detector.heartbeat(now, from, beat), detector.has_new_count(from))
        };
        let (term, (mut reply, has_new_count)) = self.with_detector(take).await?;
        // Read after the grant: a truncate that is deferred later finds the server up, and tells it.
        let truncates = self.consensus.copy_records().map(|(_, records)| records.truncates.clone());
        let truncates = truncates.map(|truncates| NoteTruncates { term, truncates });
        reply.truncates = truncates.filter(|latest| latest.version() > known);
        // They may have been read from a node that has taken the leader's place since.
        self.consensus.confirm_leadership().await?;
        if has_new_count {
            self.count_changed.notify_one();
        }
        if accepts_loss && reply.lease == LeaseStatus::Waiting {
            self.loss_accepted.notify_one();
        }
        Ok(reply)
    }

    /// None unless this server leads.
    pub(crate) fn notices(&self) -> Vec<Notice> {
        let leader = self.consensus.leader();
        match &*self.detector.lock() {
            Some((term, detector)) if leader == Some(Leader { term: *term, server: self.me }) => {
                detector.notices(self.clock.now())
            }
            _ => Vec::new(),
        }
    }

    pub async fn report(&self, from: ServerId, report: Report) -> Result<Epoch, Error> {
        let to_change = |detector: &mut FailureDetector, _| match report {
            Report::CaughtUp(chains) => MapChange::CaughtUp(chains),
            Report::Leaving(incarnation) => detector.note_clean_stop(from, incarnation),
        };
        let (term, change) = self.with_detector(to_change).await?;
        Ok(self.commit(term, change).await?.epoch)
    }

    pub async fn use_class(&self, class: Class) -> Result<Epoch, Error> {
        let (term, map) = self.consensus.confirm_leadership().await?;
        if map.classes.contains_key(&class) {
            return Ok(map.epoch);
        }
        let map = self.commit(term, MapChange::UseClass(class)).await?;
        match first_plans(&map, class) {
            Some(plans) => Ok(self.commit(term, plans).await?.epoch),
            None => Ok(map.epoch),
        }
    }

    pub async fn administer(&self, change: AdminChange) -> Result<Epoch, Error> {
        let (term, mut map) = self.consensus.confirm_leadership().await?;
        let change = MapChange::Admin(change);
        // A depth that was once mounted, but that no file has, must not stand in the way.
        if let Err(Refusal::RingTooSmall { .. } | Refusal::StillInUse) = map.changed(&change) {
            let files = self.consensus.census().files;
            let is_unused = |class: &Class| files.get(class).is_none_or(|&count| count == 0);
            for class in map.classes.keys().copied().filter(is_unused) {
                self.consensus.propose(term, MapChange::DropClass(class)).await?;
            }
        }
        map = self.consensus.propose(term, change).await?;
        Ok(map.epoch)
    }

    pub(crate) async fn versions(&self) -> Result<Versions, Error> {
        Ok(self.with_detector(|detector, _| detector.versions()).await?.1)
    }

    pub async fn status(&self) -> Result<Status, Error> {
        let describe =
            |detector: &mut FailureDetector, _| (detector.reports(), detector.refusals());
        let (_, (vitals, refusals)) = self.with_detector(describe).await?;
        let (_, map, serving) = self.serving_servers().await?;
        let stats = self.consensus.census();
        Ok(Status {
            epoch: map.epoch,
            leader: self.me,
            voters: stats.voters,
            serving: serving.into_keys().collect(),
            vitals,
            refusals,
            inodes: stats.inodes,
            files: stats.files,
            sessions: stats.sessions,
        })
    }
}

fn log_record_change(change: &RecordChange, map: &ClusterMap) {
    let RecordChange::Admit { admission, is_restored, takeovers } = change else { return };
    let name = map.name(admission.server);
    log::info!("server {name} is up (epoch {})", map.epoch);
    if *is_restored {
        log::warn!(
            "the data folder of server {name} was put back to an earlier state, so none of its copies counts as current"
        );
    }
    if !takeovers.is_empty() {
        log::warn!(
            "the last copies that server {name} had in {} chains are given up",
            takeovers.len()
        );
    }
}

fn log_decision(change: &MapChange, map: &ClusterMap) {
    let epoch = map.epoch;
    match *change {
        MapChange::Down(ref processes) => {
            for &(server, _) in processes {
                log::warn!("server {} is down (epoch {epoch})", map.name(server));
            }
        }
        MapChange::Admit(ref admission) => {
            log::info!("server {} is up (epoch {epoch})", map.name(admission.server));
        }
        MapChange::Bridge(server) => {
            log::warn!("server {} is past its grace period, and is bridged", map.name(server));
        }
        MapChange::SetFull(server, true) => log::warn!("server {} is full", map.name(server)),
        MapChange::SetFull(server, false) => log::info!("server {} has room", map.name(server)),
        MapChange::Place(class, ref plans) => {
            let copies: usize = plans.by_home.values().map(|plan| usize::from(plan.copies)).sum();
            let mean = copies as f64 / plans.by_home.len() as f64;
            let unmet = plans.by_home.values().filter(|plan| !plan.meets_target).count();
            log::info!("files at {class} now get {mean:.2} copies; {unmet} homes miss the target");
        }
        MapChange::CaughtUp(_) | MapChange::Release(..) if map.is_healthy() => {
            log::info!("every copy is current (epoch {epoch})");
        }
        _ => {}
    }
}
