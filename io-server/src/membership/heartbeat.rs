//! Keeps this server's lease.

use std::time::Duration;

use ringfs_common::cluster::map::Refusal;
use ringfs_common::net::client::ClusterClient;
use ringfs_common::wire::Error;
use ringfs_common::wire::cluster::{Heartbeat, LeaseStatus, Locate};
use ringfs_common::wire::upgrade::{HeartbeatV2, ServerVersion};
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::disk_count::DiskCounter;
use super::folder_level::FolderLevel;
use super::lease::{HEARTBEAT_PERIOD, Lease, SHORT_LEASE_EXPIRY};
use crate::chain::KnownTruncates;
#[doc(hidden)]
pub use crate::deprecated::heartbeat::*;

/// A grant that takes longer is of little use: a new heartbeat earns a later lease.
const GRANT_LIMIT: Duration = Duration::from_millis(300);
/// After this many late grants in a row, a server lets itself be marked down.
const MAX_LATE_GRANTS: u32 = 8;

// The heartbeat after a lost one is in time.
const _: () =
    assert!(HEARTBEAT_PERIOD.as_nanos() + GRANT_LIMIT.as_nanos() < SHORT_LEASE_EXPIRY.as_nanos());

/// Sends what `describe` returns to the leader, until the lease is renounced.
pub(crate) async fn send_heartbeats(
    cluster: &ClusterClient,
    lease: &Lease,
    folder: &FolderLevel,
    counter: Option<&DiskCounter>,
    truncates: &KnownTruncates,
    describe: impl Fn() -> Heartbeat,
) {
    let mut logged: Option<Refusal> = None;
    let mut late_grants = 0;
    while !lease.is_renounced() {
        if late_grants >= MAX_LATE_GRANTS {
            // Heartbeats would keep it in its chains, where it cannot serve without a lease.
            let probe = timeout(GRANT_LIMIT, cluster.try_leader(&Locate, Duration::ZERO));
            if !matches!(probe.await, Ok(Ok(_))) {
                sleep(HEARTBEAT_PERIOD).await;
                continue;
            }
        }
        let next_beat = Instant::now() + lease.until_heartbeat();
        let sent = lease.now();
        let known = cluster.map().epoch;
        let limit = Instant::now() + GRANT_LIMIT;
        let reply = timeout_at(limit, send(cluster, describe(), folder, counter, truncates)).await;
        late_grants = if reply.is_ok() { 0 } else { late_grants + 1 };
        if late_grants == MAX_LATE_GRANTS {
            log::warn!("no leader answers within {GRANT_LIMIT:?}, so this server has no lease");
        }
        match reply {
            Ok(Ok(LeaseStatus::Leased(epoch))) => {
                // The grant says nothing of what happened before it. The map does.
                if timeout_at(limit, cluster.map_at(epoch)).await.is_ok() {
                    lease.extend(sent);
                }
            }
            Ok(Ok(LeaseStatus::Waiting)) => {
                // Admission is a new map, so ask again as soon as there is one.
                let _ = timeout(HEARTBEAT_PERIOD, cluster.map_at(known.next())).await;
                continue;
            }
            Ok(Ok(LeaseStatus::Refused(refusal))) => {
                if logged.as_ref() != Some(&refusal) {
                    log::error!("the cluster does not admit this server: {refusal}");
                }
                logged = Some(refusal);
            }
            // The cluster client has paused already, and may know of a new leader.
            Ok(Err(error)) if error.is_transient() => continue,
            Ok(Err(_)) | Err(_) => {}
        }
        match counter {
            Some(counter) => {
                drop(timeout_at(next_beat, counter.changed_after_pause.notified()).await)
            }
            None => sleep_until(next_beat).await,
        }
    }
}

async fn send(
    cluster: &ClusterClient,
    heartbeat: Heartbeat,
    folder: &FolderLevel,
    counter: Option<&DiskCounter>,
    truncates: &KnownTruncates,
) -> Result<LeaseStatus, Error> {
    let count = counter.map(DiskCounter::get).unwrap_or_default();
    let beat = HeartbeatV2 {
        heartbeat,
        version: ServerVersion::of_this_build(folder.stored()),
        count,
        disk_counts: counter.map(DiskCounter::of_each_disk).unwrap_or_default(),
        truncates: truncates.version(),
    };
    let reply = match cluster.try_leader(&beat, Duration::ZERO).await {
        Err(Error::UnknownProtocol(1)) => {
            return cluster.try_leader(&beat.heartbeat, Duration::ZERO).await;
        }
        reply => reply?,
    };
    reply.truncates.into_iter().for_each(|newer| truncates.update(newer));
    folder.request(reply.folder_level);
    if let Some(counter) = counter.filter(|_| count.restores < reply.restores) {
        counter.requested_restores.send_replace(reply.restores);
    }
    Ok(reply.lease)
}
