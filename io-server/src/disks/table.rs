//! Which disks a server has, and which of them each chain is on. Every folder has a copy.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::Path;

use ringfs_common::cluster::ids::{ChangeCount, DiskId};
use ringfs_common::cluster::map::GiveUp;
use ringfs_common::cluster::placement::ChainId;
use serde::{Deserialize, Serialize};

use crate::data_folder::replace_file;
use crate::metadata::Format;

const FILE: &str = "disks";
pub(super) const FORMAT: Format =
    Format { name: "table of disks", magic: *b"ringfsDT", version: 1 };

/// Field and variant order is the stored format.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Table {
    /// How often the server was found put back.
    pub restores: u32,
    /// The server's count of changes. It rises when a chain changes its disks, which only an
    /// admitted server has them do. So an outdated table shows, whatever a start has changed in it.
    pub changes: ChangeCount,
    pub version: u64,
    pub disks: BTreeMap<DiskId, Entry>,
    /// The disk with the server's own files, and with the namespace unless that has a folder.
    pub home: DiskId,
    /// The last home that is known to have had the namespace. Until the home has one, this counts.
    pub namespace_on: DiskId,
    /// The folder for the namespace and the indexes.
    pub metadata: Option<(DiskId, String)>,
    /// New blocks go to the first. Any others have blocks that are still to move there.
    pub chains: BTreeMap<ChainId, Vec<DiskId>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Entry {
    /// Where it was last. An empty folder there is not taken for a new disk.
    pub path: String,
    pub plan: Plan,
}

/// What the administrator wants of a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Plan {
    Use,
    Drain,
    /// It leaves the table once no chain is on it, and its path is free for another.
    Remove(GiveUp),
}

impl Table {
    /// The highest of several copies is the latest.
    pub fn age(&self) -> (u32, ChangeCount, u64) {
        (self.restores, self.changes, self.version)
    }

    pub fn read(folder: &Path) -> io::Result<Option<Self>> {
        FORMAT.read(&folder.join(FILE))
    }

    pub fn write(&self, folder: &Path) -> io::Result<()> {
        replace_file(&folder.join(FILE), &FORMAT.encode(self))
    }

    pub fn disks_of(&self, chain: ChainId) -> &[DiskId] {
        self.chains.get(&chain).map_or(&[], Vec::as_slice)
    }

    pub fn has_chains_on(&self, disk: DiskId) -> bool {
        self.chains.values().any(|disks| disks.contains(&disk))
    }

    pub fn plan(&self, disk: DiskId) -> Option<Plan> {
        self.disks.get(&disk).map(|entry| entry.plan)
    }

    /// The chain's new blocks go to this disk from now on.
    pub fn direct(&mut self, chain: ChainId, disk: DiskId) {
        let disks = self.chains.entry(chain).or_default();
        disks.retain(|&other| other != disk);
        disks.insert(0, disk);
    }

    /// Takes the chains off these disks.
    pub fn forget(&mut self, chains: &[ChainId], gone: &BTreeSet<DiskId>) {
        for chain in chains {
            self.chains.entry(*chain).or_default().retain(|disk| !gone.contains(disk));
        }
        self.chains.retain(|_, disks| !disks.is_empty());
    }

    pub fn drop_removed_disks(&mut self) {
        let used = BTreeSet::from_iter(self.chains.values().flatten());
        self.disks
            .retain(|disk, entry| !matches!(entry.plan, Plan::Remove(_)) || used.contains(disk));
    }
}
