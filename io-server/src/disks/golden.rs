//! The table of disks.

use ringfs_common::cluster::ids::{ChangeCount, DiskId};
use ringfs_common::cluster::map::GiveUp;
use ringfs_common::cluster::placement::ChainId;
use ringfs_golden::{Golden, assert_same};

use super::table::{Entry, Plan, Table};
use crate::golden::samples::{CHAIN, DEPTH};

#[test]
fn the_table_of_disks_keeps_its_bytes() {
    let plans =
        [Plan::Use, Plan::Drain, Plan::Remove(GiveUp::IfServed), Plan::Remove(GiveUp::AcceptLoss)];
    let entry = |plan| Entry { path: "/srv/disk".into(), plan };
    let table = Table {
        restores: 201,
        changes: ChangeCount(202),
        version: 203,
        disks: (1 << 40..).map(DiskId).zip(plans.map(entry)).collect(),
        home: DiskId(204),
        namespace_on: DiskId(208),
        metadata: Some((DiskId(205), "/srv/fast".into())),
        chains: [
            (CHAIN, vec![DiskId(206), DiskId(207)]),
            (ChainId { class: DEPTH, ..CHAIN }, vec![DiskId(209)]),
        ]
        .into(),
    };
    let (mut golden, folder) = (Golden::open("disks"), tempfile::tempdir().unwrap());
    table.write(folder.path()).unwrap();
    golden.bytes("table", &std::fs::read(folder.path().join("disks")).unwrap());
    golden.cover(&table);
    assert_same(&Table::read(folder.path()).unwrap().unwrap(), &table);
    golden.finish();
}
