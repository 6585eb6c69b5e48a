//! What holds after every change of the map.
//!
//! Only debug builds check it, which covers the tests and the simulator. Every voter applies the
//! same changes, so in production a failed check would stop them all, again at each start.

use super::{Chain, ClusterMap, CopyRecords};
use crate::cluster::placement::ChainId;

impl ClusterMap {
    pub(super) fn assert_follows(&self, former: &Self, records: &CopyRecords) {
        assert!(self.epoch == former.epoch.next() || self == former, "a change takes one epoch");
        assert!(self.next_server >= former.next_server, "a server's id is never given twice");
        assert!(self.revoked.is_superset(&former.revoked), "a revocation is for good");
        assert!(self.servers.keys().all(|&id| id < self.next_server));
        assert!(self.layout.servers().all(|id| self.servers.contains_key(&id)));
        assert!(self.plans.keys().all(|class| self.classes.contains_key(class)));
        assert!(self.classes.values().all(|chains| chains.len() == self.layout.homes.len()));
        for (id, chain) in self.chains() {
            self.assert_consistent(id, chain, records);
            if let Some(former) = former.chain(id).filter(|&former| former != chain) {
                assert_eq!(chain.epoch, self.epoch, "{id:?} changed within an epoch");
                assert!(chain.lost_data || !former.lost_data, "{id:?} forgot a loss");
                if !matches!(chain.current[..], [only] if records.was_member(id, only)) {
                    chain.assert_follows(id, former);
                }
            }
        }
    }

    fn assert_consistent(&self, id: ChainId, chain: &Chain, records: &CopyRecords) {
        assert!(!chain.current.is_empty(), "{id:?} has no current member");
        assert!(usize::from(chain.readers) <= chain.current.len(), "{id:?}: {chain:?}");
        assert!(chain.epoch <= self.epoch, "{id:?} is newer than its map");
        assert!(chain.is_available() || chain.joining.is_none(), "{id:?} has no source to join");
        for (position, member) in chain.members().enumerate() {
            assert!(!chain.members().take(position).any(|m| m == member), "{id:?}: {chain:?}");
            assert!(self.servers.contains_key(&member), "{id:?} has a removed member");
            // A chain has only members that are up, or else waits for any of them.
            let is_up = self.is_up(member) && !records.is_absent(id, member);
            assert_eq!(is_up, chain.is_available(), "{id:?}: {chain:?}");
        }
    }
}

impl Chain {
    fn assert_follows(&self, id: ChainId, former: &Self) {
        let was_member = |server: &_| former.members().any(|member| member == *server);
        assert!(self.current.iter().all(was_member), "{id:?} gained a member with no catch-up");
        let keeps_a_copy = self.current.iter().any(|server| former.current.contains(server));
        assert!(keeps_a_copy, "{id:?} dropped its last current copy");
    }
}
