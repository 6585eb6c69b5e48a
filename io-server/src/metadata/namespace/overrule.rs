//! What is left of the copy records when one server's history overrules that of all others.

use std::io;
use std::sync::Arc;

use ringfs_common::cluster::ids::DiskId;
use ringfs_common::cluster::map::CopyRecords;

use super::Namespace;

impl Namespace {
    /// Makes `disk` the only former member, where `records` have it as one. The history ends with
    /// this namespace, so they tell all that the disk has missed.
    pub fn keep_former_member(&mut self, records: &CopyRecords, disk: DiskId) -> io::Result<()> {
        let mut kept = records.former_members.clone();
        kept.retain(|_, formers| {
            formers.retain(|former| former.disk == disk);
            !formers.is_empty()
        });
        Arc::make_mut(&mut self.records.now).former_members = kept;
        self.save()
    }
}
