//! Calls about voters, damage and affected files.

use ringfs_common::cluster::ids::BlockIndex;
use ringfs_common::wire::address::GetAddresses;
use ringfs_common::wire::health::*;
use ringfs_common::wire::inode::Timestamp;
use ringfs_golden::Golden;

use super::CallCases;
use super::samples::*;

pub fn cases(golden: &mut Golden) {
    let view = VoterView {
        voters: servers([1, 2, 3]),
        votes: true,
        last_entry: (TERM, 141),
        has_leader: false,
        lagging: servers([2]),
    };
    golden.call("get-voters", GetVoters, view);
    golden.call("get-addresses", GetAddresses, vec![(SERVER, "host:7400".into())]);
    let damage = KnownDamage {
        copies: vec![KEY],
        missing: vec![KEY, KEY],
        checked_losses: vec![CHAIN],
        last_scrub: Some(Timestamp { seconds: 1 << 35, nanoseconds: 142 }),
    };
    golden.call("get-damage", GetDamage, damage);
    let from = FilePosition { ino: INO, block: BlockIndex(143) };
    let file = FileBlocks { attr: attr(), path: "/a".into(), blocks: vec![144..145, 146..147] };
    let found = FoundFiles { files: vec![file], next: Some(from) };
    golden.call("find-files", FindFiles { from, chains: [CHAIN].into() }, found);
    golden.call("find-missing", FindMissing { blocks: vec![KEY, KEY] }, vec![KEY]);
    golden.call("report-lost", ReportLost { key: KEY }, ());
}
