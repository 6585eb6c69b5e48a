//! The leader's side of the copy records: missed blocks, counts of changes, and accepted losses.

use std::time::Duration;

use futures::future::join_all;
use ringfs_common::cluster::ids::Epoch;
use ringfs_common::cluster::map::{ClusterMap, FormerMember, RecordChange, Takeover};
use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::net::client::ClusterClient;
use ringfs_common::wire::Error;
use ringfs_common::wire::copies::{GetFormerMembers, RecordMissed, SetAsideMissed};
use tokio::time::sleep;

use super::service::MembershipService;

/// Bounds the log entries that counts cause, however many servers are written to.
const COUNT_SPACING: Duration = Duration::from_millis(25);
/// Each attempt starts from the first chain.
const LOSS_RETRY_PAUSE: Duration = Duration::from_secs(1);

impl MembershipService {
    pub(crate) async fn record_missed(&self, call: RecordMissed) -> Result<Vec<bool>, Error> {
        if call.blocks.len() > RecordMissed::MAX_BLOCKS {
            return Err(Error::Malformed);
        }
        let verdicts = |map: &ClusterMap| -> Vec<bool> {
            let is_current = |&(key, epoch): &(BlockKey, Epoch)| {
                map.chain(key.chain()).is_some_and(|chain| chain.epoch == epoch)
            };
            call.blocks.iter().map(is_current).collect()
        };
        let (term, map) = self.consensus.confirm_leadership().await?;
        let Some((map, records)) = self.consensus.copy_records() else { return Ok(verdicts(&map)) };
        let is_new = |&(key, _): &(BlockKey, Epoch)| records.is_unrecorded(key);
        let new: Vec<_> = call.blocks.iter().copied().filter(is_new).collect();
        let before = verdicts(&map);
        if new.is_empty() {
            return Ok(before);
        }
        let after = verdicts(&*self.consensus.record(term, RecordChange::Missed(new)).await?);
        // The records that were read count only for the epochs of their own map.
        Ok(before.into_iter().zip(after).map(|(before, after)| before && after).collect())
    }

    pub(crate) async fn former_members(
        &self,
        call: GetFormerMembers,
    ) -> Result<Vec<FormerMember>, Error> {
        self.consensus.confirm_leadership().await?;
        let records = self.consensus.copy_records();
        Ok(records.map(|(_, all)| all.former_members_of(call.chain).into()).unwrap_or_default())
    }

    /// Never returns. After a failure, the next heartbeat asks again.
    pub(crate) async fn keep_recording_counts(&self) {
        loop {
            self.count_changed.notified().await;
            if let Ok((term, changes)) =
                self.with_detector(|detector, _| detector.new_counts()).await
                && !changes.is_empty()
            {
                join_all(changes.into_iter().map(|change| self.consensus.record(term, change)))
                    .await;
                sleep(COUNT_SPACING).await;
            }
        }
    }

    /// Never returns. After a failure, the next heartbeat asks again.
    pub(crate) async fn keep_preparing_losses(&self, cluster: &ClusterClient) {
        loop {
            self.loss_accepted.notified().await;
            if self.prepare_loss(cluster).await.is_err() {
                sleep(LOSS_RETRY_PAUSE).await;
            }
        }
    }

    /// No chain is handed over before its doubtful blocks are out of the new member's store.
    async fn prepare_loss(&self, cluster: &ClusterClient) -> Result<(), Error> {
        let (term, loss) = self.with_detector(|detector, now| detector.accepted_loss(now)).await?;
        let Some((server, incarnation, plan)) = loss else { return Ok(()) };
        if let Some(disk) = plan.restored {
            self.consensus.record(term, RecordChange::Outdate(disk)).await?;
        }
        let set_aside = async {
            let mut takeovers = Vec::new();
            for (takeover, missed) in plan.takeovers {
                let Takeover { chain, epoch, server, incarnation } = takeover;
                let call = SetAsideMissed { chain, epoch, missed, incarnation };
                cluster.network().call(server, &call).await.map_err(|error| (server, error))?;
                takeovers.push(takeover);
            }
            Ok(takeovers)
        };
        let result = set_aside.await;
        let has_failed = result.is_err();
        self.with_detector(|detector, _| detector.note_prepared(server, incarnation, result))
            .await?;
        if has_failed { Err(Error::NotReady) } else { Ok(()) }
    }
}
