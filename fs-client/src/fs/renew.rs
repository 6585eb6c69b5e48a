//! Keeps the session alive, and acts on the changes and recalls in the leader's replies.

use std::sync::Arc;
use std::time::Duration;

use ringfs_common::wire::Error;
use ringfs_common::wire::namespace::{LONG_POLL_LIMIT, OpenFile, Renew, Renewed};
use tokio::time::{Instant, sleep};

use super::Filesystem;

/// Short beside the life of an idle lease.
const CLEANUP_PERIOD: Duration = Duration::from_millis(200);
/// After a refusal that waiting may not cure, such as of a revoked certificate.
const REFUSAL_PAUSE: Duration = Duration::from_secs(1);

impl Filesystem {
    pub(super) async fn renew_loop(self: Arc<Self>) {
        let mut last_refusal = None;
        while !self.session.has_ended() {
            let (sent, valid_from) = (Instant::now(), self.session.clock.now());
            match self.cluster.try_leader(&self.renewal(), LONG_POLL_LIMIT).await {
                Ok(reply) => {
                    self.apply_renewal(reply, sent);
                    // Only now: writes that were held back must first learn of any truncate.
                    self.session.extend(valid_from);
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

    fn renewal(&self) -> Renew {
        let table = self.table.lock();
        let describe = |(&ino, opened): (_, &super::table::OpenInode)| OpenFile {
            ino,
            version: table.version(ino),
            generation: opened.file.as_ref().map(|file| file.generation()).unwrap_or_default(),
        };
        let open = table.opened.iter().map(describe).collect();
        Renew { session: self.session.id, round: self.session.next_round(), open }
    }

    fn apply_renewal(self: &Arc<Self>, reply: Renewed, requested_at: Instant) {
        let mut table = self.table.lock();
        reply.changed.iter().for_each(|attr| table.merge_attr(attr, requested_at));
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
            for file in self.open_files() {
                file.free_idle_read_ahead();
                self.release_idle_solitude(&file);
            }
            self.handles.reset_idle_streams();
        }
    }
}
