//! The leader's decisions about servers, for one term. It does no I/O and reads no clock.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use ringfs_common::ids::{Epoch, Incarnation, ServerId};
use ringfs_common::map::{Admission, ClusterMap, Health, MapChange, Refusal};
use ringfs_common::placement::Class;
use ringfs_common::wire::cluster::{Heartbeat, Standing, Vitals};

use super::chronicle::Chronicle;
use super::lease::LEASE_EXPIRY;

/// Three heartbeats. A server heard within this time is running, and a leader that has been away
/// for longer listens for this long before it blames anyone.
const RECENT: Duration = Duration::from_millis(300);
/// A server is full below the first figure, and stays so until it has the second: without the gap
/// every write and delete would change the map.
const FULL_BELOW_BYTES: u64 = 4 << 20;
const ROOM_FROM_BYTES: u64 = 12 << 20;

struct Contact {
    at: Duration,
    heartbeat: Heartbeat,
    refusal: Option<Refusal>,
}

/// A process that the map has up.
struct Tenure {
    incarnation: Incarnation,
    /// When its lease is sure to have ended.
    expires: Duration,
    /// It gets no more leases, because it is to be marked down.
    revoked: bool,
}

pub struct Warden {
    map: Arc<ClusterMap>,
    grace_period: Duration,
    contacts: BTreeMap<ServerId, Contact>,
    tenures: BTreeMap<ServerId, Tenure>,
    down_since: BTreeMap<ServerId, Duration>,
    /// The last process of each server to have stopped cleanly.
    departed: BTreeMap<ServerId, Incarnation>,
    /// For each server that is leaving chains, the epoch of the oldest.
    leaving: BTreeMap<ServerId, Epoch>,
    chronicle: Chronicle,
    last_decision: Duration,
    listening_until: Duration,
}

impl Warden {
    /// `now` is after the election, so every lease of an earlier leader began before it.
    pub fn new(now: Duration, map: Arc<ClusterMap>, grace_period: Duration) -> Self {
        let mut warden = Self {
            map: Arc::new(ClusterMap::unknown()),
            grace_period,
            contacts: BTreeMap::new(),
            tenures: BTreeMap::new(),
            down_since: BTreeMap::new(),
            departed: BTreeMap::new(),
            leaving: BTreeMap::new(),
            chronicle: Chronicle::new(now),
            last_decision: now,
            listening_until: now,
        };
        warden.learn(now, map);
        warden
    }

    pub fn learn(&mut self, now: Duration, map: Arc<ClusterMap>) {
        if map.epoch <= self.map.epoch {
            return;
        }
        self.tenures.retain(|id, tenure| {
            let health = map.servers.get(id).map(|server| server.health);
            let goes_on = health == Some(Health::Up(tenure.incarnation));
            if !goes_on && self.departed.get(id) != Some(&tenure.incarnation) {
                self.chronicle.failed(now, *id);
            }
            goes_on
        });
        self.contacts.retain(|id, _| map.servers.contains_key(id));
        self.down_since.retain(|id, _| map.servers.get(id).is_some_and(|server| !server.is_up()));
        for (&id, server) in &map.servers {
            if let Health::Up(incarnation) = server.health {
                let expires = now + LEASE_EXPIRY;
                self.tenures.entry(id).or_insert(Tenure { incarnation, expires, revoked: false });
            } else {
                self.down_since.entry(id).or_insert(now);
            }
        }
        self.leaving.clear();
        for (_, chain) in map.chains().filter(|(_, chain)| chain.is_available()) {
            for &server in &chain.current[chain.readers().len()..] {
                let oldest = self.leaving.entry(server).or_insert(chain.epoch);
                *oldest = chain.epoch.min(*oldest);
            }
        }
        self.chronicle.learn(now, &map);
        self.map = map;
    }

    pub fn heartbeat(&mut self, now: Duration, server: ServerId, heartbeat: Heartbeat) -> Standing {
        if !self.map.servers.contains_key(&server) {
            return Standing::Refused(Refusal::UnknownServer);
        }
        let incarnation = heartbeat.incarnation;
        let former =
            self.contacts.remove(&server).filter(|c| c.heartbeat.incarnation == incarnation);
        let refusal = former.and_then(|contact| contact.refusal);
        self.contacts.insert(server, Contact { at: now, heartbeat, refusal: refusal.clone() });
        match self.tenures.get_mut(&server) {
            Some(tenure) if tenure.incarnation == incarnation && !tenure.revoked => {
                tenure.expires = now + LEASE_EXPIRY;
                Standing::Leased(self.map.epoch)
            }
            _ => refusal.map_or(Standing::Waiting, Standing::Refused),
        }
    }

    /// The process has given up its lease, so there is nothing to wait for.
    pub fn depart(&mut self, server: ServerId, incarnation: Incarnation) -> MapChange {
        self.departed.insert(server, incarnation);
        if let Some(tenure) = self.tenures.get_mut(&server).filter(|t| t.incarnation == incarnation)
        {
            tenure.revoked = true;
        }
        MapChange::Down(vec![(server, incarnation)])
    }

    pub fn vitals(&self) -> BTreeMap<ServerId, Vitals> {
        self.contacts.iter().map(|(&id, contact)| (id, contact.heartbeat.vitals.clone())).collect()
    }

    /// The vitals of the servers that are serving right now.
    pub fn roll_call(&self, now: Duration) -> BTreeMap<ServerId, Vitals> {
        self.vitals().into_iter().filter(|&(id, _)| self.is_serving(now, id)).collect()
    }

    /// Whether this leader has been running for long enough to have heard everyone.
    pub fn has_listened(&self, now: Duration) -> bool {
        now >= self.listening_until && now.saturating_sub(self.last_decision) <= RECENT
    }

    pub fn refusals(&self) -> BTreeMap<ServerId, Refusal> {
        self.contacts.iter().filter_map(|(&id, c)| Some((id, c.refusal.clone()?))).collect()
    }

    /// The most urgent change. The caller commits it, and calls `learn`, before it asks again.
    pub fn decide(&mut self, now: Duration, files: &BTreeMap<Class, u64>) -> Option<MapChange> {
        if now.saturating_sub(self.last_decision) > RECENT {
            self.listening_until = now + RECENT;
        }
        self.last_decision = now;
        self.end_partition(now);
        self.expire(now)
            .or_else(|| self.admit(now, files))
            .or_else(|| self.release())
            .or_else(|| self.mark_full())
            .or_else(|| self.bridge(now))
            .or_else(|| self.chronicle.entry(now))
    }

    fn expire(&mut self, now: Duration) -> Option<MapChange> {
        let first = self.tenures.values().map(|tenure| tenure.expires).min()?;
        // Servers that failed together expire a heartbeat apart, and must go in one change.
        let another_soon =
            self.tenures.values().any(|t| now < t.expires && t.expires < first + RECENT);
        if now < first.max(self.listening_until) || another_soon {
            return None;
        }
        let expired = self.tenures.iter_mut().filter(|(_, tenure)| tenure.expires <= now);
        let revoke = |(&id, tenure): (&ServerId, &mut Tenure)| {
            tenure.revoked = true;
            (id, tenure.incarnation)
        };
        Some(MapChange::Down(expired.map(revoke).collect()))
    }

    fn recent(&self, now: Duration, server: ServerId) -> Option<&Heartbeat> {
        let contact = self.contacts.get(&server)?;
        (now < contact.at + RECENT).then_some(&contact.heartbeat)
    }

    fn is_serving(&self, now: Duration, server: ServerId) -> bool {
        let tenure = self.tenures.get(&server).filter(|tenure| !tenure.revoked);
        tenure.zip(self.recent(now, server)).is_some_and(|(t, h)| t.incarnation == h.incarnation)
    }

    /// The serving servers that cannot talk with `server`, on the word of either side.
    fn estranged(&self, now: Duration, server: ServerId) -> impl Iterator<Item = ServerId> {
        let complains = move |from, about| {
            self.recent(now, from).is_some_and(|beat| beat.vitals.unreachable.contains(&about))
        };
        self.tenures.keys().copied().filter(move |&other| {
            other != server
                && (complains(server, other) || complains(other, server))
                && self.is_serving(now, other)
        })
    }

    /// Two servers that cannot talk stall the chains that they share, so one of them must go.
    fn end_partition(&mut self, now: Duration) {
        let complained_of = self.contacts.values().flat_map(|c| &c.heartbeat.vitals.unreachable);
        let mut parties = BTreeSet::new();
        for &server in complained_of.filter(|&&server| self.is_serving(now, server)) {
            parties.extend(self.estranged(now, server).flat_map(|other| [server, other]));
        }
        let cost = |&server: &ServerId| {
            let last_copies = self.map.chains().filter(|(_, chain)| chain.current == [server]);
            let stranded = last_copies.filter(|&(id, _)| self.map.copies(id) > 1).count();
            (stranded, std::cmp::Reverse(self.estranged(now, server).count()))
        };
        if let Some(tenure) =
            parties.into_iter().min_by_key(cost).and_then(|s| self.tenures.get_mut(&s))
        {
            tenure.revoked = true;
        }
    }

    fn admit(&mut self, now: Duration, files: &BTreeMap<Class, u64>) -> Option<MapChange> {
        for server in self.down_since.keys().copied() {
            let Some(heartbeat) = self.recent(now, server) else { continue };
            if self.departed.get(&server) == Some(&heartbeat.incarnation)
                || self.estranged(now, server).next().is_some()
            {
                continue;
            }
            let is_empty = |class: &Class| files.get(class).is_none_or(|&count| count == 0);
            let classes = self.map.classes.keys().copied();
            let change = MapChange::Admit(Admission {
                server,
                disk: heartbeat.disk,
                incarnation: heartbeat.incarnation,
                address: heartbeat.address.clone(),
                expendable: classes.filter(|c| heartbeat.accept_loss || is_empty(c)).collect(),
            });
            let contact = self.contacts.get_mut(&server)?;
            contact.refusal = self.map.changed(&change).err();
            if contact.refusal.is_none() {
                return Some(change);
            }
        }
        None
    }

    fn release(&self) -> Option<MapChange> {
        self.leaving.iter().find_map(|(&server, &since)| {
            let heartbeat = &self.contacts.get(&server)?.heartbeat;
            let is_same_process = self.tenures.get(&server)?.incarnation == heartbeat.incarnation;
            (is_same_process && heartbeat.epoch >= since)
                .then_some(MapChange::Release(server, heartbeat.epoch))
        })
    }

    fn mark_full(&self) -> Option<MapChange> {
        self.contacts.iter().find_map(|(&id, contact)| {
            let server = self.map.servers.get(&id).filter(|server| !server.spec.witness)?;
            let needed = if server.full { ROOM_FROM_BYTES } else { FULL_BELOW_BYTES };
            let full = contact.heartbeat.vitals.space.free_bytes < needed;
            (full != server.full).then_some(MapChange::SetFull(id, full))
        })
    }

    fn bridge(&self, now: Duration) -> Option<MapChange> {
        self.down_since.iter().find_map(|(&id, &since)| {
            let is_due = now.saturating_sub(since) >= self.grace_period;
            (is_due && self.map.servers[&id].health == Health::Down)
                .then_some(MapChange::Bridge(id))
        })
    }
}
