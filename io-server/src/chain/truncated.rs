//! What truncates forbid: serving void blocks, and making a block for a write that came before one.

use std::time::Duration;

use futures::future::join_all;
use parking_lot::RwLock;
use ringfs_common::cluster::ids::{Generation, Term};
use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{BlockState, NoteTruncates};
use ringfs_common::wire::namespace::{DescribeFiles, Ownership};
use tokio::time::timeout;

use super::Replica;

/// Outlasts an election. The write then fails, and its sender tries again.
const ASK_LIMIT: Duration = Duration::from_secs(2);

/// The deferred truncates. A server has the latest before it has a lease.
#[derive(Default)]
pub(crate) struct KnownTruncates(RwLock<NoteTruncates>);

impl KnownTruncates {
    pub fn version(&self) -> (Term, u64) {
        self.0.read().version()
    }

    pub fn update(&self, newer: NoteTruncates) {
        let mut known = self.0.write();
        if newer.version() > known.version() {
            *known = newer;
        }
    }

    pub fn void_before(&self, key: BlockKey) -> Option<Generation> {
        self.0.read().truncates.void_before(key)
    }
}

impl Replica {
    pub(crate) async fn note_truncates(&self, call: NoteTruncates) -> Result<(), Error> {
        self.truncates.update(call);
        let mut lent = Vec::from_iter(self.copy_leases.lock().keys().copied());
        lent.retain(|&key| self.truncates.void_before(key).is_some());
        let recall = async |key| {
            let _lock = self.locks.exclusive(key).await;
            self.recall_copy_leases(key).await;
        };
        join_all(lent.into_iter().map(recall)).await;
        Ok(())
    }

    /// The generation of the truncate that has made this copy void, if one has. A lost row leaves
    /// no generation to go by.
    pub(super) fn voided_in(&self, key: BlockKey, state: &BlockState) -> Option<Generation> {
        let generation = self.truncates.void_before(key)?;
        (state.generation < generation && !self.store.is_lost(key)).then_some(generation)
    }

    /// For a write to a block that is absent, and so has no generation to refuse it with.
    pub(super) async fn check_not_truncated(
        &self,
        key: BlockKey,
        made_in: Generation,
    ) -> Result<(), Error> {
        let (is_fenced, is_unsure) = {
            let fences = self.fences.lock();
            (fences.is_truncated_after(key, made_in), fences.may_have_forgotten(key.ino))
        };
        let is_late = is_fenced
            || self.truncates.void_before(key) > Some(made_in)
            || is_unsure && Box::pin(self.ask_for_generation(key)).await? > made_in;
        if is_late { Err(Error::OldGeneration) } else { Ok(()) }
    }

    /// The earliest in which the file can still be written.
    async fn ask_for_generation(
        &self,
        BlockKey { ino, .. }: BlockKey,
    ) -> Result<Generation, Error> {
        let call = DescribeFiles { inos: vec![ino], with_paths: false };
        let reply = timeout(ASK_LIMIT, self.cluster.call_leader(&call)).await;
        let generation = match reply.map_err(|_| Error::NotReady)??.pop().ok_or(Error::Malformed)? {
            // Its writers may not have learnt of it yet.
            Ownership::File { attr, .. } if attr.cutting => {
                return Ok(Generation(attr.generation.0.saturating_sub(1)));
            }
            Ownership::File { attr, .. } => attr.generation,
            Ownership::Reserved | Ownership::Nobody => Generation(0),
        };
        self.fences.lock().note_answer(ino, generation);
        Ok(generation)
    }
}
