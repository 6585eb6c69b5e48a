//! What membership and repair need from Raft, so that a simulator can stand in for it.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use ringfs_common::cluster::ids::{ServerId, Term};
use ringfs_common::cluster::level::Level;
use ringfs_common::cluster::map::{ClusterMap, CopyRecords, MapChange, RecordChange};
use ringfs_common::cluster::placement::Class;
use ringfs_common::wire::Error;
use ringfs_common::wire::cluster::Leader;
use ringfs_common::wire::room::Disks;

#[doc(hidden)]
pub use crate::deprecated::consensus::*;

/// The voters, and how much the namespace holds.
#[derive(Clone, Debug, Default)]
pub struct MetadataStats {
    pub voters: Vec<ServerId>,
    pub inodes: u64,
    /// Regular files in each class, counting those whose blocks are still to be freed.
    pub files: BTreeMap<Class, u64>,
    /// Live ones: one for each mount.
    pub sessions: u32,
}

#[async_trait]
pub trait Consensus: Send + Sync {
    /// Who this server believes to lead.
    fn leader(&self) -> Option<Leader>;

    /// Returns once [`Self::leader`] may differ from `known`.
    async fn await_other_leader(&self, known: Option<Leader>);

    /// Succeeds only if, at some moment during the call, this server was the leader, no later
    /// leader had been elected, and the map returned reflected every earlier term's entries.
    /// It never waits for the disk, and fails with `NotLeader` rather than wait for a quorum.
    async fn confirm_leadership(&self) -> Result<(Term, Arc<ClusterMap>), Error>;

    /// Commits `change`, and returns the map after it. It takes effect only if its log entry is of
    /// `term`: what a leader has seen of leases holds for that one term. After `NotLeader` the change
    /// may still commit. Every map that is applied is also offered to the server's cluster client.
    async fn propose(&self, term: Term, change: MapChange) -> Result<Arc<ClusterMap>, Error>;

    /// The records and the map of one moment, from memory. Current on the leader. `None` at a level
    /// that keeps no records.
    fn copy_records(&self) -> Option<(Arc<ClusterMap>, Arc<CopyRecords>)> {
        None
    }

    /// Commits a change of the records, on the terms of [`Self::propose`].
    async fn record(&self, _term: Term, _change: RecordChange) -> Result<Arc<ClusterMap>, Error> {
        Err(Error::NotReady)
    }

    /// The active level, from memory. Current on the leader.
    fn level(&self) -> Level {
        Level::FIRST
    }

    /// Commits a higher level, on the terms of [`Self::propose`].
    async fn raise_level(&self, _term: Term, _level: Level) -> Result<(), Error> {
        Err(Error::NotReady)
    }

    /// The voters and the namespace's counts, from memory. Current on the leader.
    fn census(&self) -> MetadataStats;

    /// If this server leads, it passes them on to the mounts that ask.
    fn announce_disks(&self, _: Disks) {}

    /// If this server leads, has another voter take over, and waits briefly until it has.
    async fn hand_over(&self);
}
