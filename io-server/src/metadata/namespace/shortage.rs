//! Batches that the leader took while the voters were short of room.

use std::io;

use ringfs_common::cluster::level::Level;
use ringfs_common::wire::namespace::Submit;
use serde::{Deserialize, Serialize};

use super::{Access, Applied, Namespace};

pub const SHORTAGE_LEVEL: Level = Level(2);

/// Which operations that would add to the namespace are `NoSpace`. The leader decides, so that all
/// voters refuse the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Shortage {
    /// All but creates under a lease, whose holder may have told its program already.
    HonourLeases,
    RefuseAll,
}

impl Namespace {
    pub(super) fn submit_without_room(
        &mut self,
        access: Access,
        batch: Submit,
        shortage: Shortage,
    ) -> io::Result<Applied> {
        self.shortage = Some(shortage);
        let applied = self.submit(access, batch);
        self.shortage = None;
        applied
    }
}
