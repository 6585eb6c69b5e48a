//! The head's side of hot blocks: applies the policy, and remembers who may hold which.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_common::cluster::ids::ServerId;
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::cluster::policy::hot::{Candidate, Demand, Heat, choose_holders};
use ringfs_common::wire::cluster::{GetStatus, ServerMetrics};
use ringfs_common::wire::demand::{Borrow, HotBlock};

use super::meter::Period;
use crate::chain::Replica;

/// They are listed in every heartbeat. Few blocks can each take a quarter of a server.
const MAX_HOT_BLOCKS: usize = 16;
/// Past an hour, a longer uptime says no more about a server.
const SETTLED_UPTIME_SECONDS: u64 = 3600;

struct Hot {
    heat: Heat,
    holders: Vec<ServerId>,
    /// The cost of the reads that holders have reported in this period.
    served_elsewhere: u64,
}

pub struct Promoter {
    replica: Arc<Replica>,
    blocks: Mutex<BTreeMap<BlockKey, Hot>>,
}

impl Promoter {
    pub fn new(replica: Arc<Replica>) -> Self {
        Self { replica, blocks: Mutex::default() }
    }

    pub fn holders(&self, key: BlockKey) -> Vec<ServerId> {
        self.blocks.lock().get(&key).map(|hot| hot.holders.clone()).unwrap_or_default()
    }

    pub fn demote(&self, key: BlockKey) {
        self.blocks.lock().remove(&key);
    }

    /// The block's holders, if `holder` is one of them.
    pub fn renew(&self, holder: ServerId, request: &Borrow) -> Option<Vec<ServerId>> {
        let mut blocks = self.blocks.lock();
        let hot = blocks.get_mut(&request.key).filter(|hot| hot.holders.contains(&holder))?;
        hot.served_elsewhere = hot.served_elsewhere.saturating_add(request.served);
        Some(hot.holders.clone())
    }

    pub fn hot_blocks(&self) -> Vec<HotBlock> {
        let describe = |(&key, hot): (&BlockKey, &Hot)| HotBlock {
            key,
            level: hot.heat.level,
            holders: hot.holders.clone(),
        };
        self.blocks.lock().iter().map(describe).collect()
    }

    pub async fn review(&self, period: &Period) {
        let cluster = &self.replica.cluster;
        if !self.set_levels(&cluster.map(), period) {
            return;
        }
        let Ok(status) = cluster.try_leader(&GetStatus, Duration::ZERO).await else { return };
        let map = cluster.map();
        for (key, hot) in self.blocks.lock().iter_mut() {
            let Some(chain) = map.chain(key.chain()) else { continue };
            let outside = status.vitals.iter().filter(|(id, _)| chain.members().all(|m| m != **id));
            let candidates: Vec<_> =
                outside.filter_map(|(&id, vitals)| self.candidate(&map, id, vitals)).collect();
            hot.holders = choose_holders(&candidates, hot.heat.extra_copies(chain.readers().len()));
        }
    }

    /// Tells whether any block is hot.
    fn set_levels(&self, map: &ClusterMap, period: &Period) -> bool {
        let mut blocks = self.blocks.lock();
        if period.is_saturated {
            for &(key, _) in &period.blocks {
                let cold = Hot { heat: Heat::COLD, holders: Vec::new(), served_elsewhere: 0 };
                blocks.entry(key).or_insert(cold);
            }
        }
        blocks.retain(|key, hot| {
            let chain =
                map.chain(key.chain()).filter(|chain| chain.head() == Some(self.replica.me));
            let Some(chain) = chain else { return false };
            let here = period.blocks.iter().find(|(counted, _)| counted == key).map_or(0, |c| c.1);
            // The other members are taken to serve as much of it as the head does.
            let cost = here as f64 * chain.readers().len() as f64
                + std::mem::take(&mut hot.served_elsewhere) as f64;
            let Period { seconds, capacity, is_saturated, .. } = *period;
            hot.heat = hot.heat.after(Demand { rate: cost / seconds, capacity, is_saturated });
            hot.heat != Heat::COLD
        });
        while blocks.len() > MAX_HOT_BLOCKS {
            let coolest = blocks.iter().min_by_key(|(_, hot)| hot.heat.level).map(|(&key, _)| key);
            blocks.retain(|&key, _| Some(key) != coolest);
        }
        !blocks.is_empty()
    }

    fn candidate(
        &self,
        map: &ClusterMap,
        server: ServerId,
        vitals: &ServerMetrics,
    ) -> Option<Candidate> {
        let me = self.replica.me;
        let found = map.servers.get(&server).filter(|s| s.is_up() && !s.full && !s.spec.witness)?;
        let steps = |from, to| map.layout.walk(from).position(|id| id == to).unwrap_or(usize::MAX);
        let load = &vitals.load;
        let uptime = load.uptime_seconds.clamp(1, SETTLED_UPTIME_SECONDS);
        Some(Candidate {
            server,
            merits: [load.capacity, load.spare_cpu.into(), vitals.space.free_bytes, uptime],
            is_in_other_zone: found.spec.zone != map.servers.get(&me)?.spec.zone,
            distance: steps(me, server).min(steps(server, me)),
        })
    }
}
