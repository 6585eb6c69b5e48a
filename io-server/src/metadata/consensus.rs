//! What the metadata offers to membership and repair.

use std::sync::Arc;

use async_trait::async_trait;
use openraft::async_runtime::WatchReceiver;
use ringfs_common::cluster::ids::Term;
use ringfs_common::cluster::level::Level;
use ringfs_common::cluster::map::{AdminChange, ClusterMap, CopyRecords, MapChange, RecordChange};
use ringfs_common::wire::Error;
use ringfs_common::wire::cluster::Leader;
use ringfs_common::wire::room::Disks;

use super::Metadata;
use super::namespace::{Applied, LeaderCommand};
use crate::consensus::{Consensus, MetadataStats};

impl Metadata {
    async fn commit_for_map(
        &self,
        term: Term,
        command: LeaderCommand,
    ) -> Result<Arc<ClusterMap>, Error> {
        let Applied::Map(map) = self.node().commit_as_leader(term, command).await? else {
            unreachable!("a change of the map or its records gives a map or fails");
        };
        self.cluster.offer_map(map.clone());
        Ok(map)
    }
}

#[async_trait]
impl Consensus for Metadata {
    fn leader(&self) -> Option<Leader> {
        self.cluster.leader()
    }

    async fn await_other_leader(&self, known: Option<Leader>) {
        self.cluster.leader_other_than(known).await;
    }

    async fn confirm_leadership(&self) -> Result<(Term, Arc<ClusterMap>), Error> {
        let node = self.node();
        Ok((node.confirm_leader()?, node.machine.map()))
    }

    async fn propose(&self, term: Term, change: MapChange) -> Result<Arc<ClusterMap>, Error> {
        if let MapChange::Admin(AdminChange::RemoveServer(server)) = change {
            self.node().machine.map().changed(&change).map_err(Error::Refused)?;
            self.leadership()?.remove_voter(server).await?;
        }
        self.commit_for_map(term, LeaderCommand::ChangeMap(change)).await
    }

    fn copy_records(&self) -> Option<(Arc<ClusterMap>, Arc<CopyRecords>)> {
        let node = self.node();
        let summary = node.machine.summary.borrow();
        Some((summary.map.clone(), summary.records.clone()?))
    }

    async fn record(&self, term: Term, change: RecordChange) -> Result<Arc<ClusterMap>, Error> {
        self.commit_for_map(term, LeaderCommand::ChangeRecords(change)).await
    }

    fn level(&self) -> Level {
        self.node().machine.summary.borrow().level
    }

    async fn raise_level(&self, term: Term, level: Level) -> Result<(), Error> {
        self.node().commit_as_leader(term, LeaderCommand::RaiseLevel(level)).await.map(drop)
    }

    fn announce_disks(&self, disks: Disks) {
        if let Ok(leader) = self.leadership() {
            *leader.disks.lock() = Some(disks);
        }
    }

    fn census(&self) -> MetadataStats {
        let node = self.node();
        let membership = node.raft.server_metrics().borrow_watched().membership_config.clone();
        let mut voters: Vec<_> = membership.voter_ids().map(|id| id.server()).collect();
        voters.dedup();
        let counts = node.machine.summary.borrow().header.counts.clone();
        MetadataStats {
            voters,
            inodes: counts.inodes,
            files: counts.files,
            sessions: counts.sessions,
        }
    }

    async fn hand_over(&self) {
        self.node().hand_over().await;
    }
}
