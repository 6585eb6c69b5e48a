//! Copies that their chain lacks, or has only in an older state. No one server's word erases them.

use bytes::Bytes;
use futures::{StreamExt, stream};
use ringfs_common::cluster::ids::{ERA_SHIFT, Epoch, Generation, Incarnation, ServerId};
use ringfs_common::cluster::placement::{BlockKey, ChainId};
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{InspectBlock, ListChain, Stamp};
use ringfs_common::wire::copies::{Adopt, GetFormerMembers, KeepCopy, SetAsideMissed};
use ringfs_common::wire::namespace::{GetExtents, Ownership};
use ringfs_common::wire::rpc::Call;
use ringfs_common::wire::salvage::SetAsideReason;

use super::Repair;
use crate::store::Store;

/// Each is a whole block in memory, and they share the flushes.
const BLOCKS_AT_ONCE: usize = 16;
/// Keeps one question to the leader short.
const OWNERS_AT_ONCE: usize = 256;

/// What the namespace says of a block that its chain lacks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    /// Its file was deleted or moved, so the two agree.
    Deleted,
    /// No write to it is known to have finished, or none since a truncate. The file is of this generation.
    Unpublished(Generation),
    /// Its file is moving, and the block is still or already in the other class.
    InOtherClass,
    /// Its file has data there, which the chain has lost.
    Missing,
}

impl Need {
    pub fn reason_to_keep(self) -> Option<SetAsideReason> {
        match self {
            Self::Deleted => None,
            Self::Unpublished(_) | Self::InOtherClass => Some(SetAsideReason::Freed),
            Self::Missing => Some(SetAsideReason::Doubtful),
        }
    }

    pub fn truncated_in(self) -> Option<Generation> {
        match self {
            Self::Unpublished(generation) => Some(generation),
            _ => None,
        }
    }
}

impl Repair {
    /// In the order of `keys`.
    pub(super) async fn needs(&self, keys: &[BlockKey]) -> Result<Vec<Need>, Error> {
        let mut needs = Vec::new();
        for keys in keys.chunks(OWNERS_AT_ONCE) {
            let owners = match self.describe(keys.iter().map(|key| key.ino).collect(), false).await
            {
                // A node can run with no namespace behind it, as in a simulation.
                Err(Error::Malformed) => vec![Ownership::Reserved; keys.len()],
                owners => owners?,
            };
            for (&key, owner) in keys.iter().zip(owners) {
                needs.push(self.need(key, owner).await?);
            }
        }
        Ok(needs)
    }

    async fn need(&self, key: BlockKey, owner: Ownership) -> Result<Need, Error> {
        let attr = match owner {
            Ownership::Nobody => return Ok(Need::Deleted),
            Ownership::Reserved => return Ok(Need::Unpublished(Generation(0))),
            Ownership::File { attr, .. } => attr,
        };
        if attr.leftovers_before(key.class).is_some() {
            return Ok(Need::Deleted);
        }
        if let Some(class) = attr.classes().find(|&class| class != key.class)
            && self.exists(BlockKey { class, ..key }).await?
        {
            return Ok(Need::InOtherClass);
        }
        let cluster = &self.replica.cluster;
        let block_pages = u64::from(cluster.map().block_size.pages());
        let first = key.index.0.saturating_mul(block_pages);
        let call =
            GetExtents { ino: key.ino, pages: first..first.saturating_add(block_pages), limit: 1 };
        Ok(match cluster.call_leader(&call).await? {
            // A file that has moved meanwhile may have had this block freed.
            Ok(now) if now.attr.classes().ne(attr.classes()) => return Err(Error::NotReady),
            Ok(now) if !now.written.is_empty() => Need::Missing,
            Ok(now) => Need::Unpublished(now.attr.generation),
            Err(_) => Need::Deleted,
        })
    }

    /// While the chain is down, the block counts as absent: that only keeps more.
    async fn exists(&self, key: BlockKey) -> Result<bool, Error> {
        let map = self.replica.cluster.map();
        let head = map.chain(key.chain()).and_then(|chain| Some((chain.head()?, chain.epoch)));
        let Some((head, epoch)) = head else { return Ok(false) };
        let inspect = InspectBlock { key };
        let asked = self.replica.call_member(head, (key.chain(), epoch), &inspect, Bytes::new());
        Ok(asked.await?.0.is_some())
    }

    /// Before catch-up removes or replaces these copies, which the joining member has at these
    /// stamps: each is taken over by the chain if it may be the better one, or else set aside.
    pub(super) async fn protect_joining_copies(
        &self,
        (id, epoch): (ChainId, Epoch),
        joining: ServerId,
        copies: Vec<(BlockKey, Stamp)>,
    ) -> Result<(), Error> {
        let (replica, map) = (&self.replica, self.replica.cluster.map());
        let (mut absent, mut older) = (Vec::new(), Vec::new());
        for (key, theirs) in copies {
            // A write may have reached the joining member first.
            let _lock = replica.locks.shared(key).await;
            match replica.store.state(key).await? {
                None => absent.push(key),
                Some(ours) if ours.stamp < theirs => older.push(key),
                Some(_) => {}
            }
        }
        let needs = self.needs(&absent).await?;
        let mut formers = Vec::new();
        if needs.contains(&Need::Missing) || !older.is_empty() {
            formers = match replica.cluster.call_leader(&GetFormerMembers { chain: id }).await {
                Err(Error::UnknownProtocol(1)) => Vec::new(),
                reply => reply?,
            };
        }
        let head = map.chain(id).and_then(|chain| chain.head()).ok_or(Error::NotReady)?;
        let disk = map.servers.get(&joining).and_then(|server| server.disk);
        let record = |key| formers.iter().find(|f| Some(f.disk) == disk && !f.missed.contains(key));
        let adopt =
            |key| async move { self.call_if_known(head, (id, epoch), &Adopt { key, epoch }).await };
        let keep = |key, reason, truncated_in| async move {
            self.call_if_known(joining, (id, epoch), &KeepCopy { key, reason, truncated_in }).await
        };
        for key in older {
            keep(key, SetAsideReason::Freed, None).await?;
            // Otherwise the counts show that the write was never acknowledged.
            if record(key).is_some_and(|former| former.was_last || replica.store.is_lost(key)) {
                adopt(key).await?;
            }
        }
        let protect = |(key, need): (BlockKey, Need)| async move {
            match need.reason_to_keep() {
                Some(_) if need == Need::Missing && record(key).is_some() => adopt(key).await,
                Some(reason) => keep(key, reason, need.truncated_in()).await,
                None => Ok(()),
            }
        };
        for_each_block(absent.into_iter().zip(needs).collect(), protect).await
    }

    pub(crate) async fn keep_copy(&self, call: KeepCopy) -> Result<(), Error> {
        if is_truncated_away(&*self.replica.store, call.key, call.truncated_in).await? {
            return Ok(());
        }
        self.replica.keep_copy(call.key, call.reason).await
    }

    /// A server of the first release can neither keep a copy nor take one.
    pub(super) async fn call_if_known<C: Call<Reply = ()>>(
        &self,
        member: ServerId,
        chain: (ChainId, Epoch),
        call: &C,
    ) -> Result<(), Error> {
        match self.replica.call_member(member, chain, call, Bytes::new()).await {
            Err(Error::UnknownProtocol(1)) => Ok(()),
            reply => reply.map(drop),
        }
    }

    pub(crate) async fn set_aside_missed(
        &self,
        me: Incarnation,
        call: SetAsideMissed,
    ) -> Result<(), Error> {
        if call.incarnation != me {
            return Err(Error::NotReady);
        }
        let replica = &self.replica;
        let check_waiting = || {
            let map = replica.cluster.map();
            let chain = map.chain(call.chain).filter(|chain| chain.epoch == call.epoch);
            chain
                .filter(|chain| !chain.is_available())
                .map(drop)
                .ok_or(Error::WrongEpoch(map.epoch))
        };
        let set_aside = |key| async move {
            let _lock = replica.locks.exclusive(key).await;
            check_waiting()?;
            replica.keep_copy(key, SetAsideReason::Doubtful).await?;
            replica.store.remove(key).await?;
            replica.disk_counter.note_change();
            Ok(())
        };
        check_waiting()?;
        replica.store.forget_lost_disks(call.chain).await?;
        let mut after = None;
        loop {
            check_waiting()?;
            let blocks = replica.store.list_chain(call.chain, after, ListChain::PAGE).await?;
            after = blocks.get(ListChain::PAGE - 1).map(|&(key, _)| key);
            let keys = blocks.into_iter().map(|(key, _)| key);
            for_each_block(keys.filter(|&key| call.missed.contains(key)).collect(), set_aside)
                .await?;
            if after.is_none() {
                return Ok(());
            }
        }
    }
}

/// A recovery's truncate is no user's word, so the copy must be from after the last.
pub(super) async fn is_truncated_away(
    store: &dyn Store,
    key: BlockKey,
    truncated_in: Option<Generation>,
) -> Result<bool, Error> {
    let Some(now) = truncated_in.filter(|_| !store.is_lost(key)) else { return Ok(false) };
    let ours = store.state(key).await?.map(|state| state.generation);
    Ok(ours.is_some_and(|ours| ours < now && ours.0 >> ERA_SHIFT == now.0 >> ERA_SHIFT))
}

/// It is not cut short at the first error: a change must never be dropped half-way.
pub(super) async fn for_each_block<T, F: Future<Output = Result<(), Error>>>(
    blocks: Vec<T>,
    work: impl FnMut(T) -> F,
) -> Result<(), Error> {
    let results = stream::iter(blocks).map(work).buffer_unordered(BLOCKS_AT_ONCE);
    results.collect::<Vec<_>>().await.into_iter().collect()
}
