//! Holds each session's renewal until there is something to tell it.

use std::sync::Arc;

use ringfs_common::cluster::ids::{Ino, SessionId};
use ringfs_common::wire::Error;
use ringfs_common::wire::inode::Attr;
use ringfs_common::wire::lease::{Asker, RenewedV2};
use ringfs_common::wire::namespace::{LONG_POLL_LIMIT, Renew, RenewV2, Renewed};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

use super::Leadership;
use super::session_tracker::Renewal;
use crate::metadata::namespace::{Access, LEASES_LEVEL};
use crate::metadata::turns::off_worker;

/// Keeps a reply within the size of a message. The rest follow in the next.
const MAX_CHANGED_FILES: usize = 16_384;
/// Open files that a renewal compares with their inodes in one turn.
const CHECKED_PER_TURN: usize = 128;
/// Dropping more than this of a session's list is long work.
const SHORT_LIST_FILES: usize = 1024;

impl Leadership {
    pub async fn renew(&self, access: Access, renew: Renew) -> Result<Renewed, Error> {
        let (session, now) = (renew.session, Instant::now());
        self.check_session(session, access)?;
        let renewal = self.replacing_list(session, || self.sessions.lock().renew(&renew, now))?;
        self.leases.lock().note_leaseless(session, now);
        self.hold(session, renewal, Some(Arc::default()), now).await;
        self.answer_renewal(session, access).await
    }

    pub async fn renew_v2(
        &self,
        access: Access,
        call: RenewV2,
    ) -> Result<Option<RenewedV2>, Error> {
        let (session, round, now) = (call.renew.session, call.renew.round, Instant::now());
        self.check_session(session, access)?;
        let take = || self.sessions.lock().renew_v2(&call, now);
        let taken = if call.base.is_some() { take() } else { self.replacing_list(session, take) };
        let Some(renewal) = taken? else { return Ok(None) };
        let level = self.node.machine.summary.borrow().level;
        let recalled = match level >= LEASES_LEVEL {
            true => self.leases.lock().take_report(Asker { session, round }, &call.leases, now),
            false => {
                self.leases.lock().note_leaseless(session, now);
                Some(Arc::default())
            }
        };
        self.hold(session, renewal, recalled, now).await;
        let renewed = self.answer_renewal(session, access).await?;
        let leases = self.leases.lock().news(session, &call.leases, now);
        let disks = call.wants_disks.then(|| self.disks.lock().clone()).flatten();
        Ok(Some(RenewedV2 { renewed, leases, disks }))
    }

    /// A short request can replace a long list.
    fn replacing_list<T>(&self, session: SessionId, replace: impl FnOnce() -> T) -> T {
        let is_short = self.sessions.lock().listed.count(session) <= SHORT_LIST_FILES;
        if is_short { replace() } else { off_worker(replace) }
    }

    /// `recalled` tells of news about shared leases. Without it the reply is due at once.
    async fn hold(
        &self,
        session: SessionId,
        Renewal { wakeup, was_awaited }: Renewal,
        recalled: Option<Arc<Notify>>,
        heard: Instant,
    ) {
        if was_awaited {
            self.reported.notify_one();
        }
        let Some(recalled) = recalled else { return };
        loop {
            let (woken, recalled) = (wakeup.notified(), recalled.notified());
            let is_due = self.sessions.lock().is_reply_due(session);
            if is_due || self.leases.lock().has_news(session) {
                return;
            }
            tokio::select! {
                biased;
                () = sleep_until(heard + LONG_POLL_LIMIT) => return,
                () = woken => {}
                () = recalled => {}
            }
        }
    }

    async fn answer_renewal(&self, session: SessionId, access: Access) -> Result<Renewed, Error> {
        self.confirm()?;
        self.check_session(session, access)?;
        let recalls = self.sessions.lock().take_recalls(session);
        let mut renewed = Renewed::default();
        self.read(|namespace| {
            for ino in recalls {
                if namespace.lease_holder(ino)? == Some(session) {
                    renewed.recalls.push(ino);
                } else {
                    self.sessions.lock().forget_recall(session, ino);
                }
            }
            Ok(())
        })?;
        renewed.changed = self.changed_files(session).await?;
        Ok(renewed)
    }

    async fn changed_files(&self, session: SessionId) -> Result<Vec<Attr>, Error> {
        let (mut changed, mut from) = (Vec::new(), Ino(0));
        loop {
            let inos = self.sessions.lock().listed.unchecked(session, from, CHECKED_PER_TURN);
            // Under one lock, so that no change comes between the reading and the check.
            self.read(|namespace| {
                for &ino in &inos {
                    let attr = namespace.attr(ino)?;
                    if self.sessions.lock().listed.check(session, ino, attr.as_ref()) {
                        changed.extend(attr);
                    }
                }
                Ok(())
            })?;
            let has_room = changed.len() + CHECKED_PER_TURN <= MAX_CHANGED_FILES;
            match inos.get(CHECKED_PER_TURN - 1).and_then(|last| last.0.checked_add(1)) {
                Some(next) if has_room => from = Ino(next),
                _ => return Ok(changed),
            }
            tokio::task::yield_now().await;
        }
    }
}
