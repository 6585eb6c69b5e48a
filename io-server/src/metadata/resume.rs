//! The part of a recovery that needs the other servers. Until it ends, they are left as they are.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use ringfs_common::ids::{Epoch, Term};
use ringfs_common::map::{ClusterMap, Health, MapChange};
use ringfs_common::wire::Error;
use tokio::time::sleep;

use super::namespace::{Decree, Recovery};
use super::node::Node;
use super::raft::messages::Hello;

/// Longer than an election and than a server's lease, so two quiet rounds this far apart show that
/// the former cluster is dead and that nobody serves under its maps.
const ROUND_PAUSE: Duration = Duration::from_secs(1);

impl Node {
    pub async fn resume(&self, term: Term, recovery: &Recovery) -> Result<(), Error> {
        let mut quiet_rounds = 0;
        let mut reported = None;
        loop {
            let obstacle = self.find_obstacle(recovery).await;
            quiet_rounds = if obstacle.is_some() { 0 } else { quiet_rounds + 1 };
            if quiet_rounds == 2 {
                break;
            }
            if let Some(obstacle) = obstacle.filter(|new| reported.as_ref() != Some(new)) {
                log::warn!("the recovery waits: {obstacle}");
                reported = Some(obstacle);
            }
            sleep(ROUND_PAUSE).await;
        }
        self.decree(term, Decree::Resume(Arc::new(self.first_map_of_era()))).await?;
        log::info!("the recovery is complete");
        Ok(())
    }

    /// Also gathers the servers' maps. Whoever took writes without another copy had the map that
    /// said so, so the newest of them tells which copies are current.
    async fn find_obstacle(&self, recovery: &Recovery) -> Option<String> {
        let (link, map) = (&self.peers.link, self.peers.link.map());
        let others = || map.servers.keys().copied().filter(|&id| id != self.id.server());
        let greetings =
            join_all(others().map(|id| self.greet(id, Hello::AskForMap(map.epoch)))).await;
        let undo = format!("stop this server and remove {}", self.path.display());
        let mut obstacles = Vec::new();
        for (server, greeting) in others().zip(greetings) {
            let name = map.name(server);
            let Some(greeting) = greeting else {
                let advice = format!("start {name:?}, or recover again with --lost {name:?}");
                obstacles.extend((!recovery.lost.contains(&server)).then_some(advice));
                continue;
            };
            greeting.map.into_iter().for_each(|newer| link.offer_map(newer));
            if greeting.is_leading {
                obstacles.push(format!("the cluster still runs, led by {name:?}: {undo}"));
            } else if greeting.is_recovering {
                obstacles.push(format!("{name:?} is recovering too: {undo}"));
            } else if greeting.last_entry > Some(recovery.source) && !recovery.discards_newer {
                obstacles
                    .push(format!("{name:?} has a newer namespace: {undo}, and recover there"));
            }
        }
        if link.map().epoch != map.epoch {
            obstacles.push("a server had a newer map, so all are asked again".into());
        }
        Some(obstacles.join("; ")).filter(|all| !all.is_empty())
    }

    fn first_map_of_era(&self) -> ClusterMap {
        let mut map = ClusterMap::clone(&self.peers.link.map());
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
