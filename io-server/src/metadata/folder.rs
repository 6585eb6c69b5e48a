//! The metadata folder's layout: one folder for each era, and the last map.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::wire::rpc::{decode, encode};

use super::disk::{
    Format, NAMESPACE_FILE, SMALL_CACHE_BYTES, checksum, damaged, numbered, rename_durably,
    sync_parent,
};
use super::era::Era;
use super::raft::log::Log;
use super::rows::Database;

const LAST_MAP_FILE: &str = "last-map";
const LAST_MAP: Format = Format { name: "stored map", magic: *b"ringfsMP", version: 1 };

#[derive(Clone)]
pub struct Folder(pub PathBuf);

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

    /// The newest map that this server has seen, voter or not.
    pub fn last_map(&self) -> io::Result<Option<ClusterMap>> {
        let bytes = match fs::read(self.0.join(LAST_MAP_FILE)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            bytes => bytes?,
        };
        let map = LAST_MAP.check(&bytes)?.split_first_chunk();
        let map = map.filter(|(sum, map)| **sum == checksum(&[map]));
        let map = map.and_then(|(_, map)| decode(map).ok());
        map.map(Some).ok_or_else(|| damaged(format!("{LAST_MAP_FILE} fails its checksum")))
    }

    pub fn remove_last_map(&self) -> io::Result<()> {
        fs::remove_file(self.0.join(LAST_MAP_FILE))
    }

    pub fn save_last_map(&self, map: &ClusterMap) -> io::Result<()> {
        let map = encode(map);
        let draft = self.0.join("last-map.draft");
        let mut file = File::create(&draft)?;
        file.write_all(&[&LAST_MAP.header(), &checksum(&[&map])[..], &map].concat())?;
        file.sync_data()?;
        rename_durably(&draft, &self.0.join(LAST_MAP_FILE))
    }
}
