//! Sends another member the pages of a block that it lacks.

use bytes::Bytes;
use ringfs_common::cluster::ids::{Epoch, ServerId};
use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{BlockManifest, Forwarded, Page, SpacePriority};
use ringfs_common::wire::room::ClaimRoom;

use super::change::BlockChange;
use super::copy_batches::SMALL_BLOCK_BYTES;
use super::locks::Exclusive;
use super::{Replica, count, pages};
use crate::store::{StoreError, read_runs};

/// What the sender knows of the receiver's copy.
#[derive(Clone, Copy)]
pub(crate) enum PeerCopy {
    Absent,
    Unknown,
}

/// Why a member is sent the pages that it lacks.
#[derive(Clone, Copy)]
pub(super) enum Cause {
    /// A change that is under way needs them.
    Change(SpacePriority),
    /// Nobody waits for them, so they must leave users room.
    CatchUp,
}

impl Replica {
    /// Brings one block of the joining member up to date.
    pub(crate) async fn copy_to(
        &self,
        joining: ServerId,
        key: BlockKey,
        epoch: Epoch,
        theirs: PeerCopy,
    ) -> Result<(), Error> {
        let lock = self.locks.exclusive(key).await;
        if self.is_unsettled(key) {
            // The joining member would take a doubtful copy for a settled one.
            return Err(Error::NotReady);
        }
        self.sync_copy(&lock, joining, epoch, theirs, Cause::CatchUp).await
    }

    pub(super) async fn sync_copy(
        &self,
        lock: &Exclusive<'_>,
        other: ServerId,
        epoch: Epoch,
        theirs: PeerCopy,
        cause: Cause,
    ) -> Result<(), Error> {
        let key = lock.key();
        if matches!(theirs, PeerCopy::Absent) {
            match self.send_difference(lock, other, epoch, None, cause).await {
                // A write has reached them since they were listed.
                Err(Error::NotReady) => {}
                result => return result,
            }
        }
        let to = self.store.state(key).await?;
        let from = to.as_ref().map(|state| state.stamp);
        let priority = SpacePriority::Growth;
        let probe = BlockChange { key, epoch, from, to, runs: Vec::new(), priority };
        match self.send(other, &probe, Bytes::new()).await? {
            Forwarded::Applied => Ok(()),
            Forwarded::Diverged(theirs) => {
                self.send_difference(lock, other, epoch, theirs, cause).await
            }
        }
    }

    pub(super) async fn send_difference(
        &self,
        lock: &Exclusive<'_>,
        other: ServerId,
        epoch: Epoch,
        theirs: Option<BlockManifest>,
        cause: Cause,
    ) -> Result<(), Error> {
        // Most blocks are sound, and so are read only once.
        let (key, is_damaged) = (lock.key(), |page: &Page| matches!(page, Page::Damaged(_)));
        let outline = self.store.outline(key).await?;
        if !outline.iter().flat_map(|ours| &ours.pages).any(is_damaged) {
            match self.send_copy((other, key), epoch, outline, &theirs, cause).await {
                Err(Error::Damaged) => {}
                result => return result,
            }
        }
        let ours = self.repair_block(lock).await?.copy;
        match self.send_copy((other, key), epoch, ours, &theirs, cause).await {
            // Damage that has appeared since the repair is found by the next one.
            Err(Error::Damaged) => Err(Error::NotReady),
            result => result,
        }
    }

    async fn send_copy(
        &self,
        (other, key): (ServerId, BlockKey),
        epoch: Epoch,
        ours: Option<BlockManifest>,
        theirs: &Option<BlockManifest>,
        cause: Cause,
    ) -> Result<(), Error> {
        self.check_may_replace((other, key), &ours, theirs)?;
        let their_pages = theirs.as_ref().map_or(&[][..], |theirs| &theirs.pages);
        let runs = ours.as_ref().map(|ours| pages::difference(&ours.pages, their_pages));
        let runs = runs.unwrap_or_default();
        let our_pages = ours.as_ref().map_or(&[][..], |ours| &ours.pages);
        let is_small = theirs.is_none() && pages::data_bytes(&runs) <= SMALL_BLOCK_BYTES;
        let (priority, is_batched) = match (cause, pages::growth(their_pages, our_pages)) {
            (Cause::Change(priority), _) => (priority, false),
            // So that a full server can catch up on overwrites.
            (Cause::CatchUp, 0) => (SpacePriority::Upkeep, false),
            (Cause::CatchUp, _) if is_small => (SpacePriority::Growth, true),
            (Cause::CatchUp, bytes) => {
                self.claim_room(other, epoch, ClaimRoom { key, bytes }).await?;
                (SpacePriority::Growth, false)
            }
        };
        let payload = read_runs(&*self.store, key, &runs).await.map_err(|error| match error {
            StoreError::Damaged => Error::Damaged,
            _ => Error::NotReady,
        })?;
        let from = theirs.as_ref().map(|theirs| theirs.state.stamp);
        let change =
            BlockChange { key, epoch, from, to: ours.map(|ours| ours.state), runs, priority };
        let (bytes, mut sent) = (payload.len(), Err(Error::UnknownProtocol(1)));
        if is_batched {
            sent = self.copy_in_batch(other, change.clone(), payload.clone()).await;
        }
        if matches!(sent, Err(Error::UnknownProtocol(1))) {
            sent = self.send(other, &change, payload).await;
        }
        match sent? {
            Forwarded::Applied => count(&self.counters.bytes_copied, bytes),
            Forwarded::Diverged(_) => return Err(Error::NotReady),
        }
        Ok(())
    }
}
