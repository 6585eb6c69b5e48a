//! Which classes and depths have files.

use std::collections::BTreeMap;

use crate::cluster::layout::USUAL_DEPTH;
use crate::cluster::placement::Class;
use crate::wire::cluster::Status;

pub fn has_files(status: &Status, class: Class) -> bool {
    status.files.get(&class).is_some_and(|&files| files > 0)
}

/// The number of files at each depth in use. A reliability target counts as its least depth.
pub fn files_by_depth(status: &Status) -> BTreeMap<u16, u64> {
    let mut depths = BTreeMap::new();
    for (class, &files) in status.files.iter().filter(|&(_, &files)| files > 0) {
        *depths.entry(class.min_copies()).or_default() += files;
    }
    depths
}

/// The depth that most files have.
pub fn main_depth(status: &Status) -> u16 {
    let most = files_by_depth(status).into_iter().max_by_key(|&(_, files)| files);
    most.map_or(USUAL_DEPTH, |(depth, _)| depth)
}
