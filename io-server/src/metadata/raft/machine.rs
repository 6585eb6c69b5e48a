//! The namespace as Raft's state machine. A checkpoint of its database is Raft's snapshot.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use futures::{FutureExt, Stream, StreamExt, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use openraft::{RaftSnapshotBuilder, StoredMembership};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use ringfs_common::cluster::level::Level;
use ringfs_common::cluster::map::{ClusterMap, CopyRecords};
use tokio::sync::{Notify, watch};

use super::snapshot::SnapshotData;
use super::types::{LogId, Types};
use crate::metadata::blocking::blocking;
use crate::metadata::disk::{NAMESPACE_FILE, rename_durably};
use crate::metadata::namespace::{Applied, Header, Namespace, TermMark};
use crate::metadata::rows::{Database, Image};
use crate::metadata::stored::{Content, StoredEntry};
use crate::metadata::turns::{Turns, off_worker};
use crate::metadata::watchdog::{DiskWatchdog, DiskWork};

/// What a log entry is taken to cost beyond its command: a sector.
const ENTRY_OVERHEAD_BYTES: usize = 512;
/// Entries share a turn until they come to this much, counted likewise.
const TURN_BYTES: usize = 32 << 10;
/// Each checkpoint is due at a random share of its limit. All voters apply the same entries, and
/// would otherwise all be slow at the same time.
const CHECKPOINT_SHARE: Range<f64> = 0.75..1.0;

/// Hears of each entry before any query can see what it did.
pub trait Observer: Send + Sync {
    fn on_applied(&self, namespace: &Namespace);
}

/// What can be known without touching the disk.
#[derive(Clone)]
pub struct Summary {
    /// The last entry applied, the voters, and counts.
    pub header: Header,
    pub map: Arc<ClusterMap>,
    /// The cluster's active level.
    pub level: Level,
    pub records: Option<Arc<CopyRecords>>,
    /// The latest that are stored.
    pub marks: Arc<[TermMark]>,
}

/// The applied state, shared by Raft and by queries.
pub struct StateMachine {
    /// Of the database.
    path: PathBuf,
    namespace: RwLock<Namespace>,
    /// For calls and for the leader's services, which so find the namespace unlocked.
    pub turns: Turns,
    observer: Mutex<Option<Weak<dyn Observer>>>,
    /// Held while the database is written or replaced. `false` once it must not be any more.
    write_lock: Mutex<bool>,
    watchdog: Arc<DiskWatchdog>,
    /// Sent anew after each entry.
    pub summary: watch::Sender<Summary>,
    /// The map has a new epoch.
    pub map_changed: Notify,
    /// Enough has changed since the last checkpoint.
    pub checkpoint_due: Notify,
    /// A truncate has started, or a session that it may wait for has ended.
    pub truncate_due: Notify,
    /// A truncate has started, and may have retired extents.
    pub truncated: Notify,
    pub session_ended: Notify,
    /// An inode has lost its last name.
    pub orphaned: Notify,
    /// A file that changes its class can have its blocks copied.
    pub copy_due: Notify,
    /// There is a new pending delete.
    pub delete_queued: Notify,
}

impl StateMachine {
    pub fn open(
        folder: &Path,
        cache_bytes: usize,
        watchdog: Arc<DiskWatchdog>,
    ) -> io::Result<Arc<Self>> {
        let path = folder.join(NAMESPACE_FILE);
        Self::new(Database::open(&path, cache_bytes)?, path, watchdog)
    }

    /// A blank one with no file.
    pub fn in_memory(watchdog: Arc<DiskWatchdog>) -> io::Result<Arc<Self>> {
        Self::new(Database::in_memory()?, PathBuf::new(), watchdog)
    }

    fn new(image: Arc<Image>, path: PathBuf, watchdog: Arc<DiskWatchdog>) -> io::Result<Arc<Self>> {
        let namespace = Namespace::load(image)?;
        Ok(Arc::new(Self {
            path,
            summary: watch::Sender::new(summarise(&namespace)),
            namespace: RwLock::new(namespace),
            turns: Turns::default(),
            observer: Mutex::default(),
            write_lock: Mutex::new(true),
            watchdog,
            map_changed: Notify::new(),
            checkpoint_due: Notify::new(),
            truncate_due: Notify::new(),
            truncated: Notify::new(),
            session_ended: Notify::new(),
            orphaned: Notify::new(),
            copy_due: Notify::new(),
            delete_queued: Notify::new(),
        }))
    }

    pub fn read(&self) -> RwLockReadGuard<'_, Namespace> {
        self.namespace.try_read().unwrap_or_else(|| off_worker(|| self.namespace.read()))
    }

    /// In place of any other.
    pub fn set_observer(&self, observer: Weak<dyn Observer>) {
        *self.observer.lock() = Some(observer);
    }

    pub fn map(&self) -> Arc<ClusterMap> {
        self.summary.borrow().map.clone()
    }

    /// Makes all that has been applied durable. Applying goes on meanwhile.
    pub async fn checkpoint(self: &Arc<Self>) -> io::Result<Arc<Image>> {
        self.with_database(|machine| {
            let mut namespace = machine.namespace.write();
            // An entry may be half applied.
            if machine.watchdog.has_failed() {
                return Err(io::Error::other("the namespace is out of service"));
            }
            let (changes, former) = namespace.start_saving();
            drop(namespace);
            let image = former.database().save_changes(&changes)?;
            machine.namespace.write().finish_saving(image.clone());
            Ok(image)
        })
        .await
    }

    /// Returns once nothing more will be written.
    pub async fn close(self: &Arc<Self>) {
        let machine = self.clone();
        blocking(move || *machine.write_lock.lock() = false).await;
    }

    async fn with_database<T: Send + 'static>(
        self: &Arc<Self>,
        run: impl FnOnce(&Self) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let machine = self.clone();
        blocking(move || {
            let mut is_open = machine.write_lock.lock();
            if !*is_open {
                return Err(io::Error::other("the namespace is closed"));
            }
            machine
                .watchdog
                .watch(DiskWork::Checkpoint, || run(&machine))
                .inspect_err(|_| *is_open = false)
        })
        .await
    }

    /// Returns the memory that the changes since the last checkpoint take, and at how much one is due.
    fn apply(
        &self,
        entry: StoredEntry,
        respond: impl FnOnce(Applied),
    ) -> io::Result<(usize, usize)> {
        let mut namespace = self.namespace.write();
        let applied = namespace.apply(entry).inspect_err(|error| {
            // The entry is half applied, which no query may see.
            self.watchdog.fail_reading(error);
        })?;
        let observer = self.observer.lock().as_ref().and_then(Weak::upgrade);
        observer.inspect(|observer| observer.on_applied(&namespace));
        self.notify_watchers(&namespace);
        respond(applied);
        Ok((namespace.changed_bytes(), namespace.saved().database().checkpoint_bytes()))
    }

    fn notify_watchers(&self, namespace: &Namespace) {
        let former = self.summary.send_replace(summarise(namespace));
        let (before, now) = (&former.header.counts, &namespace.header().counts);
        if former.map.epoch != namespace.map().epoch {
            self.map_changed.notify_one();
        }
        if now.truncates != before.truncates || now.sessions < before.sessions {
            self.truncate_due.notify_one();
        }
        if now.truncates != before.truncates {
            self.truncated.notify_one();
        }
        if now.ended_tickets != before.ended_tickets {
            self.session_ended.notify_one();
        }
        if now.copies_due != before.copies_due {
            self.copy_due.notify_one();
        }
        if now.deletes_queued != before.deletes_queued {
            self.delete_queued.notify_one();
        }
        if now.orphaned != before.orphaned {
            self.orphaned.notify_one();
        }
    }
}

fn summarise(namespace: &Namespace) -> Summary {
    Summary {
        header: namespace.header().clone(),
        map: namespace.map().clone(),
        level: namespace.level(),
        records: namespace.copy_records().cloned(),
        marks: namespace.stored_marks().clone(),
    }
}

fn membership(header: &Header) -> StoredMembershipOf<Types> {
    header.members.clone().map_or_else(StoredMembership::default, |(position, members)| {
        StoredMembership::new(Some(position.into()), members.into())
    })
}

pub fn snapshot_meta(image: &Arc<Image>) -> io::Result<SnapshotMetaOf<Types>> {
    let header = Header::of(image)?;
    let last_log_id = header.applied.map(LogId::from);
    Ok(openraft::SnapshotMeta { last_log_id, last_membership: membership(&header) })
}

fn snapshot(image: Arc<Image>) -> io::Result<SnapshotOf<Types, SnapshotData>> {
    let meta = snapshot_meta(&image)?;
    Ok(openraft::Snapshot { meta, snapshot: SnapshotData::Local(image) })
}

/// openraft's handle on the state machine.
pub struct Applier {
    machine: Arc<StateMachine>,
    log_bytes_since_checkpoint: usize,
    /// Of the next checkpoint.
    checkpoint_share: f64,
}

impl Applier {
    pub fn new(machine: Arc<StateMachine>) -> Self {
        let checkpoint_share = rand::random_range(CHECKPOINT_SHARE);
        Self { machine, log_bytes_since_checkpoint: 0, checkpoint_share }
    }
}

impl RaftStateMachine<Types> for Applier {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = Arc<StateMachine>;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembershipOf<Types>)> {
        let header = &self.machine.summary.borrow().header;
        Ok((header.applied.map(LogId::from), membership(header)))
    }

    async fn apply<S>(&mut self, entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut entries = entries.fuse();
        while let Some(first) = entries.try_next().await? {
            let (mut next, mut turn, mut bytes) = (Some(first), Vec::new(), 0);
            while let Some((entry, responder)) = next.take() {
                let entry = StoredEntry::from(entry);
                bytes += ENTRY_OVERHEAD_BYTES;
                if let Content::Command(command) = &entry.content {
                    bytes += command.len();
                }
                turn.push((entry, responder));
                if bytes < TURN_BYTES {
                    next = entries.try_next().now_or_never().transpose()?.flatten();
                }
            }
            self.log_bytes_since_checkpoint += bytes;
            let machine = self.machine.clone();
            let apply_all = move || {
                turn.into_iter().try_fold((0, usize::MAX), |_, (entry, responder)| {
                    machine.apply(entry, |applied| {
                        if let Some(responder) = responder {
                            responder.send(applied);
                        }
                    })
                })
            };
            let (changed_bytes, checkpoint_bytes) = self.machine.turns.write(apply_all).await?;
            let due_bytes = (checkpoint_bytes as f64 * self.checkpoint_share) as usize;
            if changed_bytes.max(self.log_bytes_since_checkpoint) >= due_bytes {
                self.machine.checkpoint_due.notify_one();
            }
            if changed_bytes >= 2 * checkpoint_bytes {
                // The disk is behind. Waiting for it holds the clients back.
                self.machine.checkpoint().await?;
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Arc<StateMachine> {
        *self = Self::new(self.machine.clone());
        self.machine.clone()
    }

    async fn install_snapshot(
        &mut self,
        _: &SnapshotMetaOf<Types>,
        snapshot: SnapshotData,
    ) -> io::Result<()> {
        let install = |machine: &StateMachine| {
            let incoming = snapshot.into_file(&machine.path)?;
            let installed = Namespace::load(incoming.image().clone())?;
            rename_durably(incoming.path(), &machine.path)?;
            let mut namespace = machine.namespace.write();
            let former = std::mem::replace(&mut *namespace, installed);
            machine.notify_watchers(&namespace);
            drop(namespace);
            drop(former);
            Ok(())
        };
        self.machine.with_database(install).await
    }

    async fn get_current_snapshot(
        &mut self,
    ) -> io::Result<Option<SnapshotOf<Types, SnapshotData>>> {
        let current = snapshot(self.machine.read().saved().clone()).inspect_err(|error| {
            self.machine.watchdog.fail_reading(error);
        })?;
        Ok(Some(current).filter(|current| current.meta.last_log_id.is_some()))
    }
}

impl RaftSnapshotBuilder<Types> for Arc<StateMachine> {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, SnapshotData>> {
        snapshot(self.checkpoint().await?)
    }
}
