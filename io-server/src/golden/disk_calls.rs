//! Calls about the disks of one server.

use ringfs_common::cluster::ids::{ChangeCount, DiskId};
use ringfs_common::cluster::map::{DiskCounts, GiveUp};
use ringfs_common::wire::cluster::Space;
use ringfs_common::wire::disks::*;
use ringfs_golden::Golden;

use super::CallCases;
use super::samples::*;

pub fn disk_counts() -> DiskCounts {
    vec![(DISK, Some(ChangeCount(161))), (DiskId(162), None)]
}

pub fn cases(golden: &mut Golden) {
    use DiskState::*;
    let status = |state| DiskStatus {
        path: "/srv/disk".into(),
        state,
        has_metadata: true,
        space: Space {
            volume: 163,
            total_bytes: 164,
            free_bytes: 165,
            stored_bytes: 166,
            blocks: 167,
        },
        requests: 168,
        defragmented_bytes: 169,
    };
    golden.call("get-disks", GetDisks, [Up, Draining, Drained, Failed, Missing].map(status).into());
    for (name, action, reply) in [
        ("drain", DiskAction::Drain, Ok(())),
        ("add", DiskAction::Add, Err("why".into())),
        ("remove", DiskAction::Remove(GiveUp::AcceptLoss), Ok(())),
    ] {
        let change = ChangeDisk { path: "/srv/disk".into(), action };
        golden.call(&format!("change-disk/{name}"), change, reply);
    }
    let give_up = vec![(CHAIN, GiveUp::IfServed)];
    let report = ReportAbsent { incarnation: INCARNATION, chains: [CHAIN].into(), give_up };
    golden.call("report-absent", report, (EPOCH, vec![CHAIN]));
}
