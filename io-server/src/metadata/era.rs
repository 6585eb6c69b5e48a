//! Numbers the cluster's recoveries.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ringfs_common::cluster::ids::{ERA_SHIFT, Epoch, Term};
use serde::{Deserialize, Serialize};

/// The start of 2026. Eras count the seconds since, so that two recoveries from the same backup,
/// which know nothing of each other, still get different ones.
const ORIGIN_SECONDS: u64 = 1_767_225_600;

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

    /// The one that a stand-in's files are of.
    pub fn undiscarded(self) -> Self {
        Self(self.0 & !1)
    }

    pub fn is_discarded(self) -> bool {
        self == self.discarded()
    }

    /// For a recovery that is made at `now`, on a server that knows of this era.
    pub fn successor(self, now: SystemTime) -> Self {
        let seconds = now.duration_since(Self(0).start()).unwrap_or_default().as_secs();
        Self((seconds.min(i32::MAX as u64) as u32).max(self.0 + 1).next_multiple_of(2))
    }

    fn start(self) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(ORIGIN_SECONDS + u64::from(self.0))
    }

    /// Its number is the time, rounded up to an even one.
    pub fn earliest_start(self) -> SystemTime {
        self.start() - Duration::from_secs(1)
    }

    /// The lowest term, epoch or generation of this era.
    pub fn first_count(self) -> u64 {
        u64::from(self.0) << ERA_SHIFT
    }

    pub fn first_term(self) -> Term {
        Term(self.first_count())
    }
}
