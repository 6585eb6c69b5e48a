//! Checks one chain: that each block has an owner, and that all its copies are sound and agree.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use ringfs_common::cluster::ids::{Epoch, Generation, Ino, ServerId};
use ringfs_common::cluster::map::Chain;
use ringfs_common::cluster::placement::{BlockKey, ChainId};
use ringfs_common::util::buffer::PAGE_BYTES;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{BlockManifest, ListChain, Page, PageSum};
use ringfs_common::wire::copies::KeepCopy;
use ringfs_common::wire::namespace::{DescribeFiles, Ownership};
use ringfs_common::wire::salvage::SetAsideReason;
use ringfs_common::wire::scrub::{Findings, Verified, VerifyBlock};
use tokio::time::{Instant, sleep_until};

use crate::chain::unknown_pages;
use crate::repair::Repair;

/// Keeps one question to the leader short.
const OWNERS_AT_ONCE: usize = 256;

impl Repair {
    pub(super) async fn scrub_chain(
        &self,
        id: ChainId,
        rate: Option<u64>,
        findings: &mut Findings,
    ) -> Result<(), Error> {
        let replica = &self.replica;
        // Any other member would hold a block's lock, and then ask itself to verify the block.
        let is_headed = |chain: &Chain| chain.head() == Some(replica.me);
        let chain =
            replica.cluster.map().chain(id).cloned().filter(is_headed).ok_or(Error::NotReady)?;
        let mut after = None;
        loop {
            let list = ListChain { chain: id, epoch: chain.epoch, after };
            let ask = |&member| replica.call_member(member, (id, chain.epoch), &list, Bytes::new());
            let mut keys = BTreeSet::new();
            for listed in join_all(chain.current.iter().map(ask)).await {
                keys.extend(listed?.0.into_iter().map(|(key, _)| key));
            }
            // No member's page ends before the first page of the union does.
            let keys: Vec<_> = keys.into_iter().take(ListChain::PAGE).collect();
            for keys in keys.chunks(OWNERS_AT_ONCE) {
                let owners = self.describe(keys.iter().map(|key| key.ino).collect(), false).await?;
                for (&key, owner) in keys.iter().zip(owners) {
                    let started = Instant::now();
                    let check = self.scrub_block(key, chain.epoch, &chain.current, owner);
                    let found = self.throttle.run_background(check).await?;
                    let bytes = found.bytes;
                    findings.add(found);
                    if let Some(rate) = rate {
                        sleep_until(
                            started + Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64),
                        )
                        .await;
                    }
                }
            }
            after = keys.get(ListChain::PAGE - 1).copied();
            if after.is_none() {
                return Ok(());
            }
        }
    }

    pub(in crate::repair) async fn describe(
        &self,
        inos: Vec<Ino>,
        with_paths: bool,
    ) -> Result<Vec<Ownership>, Error> {
        self.replica.cluster.call_leader(&DescribeFiles { inos, with_paths }).await
    }

    async fn scrub_block(
        &self,
        key: BlockKey,
        epoch: Epoch,
        members: &[ServerId],
        owner: Ownership,
    ) -> Result<Findings, Error> {
        let replica = &self.replica;
        let mut found = Findings { blocks: 1, ..Findings::default() };
        let unowned_before = match owner {
            Ownership::Nobody => Some(Generation::MAX),
            Ownership::File { attr, .. } => attr.leftovers_before(key.class),
            Ownership::Reserved => None,
        };
        if let Some(before) = unowned_before {
            // Only the namespace says that nobody owns it.
            let keep = KeepCopy { key, reason: SetAsideReason::Freed, truncated_in: None };
            for &member in members {
                self.call_if_known(member, (key.chain(), epoch), &keep).await?;
            }
            if replica.delete(key, epoch, before).await? {
                return Ok(Findings { blocks_freed: 1, ..found });
            }
        }

        // With the head's lock held, no change is on its way down the chain.
        let lock = replica.locks.exclusive(key).await;
        let verify = VerifyBlock { key, epoch };
        let others = members[1..].iter().map(async |&member| {
            let reply = replica.call_member(member, (key.chain(), epoch), &verify, Bytes::new());
            reply.await.map(|(verified, _)| verified)
        });
        let (ours, others) = futures::join!(replica.repair_block(&lock), join_all(others));
        let verified = std::iter::once(ours).chain(others).collect::<Result<Vec<Verified>, _>>()?;
        replica.check_serving(key.chain(), epoch)?;
        found.pages_mended = verified.iter().map(|v| u64::from(v.pages_mended)).sum();
        let copies: Vec<_> = verified.into_iter().map(|verified| verified.copy).collect();
        let pages = copies.iter().flatten().map(|copy| sums(copy).len() as u64);
        found.bytes = pages.sum::<u64>() * u64::from(PAGE_BYTES);

        let stamps: Vec<_> = copies.iter().map(|c| c.as_ref().map(|c| c.state.stamp)).collect();
        if stamps.iter().any(|stamp| *stamp != stamps[0]) {
            // Every acknowledged change reached every member, so the newest copy has them all.
            // So has any other, which is better if the newest has lost its row in the index.
            let known = |at: usize| copies[at].as_ref().map(|copy| Reverse(unknown_pages(copy)));
            let newest =
                (0..stamps.len()).rev().max_by_key(|&at| (known(at), stamps[at])).unwrap_or(0);
            if let Some(theirs) = copies[newest].as_ref().filter(|_| newest > 0) {
                replica
                    .replace_with_copy_of(&lock, members[newest], theirs, copies[0].as_ref())
                    .await?;
            }
            drop(lock);
            replica.settle(key, epoch).await?;
            log::warn!("the copies of {key} differed, and are now equal");
            return Ok(Findings { copies_replaced: 1, ..found });
        }
        drop(lock);

        let mut copies: Vec<_> = copies.into_iter().flatten().collect();
        if copies.iter().any(|copy| unknown_pages(copy) == 0) {
            // A lost row says nothing against the others, and its own server reports it.
            copies.retain(|copy| unknown_pages(copy) == 0);
        }
        if !is_intact(&copies) {
            let path = match self.describe(vec![key.ino], true).await?.pop() {
                Some(Ownership::File { path, .. }) => path,
                _ => Bytes::new(),
            };
            log::error!("{key}, of \"{}\", is damaged beyond repair", path.escape_ascii());
            stamps[0].into_iter().for_each(|stamp| replica.damage.note_beyond_repair(key, stamp));
            found.blocks_damaged = 1;
            found.damaged_files.insert(key.ino, path);
        } else {
            replica.damage.note_undisputed(key);
        }
        Ok(found)
    }
}

/// What each page that is not a hole should hold.
fn sums(copy: &BlockManifest) -> BTreeMap<usize, PageSum> {
    let sum = |(index, page): (usize, &Page)| match *page {
        Page::Hole => None,
        Page::Sound(sum) | Page::Damaged(sum) => Some((index, sum)),
    };
    copy.pages.iter().enumerate().filter_map(sum).collect()
}

/// Whether the copies agree, and each page is sound in one of them.
fn is_intact(copies: &[BlockManifest]) -> bool {
    let Some(expected) = copies.first().map(sums) else { return true };
    let is_sound = |&index: &usize| copies.iter().any(|c| matches!(c.pages[index], Page::Sound(_)));
    copies.iter().all(|copy| sums(copy) == expected) && expected.keys().all(is_sound)
}
