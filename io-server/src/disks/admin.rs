//! What an administrator sees of a server's disks, and can do to them.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use ringfs_common::cluster::ids::DiskId;
use ringfs_common::cluster::map::GiveUp;
use ringfs_common::net::metrics::Readings;
use ringfs_common::wire::cluster::Space;
use ringfs_common::wire::disks::{ChangeDisk, DiskAction, DiskState, DiskStatus};
use ringfs_common::wire::notice::Notice;
use tokio::sync::watch;

use super::opening::text_of;
use super::set::{DiskSet, Outage, State};
use super::table::{Plan, Table};
use super::{Storage, Stores};
use crate::notices::NoticeSource;
use crate::server::Folders;
use crate::store::{DiskStore, Store};

pub(crate) struct DiskService {
    /// The server's.
    name: String,
    storage: Arc<Storage>,
    /// The data folders that the server was started with. A call can name no other.
    given: BTreeSet<String>,
    /// The folder that the server is to start again for.
    added: watch::Sender<Option<String>>,
}

impl fmt::Display for Outage {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Failed(cause) => write!(formatter, "has failed ({cause})"),
            Self::Missing { .. } => formatter.write_str("is missing"),
        }
    }
}

fn describe(
    path: String,
    state: DiskState,
    has_metadata: bool,
    store: Option<&DiskStore>,
) -> DiskStatus {
    DiskStatus {
        path,
        state,
        has_metadata,
        space: store.map_or_else(Space::default, Store::space),
        requests: store.map_or(0, DiskStore::requests),
        defragmented_bytes: store.map_or(0, DiskStore::defragmented_bytes),
    }
}

impl State {
    fn state_of(&self, disk: DiskId) -> DiskState {
        let is_needed =
            || self.takes_chains(disk) || self.table.has_chains_on(disk) || self.table.home == disk;
        match (self.outages.get(&disk), self.table.plan(disk)) {
            (Some(Outage::Failed(_)), _) => DiskState::Failed,
            (Some(Outage::Missing { .. }), _) => DiskState::Missing,
            (None, Some(Plan::Use)) => DiskState::Up,
            _ if is_needed() => DiskState::Draining,
            _ => DiskState::Drained,
        }
    }

    /// Sets what is wanted of the disks at `path`, of which at most one is in service.
    fn apply(&self, table: &mut Table, path: &str, action: DiskAction) -> Result<(), String> {
        let at_path = self.table.disks.iter().filter(|(_, entry)| entry.path == path);
        let (working, broken): (Vec<_>, Vec<_>) =
            at_path.map(|(&disk, _)| disk).partition(|disk| self.members.contains_key(disk));
        let (disks, plan) = match (action, working.first()) {
            (DiskAction::Add, Some(_)) => (working, Plan::Use),
            (DiskAction::Add, None) => (broken, Plan::Remove(GiveUp::IfServed)),
            (DiskAction::Drain, Some(&disk)) => {
                (working, self.check_drain(disk).map(|()| Plan::Drain)?)
            }
            (DiskAction::Remove(how), _) if !broken.is_empty() => (broken, Plan::Remove(how)),
            (DiskAction::Remove(how), Some(&disk)) if self.state_of(disk) == DiskState::Drained => {
                (working, Plan::Remove(how))
            }
            (DiskAction::Remove(_), Some(_)) => {
                return Err("it is in use: run `ringfs disk drain --wait` first".into());
            }
            (DiskAction::Drain, None) if !broken.is_empty() => {
                return Err("it is out of service, and is refilled from the other servers".into());
            }
            (_, None) => {
                return Err("the server has no such disk: `ringfs disk list` has the paths".into());
            }
        };
        table
            .disks
            .iter_mut()
            .filter(|(disk, _)| disks.contains(disk))
            .for_each(|(_, entry)| entry.plan = plan);
        Ok(())
    }

    fn check_drain(&self, disk: DiskId) -> Result<(), String> {
        let mut others = self.rooms();
        others.remove(&disk);
        let volume_of = |disk| self.members[disk].store.space().volume;
        let shares_volume = others.keys().any(|other| volume_of(other) == volume_of(&disk));
        let free: u64 = others.values().map(|room| room.free_bytes).sum();
        if others.is_empty() {
            Err("it is the last disk in use: add another, or run `ringfs ring remove`".into())
        } else if free < self.members[&disk].store.space().stored_bytes && !shares_volume {
            Err("the other disks have no room for its blocks: add a disk, or delete files".into())
        } else {
            Ok(())
        }
    }
}

impl DiskService {
    pub fn new(name: String, storage: Arc<Storage>, folders: &Folders) -> Arc<Self> {
        let given = folders.data.iter().map(|path| text_of(path)).collect();
        Arc::new(Self { name, storage, given, added: Default::default() })
    }

    pub fn list(&self) -> Vec<DiskStatus> {
        let set = match &self.storage.stores {
            Stores::Several(set) => set,
            Stores::One(store) => {
                return vec![describe(
                    text_of(self.storage.home.path()),
                    DiskState::Up,
                    true,
                    Some(store),
                )];
            }
        };
        let state = set.state();
        let mut disks = Vec::from_iter(state.table.disks.iter().map(|(&disk, entry)| {
            let has_metadata = disk == state.table.home && set.metadata.is_none();
            let store = state.members.get(&disk).map(|member| &*member.store);
            describe(entry.path.clone(), state.state_of(disk), has_metadata, store)
        }));
        disks.sort_by(|a, b| a.path.cmp(&b.path));
        disks
    }

    pub async fn change(&self, ChangeDisk { path, action }: ChangeDisk) -> Result<(), String> {
        let path = text_of(path.as_ref());
        if action == DiskAction::Add && !self.given.contains(&path) {
            return Err(
                "the server was not started with that folder: restart it with a further --data"
                    .into(),
            );
        }
        let Stores::Several(set) = &self.storage.stores else {
            return match action {
                DiskAction::Add => Ok(()),
                _ => {
                    Err("the server has only one disk: restart it with a further --data first"
                        .into())
                }
            };
        };
        let applied = set.update(|table, state| state.apply(table, &path, action)).await;
        applied.map_err(|error| format!("the change cannot be stored: {error}"))??;
        let is_working = set.state().members.values().any(|it| text_of(it.folder.path()) == path);
        if action == DiskAction::Add && !is_working {
            self.added.send_replace(Some(path));
        }
        Ok(())
    }

    /// Resolves when the server must start again: to open a folder, which it returns, or to move
    /// its own files off a disk that is drained of all else.
    pub async fn needs_restart(&self) -> Option<String> {
        let Stores::Several(set) = &self.storage.stores else {
            return std::future::pending().await;
        };
        let mut added = self.added.subscribe();
        tokio::select! {
            path = async { added.wait_for(Option::is_some).await.ok()?.clone() } => path,
            () = home_is_drained(set) => None,
        }
    }

    pub fn add_readings(&self, readings: &Readings) {
        let mut disks = self.list();
        // A disk that is being replaced shares its path with the new one.
        disks.sort_by_key(|disk| (disk.path.clone(), disk.space.total_bytes == 0));
        disks.dedup_by(|a, b| a.path == b.path);
        let add = |name, help, value: fn(&DiskStatus) -> u64| {
            let values = disks.iter().map(|disk| (vec![disk.path.clone()], value(disk) as f64));
            readings.add_by(name, help, &["disk"], values);
        };
        add("ringfs_disk_up", "Whether the disk is in service", |disk| {
            (!matches!(disk.state, DiskState::Failed | DiskState::Missing)).into()
        });
        add("ringfs_disk_stored_bytes", "Taken by its blocks", |disk| disk.space.stored_bytes);
        add("ringfs_disk_free_bytes", "What clients may still write there", |disk| {
            disk.space.free_bytes
        });
        add("ringfs_disk_size_bytes", "Of its filesystem", |disk| disk.space.total_bytes);
        add("ringfs_disk_requests_total", "Reads and writes of blocks", |disk| disk.requests);
        add("ringfs_disk_defragmented_bytes_total", "Rewritten side by side", |disk| {
            disk.defragmented_bytes
        });
    }
}

async fn home_is_drained(set: &DiskSet) {
    let mut changes = set.changed.subscribe();
    let is_drained = |state: Arc<State>| {
        let home = state.table.home;
        state.table.plan(home) == Some(Plan::Drain)
            && !state.table.has_chains_on(home)
            && !state.takes_chains(home)
    };
    while !is_drained(set.state()) {
        let _ = changes.changed().await;
    }
}

impl NoticeSource for DiskService {
    fn notices(&self) -> Vec<Notice> {
        let Stores::Several(set) = &self.storage.stores else { return Vec::new() };
        let (state, name) = (set.state(), &self.name);
        let notices = state.table.disks.iter().filter_map(|(&disk, entry)| {
            let (subject, command) = (format!("the disk {:?} of server {name}", entry.path), format!("{name} {:?}", entry.path));
            let replace = format!("mount it or an empty disk there, and run `ringfs disk add {command}`");
            Some(match (state.outages.get(&disk), state.state_of(disk)) {
                (Some(outage), _) if state.table.has_chains_on(disk) => Notice::problem(
                    Notice::DISK_OUT_OF_SERVICE,
                    format!("{subject} {outage}, and not all its blocks have another place yet"),
                    format!(
                        "{replace}. Its blocks are refilled from the other servers, after the grace \
                         period if it is missing. If they lack some and it is gone for good, \
                         `ringfs disk remove {command} --accept-loss` gives those up"
                    ),
                ),
                (Some(outage), _) => Notice::warning(
                    Notice::DISK_OUT_OF_SERVICE,
                    format!("{subject} {outage}, and the other disks have taken its place"),
                    format!("{replace}; or run `ringfs disk remove {command}`"),
                ),
                (None, DiskState::Draining) => Notice::warning(
                    "disk_draining",
                    format!("{subject} is draining"),
                    format!("wait, and see that the others have room; `ringfs disk add {command}` undoes it"),
                ),
                (None, DiskState::Drained) => Notice::warning(
                    "disk_drained",
                    format!("{subject} is drained"),
                    format!("run `ringfs disk remove {command}`, and drop its --data"),
                ),
                (None, _) => return None,
            })
        });
        notices.collect()
    }
}
