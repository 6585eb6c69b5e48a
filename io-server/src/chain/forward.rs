//! Neighbour replication: a member applies a change, and passes it to its successor.

use std::sync::atomic::Ordering;

use bytes::Bytes;
use futures::future::OptionFuture;
use ringfs_common::cluster::ids::{ForwardNumber, ServerId};
use ringfs_common::planted::Bug;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{Forward, Forwarded};

use super::change::BlockChange;
use super::copying::{Cause, PeerCopy};
use super::locks::Exclusive;
use super::{Replica, TraceId, pages};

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
            if view.map.is_short(change.key.chain()) {
                self.journal.note(change.key);
            }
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

    pub(super) async fn send(
        &self,
        to: ServerId,
        change: &BlockChange,
        data: Bytes,
    ) -> Result<Forwarded, Error> {
        debug_assert!(
            self.may_forward_to(to, change),
            "a change goes only to the successor in its epoch"
        );
        let forward = self.numbered(change);
        Ok(self.call_member(to, (change.key.chain(), change.epoch), &forward, data).await?.0)
    }

    pub(super) fn numbered(&self, change: &BlockChange) -> Forward {
        change.to_forward(ForwardNumber(self.forward_counter.fetch_add(1, Ordering::Relaxed)))
    }

    /// A change of another epoch than the map's is refused by whoever gets it.
    fn may_forward_to(&self, to: ServerId, change: &BlockChange) -> bool {
        let map = self.cluster.map();
        let chain = map.chain(change.key.chain()).filter(|chain| chain.epoch == change.epoch);
        chain.is_none_or(|chain| chain.successor(self.me) == Some(to))
    }
}
