//! Reads the namespaces that a stopped server's folder holds, those of former eras too.

use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;
use std::{fs, io};

use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::Timestamp;
use ringfs_common::wire::origin::BootstrapId;

use super::file::{Draft, Label};
use crate::data_folder::Owner;
use crate::metadata::activity::last_log_write;
use crate::metadata::disk::{NAMESPACE_FILE, SMALL_CACHE_BYTES, numbered};
use crate::metadata::folder::Folder;
use crate::metadata::namespace::Namespace;
use crate::metadata::pending::is_pending;
use crate::metadata::raft::log::Log;
use crate::metadata::recovery::replay;
use crate::metadata::rows::Database;

/// Writes the namespace that a recovery has replaced to a new backup file: that of `era`, or else of
/// the latest former era that has one. Returns that era's folder.
pub fn export(
    metadata: &Path,
    owner: &Owner,
    era: Option<u32>,
    path: &Path,
) -> io::Result<PathBuf> {
    let eras = numbered(metadata, "era-")?;
    let has_run = |era: &Path| matches!((root_of(era), is_pending(era)), (Ok(Some(_)), Ok(false)));
    let found = match era {
        Some(era) => eras.iter().find(|(number, _)| *number == u64::from(era)),
        None => eras.iter().rev().skip(1).find(|(_, era)| has_run(era)),
    };
    let Some((_, era)) = found else {
        return Err(io::Error::other("this server holds no such namespace: try another voter"));
    };
    if root_of(era)?.is_none() {
        return Err(io::Error::other("this server was no voter in that era: try another"));
    }
    let since = last_log_write(era).duration_since(UNIX_EPOCH).unwrap_or_default();
    let made = Timestamp { seconds: since.as_secs() as i64, nanoseconds: 0 };
    let scratch = metadata.join("export");
    // An export that was interrupted may have left it.
    let _ = fs::remove_dir_all(&scratch);
    fs::create_dir(&scratch)?;
    let write = || {
        let mut draft = Draft::create(path, owner.cluster)?;
        Database::create(&scratch.join(NAMESPACE_FILE), SMALL_CACHE_BYTES)?;
        let mut namespace = replay(era, &scratch)?;
        namespace.save()?;
        draft.add_image(namespace.saved(), &Label { made, server: owner.name.clone() }, |_| {
            Ok(())
        })?;
        draft.publish()
    };
    let written = write();
    fs::remove_dir_all(&scratch)?;
    written.map(|_| era.clone())
}

/// From the latest namespace that can be read.
pub(super) fn stored_bootstrap(folder: &Folder) -> Option<BootstrapId> {
    numbered(&folder.0, "era-").ok()?.iter().rev().find_map(|(_, era)| root_of(era).ok()?)
}

fn root_of(era: &Path) -> io::Result<Option<BootstrapId>> {
    let image = Database::open(&era.join(NAMESPACE_FILE), SMALL_CACHE_BYTES)?;
    let mut namespace = Namespace::load(image)?;
    if namespace.attr(Ino::ROOT)?.is_none() {
        // Before the first checkpoint, the root is among the log's first entries.
        let applied = namespace.header().applied;
        for entry in Log::read(era)?.entries.into_iter().filter(|e| Some(e.position) > applied) {
            namespace.apply(entry)?;
            if namespace.attr(Ino::ROOT)?.is_some() {
                break;
            }
        }
    }
    Ok(namespace.attr(Ino::ROOT)?.map(|root| BootstrapId::of_root(root.btime)))
}
