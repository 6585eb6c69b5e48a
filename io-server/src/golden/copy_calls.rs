//! Calls about former members, and about the blocks that are set aside.

use ringfs_common::cluster::ids::{ChangeCount, Generation};
use ringfs_common::cluster::map::{DiskCount, FormerMember, MissedBlocks, Volume};
use ringfs_common::wire::copies::*;
use ringfs_common::wire::namespace::Ownership;
use ringfs_common::wire::room::*;
use ringfs_common::wire::salvage::*;
use ringfs_golden::Golden;

use super::CallCases;
use super::samples::*;

pub const DISK_COUNT: DiskCount = DiskCount { restores: 145, changes: ChangeCount(146) };
pub const VOLUME: Volume = Volume { id: 1 << 62, total_bytes: 1 << 44 };

/// Its bytes also freeze which bit stands for a block.
pub fn former_member() -> FormerMember {
    let mut missed = MissedBlocks::default();
    missed.insert(KEY);
    FormerMember { server: SERVER, disk: DISK, missed, was_last: true }
}

pub fn cases(golden: &mut Golden) {
    let (key, chain, epoch, ino) = (KEY, CHAIN, EPOCH, INO);
    golden.call("record-missed", RecordMissed { blocks: vec![(key, epoch)] }, vec![true]);
    golden.call("get-former-members", GetFormerMembers { chain }, vec![former_member()]);
    golden.call("adopt", Adopt { key, epoch }, ());
    golden.call(
        "keep-copy",
        KeepCopy { key, reason: SetAsideReason::Freed, truncated_in: Some(GENERATION) },
        (),
    );
    let missed = former_member().missed;
    golden.call(
        "set-aside-missed",
        SetAsideMissed { chain, epoch, missed, incarnation: INCARNATION },
        (),
    );

    golden.call("claim-room", ClaimRoom { key, bytes: 1 << 20 }, ());
    golden.call("free-former", FreeFormer { key, epoch, generation: Generation(147) }, ());
    golden.call(
        "stop-move",
        StopMove { epoch, ino, from: key.class, generation: Generation(148) },
        (),
    );
    golden.call("replace-joining", ReplaceJoining { chains: vec![(chain, epoch, SERVER)] }, ());
    golden.call("get-volumes", GetVolumes, [(SERVER, VOLUME)].into());

    let reason = SetAsideReason::Doubtful;
    let file = SetAsideFile { ino, owner: Ownership::Nobody, reason, blocks: 141, at_seconds: 142 };
    golden.call("list-set-aside", ListSetAside { from: ino }, vec![file]);
    let block = SetAsideBlock { index: key.index, stamp: STAMP, reason };
    let list = ListSetAsideBlocks { ino, after: Some(block) };
    golden.call("list-set-aside-blocks", list, vec![block]);
    golden.call("read-set-aside", ReadSetAside { ino, block }, vec![143]);
    golden.call("discard-set-aside", DiscardSetAside { ino }, 144);
}
