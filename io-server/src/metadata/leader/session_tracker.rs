//! What the leader knows of the sessions beyond the log: which live, and with which files open.
//! It starts empty in each term, and the sessions fill it by renewing.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use ringfs_common::cluster::ids::{Generation, Ino, Sequence, SessionId};
use ringfs_common::wire::Error;
use ringfs_common::wire::namespace::{Renew, RenewV2, SESSION_TIMEOUT};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::open_files::OpenFiles;
use crate::metadata::namespace::{
    Access, InoRanges, Narrowing, Truncation, TruncationPurpose, WriteSet,
};

/// Many times what a client can open between two renewals.
const MAX_OPENED_PER_ROUND: usize = 1 << 18;
/// Narrowing a write set looks at every open file, and then waits this long for each.
const NARROWING_PAUSE_PER_FILE: Duration = Duration::from_micros(200);

/// What this leader has of a session's list of open files, and from which round.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OpenList {
    Missing,
    /// That list may be older than a file which the former leader let the session open, or
    /// more of it is to come.
    First(Sequence),
    Current(Sequence),
}

struct RecentOpen {
    /// Lists of later rounds include the file, if it is still open.
    round: Sequence,
    /// What the session was told, once it has been.
    generation: Generation,
    writes: bool,
}

struct LiveSession {
    /// When it last called.
    heard: Instant,
    /// Its expiry has been proposed, so it is not served.
    is_expiring: bool,
    /// Whether its list can be relied on.
    open_list: OpenList,
    /// More changes to its list are to come, so its renewal is answered at once.
    has_more: bool,
    /// Its opens say whether they are for writing.
    declares_writes: bool,
    /// It has renewed in the first release's way.
    speaks_protocol_1: bool,
    /// Unless this leader has seen all its opens, and none was for writing.
    may_write: bool,
    /// Its write set may hold files that are closed.
    may_narrow: bool,
    next_narrowing: Instant,
    /// Opened or made too lately to be in its list.
    opened: HashMap<Ino, RecentOpen>,
    /// The leases that it is to give up, each with whether a reply has said so.
    recalls: HashMap<Ino, bool>,
    /// A truncate waits for a new list, so its renewal is answered at once.
    is_report_wanted: bool,
    /// A truncate has found it late since its last list.
    is_awaited: bool,
    /// Wakes the renewal that is being held.
    wakeup: Arc<Notify>,
}

impl LiveSession {
    fn new(heard: Instant) -> Self {
        Self {
            heard,
            is_expiring: false,
            open_list: OpenList::Missing,
            has_more: false,
            declares_writes: false,
            speaks_protocol_1: false,
            may_write: true,
            may_narrow: true,
            next_narrowing: heard,
            opened: HashMap::new(),
            recalls: HashMap::new(),
            is_report_wanted: false,
            is_awaited: false,
            wakeup: Arc::default(),
        }
    }

    fn has_current_list(&self) -> bool {
        matches!(self.open_list, OpenList::Current(_))
    }

    fn last_round(&self) -> Option<Sequence> {
        match self.open_list {
            OpenList::Missing => None,
            OpenList::First(round) | OpenList::Current(round) => Some(round),
        }
    }

    /// `false` for a repeat: the last reply was lost, and its recalls with it.
    fn is_new_round(&mut self, round: Sequence) -> bool {
        let is_new = self.last_round() < Some(round);
        if !is_new {
            self.recalls.values_mut().for_each(|is_told| *is_told = false);
        }
        is_new
    }

    /// The list is as the session had it in `round`.
    fn complete_round(&mut self, round: Sequence) {
        self.open_list = match self.open_list {
            OpenList::Missing => OpenList::First(round),
            _ => OpenList::Current(round),
        };
        self.opened.retain(|_, recent| recent.round >= round);
    }

    fn can_narrow(&self) -> bool {
        self.declares_writes && self.has_current_list() && !self.is_expiring
    }

    fn accept(&mut self) -> Renewal {
        Renewal { wakeup: self.wakeup.clone(), was_awaited: std::mem::take(&mut self.is_awaited) }
    }
}

/// A list that was taken.
pub struct Renewal {
    /// Notified when a reply to it becomes due.
    pub wakeup: Arc<Notify>,
    /// A truncate may be able to go on now.
    pub was_awaited: bool,
}

#[derive(Default)]
pub struct SessionTracker {
    sessions: HashMap<SessionId, LiveSession>,
    /// As of each session's last renewal.
    pub listed: OpenFiles,
    /// Orphans whose removal has been proposed. Nobody may open them any more.
    being_removed: HashSet<Ino>,
}

impl SessionTracker {
    pub fn new(live: &[(SessionId, Access)], elected: Instant) -> Self {
        let sessions = live.iter().map(|&(session, _)| (session, LiveSession::new(elected)));
        Self { sessions: sessions.collect(), ..Self::default() }
    }

    /// For a session that has never been connected. Nobody need wait for its first lists, as this
    /// leader sees every file that it opens.
    pub fn begin(&mut self, session: SessionId, now: Instant) {
        self.sessions.entry(session).or_insert_with(|| LiveSession {
            open_list: OpenList::Current(Sequence(0)),
            // It writes nothing until its first renewal is answered.
            is_report_wanted: true,
            may_write: false,
            ..LiveSession::new(now)
        });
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
        writes: bool,
        now: Instant,
    ) -> Result<(), Error> {
        let LiveSession { opened, may_narrow, may_write, .. } = self.touch(session, now)?;
        for ino in inos {
            *may_narrow = true;
            *may_write |= writes;
            if opened.len() >= MAX_OPENED_PER_ROUND {
                return Err(Error::NotReady);
            }
            let recent = opened.entry(ino).or_insert(RecentOpen {
                round,
                generation: Generation(0),
                writes,
            });
            recent.round = recent.round.max(round);
            recent.writes |= writes;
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
        writes: bool,
        now: Instant,
    ) -> Result<(), Error> {
        let is_first = !self.touch(session, now)?.opened.contains_key(&ino);
        self.mark_open(session, round, std::iter::once(ino), writes, now)?;
        if is_first && let Some(recent) = self.touch(session, now)?.opened.get_mut(&ino) {
            recent.generation = generation;
        }
        Ok(())
    }

    pub fn is_being_removed(&self, ino: Ino) -> bool {
        self.being_removed.contains(&ino)
    }

    /// Takes a session's whole list.
    pub fn renew(&mut self, renew: &Renew, now: Instant) -> Result<Renewal, Error> {
        let tracked = self.touch(renew.session, now)?;
        let renewal = tracked.accept();
        if tracked.is_new_round(renew.round) {
            tracked.complete_round(renew.round);
            (tracked.has_more, tracked.declares_writes) = (false, false);
            tracked.speaks_protocol_1 = true;
            self.listed.replace(renew.session, &renew.open);
        }
        Ok(renewal)
    }

    /// Takes changes to a session's list. `None` if they build on a list that is not the one held.
    pub fn renew_v2(&mut self, call: &RenewV2, now: Instant) -> Result<Option<Renewal>, Error> {
        let Renew { session, round, ref open } = call.renew;
        let tracked = self.touch(session, now)?;
        if !tracked.is_new_round(round) {
            return Ok(Some(tracked.accept()));
        }
        if call.base.is_some() && call.base != tracked.last_round() {
            return Ok(None);
        }
        if call.is_complete {
            tracked.complete_round(round);
        } else if call.base.is_some() && tracked.has_current_list() {
            tracked.open_list = OpenList::Current(round);
        } else {
            tracked.open_list = OpenList::First(round);
        }
        (tracked.has_more, tracked.declares_writes) = (!call.is_complete, true);
        tracked.may_narrow |= call.base.is_none() || !call.closed.is_empty();
        let renewal = tracked.accept();
        match call.base {
            Some(_) => self.listed.update(session, open, &call.closed),
            None => self.listed.replace(session, open),
        }
        Ok(Some(renewal))
    }

    pub fn is_reply_due(&self, session: SessionId) -> bool {
        self.sessions.get(&session).is_none_or(|tracked| {
            !tracked.has_current_list()
                || tracked.has_more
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
        self.listed.forget(session);
        if let Some(tracked) = self.sessions.remove(&session) {
            tracked.wakeup.notify_waiters();
        }
    }

    /// Picks the orphans that no session can have open, and bars opening them until `clear_removal_marks`.
    pub fn mark_for_removal(&mut self, live: &[(SessionId, Access)], orphans: &[Ino]) -> Vec<Ino> {
        let mut closed: BTreeSet<Ino> =
            orphans.iter().copied().filter(|&ino| !self.listed.is_open(ino)).collect();
        for (session, _) in live {
            let Some(tracked) = self.sessions.get(session).filter(|a| a.has_current_list()) else {
                return Vec::new();
            };
            if tracked.opened.len() < closed.len() {
                tracked.opened.keys().for_each(|ino| _ = closed.remove(ino));
            } else {
                closed.retain(|ino| !tracked.opened.contains_key(ino));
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
        !live.iter().any(|&(other, _)| other != session && self.may_have_open(other, ino))
    }

    /// Read-only sessions do not count.
    pub fn may_be_open_in_protocol_1(&self, live: &[(SessionId, Access)], ino: Ino) -> bool {
        live.iter().any(|&(session, access)| {
            let is_later = self.sessions.get(&session).is_some_and(|it| it.declares_writes);
            access == Access::ReadWrite && !is_later && self.may_have_open(session, ino)
        })
    }

    pub fn has_mount_of_protocol_1(&self) -> bool {
        self.sessions.values().any(|it| it.speaks_protocol_1)
    }

    pub fn has_writer_of_protocol_1(&self) -> bool {
        self.sessions.values().any(|it| it.speaks_protocol_1 && it.may_write)
    }

    fn may_have_open(&self, session: SessionId, ino: Ino) -> bool {
        let tracked = self.sessions.get(&session).filter(|tracked| tracked.has_current_list());
        tracked.is_none_or(|tracked| tracked.opened.contains_key(&ino))
            || self.listed.get(session, ino).is_some()
    }

    /// The sessions whose open files are not known.
    pub fn without_list(&self, live: &[(SessionId, Access)]) -> Vec<SessionId> {
        let is_known =
            |id: &SessionId| self.sessions.get(id).is_some_and(LiveSession::has_current_list);
        live.iter().map(|&(session, _)| session).filter(|id| !is_known(id)).collect()
    }

    /// The sessions that may still send writes from before the truncate. `write_sets` has those of
    /// the sessions whose open files are not known.
    pub fn late_writers(
        &mut self,
        live: &[(SessionId, Access)],
        write_sets: &HashMap<SessionId, WriteSet>,
        ino: Ino,
        truncation: &Truncation,
    ) -> Vec<SessionId> {
        // A change of class must reach the readers too.
        let is_trim = truncation.purpose == TruncationPurpose::Truncate;
        let is_late = |session: &SessionId| {
            let mut tracked = self.sessions.get_mut(session);
            // An open counts at once, as it reaches the write set only with a later entry.
            let recent = tracked.as_ref().and_then(|tracked| tracked.opened.get(&ino));
            let is_late = recent.is_some_and(|recent| recent.generation < truncation.generation)
                || if tracked.as_ref().is_some_and(|tracked| tracked.has_current_list()) {
                    let listed = self.listed.get(*session, ino);
                    listed.is_some_and(|file| file.generation < truncation.generation)
                } else {
                    !is_trim || write_sets.get(session).is_none_or(|set| set.contains(ino))
                };
            tracked.iter_mut().for_each(|tracked| tracked.is_awaited |= is_late);
            is_late
        };
        let writers = live.iter().filter(|(_, access)| *access == Access::ReadWrite);
        let others = writers.map(|&(session, _)| session).filter(|&id| Some(id) != truncation.by);
        others.filter(is_late).collect()
    }

    /// Whether the session may have the file open for writing. `set` is its write set.
    pub fn may_write(&self, session: SessionId, set: Option<&WriteSet>, ino: Ino) -> bool {
        let tracked = self.sessions.get(&session);
        tracked.is_none_or(|tracked| tracked.may_write) && set.is_none_or(|set| set.contains(ino))
            || tracked.and_then(|tracked| tracked.opened.get(&ino)).is_some_and(|it| it.writes)
    }

    pub fn due_for_narrowing(&self, now: Instant) -> Vec<SessionId> {
        let is_due = |a: &LiveSession| a.may_narrow && a.can_narrow() && now >= a.next_narrowing;
        self.sessions.iter().filter(|(_, tracked)| is_due(tracked)).map(|(&id, _)| id).collect()
    }

    /// `None` if it would change nothing.
    pub fn narrowing(
        &mut self,
        session: SessionId,
        set: Option<&WriteSet>,
        now: Instant,
    ) -> Option<Narrowing> {
        let tracked = self.sessions.get_mut(&session).filter(|tracked| tracked.can_narrow())?;
        let mut open = InoRanges::default();
        let Some(set) = set else { return Some(Narrowing { session, since: None, open }) };
        tracked.next_narrowing = now + NARROWING_PAUSE_PER_FILE * self.listed.count(session) as u32;
        let files = self.listed.of(session).chain(tracked.opened.keys().copied());
        let mut files: Vec<Ino> = files.filter(|&ino| set.contains(ino)).collect();
        files.sort_unstable();
        open.extend(files);
        let is_narrow = set.settled == open && set.recent == InoRanges::default();
        tracked.may_narrow = !is_narrow || !tracked.opened.is_empty();
        (!is_narrow).then_some(Narrowing { session, since: Some(set.since), open })
    }
}
