//! Numbers the cluster's recoveries.

use ringfs_common::cluster::ids::{ERA_SHIFT, Epoch, Term};
use serde::{Deserialize, Serialize};

/// Rises with each recovery. It is the upper half of every term and epoch, so whatever a recovered cluster
/// says outranks whatever the one before it said.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Era(pub u32);

impl Era {
    pub fn of(epoch: Epoch) -> Self {
        Self((epoch.0 >> ERA_SHIFT) as u32)
    }

    /// No cluster runs in an odd era, so a node in one cannot be taken for the voter that it was.
    pub fn discarded(self) -> Self {
        Self(self.0 | 1)
    }

    pub fn is_discarded(self) -> bool {
        self == self.discarded()
    }

    /// The lowest term, epoch or generation of this era.
    pub fn first_count(self) -> u64 {
        u64::from(self.0) << ERA_SHIFT
    }

    pub fn first_term(self) -> Term {
        Term(self.first_count())
    }
}
