//! A server with a disk out of service is **absent** from that disk's chains: to them it is down.
//!
//! It stays a former member, or the member that they wait for, as the disk may come back. Once it
//! has given that up, it can join them again with no blocks.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{ClusterMap, CopyRecords, Takeover};
use crate::cluster::ids::{DiskId, ServerId};
use crate::cluster::placement::ChainId;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Absence {
    /// It ends when the server is admitted with another.
    pub disk: DiskId,
    pub chains: BTreeSet<ChainId>,
}

/// When a server may give up its copy of a chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum GiveUp {
    /// Only while other members serve it.
    IfServed,
    /// Even if it is the last.
    AcceptLoss,
}

impl CopyRecords {
    pub fn is_absent(&self, id: ChainId, server: ServerId) -> bool {
        self.absences.get(&server).is_some_and(|absence| absence.chains.contains(&id))
    }

    /// Whether the server has given up its copy: the chain will never count on that again.
    pub fn has_given_up(
        &self,
        map: &ClusterMap,
        id: ChainId,
        server: ServerId,
        how: GiveUp,
    ) -> bool {
        let formers = self.former_members_of(id);
        let is_released = map.chain(id).is_none_or(|chain| {
            let starts_afresh = how == GiveUp::AcceptLoss
                && chain.current == [server]
                && chain.lost_data
                && formers.is_empty();
            starts_afresh || !chain.current.contains(&server)
        });
        is_released && self.is_absent(id, server) && formers.iter().all(|it| it.server != server)
    }

    pub(super) fn set_absent(
        &mut self,
        map: &ClusterMap,
        server: ServerId,
        now: Absence,
    ) -> ClusterMap {
        match now.chains.is_empty() {
            true => self.absences.remove(&server),
            false => self.absences.insert(server, now),
        };
        self.finish(map, map.clone(), &BTreeSet::new(), None)
    }

    /// A last copy goes to the server of its takeover, if it has one.
    pub(super) fn give_up(
        &mut self,
        map: &ClusterMap,
        server: ServerId,
        chains: &[(ChainId, GiveUp)],
        takeovers: &[Takeover],
    ) -> ClusterMap {
        let takers = map.valid_takeovers(takeovers);
        let (mut next, mut lost, mut left) = (map.clone(), BTreeSet::new(), Vec::new());
        for &(id, how) in chains.iter().filter(|(id, _)| self.is_absent(*id, server)) {
            let Some(chain) = next.chain_mut(id) else { continue };
            if !chain.is_available() && how == GiveUp::IfServed {
                continue;
            }
            if chain.current != [server] {
                chain.current.retain(|&member| member != server);
            } else if let Some(former) = self.still_current(map, id) {
                chain.current = vec![former];
            } else if let Some(&taker) = takers.get(&(id, chain.epoch)) {
                (chain.current, chain.lost_data) = (vec![taker], true);
                lost.insert(id);
            }
            left.push(id);
        }
        let next = self.finish(map, next, &lost, None);
        for id in left {
            self.former_members.entry(id).or_default().retain(|former| former.server != server);
        }
        self.former_members.retain(|_, formers| !formers.is_empty());
        next
    }
}
