//! What Raft knows of the copies beyond the map: former members, and each disk's count of changes.
//!
//! Being out of a chain does not make a copy stale; missing an acknowledged write does. So while a
//! chain is short of members, its head has each changed block recorded before it acknowledges.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{
    Absence, Admission, ClusterMap, DeferredTruncate, DeferredTruncates, GiveUp, Health, MapChange,
    MissedBlocks, Refusal,
};
use crate::cluster::ids::{ChangeCount, DiskId, Epoch, Incarnation, ServerId};
use crate::cluster::placement::{BlockKey, ChainId, slots};

/// A disk that was current in a chain which has been short of members ever since.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FormerMember {
    pub server: ServerId,
    pub disk: DiskId,
    pub missed: MissedBlocks,
    /// It went down with all the others. No member then ran on to report its count of changes.
    pub was_last: bool,
}

/// It only rises, so a folder that shows less than its server once reported was put back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct DiskCount {
    /// Raised each time that is found, so that no other copy of the folder can catch up.
    pub restores: u32,
    pub changes: ChangeCount,
}

/// Of a server with several disks: the count of each, which is `None` while it is out of service.
pub type DiskCounts = Vec<(DiskId, Option<ChangeCount>)>;

/// Who takes over a chain whose last current copy is given up. That process has set aside the
/// blocks that it cannot show to be current.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Takeover {
    pub chain: ChainId,
    pub epoch: Epoch,
    pub server: ServerId,
    pub incarnation: Incarnation,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RecordChange {
    /// Each block changes in that epoch of its chain.
    Missed(Vec<(BlockKey, Epoch)>),
    Counted(Vec<(ServerId, Incarnation, DiskCount)>),
    /// No folder of this disk can pass for current any more, until one has been admitted.
    Outdate(DiskId),
    /// As [`MapChange::Admit`], where the server's copies are not all what the map takes them for.
    Admit {
        admission: Admission,
        is_restored: bool,
        takeovers: Vec<Takeover>,
    },
    /// In each chain that still has this epoch, this server joins in place of the one that does.
    ReplaceJoining(Vec<(ChainId, Epoch, ServerId)>),
    /// Replaces them all.
    Volumes(BTreeMap<ServerId, Volume>),
    CountedDisks(Vec<(ServerId, Incarnation, DiskCounts)>),
    /// Replaces the chains that the server is absent from.
    Absent(ServerId, Incarnation, BTreeSet<ChainId>),
    /// Of the chains that it is absent from.
    GiveUp {
        server: ServerId,
        chains: Vec<(ChainId, GiveUp)>,
        takeovers: Vec<Takeover>,
    },
    Defer(Vec<DeferredTruncate>),
    /// Their void blocks are gone.
    Freed(Vec<DeferredTruncate>),
}

/// The filesystem that a server's data folder was last seen on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Volume {
    /// Equal for servers that share it.
    pub id: u64,
    pub total_bytes: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CopyRecords {
    /// No list is empty.
    pub former_members: BTreeMap<ChainId, Vec<FormerMember>>,
    pub disks: BTreeMap<DiskId, DiskCount>,
    pub volumes: BTreeMap<ServerId, Volume>,
    /// For each of `disks` that stands for several, the count of each of those.
    pub member_disks: BTreeMap<DiskId, BTreeMap<DiskId, ChangeCount>>,
    pub absences: BTreeMap<ServerId, Absence>,
    pub truncates: Arc<DeferredTruncates>,
}

impl ClusterMap {
    /// Whether the chain's head must have its changes recorded.
    pub fn is_short(&self, id: ChainId) -> bool {
        self.chain(id).is_some_and(|chain| chain.current.len() < self.copies(id))
    }

    fn disk_of(&self, server: ServerId) -> Option<DiskId> {
        self.servers.get(&server)?.disk
    }

    fn disk_if_running(&self, server: ServerId, incarnation: Incarnation) -> Option<DiskId> {
        self.servers.get(&server).filter(|it| it.health == Health::Up(incarnation))?.disk
    }

    /// The server of each whose process still runs, by the chain and its epoch.
    pub(super) fn valid_takeovers(&self, all: &[Takeover]) -> BTreeMap<(ChainId, Epoch), ServerId> {
        let valid =
            all.iter().filter(|it| self.disk_if_running(it.server, it.incarnation).is_some());
        valid.map(|takeover| ((takeover.chain, takeover.epoch), takeover.server)).collect()
    }

    fn current_disks(&self, id: ChainId) -> impl Iterator<Item = (ServerId, DiskId)> {
        let current = self.chain(id).into_iter().flat_map(|chain| &chain.current);
        current.filter_map(|&server| Some((server, self.disk_of(server)?)))
    }
}

impl CopyRecords {
    pub fn former_members_of(&self, id: ChainId) -> &[FormerMember] {
        self.former_members.get(&id).map_or(&[], Vec::as_slice)
    }

    pub fn count(&self, disk: DiskId) -> DiskCount {
        self.disks.get(&disk).copied().unwrap_or_default()
    }

    pub(super) fn was_member(&self, id: ChainId, server: ServerId) -> bool {
        self.former_members_of(id).iter().any(|former| former.server == server)
    }

    /// Whether one of a server's several disks shows less than it once did.
    pub fn has_restored_member(&self, disk: DiskId, counts: &DiskCounts) -> bool {
        let recorded = |member| self.member_disks.get(&disk)?.get(member);
        counts.iter().any(|(member, count)| count.is_some_and(|it| Some(&it) < recorded(member)))
    }

    /// What the record of a server's several disks becomes, if these counts change it.
    pub fn with_counts(
        &self,
        disk: DiskId,
        counts: &DiskCounts,
    ) -> Option<BTreeMap<DiskId, ChangeCount>> {
        let known = self.member_disks.get(&disk);
        let highest = |&(member, count): &(DiskId, Option<ChangeCount>)| {
            Some((member, count.max(known.and_then(|known| known.get(&member).copied()))?))
        };
        let next: BTreeMap<_, _> = counts.iter().filter_map(highest).collect();
        (!next.is_empty() && known != Some(&next)).then_some(next)
    }

    /// Those whose servers still have that disk.
    pub fn usable(&self, map: &ClusterMap, id: ChainId) -> impl Iterator<Item = &FormerMember> {
        let formers = self.former_members_of(id).iter();
        formers
            .filter(move |f| map.disk_of(f.server) == Some(f.disk) && !self.is_absent(id, f.server))
    }

    /// A former member that has missed nothing. One that is up comes first.
    pub fn still_current(&self, map: &ClusterMap, id: ChainId) -> Option<ServerId> {
        let whole = self.usable(map, id).filter(|former| former.missed.is_empty());
        whole.map(|former| former.server).min_by_key(|&server| !map.is_up(server))
    }

    /// Whether some former member is not yet known to have missed a change of the block.
    pub fn is_unrecorded(&self, key: BlockKey) -> bool {
        self.former_members_of(key.chain()).iter().any(|former| !former.missed.contains(key))
    }

    /// Those of the blocks, as [`RecordChange::Missed`] takes them.
    pub fn unrecorded(
        &self,
        map: &ClusterMap,
        keys: impl IntoIterator<Item = BlockKey>,
    ) -> Vec<(BlockKey, Epoch)> {
        let with_epoch = |key: BlockKey| Some((key, map.chain(key.chain())?.epoch));
        keys.into_iter().filter(|&key| self.is_unrecorded(key)).filter_map(with_epoch).collect()
    }

    /// As [`ClusterMap::changed`], but a chain whose members are all gone goes on with a former
    /// member that is still current. After a refusal nothing has changed.
    pub fn change_map(
        &mut self,
        map: &ClusterMap,
        change: &MapChange,
    ) -> Result<ClusterMap, Refusal> {
        if let MapChange::Admit(admission) = change {
            return self.admit(map, admission, false, &[]);
        }
        let mut next = map.clone();
        next.edit(change)?;
        Ok(self.finish(map, next, &BTreeSet::new(), None))
    }

    /// Returns the next map, if there is one. After a refusal nothing has changed.
    pub fn change(
        &mut self,
        map: &ClusterMap,
        change: &RecordChange,
    ) -> Result<Option<ClusterMap>, Refusal> {
        match change {
            RecordChange::Missed(blocks) => {
                for &(key, epoch) in blocks {
                    if map.chain(key.chain()).is_some_and(|chain| chain.epoch == epoch) {
                        let formers = self.former_members.get_mut(&key.chain());
                        formers.into_iter().flatten().for_each(|former| former.missed.insert(key));
                    }
                }
            }
            RecordChange::Counted(counts) => {
                for &(id, incarnation, count) in counts {
                    if let Some(disk) = map.disk_if_running(id, incarnation) {
                        self.disks.insert(disk, count.max(self.count(disk)));
                    }
                }
            }
            RecordChange::Outdate(disk) => self.outdate(*disk),
            RecordChange::Admit { admission, is_restored, takeovers } => {
                return self.admit(map, admission, *is_restored, takeovers).map(Some);
            }
            RecordChange::ReplaceJoining(chains) => {
                let mut next = map.clone();
                for &(id, epoch, server) in chains {
                    if let Some(chain) = next.chain_mut(id).filter(|chain| chain.epoch == epoch) {
                        // Reconciling drops one that may not join.
                        chain.joining = Some(server);
                    }
                }
                return Ok(Some(self.finish(map, next, &BTreeSet::new(), None)));
            }
            RecordChange::Volumes(volumes) => self.volumes.clone_from(volumes),
            RecordChange::CountedDisks(all) => {
                for (id, incarnation, counts) in all {
                    if let Some(disk) = map.disk_if_running(*id, *incarnation)
                        && let Some(counts) = self.with_counts(disk, counts)
                    {
                        self.member_disks.insert(disk, counts);
                    }
                }
            }
            RecordChange::Absent(server, incarnation, chains) => {
                let Some(disk) = map.disk_if_running(*server, *incarnation) else {
                    return Ok(None);
                };
                return Ok(Some(self.set_absent(
                    map,
                    *server,
                    Absence { disk, chains: chains.clone() },
                )));
            }
            RecordChange::GiveUp { server, chains, takeovers } => {
                return Ok(Some(self.give_up(map, *server, chains, takeovers)));
            }
            RecordChange::Defer(added) => Arc::make_mut(&mut self.truncates).add(added),
            RecordChange::Freed(freed) => Arc::make_mut(&mut self.truncates).remove(freed),
        }
        Ok(None)
    }

    fn outdate(&mut self, disk: DiskId) {
        let restores = self.count(disk).restores.saturating_add(1);
        self.disks.insert(disk, DiskCount { restores, changes: ChangeCount(0) });
        self.member_disks.remove(&disk);
    }

    fn admit(
        &mut self,
        map: &ClusterMap,
        admission: &Admission,
        is_restored: bool,
        takeovers: &[Takeover],
    ) -> Result<ClusterMap, Refusal> {
        let (id, disk) = (admission.server, admission.disk);
        let mut next = map.clone();
        // So that the map's own admission finds nothing to forget.
        let former_disk = next.server_mut(id)?.disk.replace(disk);
        next.edit(&MapChange::Admit(admission.clone()))?;
        let mut given_up = BTreeSet::new();
        let mut records = self.clone();
        if is_restored {
            records.former_members.values_mut().for_each(|all| all.retain(|f| f.disk != disk));
            records.outdate(disk);
        }
        if is_restored || former_disk.is_some_and(|former| former != disk) {
            let takeovers = next.valid_takeovers(takeovers);
            let mut classes = std::mem::take(&mut next.classes);
            for (&class, chains) in &mut classes {
                for (slot, chain) in slots().zip(chains) {
                    let chain_id = ChainId { class, slot };
                    if chain.current != [id] {
                        chain.current.retain(|&member| member != id);
                    } else if let Some(former) = records.still_current(&next, chain_id) {
                        chain.current = vec![former];
                    } else {
                        let taker = takeovers.get(&(chain_id, chain.epoch)).copied();
                        let taker = taker.or(admission.expendable.contains(&class).then_some(id));
                        chain.current = vec![taker.ok_or(Refusal::LastCopy(class))?];
                        chain.lost_data = true;
                        given_up.insert(chain_id);
                    }
                }
            }
            next.classes = classes;
        }
        *self = records;
        Ok(self.finish(map, next, &given_up, is_restored.then_some(disk)))
    }

    /// From the edited map to the next one, and to the records that go with it.
    pub(super) fn finish(
        &mut self,
        map: &ClusterMap,
        mut next: ClusterMap,
        given_up: &BTreeSet<ChainId>,
        restored: Option<DiskId>,
    ) -> ClusterMap {
        self.absences.retain(|&server, absence| next.disk_of(server) == Some(absence.disk));
        for &id in self.former_members.keys().filter(|id| !given_up.contains(id)) {
            let serves = |&server: &ServerId| next.is_up(server) && !self.is_absent(id, server);
            let waits = next.chain(id).is_some_and(|chain| !chain.current.iter().any(serves));
            if let Some(former) = self.still_current(&next, id).filter(|&s| waits && next.is_up(s))
                && let Some(chain) = next.chain_mut(id)
            {
                chain.current = vec![former];
            }
        }
        let next = map.followed_by(next, self);
        let mut former_members = BTreeMap::new();
        // A truncate passes a lost block by, so no record survives a loss.
        let short = next.chains().filter(|(id, _)| next.is_short(*id) && !given_up.contains(id));
        for (id, _) in short {
            let mut formers = self.former_members.remove(&id).unwrap_or_default();
            formers.extend(map.current_disks(id).map(|(server, disk)| FormerMember {
                server,
                disk,
                missed: MissedBlocks::default(),
                was_last: map.chain(id).is_some_and(|chain| !chain.is_available()),
            }));
            formers.retain(|former| {
                next.servers.contains_key(&former.server)
                    && Some(former.disk) != restored
                    && next.current_disks(id).all(|(_, disk)| disk != former.disk)
            });
            if !formers.is_empty() {
                former_members.insert(id, formers);
            }
        }
        self.former_members = former_members;
        let former_disks = self.former_members.values().flatten().map(|former| former.disk);
        let known: BTreeSet<_> =
            next.servers.values().filter_map(|server| server.disk).chain(former_disks).collect();
        self.disks.retain(|disk, _| known.contains(disk));
        self.member_disks.retain(|disk, _| known.contains(disk));
        next
    }
}
