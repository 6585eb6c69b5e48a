//! Neighbour replication: a member applies a change, and passes it to its successor.

use std::sync::atomic::Ordering;

use bytes::Bytes;
use futures::future::OptionFuture;
use ringfs_common::cluster::ids::{Epoch, ForwardNumber, ServerId};
use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::planted::Bug;
use ringfs_common::util::buffer::AlignedBuffer;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{BlockManifest, Forward, Forwarded, PageContent, SpacePriority};
use ringfs_common::wire::room::ClaimRoom;

use super::change::BlockChange;
use super::locks::Exclusive;
use super::{Replica, TraceId, count, pages};

/// What the sender knows of the receiver's copy.
#[derive(Clone, Copy)]
pub(crate) enum PeerCopy {
    Absent,
    Unknown,
}

/// Why a member is sent the pages that it lacks.
#[derive(Clone, Copy)]
enum Cause {
    /// A change that is under way needs them.
    Change(SpacePriority),
    /// Nobody waits for them, so they must leave users room.
    CatchUp,
}

impl Replica {
    /// A mirror's job: it applies what its predecessor sends, and passes that on.
    pub async fn receive(&self, forward: Forward, payload: Bytes) -> Result<Forwarded, Error> {
        let id = TraceId::of_forward(&forward);
        log::debug!(
            "{id} mirror: arrived with {} bytes, in epoch {}",
            payload.len(),
            forward.epoch
        );
        let result = self.apply_forward(forward, payload).await;
        match &result {
            Ok(Forwarded::Applied) => {
                log::debug!("{id} mirror: durable here and on any later members")
            }
            Ok(Forwarded::Diverged(_)) => {
                log::debug!("{id} mirror: not applied, as this copy is at another stamp")
            }
            Err(error) => log::debug!("{id} mirror: failed: {error}"),
        }
        result
    }

    async fn apply_forward(
        &self,
        mut forward: Forward,
        payload: Bytes,
    ) -> Result<Forwarded, Error> {
        self.await_epoch(forward.epoch).await;
        let key = forward.key;
        if Bug::NoEpochCheck.is_planted() {
            forward.epoch =
                self.cluster.map().chain(key.chain()).map_or(forward.epoch, |c| c.epoch);
        }
        let block_size = self.check_serving(key.chain(), forward.epoch)?.map.block_size;
        if !pages::are_valid_runs(&forward.runs, &payload, block_size) {
            return Err(Error::Malformed);
        }
        let lock = self.locks.exclusive(key).await;
        let held = self.store.state(key).await?.map(|state| state.stamp);
        if !self.fences.lock().record_and_check(&forward) || held != forward.from {
            return Ok(Forwarded::Diverged(self.manifest(key).await?));
        }
        self.keep_before_loss(&forward).await?;
        self.apply(&lock, &forward.into(), payload).await?;
        Ok(Forwarded::Applied)
    }

    /// Succeeds once this member and all after it have the change on disk, within its epoch.
    pub(super) async fn apply(
        &self,
        lock: &Exclusive<'_>,
        change: &BlockChange,
        payload: Bytes,
    ) -> Result<(), Error> {
        assert_eq!(lock.key(), change.key, "a block changes only under its own lock");
        self.recall_copy_leases(change.key).await;
        debug_assert!(
            !self.copy_leases.lock().contains_key(&change.key),
            "no extra copy outlives a change"
        );
        let (view, successor) = {
            // Under the lock, so that whoever has seen a newer map also sees this change.
            let mut applying = self.applying.lock();
            let view = self.check_serving(change.key.chain(), change.epoch)?;
            let other = applying.insert(change.key, change.epoch);
            debug_assert!(other.is_none(), "a block takes one change at a time");
            let successor = self.successor(&view);
            (view, successor)
        };
        let (replicated, recorded) = futures::join!(
            self.replicate(lock, successor, change, payload),
            self.record_missed(&view, change.key)
        );
        let result = replicated.and(recorded);
        // A joining member is the last, so one that has stored nothing has nothing to settle.
        if result != Err(Error::NoSpace) || view.chain().joining != Some(self.me) {
            self.set_unsettled(lock, result.is_err());
        }
        self.applying.lock().remove(&change.key);
        result
    }

    async fn replicate(
        &self,
        lock: &Exclusive<'_>,
        successor: Option<ServerId>,
        change: &BlockChange,
        payload: Bytes,
    ) -> Result<(), Error> {
        let sent =
            OptionFuture::from(successor.map(|next| self.send(next, change, payload.clone())));
        let (stored, sent) = futures::join!(self.store_locally(change, payload.clone()), sent);
        stored?;
        let view = self.check_serving(change.key.chain(), change.epoch)?;
        let Some(next) = self.successor(&view) else { return Ok(()) };
        let (id, epoch, cause) = (change.key.chain(), change.epoch, Cause::Change(change.priority));
        let passed_on = match sent {
            Some(Ok(Forwarded::Applied)) => return Ok(()),
            Some(Ok(Forwarded::Diverged(theirs))) => {
                Box::pin(self.send_difference(lock, next, epoch, theirs, cause)).await
            }
            Some(Err(error)) => Err(error),
            // Catch-up began during the local write, and its listing may have missed this change.
            None => Box::pin(self.sync_copy(lock, next, epoch, PeerCopy::Unknown, cause)).await,
        };
        match passed_on {
            Err(Error::NoSpace) if view.chain().joining == Some(next) => {
                // Its catch-up starts again later, unless it is about to be current.
                self.forwarding_to_joining.stop(id, epoch).then_some(()).ok_or(Error::NotReady)?;
            }
            result => result?,
        }
        self.check_serving(id, epoch).map(drop)
    }

    async fn store_locally(&self, change: &BlockChange, payload: Bytes) -> Result<(), Error> {
        let BlockChange { key, from, to, runs, priority, .. } = change;
        match to {
            _ if *from == to.as_ref().map(|state| state.stamp) => return Ok(()),
            Some(state) => self.store.write(*key, state.clone(), runs, payload, *priority).await?,
            None => self.store.remove(*key).await?,
        }
        self.disk_counter.note_change();
        self.room_claims.note_stored(*key);
        to.iter().for_each(|state| self.damage.note_write(*key, state.stamp, runs));
        Ok(())
    }

    async fn send(
        &self,
        to: ServerId,
        change: &BlockChange,
        data: Bytes,
    ) -> Result<Forwarded, Error> {
        debug_assert!(
            self.may_forward_to(to, change),
            "a change goes only to the successor in its epoch"
        );
        let number = ForwardNumber(self.forward_counter.fetch_add(1, Ordering::Relaxed));
        let forward = change.to_forward(number);
        Ok(self.call_member(to, (change.key.chain(), change.epoch), &forward, data).await?.0)
    }

    /// A change of another epoch than the map's is refused by whoever gets it.
    fn may_forward_to(&self, to: ServerId, change: &BlockChange) -> bool {
        let map = self.cluster.map();
        let chain = map.chain(change.key.chain()).filter(|chain| chain.epoch == change.epoch);
        chain.is_none_or(|chain| chain.successor(self.me) == Some(to))
    }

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

    async fn sync_copy(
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

    async fn send_difference(
        &self,
        lock: &Exclusive<'_>,
        other: ServerId,
        epoch: Epoch,
        theirs: Option<BlockManifest>,
        cause: Cause,
    ) -> Result<(), Error> {
        let key = lock.key();
        let ours = self.repair_block(lock).await?.copy;
        self.check_may_replace((other, key), &ours, &theirs)?;
        let their_pages = theirs.as_ref().map_or(&[][..], |theirs| &theirs.pages);
        let runs = ours.as_ref().map(|ours| pages::difference(&ours.pages, their_pages));
        let runs = runs.unwrap_or_default();
        let our_pages = ours.as_ref().map_or(&[][..], |ours| &ours.pages);
        let priority = match (cause, pages::growth(their_pages, our_pages)) {
            (Cause::Change(priority), _) => priority,
            // So that a full server can catch up on overwrites.
            (Cause::CatchUp, 0) => SpacePriority::Upkeep,
            (Cause::CatchUp, bytes) => {
                self.claim_room(other, epoch, ClaimRoom { key, bytes }).await?;
                SpacePriority::Growth
            }
        };
        let mut payload = AlignedBuffer::with_capacity(pages::data_bytes(&runs));
        for run in runs.iter().filter(|run| run.fill == PageContent::Data) {
            // Damage that has appeared since the repair is found by the next one.
            let read =
                self.store.read(key, run.pages.clone()).await.map_err(|_| Error::NotReady)?;
            payload.extend_from_slice(&read.map(|(_, bytes)| bytes).unwrap_or_default());
        }
        count(&self.counters.bytes_copied, payload.len());
        let from = theirs.map(|theirs| theirs.state.stamp);
        let to = ours.map(|ours| ours.state);
        let change = BlockChange { key, epoch, from, to, runs, priority };
        match self.send(other, &change, payload.freeze()).await? {
            Forwarded::Applied => Ok(()),
            Forwarded::Diverged(_) => Err(Error::NotReady),
        }
    }
}
