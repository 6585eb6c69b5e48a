//! How much fits: as `df` shows it, and before a change of depth.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_common::cluster::ids::ServerId;
use ringfs_common::cluster::map::{ClusterMap, Volume};
use ringfs_common::cluster::placement::{ChainId, Class, SLOTS, slots};
use ringfs_common::net::client::ClusterClient;
use ringfs_common::util::buffer::PAGE_BYTES;
use ringfs_common::wire::Error;
use ringfs_common::wire::cluster::{GetStatus, Space, Status};
use ringfs_common::wire::inode::Attr;
use ringfs_common::wire::namespace::FsError;
use ringfs_common::wire::room::GetVolumes;
use tokio::time::{Instant, timeout};

use crate::error::Result;

/// The servers' own figures are as old as this.
const USAGE_TTL: Duration = Duration::from_millis(500);
/// `df` and `umount` must not hang on a cluster that is down. This outlasts a failover.
const STATUS_TIMEOUT: Duration = Duration::from_secs(2);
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
    cluster: Arc<ClusterClient>,
    class: Class,
    /// The last answer, and when it was fetched.
    last: Mutex<Option<(Instant, Usage)>>,
}

impl Capacity {
    pub(super) fn new(cluster: Arc<ClusterClient>, class: Class) -> Self {
        Self { cluster, class, last: Mutex::default() }
    }

    pub async fn usage(&self) -> Result<Usage> {
        let last = *self.last.lock();
        let disks = match last {
            Some((requested_at, usage)) if requested_at.elapsed() < USAGE_TTL => return Ok(usage),
            Some((_, usage)) => match timeout(STATUS_TIMEOUT, self.disks()).await {
                Ok(disks) => disks?,
                Err(_) => return Ok(usage),
            },
            None => self.disks().await?,
        };
        let usage = disks.usable(&self.cluster.map(), self.class);
        *self.last.lock() = Some((Instant::now(), usage));
        Ok(usage)
    }

    /// Refuses a move that would take more of some volume than background copying may.
    pub(super) async fn check_room_for_move(&self, attr: &Attr, to: Class) -> Result<()> {
        let bytes = attr.pages.saturating_mul(PAGE_BYTES.into());
        let Some(from) = attr.class.filter(|_| bytes >= MIN_CHECKED_BYTES) else { return Ok(()) };
        let disks = self.disks().await?;
        let map = self.cluster.map_at(disks.status.epoch).await;
        let copies = |class| disks.copies_by_volume(class, |id| map.wanted(id));
        let before = copies(from);
        let fits = |(volume, after): (u64, u128)| {
            let gained = after.saturating_sub(before.get(&volume).copied().unwrap_or(0));
            let needed = u128::from(bytes) * gained / u128::from(SLOTS);
            disks.space(volume).is_none_or(|space| needed <= space.room_for_copies().into())
        };
        copies(to).into_iter().all(fits).then_some(()).ok_or(FsError::NoSpace.into())
    }

    async fn disks(&self) -> Result<Disks> {
        let status = self.cluster.call_leader(&GetStatus).await?;
        let mut volumes: BTreeMap<_, _> =
            status.vitals.iter().map(|(&id, metrics)| (id, metrics.space.into())).collect();
        if self.cluster.map().servers.keys().any(|id| !status.serving.contains(id)) {
            let recorded = match self.cluster.call_leader(&GetVolumes).await {
                Err(Error::UnknownProtocol(1)) => BTreeMap::new(),
                reply => reply?,
            };
            volumes.extend(recorded.into_iter().filter(|(id, _)| !status.serving.contains(id)));
        }
        Ok(Disks { status, volumes })
    }
}

struct Disks {
    status: Status,
    /// Also of the servers that are down.
    volumes: BTreeMap<ServerId, Volume>,
}

impl Disks {
    /// The latest report of any server on the volume.
    fn space(&self, volume: u64) -> Option<Space> {
        let reports = self.status.vitals.iter().filter(|(_, it)| it.space.volume == volume);
        reports.max_by_key(|(id, _)| self.status.serving.contains(id)).map(|(_, it)| it.space)
    }

    fn total_bytes(&self, volume: u64) -> Option<u64> {
        let recorded = || self.volumes.values().find(|it| it.id == volume).map(|it| it.total_bytes);
        self.space(volume).map(|space| space.total_bytes).or_else(recorded)
    }

    /// How many of the class's copies of all slots each volume has.
    fn copies_by_volume(
        &self,
        class: Class,
        members: impl Fn(ChainId) -> Vec<ServerId>,
    ) -> BTreeMap<u64, u128> {
        let mut copies = BTreeMap::new();
        let servers = slots().flat_map(|slot| members(ChainId { class, slot }));
        for volume in servers.filter_map(|server| self.volumes.get(&server)) {
            *copies.entry(volume.id).or_default() += 1;
        }
        copies
    }

    /// Every file spreads over all disks, so the one that fills first sets the limit. The size is
    /// that of the whole ring, and the free space that of the servers which new data goes to.
    fn usable(&self, map: &ClusterMap, class: Class) -> Usage {
        let holds = |copies: BTreeMap<u64, u128>, bytes: &dyn Fn(u64) -> Option<u64>| {
            let each = copies.into_iter().filter_map(|(volume, copies)| {
                Some((u128::from(bytes(volume)?) * u128::from(SLOTS) / copies) as u64)
            });
            each.min().unwrap_or(0)
        };
        let placed = self.copies_by_volume(class, |id| map.placed(id, |_| true));
        let wanted = self.copies_by_volume(class, |id| map.wanted(id));
        let total_bytes = holds(placed, &|volume| self.total_bytes(volume));
        let free_bytes = holds(wanted, &|volume| Some(self.space(volume)?.free_bytes));
        Usage { total_bytes, free_bytes: free_bytes.min(total_bytes), inodes: self.status.inodes }
    }
}
