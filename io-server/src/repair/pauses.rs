//! The catch-ups that wait until their joining member has room.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ringfs_common::cluster::ids::{Epoch, ServerId};
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::cluster::placement::ChainId;
use ringfs_common::wire::notice::Notice;
use tokio::time::Instant;

/// Two servers that both lack room take turns in a chain this often. Each turn is a new map.
const TURN: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Pauses {
    /// When each server last had no room for each chain that it is missing from.
    refusals: BTreeMap<(ChainId, ServerId), Instant>,
    /// Those whose latest round of copying ran out of room.
    members: BTreeSet<ServerId>,
}

impl Pauses {
    pub fn note_refusal(&mut self, id: ChainId, member: ServerId) {
        self.refusals.insert((id, member), Instant::now());
        self.members.insert(member);
    }

    pub fn note_room(&mut self, member: ServerId) {
        self.members.remove(&member);
    }

    pub fn last_refusal(&self, id: ChainId, member: ServerId) -> Option<Instant> {
        self.refusals.get(&(id, member)).copied()
    }

    /// Forgets what no longer concerns the chains that `me` brings members up to date in.
    pub fn follow(&mut self, map: &ClusterMap, me: ServerId) {
        self.refusals.retain(|&(id, member), _| {
            let chain = map.chain(id).filter(|chain| chain.joining.is_some());
            chain.is_some_and(|chain| chain.current.last() == Some(&me))
                && map.is_up(member)
                && map.missing(id).contains(&member)
        });
        let waiting: BTreeSet<_> = self.refusals.keys().map(|&(_, member)| member).collect();
        self.members.retain(|member| waiting.contains(member));
    }

    /// A chain has one joining member at a time. These have another that may have room.
    pub fn replacements(&self, map: &ClusterMap) -> Vec<(ChainId, Epoch, ServerId)> {
        let is_recent =
            |id, member| self.last_refusal(id, member).is_some_and(|at| at.elapsed() < TURN);
        let replace = |&(id, member): &(ChainId, ServerId)| {
            let chain =
                map.chain(id).filter(|c| c.joining == Some(member) && is_recent(id, member))?;
            let may_have_room =
                |&s: &ServerId| map.is_up(s) && !map.is_full(s) && !is_recent(id, s);
            Some((id, chain.epoch, map.missing(id).into_iter().find(may_have_room)?))
        };
        self.refusals.keys().filter_map(replace).collect()
    }

    pub fn notices(&self, map: &ClusterMap) -> impl Iterator<Item = Notice> {
        self.members.iter().map(|&member| {
            Notice::warning(
                Notice::COPYING_PAUSED,
                format!("copying to server {} has paused, to leave users room", map.name(member)),
                "delete files, lower a depth with `ringfs depth`, add a server with `ringfs ring \
                 add`, or bring back the server that it replaces; it then goes on by itself",
            )
        })
    }
}
