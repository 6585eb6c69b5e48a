//! Shared leases: granting them, and recalling what a batch changes before it is proposed.
//!
//! They are in this leader's memory alone. So a new one lets no batch change anything until every
//! session has reclaimed its leases, or they must have ended.

mod claims;
mod holders;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::sync::Arc;

use ringfs_common::cluster::ids::{Ino, Sequence, SessionId};
use ringfs_common::planted::Bug;
use ringfs_common::wire::inode::Name;
use ringfs_common::wire::lease::{Asker, Grant, Item, LEASE_TIMEOUT, LeaseNews, LeaseReport};
use tokio::sync::Notify;
use tokio::time::Instant;

use self::claims::Claims;
use self::holders::Holders;
use crate::metadata::namespace::{Coverage, Footprint};

/// The names that a reply is about.
pub enum Names<'a> {
    None,
    One(Ino, &'a Name),
    All(Ino),
}

pub enum Clearance {
    /// The batch may be proposed, but must not get the exclusive lease of these directories.
    Go { refused: Vec<Ino> },
    /// Ask again when woken, and by then at the latest.
    Wait { wakeup: Arc<Notify>, until: Instant },
}

pub struct Leases {
    holders: Holders,
    claims: Claims,
    /// The sessions that may hold leases of a former leader's.
    unreclaimed: HashSet<SessionId>,
    /// By then those have ended.
    grace_end: Instant,
}

impl Leases {
    pub fn new(live: impl Iterator<Item = SessionId>, elected: Instant) -> Self {
        Self {
            holders: Holders::default(),
            claims: Claims::default(),
            unreclaimed: live.collect(),
            grace_end: elected + LEASE_TIMEOUT,
        }
    }

    /// Returns what wakes the renewal while it is held, or `None` if it is to be answered at once.
    pub fn take_report(
        &mut self,
        asker: Asker,
        report: &LeaseReport,
        now: Instant,
    ) -> Option<Arc<Notify>> {
        let is_new = !self.unreclaimed.contains(&asker.session);
        let wakeup = self.holders.admit(asker.session, if is_new { now } else { self.grace_end });
        let is_reclaimed = self.holders.take_report(asker, report) && report.is_reclaimed;
        if is_reclaimed {
            self.unreclaimed.remove(&asker.session);
        }
        self.wake_cleared(now);
        let has_ended = self.holders.ends(asker.session).is_some_and(|ends| ends <= now);
        let may_hold = is_reclaimed && is_new && !has_ended && report.unfinished.is_empty();
        may_hold.then_some(wakeup)
    }

    /// For a session that can have no shared lease: one of protocol 1, or any at level 1.
    pub fn note_leaseless(&mut self, session: SessionId, now: Instant) {
        if self.unreclaimed.remove(&session) {
            self.wake_cleared(now);
        }
    }

    pub fn has_news(&self, session: SessionId) -> bool {
        self.holders.has_news(session)
    }

    /// For the reply to `report`, which arrived at `heard`.
    pub fn news(
        &mut self,
        session: SessionId,
        report: &LeaseReport,
        heard: Instant,
    ) -> Option<LeaseNews> {
        let is_reclaimed = report.is_reclaimed && self.holders.epoch(session) == Some(report.epoch);
        self.holders.news(session, is_reclaimed.then_some(heard))
    }

    /// Call it under the lock on the namespace that the reply was read under.
    pub fn grant(&mut self, asker: Asker, names: Names<'_>, inodes: &[Coverage]) -> Grant {
        let session = asker.session;
        let Some(epoch) = self.holders.epoch(session) else { return Grant::default() };
        let has_names = match names {
            Names::None => false,
            Names::One(parent, name) => {
                !self.claims.is_claimed_by_other(session, Item::Name(parent, name.clone()))
                    && self.try_grant(asker, parent)
            }
            Names::All(ino) => {
                !self.claims.is_any_name_claimed_by_other(session, ino)
                    && self.try_grant(asker, ino)
            }
        };
        let mut granted = None;
        let cover = |&Coverage { ino, key }: &Coverage| {
            let key =
                key.filter(|_| !self.claims.is_claimed_by_other(session, Item::Inode(ino)))?;
            granted = Some(key).filter(|&key| granted == Some(key) || self.try_grant(asker, key));
            granted.inspect(|_| self.holders.note_granted(session, ino))
        };
        Grant { epoch, has_names, keys: inodes.iter().map(cover).collect() }
    }

    fn try_grant(&mut self, asker: Asker, key: Ino) -> bool {
        let is_free = !self.claims.is_claimed_by_other(asker.session, Item::Lease(key))
            && self.holders.has_room(asker.session, key);
        if is_free {
            self.holders.grant(asker, key);
        }
        is_free
    }

    /// Claims and recalls what the batch changes. After `Go` the claim stands until it is applied.
    pub fn clear(
        &mut self,
        asker: Asker,
        sequence: Sequence,
        footprint: &Footprint,
        now: Instant,
    ) -> Clearance {
        let session = asker.session;
        if footprint.items.is_empty() {
            return Clearance::Go { refused: Vec::new() };
        }
        let is_in_grace = self.is_in_grace(now);
        let claim = self.claims.open(session, sequence);
        let wakeup = claim.wakeup.clone();
        if let Some(refused) = claim.proposed.clone() {
            return Clearance::Go { refused };
        }
        if is_in_grace {
            return Clearance::Wait { wakeup, until: self.grace_end };
        }
        if let Some(until) = self.recall(session, sequence, footprint, now) {
            return Clearance::Wait { wakeup, until };
        }
        if self.is_behind_other(session, footprint) {
            return Clearance::Wait { wakeup, until: now + LEASE_TIMEOUT };
        }
        let (refused, acquired): (Vec<_>, Vec<_>) = footprint.acquired.iter().partition(|&&ino| {
            self.holders.of(ino).any(|holder| holder != session)
                || self.claims.is_claimed_by_other(session, Item::Inode(ino))
        });
        acquired.iter().for_each(|&ino| self.holders.note_granted(session, ino));
        acquired.iter().chain(&footprint.entered).for_each(|&key| self.holders.grant(asker, key));
        self.claims.open(session, sequence).proposed = Some(refused.clone());
        Clearance::Go { refused }
    }

    /// Returns the latest time by which the recalls that are still awaited will have ended.
    fn recall(
        &mut self,
        session: SessionId,
        sequence: Sequence,
        footprint: &Footprint,
        now: Instant,
    ) -> Option<Instant> {
        let mut awaited = std::mem::take(&mut self.claims.open(session, sequence).awaited);
        for (item, parent) in &footprint.items {
            if !self.claims.add(session, item) || Bug::NoLeaseRecall.is_planted() {
                continue;
            }
            let holders: Vec<_> = match *item {
                Item::Move { .. } => self.holders.all().collect(),
                Item::Inode(key) | Item::Name(key, _) | Item::Lease(key) => {
                    parent.iter().chain([&key]).flat_map(|&key| self.holders.of(key)).collect()
                }
            };
            let others = holders.into_iter().filter(|&holder| holder != session);
            awaited.extend(others.filter_map(|holder| self.holders.recall(holder, item, now)));
        }
        let deadlines = awaited.iter().filter_map(|&recall| self.holders.deadline(recall, now));
        let until = deadlines.min();
        self.claims.open(session, sequence).awaited = awaited;
        until
    }

    /// A batch that is in the log may change what one of our names leads to, or lease its directory.
    fn is_behind_other(&self, session: SessionId, footprint: &Footprint) -> bool {
        footprint.items.keys().any(|item| match *item {
            Item::Name(parent, _) => [item.clone(), Item::Lease(parent)]
                .into_iter()
                .any(|item| self.claims.is_proposed_by_other(session, item)),
            _ => false,
        })
    }

    /// The batch is applied, or never will be.
    pub fn finish(&mut self, session: SessionId, sequence: Sequence, now: Instant) {
        self.claims.close(session, sequence);
        self.wake_cleared(now);
    }

    /// For a call that ends. Another call may have the same batch, and then claims it again.
    pub fn abandon(&mut self, session: SessionId, sequence: Sequence) {
        if !self.claims.is_proposed(session) {
            self.claims.close(session, sequence);
        }
    }

    fn is_in_grace(&self, now: Instant) -> bool {
        !self.unreclaimed.is_empty() && now < self.grace_end
    }

    fn wake_cleared(&self, now: Instant) {
        for claim in self.claims.waiting().filter(|_| !self.is_in_grace(now)) {
            if claim.awaited.iter().all(|&recall| self.holders.deadline(recall, now).is_none()) {
                claim.wakeup.notify_one();
            }
        }
    }

    /// Whether the session may take what it has cached for current.
    pub fn may_rely_on_leases(&self, session: SessionId, now: Instant) -> bool {
        let inherited = self.unreclaimed.contains(&session).then_some(self.grace_end);
        self.holders.ends(session).or(inherited).is_some_and(|ends| now < ends)
    }

    /// Whether some session may have a file open that it has not listed, and that has lost its name.
    pub fn may_hide_opens(&self, now: Instant) -> bool {
        !self.unreclaimed.is_empty() || self.holders.is_any_overdue(now)
    }

    pub fn forget(&mut self, session: SessionId, now: Instant) {
        self.holders.forget(session);
        self.unreclaimed.remove(&session);
        self.finish(session, Sequence(u64::MAX), now);
    }
}
