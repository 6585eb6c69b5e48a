//! Notices that a server or a mount has lost its leader, and finds out what it still can.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};

use super::client::ClusterClient;
use super::roll_call::RollCall;
use crate::cluster::ids::{Epoch, ServerId};
use crate::cluster::map::{ClusterMap, Health};

/// Several elections long. Servers and mounts each call the leader a few times in a second.
const SILENCE_LIMIT: Duration = Duration::from_secs(3);
/// Each lasts this long, which also lets a process that was paused hear its leader again.
const ROLL_CALL: Duration = Duration::from_secs(1);

pub struct LeaderWatch {
    cluster: Arc<ClusterClient>,
    /// The latest roll call, while no leader answers.
    outage: Mutex<Option<RollCall>>,
}

/// The cluster as one process can know it.
pub(super) struct View {
    /// Without a leader nobody changes the map, so this one is corrected by the roll call.
    pub map: Arc<ClusterMap>,
    pub leader: Option<ServerId>,
    pub has_quorum: bool,
    pub map_age: Duration,
}

impl LeaderWatch {
    pub fn new(cluster: Arc<ClusterClient>) -> Arc<Self> {
        Arc::new(Self { cluster, outage: Mutex::default() })
    }

    /// Never returns.
    pub async fn run(&self) {
        loop {
            let silence = self.cluster.leader_silence();
            if let Some(left) = silence.and_then(|silence| SILENCE_LIMIT.checked_sub(silence)) {
                sleep(left.max(ROLL_CALL / 10)).await;
            } else {
                self.await_leader().await;
            }
        }
    }

    fn hears_leader(&self) -> bool {
        self.cluster.leader_silence().is_some_and(|silence| silence < SILENCE_LIMIT)
    }

    async fn await_leader(&self) {
        let (began, mut is_logged) = (Instant::now(), false);
        let silent_before = self.cluster.leader_silence().unwrap_or_default();
        loop {
            let end = Instant::now() + ROLL_CALL;
            let (roll, ()) =
                tokio::join!(RollCall::take(&self.cluster, ROLL_CALL), sleep_until(end));
            if self.hears_leader() {
                break;
            }
            let (map, silence) = (self.cluster.map(), silent_before + began.elapsed());
            // A cluster that has never run says for itself whom it waits for.
            if !is_logged && silence > SILENCE_LIMIT && map.epoch > Epoch(1) {
                log::error!("the cluster has lost its leader{}", describe(&roll, &map));
                is_logged = true;
            }
            *self.outage.lock() = Some(roll);
        }
        self.outage.lock().take();
        if let Some(leader) = self.cluster.leader().filter(|_| is_logged) {
            let name = self.cluster.map().name(leader.server);
            let seconds = (silent_before + began.elapsed()).as_secs();
            log::info!("the cluster has a leader again after {seconds} s: server {name}");
        }
    }

    pub(super) fn view(&self) -> View {
        let (mut map, map_age) = (self.cluster.map(), self.cluster.map_age());
        let outage = self.outage.lock().clone();
        // Until the first roll call has ended, a silence may be no more than an election.
        let is_in_doubt = outage.is_none() && self.cluster.leader_silence().is_some();
        if self.hears_leader() || is_in_doubt {
            let leader = self.cluster.leader().map(|leader| leader.server);
            return View { map, leader, has_quorum: true, map_age };
        }
        let (roll, seen) = (outage.unwrap_or_default(), Arc::make_mut(&mut map));
        for (&id, server) in &mut seen.servers {
            if server.is_up() && !roll.answers(id) {
                server.health = Health::Down;
            }
        }
        // No server has a lease, and so none serves.
        seen.classes.values_mut().flatten().for_each(|chain| chain.readers = 0);
        View { map, leader: None, has_quorum: roll.votes_lacking() == 0, map_age }
    }
}

fn describe(roll: &RollCall, map: &ClusterMap) -> String {
    let silent = map.servers.keys().filter(|&&server| !roll.answers(server));
    let silent: Vec<_> = silent.map(|&server| map.name(server)).collect();
    let doubt = if roll.has_leader() { ", as seen from here" } else { "" };
    let cause = match silent[..] {
        [] => "though every server answers".into(),
        _ => format!("and {} cannot be reached", silent.join(", ")),
    };
    format!("{doubt}, {cause}: calls wait, and `ringfs status` gives the next step")
}
