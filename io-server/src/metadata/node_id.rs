//! Names a member of Raft.

use std::fmt;

use ringfs_common::cluster::ids::{DiskId, ServerId};
use serde::{Deserialize, Serialize};

/// A server with one particular disk. With a blank disk it is a new member, which has never voted.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct NodeId(u64);

impl NodeId {
    const DISK_BITS: u32 = 48;

    pub fn new(server: ServerId, disk: DiskId) -> Self {
        Self((u64::from(server.0) << Self::DISK_BITS) | (disk.0 % (1 << Self::DISK_BITS)))
    }

    pub fn disk(self) -> DiskId {
        DiskId(self.0 % (1 << Self::DISK_BITS))
    }

    pub fn server(self) -> ServerId {
        ServerId((self.0 >> Self::DISK_BITS) as u16)
    }
}

impl From<u64> for NodeId {
    fn from(number: u64) -> Self {
        Self(number)
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/{:012x}", self.server(), self.0 % (1 << Self::DISK_BITS))
    }
}
