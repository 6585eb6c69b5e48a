//! A backup of the namespace and the map, as they were at one moment. It holds no file data.

mod export;
mod file;
mod folder;
mod schedule;
mod verify;

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use ringfs_common::cluster::ids::{Ino, ServerId};
use ringfs_common::net::client::ClusterClient;
use ringfs_common::wire::Error;
use ringfs_common::wire::namespace::ListXattrs;
use ringfs_common::wire::rpc::decode;
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

pub use self::export::export;
use self::file::Draft;
pub(super) use self::file::{Label, read, without_label};
pub(crate) use self::schedule::ScheduledBackups;
pub use self::verify::{Summary, check_restorable, verify};
use super::rows::Row;

/// For one page. The first includes a checkpoint, and an election may come between.
const PAGE_LIMIT: Duration = Duration::from_secs(30);
/// A change of leader starts the backup again. More than this many means a cluster in trouble.
const ATTEMPTS: usize = 5;
const ATTEMPT_PAUSE: Duration = Duration::from_millis(200);

/// Asks for the rows after a key; with an empty key, it starts a backup. The payload holds the rows,
/// and none at the end. The reply is `false` if this leader does not know the backup.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Backup {
    pub id: u64,
    pub after: Bytes,
}

ringfs_common::calls! {
    Backup => bool;
}

#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    #[error("{0:?} exists already: give a new name")]
    Exists(PathBuf),
    #[error("cannot write {0:?}: {1}")]
    File(PathBuf, io::Error),
    #[error("cannot fetch the namespace: {0}; see `ringfs status`")]
    Cluster(#[from] Error),
}

/// Writes a backup to a new file, which appears whole or not at all, and returns its length.
pub async fn save(
    cluster: &ClusterClient,
    cluster_id: u64,
    path: &Path,
) -> Result<u64, BackupError> {
    if path.symlink_metadata().is_ok() {
        return Err(BackupError::Exists(path.into()));
    }
    let mut attempts = 1..=ATTEMPTS;
    loop {
        match attempt(cluster, cluster_id, path).await {
            Err(BackupError::Cluster(error))
                if error.is_transient() && attempts.next() < Some(ATTEMPTS) => {}
            result => return result,
        }
        sleep(ATTEMPT_PAUSE).await;
    }
}

async fn attempt(
    cluster: &ClusterClient,
    cluster_id: u64,
    path: &Path,
) -> Result<u64, BackupError> {
    let failed = |error: io::Error| match error.kind() {
        io::ErrorKind::AlreadyExists => BackupError::Exists(path.into()),
        _ => BackupError::File(path.into(), error),
    };
    let mut draft = Draft::create(path, cluster_id).map_err(failed)?;
    let leader = find_leader(cluster).await?;
    let mut call = Backup { id: rand::random(), after: Bytes::new() };
    loop {
        let reply =
            timeout(PAGE_LIMIT, cluster.network().call_with(leader, &call, Bytes::new())).await;
        let (true, page) = reply.map_err(|_| Error::Unreachable)?? else {
            return Err(Error::NotReady.into());
        };
        draft.add_page(&page).map_err(failed)?;
        let Some((last, _)) = decode::<Vec<Row>>(&page)?.pop() else { break };
        call.after = last;
    }
    draft.publish().map_err(failed)
}

async fn find_leader(cluster: &ClusterClient) -> Result<ServerId, Error> {
    // Any call that only a leader answers makes the cluster client find it.
    let call = ListXattrs { ino: Ino::ROOT };
    let reply = timeout(PAGE_LIMIT / ATTEMPTS as u32, cluster.call_leader(&call)).await;
    drop(reply.map_err(|_| Error::Unreachable)??);
    Ok(cluster.leader().ok_or(Error::Unreachable)?.server)
}
