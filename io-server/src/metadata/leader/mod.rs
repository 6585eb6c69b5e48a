//! The services of one term's leader. They keep nothing that the next leader cannot rebuild.

mod backups;
mod calls;
mod chores;
mod cutter;
mod mover;
mod presence;
mod sweeper;
#[cfg(test)]
mod tests;
mod voters;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_common::clock::{BootClock, Clock};
use ringfs_common::ids::{ServerId, SessionId, Term};
use ringfs_common::wire::Error;
use tokio::sync::{Notify, RwLock};
use tokio::time::{Instant, sleep};

use self::presence::Presence;
pub use self::voters::first_voters;
use super::namespace::{Access, Applied, Decree, Namespace};
use super::node::Node;

/// Adds little to the session timeout, and nothing that shows to an idle leader's load.
const EXPIRY_CHECK: Duration = Duration::from_millis(500);
/// Before background work that failed is tried again.
const RETRY_PAUSE: Duration = Duration::from_millis(50);

pub struct Leadership {
    pub term: Term,
    node: Arc<Node>,
    /// Taken after the lock on the namespace, where both are held.
    presence: Mutex<Presence>,
    /// A session has listed its files, or is gone.
    reported: Notify,
    /// The servers that have said that they are shutting down, and when.
    farewells: Mutex<Vec<(ServerId, Instant)>>,
    /// The server that is to give up its vote, as it is about to be removed, and since when.
    retiring: Mutex<Option<(ServerId, Instant)>>,
    voters_changed: Notify,
    /// Shared by the calls that copy blocks. A copy under way could bring back what a truncate or
    /// a delete has just removed, so those take it for themselves.
    copying: RwLock<()>,
    backups: Mutex<Vec<backups::Running>>,
}

impl Leadership {
    pub fn new(node: Arc<Node>, term: Term, live: &[(SessionId, Access)]) -> Arc<Self> {
        Arc::new(Self {
            term,
            node,
            presence: Mutex::new(Presence::new(live, Instant::now())),
            reported: Notify::new(),
            farewells: Mutex::default(),
            retiring: Mutex::default(),
            voters_changed: Notify::new(),
            copying: RwLock::new(()),
            backups: Mutex::default(),
        })
    }

    /// Never returns: drop it when the term ends.
    pub async fn serve(&self) {
        tokio::join!(
            persist(|| self.expire_sessions()),
            persist(|| self.collect_orphans()),
            persist(|| self.free_garbage()),
            persist(|| self.copy_moving_files()),
            persist(|| self.finish_truncates()),
            persist(|| self.keep_voters()),
        );
    }

    pub fn read<T>(&self, query: impl FnOnce(&Namespace) -> io::Result<T>) -> Result<T, Error> {
        self.node.read(query)
    }

    async fn decree(&self, decree: Decree) -> Result<Applied, Error> {
        self.node.decree(self.term, decree).await
    }

    async fn expire_sessions(&self) -> Result<(), Error> {
        loop {
            let asleep = Instant::now();
            sleep(BootClock.until_next(EXPIRY_CHECK)).await;
            self.drop_idle_backups();
            // Nobody can renew with a leader that is frozen, or has no majority.
            if self.node.leadership().is_err() || asleep.elapsed() > 2 * EXPIRY_CHECK {
                self.presence.lock().excuse(asleep, Instant::now());
                continue;
            }
            let silent = self.presence.lock().start_expiring(Instant::now());
            if silent.is_empty() {
                continue;
            }
            self.decree(Decree::Expire(silent.clone())).await?;
            log::info!("{} silent session(s) expired", silent.len());
            silent.into_iter().for_each(|session| self.presence.lock().forget(session));
        }
    }
}

async fn persist<F: Future<Output = Result<(), Error>>>(service: impl Fn() -> F) {
    loop {
        if let Err(error) = service().await {
            log::debug!("a service of the leader starts again: {error}");
        }
        sleep(RETRY_PAUSE).await;
    }
}
