//! Neighbour replication: a member applies a change, and passes it to its successor.

use std::sync::atomic::Ordering;

use bytes::Bytes;
use futures::future::OptionFuture;
use ringfs_common::cluster::ids::{Epoch, ForwardNumber, ServerId};
use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::util::buffer::AlignedBuffer;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{BlockManifest, Forward, Forwarded, PageContent, SpacePriority};

use super::locks::Exclusive;
use super::{Replica, count, pages};

pub(super) const UNSENT: ForwardNumber = ForwardNumber(0);

/// What the sender knows of the receiver's copy.
#[derive(Clone, Copy)]
pub(crate) enum Theirs {
    Absent,
    Unknown,
}

impl Replica {
    pub async fn receive(&self, update: Forward, payload: Bytes) -> Result<Forwarded, Error> {
        self.catch_up_with(update.epoch).await;
        let id = update.key.chain();
        let block_size = self.view(id, update.epoch)?.map.block_size;
        if !pages::are_valid_runs(&update.runs, &payload, block_size) {
            return Err(Error::Malformed);
        }
        let lock = self.locks.exclusive(update.key).await;
        let held = self.store.state(update.key).await?.map(|state| state.stamp);
        if !self.fences.lock().admits(&update) || held != update.from {
            return Ok(Forwarded::Diverged(self.store.inventory(update.key).await?));
        }
        self.apply(&lock, &update, payload).await?;
        Ok(Forwarded::Applied)
    }

    /// Succeeds once this member and all after it have the change on disk, within its epoch.
    pub(super) async fn apply(
        &self,
        lock: &Exclusive<'_>,
        update: &Forward,
        payload: Bytes,
    ) -> Result<(), Error> {
        self.recall_loans(update.key).await;
        let successor = {
            // Under the lock, so that whoever has seen a newer map also sees this change.
            let mut applying = self.applying.lock();
            let view = self.view(update.key.chain(), update.epoch)?;
            applying.insert(update.key, update.epoch);
            self.successor(&view)
        };
        let result = self.replicate(lock, successor, update, payload).await;
        self.set_unsettled(lock, result.is_err());
        self.applying.lock().remove(&update.key);
        result
    }

    async fn replicate(
        &self,
        lock: &Exclusive<'_>,
        successor: Option<ServerId>,
        update: &Forward,
        payload: Bytes,
    ) -> Result<(), Error> {
        let sent =
            OptionFuture::from(successor.map(|next| self.send(next, update, payload.clone())));
        let (stored, sent) = futures::join!(self.store_locally(update, payload.clone()), sent);
        stored?;
        let view = self.view(update.key.chain(), update.epoch)?;
        let Some(next) = self.successor(&view) else { return Ok(()) };
        let (epoch, purpose) = (update.epoch, update.purpose);
        let passed_on = match sent {
            Some(Ok(Forwarded::Applied)) => return Ok(()),
            Some(Ok(Forwarded::Diverged(theirs))) => {
                Box::pin(self.send_difference(lock, next, epoch, theirs, purpose)).await
            }
            Some(Err(error)) => Err(error),
            // Catch-up began during the local write, and its listing may have missed this change.
            None => Box::pin(self.make_equal(lock, next, epoch, Theirs::Unknown)).await,
        };
        match passed_on {
            // A full server is about to stop joining, and the write will then succeed.
            Err(Error::NoSpace) if view.chain().joining == Some(next) => Err(Error::NotReady),
            result => result.and_then(|()| self.view(update.key.chain(), epoch).map(drop)),
        }
    }

    async fn store_locally(&self, update: &Forward, payload: Bytes) -> Result<(), Error> {
        let Forward { key, from, to, runs, purpose, .. } = update;
        match to {
            _ if *from == to.as_ref().map(|state| state.stamp) => {}
            Some(state) => self.store.write(*key, state.clone(), runs, payload, *purpose).await?,
            None => self.store.remove(*key).await?,
        }
        Ok(())
    }

    async fn send(&self, to: ServerId, update: &Forward, data: Bytes) -> Result<Forwarded, Error> {
        let number = ForwardNumber(self.forwards.fetch_add(1, Ordering::Relaxed));
        let update = Forward { number, ..update.clone() };
        Ok(self.call_member(to, (update.key.chain(), update.epoch), &update, data).await?.0)
    }

    /// Brings one block of the joining member up to date.
    pub(crate) async fn copy_to(
        &self,
        joining: ServerId,
        key: BlockKey,
        epoch: Epoch,
        theirs: Theirs,
    ) -> Result<(), Error> {
        let lock = self.locks.exclusive(key).await;
        if self.is_unsettled(key) {
            // The joining member would take a doubtful copy for a settled one.
            return Err(Error::NotReady);
        }
        self.make_equal(&lock, joining, epoch, theirs).await
    }

    async fn make_equal(
        &self,
        lock: &Exclusive<'_>,
        other: ServerId,
        epoch: Epoch,
        theirs: Theirs,
    ) -> Result<(), Error> {
        let key = lock.key();
        let purpose = SpacePriority::Growth;
        if matches!(theirs, Theirs::Absent) {
            match self.send_difference(lock, other, epoch, None, purpose).await {
                // A write has reached them since they were listed.
                Err(Error::NotReady) => {}
                result => return result,
            }
        }
        let to = self.store.state(key).await?;
        let from = to.as_ref().map(|state| state.stamp);
        let probe = Forward { key, epoch, number: UNSENT, from, to, runs: Vec::new(), purpose };
        match self.send(other, &probe, Bytes::new()).await? {
            Forwarded::Applied => Ok(()),
            Forwarded::Diverged(theirs) => {
                self.send_difference(lock, other, epoch, theirs, purpose).await
            }
        }
    }

    async fn send_difference(
        &self,
        lock: &Exclusive<'_>,
        other: ServerId,
        epoch: Epoch,
        theirs: Option<BlockManifest>,
        purpose: SpacePriority,
    ) -> Result<(), Error> {
        let key = lock.key();
        let ours = self.mend(lock).await?.copy;
        let their_pages = theirs.as_ref().map_or(&[][..], |theirs| &theirs.pages);
        let runs = ours.as_ref().map(|ours| pages::difference(&ours.pages, their_pages));
        let runs = runs.unwrap_or_default();
        let mut payload = AlignedBuffer::with_capacity(pages::data_bytes(&runs));
        for run in runs.iter().filter(|run| run.fill == PageContent::Data) {
            // Damage that has appeared since the mend is found by the next one.
            let read =
                self.store.read(key, run.pages.clone()).await.map_err(|_| Error::NotReady)?;
            payload.extend_from_slice(&read.map(|(_, bytes)| bytes).unwrap_or_default());
        }
        count(&self.counters.bytes_copied, payload.len());
        let from = theirs.map(|theirs| theirs.state.stamp);
        let to = ours.map(|ours| ours.state);
        let update = Forward { key, epoch, number: UNSENT, from, to, runs, purpose };
        match self.send(other, &update, payload.freeze()).await? {
            Forwarded::Applied => Ok(()),
            Forwarded::Diverged(_) => Err(Error::NotReady),
        }
    }
}
