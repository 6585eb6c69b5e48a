//! What the metadata needs to start.

use std::path::PathBuf;

use ringfs_common::cluster::ids::{DiskId, ServerId};
use ringfs_common::cluster::map::ClusterMap;

#[derive(Clone)]
pub struct Settings {
    pub me: ServerId,
    pub disk: DiskId,
    /// Made if it is missing. Nothing else may write in it.
    pub folder: PathBuf,
    /// The map to bootstrap from, on the servers that the cluster was made with.
    pub founding_map: Option<ClusterMap>,
    /// For pages of the namespace's database.
    pub cache_bytes: usize,
}
