//! What the leader knows of the sessions beyond the log: which live, and with which files open.
//! It starts empty in each term, and the sessions fill it by renewing.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use ringfs_common::cluster::ids::{Generation, Ino, Sequence, SessionId};
use ringfs_common::wire::Error;
use ringfs_common::wire::namespace::{Renew, SESSION_TIMEOUT};
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::metadata::namespace::{Access, Truncation};

/// Many times what a client can open between two renewals.
const MAX_OPENED_PER_ROUND: usize = 1 << 18;

/// What this leader has of a session's list of open files, and from which round.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OpenList {
    Missing,
    /// That list may be older than a file which the former leader let the session open.
    First(Sequence),
    Current(Sequence),
}

struct RecentOpen {
    /// Lists of later rounds include the file, if it is still open.
    round: Sequence,
    /// What the session was told, once it has been.
    generation: Generation,
}

struct LiveSession {
    /// When it last called.
    heard: Instant,
    /// Its expiry has been proposed, so it is not served.
    is_expiring: bool,
    /// Whether `listed` can be relied on.
    open_list: OpenList,
    /// The open files of its last renewal, each with the generation that it writes in.
    listed: HashMap<Ino, Generation>,
    /// Opened or made too lately to be in `listed`.
    opened: HashMap<Ino, RecentOpen>,
    /// The leases that it is to give up, each with whether a reply has said so.
    recalls: HashMap<Ino, bool>,
    /// A truncate waits for a new list, so its renewal is answered at once.
    is_report_wanted: bool,
    /// Wakes the renewal that is being held.
    wakeup: Arc<Notify>,
}

impl LiveSession {
    fn new(heard: Instant) -> Self {
        Self {
            heard,
            is_expiring: false,
            open_list: OpenList::Missing,
            listed: HashMap::new(),
            opened: HashMap::new(),
            recalls: HashMap::new(),
            is_report_wanted: false,
            wakeup: Arc::default(),
        }
    }

    fn has_current_list(&self) -> bool {
        matches!(self.open_list, OpenList::Current(_))
    }

    fn has_open(&self, ino: Ino) -> bool {
        self.listed.contains_key(&ino) || self.opened.contains_key(&ino)
    }

    fn may_write_before(&self, ino: Ino, generation: Generation) -> bool {
        self.listed.get(&ino).is_some_and(|&listed| listed < generation)
            || self.opened.get(&ino).is_some_and(|recent| recent.generation < generation)
    }
}

#[derive(Default)]
pub struct SessionTracker {
    sessions: HashMap<SessionId, LiveSession>,
    /// Orphans whose removal has been proposed. Nobody may open them any more.
    being_removed: HashSet<Ino>,
}

impl SessionTracker {
    pub fn new(live: &[(SessionId, Access)], elected: Instant) -> Self {
        let sessions = live.iter().map(|&(session, _)| (session, LiveSession::new(elected)));
        Self { sessions: sessions.collect(), being_removed: HashSet::new() }
    }

    fn touch(&mut self, session: SessionId, now: Instant) -> Result<&mut LiveSession, Error> {
        let tracked = self.sessions.entry(session).or_insert_with(|| LiveSession::new(now));
        if tracked.is_expiring {
            return Err(Error::NotReady);
        }
        tracked.heard = now;
        Ok(tracked)
    }

    /// Counts files as open, before anyone looks at their inodes.
    pub fn mark_open(
        &mut self,
        session: SessionId,
        round: Sequence,
        inos: impl Iterator<Item = Ino>,
        now: Instant,
    ) -> Result<(), Error> {
        let opened = &mut self.touch(session, now)?.opened;
        for ino in inos {
            if opened.len() >= MAX_OPENED_PER_ROUND {
                return Err(Error::NotReady);
            }
            let recent =
                opened.entry(ino).or_insert(RecentOpen { round, generation: Generation(0) });
            recent.round = recent.round.max(round);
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
        let is_first = !self.touch(session, now)?.opened.contains_key(&ino);
        self.mark_open(session, round, std::iter::once(ino), now)?;
        if is_first && let Some(recent) = self.touch(session, now)?.opened.get_mut(&ino) {
            recent.generation = generation;
        }
        Ok(())
    }

    pub fn is_being_removed(&self, ino: Ino) -> bool {
        self.being_removed.contains(&ino)
    }

    /// Takes a session's list. What is returned is notified when a reply to it becomes due.
    pub fn renew(&mut self, renew: &Renew, now: Instant) -> Result<Arc<Notify>, Error> {
        let tracked = self.touch(renew.session, now)?;
        tracked.open_list = match tracked.open_list {
            OpenList::Missing => OpenList::First(renew.round),
            OpenList::First(round) | OpenList::Current(round) if round < renew.round => {
                OpenList::Current(renew.round)
            }
            _ => {
                // A repeat: the last reply was lost, and its recalls with it.
                tracked.recalls.values_mut().for_each(|is_told| *is_told = false);
                return Ok(tracked.wakeup.clone());
            }
        };
        tracked.listed = renew.open.iter().map(|file| (file.ino, file.generation)).collect();
        tracked.opened.retain(|_, recent| recent.round >= renew.round);
        Ok(tracked.wakeup.clone())
    }

    pub fn is_reply_due(&self, session: SessionId) -> bool {
        self.sessions.get(&session).is_none_or(|tracked| {
            !tracked.has_current_list()
                || tracked.is_report_wanted
                || tracked.recalls.values().any(|is_told| !is_told)
        })
    }

    /// The recalls for a reply. They are repeated in each until the lease is given up.
    pub fn take_recalls(&mut self, session: SessionId) -> Vec<Ino> {
        let Some(tracked) = self.sessions.get_mut(&session) else { return Vec::new() };
        tracked.is_report_wanted = false;
        tracked.recalls.values_mut().for_each(|is_told| *is_told = true);
        tracked.recalls.keys().copied().collect()
    }

    pub fn recall(&mut self, holder: SessionId, ino: Ino) {
        if let Some(tracked) = self.sessions.get_mut(&holder)
            && !*tracked.recalls.entry(ino).or_insert(false)
        {
            tracked.wakeup.notify_waiters();
        }
    }

    pub fn forget_recall(&mut self, holder: SessionId, ino: Ino) {
        if let Some(tracked) = self.sessions.get_mut(&holder) {
            tracked.recalls.remove(&ino);
        }
    }

    pub fn ask_for_report(&mut self, session: SessionId) {
        if let Some(tracked) = self.sessions.get_mut(&session) {
            tracked.is_report_wanted = true;
            tracked.wakeup.notify_waiters();
        }
    }

    /// Takes a stretch of time off every session's silence.
    pub fn discount_pause(&mut self, from: Instant, now: Instant) {
        self.sessions.values_mut().for_each(|a| a.heard = now.min(a.heard + (now - from)));
    }

    /// The sessions that have been silent too long. They are not served again until `forget`, so
    /// no client can be told that its session lives while its end is on the way.
    pub fn start_expiring(&mut self, now: Instant) -> Vec<SessionId> {
        let silent = self.sessions.iter_mut().filter(|(_, a)| now >= a.heard + SESSION_TIMEOUT);
        let expire = |(&session, tracked): (_, &mut LiveSession)| {
            tracked.is_expiring = true;
            session
        };
        silent.map(expire).collect()
    }

    pub fn forget(&mut self, session: SessionId) {
        if let Some(tracked) = self.sessions.remove(&session) {
            tracked.wakeup.notify_waiters();
        }
    }

    /// Picks the orphans that no session can have open, and bars opening them until `clear_removal_marks`.
    pub fn mark_for_removal(&mut self, live: &[(SessionId, Access)], orphans: &[Ino]) -> Vec<Ino> {
        let mut closed: BTreeSet<Ino> = orphans.iter().copied().collect();
        for (session, _) in live {
            let Some(tracked) = self.sessions.get(session).filter(|a| a.has_current_list()) else {
                return Vec::new();
            };
            if tracked.listed.len() + tracked.opened.len() > 0 {
                closed.retain(|&ino| !tracked.has_open(ino));
            }
        }
        self.being_removed.extend(&closed);
        closed.into_iter().collect()
    }

    /// Once their removal has been applied.
    pub fn clear_removal_marks(&mut self) {
        self.being_removed.clear();
    }

    pub fn is_alone(&self, live: &[(SessionId, Access)], session: SessionId, ino: Ino) -> bool {
        let mut others = live.iter().filter(|&&(other, _)| other != session);
        others.all(|(id, _)| {
            self.sessions.get(id).is_some_and(|a| a.has_current_list() && !a.has_open(ino))
        })
    }

    /// The sessions that may still send writes from before the truncate.
    pub fn late_writers(
        &self,
        live: &[(SessionId, Access)],
        ino: Ino,
        truncation: &Truncation,
    ) -> Vec<SessionId> {
        let is_late = |session: &SessionId| {
            let tracked = self.sessions.get(session);
            tracked.is_none_or(|a| {
                !a.has_current_list() || a.may_write_before(ino, truncation.generation)
            })
        };
        let writers = live.iter().filter(|(_, access)| *access == Access::ReadWrite);
        let others = writers.map(|&(session, _)| session).filter(|&id| Some(id) != truncation.by);
        others.filter(is_late).collect()
    }
}
