//! What a node does in the background, leader or not.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use openraft::ServerState;
use openraft::async_runtime::WatchReceiver;
use ringfs_common::cluster::ids::{Epoch, Term};
use ringfs_common::util::clock::{BootClock, Clock, TICK_INTERVAL};
use ringfs_common::wire::Error;
use ringfs_common::wire::cluster::Leader;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::blocking::blocking;
use super::leader::{LeaderSlot, Leadership};
use super::raft::types::elected;
use super::raft_node::RaftNode;

const RETRY_PAUSE: Duration = Duration::from_millis(20);
/// Before the first check of all rows, so that a start does not share the disk with it.
const FIRST_CHECK_DELAY: Duration = Duration::from_secs(600);
const CHECK_INTERVAL: Duration = Duration::from_secs(24 * 3600);
/// After each MiB of that check.
const CHECK_PAUSE: Duration = Duration::from_millis(100);

impl RaftNode {
    /// Never returns: drop it before closing the node.
    pub async fn run(self: &Arc<Self>, slot: &LeaderSlot) {
        // A task of its own, because the leader's other work can wait for the disk.
        let mut ticking = JoinSet::new();
        ticking.spawn(self.clone().send_heartbeats());
        tokio::join!(
            self.bootstrap_if_first(),
            self.stand_for_election(),
            self.follow_elections(slot),
            self.announce_maps(),
            self.trim_log(),
            self.drop_abandoned_snapshots(),
            self.check_rows(),
            self.watch_raft(),
        );
    }

    /// Most rows are seldom read, and their damage must show while the other voters are sound.
    async fn check_rows(&self) {
        sleep(FIRST_CHECK_DELAY).await;
        let mut after = Bytes::new();
        loop {
            let image = self.machine.read().saved().clone();
            let rows = blocking(move || image.chunk_after(&after)).await;
            let Ok(mut rows) = rows.map_err(|error| self.watchdog.fail_reading(&error)) else {
                return;
            };
            after = rows.pop().map(|(key, _)| key).unwrap_or_default();
            drop(rows);
            sleep(if after.is_empty() { CHECK_INTERVAL } else { CHECK_PAUSE }).await;
        }
    }

    async fn watch_raft(&self) {
        let mut states = self.raft.server_metrics();
        while states.changed().await.is_ok() {}
        let state = self.raft.metrics().borrow_watched().running_state.clone();
        let reason = state.err().map_or_else(|| "no reason given".into(), |e| e.to_string());
        self.watchdog.fail(format!("Raft stopped: {reason}"));
    }

    /// Raft's own ticks come five to a heartbeat, and would be most of an idle server's work.
    async fn send_heartbeats(self: Arc<Self>) {
        loop {
            sleep(BootClock.until_next(TICK_INTERVAL)).await;
            if self.raft.server_metrics().borrow_watched().state == ServerState::Leader {
                let _ = self.raft.trigger().heartbeat().await;
            }
        }
    }

    async fn follow_elections(self: &Arc<Self>, slot: &LeaderSlot) {
        let mut states = self.raft.server_metrics();
        loop {
            let state = states.borrow_and_update().clone();
            let leader = elected(&state.vote);
            let is_mine = state.vote.leader_id.voted_for == self.id;
            let own_term = leader.filter(|_| is_mine && state.state == ServerState::Leader);
            if let Some(leader) = leader.filter(|_| !is_mine) {
                self.peers.cluster.offer_leader(leader);
            }
            let ended = async {
                while states.changed().await.is_ok() {
                    let now = states.borrow_watched();
                    if (now.vote, now.state) != (state.vote, state.state) {
                        return;
                    }
                }
                std::future::pending().await
            };
            match own_term {
                Some(me) => tokio::select! {
                    () = ended => {}
                    () = self.lead(me, slot) => {}
                    () = self.watch_quorum(me.term) => {}
                },
                None => ended.await,
            }
            slot.write().take();
            self.set_leading_term(None);
        }
    }

    async fn lead(self: &Arc<Self>, me: Leader, slot: &LeaderSlot) {
        let term = me.term;
        let leadership = loop {
            match self.start_leading(term).await {
                Ok(leadership) => break leadership,
                Err(_) => sleep(RETRY_PAUSE).await,
            }
        };
        log::info!("leading the cluster in term {term}");
        self.set_leading_term(Some(term));
        *slot.write() = Some(leadership.clone());
        self.peers.cluster.offer_map(self.machine.map());
        self.peers.cluster.offer_leader(me);
        tokio::join!(leadership.serve(), self.watch_for_later_era());
    }

    async fn start_leading(self: &Arc<Self>, term: Term) -> Result<Arc<Leadership>, Error> {
        let mut summaries = self.machine.summary.subscribe();
        while summaries.borrow_and_update().header.applied.is_none_or(|at| at.term < term) {
            summaries.changed().await.expect("the machine owns the sender");
        }
        if self.machine.map().epoch == Epoch(0) {
            self.commit_first_map(term).await?;
        }
        if let Some(recovery) = self.recovery() {
            self.resume(term, &recovery).await?;
        }
        self.read(|namespace| namespace.live_sessions())
            .map(|live| Leadership::new(self.clone(), term, &live))
    }

    async fn announce_maps(&self) {
        loop {
            self.peers.cluster.offer_map(self.machine.map());
            self.machine.map_changed.notified().await;
        }
    }
}
