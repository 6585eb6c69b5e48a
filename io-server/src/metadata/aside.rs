//! A server whose metadata cannot be trusted steps aside, and is rebuilt from the others. One that
//! has no room steps aside until it has.
//!
//! Meanwhile a blank node in memory stands in for its own. That one has an odd era, so it takes no
//! Raft call, and it writes nothing. The files stay as they are until a leader has committed this
//! server's removal.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_common::net::client::ClusterClient;
use ringfs_common::wire::Error;
use tokio::time::{Instant, sleep, timeout};

use super::Metadata;
use super::blocking::{blocking, once_closed};
use super::disk::{is_damage, is_full};
use super::era::Era;
use super::folder::Folder;
use super::history::History;
use super::raft::messages::Rejoin;
use super::raft_node::{RESTART_GRACE, RaftNode};
use super::settings::Settings;
use super::watchdog::DiskWatchdog;

/// The leader may hold the call for `RESTART_GRACE`.
pub const ASK_LIMIT: Duration = Duration::from_secs(4);
/// After an answer that asking again at once would not change.
const ASK_PAUSE: Duration = Duration::from_millis(500);
const REMINDER: Duration = Duration::from_secs(60);
/// Between the rebuilds of a disk that damages each new copy.
const MAX_REBUILD_PAUSE: Duration = Duration::from_secs(600);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cause {
    Damaged(String),
    /// By `ringfs metadata discard`.
    Discarded,
    /// The leader's log contradicts what this server knows to be committed. Only an administrator
    /// can tell which of the two should go on.
    Contradicted(String),
    /// A write has found no room. The files are as a crash would have left them.
    Full,
    /// The namespace's file must be closed to be made smaller.
    Compacting,
}

/// What keeps a rebuild from starting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    NoMajority,
    /// Its release cannot rebuild another server.
    OldLeader,
    DiskFull,
}

pub struct Aside {
    pub cause: Cause,
    pub obstacle: Mutex<Option<Obstacle>>,
    /// Blank if the files cannot be trusted.
    pub history: History,
}

impl Aside {
    fn new(cause: Cause, history: History) -> Self {
        let is_sound = matches!(cause, Cause::Full | Cause::Compacting);
        let history = if is_sound { history } else { History::default() };
        Self { cause, obstacle: Mutex::default(), history }
    }
}

/// This process's rebuilds.
#[derive(Clone, Copy, Default)]
pub struct Rebuilds {
    count: u32,
    /// When the last one for damage began.
    pub after_damage: Option<Instant>,
}

impl RaftNode {
    pub async fn open_or_stand_in(
        settings: &Settings,
        era: Era,
        cluster: &Arc<ClusterClient>,
        watchdog: &DiskWatchdog,
    ) -> io::Result<Arc<Self>> {
        let folder = Folder(settings.folder.clone());
        let cause = match blocking(move || folder.contradiction(era)).await {
            _ if era.is_discarded() => Cause::Discarded,
            Some(evidence) => Cause::Contradicted(evidence),
            None => {
                let own = watchdog.renewed();
                match Self::open(settings, era, cluster.clone(), own.clone()).await {
                    Err(error) if is_full(&error) || own.is_full() => Cause::Full,
                    Err(error) if is_damage(&error) => Cause::Damaged(error.to_string()),
                    opened => return opened,
                }
            }
        };
        let mut history = History::default();
        if cause == Cause::Full {
            let path = Folder(settings.folder.clone()).era_path(era);
            history = once_closed(move || History::read(&path)).await?;
        }
        let aside = Aside::new(cause, history);
        Self::stand_in(settings, era, cluster.clone(), watchdog.renewed(), aside).await
    }
}

impl Metadata {
    pub(super) async fn step_aside(&self, settings: &Settings, cause: Cause) -> io::Result<()> {
        let (node, folder) = (self.node(), Folder(settings.folder.clone()));
        let era = node.peers.era.undiscarded();
        node.hand_over().await;
        self.close_node().await;
        if let Cause::Contradicted(evidence) = cause.clone() {
            self.is_contradicted.send_replace(true);
            // No leader may call after a restart, as this server will lose its vote.
            match blocking(move || folder.note_contradiction(era, &evidence)).await {
                Err(error) if is_full(&error) => {
                    log::error!("cannot note a contradiction: {error}")
                }
                noted => noted?,
            }
        }
        let (cluster, watchdog) = (self.cluster.clone(), self.watchdog.renewed());
        let aside = Aside::new(cause, node.history());
        let stand_in = RaftNode::stand_in(settings, era, cluster, watchdog, aside).await?;
        *self.node.write() = stand_in;
        Ok(())
    }

    /// Returns once another node has taken the stand-in's place.
    pub(super) async fn wait_aside(&self, settings: &Settings, aside: &Aside) -> io::Result<()> {
        if aside.cause == Cause::Compacting {
            self.compact(settings, &aside.cause).await;
            return self.replace_node(settings, |_| Ok(())).await;
        }
        let remind = async {
            loop {
                let notice = self.aside_notice(aside);
                log::error!("{}; {}", notice.what, notice.next);
                let told = *aside.obstacle.lock();
                let changed = async {
                    while *aside.obstacle.lock() == told {
                        sleep(ASK_PAUSE).await;
                    }
                };
                let _ = timeout(REMINDER, changed).await;
            }
        };
        let may_rebuild = !matches!(aside.cause, Cause::Contradicted(_));
        let (node, is_full) = (self.node(), aside.cause == Cause::Full);
        if !is_full {
            self.may_serve.send_replace(may_rebuild);
        }
        tokio::select! {
            biased;
            () = remind => {}
            () = node.compare_with_leaders(&self.may_serve), if is_full => {}
            cause = node.watchdog.distrust() => return self.step_aside(settings, cause).await,
            found = self.wait_for_room(settings), if is_full => found?,
            made = self.make_blank_era(settings, aside), if may_rebuild && !is_full => made?,
        }
        self.replace_node(settings, |_| Ok(())).await?;
        if is_full {
            return Ok(());
        }
        log::info!("this server's metadata is blank now, and the leader refills it as needed");
        let mut rebuilds = self.rebuilds.lock();
        rebuilds.count += 1;
        if aside.cause != Cause::Discarded {
            rebuilds.after_damage = Some(Instant::now());
        }
        Ok(())
    }

    async fn make_blank_era(&self, settings: &Settings, aside: &Aside) -> io::Result<()> {
        let doublings = self.rebuilds.lock().count.min(16);
        sleep(Duration::from_secs((1 << doublings) - 1).min(MAX_REBUILD_PAUSE)).await;
        let node = self.node();
        let call = Rejoin { node: node.id };
        loop {
            let asked = self.cluster.call_leader_held(&call, RESTART_GRACE);
            let reply = timeout(ASK_LIMIT, asked).await.unwrap_or(Err(Error::Unreachable));
            let (folder, seen) =
                (Folder(settings.folder.clone()), Era::of(self.cluster.map().epoch));
            let obstacle = match reply {
                // The leader of an earlier era has been given up for lost.
                Ok(removal) if removal.era >= seen => {
                    match blocking(move || folder.start_afresh(&removal)).await {
                        Err(error) if is_full(&error) => Obstacle::DiskFull,
                        made => return made,
                    }
                }
                Err(Error::UnknownProtocol(_)) => {
                    // It has never voted in an era that began after it was discarded.
                    if aside.cause == Cause::Discarded && seen > node.peers.era {
                        return blocking(move || folder.create_era(seen)).await;
                    }
                    Obstacle::OldLeader
                }
                _ => Obstacle::NoMajority,
            };
            *aside.obstacle.lock() = Some(obstacle);
            sleep(ASK_PAUSE).await;
        }
    }

    /// Until then this server must take no map and no lease, as they may be of another history.
    pub(crate) async fn cleared_to_serve(&self) {
        let _ = self.may_serve.subscribe().wait_for(|&may_serve| may_serve).await;
    }

    /// Resolves if the cluster goes on from another history than this server's. Its map and its
    /// blocks then belong to neither, so it must not serve. Only a restart ends that.
    pub(crate) async fn contradicted(&self) {
        let _ = self.is_contradicted.subscribe().wait_for(|&is_contradicted| is_contradicted).await;
    }
}
