//! A backup of the namespace and the map, as they were at one moment. It holds no file data.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use ringfs_common::cluster::ids::{Ino, ServerId};
use ringfs_common::net::client::ClusterClient;
use ringfs_common::wire::Error;
use ringfs_common::wire::namespace::ListXattrs;
use ringfs_common::wire::rpc::{MAX_PAYLOAD_BYTES, decode};
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use super::disk::{Format, checksum, damaged, rename_durably};
use super::rows::Row;

const FORMAT: Format = Format { name: "metadata backup", magic: *b"ringfsBK", version: 1 };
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
    let draft = path.with_file_name(format!(".ringfs-backup-{}", rand::random::<u64>()));
    let mut attempts = 1..=ATTEMPTS;
    loop {
        let result = attempt(cluster, cluster_id, &draft, path).await;
        let _ = fs::remove_file(&draft);
        match result {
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
    draft: &Path,
    path: &Path,
) -> Result<u64, BackupError> {
    let failed = |error| BackupError::File(path.into(), error);
    let file = File::options().write(true).create_new(true).mode(0o600).open(draft);
    let mut file = file.map_err(failed)?;
    file.write_all(&[&FORMAT.header()[..], &cluster_id.to_le_bytes()].concat()).map_err(failed)?;
    let leader = find_leader(cluster).await?;
    let mut call = Backup { id: rand::random(), after: Bytes::new() };
    let mut sum = [0; 4];
    loop {
        let reply =
            timeout(PAGE_LIMIT, cluster.network().call_with(leader, &call, Bytes::new())).await;
        let (true, page) = reply.map_err(|_| Error::Unreachable)?? else {
            return Err(Error::NotReady.into());
        };
        // Each checksum covers the one before, so that no page can go missing unnoticed.
        sum = checksum(&[&sum, &page]);
        let length = (page.len() as u32).to_le_bytes();
        file.write_all(&[&length, &sum, &page[..]].concat()).map_err(failed)?;
        let Some((last, _)) = decode::<Vec<Row>>(&page)?.pop() else { break };
        call.after = last;
    }
    file.sync_all().and_then(|()| rename_durably(draft, path)).map_err(failed)?;
    Ok(file.metadata().map_err(failed)?.len())
}

async fn find_leader(cluster: &ClusterClient) -> Result<ServerId, Error> {
    // Any call that only a leader answers makes the cluster client find it.
    let call = ListXattrs { ino: Ino::ROOT };
    let reply = timeout(PAGE_LIMIT / ATTEMPTS as u32, cluster.call_leader(&call)).await;
    drop(reply.map_err(|_| Error::Unreachable)??);
    Ok(cluster.leader().ok_or(Error::Unreachable)?.server)
}

/// Passes each page to `visit`, and fails unless the file is a whole backup of this cluster.
pub(super) fn read(
    path: &Path,
    cluster_id: u64,
    mut visit: impl FnMut(&[Row]) -> io::Result<()>,
) -> io::Result<()> {
    let mut file = File::open(path)?;
    let mut next = |length: usize| {
        let mut bytes = Vec::new();
        (&mut file).take(length as u64).read_to_end(&mut bytes).map(|_| bytes)
    };
    if FORMAT.check(&next(FORMAT.header().len() + size_of::<u64>())?)? != cluster_id.to_le_bytes() {
        return Err(io::Error::other("the backup is of another cluster"));
    }
    let mut sum = [0; 4];
    loop {
        let [l0, l1, l2, l3, stored @ ..] =
            <[u8; 8]>::try_from(next(8)?).map_err(|_| damaged("the backup is cut short"))?;
        let page = next(MAX_PAYLOAD_BYTES.min(u32::from_le_bytes([l0, l1, l2, l3]) as usize))?;
        sum = checksum(&[&sum, &page]);
        let rows = decode::<Vec<Row>>(&page).ok().filter(|_| sum == stored);
        let rows = rows.ok_or_else(|| damaged("the backup is cut short, or fails its checksum"))?;
        if rows.is_empty() {
            return Ok(());
        }
        visit(&rows)?;
    }
}
