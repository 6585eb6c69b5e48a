//! Calls that keep background copying from filling a disk, and the rule that they follow.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::cluster::{Space, Status};
use crate::cluster::ids::{Epoch, Generation, Ino, ServerId};
use crate::cluster::map::Volume;
use crate::cluster::placement::{BlockKey, BlockSize, ChainId, Class};

/// Copying leaves users a twentieth of a disk, within these bounds.
const HEADROOM_SHARE: u64 = 20;
const MIN_HEADROOM_BYTES: u64 = 16 << 20;
const MAX_HEADROOM_BYTES: u64 = 64 << 30;
/// Above the mark at which a server counts as full.
const ALWAYS_KEPT_BYTES: u64 = 8 << 20;

impl Space {
    fn headroom(&self) -> u64 {
        (self.total_bytes / HEADROOM_SHARE).clamp(MIN_HEADROOM_BYTES, MAX_HEADROOM_BYTES)
    }

    /// What copying leaves free if it starts now. On a disk that is nearly full already it may take
    /// half, so that a server there can still catch up after a restart.
    pub fn kept_for_users(&self) -> u64 {
        (self.free_bytes / 2).clamp(ALWAYS_KEPT_BYTES, self.headroom())
    }

    /// What copying may take if it starts now.
    pub fn room_for_copies(&self) -> u64 {
        self.free_bytes.saturating_sub(self.kept_for_users())
    }

    /// Whether copying to this disk may have paused.
    pub fn is_short_of_room(&self) -> bool {
        self.free_bytes < self.headroom() + u64::from(BlockSize::MAX.bytes())
    }
}

impl From<Space> for Volume {
    fn from(space: Space) -> Self {
        Self { id: space.volume, total_bytes: space.total_bytes }
    }
}

/// Asks a server whether a background copy of a block may take this much more of its disk. It
/// fails with `NoSpace` if that would leave users too little.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ClaimRoom {
    pub key: BlockKey,
    pub bytes: u32,
}

/// Has the head remove a block from the class that its file is leaving. The other class has the
/// block, at this generation or a later one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FreeFormer {
    pub key: BlockKey,
    pub epoch: Epoch,
    pub generation: Generation,
}

/// To every server that stores, in the map of exactly this epoch: the file's move out of `from` is
/// undone in `generation`. Once all have answered, it takes no further block.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StopMove {
    pub epoch: Epoch,
    pub ino: Ino,
    pub from: Class,
    pub generation: Generation,
}

/// To the leader: each chain's joining member has no room, so this other server is to join first.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReplaceJoining {
    pub chains: Vec<(ChainId, Epoch, ServerId)>,
}

/// Answered by the leader, also for the servers that are down.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetVolumes;

/// What `df` goes by.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Disks {
    /// Also of the servers that are down.
    pub volumes: BTreeMap<ServerId, Volume>,
    /// By volume, the latest report of any server on it.
    pub spaces: BTreeMap<u64, Space>,
    pub inodes: u64,
}

impl Disks {
    /// `recorded` counts only for the servers that are not serving.
    pub fn new(status: &Status, recorded: BTreeMap<ServerId, Volume>) -> Self {
        let is_serving = |id: &ServerId| status.serving.contains(id);
        let mut reports: Vec<_> = status.vitals.iter().map(|(&id, it)| (id, it.space)).collect();
        reports.sort_by_key(|(id, _)| is_serving(id));
        let reported = reports.iter().map(|&(id, space)| (id, space.into()));
        let absent = recorded.into_iter().filter(|(id, _)| !is_serving(id));
        Self {
            volumes: reported.chain(absent).collect(),
            spaces: reports.iter().map(|&(_, space)| (space.volume, space)).collect(),
            inodes: status.inodes,
        }
    }
}

crate::calls! {
    ClaimRoom => ();
    FreeFormer => ();
    StopMove => ();
    ReplaceJoining => ();
    GetVolumes => BTreeMap<ServerId, Volume>;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn copying_leaves_a_twentieth_of_the_disk_or_half_of_what_is_free() {
        let room = |total_mib: u64, free_mib: u64| {
            let (total_bytes, free_bytes) = (total_mib << 20, free_mib << 20);
            Space { total_bytes, free_bytes, ..Space::default() }.room_for_copies() >> 20
        };
        assert_eq!([500, 100, 60, 10, 3].map(|free| room(1000, free)), [450, 50, 30, 2, 0]);
        assert_eq!(room(100, 60), 44);
        assert_eq!(room(20 << 20, 1 << 20), (1 << 20) - (64 << 10));
    }
}
