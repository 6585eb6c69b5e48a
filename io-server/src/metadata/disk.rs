//! What the metadata's files have in common: headers, checksums and durable renames.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crc_fast::{CrcAlgorithm, Digest};
use nix::errno::Errno;
use nix::sys::statvfs::statvfs;
use ringfs_common::wire::rpc::{decode, encode};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub const NAMESPACE_FILE: &str = "namespace.redb";
/// The least that redb is asked to cache, for work that touches each page once.
pub const SMALL_CACHE_BYTES: usize = 8 << 20;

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

    /// A whole file of one value: the header, a checksum and the value.
    pub fn encode(&self, value: &impl Serialize) -> Vec<u8> {
        let value = encode(value);
        [&self.header(), &checksum(&[&value])[..], &value].concat()
    }

    /// `None` if there is no such file.
    pub fn read<T: DeserializeOwned>(&self, path: &Path) -> io::Result<Option<T>> {
        let bytes = match fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            bytes => bytes.map_err(unreadable)?,
        };
        let value = self.check(&bytes).map_err(unknown_version_is_damage)?.split_first_chunk();
        let value = value.filter(|(sum, value)| **sum == checksum(&[value]));
        let value = value.and_then(|(_, value)| decode(value).ok());
        value.map(Some).ok_or_else(|| damaged(format!("the {} fails its checksum", self.name)))
    }
}

/// Waits until the disk has taken the file's dirty pages, which does not make them durable. An error
/// is not reported again by a later flush.
pub fn write_back(file: &File) -> io::Result<()> {
    let flags = libc::SYNC_FILE_RANGE_WRITE | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    // SAFETY: it takes no pointer, and the descriptor is open.
    match Errno::result(unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, flags) }) {
        Ok(_) | Err(Errno::ENOSYS) => Ok(()),
        Err(error) => Err(error.into()),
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

/// Whether stored data is wrong or missing, on a disk that may well work.
pub fn is_damage(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidData, NotFound, UnexpectedEof};
    matches!(error.kind(), InvalidData | NotFound | UnexpectedEof)
}

pub fn is_full(error: &io::Error) -> bool {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge)
}

/// The filesystem's size, and what is free of it.
pub fn space(path: &Path) -> io::Result<(u64, u64)> {
    let stats = statvfs(path)?;
    Ok((stats.blocks() * stats.fragment_size(), stats.blocks_available() * stats.fragment_size()))
}

/// What a file takes on the disk, or 0 if it is gone.
pub fn allocated_bytes(path: &Path) -> u64 {
    fs::metadata(path).map_or(0, |file| file.blocks() * 512)
}

/// For the error of a read. A bad sector is damage: a disk that has failed fails its writes too.
pub fn unreadable(error: io::Error) -> io::Error {
    if error.raw_os_error() == Some(libc::EIO) { damaged(error.to_string()) } else { error }
}

/// For a version that no checksum covers. A later release raises the data folder's level before it
/// writes a new one, and this build would then not have opened the folder.
pub fn unknown_version_is_damage(error: io::Error) -> io::Error {
    if error.kind() == io::ErrorKind::Unsupported { damaged(error.to_string()) } else { error }
}

pub fn checksum(parts: &[&[u8]]) -> [u8; 4] {
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    parts.iter().for_each(|part| digest.update(part));
    (digest.finalize() as u32).to_le_bytes()
}

pub fn rename_durably(from: &Path, to: &Path) -> io::Result<()> {
    fs::rename(from, to)?;
    sync_parent(to)
}

pub fn sync_parent(path: &Path) -> io::Result<()> {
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
