//! One chain's members, and the one function that changes them.

use serde::{Deserialize, Serialize};

use super::{ClusterMap, CopyRecords};
use crate::cluster::ids::{Epoch, ServerId};
use crate::cluster::placement::ChainId;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chain {
    /// The epoch of the map in which this chain last changed.
    pub epoch: Epoch,
    /// The members that hold every acknowledged write, head first. Never empty.
    pub current: Vec<ServerId>,
    /// How many of them serve reads. The rest are leaving: they take writes until they are known to
    /// have stopped reading. Zero while every current member is down.
    pub readers: u16,
    /// The member being brought up to date by the last current one.
    pub joining: Option<ServerId>,
    /// The last current copy was once given up, so a missing block may have held data.
    pub lost_data: bool,
}

impl Chain {
    pub fn is_available(&self) -> bool {
        self.readers > 0
    }

    /// `None` while the chain waits for a current member to return.
    pub fn head(&self) -> Option<ServerId> {
        self.readers().first().copied()
    }

    pub fn readers(&self) -> &[ServerId] {
        self.current.get(..self.readers.into()).unwrap_or_default()
    }

    pub fn is_leaving(&self, server: ServerId) -> bool {
        self.is_available() && self.current.contains(&server) && !self.readers().contains(&server)
    }

    /// The order in which a write travels.
    pub fn members(&self) -> impl Iterator<Item = ServerId> {
        self.current.iter().copied().chain(self.joining)
    }

    pub fn successor(&self, server: ServerId) -> Option<ServerId> {
        self.members().skip_while(|&member| member != server).nth(1)
    }

    /// The chain that follows from this one under the map's health and layout.
    ///
    /// A member leaves only if another that is up stays, so the last current copy is never dropped.
    /// A full server joins only if it is a former member, as it may then need no room.
    pub(super) fn reconciled(&self, id: ChainId, map: &ClusterMap, records: &CopyRecords) -> Self {
        let is_up = |server| map.is_up(server) && !records.is_absent(id, server);
        let mut current: Vec<_> = self.current.iter().copied().filter(|&s| is_up(s)).collect();
        if current.is_empty() {
            return Self { readers: 0, joining: None, ..self.clone() };
        }
        let wanted = map.wanted(id);
        current.sort_by_key(|member| wanted.iter().position(|s| s == member).unwrap_or(usize::MAX));
        let missing = || wanted.iter().copied().filter(|server| !current.contains(server));
        let can_join = |&server: &ServerId| {
            is_up(server) && (!map.is_full(server) || records.was_member(id, server))
        };
        let joining = missing()
            .filter(can_join)
            .find(|&server| Some(server) == self.joining)
            .or_else(|| missing().find(can_join));
        let readers = match missing().next() {
            Some(_) => current.len(),
            None => current.len().min(map.copies(id)),
        };
        Self { current, readers: readers as u16, joining, ..*self }
    }
}
