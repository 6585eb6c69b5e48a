//! The metadata folder's layout: one folder for each era, and the last map.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use ringfs_common::cluster::map::ClusterMap;

use super::disk::{
    Format, NAMESPACE_FILE, SMALL_CACHE_BYTES, is_damage, numbered, rename_durably, space,
    sync_parent,
};
use super::era::Era;
use super::raft::log::{Log, Spares};
use super::raft::messages::Removal;
use super::rows::Database;
use super::stored::Position;
use crate::data_folder::replace_file;

const LAST_MAP_FILE: &str = "last-map";
const LAST_MAP: Format = Format { name: "stored map", magic: *b"ringfsMP", version: 1 };
/// Holds what the latest rebuild has replaced.
pub const DAMAGED_FOLDER: &str = "damaged";
/// In an era's folder, it keeps the server from using that era.
pub const CONTRADICTED_FILE: &str = "contradicted";
const REMOVAL_FILE: &str = "removed-at";
pub const REMOVAL: Format = Format { name: "record of removal", magic: *b"ringfsRM", version: 1 };

const START_BYTES: u64 = 256 << 10;

pub struct Survey {
    pub era: Era,
    pub last_map: Option<ClusterMap>,
    pub is_map_damaged: bool,
}

#[derive(Clone)]
pub struct Folder(pub PathBuf);

/// Whether the folder has more than the marks that a server leaves whose metadata is lost.
pub fn has_namespace(folder: &Path) -> bool {
    let eras = numbered(folder, "era-").unwrap_or_default();
    eras.iter().any(|(_, era)| era.join(NAMESPACE_FILE).exists())
}

impl Folder {
    pub fn era_path(&self, era: Era) -> PathBuf {
        self.0.join(format!("era-{}", era.0))
    }

    pub fn latest_era(&self) -> io::Result<Option<Era>> {
        if !self.0.try_exists()? {
            return Ok(None);
        }
        Ok(numbered(&self.0, "era-")?.last().map(|&(era, _)| Era(era as u32)))
    }

    pub fn create_era(&self, era: Era) -> io::Result<()> {
        self.create_era_with(|_| Ok((era, ())))
    }

    /// Makes a blank era's folder, which `fill` may change and must name. It appears whole or not
    /// at all, so a file that is missing from it later has been lost.
    pub fn create_era_with<T, E: From<io::Error>>(
        &self,
        fill: impl FnOnce(&Path) -> Result<(Era, T), E>,
    ) -> Result<T, E> {
        let draft = self.0.join("draft");
        if draft.try_exists()? {
            fs::remove_dir_all(&draft)?;
        }
        fs::create_dir_all(&draft)?;
        sync_parent(&self.0)?;
        Database::create(&draft.join(NAMESPACE_FILE), SMALL_CACHE_BYTES)?;
        Log::create(&draft)?;
        let (era, value) = fill(&draft).inspect_err(|_| drop(fs::remove_dir_all(&draft)))?;
        rename_durably(&draft, &self.era_path(era))?;
        Ok(value)
    }

    /// Finds what to start from. `has_run` says that an era was made here once.
    pub fn survey(&self, has_run: bool) -> io::Result<Survey> {
        let (mut last_map, is_map_damaged) = match self.last_map() {
            Err(error) if is_damage(&error) => {
                // The vote and the log do not rest on it, and the next map replaces it.
                log::warn!("{error}: going on without it");
                let path = self.0.join(LAST_MAP_FILE);
                let _ = fs::copy(&path, path.with_extension(DAMAGED_FOLDER));
                (None, true)
            }
            map => (map?, false),
        };
        let seen = last_map.as_ref().map(|map| Era::of(map.epoch));
        let era = match self.latest_era()? {
            Some(era) if era.is_discarded() || Some(era) >= seen => era,
            None if !has_run && seen.is_none() && !is_map_damaged => {
                self.create_era(Era(0)).map(|()| Era(0))?
            }
            // The era is lost. An empty folder keeps any release from starting it afresh.
            _ => {
                let era = seen.unwrap_or_default();
                fs::create_dir_all(self.era_path(era))?;
                sync_parent(&self.era_path(era)).map(|()| era)?
            }
        };
        if era.is_discarded() && self.contradiction(Era(era.0 - 1)).is_some() {
            // It is of the history that was given up, and could outrank the leader's.
            last_map = None;
        }
        self.make_room_to_start(era);
        Ok(Survey { era, last_map, is_map_damaged })
    }

    /// Puts a blank era in place of what this server has forgotten or must not use.
    pub fn start_afresh(&self, removal: &Removal) -> io::Result<()> {
        self.create_era_with(|draft| {
            Log::start_following(draft, removal.leader.into())?;
            replace_file(&draft.join(REMOVAL_FILE), &REMOVAL.encode(&removal.applied))?;
            self.set_aside_from(removal.era)?;
            Ok((removal.era, ()))
        })
    }

    /// Erases its files. The empty folder stands for an era that is lost.
    pub fn empty_era(&self, era: Era) -> io::Result<()> {
        // First, so that what a crash leaves cannot be opened.
        let database = self.era_path(era).join(NAMESPACE_FILE);
        fs::remove_file(&database)?;
        sync_parent(&database)?;
        fs::read_dir(self.era_path(era))?.try_for_each(|entry| fs::remove_file(entry?.path()))?;
        sync_parent(&database)
    }

    /// Repeats `write`, for a small file, with space from the log's spares while the disk is full.
    fn with_room(&self, write: impl Fn() -> io::Result<()>) -> io::Result<()> {
        Spares(self.era_path(self.latest_era()?.unwrap_or_default())).make_room_for(write)
    }

    /// A start may have to write a few small files in the data folder.
    fn make_room_to_start(&self, era: Era) {
        if space(&self.0).is_ok_and(|(_, free)| free < START_BYTES) {
            let _ = Spares(self.era_path(era)).release();
        }
    }

    fn set_aside_from(&self, first: Era) -> io::Result<()> {
        let mut kept = Vec::new();
        for (era, path) in numbered(&self.0, "era-")? {
            let era = Era(era as u32);
            if era >= first && (era.is_discarded() || fs::read_dir(&path)?.next().is_none()) {
                fs::remove_dir_all(path)?;
            } else if era >= first {
                kept.push(era);
            }
        }
        let damaged = Self(self.0.join(DAMAGED_FOLDER));
        if !kept.is_empty() {
            if damaged.0.try_exists()? {
                fs::remove_dir_all(&damaged.0)?;
            }
            fs::create_dir(&damaged.0)?;
        }
        kept.into_iter()
            .try_for_each(|era| rename_durably(&self.era_path(era), &damaged.era_path(era)))
    }

    /// How far the log was committed when this era was made in place of a forgotten one.
    pub fn removed_at(&self, era: Era) -> io::Result<Option<Position>> {
        REMOVAL.read(&self.era_path(era).join(REMOVAL_FILE))
    }

    pub fn contradiction(&self, era: Era) -> Option<String> {
        let evidence = fs::read(self.era_path(era).join(CONTRADICTED_FILE)).ok()?;
        Some(String::from_utf8_lossy(&evidence).escape_debug().collect())
    }

    pub fn note_contradiction(&self, era: Era, evidence: &str) -> io::Result<()> {
        let path = self.era_path(era).join(CONTRADICTED_FILE);
        self.with_room(|| replace_file(&path, evidence.as_bytes()))
    }

    /// The newest map that this server has seen, voter or not.
    pub fn last_map(&self) -> io::Result<Option<ClusterMap>> {
        LAST_MAP.read(&self.0.join(LAST_MAP_FILE))
    }

    pub fn remove_last_map(&self) -> io::Result<()> {
        fs::remove_file(self.0.join(LAST_MAP_FILE))
    }

    pub fn save_last_map(&self, map: &ClusterMap) -> io::Result<()> {
        let draft = self.0.join("last-map.draft");
        self.with_room(|| {
            let mut file = File::create(&draft)?;
            file.write_all(&LAST_MAP.encode(map))?;
            file.sync_data()
        })?;
        rename_durably(&draft, &self.0.join(LAST_MAP_FILE))
    }
}
