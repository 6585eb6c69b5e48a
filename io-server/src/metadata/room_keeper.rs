//! Watches this server's room for metadata, and wins it back.

use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use futures::future::join_all;
use ringfs_common::util::clock::{BootClock, Clock};
use ringfs_common::wire::Error;
use ringfs_common::wire::health::GetVoters;
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use super::Metadata;
use super::aside::{ASK_LIMIT, Cause};
use super::blocking::{blocking, once_closed};
use super::contradiction::are_out_of_order;
use super::disk::NAMESPACE_FILE;
use super::folder::Folder;
use super::history::History;
use super::namespace::Header;
use super::raft::log::{Log, Spares};
use super::raft::messages::Rejoin;
use super::raft_node::{RESTART_GRACE, RaftNode};
use super::room::Room;
use super::rows::Database;
use super::settings::Settings;
use crate::consensus::Consensus;

const CHECK_PERIOD: Duration = Duration::from_secs(1);
/// Less is not worth a compaction.
const MIN_REMOVED_BYTES: u64 = 1 << 20;
/// A file that takes seconds to compact.
const SMALL_DATABASE_BYTES: u64 = 256 << 20;
/// With less than this, not even a small checkpoint is worth trying.
const MIN_USABLE_BYTES: u64 = 1 << 20;
/// Between attempts to vote that keep running out of room.
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(30);

/// From the leader to a voter.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct GetRoom;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RoomReply {
    Enough,
    /// The namespace should not grow.
    Low,
}

/// The leader answers with about the bytes that a snapshot would take on a disk.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct GetNamespaceSize;

ringfs_common::calls! {
    GetRoom => RoomReply;
    GetNamespaceSize => u64;
}

/// Outlives each node.
#[derive(Default)]
pub struct RoomKeeper {
    is_low: AtomicBool,
    /// What an earlier process removed is unknown, so only its first look assumes the most.
    has_looked: AtomicBool,
    /// It is about to compact, so no other voter may count on its vote.
    is_leaving: AtomicBool,
    /// How often this server has stepped aside since it last had room to spare.
    failures: AtomicU32,
}

impl RoomKeeper {
    pub fn is_low(&self) -> bool {
        self.is_low.load(Relaxed)
    }

    pub fn is_leaving(&self) -> bool {
        self.is_leaving.load(SeqCst)
    }

    fn note(&self, room: &Room) {
        let is_low = if self.is_low() { !room.fits(0, 0) } else { room.is_low() };
        self.is_low.store(is_low, Relaxed);
    }
}

impl Metadata {
    pub(super) async fn on_get_room(&self) -> Result<RoomReply, Error> {
        let node = self.node();
        self.room.note(&node.measure_room().await.map_err(|_| Error::NotReady)?);
        let is_full = node.aside.as_ref().is_some_and(|aside| aside.cause == Cause::Full);
        Ok(if is_full || self.room.is_low() { RoomReply::Low } else { RoomReply::Enough })
    }

    /// Returns when the namespace's file should be compacted.
    pub(super) async fn keep_room(&self, node: &RaftNode) {
        let (mut removed_before, mut is_due) = (0, false);
        self.room.is_leaving.store(false, SeqCst);
        loop {
            if let Ok(room) = node.measure_room().await {
                self.room.note(&room);
                let removed = node.adapt_to(room).await;
                let is_first = !self.room.has_looked.swap(true, Relaxed);
                let may_have_shrunk = is_first
                    && room.database > 4 * MIN_REMOVED_BYTES
                    && (room.is_low() || room.database < SMALL_DATABASE_BYTES);
                // One compaction after a run of deletes will do.
                let has_shrunk = std::mem::replace(&mut removed_before, removed) >= removed
                    && removed >= (room.database / 16).min(room.floor()).max(MIN_REMOVED_BYTES);
                is_due = room.is_tight() && (is_due || has_shrunk || may_have_shrunk);
            }
            if is_due {
                sleep(CHECK_PERIOD.mul_f64(rand::random())).await;
                if self.take_turn(node).await {
                    return;
                }
            }
            sleep(BootClock.until_next(CHECK_PERIOD)).await;
            if node.has_leader() && !self.room.is_low() {
                self.room.failures.store(0, Relaxed);
            }
        }
    }

    /// Whether this voter may stop now. All see the same deletes, and would otherwise stop at once.
    pub(super) async fn take_turn(&self, node: &RaftNode) -> bool {
        if !self.can_be_spared(node).await {
            return false;
        }
        // Of two that say so and then ask again, at least one hears of the other.
        self.room.is_leaving.store(true, SeqCst);
        let may_leave = self.can_be_spared(node).await;
        self.room.is_leaving.store(may_leave, SeqCst);
        may_leave
    }

    /// One of two voters never can, and so does not wait for it.
    async fn can_be_spared(&self, node: &RaftNode) -> bool {
        let voters = self.census().voters;
        let votes = async |&server| {
            let view = timeout(CHECK_PERIOD, self.cluster.network().call(server, &GetVoters));
            match view.await {
                Ok(Ok(view)) => view.votes,
                reply => matches!(reply, Ok(Err(Error::UnknownProtocol(_)))),
            }
        };
        let others = voters.iter().filter(|&&server| server != node.id.server());
        let votes = join_all(others.map(votes)).await.into_iter().filter(|&votes| votes);
        voters.len() < 3 || votes.count() > voters.len() / 2
    }

    /// Returns with the files closed. An error shows again when they are opened, if it matters.
    pub(super) async fn compact(&self, settings: &Settings, cause: &Cause) {
        let (era, cache_bytes) = (self.node().path.clone(), settings.cache_bytes);
        let is_full = *cause == Cause::Full;
        let compact = move || {
            let path = era.join(NAMESPACE_FILE);
            // A start replays the log before it purges any, and needs that room for it.
            let shorten = || {
                let image = Database::open(&path, cache_bytes)?;
                Header::of(&image)?.applied.map_or(Ok(()), |saved| Log::shorten(&era, saved))
            };
            // Each of the two can make the room that the other lacks.
            let must_repeat = is_full && shorten().is_err();
            Database::compact(&path, cache_bytes)?;
            if must_repeat { shorten() } else { Ok(()) }
        };
        self.room.has_looked.store(true, Relaxed);
        match once_closed(compact).await {
            Ok(()) => log::info!("the namespace is compacted, as the disk is short of room"),
            Err(error) => log::warn!("cannot compact the namespace: {error}"),
        }
    }

    /// Returns when the latest era is worth opening. That may be a blank one.
    pub(super) async fn wait_for_room(&self, settings: &Settings) -> io::Result<()> {
        self.compact(settings, &Cause::Full).await;
        let doublings = self.room.failures.fetch_add(1, Relaxed).min(16);
        sleep((CHECK_PERIOD / 4 * ((1 << doublings) - 1)).min(MAX_RETRY_PAUSE)).await;
        let node = self.node();
        loop {
            let Ok(room) = node.measure_room().await else { return Ok(()) };
            // Without a leader this vote may be what deletes are waiting for.
            let is_needed =
                self.cluster.leader_silence().is_none_or(|time| time > 2 * CHECK_PERIOD);
            if is_needed && room.usable() >= MIN_USABLE_BYTES {
                return Ok(());
            }
            if !is_needed && room.fits(0, room.database) {
                let is_over =
                    match timeout(ASK_LIMIT, self.cluster.call_leader(&GetNamespaceSize)).await {
                        Ok(Ok(bytes)) if room.fits(bytes, 0) => true,
                        Ok(Ok(bytes)) if room.fits(bytes, room.database) => {
                            self.give_up_namespace(settings, &node).await?
                        }
                        Ok(Err(Error::UnknownProtocol(_))) => room.fits(0, 0),
                        _ => false,
                    };
                if is_over {
                    return Ok(());
                }
            }
            sleep(CHECK_PERIOD).await;
        }
    }

    /// For when this server's outdated copy is what leaves no room for a current one. Tells whether
    /// the wait is over.
    async fn give_up_namespace(&self, settings: &Settings, node: &RaftNode) -> io::Result<bool> {
        let call = Rejoin { node: node.id };
        let asked = timeout(ASK_LIMIT, self.cluster.call_leader_held(&call, RESTART_GRACE));
        let Ok(Ok(removal)) = asked.await else { return Ok(false) };
        let folder = Folder(settings.folder.clone());
        // The leader of another era does not have all that this one holds.
        if folder.era_path(removal.era) == node.path {
            let History { committed, is_whole, .. } = node.history();
            let is_held = committed.is_none_or(|own| {
                own.index <= removal.applied.index && !are_out_of_order(own, removal.applied)
            });
            if !(is_whole && is_held && node.agrees_with_leader().await == Some(true)) {
                return Ok(false);
            }
            log::warn!("replacing this server's outdated namespace, as a second has no room");
            blocking(move || {
                folder.empty_era(removal.era).and_then(|()| folder.start_afresh(&removal))
            })
            .await?;
        }
        Ok(true)
    }
}

impl RaftNode {
    /// Returns the bytes of rows that have been removed.
    async fn adapt_to(&self, room: Room) -> u64 {
        let (machine, spares) = (self.machine.clone(), Spares(self.path.clone()));
        blocking(move || {
            if let Err(error) = spares.refill(room.for_spares()) {
                log::debug!("cannot set segments aside: {error}");
            }
            let namespace = machine.read();
            let database = namespace.saved().database();
            database.fit_checkpoints_to(&room);
            // Deletes free nothing until they reach the file.
            if room.is_tight() && namespace.changed_bytes() > 0 {
                machine.checkpoint_due.notify_one();
            }
            database.removed_bytes()
        })
        .await
    }
}
