//! What the servers say of themselves, beyond the map and the leader's status.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, SystemTime};

use serde::Serialize;

use super::Finding;
use crate::admin::Connection;
use crate::cluster::ids::ServerId;
use crate::cluster::map::ClusterMap;
use crate::cluster::placement::{BlockKey, ChainId};
use crate::util::text::printable;
use crate::wire::Error;
use crate::wire::cluster::Status;
use crate::wire::disks::{DiskState, DiskStatus, GetDisks};
use crate::wire::health::{GetDamage, GetVoters, KnownDamage};
use crate::wire::notice::{GetNotices, Notice, Severity};

/// The leader's notice of a server that it keeps out. Its text begins with "server NAME ".
const NOT_ADMITTED: &str = "not_admitted";
/// The last second that RFC 3339 can write.
const END_OF_9999: i64 = 253_402_300_799;

#[derive(Debug, Default)]
pub struct Survey {
    /// Of each server that answered every call that its release has.
    notices: BTreeMap<ServerId, Vec<Notice>>,
    /// Of each server that answered, and whose release keeps a list.
    pub(in crate::admin) damage: BTreeMap<ServerId, KnownDamage>,
    /// The voters that could not help the leader to commit.
    lagging: Vec<ServerId>,
    disks: BTreeMap<ServerId, Vec<DiskStatus>>,
}

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct DiskReport {
    pub path: String,
    pub state: DiskState,
    pub has_metadata: bool,
    pub blocks: u64,
    pub stored_bytes: u64,
    pub free_bytes: u64,
    pub total_bytes: u64,
    pub requests: u64,
    pub defragmented_bytes: u64,
}

/// A notice, and the servers that gave it.
#[derive(Debug, Serialize)]
pub struct NoticeReport {
    pub kind: String,
    /// It keeps the cluster from being healthy.
    pub problem: bool,
    #[serde(flatten)]
    pub finding: Finding,
    pub servers: Vec<String>,
}

impl Connection {
    /// `status` and `map` are from [`Self::snapshot`]. It does not wait for dead servers.
    pub async fn survey(&self, status: &Status, map: &ClusterMap) -> Survey {
        let (servers, leader) = (|| map.servers.keys().copied(), [status.leader]);
        let (mut notices, damage, mut views, disks) = tokio::join!(
            self.ask_all(servers(), &status.serving, &GetNotices),
            self.ask_all(servers(), &status.serving, &GetDamage),
            self.ask_all(leader.into_iter(), &leader, &GetVoters),
            self.ask_all(servers(), &status.serving, &GetDisks),
        );
        notices
            .retain(|id, _| !status.serving.contains(id) || damage.get(id).is_some_and(is_answer));
        let view = views.remove(&status.leader).and_then(Result::ok);
        let disks = disks.into_iter().filter_map(|(id, reply)| Some((id, reply.ok()?))).collect();
        Survey {
            disks,
            ..Survey::new(notices, damage).with_lagging(view.unwrap_or_default().lagging)
        }
    }
}

/// A server of protocol 1 runs, and has nothing to tell.
fn is_answer<T>(reply: &Result<T, Error>) -> bool {
    matches!(reply, Ok(_) | Err(Error::UnknownProtocol(1)))
}

impl Survey {
    pub(super) fn new(
        notices: BTreeMap<ServerId, Result<Vec<Notice>, Error>>,
        damage: BTreeMap<ServerId, Result<KnownDamage, Error>>,
    ) -> Self {
        let notices = notices.into_iter().filter(|(_, reply)| is_answer(reply));
        Self {
            notices: notices.map(|(server, reply)| (server, reply.unwrap_or_default())).collect(),
            damage: damage.into_iter().filter_map(|(id, reply)| Some((id, reply.ok()?))).collect(),
            ..Self::default()
        }
    }

    /// None if the server did not answer, or is of the first release.
    pub fn disks(&self, server: ServerId) -> Vec<DiskReport> {
        let report = |disk: &DiskStatus| DiskReport {
            path: disk.path.clone(),
            state: disk.state,
            has_metadata: disk.has_metadata,
            blocks: disk.space.blocks,
            stored_bytes: disk.space.stored_bytes,
            free_bytes: disk.space.free_bytes,
            total_bytes: disk.space.total_bytes,
            requests: disk.requests,
            defragmented_bytes: disk.defragmented_bytes,
        };
        self.disks.get(&server).into_iter().flatten().map(report).collect()
    }

    pub(super) fn has_disk_out_of_service(&self) -> bool {
        let mut notices = self.notices.values().flatten();
        notices.any(|it| it.kind == Notice::DISK_OUT_OF_SERVICE && it.severity == Severity::Problem)
    }

    pub(super) fn with_lagging(self, lagging: Vec<ServerId>) -> Self {
        Self { lagging, ..self }
    }

    pub(super) fn has_heard(&self, server: ServerId) -> bool {
        self.notices.contains_key(&server)
    }

    pub(super) fn has_paused_copying(&self) -> bool {
        self.notices.values().flatten().any(|notice| notice.kind == Notice::COPYING_PAUSED)
    }

    pub(super) fn is_lagging(&self, voter: ServerId) -> bool {
        self.lagging.contains(&voter)
    }

    /// Each block, with the servers whose copies of it are damaged.
    pub(in crate::admin) fn damaged_copies(&self) -> BTreeMap<BlockKey, Vec<ServerId>> {
        let mut blocks = BTreeMap::<BlockKey, Vec<ServerId>>::new();
        for (&server, damage) in &self.damage {
            damage.copies.iter().for_each(|&key| blocks.entry(key).or_default().push(server));
        }
        blocks
    }

    pub(super) fn checked_losses(&self) -> BTreeSet<ChainId> {
        self.damage.values().flat_map(|damage| &damage.checked_losses).copied().collect()
    }

    /// The date by which every server had checked all its chains, in RFC 3339, or "never".
    /// `None` if a server that stores blocks cannot say.
    pub fn last_scrub(&self, map: &ClusterMap) -> Option<String> {
        let storing = || map.servers.iter().filter(|(_, server)| !server.spec.witness);
        let dates = || storing().map(|(id, _)| self.damage.get(id).map(|known| known.last_scrub));
        if dates().any(|date| date == Some(None)) {
            return Some("never".into());
        }
        let seconds = dates().min()???.seconds.clamp(0, END_OF_9999).unsigned_abs();
        let date = SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
        Some(humantime::format_rfc3339_seconds(date).to_string())
    }

    pub(super) fn add_findings(
        &self,
        map: &ClusterMap,
        problems: &mut Vec<Finding>,
        warnings: &mut Vec<Finding>,
    ) {
        for notice in self.notices(map) {
            let list = if notice.problem { &mut *problems } else { &mut *warnings };
            list.push(notice.finding);
        }
    }

    /// Whether a notice says why this server is not admitted.
    pub(super) fn explains_refusal(&self, name: &str) -> bool {
        let start = format!("server {name} ");
        let mut notices = self.notices.values().flatten();
        notices.any(|notice| notice.kind == NOT_ADMITTED && notice.what.starts_with(&start))
    }

    /// Each once, however many servers gave it.
    pub fn notices(&self, map: &ClusterMap) -> Vec<NoticeReport> {
        let mut reports: Vec<NoticeReport> = Vec::new();
        for (&server, notices) in &self.notices {
            for notice in notices {
                // It is another machine's text, on its way to a terminal.
                let (kind, what) = (printable(&notice.kind), printable(&notice.what));
                let same = reports.iter().position(|r| r.kind == kind && r.finding.what == what);
                let at = same.unwrap_or_else(|| {
                    let finding = Finding { what, next: printable(&notice.next) };
                    reports.push(NoticeReport { kind, problem: false, finding, servers: vec![] });
                    reports.len() - 1
                });
                reports[at].problem |= notice.severity == Severity::Problem;
                reports[at].servers.push(map.name(server));
                reports[at].servers.dedup();
            }
        }
        reports
    }
}
