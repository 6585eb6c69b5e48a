//! The metadata folder's layout, and what its files have in common.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crc_fast::{CrcAlgorithm, Digest};
use nix::fcntl::{FallocateFlags, fallocate};
use ringfs_common::ids::{ERA_SHIFT, Epoch, Term};
use ringfs_common::map::ClusterMap;
use ringfs_common::rpc::{decode, encode};
use serde::{Deserialize, Serialize};

use super::raft::log::Log;
use super::rows::Database;

pub const NAMESPACE_FILE: &str = "namespace.redb";
const LAST_MAP_FILE: &str = "last-map";
const LAST_MAP: Format = Format { name: "stored map", magic: *b"ringfsMP", version: 1 };
/// The least that redb is asked to cache, for work that touches each page once.
pub const SMALL_CACHE_BYTES: usize = 8 << 20;

/// Rises with each recovery. It is the upper half of every term and epoch, so whatever a recovered cluster
/// says outranks whatever the one before it said.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Era(pub u32);

impl Era {
    pub fn of(epoch: Epoch) -> Self {
        Self((epoch.0 >> ERA_SHIFT) as u32)
    }

    /// The lowest term, epoch or generation of this era.
    pub fn first_count(self) -> u64 {
        u64::from(self.0) << ERA_SHIFT
    }

    pub fn first_term(self) -> Term {
        Term(self.first_count())
    }
}

/// How a file of ours begins.
pub struct Format {
    pub name: &'static str,
    pub magic: [u8; 8],
    pub version: u32,
}

impl Format {
    pub fn header(&self) -> Vec<u8> {
        [&self.magic[..], &self.version.to_le_bytes()].concat()
    }

    /// What follows the header.
    pub fn check<'a>(&self, bytes: &'a [u8]) -> io::Result<&'a [u8]> {
        let rest = bytes.strip_prefix(&self.magic).and_then(<[u8]>::split_first_chunk);
        let (version, rest) = rest.ok_or_else(|| damaged(format!("not a ringfs {}", self.name)))?;
        check_version(self.name, u32::from_le_bytes(*version), self.version)?;
        Ok(rest)
    }
}

pub fn check_version(name: &str, found: u32, known: u32) -> io::Result<()> {
    if found == known {
        return Ok(());
    }
    let message = format!("the {name} has format version {found}, and this build reads {known}");
    Err(io::Error::new(io::ErrorKind::Unsupported, message))
}

pub fn damaged(what: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what.into())
}

pub fn checksum(parts: &[&[u8]]) -> [u8; 4] {
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    parts.iter().for_each(|part| digest.update(part));
    (digest.finalize() as u32).to_le_bytes()
}

/// Sets disk space aside if there is any. Without it, writes merely depend on what is free then.
pub fn reserve(file: &File, bytes: u64) {
    let _ = fallocate(file, FallocateFlags::FALLOC_FL_KEEP_SIZE, 0, bytes as i64);
}

pub fn rename_durably(from: &Path, to: &Path) -> io::Result<()> {
    fs::rename(from, to)?;
    sync_parent(to)
}

fn sync_parent(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    File::open(parent.unwrap_or(Path::new(".")))?.sync_all()
}

/// The entries of `folder` that are named `prefix` and a number, lowest first.
pub fn numbered(folder: &Path, prefix: &str) -> io::Result<Vec<(u64, PathBuf)>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        let number = path.file_name().and_then(|name| name.to_str()?.strip_prefix(prefix));
        if let Some(number) = number.and_then(|number| number.parse().ok()) {
            found.push((number, path));
        }
    }
    found.sort();
    Ok(found)
}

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
