//! A server's several disks, and the table that says what is on them.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::future::join_all;
use parking_lot::{Mutex, RwLock};
use ringfs_common::cluster::ids::DiskId;
use ringfs_common::cluster::placement::{ChainId, SLOTS};
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout};

use super::placement::{Planner, Room};
use super::table::{Plan, Table};
use crate::data_folder::DataFolder;
use crate::membership::disk_count::RestoreCount;
use crate::store::{DiskStore, Store, StoreError};

/// A disk that is in service.
#[derive(Clone)]
pub(super) struct Member {
    pub folder: Arc<DataFolder>,
    pub store: Arc<DiskStore>,
}

#[derive(Clone, Debug)]
pub(super) enum Outage {
    Failed(String),
    Missing { since: Instant },
}

/// Each disk of the table is either a member or has an outage.
#[derive(Clone, Default)]
pub(super) struct State {
    pub table: Arc<Table>,
    /// A disk that fails is dropped, which closes its files so that it can be unmounted.
    pub members: BTreeMap<DiskId, Member>,
    pub outages: BTreeMap<DiskId, Outage>,
}

pub(crate) struct DiskSet {
    state: RwLock<Arc<State>>,
    /// Sent with each new state.
    pub(super) changed: watch::Sender<()>,
    /// Has a copy of the table too.
    pub(super) metadata: Option<Arc<DataFolder>>,
    /// Held while the table is changed.
    updating: tokio::sync::Mutex<()>,
    /// By slot. Shared by each call on a chain, and exclusive while its blocks change their disk.
    chain_locks: Vec<tokio::sync::RwLock<()>>,
    /// Shared while a file's blocks are listed on all disks, and exclusive while a moved one leaves.
    pub(super) listing: tokio::sync::RwLock<()>,
    /// The chains that the map wants this server in.
    pub(super) wanted: Mutex<Arc<BTreeSet<ChainId>>>,
    disk_timeout: Duration,
}

impl State {
    pub fn is_absent(&self, chain: ChainId) -> bool {
        !self.outages.is_empty()
            && self.table.disks_of(chain).iter().any(|it| self.outages.contains_key(it))
    }

    /// Those that the chain is on, in the table's order.
    pub fn stores_of(&self, chain: ChainId) -> Result<Vec<Arc<DiskStore>>, StoreError> {
        let store = |disk| self.members.get(disk).map(|member: &Member| member.store.clone());
        self.table
            .disks_of(chain)
            .iter()
            .map(store)
            .collect::<Option<_>>()
            .ok_or(StoreError::Failed)
    }

    /// A drain waits while no disk is left for the blocks to go to.
    pub fn takes_chains(&self, disk: DiskId) -> bool {
        let is_used = |&disk: &DiskId| self.table.plan(disk) == Some(Plan::Use);
        is_used(&disk)
            || self.table.plan(disk) == Some(Plan::Drain) && !self.members.keys().any(is_used)
    }

    /// Folders on one filesystem have equal shares of it.
    pub fn rooms(&self) -> BTreeMap<DiskId, Room> {
        let usable = self.members.iter().filter(|&(&disk, _)| self.takes_chains(disk));
        let spaces = Vec::from_iter(usable.map(|(&disk, member)| (disk, member.store.space())));
        let rooms = spaces.iter().map(|&(disk, space)| {
            let sharing = || spaces.iter().filter(|(_, other)| other.volume == space.volume);
            let (count, stored) =
                (sharing().count() as u64, sharing().map(|it| it.1.stored_bytes).sum::<u64>());
            let (free_bytes, capacity_bytes) =
                (space.free_bytes / count, (space.free_bytes + stored) / count);
            (disk, Room { free_bytes, capacity_bytes })
        });
        rooms.collect()
    }

    /// A disk that comes back may have blocks of a chain that has been given up on it. Those are
    /// **strays**: no call sees them, and the chain cannot return to that disk until they are gone.
    pub fn has_strays(&self, disk: DiskId, chain: ChainId) -> bool {
        !self.table.disks_of(chain).contains(&disk)
            && self.members.get(&disk).is_some_and(|member| member.store.holds(chain))
    }
}

impl DiskSet {
    pub(super) fn new(
        state: State,
        metadata: Option<Arc<DataFolder>>,
        disk_timeout: Duration,
    ) -> Arc<Self> {
        Arc::new(Self {
            state: RwLock::new(state.into()),
            changed: Default::default(),
            metadata,
            updating: Default::default(),
            chain_locks: (0..SLOTS).map(|_| Default::default()).collect(),
            listing: Default::default(),
            wanted: Default::default(),
            disk_timeout,
        })
    }

    pub(super) fn state(&self) -> Arc<State> {
        self.state.read().clone()
    }

    pub(super) fn lock_of(&self, chain: ChainId) -> &tokio::sync::RwLock<()> {
        &self.chain_locks[usize::from(chain.slot.0 % SLOTS)]
    }

    fn change_state(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.write();
        let former = state.clone();
        change(Arc::make_mut(&mut state));
        // Closing a store waits for its disk.
        drop(state);
        spawn_blocking(move || drop(former));
        self.changed.send_replace(());
    }

    pub(super) fn note_failure(&self, disk: DiskId, cause: String) {
        self.change_state(|state| {
            if let Some(member) = state.members.remove(&disk) {
                log::error!(
                    "the disk {:?} is out of service, because {cause}",
                    member.folder.path()
                );
                member.store.fail(io::Error::other(cause.clone()));
                state.outages.insert(disk, Outage::Failed(cause));
            }
        });
    }

    /// The change takes effect once the table is on stable storage. The table is not written if
    /// it stays the same.
    pub(super) async fn update<T>(
        &self,
        change: impl FnOnce(&mut Table, &State) -> T,
    ) -> Result<T, StoreError> {
        self.update_counting(true, change).await
    }

    pub(super) async fn update_counting<T>(
        &self,
        counts: bool,
        change: impl FnOnce(&mut Table, &State) -> T,
    ) -> Result<T, StoreError> {
        let _updating = self.updating.lock().await;
        let state = self.state();
        let mut table = Table::clone(&state.table);
        let result = change(&mut table, &state);
        table.drop_removed_disks();
        if table == *state.table {
            return Ok(result);
        }
        table.version += 1;
        table.changes.0 += u64::from(counts && table.chains != state.table.chains);
        let table = Arc::new(table);
        self.write_everywhere(&table, &state).await?;
        self.change_state(|state| {
            state.members.retain(|disk, _| table.disks.contains_key(disk));
            state.outages.retain(|disk, _| table.disks.contains_key(disk));
            state.table = table;
        });
        Ok(result)
    }

    /// Takes the disks out of service that cannot be written.
    pub(super) async fn probe(&self) {
        let (_updating, state) = (self.updating.lock().await, self.state());
        let _ = self.write_everywhere(&state.table, &state).await;
    }

    /// A full disk may keep an earlier table. If that is ever the only one left, it shows as outdated.
    async fn write_everywhere(&self, table: &Arc<Table>, state: &State) -> Result<(), StoreError> {
        let members = state
            .members
            .iter()
            .map(|(&disk, member)| (Some(disk), member.folder.path().to_owned()));
        let folders =
            members.chain(self.metadata.iter().map(|folder| (None, folder.path().to_owned())));
        let write = |(disk, path): (Option<DiskId>, PathBuf)| {
            let table = table.clone();
            async move {
                let written =
                    timeout(self.disk_timeout, spawn_blocking(move || table.write(&path)));
                let cause = match written.await {
                    Ok(Ok(Ok(()))) => return true,
                    Ok(Ok(Err(error))) if crate::metadata::is_full(&error) => return false,
                    Ok(Ok(Err(error))) => format!("its table of disks cannot be written: {error}"),
                    // The runtime is shutting down.
                    Ok(Err(_)) => return false,
                    Err(_) => format!("it has hung for over {:?}", self.disk_timeout),
                };
                disk.into_iter().for_each(|disk| self.note_failure(disk, cause.clone()));
                false
            }
        };
        let written = join_all(Vec::from_iter(folders.map(write))).await;
        written.contains(&true).then_some(()).ok_or(StoreError::NoSpace)
    }

    pub(super) async fn plan(
        &self,
        plan: impl FnOnce(&mut Planner, &mut Table),
    ) -> Result<(), StoreError> {
        self.update(|table, state| {
            let (wanted, rooms) = (self.wanted.lock().clone(), state.rooms());
            let may_take = |disk, chain| !state.has_strays(disk, chain);
            plan(&mut Planner::new(table, &wanted, &rooms, &may_take), table);
        })
        .await
    }

    /// Gives a disk to each of these chains that has none.
    pub(super) async fn place(&self, chains: &BTreeSet<ChainId>) -> Result<(), StoreError> {
        self.plan(|planner, table| {
            for &chain in chains {
                if table.disks_of(chain).is_empty() {
                    planner.place(table, chain);
                }
            }
        })
        .await
    }
}

#[async_trait]
impl RestoreCount for DiskSet {
    fn get(&self) -> u32 {
        self.state().table.restores
    }

    async fn raise_to(&self, restores: u32) {
        let _ = self.update(|table, _| table.restores = table.restores.max(restores)).await;
    }
}
