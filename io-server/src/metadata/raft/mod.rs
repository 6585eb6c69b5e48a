//! What openraft needs from us: its types, its log, its state machine and its network.

pub mod inbound;
pub mod lease;
pub mod log;
pub mod machine;
pub mod messages;
pub mod outbound;
pub mod snapshot;
pub mod stored;

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use openraft::impls::leader_id_std::LeaderId;
use openraft::type_config::alias;
use openraft::{Config, EmptyNode, SnapshotPolicy};
use ringfs_common::clock::BEAT;
use ringfs_common::ids::{DiskId, ServerId, Term};
use ringfs_common::wire::cluster::Leader;
use serde::{Deserialize, Serialize};

use super::namespace::Applied;

/// A voter that has heard from the leader elects nobody else for this long. It then waits between
/// two heartbeats and this again, so an election starts 0.5 to 0.6 s after the leader fell silent.
pub const PROMISE: Duration = Duration::from_millis(300);

openraft::declare_raft_types!(
    pub Types:
        D = Proposal,
        R = Applied,
        NodeId = NodeId,
        Node = EmptyNode,
        LeaderId = LeaderId<u64, NodeId>,
);

pub type Raft = openraft::Raft<Types, machine::StateMachine>;
pub type Entry = alias::EntryOf<Types>;
pub type LogId = alias::LogIdOf<Types>;
pub type Vote = alias::VoteOf<Types>;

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

/// An encoded command. It is copied to the log and to the followers as it is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proposal(pub Bytes);

impl fmt::Display for Proposal {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} bytes", self.0.len())
    }
}

/// Who won the election that `vote` stands for, if anyone has. Term 0 only founds the cluster.
pub fn elected(vote: &Vote) -> Option<Leader> {
    let LeaderId { term, voted_for } = vote.leader_id;
    (vote.committed && term > 0).then(|| Leader { term: Term(term), server: voted_for.server() })
}

pub fn config() -> Config {
    let millis = |duration: Duration| duration.as_millis() as u64;
    let config = Config {
        cluster_name: "ringfs".into(),
        heartbeat_interval: millis(BEAT),
        election_timeout_min: millis(BEAT * 2),
        election_timeout_max: millis(PROMISE),
        enable_pre_vote: Some(true),
        // Until the promises that an earlier process may have made have run out.
        enable_elect: false,
        // What was in memory is gone, so a restarted leader must win a new term.
        enable_leader_restore: Some(false),
        // Damage to a follower's last write looks like a torn one. That must not stop the leader.
        allow_log_reversion: Some(true),
        // Checkpoints and purges go by bytes, which openraft does not count.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        max_payload_entries: 4096,
        backoff: "20ms 40ms ...200ms".into(),
        ..Config::default()
    };
    config.validate().expect("the constants above agree")
}
