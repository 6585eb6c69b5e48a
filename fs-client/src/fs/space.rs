//! How much fits: as `df` shows it, and before a change of depth.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use ringfs_common::cluster::ids::ServerId;
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::cluster::placement::{ChainId, Class, SLOTS, slots};
use ringfs_common::util::buffer::PAGE_BYTES;
use ringfs_common::wire::cluster::Space;
use ringfs_common::wire::inode::Attr;
use ringfs_common::wire::namespace::FsError;
use ringfs_common::wire::room::Disks;

use crate::error::Result;
use crate::metadata::Metadata;

/// A smaller file is moved in less time than it takes to ask, and may pause like any other.
const MIN_CHECKED_BYTES: u64 = 4 << 20;

/// In bytes of files at the mount's depth.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub inodes: u64,
}

pub struct Capacity {
    metadata: Arc<Metadata>,
    class: Class,
    /// The last answer, and what it was worked out from.
    last: Mutex<Option<(Arc<Disks>, Usage)>>,
}

impl Capacity {
    pub(super) fn new(metadata: Arc<Metadata>, class: Class) -> Self {
        Self { metadata, class, last: Mutex::default() }
    }

    pub async fn usage(&self) -> Result<Usage> {
        let disks = self.metadata.disks.recent().await?;
        let mut last = self.last.lock();
        last.take_if(|(former, _)| !Arc::ptr_eq(former, &disks));
        let work_out = || (disks.clone(), usable(&disks, &self.metadata.cluster.map(), self.class));
        Ok(last.get_or_insert_with(work_out).1)
    }

    /// Refuses a move that would take more of some volume than background copying may.
    pub(super) async fn check_room_for_move(&self, attr: &Attr, to: Class) -> Result<()> {
        let bytes = attr.pages.saturating_mul(PAGE_BYTES.into());
        let Some(from) = attr.class.filter(|_| bytes >= MIN_CHECKED_BYTES) else { return Ok(()) };
        let disks = self.metadata.disks.fetch().await?;
        let map = self.metadata.cluster.map();
        let copies = |class| copies_by_volume(&disks, class, |id| map.wanted(id));
        let before = copies(from);
        let fits = |(volume, after): (u64, u128)| {
            let gained = after.saturating_sub(before.get(&volume).copied().unwrap_or(0));
            let needed = u128::from(bytes) * gained / u128::from(SLOTS);
            disks
                .spaces
                .get(&volume)
                .map(Space::room_for_copies)
                .is_none_or(|room| needed <= room.into())
        };
        copies(to).into_iter().all(fits).then_some(()).ok_or(FsError::NoSpace.into())
    }
}

fn total_bytes(disks: &Disks, volume: u64) -> Option<u64> {
    let recorded = || disks.volumes.values().find(|it| it.id == volume).map(|it| it.total_bytes);
    disks.spaces.get(&volume).map(|space| space.total_bytes).or_else(recorded)
}

/// How many of the class's copies of all slots each volume has.
fn copies_by_volume(
    disks: &Disks,
    class: Class,
    members: impl Fn(ChainId) -> Vec<ServerId>,
) -> BTreeMap<u64, u128> {
    let mut copies = BTreeMap::new();
    let servers = slots().flat_map(|slot| members(ChainId { class, slot }));
    for volume in servers.filter_map(|server| disks.volumes.get(&server)) {
        *copies.entry(volume.id).or_default() += 1;
    }
    copies
}

/// Every file spreads over all disks, so the one that fills first sets the limit. The size is
/// that of the whole ring, and the free space that of the servers which new data goes to.
fn usable(disks: &Disks, map: &ClusterMap, class: Class) -> Usage {
    let holds = |copies: BTreeMap<u64, u128>, bytes: &dyn Fn(u64) -> Option<u64>| {
        let each = copies.into_iter().filter_map(|(volume, copies)| {
            Some((u128::from(bytes(volume)?) * u128::from(SLOTS) / copies) as u64)
        });
        each.min().unwrap_or(0)
    };
    let placed = copies_by_volume(disks, class, |id| map.placed(id, |_| true));
    let wanted = copies_by_volume(disks, class, |id| map.wanted(id));
    let total_bytes = holds(placed, &|volume| total_bytes(disks, volume));
    let free_bytes = holds(wanted, &|volume| Some(disks.spaces.get(&volume)?.free_bytes));
    Usage { total_bytes, free_bytes: free_bytes.min(total_bytes), inodes: disks.inodes }
}
