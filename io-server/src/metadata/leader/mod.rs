//! The services of one term's leader. They keep nothing that the next leader cannot rebuild.

mod backups;
mod block_jobs;
mod calls;
mod deleter;
mod lag;
mod mover;
mod room;
mod session_tracker;
#[cfg(test)]
mod tests;
mod truncator;
mod voters;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use ringfs_common::cluster::ids::{ServerId, SessionId, Term};
use ringfs_common::util::clock::{BootClock, Clock};
use ringfs_common::wire::Error;
use tokio::sync::{Notify, RwLock};
use tokio::time::{Instant, sleep};

use self::backups::Backups;
use self::lag::LagTracker;
use self::room::RoomTracker;
use self::session_tracker::SessionTracker;
pub use self::voters::first_voters;
use super::backup::Backup;
use super::namespace::{Access, Applied, LeaderCommand, MARKS_LEVEL, Namespace};
use super::node_id::NodeId;
use super::raft::messages::{GetMarks, LeaderMarks};
use super::raft_node::RaftNode;

/// Adds little to the session timeout, and nothing that shows to an idle leader's load.
const EXPIRY_CHECK: Duration = Duration::from_millis(500);
/// Before background work that failed is tried again.
const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// Holds the services while this server leads.
pub type LeaderSlot = parking_lot::RwLock<Option<Arc<Leadership>>>;

pub struct Leadership {
    pub term: Term,
    node: Arc<RaftNode>,
    /// Which sessions live, and their open files. Locked after the namespace, where both are held.
    sessions: Mutex<SessionTracker>,
    /// A session has listed its files, or is gone.
    reported: Notify,
    /// The server that is to give up its vote, as it is about to be removed, and since when.
    voter_to_remove: Mutex<Option<(ServerId, Instant)>>,
    /// The nodes that wait to be removed, so that they can start blank.
    rejoining: Mutex<Vec<NodeId>>,
    lag: Mutex<LagTracker>,
    room: RoomTracker,
    /// Wakes the task that keeps the voters.
    voters_changed: Notify,
    /// Shared by the calls that copy blocks. A copy under way could bring back what a truncate or
    /// a delete has just removed, so those take it for themselves.
    copying: RwLock<()>,
    /// The changes of class that wait for room.
    pub paused_moves: mover::PausedMoves,
    /// Those that are being fetched.
    backups: Backups,
}

impl Leadership {
    pub fn new(node: Arc<RaftNode>, term: Term, live: &[(SessionId, Access)]) -> Arc<Self> {
        Arc::new(Self {
            term,
            node,
            sessions: Mutex::new(SessionTracker::new(live, Instant::now())),
            reported: Notify::new(),
            voter_to_remove: Mutex::default(),
            rejoining: Mutex::default(),
            lag: Mutex::default(),
            room: RoomTracker::default(),
            voters_changed: Notify::new(),
            copying: RwLock::new(()),
            paused_moves: Default::default(),
            backups: Backups::default(),
        })
    }

    /// Never returns: drop it when the term ends.
    pub async fn serve(&self) {
        tokio::join!(
            restart_on_error(|| self.expire_sessions()),
            restart_on_error(|| self.remove_closed_orphans()),
            restart_on_error(|| self.finish_deletes()),
            restart_on_error(|| self.copy_moving_files()),
            restart_on_error(|| self.finish_truncates()),
            restart_on_error(|| self.keep_voters()),
            restart_on_error(|| self.track_lag()),
            restart_on_error(|| self.mark_term()),
            restart_on_error(|| self.track_room()),
        );
    }

    pub fn read<T>(&self, query: impl FnOnce(&Namespace) -> io::Result<T>) -> Result<T, Error> {
        self.node.read(query)
    }

    pub async fn backup(&self, call: Backup) -> Result<(bool, Bytes), Error> {
        self.backups.next_page(&self.node, call).await
    }

    pub fn marks(&self, GetMarks { node }: GetMarks) -> Result<LeaderMarks, Error> {
        let marks = self.node.peers.leader_marks(self.term)?;
        Ok(LeaderMarks { term: self.term, is_member: self.node.has_member(node), marks })
    }

    async fn commit_as_leader(&self, command: LeaderCommand) -> Result<Applied, Error> {
        self.node.commit_as_leader(self.term, command).await
    }

    async fn mark_term(&self) -> Result<(), Error> {
        let mut summaries = self.node.machine.summary.subscribe();
        let _ = summaries.wait_for(|summary| summary.level >= MARKS_LEVEL).await;
        let nonce = self.node.peers.leader_marks(self.term)?[0].nonce;
        self.commit_as_leader(LeaderCommand::MarkTerm(nonce)).await?;
        std::future::pending().await
    }

    async fn expire_sessions(&self) -> Result<(), Error> {
        loop {
            let asleep = Instant::now();
            sleep(BootClock.until_next(EXPIRY_CHECK)).await;
            self.backups.drop_idle();
            // Nobody can renew with a leader that is frozen, or has no majority.
            if self.node.confirm_leader().is_err() || asleep.elapsed() > 2 * EXPIRY_CHECK {
                self.sessions.lock().discount_pause(asleep, Instant::now());
                continue;
            }
            let silent = self.sessions.lock().start_expiring(Instant::now());
            if silent.is_empty() {
                continue;
            }
            self.commit_as_leader(LeaderCommand::Expire(silent.clone())).await?;
            log::info!("{} silent session(s) expired", silent.len());
            silent.into_iter().for_each(|session| self.sessions.lock().forget(session));
        }
    }
}

async fn restart_on_error<F: Future<Output = Result<(), Error>>>(service: impl Fn() -> F) {
    loop {
        if let Err(error) = service().await {
            log::debug!("a service of the leader starts again: {error}");
        }
        sleep(RETRY_PAUSE).await;
    }
}
