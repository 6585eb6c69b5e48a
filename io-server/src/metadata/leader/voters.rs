//! Keeps the voters alive, spread over zones and as many as the map calls for, changing one at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::{ChangeMembers, EmptyNode};
use ringfs_common::cluster::ids::ServerId;
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::wire::Error;
use ringfs_common::wire::notice::Notice;
use ringfs_common::wire::rpc::{Peer, Role};
use tokio::time::{Instant, sleep, sleep_until};

use super::Leadership;
use super::zones::{Crowding, Zones};
use crate::metadata::node_id::NodeId;
use crate::metadata::raft::messages::{Rejoin, Removal};
use crate::metadata::raft::types::Vote;
use crate::metadata::raft_node::RESTART_GRACE;

/// The grace when one more failure would stop the cluster.
const URGENT_GRACE: Duration = Duration::from_millis(300);
const PROGRESS_CHECK: Duration = Duration::from_millis(20);
/// While a voter is down.
const GRACE_CHECK: Duration = Duration::from_millis(100);
/// A server must be up this long to take a sound voter's place for the sake of zones, so that one
/// which keeps failing is not sent the namespace each time.
const SETTLING_TIME: Duration = Duration::from_secs(5);

fn is_witness(map: &ClusterMap, server: ServerId) -> bool {
    map.servers.get(&server).is_some_and(|server| server.spec.witness)
}

/// Lower is better: first the spread, and then that witnesses vote.
fn cost(map: &ClusterMap, zones: &Zones, voters: &BTreeSet<NodeId>) -> (Crowding, usize) {
    let servers = voters.iter().map(|voter| voter.server());
    (zones.crowding(servers.clone()), servers.filter(|&id| !is_witness(map, id)).count())
}

fn changed(
    voters: &BTreeSet<NodeId>,
    leaves: Option<NodeId>,
    joins: Option<NodeId>,
) -> BTreeSet<NodeId> {
    voters.iter().copied().filter(|&voter| Some(voter) != leaves).chain(joins).collect()
}

/// The first server, and then each time the best of the others.
pub fn first_voters(map: &ClusterMap, first: NodeId, others: Vec<NodeId>) -> BTreeSet<NodeId> {
    let (zones, mut voters) = (Zones::of(map), BTreeSet::from([first]));
    for _ in 1..map.wanted_voters() {
        let rank = |&node: &NodeId| (cost(map, &zones, &changed(&voters, None, Some(node))), node);
        let best = others.iter().copied().filter(|node| !voters.contains(node)).min_by_key(rank);
        voters.extend(best);
    }
    voters
}

/// The voters after the next change, if one is due. `is_gone` tells of a server that is down
/// whether it has been for too long, and `is_settled` of one that is up whether for long enough.
pub(super) fn next_voters(
    map: &ClusterMap,
    voters: &BTreeSet<NodeId>,
    leader: NodeId,
    is_gone: impl Fn(ServerId) -> bool,
    is_settled: impl Fn(ServerId) -> bool,
) -> Option<BTreeSet<NodeId>> {
    let zones = Zones::of(map);
    let cost_after = |leaves, joins| cost(map, &zones, &changed(voters, leaves, joins));
    let node_of = |id: ServerId| Some(NodeId::new(id, map.servers.get(&id)?.disk?));
    let is_obsolete = |node: NodeId| {
        !map.servers.contains_key(&node.server())
            || node_of(node.server()).is_some_and(|current| current != node)
    };
    let live = map.servers.keys().copied().filter(|&id| map.is_up(id)).filter_map(node_of);
    let candidates: Vec<_> = live.filter(|node| !voters.contains(node)).collect();
    let best_candidate = |leaves: Option<NodeId>| {
        candidates.iter().copied().min_by_key(|&node| {
            let is_successor = leaves.is_some_and(|former| former.server() == node.server());
            (!is_successor, cost_after(leaves, Some(node)), node)
        })
    };
    // How much a voter would be missed: lower is less.
    let worth = |node: NodeId| {
        let server = node.server();
        let is_succeeded = candidates.iter().any(|candidate| candidate.server() == server);
        let is_up = map.is_up(server);
        (!is_succeeded, !is_obsolete(node), is_up || !is_gone(server), is_up)
    };
    let rank = |&node: &NodeId| (worth(node), cost_after(Some(node), None), node == leader);
    let weakest = voters.iter().copied().min_by_key(rank)?;
    let (server, wanted) = (weakest.server(), map.wanted_voters());
    let (leaves, joins) = if voters.len() > wanted {
        (Some(weakest), None)
    } else if is_obsolete(weakest) {
        (Some(weakest), best_candidate(Some(weakest)))
    } else if voters.len() < wanted {
        (None, Some(best_candidate(None)?))
    } else if !map.is_up(server) && is_gone(server) {
        (Some(weakest), Some(best_candidate(Some(weakest))?))
    } else {
        // Each of these lowers the cost, so they come to an end.
        let present = cost_after(None, None);
        let joining = candidates.iter().copied();
        let joining = joining.filter(|n| is_witness(map, n.server()) || is_settled(n.server()));
        let swaps = joining.flat_map(|joins| voters.iter().map(move |&leaves| (leaves, joins)));
        let ranked = swaps.map(|(leaves, joins)| {
            (cost_after(Some(leaves), Some(joins)), worth(leaves), leaves == leader, leaves, joins)
        });
        let (.., leaves, joins) = ranked.min().filter(|best| best.0 < present)?;
        (Some(leaves), Some(joins))
    };
    Some(changed(voters, leaves, joins))
}

/// Keeps a node out of the members for as long as it lives.
struct Exclusion<'a>(&'a Leadership, NodeId);

impl<'a> Exclusion<'a> {
    fn new(leadership: &'a Leadership, node: NodeId) -> Self {
        leadership.rejoining.lock().push(node);
        leadership.voters_changed.notify_one();
        Self(leadership, node)
    }
}

impl Drop for Exclusion<'_> {
    fn drop(&mut self) {
        let mut rejoining = self.0.rejoining.lock();
        if let Some(own) = rejoining.iter().position(|&node| node == self.1) {
            rejoining.swap_remove(own);
        }
        self.0.voters_changed.notify_one();
    }
}

impl Leadership {
    /// The node is added again like any new one, and votes only once it has caught up.
    pub async fn rejoin(&self, peer: Peer, Rejoin { node }: Rejoin) -> Result<Removal, Error> {
        if peer.role != Role::Server(node.server()) {
            return Err(Error::Forbidden);
        }
        let (_exclusion, began) = (Exclusion::new(self, node), Instant::now());
        while self.node.confirm_leader()? == self.term && began.elapsed() < RESTART_GRACE {
            let header = self.node.machine.summary.borrow().header.clone();
            if let (Some(applied), Some((_, members))) = (header.applied, header.members)
                && !members.voters.iter().any(|voters| voters.contains(&node))
                && !self.node.has_member(node)
            {
                let leader = Vote::new_committed(self.term.0, self.node.id).into();
                return Ok(Removal { era: self.node.peers.era, leader, applied });
            }
            sleep(PROGRESS_CHECK).await;
        }
        Err(Error::NotReady)
    }

    pub fn zone_warning(&self) -> Option<Notice> {
        let members = self.node.raft.server_metrics().borrow_watched().membership_config.clone();
        let voters = members.get_joint_config().last()?.iter().map(|voter| voter.server());
        Zones::of(&self.node.machine.map()).warning(&voters.collect::<Vec<_>>())
    }

    pub fn note_shutdown(&self, server: ServerId) {
        self.node.note_shutdown(server);
        self.voters_changed.notify_one();
    }

    /// Returns once the server has no vote. A removed one is refused by all, so a majority that
    /// needed it could never vote it out.
    pub async fn remove_voter(&self, server: ServerId) -> Result<(), Error> {
        let began = Instant::now();
        loop {
            *self.voter_to_remove.lock() = Some((server, Instant::now()));
            let state = self.node.raft.server_metrics().borrow_watched().clone();
            let memberships = [&state.membership_config, &state.committed_membership_config];
            if memberships
                .iter()
                .flat_map(|members| members.voter_ids())
                .all(|id| id.server() != server)
            {
                return Ok(());
            }
            if began.elapsed() > RESTART_GRACE {
                return Err(Error::NotReady);
            }
            self.voters_changed.notify_one();
            sleep(PROGRESS_CHECK).await;
            self.node.confirm_leader()?;
        }
    }

    /// The map as it will be once `voter_to_remove` is gone. A server that rejoins has no disk in
    /// it, and so is no candidate.
    fn coming_map(&self) -> Arc<ClusterMap> {
        let mut map = self.node.machine.map();
        if let Some((server, _)) =
            self.voter_to_remove.lock().filter(|(_, at)| at.elapsed() < RESTART_GRACE)
        {
            Arc::make_mut(&mut map).servers.remove(&server);
        }
        for node in self.rejoining.lock().iter() {
            Arc::make_mut(&mut map).servers.entry(node.server()).and_modify(|its| its.disk = None);
        }
        map
    }

    pub(super) async fn keep_voters(&self) -> Result<(), Error> {
        let mut down_since = BTreeMap::<ServerId, Instant>::new();
        let mut up_since = BTreeMap::<ServerId, Instant>::new();
        loop {
            let (map, now) = (self.coming_map(), Instant::now());
            let up = map.servers.keys().copied().filter(|&id| map.is_up(id));
            up_since = up.map(|id| (id, up_since.get(&id).copied().unwrap_or(now))).collect();
            let is_settled = |id| up_since.get(&id).is_some_and(|&at| at + SETTLING_TIME <= now);
            let metrics = self.node.raft.metrics().borrow_watched().clone();
            let membership = metrics.membership_config.membership();
            let voters = membership.get_joint_config().last().cloned().unwrap_or_default();
            let down = voters.iter().map(|voter| voter.server()).filter(|&id| !map.is_up(id));
            let since = |id| (id, down_since.get(&id).copied().unwrap_or_else(Instant::now));
            down_since = down.map(since).collect();
            let is_urgent = voters.len() - down_since.len() <= voters.len() / 2 + 1;
            let is_gone = |id| {
                let has_run = map.servers.get(&id).is_some_and(|server| server.disk.is_some());
                let grace = if is_urgent && has_run { URGENT_GRACE } else { RESTART_GRACE };
                self.node.has_shut_down(id)
                    || down_since.get(&id).is_some_and(|at| at.elapsed() >= grace)
            };
            let mut sound = voters.clone();
            sound.retain(|voter| !self.rejoining.lock().contains(voter));
            // A change that a former leader began is finished first.
            let next = match membership.get_joint_config().len() {
                1 if sound != voters => Some(sound),
                1 => next_voters(&map, &voters, self.node.id, is_gone, is_settled),
                _ => Some(voters.clone()),
            };
            let is_needless = |id: &NodeId| next.as_ref().is_none_or(|next| !next.contains(id));
            let needless: BTreeSet<_> = membership.learner_ids().filter(is_needless).collect();
            if !needless.is_empty() && membership.get_joint_config().len() == 1 {
                self.change_members(ChangeMembers::RemoveNodes(needless)).await?;
                continue;
            }
            let Some(next) = next else {
                let is_waiting = !down_since.is_empty() && voters.len() < map.servers.len();
                let settles = up_since.values().map(|&at| at + SETTLING_TIME);
                let settles = settles.filter(|&at| now < at).min();
                tokio::select! {
                    _ = self.node.peers.cluster.map_at(map.epoch.next()) => sleep(PROGRESS_CHECK).await,
                    () = self.voters_changed.notified() => {}
                    () = sleep(GRACE_CHECK), if is_waiting => {}
                    () = sleep_until(settles.unwrap_or(now)), if settles.is_some() => {}
                }
                continue;
            };
            let added_at = metrics.membership_config.log_id();
            let matched = |id| metrics.replication.as_ref().and_then(|all| *all.get(id)?);
            match next.difference(&voters).next() {
                Some(&joining) if membership.get_node(&joining).is_none() => {
                    let learner = BTreeMap::from([(joining, EmptyNode {})]);
                    self.change_members(ChangeMembers::AddNodes(learner)).await?;
                }
                Some(joining) if matched(joining) < *added_at => sleep(PROGRESS_CHECK).await,
                _ if next.contains(&self.node.id) || membership.get_joint_config().len() > 1 => {
                    let names: Vec<_> = next.iter().map(|id| map.name(id.server())).collect();
                    self.change_members(ChangeMembers::ReplaceAllVoters(next)).await?;
                    log::info!("the voters are now {names:?}");
                }
                _ => {
                    // Leaving is for the next leader to arrange.
                    self.node.hand_over().await;
                    sleep(GRACE_CHECK).await;
                }
            }
        }
    }

    async fn change_members(&self, change: ChangeMembers<NodeId, EmptyNode>) -> Result<(), Error> {
        let changed = self.node.raft.change_membership(change, false).await;
        changed.map(drop).map_err(|_| Error::NotLeader { hint: None })
    }
}
