//! Keeps the session alive, and acts on the leader's news.

use std::sync::Arc;
use std::time::Duration;

use ringfs_common::wire::Error;
use ringfs_common::wire::namespace::{HOLD, OpenFile, Renew, Renewed};
use tokio::time::{Instant, sleep};

use super::Filesystem;

/// Short beside the life of an idle lease.
const TIDY_PERIOD: Duration = Duration::from_millis(200);
/// After a refusal that waiting may not cure, such as of a revoked certificate.
const REFUSAL_PAUSE: Duration = Duration::from_secs(1);

impl Filesystem {
    pub(super) async fn keep_renewing(self: Arc<Self>) {
        let mut last_refusal = None;
        while !self.session.has_ended() {
            let (sent, trusted_from) = (Instant::now(), self.session.clock.now());
            match self.link.try_leader(&self.renewal(), HOLD).await {
                Ok(news) => {
                    self.act_on(news, sent);
                    // Only now: writes that were held back must first hear of any truncate.
                    self.session.trust(trusted_from);
                    last_refusal = None;
                }
                Err(Error::SessionExpired) if !self.session.has_ended() => {
                    self.session.distrust();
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
        let describe = |(&ino, opened): (_, &super::table::Opened)| OpenFile {
            ino,
            version: table.version(ino),
            generation: opened.file.as_ref().map(|file| file.generation()).unwrap_or_default(),
        };
        let open = table.opened.iter().map(describe).collect();
        Renew { session: self.session.id, round: self.session.next_round(), open }
    }

    fn act_on(self: &Arc<Self>, news: Renewed, asked: Instant) {
        let mut table = self.table.lock();
        news.changed.iter().for_each(|attr| table.absorb(attr, asked));
        for ino in news.recalls {
            match table.file(ino) {
                Some(file) => self.start_yielding(file),
                None => self.yield_directory(&mut table, ino),
            }
        }
    }

    /// The session has expired, and with it every lock and lease.
    pub(super) fn lapse(&self) {
        self.session.distrust();
        self.table.lock().leases.clear();
        // A recovery of the namespace forgets which numbers were reserved.
        *self.session.inos.lock() = 0..0;
        for file in self.open_files() {
            let had_locks = self.lose_locks(&file);
            file.lapse(had_locks);
        }
    }

    pub(super) async fn keep_tidy(self: Arc<Self>) {
        loop {
            sleep(TIDY_PERIOD).await;
            {
                let mut table = self.table.lock();
                self.tidy_leases(&mut table);
                table.tidy();
            }
            for file in self.open_files() {
                file.tidy_read_ahead();
                self.tidy_solitude(&file);
            }
            self.handles.tidy_streams();
        }
    }
}
