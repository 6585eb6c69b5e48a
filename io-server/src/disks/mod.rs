//! A server's disks. One is a store by itself; several make one store together.
//!
//! Each chain is on one of them, so a disk that fails takes the server out of those chains alone.

mod admin;
#[cfg(test)]
mod golden;
mod home;
mod keeper;
mod moving;
mod opening;
mod placement;
mod relocate;
mod routing;
mod set;
mod table;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures::future::join_all;
use ringfs_common::cluster::level::Level;

pub(crate) use self::admin::DiskService;
pub(crate) use self::keeper::{DiskKeeper, NEEDS_EVERY_DISK};
use self::opening::{Found, text_of};
pub(crate) use self::set::DiskSet;
use self::set::Outage;
use self::table::{Plan, Table};
use crate::data_folder::{Bootstrap, DataFolder, FolderError, Owner, Problem};
use crate::membership::disk_count::RestoreCount;
use crate::restore_file::RestoreFile;
use crate::server::{Folders, ServerError};
use crate::store::{DiskStore, Store, StoreError, StoreSettings};

/// The folders that a server was given, each locked. Nothing has been changed yet.
pub(crate) struct Locked(Kind);

enum Kind {
    One { path: PathBuf, folder: Option<Box<DataFolder>>, owner: Owner },
    Several(Box<Found>),
}

#[derive(Clone)]
pub(crate) enum Stores {
    One(Arc<DiskStore>),
    Several(Arc<DiskSet>),
}

pub(crate) struct Storage {
    /// Has the server's own files.
    pub home: Arc<DataFolder>,
    pub stores: Stores,
    /// The server has had metadata under this identity, so none means lost.
    pub has_run: bool,
}

impl Locked {
    pub fn new(folders: &Folders, owner: &Owner) -> Result<Self, ServerError> {
        let all = || folders.data.iter().chain(&folders.metadata);
        let place = |path: &PathBuf| match folders.failed.contains_key(&text_of(path)) {
            // It may hang.
            true => text_of(path).into(),
            false => path.canonicalize().unwrap_or_else(|_| text_of(path).into()),
        };
        for (at, path) in all().enumerate() {
            if let Some(other) = all().take(at).find(|other| {
                let (one, other): (PathBuf, PathBuf) = (place(path), place(other));
                one.starts_with(&other) || other.starts_with(&one)
            }) {
                return Err(FolderError::new(path, Problem::Overlaps(other.clone())).into());
            }
        }
        let usable = folders.data.iter().filter(|path| folders.is_usable(&text_of(path)));
        let mut opened =
            Vec::from_iter(usable.map(|path| (path.clone(), DataFolder::open(path, owner))));
        if all().count() == 1
            && let Some((path, folder)) = opened
                .pop_if(|(_, folder)| !matches!(folder, Ok(Some(it)) if it.is_one_of_several()))
        {
            return Ok(Self(Kind::One {
                path,
                folder: folder?.map(Box::new),
                owner: owner.clone(),
            }));
        }
        Ok(Self(Kind::Several(Found::new(folders, opened, owner)?.into())))
    }

    /// It blocks.
    pub fn open(self, settings: StoreSettings) -> Result<Storage, ServerError> {
        match self.0 {
            Kind::One { path, folder, owner } => {
                let home =
                    folder.map_or_else(|| DataFolder::create(&path, &owner), |it| Ok(*it))?;
                let has_run = home.is_finished();
                let store = DiskStore::open(
                    &home.blocks(),
                    StoreSettings { must_exist: has_run, ..settings },
                )?;
                if home.level() > Level::FIRST {
                    store.allow_segments();
                }
                Ok(Storage { home: home.into(), stores: Stores::One(store), has_run })
            }
            Kind::Several(found) => {
                let (set, has_run) = found.open(settings)?;
                let state = set.state();
                let home = state.members[&state.table.home].folder.clone();
                Ok(Storage { home, stores: Stores::Several(set), has_run })
            }
        }
    }
}

impl Storage {
    pub fn store(&self) -> Arc<dyn Store> {
        match self.stores.clone() {
            Stores::One(store) => store,
            Stores::Several(set) => set,
        }
    }

    pub fn restores(&self) -> Arc<dyn RestoreCount> {
        match self.stores.clone() {
            Stores::One(_) => Arc::new(RestoreFile::open(self.home.restores())),
            Stores::Several(set) => set,
        }
    }

    fn metadata_folder(&self) -> &Arc<DataFolder> {
        match &self.stores {
            Stores::Several(set) => set.metadata.as_ref().unwrap_or(&self.home),
            Stores::One(_) => &self.home,
        }
    }

    pub fn metadata(&self) -> PathBuf {
        self.metadata_folder().metadata()
    }

    /// First the one with the metadata.
    fn folders(&self) -> Vec<Arc<DataFolder>> {
        let mut folders = vec![self.metadata_folder().clone()];
        if let Stores::Several(set) = &self.stores {
            let first = folders[0].member();
            folders.extend(
                set.state()
                    .members
                    .values()
                    .map(|it| it.folder.clone())
                    .filter(|it| it.member() != first),
            );
        }
        folders
    }

    /// Call it once the metadata exists, and before serving.
    pub fn finish(&self) -> Result<(), FolderError> {
        self.folders().iter().try_for_each(|folder| folder.put_identity_in_place())
    }

    /// No program of a lower one opens any of the folders.
    pub fn level(&self) -> Level {
        self.folders().iter().map(|folder| folder.level()).min().unwrap_or(Level::FIRST)
    }

    pub fn raise(&self, level: Level) -> Result<(), FolderError> {
        self.folders().iter().try_for_each(|folder| folder.raise(level))?;
        if let Stores::One(store) = &self.stores {
            store.allow_segments();
        }
        Ok(())
    }

    /// Call it once the server has been admitted.
    pub fn allow_rewrites(&self) {
        match &self.stores {
            Stores::One(store) => store.allow_rewrites(),
            Stores::Several(set) => {
                set.state().members.values().for_each(|it| it.store.allow_rewrites())
            }
        }
    }

    /// Whether some chain is on a disk that is out of service.
    pub fn lacks_a_disk(&self) -> bool {
        let Stores::Several(set) = &self.stores else { return false };
        let state = set.state();
        state.outages.keys().any(|&disk| state.table.has_chains_on(disk))
    }

    /// A disk that was away may lack it.
    pub fn bootstrap(&self) -> Option<Bootstrap> {
        self.folders().iter().find_map(|folder| folder.bootstrap())
    }

    pub fn set_bootstrap(&self, bootstrap: Bootstrap) -> Result<(), FolderError> {
        self.folders().iter().try_for_each(|folder| folder.set_bootstrap(bootstrap))
    }

    /// After a failure: whether the home has failed, and the server can start again on the others.
    pub async fn can_do_without_home(&self) -> bool {
        let Stores::Several(set) = &self.stores else { return false };
        set.probe().await;
        let state = set.state();
        !state.members.is_empty() && !state.members.contains_key(&state.table.home)
    }

    /// What the server starts again on. Only a folder that is `added` comes back into service.
    pub fn next_folders(&self, folders: Folders, added: Option<&String>) -> Folders {
        let Stores::Several(set) = &self.stores else { return folders };
        let state = set.state();
        let failed = state.outages.iter().filter_map(|(disk, outage)| match outage {
            Outage::Failed(cause) => {
                Some((state.table.disks.get(disk)?.path.clone(), cause.clone()))
            }
            Outage::Missing { .. } => None,
        });
        let failed = BTreeMap::from_iter(failed.filter(|(path, _)| Some(path) != added));
        let kept =
            state.table.disks.values().filter(|entry| !matches!(entry.plan, Plan::Remove(_)));
        let kept = BTreeSet::from_iter(kept.map(|entry| &entry.path).chain(added));
        let removed = folders.data.iter().map(|it| text_of(it)).filter(|it| !kept.contains(it));
        Folders { failed, removed: removed.collect(), ..folders }
    }

    /// Of several disks, one that fails now only has its log to replay at the next start.
    pub async fn close(&self) -> Result<(), StoreError> {
        match &self.stores {
            Stores::One(store) => store.close().await,
            Stores::Several(set) => {
                let state = set.state();
                join_all(Vec::from_iter(state.members.values().map(|member| member.store.close())))
                    .await;
                Ok(())
            }
        }
    }
}

/// The folder that has the metadata of the server which this one belongs to, if it is another.
pub(crate) fn metadata_elsewhere(folder: &DataFolder) -> Option<PathBuf> {
    let table = Table::read(folder.path()).ok()?.filter(|_| folder.is_one_of_several())?;
    let home = table.disks.get(&table.home).map(|entry| (table.home, entry.path.clone()));
    let (holder, path) = table.metadata.or(home)?;
    (holder != folder.member()).then(|| Path::new(&path).to_owned())
}
