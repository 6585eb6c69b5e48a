//! Compares two servers' lists of a chain's blocks, a page at a time.

use std::collections::BTreeMap;

use bytes::Bytes;
use ringfs_common::cluster::ids::ServerId;
use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{ListChain, Stamp};

use super::Repair;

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
        member: ServerId,
        list: ListChain,
    ) -> Result<ComparedPage, Error> {
        let replica = &self.replica;
        let (theirs, _) =
            replica.call_member(member, (list.chain, list.epoch), &list, Bytes::new()).await?;
        let ours = replica.store.list_chain(list.chain, list.after, ListChain::PAGE).await?;
        Ok(compare(&ours, &theirs))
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
    use ringfs_common::cluster::ids::{BlockIndex, Epoch, Ino};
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
