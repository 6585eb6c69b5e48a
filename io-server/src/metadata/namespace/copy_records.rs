//! The records of former members and of disks. They live in memory, as the map does.

use std::io;
use std::sync::Arc;

use ringfs_common::cluster::ids::Ino;
use ringfs_common::cluster::level::Level;
use ringfs_common::cluster::map::{CopyRecords, RecordChange, Refusal};
use ringfs_common::cluster::placement::ChainId;

use super::Namespace;
use super::schema::{ABSENCES, DEFERRED_TRUNCATES, DISKS, FORMER_MEMBERS, MEMBER_DISKS, VOLUMES};
use crate::metadata::node_id::NodeId;
use crate::metadata::rows::Rows;

pub(super) struct StoredRecords {
    pub now: Arc<CopyRecords>,
    /// What the rows say.
    saved: Arc<CopyRecords>,
}

impl StoredRecords {
    pub fn load(rows: &Rows) -> io::Result<Self> {
        let chains = rows.scan(FORMER_MEMBERS, (0, 0)).map(|row| Ok(row?.1));
        let now = Arc::new(CopyRecords {
            former_members: chains.collect::<io::Result<_>>()?,
            disks: rows.get(DISKS, ())?.unwrap_or_default(),
            volumes: rows.get(VOLUMES, ())?.unwrap_or_default(),
            member_disks: rows.get(MEMBER_DISKS, ())?.unwrap_or_default(),
            absences: rows.get(ABSENCES, ())?.unwrap_or_default(),
            truncates: rows.get(DEFERRED_TRUNCATES, ())?.unwrap_or_default(),
        });
        Ok(Self { saved: now.clone(), now })
    }

    pub fn save(&mut self, rows: &mut Rows) {
        let key = |id: &ChainId| (id.class.code(), id.slot.0.into());
        let (now, saved) = (&self.now.former_members, &self.saved.former_members);
        for id in saved.keys().filter(|id| !now.contains_key(id)) {
            rows.remove(FORMER_MEMBERS, key(id));
        }
        for (id, formers) in now.iter().filter(|&(id, formers)| saved.get(id) != Some(formers)) {
            rows.put(FORMER_MEMBERS, key(id), &(*id, formers.clone()));
        }
        if self.now.disks != self.saved.disks {
            rows.put(DISKS, (), &self.now.disks);
        }
        if self.now.volumes != self.saved.volumes {
            rows.put(VOLUMES, (), &self.now.volumes);
        }
        if self.now.member_disks != self.saved.member_disks {
            rows.put(MEMBER_DISKS, (), &self.now.member_disks);
        }
        if self.now.absences != self.saved.absences {
            rows.put(ABSENCES, (), &self.now.absences);
        }
        if self.now.truncates != self.saved.truncates {
            rows.put(DEFERRED_TRUNCATES, (), &self.now.truncates);
        }
        self.saved = self.now.clone();
    }
}

impl Namespace {
    /// `None` at a level that keeps none.
    pub fn copy_records(&self) -> Option<&Arc<CopyRecords>> {
        (self.level >= Level::COPY_RECORDS).then_some(&self.records.now)
    }

    pub(super) fn change_records(&mut self, change: &RecordChange) -> Result<(), Refusal> {
        self.copy_records().ok_or(Refusal::Outdated)?;
        if let Some(map) = Arc::make_mut(&mut self.records.now).change(&self.map, change)? {
            self.map = Arc::new(map);
        }
        Ok(())
    }

    /// A move would take its void blocks along.
    pub fn has_deferred_truncate(&self, ino: Ino) -> bool {
        !self.records.now.truncates.of_file(ino).is_empty()
    }

    /// Whether nothing can have been committed without this voter, as when there are two.
    pub fn needs_vote_of(&self, voter: NodeId) -> bool {
        let mut sets = self.header.members.iter().flat_map(|(_, members)| &members.voters);
        sets.any(|voters| voters.len() <= 2 && voters.contains(&voter))
    }

    /// A namespace that may be out of date does not know what they have missed since.
    pub fn forget_former_members(&mut self) {
        Arc::make_mut(&mut self.records.now).former_members.clear();
    }
}
