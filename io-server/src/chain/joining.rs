//! Which joining members get every write from this server, the last current one of their chains.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use ringfs_common::cluster::ids::Epoch;
use ringfs_common::cluster::placement::ChainId;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// It may still be left behind.
    Copying,
    /// The leader may make it current at any moment, so it must get every write of this epoch.
    CaughtUp,
}

#[derive(Default)]
pub(crate) struct Forwarding(Mutex<BTreeMap<ChainId, (Epoch, Phase)>>);

impl Forwarding {
    fn phase(&self, id: ChainId, epoch: Epoch) -> Option<Phase> {
        self.0.lock().get(&id).filter(|(at, _)| *at == epoch).map(|&(_, phase)| phase)
    }

    pub fn is_on(&self, id: ChainId, epoch: Epoch) -> bool {
        self.phase(id, epoch).is_some()
    }

    pub fn is_caught_up(&self, id: ChainId, epoch: Epoch) -> bool {
        self.phase(id, epoch) == Some(Phase::CaughtUp)
    }

    /// Whoever calls it then compares all of the chain's blocks.
    pub fn start(&self, id: ChainId, epoch: Epoch) {
        let mut chains = self.0.lock();
        if chains.get(&id).is_none_or(|(at, _)| *at != epoch) {
            chains.insert(id, (epoch, Phase::Copying));
        }
    }

    /// Tells whether writes may now go on without the joining member.
    pub fn stop(&self, id: ChainId, epoch: Epoch) -> bool {
        let mut chains = self.0.lock();
        if chains.get(&id) == Some(&(epoch, Phase::Copying)) {
            chains.remove(&id);
        }
        !chains.contains_key(&id)
    }

    /// Tells whether the member may be reported: no write has passed it by since the start.
    pub fn finish(&self, id: ChainId, epoch: Epoch) -> bool {
        let mut chains = self.0.lock();
        let found = chains.get_mut(&id).filter(|(at, _)| *at == epoch);
        found.map(|(_, phase)| *phase = Phase::CaughtUp).is_some()
    }
}

#[cfg(test)]
mod tests {
    use ringfs_common::cluster::ids::Slot;
    use ringfs_common::cluster::placement::Class;

    use super::*;

    #[test]
    fn a_member_is_either_left_behind_or_reported_and_never_both() {
        let (id, epoch) = (ChainId { class: Class::Depth(2), slot: Slot(0) }, Epoch(5));
        let forwarding = Forwarding::default();
        forwarding.start(id, epoch);
        assert!(forwarding.stop(id, epoch) && !forwarding.is_on(id, epoch));
        assert!(!forwarding.finish(id, epoch));

        forwarding.start(id, epoch);
        assert!(forwarding.finish(id, epoch));
        forwarding.start(id, epoch);
        assert!(!forwarding.stop(id, epoch) && forwarding.is_caught_up(id, epoch));
        assert!(!forwarding.is_on(id, epoch.next()));
    }
}
