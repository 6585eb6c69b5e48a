//! Matches the folders that a server is given with the disks that it had, and opens their stores.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io, thread};

use ringfs_common::cluster::ids::{ChangeCount, DiskId};
use tokio::time::Instant;

use super::home::settle_home;
use super::relocate::relocate;
use super::set::{DiskSet, Member, Outage, State};
use super::table::{Entry, Plan, Table};
use crate::data_folder::{DataFolder, FolderError, Owner, Problem};
use crate::membership::disk_count::RestoreCount;
use crate::restore_file::RestoreFile;
use crate::server::{Folders, ServerError};
use crate::store::{DiskStore, INDEX_FILE, Store, StoreSettings};

/// The disks share the store's memory, and each gets at least this.
const MIN_MEMORY_BYTES: usize = 8 << 20;

/// The folders as they are, each locked. Nothing has been changed yet.
pub(super) struct Found {
    owner: Owner,
    /// In the order in which they were given.
    disks: Vec<DataFolder>,
    empty: Vec<PathBuf>,
    /// With the cause.
    unusable: BTreeMap<String, String>,
    metadata: Option<(PathBuf, Option<DataFolder>)>,
    /// The latest. `None` for a server that has had one disk, or none.
    table: Option<Table>,
}

pub(super) fn text_of(path: &Path) -> String {
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.into());
    PathBuf::from_iter(absolute.components()).to_string_lossy().into_owned()
}

pub(super) fn refusal(path: &Path, problem: impl Into<Problem>) -> ServerError {
    FolderError::new(path, problem.into()).into()
}

impl Found {
    /// `opened` has what was found at each of the data folders that have not failed.
    pub fn new(
        folders: &Folders,
        opened: Vec<(PathBuf, Result<Option<DataFolder>, FolderError>)>,
        owner: &Owner,
    ) -> Result<Self, ServerError> {
        let (mut disks, mut empty, mut first_error) = (Vec::new(), Vec::new(), None);
        let mut unusable = folders.failed.clone();
        for (path, folder) in opened {
            match folder {
                Ok(Some(folder)) => disks.push(folder),
                Ok(None) => empty.push(path),
                Err(error) if error.is_the_disks_fault() => {
                    unusable.insert(text_of(&path), error.problem());
                    first_error.get_or_insert(error);
                }
                Err(error) => return Err(error.into()),
            }
        }
        if let Some(error) = first_error.filter(|_| disks.is_empty()) {
            return Err(error.into());
        }
        let open =
            |path: &PathBuf| DataFolder::open(path, owner).map(|folder| (path.clone(), folder));
        let metadata = folders.metadata.as_ref().map(open).transpose()?;
        let mut found =
            Self { owner: owner.clone(), disks, empty, unusable, metadata, table: None };
        found.table = found.latest_table()?;
        found.check()?;
        Ok(found)
    }

    fn folders(&self) -> impl Iterator<Item = &DataFolder> {
        self.disks.iter().chain(self.metadata.iter().flat_map(|(_, folder)| folder))
    }

    /// A table counts only once a folder says that it is one of several.
    fn latest_table(&self) -> Result<Option<Table>, ServerError> {
        let Some(member) = self.folders().find(|it| it.is_finished() && it.is_one_of_several())
        else {
            return Ok(None);
        };
        let tables = self.folders().filter_map(|folder| Table::read(folder.path()).ok()?);
        let latest = tables.max_by_key(Table::age);
        latest.map(Some).ok_or_else(|| refusal(member.path(), Problem::Damaged("file `disks`")))
    }

    fn check(&self) -> Result<(), ServerError> {
        for (at, folder) in self.folders().enumerate() {
            for other in self.folders().take(at) {
                if other.disk() != folder.disk() {
                    return Err(refusal(folder.path(), Problem::OtherSet(other.path().into())));
                } else if other.member() == folder.member() {
                    return Err(refusal(folder.path(), Problem::Copy(other.path().into())));
                }
            }
        }
        let given = self.metadata.as_ref().map(|(path, folder)| (path, folder.as_ref()));
        match (self.table.as_ref().and_then(|table| table.metadata.as_ref()), given) {
            (Some((id, _)), Some((_, Some(folder)))) if folder.member() == *id => Ok(()),
            (Some((_, path)), _) => Err(refusal(Path::new(path), Problem::MetadataMissing)),
            (None, Some((path, Some(folder)))) if folder.is_finished() => {
                Err(refusal(path, Problem::HasBlocks))
            }
            (None, _) => Ok(()),
        }
    }

    /// Returns the set, and whether the server has run on it before.
    pub fn open(mut self, settings: StoreSettings) -> Result<(Arc<DiskSet>, bool), ServerError> {
        let has_run = self.folders().any(DataFolder::is_finished);
        let is_new = self.table.is_none();
        let mut table = self.table.take().unwrap_or_default();
        self.make_new_folders(&table)?;
        let Self { disks, metadata, mut unusable, empty, .. } = self;
        let metadata = metadata.and_then(|(_, folder)| folder).map(Arc::new);
        let Some(first) = disks.first() else {
            let path = empty.first().map_or_else(|| Path::new(""), PathBuf::as_path);
            return Err(refusal(path, Problem::NoDisk));
        };
        let order = Vec::from_iter(disks.iter().map(DataFolder::member));
        let memory_bytes =
            (settings.memory_bytes / disks.len()).max(MIN_MEMORY_BYTES.min(settings.memory_bytes));
        let settings = StoreSettings { memory_bytes, ..settings };
        if is_new {
            // Before anything of a sole disk moves, which it must not be opened alone without.
            table.home = disks.iter().find(|it| it.is_finished()).unwrap_or(first).member();
            table.namespace_on = table.home;
            disks
                .iter()
                .filter(|it| it.is_finished())
                .try_for_each(|it| adopt(it, &settings, &mut table))?;
        }
        table.metadata = metadata.as_ref().map(|folder| (folder.member(), text_of(folder.path())));
        for folder in &disks {
            let plan = table
                .plan(folder.member())
                .filter(|&plan| plan == Plan::Drain)
                .unwrap_or(Plan::Use);
            table.disks.insert(folder.member(), Entry { path: text_of(folder.path()), plan });
        }
        table.changes = table.changes.max(ChangeCount(1));
        let written = |folder: &DataFolder, table: &Table| match table.write(folder.path()) {
            Err(error) if crate::metadata::is_full(&error) && !is_new => Ok(()),
            written => written.map_err(|error| FolderError::new(folder.path(), error.into())),
        };
        table.version += 1;
        metadata.iter().try_for_each(|folder| written(folder, &table))?;

        let open = |folder: &DataFolder| {
            written(folder, &table)?;
            folder.join_others()?;
            open_store(folder, metadata.as_deref(), &settings)
        };
        let stores = thread::scope(|scope| {
            let threads = Vec::from_iter(disks.iter().map(|folder| scope.spawn(|| open(folder))));
            Vec::from_iter(
                threads.into_iter().map(|it| it.join().expect("a panic ends the process")),
            )
        });
        let (mut state, mut first_error) = (State::default(), None);
        for (folder, store) in disks.into_iter().zip(stores) {
            match store {
                Ok(store) => drop(
                    state.members.insert(folder.member(), Member { folder: folder.into(), store }),
                ),
                Err(error) => {
                    unusable.insert(text_of(folder.path()), error.to_string());
                    first_error.get_or_insert(error);
                }
            }
        }
        if let Some(error) = first_error.filter(|_| state.members.is_empty() || is_new) {
            return Err(error);
        }
        for (&disk, Entry { path, .. }) in
            table.disks.iter().filter(|(it, _)| !state.members.contains_key(it))
        {
            let outage = unusable
                .remove(path)
                .map_or(Outage::Missing { since: Instant::now() }, Outage::Failed);
            log::error!("the disk {path:?} {outage}");
            state.outages.insert(disk, outage);
        }
        if let Some((path, cause)) = unusable.into_iter().next() {
            log::error!("the folder {path:?} is not used: {cause}");
        }

        let store_table = |table: &Table| {
            let mut folders = state.members.values().map(|member| &member.folder).chain(&metadata);
            folders.try_for_each(|folder| written(folder, table))
        };
        settle_home(&mut table, &order, &state.members, metadata.as_deref(), store_table)?;
        state.table = table.into();
        Ok((DiskSet::new(state, metadata, settings.hang_timeout), has_run))
    }

    /// An empty folder where a disk was, which is nowhere else now, is most likely not mounted.
    fn make_new_folders(&mut self, table: &Table) -> Result<(), ServerError> {
        let is_awaited = |(disk, entry): &(&DiskId, &Entry)| {
            !matches!(entry.plan, Plan::Remove(_))
                && self.disks.iter().all(|it| it.member() != **disk)
        };
        let awaited =
            Vec::from_iter(table.disks.iter().filter(is_awaited).map(|(_, entry)| &entry.path));
        for path in self.empty.clone().iter().filter(|path| !awaited.contains(&&text_of(path))) {
            let folder = match self.folders().next() {
                Some(other) => DataFolder::create_beside(path, other)?,
                None => DataFolder::create(path, &self.owner)?,
            };
            self.disks.push(folder);
        }
        if let (Some((path, folder @ None)), Some(other)) = (&mut self.metadata, self.disks.first())
        {
            *folder = Some(DataFolder::create_beside(path, other)?);
        }
        Ok(())
    }
}

/// Puts what a server's sole disk has into a new table.
fn adopt(
    folder: &DataFolder,
    settings: &StoreSettings,
    table: &mut Table,
) -> Result<(), ServerError> {
    let store =
        DiskStore::open(&folder.blocks(), StoreSettings { must_exist: true, ..settings.clone() })?;
    store.chains().into_iter().for_each(|chain| table.direct(chain, folder.member()));
    table.changes = store.change_count();
    table.restores = RestoreFile::open(folder.restores()).get();
    let closed = futures::executor::block_on(store.close());
    closed.map_err(|error| refusal(folder.path(), io::Error::other(error)))
}

fn open_store(
    folder: &DataFolder,
    metadata: Option<&DataFolder>,
    settings: &StoreSettings,
) -> Result<Arc<DiskStore>, ServerError> {
    let indexes = metadata.map(|metadata| metadata.blocks().join(folder.member().to_string()));
    if let Some(indexes) = &indexes {
        move_index(&folder.blocks(), indexes).map_err(|error| refusal(indexes, error))?;
    }
    let settings = StoreSettings { must_exist: folder.is_finished(), ..settings.clone() };
    let store = DiskStore::open_member(&folder.blocks(), indexes.as_deref(), settings)?;
    store.allow_segments();
    Ok(store)
}

fn move_index(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from).into_iter().flatten() {
        let name = entry?.file_name();
        if name
            .to_str()
            .is_some_and(|name| name.starts_with(INDEX_FILE) && !name.ends_with(".former"))
        {
            relocate(&from.join(&name), &to.join(&name))?;
        }
    }
    Ok(())
}
