//! What the leader does for the sessions in the background.

use std::time::Duration;

use ringfs_common::cluster::ids::SessionId;
use ringfs_common::util::clock::{BootClock, Clock};
use ringfs_common::wire::Error;
use tokio::time::{Instant, sleep};

use super::Leadership;
use crate::metadata::namespace::{LeaderCommand, Narrowing, OVERRUNS_LEVEL, WRITE_SETS_LEVEL};

/// Adds little to the session timeout, and nothing that shows to an idle leader's load.
const CHECK_PERIOD: Duration = Duration::from_millis(500);
/// That one log entry ends, or whose write sets it narrows.
const BATCH_SESSIONS: usize = 32;

impl Leadership {
    pub(super) async fn expire_sessions(&self) -> Result<(), Error> {
        loop {
            let asleep = Instant::now();
            sleep(BootClock.until_next(CHECK_PERIOD)).await;
            self.backups.drop_idle();
            // Nobody can renew with a leader that is frozen or busy, or has no majority.
            if self.node.confirm_leader().is_err() || asleep.elapsed() > 2 * CHECK_PERIOD {
                self.sessions.lock().discount_pause(asleep, Instant::now());
                continue;
            }
            let silent = self.sessions.lock().start_expiring(Instant::now());
            for silent in silent.chunks(BATCH_SESSIONS) {
                self.commit_as_leader(LeaderCommand::Expire(silent.to_vec())).await?;
                log::info!("{} silent session(s) expired", silent.len());
                silent.iter().for_each(|&session| self.forget(session));
            }
        }
    }

    pub(super) async fn release_stray_holds(&self) -> Result<(), Error> {
        loop {
            while self.read(|namespace| namespace.first_with_stray_holds())?.is_some() {
                self.commit_as_leader(LeaderCommand::ReleaseStrayHolds).await?;
            }
            self.node.machine.session_ended.notified().await;
        }
    }

    pub(super) async fn narrow_write_sets(&self) -> Result<(), Error> {
        loop {
            sleep(BootClock.until_next(CHECK_PERIOD)).await;
            if self.node.machine.summary.borrow().level < WRITE_SETS_LEVEL {
                continue;
            }
            self.allow_for_old_writers().await?;
            let due = self.sessions.lock().due_for_narrowing(Instant::now());
            for sessions in due.chunks(BATCH_SESSIONS) {
                let narrowings = sessions.iter().filter_map(|&id| self.narrowing(id).transpose());
                let narrowings = narrowings.collect::<Result<Vec<_>, _>>()?;
                if narrowings.is_empty() {
                    tokio::task::yield_now().await;
                } else {
                    self.commit_as_leader(LeaderCommand::NarrowWriteSets(narrowings)).await?;
                }
            }
        }
    }

    /// A mount of protocol 1 reports no failed writes.
    pub(super) async fn allow_for_old_writers(&self) -> Result<(), Error> {
        if self.node.machine.summary.borrow().level >= OVERRUNS_LEVEL
            && self.sessions.lock().has_writer_of_protocol_1()
            && self.read(|namespace| namespace.has_file_without_overrun())?
        {
            self.commit_as_leader(LeaderCommand::MarkAllOverrun).await?;
        }
        Ok(())
    }

    fn narrowing(&self, session: SessionId) -> Result<Option<Narrowing>, Error> {
        // Under one lock, so that each file is either seen to be open, or added to the set later.
        self.read(|namespace| {
            let set = namespace.write_set(session)?;
            Ok(self.sessions.lock().narrowing(session, set.as_ref(), Instant::now()))
        })
    }
}
