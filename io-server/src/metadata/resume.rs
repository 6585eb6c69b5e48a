//! The part of a recovery that needs the other servers. Until it ends, they are left as they are.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use ringfs_common::cluster::ids::{Epoch, Term};
use ringfs_common::cluster::map::{ClusterMap, Health, MapChange};
use ringfs_common::wire::Error;
use tokio::time::sleep;

use super::namespace::{LeaderCommand, Recovery};
use super::raft::messages::Hello;
use super::raft_node::RaftNode;

/// Longer than an election and than a server's lease, so two quiet rounds this far apart show that
/// the former cluster is dead and that nobody serves under its maps.
const ROUND_PAUSE: Duration = Duration::from_secs(1);

impl RaftNode {
    pub async fn resume(&self, term: Term, recovery: &Recovery) -> Result<(), Error> {
        let mut quiet_rounds = 0;
        let mut reported = None;
        loop {
            let blocker = self.find_blocker(recovery).await;
            quiet_rounds = if blocker.is_some() { 0 } else { quiet_rounds + 1 };
            if quiet_rounds == 2 {
                break;
            }
            if let Some(blocker) = blocker.filter(|new| reported.as_ref() != Some(new)) {
                log::warn!("the recovery waits: {blocker}");
                reported = Some(blocker);
            }
            sleep(ROUND_PAUSE).await;
        }
        self.commit_as_leader(term, LeaderCommand::Resume(Arc::new(self.first_map_of_era())))
            .await?;
        log::info!("the recovery is complete");
        Ok(())
    }

    /// Also gathers the servers' maps. Whoever took writes without another copy had the map that
    /// said so, so the newest of them tells which copies are current.
    async fn find_blocker(&self, recovery: &Recovery) -> Option<String> {
        let (cluster, map) = (&self.peers.cluster, self.peers.cluster.map());
        let others = || map.servers.keys().copied().filter(|&id| id != self.id.server());
        let replies =
            join_all(others().map(|id| self.send_hello(id, Hello::AskForMap(map.epoch)))).await;
        let undo = format!("stop this server and remove {}", self.path.display());
        let mut blockers = Vec::new();
        for (server, reply) in others().zip(replies) {
            let name = map.name(server);
            let Some(reply) = reply else {
                let advice = format!("start {name:?}, or recover again with --lost {name:?}");
                blockers.extend((!recovery.lost.contains(&server)).then_some(advice));
                continue;
            };
            reply.map.into_iter().for_each(|newer| cluster.offer_map(newer));
            if reply.is_leading {
                blockers.push(format!("the cluster still runs, led by {name:?}: {undo}"));
            } else if reply.is_recovering {
                blockers.push(format!("{name:?} is recovering too: {undo}"));
            } else if reply.last_entry > Some(recovery.source) && !recovery.discards_newer {
                blockers.push(format!("{name:?} has a newer namespace: {undo}, and recover there"));
            }
        }
        if cluster.map().epoch != map.epoch {
            blockers.push("a server had a newer map, so all are asked again".into());
        }
        Some(blockers.join("; ")).filter(|all| !all.is_empty())
    }

    fn first_map_of_era(&self) -> ClusterMap {
        let mut map = ClusterMap::clone(&self.peers.cluster.map());
        let processes = map.servers.iter().filter_map(|(&id, server)| match server.health {
            Health::Up(incarnation) => Some((id, incarnation)),
            _ => None,
        });
        let all_down = MapChange::Down(processes.collect());
        let files = self.machine.summary.borrow().header.counts.files.clone();
        for change in std::iter::once(all_down).chain(files.into_keys().map(MapChange::UseClass)) {
            match map.changed(&change) {
                Ok(changed) => map = changed,
                Err(refusal) => log::warn!("some restored files cannot be read: {refusal}"),
            }
        }
        let epoch = Epoch(self.peers.era.first_count());
        map.epoch = epoch;
        map.classes.values_mut().flatten().for_each(|chain| chain.epoch = epoch);
        map
    }
}
