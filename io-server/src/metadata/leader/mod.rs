//! The services of one term's leader. They keep nothing that the next leader cannot rebuild.

mod backups;
mod batches;
mod block_jobs;
mod calls;
mod deadlocks;
mod deferred;
mod deleter;
mod lag;
mod leases;
mod mover;
mod open_files;
mod reach;
mod removals;
mod renewals;
mod room;
mod session_tracker;
mod sessions;
#[cfg(test)]
mod tests;
mod truncator;
mod voters;
mod waiters;
mod zones;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use ringfs_common::cluster::ids::{ServerId, SessionId, Term};
use ringfs_common::wire::Error;
use ringfs_common::wire::room::Disks;
use tokio::sync::{Notify, RwLock};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use self::backups::Backups;
use self::deadlocks::Deadlocks;
use self::lag::LagTracker;
use self::leases::Leases;
pub use self::reach::CountReachable;
use self::room::RoomTracker;
use self::session_tracker::SessionTracker;
pub use self::voters::first_voters;
use self::waiters::Waiters;
use super::backup::Backup;
use super::namespace::{Access, Applied, LEASES_LEVEL, LeaderCommand, MARKS_LEVEL, Namespace};
use super::node_id::NodeId;
use super::raft::machine::Observer;
use super::raft::messages::{GetMarks, LeaderMarks};
use super::raft_node::RaftNode;
use super::turns::{LongMutex, off_worker};

/// Before background work that failed is tried again.
const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// Holds the services while this server leads.
pub type LeaderSlot = parking_lot::RwLock<Option<Arc<Leadership>>>;

pub struct Leadership {
    pub term: Term,
    node: Arc<RaftNode>,
    /// Which sessions live, and their open files. Locked after the namespace, where both are held.
    sessions: LongMutex<SessionTracker>,
    /// The shared ones. Locked after `sessions`, where both are held.
    leases: LongMutex<Leases>,
    /// For the renewals that ask for them.
    pub disks: Mutex<Option<Disks>>,
    waiters: Waiters,
    /// Locked after the namespace.
    deadlocks: LongMutex<Deadlocks>,
    /// A session that a truncate waits for has listed its files.
    reported: Notify,
    /// There is a new deferred truncate.
    deferred: Notify,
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
        let has_leases = node.machine.summary.borrow().level >= LEASES_LEVEL;
        let holders = live.iter().map(|&(session, _)| session).filter(|_| has_leases);
        let leadership = Arc::new(Self {
            term,
            node,
            sessions: LongMutex::new(SessionTracker::new(live, Instant::now())),
            leases: LongMutex::new(Leases::new(holders, Instant::now())),
            disks: Mutex::default(),
            waiters: Waiters::default(),
            deadlocks: LongMutex::default(),
            reported: Notify::new(),
            deferred: Notify::new(),
            voter_to_remove: Mutex::default(),
            rejoining: Mutex::default(),
            lag: Mutex::default(),
            room: RoomTracker::default(),
            voters_changed: Notify::new(),
            copying: RwLock::new(()),
            paused_moves: Default::default(),
            backups: Backups::default(),
        });
        let observer = Arc::downgrade(&leadership);
        leadership.node.machine.set_observer(observer);
        leadership
    }

    /// Never returns: drop it when the term ends.
    pub async fn serve(self: &Arc<Self>) {
        // A task of their own, so that the caller's other work does not wait with them.
        let mut task = JoinSet::new();
        task.spawn(self.clone().serve_namespace());
        tokio::join!(
            restart_on_error(|| self.keep_voters()),
            restart_on_error(|| self.track_lag()),
            restart_on_error(|| self.yield_to_better_connected()),
            restart_on_error(|| self.mark_term()),
            restart_on_error(|| self.track_room()),
            async {
                if let Some(Err(error)) = task.join_next().await
                    && error.is_panic()
                {
                    std::panic::resume_unwind(error.into_panic());
                }
            },
        );
    }

    async fn serve_namespace(self: Arc<Self>) {
        let machine = self.node.machine.clone();
        let services = async move {
            tokio::join!(
                restart_on_error(|| self.expire_sessions()),
                restart_on_error(|| self.release_stray_holds()),
                restart_on_error(|| self.narrow_write_sets()),
                restart_on_error(|| self.remove_closed_orphans()),
                restart_on_error(|| self.finish_deletes()),
                restart_on_error(|| self.copy_moving_files()),
                restart_on_error(|| self.finish_truncates()),
                restart_on_error(|| self.free_deferred()),
                restart_on_error(|| self.drop_retired_extents()),
            )
        };
        machine.turns.read_long(Box::pin(services)).await;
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

    /// For a session that has ended.
    fn forget(&self, session: SessionId) {
        off_worker(|| {
            self.sessions.lock().forget(session);
            self.leases.lock().forget(session, Instant::now());
        });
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
}

impl Observer for Leadership {
    fn on_applied(&self, namespace: &Namespace) {
        let effects = namespace.effects();
        let mut sessions = self.sessions.lock();
        effects.changed.iter().for_each(|&ino| sessions.listed.note_change(ino));
        drop(sessions);
        if let Some((session, sequence)) = effects.batch {
            self.leases.lock().finish(session, sequence, Instant::now());
        }
        for &ino in &effects.unblocked {
            // Whoever is woken reads them again, and reports an error.
            self.waiters.wake(ino, || namespace.locks(ino).unwrap_or_default());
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
