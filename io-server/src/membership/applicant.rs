//! The leader's decision about a process that asks to serve, and what it tells the administrator
//! meanwhile. It does no I/O.

use std::collections::{BTreeMap, BTreeSet};

use ringfs_common::cluster::ids::{DiskId, ServerId};
use ringfs_common::cluster::map::{
    Admission, ClusterMap, CopyRecords, DiskCount, Health, MapChange, MissedBlocks, RecordChange,
    Refusal, Takeover,
};
use ringfs_common::cluster::placement::{ChainId, Class};
use ringfs_common::wire::Error;
use ringfs_common::wire::cluster::Heartbeat;
use ringfs_common::wire::notice::Notice;

pub enum Decision {
    Map(MapChange),
    Records(RecordChange),
}

/// A running process that the map does not have up.
pub struct Applicant<'a> {
    pub server: ServerId,
    pub heartbeat: &'a Heartbeat,
    pub count: DiskCount,
    pub map: &'a ClusterMap,
    /// `None` at a level that keeps none.
    pub records: Option<&'a CopyRecords>,
}

/// What must happen before an applicant's former disk can be given up.
#[derive(Default)]
pub struct LossPlan {
    /// Each with the blocks that its server must first set aside.
    pub takeovers: Vec<(Takeover, MissedBlocks)>,
    /// The applicant's, if it was put back. Setting blocks aside raises its count, which must not
    /// make it pass for current.
    pub restored: Option<DiskId>,
    /// They hold the best copies that are left, and are down.
    pub awaited: BTreeSet<ServerId>,
}

impl Applicant<'_> {
    /// `takeovers` are those that have been prepared for it.
    pub fn decide(
        &self,
        files: &BTreeMap<Class, u64>,
        takeovers: &[Takeover],
    ) -> Result<Decision, Refusal> {
        let heartbeat = self.heartbeat;
        let is_expendable = |class: &Class| {
            files.get(class).is_none_or(|&count| count == 0)
                || (heartbeat.accept_loss && self.records.is_none())
        };
        let admission = Admission {
            server: self.server,
            disk: heartbeat.disk,
            incarnation: heartbeat.incarnation,
            address: heartbeat.address.clone(),
            expendable: self.map.classes.keys().copied().filter(is_expendable).collect(),
        };
        let Some(records) = self.records else {
            let change = MapChange::Admit(admission);
            return self.map.changed(&change).map(|_| Decision::Map(change));
        };
        let is_restored = self.is_restored();
        if is_restored
            && !heartbeat.accept_loss
            && let Some(id) =
                self.waiting_chains(records).find(|id| !admission.expendable.contains(&id.class))
        {
            // Admitting it outdates its latest folder, which may yet prove to be the last copy.
            return Err(Refusal::LastCopy(id.class));
        }
        if !is_restored && takeovers.is_empty() {
            let change = MapChange::Admit(admission);
            return records.clone().change_map(self.map, &change).map(|_| Decision::Map(change));
        }
        let change = RecordChange::Admit { admission, is_restored, takeovers: takeovers.into() };
        records.clone().change(self.map, &change).map(|_| Decision::Records(change))
    }

    /// Whether its data folder was put back to an earlier state.
    pub fn is_restored(&self) -> bool {
        self.records.is_some_and(|records| self.count < records.count(self.heartbeat.disk))
    }

    /// The chains that serve nothing, and that count on its disk.
    fn waiting_chains(&self, records: &CopyRecords) -> impl Iterator<Item = ChainId> {
        let waiting = self.map.chains().filter(|(id, chain)| {
            let is_former =
                records.former_members_of(*id).iter().any(|f| f.disk == self.heartbeat.disk);
            !chain.is_available() && (is_former || chain.current.contains(&self.server))
        });
        waiting.map(|(id, _)| id)
    }

    /// The chains that would have no current copy once it is admitted.
    fn last_copies(&self, records: &CopyRecords) -> impl Iterator<Item = ChainId> {
        let only_here = self.map.chains().filter(|(_, chain)| chain.current == [self.server]);
        only_here.map(|(id, _)| id).filter(|&id| records.still_current(self.map, id).is_none())
    }

    /// Each chain goes to the former member that has missed least, or else starts again on the
    /// applicant. `gives_up_disk` tells of another server whether it is an applicant like this one.
    pub fn plan_loss(&self, gives_up_disk: impl Fn(ServerId) -> bool) -> LossPlan {
        let restored = self.is_restored().then_some(self.heartbeat.disk);
        let mut plan = LossPlan { restored, ..LossPlan::default() };
        let Some(records) = self.records else { return plan };
        for chain in self.last_copies(records) {
            let epoch = self.map.chain(chain).map(|chain| chain.epoch).unwrap_or_default();
            let others = records.usable(self.map, chain).filter(|f| !gives_up_disk(f.server));
            let own = records
                .former_members_of(chain)
                .iter()
                .filter(|former| former.disk == self.heartbeat.disk && !self.is_restored());
            let best = others
                .chain(own)
                .min_by_key(|former| (former.missed.bits_set(), !self.map.is_up(former.server)));
            let (server, missed) = best.map_or((self.server, MissedBlocks::all()), |best| {
                (best.server, best.missed.clone())
            });
            let incarnation = match self.map.servers.get(&server).map(|server| server.health) {
                _ if server == self.server => self.heartbeat.incarnation,
                Some(Health::Up(incarnation)) => incarnation,
                _ => {
                    plan.awaited.insert(server);
                    continue;
                }
            };
            plan.takeovers.push((Takeover { chain, epoch, server, incarnation }, missed));
        }
        plan
    }

    /// For one that is refused because its former disk held last copies.
    pub fn notice(
        &self,
        awaited: &BTreeSet<ServerId>,
        failure: Option<&(ServerId, Error)>,
    ) -> Option<Notice> {
        let (records, name) = (self.records?, self.map.name(self.server));
        let list = |servers: &BTreeSet<ServerId>| {
            servers.iter().map(|&id| self.map.name(id)).collect::<Vec<_>>().join(", ")
        };
        let (why, next) = if self.last_copies(records).next().is_none() {
            (
                "its data folder was put back to an earlier state, and the other servers with its blocks are down".into(),
                "start those, or start it on its latest folder".into(),
            )
        } else if !self.heartbeat.accept_loss {
            let folder = match self.is_restored() {
                true => "was put back to an earlier state",
                false => "is not the one that it had",
            };
            let formers = self.last_copies(records).flat_map(|id| records.former_members_of(id));
            let swapped = formers.filter(|former| {
                let server = self.map.servers.get(&former.server);
                former.server != self.server && server.is_some_and(|s| s.disk != Some(former.disk))
            });
            let first = match list(&swapped.map(|former| former.server).collect()) {
                names if names.is_empty() => names,
                names => format!("start {names} on its former folder if you can, and then "),
            };
            (
                format!("its data folder {folder}, and no other server has every write"),
                format!(
                    "start it on its latest folder; if that is gone for good, {first}start it \
                     with --accept-loss, which keeps each block that another server can show to be \
                     current and sets the rest aside for `ringfs salvage`"
                ),
            )
        } else if let Some((server, error)) = failure.filter(|_| awaited.is_empty()) {
            let holder = self.map.name(*server);
            (
                format!("server {holder} cannot set aside its doubtful blocks: {error}"),
                format!(
                    "see that {holder} runs, and that its data folder has room and can be written"
                ),
            )
        } else if awaited.is_empty() {
            ("the blocks that may be out of date are being set aside".into(), "wait".into())
        } else {
            (
                format!("the best copies that are left are on {}", list(awaited)),
                format!("start {}, on an empty folder only if its disk is gone too", list(awaited)),
            )
        };
        let what = format!("server {name} runs, but is not admitted, because {why}");
        Some(Notice::problem("not_admitted", what, next))
    }
}
