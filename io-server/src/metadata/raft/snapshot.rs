//! A snapshot on its way in. It grows in a file of its own, which then takes the namespace's place.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::messages::WireVote;
use crate::metadata::disk::{SMALL_CACHE_BYTES, numbered};
use crate::metadata::rows::{Database, Image, Row};

const PREFIX: &str = "incoming-";

/// Either side gives up a transfer that has taken no page for this long. A page shares its
/// connection with file data, and is flushed before the reply.
pub const STALL_LIMIT: Duration = Duration::from_secs(if cfg!(test) { 6 } else { 30 });

/// The latest transfer to this node.
pub struct Transfer {
    pub id: u64,
    /// The last one that was taken, and when.
    pub page: u64,
    pub taken: Instant,
    pub state: TransferState,
}

pub enum TransferState {
    Receiving(Incoming),
    /// With the answer to the last page.
    Installed(WireVote),
}

pub enum SnapshotData {
    Local(Arc<Image>),
    Received(Incoming),
}

impl SnapshotData {
    pub fn image(&self) -> &Arc<Image> {
        match self {
            Self::Local(image) => image,
            Self::Received(incoming) => incoming.image(),
        }
    }

    /// A file that can be renamed to `target`.
    pub fn into_file(self, target: &Path) -> io::Result<Incoming> {
        match self {
            Self::Received(incoming) => Ok(incoming),
            Self::Local(image) => {
                let folder = target.parent().expect("the namespace lies in a folder");
                let mut copy = Incoming::create(folder, SMALL_CACHE_BYTES)?;
                copy.image = image.copy_to(copy.image.database())?;
                Ok(copy)
            }
        }
    }
}

pub struct Incoming {
    path: PathBuf,
    image: Arc<Image>,
}

impl Incoming {
    pub fn create(folder: &Path, cache_bytes: usize) -> io::Result<Self> {
        let path = folder.join(format!("{PREFIX}{}", rand::random::<u64>()));
        let image = Database::create(&path, cache_bytes);
        Ok(Self { image: image.inspect_err(|_| drop(std::fs::remove_file(&path)))?, path })
    }

    /// Removes what a crash left behind.
    pub fn discard_all(folder: &Path) -> io::Result<()> {
        numbered(folder, PREFIX)?.into_iter().try_for_each(|(_, path)| std::fs::remove_file(path))
    }

    pub fn add(&mut self, rows: &[Row]) -> io::Result<()> {
        self.image = self.image.database().add(rows)?;
        Ok(())
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn image(&self) -> &Arc<Image> {
        &self.image
    }
}

impl Drop for Incoming {
    /// Finds nothing to remove if the snapshot was installed.
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.path);
    }
}
