//! How much fits, as `df` shows it.

use std::collections::BTreeMap;
use std::time::Duration;

use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::cluster::placement::{ChainId, Class, SLOTS, slots};
use ringfs_common::wire::cluster::{GetStatus, Status};
use tokio::time::{Instant, timeout};

use super::Filesystem;
use crate::error::Result;

/// The servers' own figures are as old as this.
const USAGE_TTL: Duration = Duration::from_millis(500);
/// `df` and `umount` must not hang on a cluster that is down. This outlasts a failover.
const STATUS_TIMEOUT: Duration = Duration::from_secs(2);

/// In bytes of files at the mount's depth.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub inodes: u64,
}

impl Filesystem {
    pub async fn usage(&self) -> Result<Usage> {
        let last = *self.space.lock();
        let status = match last {
            Some((requested_at, usage)) if requested_at.elapsed() < USAGE_TTL => return Ok(usage),
            Some((_, usage)) => {
                match timeout(STATUS_TIMEOUT, self.cluster.call_leader(&GetStatus)).await {
                    Ok(status) => status?,
                    Err(_) => return Ok(usage),
                }
            }
            None => self.cluster.call_leader(&GetStatus).await?,
        };
        let usage = usable(&self.cluster.map(), &status, self.class);
        *self.space.lock() = Some((Instant::now(), usage));
        Ok(usage)
    }
}

/// Every file spreads over all disks, so the one that fills first sets the limit.
fn usable(map: &ClusterMap, status: &Status, class: Class) -> Usage {
    // For each volume: its size, its free space, and how many slots have a copy on it.
    let mut volumes = BTreeMap::new();
    for server in slots().flat_map(|slot| map.wanted(ChainId { class, slot })) {
        if let Some(space) = status.vitals.get(&server).map(|vitals| vitals.space) {
            volumes
                .entry(space.volume)
                .or_insert((space.total_bytes, space.free_bytes, 0u128))
                .2 += 1;
        }
    }
    let holds = |bytes: u64, copies| (u128::from(bytes) * u128::from(SLOTS) / copies) as u64;
    Usage {
        total_bytes: volumes
            .values()
            .map(|&(total, _, copies)| holds(total, copies))
            .min()
            .unwrap_or(0),
        free_bytes: volumes
            .values()
            .map(|&(_, free, copies)| holds(free, copies))
            .min()
            .unwrap_or(0),
        inodes: status.inodes,
    }
}
