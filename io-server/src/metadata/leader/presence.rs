//! What the leader knows of the sessions beyond the log: who is there, and with which files open.
//! It starts empty in each term, and the sessions fill it by renewing.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use ringfs_common::ids::{Generation, Ino, Sequence, SessionId};
use ringfs_common::wire::Error;
use ringfs_common::wire::namespace::{Renew, SESSION_TIMEOUT};
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::metadata::namespace::{Access, Cut};

/// Many times what a client can open between two renewals.
const MAX_OPENED_PER_ROUND: usize = 1 << 18;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Trust {
    Unheard,
    /// That list may be older than a file which the former leader let the session open.
    FirstList(Sequence),
    Current(Sequence),
}

struct Opening {
    round: Sequence,
    /// What the session was told, once it has been.
    generation: Generation,
}

struct Attendee {
    heard: Instant,
    is_expiring: bool,
    trust: Trust,
    listed: HashMap<Ino, Generation>,
    opened: HashMap<Ino, Opening>,
    /// Each with whether a reply has carried it.
    recalls: HashMap<Ino, bool>,
    is_report_wanted: bool,
    news: Arc<Notify>,
}

impl Attendee {
    fn new(heard: Instant) -> Self {
        Self {
            heard,
            is_expiring: false,
            trust: Trust::Unheard,
            listed: HashMap::new(),
            opened: HashMap::new(),
            recalls: HashMap::new(),
            is_report_wanted: false,
            news: Arc::default(),
        }
    }

    fn is_trusted(&self) -> bool {
        matches!(self.trust, Trust::Current(_))
    }

    fn has_open(&self, ino: Ino) -> bool {
        self.listed.contains_key(&ino) || self.opened.contains_key(&ino)
    }

    fn may_write_before(&self, ino: Ino, generation: Generation) -> bool {
        self.listed.get(&ino).is_some_and(|&listed| listed < generation)
            || self.opened.get(&ino).is_some_and(|opening| opening.generation < generation)
    }
}

#[derive(Default)]
pub struct Presence {
    attendees: HashMap<SessionId, Attendee>,
    /// Orphans whose collection has been proposed. Nobody may open them any more.
    doomed: HashSet<Ino>,
}

impl Presence {
    pub fn new(live: &[(SessionId, Access)], elected: Instant) -> Self {
        let attendees = live.iter().map(|&(session, _)| (session, Attendee::new(elected)));
        Self { attendees: attendees.collect(), doomed: HashSet::new() }
    }

    fn contact(&mut self, session: SessionId, now: Instant) -> Result<&mut Attendee, Error> {
        let attendee = self.attendees.entry(session).or_insert_with(|| Attendee::new(now));
        if attendee.is_expiring {
            return Err(Error::NotReady);
        }
        attendee.heard = now;
        Ok(attendee)
    }

    /// Counts files as open, before anyone looks at their inodes.
    pub fn register(
        &mut self,
        session: SessionId,
        round: Sequence,
        inos: impl Iterator<Item = Ino>,
        now: Instant,
    ) -> Result<(), Error> {
        let opened = &mut self.contact(session, now)?.opened;
        for ino in inos {
            if opened.len() >= MAX_OPENED_PER_ROUND {
                return Err(Error::NotReady);
            }
            let opening = opened.entry(ino).or_insert(Opening { round, generation: Generation(0) });
            opening.round = opening.round.max(round);
        }
        Ok(())
    }

    /// Registers a file that has just been seen at `generation`, under the same lock on the
    /// namespace. So it counts as open before any later truncate is applied.
    pub fn open(
        &mut self,
        session: SessionId,
        round: Sequence,
        (ino, generation): (Ino, Generation),
        now: Instant,
    ) -> Result<(), Error> {
        let is_first = !self.contact(session, now)?.opened.contains_key(&ino);
        self.register(session, round, std::iter::once(ino), now)?;
        if is_first && let Some(opening) = self.contact(session, now)?.opened.get_mut(&ino) {
            opening.generation = generation;
        }
        Ok(())
    }

    pub fn is_doomed(&self, ino: Ino) -> bool {
        self.doomed.contains(&ino)
    }

    /// Takes a session's list. What is returned rings when there is news for it.
    pub fn renew(&mut self, renew: &Renew, now: Instant) -> Result<Arc<Notify>, Error> {
        let attendee = self.contact(renew.session, now)?;
        attendee.trust = match attendee.trust {
            Trust::Unheard => Trust::FirstList(renew.round),
            Trust::FirstList(round) | Trust::Current(round) if round < renew.round => {
                Trust::Current(renew.round)
            }
            _ => {
                // A repeat: the last reply was lost, and its recalls with it.
                attendee.recalls.values_mut().for_each(|is_told| *is_told = false);
                return Ok(attendee.news.clone());
            }
        };
        attendee.listed = renew.open.iter().map(|file| (file.ino, file.generation)).collect();
        attendee.opened.retain(|_, opening| opening.round >= renew.round);
        Ok(attendee.news.clone())
    }

    pub fn has_news(&self, session: SessionId) -> bool {
        self.attendees.get(&session).is_none_or(|attendee| {
            !attendee.is_trusted()
                || attendee.is_report_wanted
                || attendee.recalls.values().any(|is_told| !is_told)
        })
    }

    /// The recalls for a reply. They are repeated in each until the lease is given up.
    pub fn take_news(&mut self, session: SessionId) -> Vec<Ino> {
        let Some(attendee) = self.attendees.get_mut(&session) else { return Vec::new() };
        attendee.is_report_wanted = false;
        attendee.recalls.values_mut().for_each(|is_told| *is_told = true);
        attendee.recalls.keys().copied().collect()
    }

    pub fn recall(&mut self, holder: SessionId, ino: Ino) {
        if let Some(attendee) = self.attendees.get_mut(&holder)
            && !*attendee.recalls.entry(ino).or_insert(false)
        {
            attendee.news.notify_waiters();
        }
    }

    pub fn forget_recall(&mut self, holder: SessionId, ino: Ino) {
        if let Some(attendee) = self.attendees.get_mut(&holder) {
            attendee.recalls.remove(&ino);
        }
    }

    pub fn ask_for_report(&mut self, session: SessionId) {
        if let Some(attendee) = self.attendees.get_mut(&session) {
            attendee.is_report_wanted = true;
            attendee.news.notify_waiters();
        }
    }

    /// Takes a stretch of time off every session's silence.
    pub fn excuse(&mut self, from: Instant, now: Instant) {
        self.attendees.values_mut().for_each(|a| a.heard = now.min(a.heard + (now - from)));
    }

    /// The sessions that have been silent too long. They are not served again until `forget`, so
    /// no client can be told that its session lives while its end is on the way.
    pub fn start_expiring(&mut self, now: Instant) -> Vec<SessionId> {
        let silent = self.attendees.iter_mut().filter(|(_, a)| now >= a.heard + SESSION_TIMEOUT);
        let expire = |(&session, attendee): (_, &mut Attendee)| {
            attendee.is_expiring = true;
            session
        };
        silent.map(expire).collect()
    }

    pub fn forget(&mut self, session: SessionId) {
        if let Some(attendee) = self.attendees.remove(&session) {
            attendee.news.notify_waiters();
        }
    }

    /// Picks the orphans that no session can have open, and bars opening them until `spare`.
    pub fn doom(&mut self, live: &[(SessionId, Access)], orphans: &[Ino]) -> Vec<Ino> {
        let mut closed: BTreeSet<Ino> = orphans.iter().copied().collect();
        for (session, _) in live {
            let Some(attendee) = self.attendees.get(session).filter(|a| a.is_trusted()) else {
                return Vec::new();
            };
            if attendee.listed.len() + attendee.opened.len() > 0 {
                closed.retain(|&ino| !attendee.has_open(ino));
            }
        }
        self.doomed.extend(&closed);
        closed.into_iter().collect()
    }

    /// Once their collection has been applied.
    pub fn spare(&mut self) {
        self.doomed.clear();
    }

    pub fn is_alone(&self, live: &[(SessionId, Access)], session: SessionId, ino: Ino) -> bool {
        let mut others = live.iter().filter(|&&(other, _)| other != session);
        others.all(|(id, _)| {
            self.attendees.get(id).is_some_and(|a| a.is_trusted() && !a.has_open(ino))
        })
    }

    /// The sessions that may still send writes from before the truncate.
    pub fn late_writers(
        &self,
        live: &[(SessionId, Access)],
        ino: Ino,
        cut: &Cut,
    ) -> Vec<SessionId> {
        let is_late = |session: &SessionId| {
            let attendee = self.attendees.get(session);
            attendee.is_none_or(|a| !a.is_trusted() || a.may_write_before(ino, cut.generation))
        };
        let writers = live.iter().filter(|(_, access)| *access == Access::ReadWrite);
        let others = writers.map(|&(session, _)| session).filter(|&id| Some(id) != cut.by);
        others.filter(is_late).collect()
    }
}
