//! Stands in for Raft: one log that every leader extends, and elections that follow the faults.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::sync::Arc;

use async_trait::async_trait;
use ringfs_common::cluster::ids::{ServerId, Term};
use ringfs_common::cluster::map::{ClusterMap, CopyRecords, MapChange, RecordChange, Refusal};
use ringfs_common::wire::cluster::Leader;
use ringfs_common::wire::rpc::{Frame, Handler, Peer, refusal};
use ringfs_common::wire::{Error, Method};
use ringfs_io_server::consensus::{Consensus, MetadataStats};

use crate::network::HostId;
use crate::world::World;

pub struct Log {
    pub map: Arc<ClusterMap>,
    pub records: Arc<CopyRecords>,
    pub term: Term,
    pub leader: Option<HostId>,
    /// What each server has heard. One that is cut off goes on believing it.
    pub beliefs: BTreeMap<HostId, Leader>,
}

fn quorum_of(world: &World, leader: HostId) -> Option<Vec<HostId>> {
    let hears = |&other: &HostId| {
        let is_open = |from, to| world.network.lock().is_open(from, to);
        world.server(other, |s| s.process.is_running())
            && is_open(leader, other)
            && is_open(other, leader)
    };
    let voters = world.server_ids().count();
    let quorum: Vec<_> = (0..voters).filter(hears).collect();
    (quorum.contains(&leader) && quorum.len() * 2 > voters).then_some(quorum)
}

/// Unlike Raft, it may replace a leader with no delay at all, which is the harder case.
pub async fn hold_elections(world: Arc<World>) {
    loop {
        world.rng.sleep(1..400).await;
        let confirm_term = world.log.lock().leader;
        if confirm_term.and_then(|leader| quorum_of(&world, leader)).is_none() {
            elect(&world);
        }
        let mut log = world.log.lock();
        let Some(leader) = log.leader else { continue };
        let known = Leader { term: log.term, server: ServerId(leader as u16) };
        for host in quorum_of(&world, leader).unwrap_or_default() {
            log.beliefs.insert(host, known);
            let cluster = world.server(host, |server| server.cluster.clone());
            cluster.offer_leader(known);
            if host == leader || world.rng.chance(0.3) {
                cluster.offer_map(log.map.clone());
            }
        }
    }
}

pub fn elect(world: &World) {
    let hosts = 0..world.server_ids().count();
    let candidates: Vec<_> = hosts.filter(|&host| quorum_of(world, host).is_some()).collect();
    let mut log = world.log.lock();
    log.term = log.term.next();
    log.leader = (!candidates.is_empty()).then(|| world.rng.pick(&candidates));
    world.log_event(format_args!("term {} has leader {:?}", log.term, log.leader));
}

pub struct Voter {
    pub world: Arc<World>,
    pub host: HostId,
}

impl Voter {
    fn confirm_term(&self) -> Result<(Term, Arc<ClusterMap>), Error> {
        let log = self.world.log.lock();
        let leads = log.leader == Some(self.host) && quorum_of(&self.world, self.host).is_some();
        leads.then(|| (log.term, log.map.clone())).ok_or(Error::NotLeader { hint: None })
    }

    async fn commit(
        &self,
        term: Term,
        change: &(dyn Debug + Sync),
        apply: impl FnOnce(&mut CopyRecords, &ClusterMap) -> Result<Option<ClusterMap>, Refusal>,
    ) -> Result<Arc<ClusterMap>, Error> {
        let world = &self.world;
        world.rng.sleep(0..world.rng.pick(&[5, 5, 5, 300])).await;
        let (_, map) = self
            .confirm_term()
            .ok()
            .filter(|s| s.0 == term)
            .ok_or(Error::NotLeader { hint: None })?;
        let next = apply(Arc::make_mut(&mut world.log.lock().records), &map);
        let (former, map) = (map.clone(), next.map_err(Error::Refused)?.map_or(map, Arc::new));
        world.log_event(format_args!("epoch {}: {change:?}", map.epoch));
        world.log.lock().map = map.clone();
        world.history.lock().update_map(&former, &map);
        world.rng.sleep(0..5).await;
        world.server(self.host, |server| server.cluster.clone()).offer_map(map.clone());
        self.confirm_term().map(|_| map)
    }
}

#[async_trait]
impl Consensus for Voter {
    fn leader(&self) -> Option<Leader> {
        self.world.log.lock().beliefs.get(&self.host).copied()
    }

    async fn confirm_leadership(&self) -> Result<(Term, Arc<ClusterMap>), Error> {
        let confirm_term = self.confirm_term();
        if self.world.rng.chance(0.05) {
            self.world.rng.sleep(0..10).await;
        }
        confirm_term
    }

    async fn propose(&self, term: Term, change: MapChange) -> Result<Arc<ClusterMap>, Error> {
        self.commit(term, &change, |records, map| records.change_map(map, &change).map(Some)).await
    }

    fn copy_records(&self) -> Option<(Arc<ClusterMap>, Arc<CopyRecords>)> {
        let log = self.world.log.lock();
        Some((log.map.clone(), log.records.clone()))
    }

    async fn record(&self, term: Term, change: RecordChange) -> Result<Arc<ClusterMap>, Error> {
        self.commit(term, &change, |records, map| records.change(map, &change)).await
    }

    fn census(&self) -> MetadataStats {
        let files = self.world.classes.iter().map(|&class| (class, 1)).collect();
        MetadataStats { files, ..MetadataStats::default() }
    }

    async fn await_other_leader(&self, _: Option<Leader>) {
        tokio::time::sleep(std::time::Duration::from_millis(50)).await;
    }

    async fn hand_over(&self) {
        if self.confirm_term().is_ok() {
            elect(&self.world);
        }
    }
}

#[async_trait]
impl Handler for Voter {
    async fn handle(&self, _: Peer, _: Method, _: Frame) -> Frame {
        refusal(Error::Malformed)
    }
}
