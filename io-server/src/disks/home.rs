//! Chooses the home when a server starts, and brings the namespace and its own files there.

use std::collections::BTreeMap;

use ringfs_common::cluster::ids::DiskId;

use super::opening::refusal;
use super::relocate::{merge, relocate, retire};
use super::set::Member;
use super::table::{Plan, Table};
use crate::data_folder::{DataFolder, FolderError};
use crate::metadata::has_namespace;
use crate::server::ServerError;

/// `order` is that of the command line. It may be cut short at any step.
pub(super) fn settle_home(
    table: &mut Table,
    order: &[DiskId],
    members: &BTreeMap<DiskId, Member>,
    metadata: Option<&DataFolder>,
    store_table: impl Fn(&Table) -> Result<(), FolderError>,
) -> Result<(), ServerError> {
    let folder = |disk: &DiskId| members.get(disk).map(|member| &*member.folder);
    let trusted =
        metadata.into_iter().chain(folder(&table.home)).chain(folder(&table.namespace_on));
    let holder = trusted.into_iter().find(|it| has_namespace(&it.metadata()));
    // Any other lacks votes and entries that this server has given since.
    for other in order.iter().filter_map(folder) {
        if holder.is_none_or(|holder| holder.member() != other.member()) {
            retire(&other.metadata()).map_err(|error| refusal(other.path(), error))?;
        }
    }

    let on_disk = holder.map(DataFolder::member).filter(|disk| members.contains_key(disk));
    let candidates =
        Vec::from_iter(on_disk.iter().chain([&table.home]).chain(order).filter_map(folder));
    let stays = candidates.iter().find(|it| table.plan(it.member()) == Some(Plan::Use));
    let home = *stays.unwrap_or(&candidates[0]);
    let namespace_on = on_disk.unwrap_or(table.namespace_on);
    if (table.home, table.namespace_on) != (home.member(), namespace_on) {
        (table.home, table.namespace_on) = (home.member(), namespace_on);
        table.version += 1;
        store_table(table)?;
    }

    let target = metadata.unwrap_or(home);
    if let Some(holder) = holder.filter(|holder| holder.member() != target.member()) {
        let moved = relocate(&holder.metadata(), &target.metadata());
        moved.map_err(|error| refusal(target.path(), error))?;
    }
    // A disk that was away may have been the home.
    for other in order.iter().filter_map(folder).filter(|it| it.member() != home.member()) {
        for name in DataFolder::OWN_FILES {
            let path = other.path().join(name);
            if let Err(error) = merge(&path, &home.path().join(name)) {
                log::error!("{path:?} stays where it is, and is not used: {error}");
            }
        }
    }
    Ok(())
}
