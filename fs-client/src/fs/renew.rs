//! Keeps the session alive, and acts on the changes and recalls in the leader's replies.

use std::sync::Arc;
use std::time::Duration;

use ringfs_common::cluster::ids::{Ino, Sequence};
use ringfs_common::wire::Error;
use ringfs_common::wire::namespace::{LONG_POLL_LIMIT, OpenFile, Renew, RenewV2, Renewed};
use tokio::time::{Instant, sleep};

use super::Filesystem;
use super::table::InodeTable;
use crate::file::LeaseState;

/// Short beside the life of an idle lease.
const CLEANUP_PERIOD: Duration = Duration::from_millis(200);
/// After a refusal that waiting may not cure, such as of a revoked certificate.
const REFUSAL_PAUSE: Duration = Duration::from_secs(1);
/// In one renewal. It bounds how long the table is locked, and the leader busy.
const MAX_LISTED_FILES: usize = 4096;

impl Filesystem {
    pub(super) async fn renew_loop(self: Arc<Self>) {
        let mut last_refusal = None;
        // The round whose list the leader is known to have.
        let mut base = None;
        while !self.session.has_ended() {
            let (sent, valid_from) = (Instant::now(), self.session.clock.now());
            let call = self.renewal(base.take());
            let (reply, is_complete) = match self.cluster.try_leader(&call, LONG_POLL_LIMIT).await {
                Err(Error::UnknownProtocol(_)) => {
                    let whole = self.whole_renewal();
                    (self.cluster.try_leader(&whole, LONG_POLL_LIMIT).await.map(Some), true)
                }
                reply => {
                    base = matches!(reply, Ok(Some(_))).then_some(call.renew.round);
                    (reply, call.is_complete)
                }
            };
            match reply {
                Ok(None) => {}
                Ok(Some(reply)) => {
                    self.apply_renewal(reply, sent);
                    // Only now: writes that were held back must first learn of any truncate.
                    if is_complete {
                        self.session.extend(valid_from);
                    }
                    last_refusal = None;
                }
                Err(Error::SessionExpired) if !self.session.has_ended() => {
                    self.session.invalidate();
                    let _ = self.session.probe().await;
                }
                Err(error) if error.is_transient() || self.session.has_ended() => {}
                Err(error) => {
                    if last_refusal.replace(error.clone()).as_ref() != Some(&error) {
                        log::error!("the cluster refuses this mount: {error}");
                    }
                    sleep(REFUSAL_PAUSE).await;
                }
            }
        }
    }

    fn renewal(&self, base: Option<Sequence>) -> RenewV2 {
        let mut table = self.table.lock();
        if base.is_none() {
            table.unlisted = table.opened.keys().copied().collect();
        }
        let inos = std::iter::from_fn(|| table.unlisted.pop_first()).take(MAX_LISTED_FILES);
        let inos: Vec<_> = inos.collect();
        let (open, closed): (Vec<_>, _) =
            inos.into_iter().partition(|ino| table.opened.contains_key(ino));
        let is_complete = table.unlisted.is_empty();
        RenewV2 { renew: self.next_round(&table, open), base, closed, is_complete }
    }

    /// For a leader of protocol 1.
    fn whole_renewal(&self) -> Renew {
        let table = self.table.lock();
        self.next_round(&table, table.opened.keys().copied().collect())
    }

    fn next_round(&self, table: &InodeTable, open: Vec<Ino>) -> Renew {
        let describe = |ino| OpenFile {
            ino,
            version: table.version(ino),
            generation: table.file(ino).map(|file| file.generation()).unwrap_or_default(),
        };
        let open = open.into_iter().map(describe).collect();
        Renew { session: self.session.id, round: self.session.next_round(), open }
    }

    fn apply_renewal(self: &Arc<Self>, reply: Renewed, requested_at: Instant) {
        let mut table = self.table.lock();
        reply.changed.iter().for_each(|attr| table.merge_attr(attr, requested_at));
        table.unlisted.extend(reply.changed.iter().map(|attr| attr.ino));
        for ino in reply.recalls {
            match table.file(ino) {
                Some(file) => self.start_releasing_lease(file),
                None => self.release_recalled_directory(&mut table, ino),
            }
        }
    }

    /// The session has expired, and with it every lock and lease.
    pub(super) fn on_session_expired(&self) {
        self.session.invalidate();
        self.table.lock().leases.clear();
        // A recovery of the namespace forgets which numbers were reserved.
        *self.session.inos.lock() = 0..0;
        for file in self.open_files() {
            let had_locks = self.mark_locks_lost(&file);
            file.on_session_expired(had_locks);
        }
    }

    pub(super) async fn cleanup_loop(self: Arc<Self>) {
        loop {
            sleep(CLEANUP_PERIOD).await;
            {
                let mut table = self.table.lock();
                self.release_idle_leases(&mut table);
                table.clean_up();
            }
            self.handles.clean_up_used(|file| {
                file.free_idle_read_ahead();
                self.release_idle_solitude(file);
                file.solitude.lock().lease == LeaseState::None
            });
        }
    }
}
