//! The leader's side of disk space: which volume each server is on, and who joins a chain first.

use std::collections::BTreeMap;
use std::time::Duration;

use ringfs_common::cluster::ids::ServerId;
use ringfs_common::cluster::map::{RecordChange, Volume};
use ringfs_common::wire::Error;
use ringfs_common::wire::room::{Disks, ReplaceJoining};
use tokio::time::sleep;

use super::service::MembershipService;

const VOLUME_CHECK: Duration = Duration::from_millis(250);
/// On ZFS and Btrfs a filesystem's size changes all the time. Less than this share is not logged.
const SIZE_TOLERANCE: u64 = 100;

type Volumes = BTreeMap<ServerId, Volume>;

impl MembershipService {
    pub(crate) async fn replace_joining(&self, call: ReplaceJoining) -> Result<(), Error> {
        let (term, _) = self.consensus.confirm_leadership().await?;
        if self.consensus.copy_records().is_some() {
            self.consensus.record(term, RecordChange::ReplaceJoining(call.chains)).await?;
        }
        Ok(())
    }

    pub(crate) async fn volumes(&self) -> Result<Volumes, Error> {
        let (_, map, serving) = self.serving_servers().await?;
        let records = self.consensus.copy_records();
        let mut recorded = records.map(|(_, records)| records.volumes.clone()).unwrap_or_default();
        recorded.retain(|id, _| map.servers.contains_key(id));
        let storing = serving.into_iter().filter(|(_, metrics)| metrics.space.total_bytes > 0);
        Ok(updated(recorded, storing.map(|(id, metrics)| (id, metrics.space.into())).collect()))
    }

    /// Never returns. The next leader may never hear from a server that is down.
    pub(crate) async fn keep_recording_volumes(&self, me: ServerId) {
        loop {
            let leader = self.consensus.leader();
            let Some(term) = leader.filter(|it| it.server == me).map(|it| it.term) else {
                self.consensus.await_other_leader(leader).await;
                continue;
            };
            if let (Ok(status), Ok(volumes)) = (self.status().await, self.volumes().await) {
                self.consensus.announce_disks(Disks::new(&status, volumes.clone()));
                if self.consensus.copy_records().is_some_and(|(_, it)| it.volumes != volumes) {
                    let _ = self.consensus.record(term, RecordChange::Volumes(volumes)).await;
                }
            }
            sleep(VOLUME_CHECK).await;
        }
    }
}

/// A volume gets another id when its host restarts. The servers on it that are still down follow.
fn updated(recorded: Volumes, reported: Volumes) -> Volumes {
    let mut volumes = recorded.clone();
    for (&server, &now) in &reported {
        if let Some(former) = recorded.get(&server) {
            let drift = former.total_bytes.abs_diff(now.total_bytes);
            if former.id == now.id && drift <= now.total_bytes / SIZE_TOLERANCE {
                continue;
            }
            if former.id == now.id || reported.values().all(|other| other.id != former.id) {
                let down = volumes.iter_mut().filter(|(id, _)| !reported.contains_key(id));
                down.filter(|(_, it)| it.id == former.id).for_each(|(_, it)| *it = now);
            }
        }
        volumes.insert(server, now);
    }
    volumes
}

#[cfg(test)]
mod tests {
    use super::*;

    fn volumes(all: &[(u16, u64, u64)]) -> Volumes {
        let entry = |&(server, id, total_bytes)| (ServerId(server), Volume { id, total_bytes });
        all.iter().map(entry).collect()
    }

    #[test]
    fn a_server_that_is_down_stays_on_the_volume_of_its_neighbours() {
        let recorded = volumes(&[(0, 7, 1000), (1, 7, 1000), (2, 7, 1000), (3, 8, 500)]);
        let after = |reported| updated(recorded.clone(), volumes(reported));
        assert_eq!(after(&[(0, 7, 1001)]), recorded);
        let restarted = volumes(&[(0, 9, 1000), (1, 9, 1000), (2, 9, 1000), (3, 8, 500)]);
        assert_eq!(after(&[(0, 9, 1000)]), restarted);
        let moved = volumes(&[(0, 9, 300), (1, 7, 1000), (2, 7, 1000), (3, 8, 500)]);
        assert_eq!(after(&[(0, 9, 300), (1, 7, 1000)]), moved);
    }
}
