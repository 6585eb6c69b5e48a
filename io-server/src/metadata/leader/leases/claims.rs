//! The items that batches on their way are going to change. None of them is granted meanwhile.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use bytes::Bytes;
use ringfs_common::cluster::ids::{Ino, Sequence, SessionId};
use ringfs_common::wire::inode::Name;
use ringfs_common::wire::lease::Item;
use tokio::sync::Notify;

use super::holders::Awaited;

#[derive(Default)]
pub struct Claim {
    sequence: Sequence,
    /// Each with whether it has been recalled.
    items: BTreeMap<Item, bool>,
    pub awaited: Vec<Awaited>,
    /// Once the batch may be in the log: the exclusive leases that it is refused.
    pub proposed: Option<Vec<Ino>>,
    pub wakeup: Arc<Notify>,
}

/// A session has one batch on its way at a time.
#[derive(Default)]
pub struct Claims {
    claims: HashMap<SessionId, Claim>,
    by_item: BTreeSet<(Item, SessionId)>,
}

impl Claims {
    /// In place of the session's claim for an earlier batch.
    pub fn open(&mut self, session: SessionId, sequence: Sequence) -> &mut Claim {
        if self.claims.get(&session).is_some_and(|claim| claim.sequence < sequence) {
            self.close(session, sequence);
        }
        self.claims.entry(session).or_insert_with(|| Claim { sequence, ..Claim::default() })
    }

    /// Tells whether the item has yet to be recalled, which the caller then does.
    pub fn add(&mut self, session: SessionId, item: &Item) -> bool {
        let Some(claim) = self.claims.get_mut(&session) else { return false };
        let was_recalled = claim.items.insert(item.clone(), true);
        if was_recalled.is_none() {
            self.by_item.insert((item.clone(), session));
        }
        was_recalled != Some(true)
    }

    fn others(&self, session: SessionId, item: Item) -> impl Iterator<Item = SessionId> {
        let claimers = self.by_item.range((item.clone(), SessionId(0))..);
        let claimers = claimers.take_while(move |(claimed, _)| *claimed == item);
        claimers.map(|&(_, claimer)| claimer).filter(move |&claimer| claimer != session)
    }

    pub fn is_claimed_by_other(&self, session: SessionId, item: Item) -> bool {
        self.others(session, item).next().is_some()
    }

    pub fn is_any_name_claimed_by_other(&self, session: SessionId, directory: Ino) -> bool {
        let names = self.by_item.range((Item::Name(directory, Name(Bytes::new())), SessionId(0))..);
        names
            .take_while(|(item, _)| matches!(item, Item::Name(parent, _) if *parent == directory))
            .any(|&(_, claimer)| claimer != session)
    }

    pub fn is_proposed_by_other(&self, session: SessionId, item: Item) -> bool {
        self.others(session, item).any(|other| self.claims[&other].proposed.is_some())
    }

    pub fn is_proposed(&self, session: SessionId) -> bool {
        self.claims.get(&session).is_some_and(|claim| claim.proposed.is_some())
    }

    pub fn waiting(&self) -> impl Iterator<Item = &Claim> {
        self.claims.values().filter(|claim| claim.proposed.is_none())
    }

    /// Ends the claim of a batch up to `sequence`.
    pub fn close(&mut self, session: SessionId, sequence: Sequence) {
        if self.claims.get(&session).is_none_or(|claim| claim.sequence > sequence) {
            return;
        }
        let Some(claim) = self.claims.remove(&session) else { return };
        claim.wakeup.notify_one();
        for item in claim.items.into_keys() {
            let claimed = (item, session);
            self.by_item.remove(&claimed);
            // The session keeps what it has made of the name, so whoever comes next recalls it anew.
            if let (item @ Item::Name(..), _) = claimed {
                for other in self.others(session, item.clone()).collect::<Vec<_>>() {
                    self.claims
                        .entry(other)
                        .and_modify(|it| _ = it.items.insert(item.clone(), false));
                }
            }
        }
    }
}
