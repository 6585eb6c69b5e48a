//! Checks a backup without a cluster, and says what it is of.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;

use ringfs_common::cluster::ids::DiskId;
use ringfs_common::cluster::level::Level;
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::config::ClusterId;
use ringfs_common::wire::inode::Timestamp;
use ringfs_common::wire::origin::{BootstrapId, Origin};

use super::export::stored_bootstrap;
use super::file::{Label, Reader, without_label};
use crate::data_folder::DataFolder;
use crate::metadata::disk::damaged;
use crate::metadata::folder::Folder;
use crate::metadata::namespace::Audit;
use crate::metadata::recovery::RecoveryError;

#[derive(Debug)]
#[non_exhaustive]
pub struct Summary {
    pub cluster: ClusterId,
    pub bootstrap: BootstrapId,
    /// When, and from which server's copy. A backup that a 0.1.0 leader served does not say.
    pub made: Option<(Timestamp, String)>,
    /// The latest ctime, by the clock of the client that set it.
    pub last_change: Timestamp,
    pub level: Level,
    /// Of the last log entry in it, as is `index`.
    pub term: u64,
    pub index: u64,
    pub inodes: u64,
    pub files: u64,
    /// The sum of the files' sizes.
    pub file_bytes: u64,
    pub servers: Vec<String>,
    disks: BTreeSet<DiskId>,
    /// How its tables contradict one another, if they do.
    inconsistency: Option<&'static str>,
}

/// Reads it once, in little memory, and writes nothing.
pub fn verify(path: &Path) -> io::Result<Summary> {
    let summary = summarise(path)?;
    match summary.inconsistency {
        Some(what) => Err(damaged(format!("the backup is inconsistent: {what}"))),
        None => Ok(summary),
    }
}

fn summarise(path: &Path) -> io::Result<Summary> {
    let (mut reader, mut audit, mut label) = (Reader::open(path)?, Audit::default(), None);
    while let Some(rows) = reader.next_page()? {
        label = label.or_else(|| Label::of(&rows));
        without_label(&rows).iter().try_for_each(|row| audit.add(row))?;
    }
    let found = audit.finish()?;
    Ok(Summary {
        cluster: ClusterId(reader.cluster_id),
        bootstrap: BootstrapId::of_root(found.root_birth),
        made: label.map(|Label { made, server }| (made, server)),
        last_change: found.totals.last_change,
        level: found.level,
        term: found.applied.term.0,
        index: found.applied.index,
        inodes: found.totals.inodes,
        files: found.totals.files,
        file_bytes: found.totals.file_bytes,
        servers: found.map.servers.values().map(|server| server.spec.name.clone()).collect(),
        disks: disks(&found.map),
        inconsistency: found.inconsistency,
    })
}

fn disks(map: &ClusterMap) -> BTreeSet<DiskId> {
    map.servers.values().filter_map(|server| server.disk).collect()
}

/// Refuses a backup of another bootstrap than the folder's: its inode numbers would name other
/// files' blocks. One that is merely inconsistent may be all that is left, and passes.
pub fn check_restorable(path: &Path, cluster: u64, data: &DataFolder) -> Result<(), RecoveryError> {
    let refuse = |error| RecoveryError::Backup(path.into(), error);
    let backup = summarise(path).map_err(refuse)?;
    if backup.cluster.0 != cluster {
        return Err(refuse(io::Error::other("the backup is of another cluster")));
    }
    let folder = Folder(data.metadata());
    let id = data.bootstrap().map(|bootstrap| bootstrap.id).or_else(|| stored_bootstrap(&folder));
    let fits = id.map_or_else(
        || {
            let known = folder.last_map().ok().flatten().as_ref().map(disks).unwrap_or_default();
            known.is_empty() || !known.is_disjoint(&backup.disks)
        },
        |id| id == backup.bootstrap,
    );
    if !fits {
        return Err(refuse(io::Error::other(format!(
            "the backup is of {}, and this folder of {}: restore it on a folder of its own first \
             start, or on a new empty one",
            Origin::Named(backup.bootstrap),
            id.map_or(Origin::Unnamed, Origin::Named)
        ))));
    }
    if let Some(what) = backup.inconsistency {
        log::warn!("the backup is inconsistent, so prefer another if you have one: {what}");
    }
    Ok(())
}
