//! Compares two servers' lists of a chain's blocks, a page at a time.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use ringfs_common::cluster::ids::{Epoch, ServerId};
use ringfs_common::cluster::placement::{BlockKey, ChainId};
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{CompareBlocks, ComparedBlocks, Digest, ListChain, Stamp};

use super::Repair;
use crate::store::{Store, block_digest};

const MAX_ATTEMPTS: usize = 3;
const LOOKUPS_AT_ONCE: usize = 8;

#[derive(Clone, Copy, Default)]
pub(super) struct Stamps {
    pub ours: Option<Stamp>,
    pub theirs: Option<Stamp>,
}

pub(super) struct ComparedPage {
    /// The blocks of either, as far as both pages reach.
    pub blocks: BTreeMap<BlockKey, Stamps>,
    /// Where to go on, if either has more.
    pub last: Option<BlockKey>,
}

impl Repair {
    pub(super) async fn compare_with(
        &self,
        store: &dyn Store,
        member: ServerId,
        list: ListChain,
    ) -> Result<ComparedPage, Error> {
        let replica = &self.replica;
        let (theirs, _) =
            replica.call_member(member, (list.chain, list.epoch), &list, Bytes::new()).await?;
        let ours = store.list_chain(list.chain, list.after, ListChain::PAGE).await?;
        Ok(compare(&ours, &theirs))
    }

    /// Only the blocks that have changed since the chain fell short, if nothing else differs. The
    /// member must be getting every write.
    pub(super) async fn compare_changed(
        &self,
        member: ServerId,
        (chain, epoch): (ChainId, Epoch),
    ) -> Result<Option<ComparedPage>, Error> {
        let (replica, mut tried) = (&self.replica, Vec::new());
        // A write to a further block meanwhile makes the digests differ.
        for _ in 0..MAX_ATTEMPTS {
            let Some(keys) = replica.journal.changed(chain).filter(|keys| *keys != tried) else {
                break;
            };
            let call = CompareBlocks { chain, epoch, keys };
            let theirs =
                match replica.call_member(member, (chain, epoch), &call, Bytes::new()).await {
                    Err(Error::UnknownProtocol(1)) => break,
                    reply => reply?.0,
                };
            let ours = self.describe_blocks(&call).await?;
            if ours.rest == theirs.rest && theirs.stamps.len() == call.keys.len() {
                let stamps = ours.stamps.into_iter().zip(theirs.stamps);
                let stamps = stamps.map(|(ours, theirs)| Stamps { ours, theirs });
                let blocks = call.keys.into_iter().zip(stamps).collect();
                return Ok(Some(ComparedPage { blocks, last: None }));
            }
            tried = call.keys;
        }
        Ok(None)
    }

    pub(crate) async fn compare_blocks(
        &self,
        call: CompareBlocks,
    ) -> Result<ComparedBlocks, Error> {
        let is_valid = call.keys.len() <= ListChain::PAGE
            && call.keys.is_sorted_by(|before, after| before < after)
            && call.keys.iter().all(|key| key.chain() == call.chain);
        is_valid.then_some(()).ok_or(Error::Malformed)?;
        self.replica.await_epoch(call.epoch).await;
        self.replica.check_serving(call.chain, call.epoch)?;
        drop(self.evicting.write().await);
        self.describe_blocks(&call).await
    }

    /// The blocks are locked, so that the digest is of these stamps.
    async fn describe_blocks(&self, call: &CompareBlocks) -> Result<ComparedBlocks, Error> {
        let store = &self.replica.store;
        let stamp_of =
            |key| async move { Ok::<_, Error>(store.state(key).await?.map(|it| it.stamp)) };
        let mut locks = Vec::new();
        for &key in &call.keys {
            locks.push(self.replica.locks.shared(key).await);
        }
        let stamps: Vec<_> = stream::iter(call.keys.clone())
            .map(stamp_of)
            .buffered(LOOKUPS_AT_ONCE)
            .try_collect()
            .await?;
        let held = call.keys.iter().zip(&stamps).filter_map(|(&key, stamp)| Some((key, (*stamp)?)));
        let rest =
            held.fold(store.digest(call.chain).0, |rest, (key, at)| rest ^ block_digest(key, at));
        Ok(ComparedBlocks { stamps, rest: Digest(rest) })
    }
}

pub(super) fn compare(ours: &[(BlockKey, Stamp)], theirs: &[(BlockKey, Stamp)]) -> ComparedPage {
    let full_pages = [ours, theirs].into_iter().filter_map(|page| page.get(ListChain::PAGE - 1));
    let last = full_pages.map(|&(key, _)| key).min();
    let is_reached = |(key, _): &&(BlockKey, Stamp)| last.is_none_or(|last| *key <= last);
    let mut blocks: BTreeMap<BlockKey, Stamps> = BTreeMap::new();
    for &(key, stamp) in ours.iter().filter(is_reached) {
        blocks.entry(key).or_default().ours = Some(stamp);
    }
    for &(key, stamp) in theirs.iter().filter(is_reached) {
        blocks.entry(key).or_default().theirs = Some(stamp);
    }
    ComparedPage { blocks, last }
}

#[cfg(test)]
mod tests {
    use ringfs_common::cluster::ids::{BlockIndex, Ino};
    use ringfs_common::cluster::placement::Class;

    use super::*;

    fn page(indexes: impl Iterator<Item = u64>) -> Vec<(BlockKey, Stamp)> {
        let key =
            |index| BlockKey { class: Class::Depth(2), ino: Ino(2), index: BlockIndex(index) };
        indexes.map(|index| (key(index), Stamp { epoch: Epoch(1), counter: index })).collect()
    }

    #[test]
    fn blocks_past_the_shorter_full_page_wait_for_the_next_listing() {
        let full = ListChain::PAGE as u64;
        let (ours, theirs) = (page(0..full), page(1..full + 1));
        let ComparedPage { blocks, last } = compare(&ours, &theirs);
        let differing = blocks.iter().filter(|(_, stamps)| stamps.ours != stamps.theirs);
        assert_eq!(differing.map(|(key, _)| key.index.0).collect::<Vec<_>>(), [0]);
        assert_eq!(last.unwrap().index.0, full - 1);
    }
}
