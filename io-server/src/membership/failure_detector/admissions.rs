//! Which processes the leader admits, and what it learns of their disks.

use std::collections::BTreeMap;
use std::time::Duration;

use ringfs_common::cluster::ids::{Incarnation, ServerId};
use ringfs_common::cluster::map::{DiskCount, DiskCounts, RecordChange, Refusal, Takeover};
use ringfs_common::cluster::placement::Class;
use ringfs_common::wire::Error;
use ringfs_common::wire::cluster::Heartbeat;
use ringfs_common::wire::notice::Notice;

use super::{FailureDetector, LastHeartbeat};
use crate::membership::applicant::{Applicant, Decision, LossPlan};

/// Long enough for whoever restored a folder to see it.
const RESTORE_WARNING: Duration = Duration::from_secs(3600);

impl FailureDetector {
    fn applicant(&self, now: Duration, server: ServerId) -> Option<Applicant<'_>> {
        let heartbeat = self.recent(now, server).filter(|_| !self.map.is_up(server))?;
        let may_serve = self.stopped_cleanly.get(&server) != Some(&heartbeat.incarnation)
            && self.partitioned_from(now, server).next().is_none()
            && self.levels.may_admit(server);
        let count = self.last_heartbeats.get(&server)?.count;
        let (map, records) = (&*self.map, self.records.as_deref());
        may_serve.then_some(Applicant { server, heartbeat, count, map, records })
    }

    pub(super) fn admit(
        &mut self,
        now: Duration,
        files: &BTreeMap<Class, u64>,
    ) -> Option<Decision> {
        for server in self.down_since.keys().copied() {
            let Some(applicant) = self.applicant(now, server) else { continue };
            let decision = applicant.decide(files, &self.last_heartbeats[&server].takeovers);
            let last = self.last_heartbeats.get_mut(&server)?;
            // Once refused, they are out of date.
            last.takeovers.clear();
            last.refusal = decision.as_ref().err().cloned();
            if let Ok(decision) = decision {
                assert!(
                    !self.leases.contains_key(&server),
                    "a process is admitted only once the former one has no lease"
                );
                if let Decision::Records(RecordChange::Admit { is_restored: true, .. }) = decision {
                    self.found_restored.insert(server, now);
                }
                return Some(decision);
            }
        }
        None
    }

    /// The applicants whose former disks held last copies, each with what giving those up takes.
    fn losses(&self, now: Duration) -> impl Iterator<Item = (Applicant<'_>, LossPlan)> {
        let refused = move |server| {
            let refusal = &self.last_heartbeats.get(&server)?.refusal;
            self.applicant(now, server).filter(|_| matches!(refusal, Some(Refusal::LastCopy(_))))
        };
        let gives_up_disk = move |server| refused(server).is_some_and(|a| a.heartbeat.accept_loss);
        self.down_since.keys().copied().filter_map(refused).map(move |applicant| {
            let plan = applicant.plan_loss(gives_up_disk);
            (applicant, plan)
        })
    }

    /// A loss that the administrator has accepted, and that waits for no server.
    pub fn accepted_loss(&self, now: Duration) -> Option<(ServerId, Incarnation, LossPlan)> {
        let (applicant, plan) = self.losses(now).find(|(applicant, plan)| {
            applicant.heartbeat.accept_loss
                && plan.awaited.is_empty()
                && self.last_heartbeats[&applicant.server].takeovers.is_empty()
        })?;
        Some((applicant.server, applicant.heartbeat.incarnation, plan))
    }

    pub fn note_prepared(
        &mut self,
        server: ServerId,
        process: Incarnation,
        result: Result<Vec<Takeover>, (ServerId, Error)>,
    ) {
        let last = self.last_heartbeats.get_mut(&server);
        if let Some(last) = last.filter(|last| last.heartbeat.incarnation == process) {
            last.loss_failure = result.as_ref().err().cloned();
            last.takeovers = result.unwrap_or_default();
        }
    }

    /// The server's count of changes, if the records lack it.
    fn new_count(&self, id: ServerId) -> Option<(ServerId, Incarnation, DiskCount)> {
        let LastHeartbeat { heartbeat, count, .. } = self.last_heartbeats.get(&id)?;
        let is_new = self.records.as_ref()?.count(heartbeat.disk) < *count;
        let is_admitted = self.leases.get(&id)?.incarnation == heartbeat.incarnation;
        (is_new && is_admitted).then_some((id, heartbeat.incarnation, *count))
    }

    /// Likewise for the counts of its several disks.
    fn new_disk_counts(&self, id: ServerId) -> Option<(ServerId, Incarnation, DiskCounts)> {
        let LastHeartbeat { heartbeat, disk_counts, .. } = self.last_heartbeats.get(&id)?;
        self.records.as_ref()?.with_counts(heartbeat.disk, disk_counts)?;
        let is_admitted = self.leases.get(&id)?.incarnation == heartbeat.incarnation;
        is_admitted.then(|| (id, heartbeat.incarnation, disk_counts.clone()))
    }

    pub fn has_new_count(&self, id: ServerId) -> bool {
        self.new_count(id).is_some() || self.new_disk_counts(id).is_some()
    }

    /// What the records have for the disk of an admitted process.
    pub(super) fn recorded_count(&self, server: ServerId, heartbeat: &Heartbeat) -> DiskCount {
        let is_admitted = self
            .leases
            .get(&server)
            .is_some_and(|lease| lease.incarnation == heartbeat.incarnation);
        let records = self.records.as_ref().filter(|_| is_admitted);
        records.map(|records| records.count(heartbeat.disk)).unwrap_or_default()
    }

    pub fn new_counts(&self) -> Vec<RecordChange> {
        let counts = Vec::from_iter(self.leases.keys().filter_map(|&id| self.new_count(id)));
        let disks = Vec::from_iter(self.leases.keys().filter_map(|&id| self.new_disk_counts(id)));
        let counts = (!counts.is_empty()).then_some(RecordChange::Counted(counts));
        counts
            .into_iter()
            .chain((!disks.is_empty()).then_some(RecordChange::CountedDisks(disks)))
            .collect()
    }

    pub fn notices(&self, now: Duration) -> Vec<Notice> {
        let refused = self.losses(now).filter_map(|(applicant, plan)| {
            let failure = &self.last_heartbeats[&applicant.server].loss_failure;
            applicant.notice(&plan.awaited, failure.as_ref())
        });
        let restored = self
            .found_restored
            .iter()
            .filter(|&(&id, &at)| now < at + RESTORE_WARNING && self.map.is_up(id));
        let restored = restored.map(|(&id, _)| {
            let what = format!(
                "server {} came back with an earlier state of its data folder",
                self.map.name(id)
            );
            Notice::warning(
                "folder_restored",
                what,
                "the others bring it up to date; find out who restored it",
            )
        });
        let serving = self.map.servers.keys().map(|&id| (id, self.is_serving(now, id)));
        // Until then the cluster lacks the protection of the new level.
        let rising = self.levels.next_level(serving).map(|level| {
            let what = format!("the cluster is rising to level {level}");
            Notice::problem(
                "level_rising",
                what,
                "wait; if it lasts, `ringfs upgrade` names the servers",
            )
        });
        refused.chain(restored).chain(rising).collect()
    }
}
