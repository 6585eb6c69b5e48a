//! Values that several cases use. They are frozen with the cases: a new case gets new values.

use ringfs_common::cluster::ids::*;
use ringfs_common::cluster::layout::Layout;
use ringfs_common::cluster::map::*;
use ringfs_common::cluster::placement::*;
use ringfs_common::wire::block::{BlockState, PageSum, Stamp, WriteId};
use ringfs_common::wire::inode::{Attr, Kind, Name, Timestamp};
use ringfs_common::wire::namespace::{HeldLock, LockKind, LockOwner};
use ringfs_common::wire::scrub::{Findings, Pass, PassId};

pub const DEPTH: Class = Class::Depth(3);
pub const TARGET: Class =
    Class::Target(Target { misses_per_billion: 100_000, floor: 130, cap: 140 });
pub const EPOCH: Epoch = Epoch(0x1_0000_0011);
pub const TERM: Term = Term(0x1_0000_0012);
pub const GENERATION: Generation = Generation(0x1_0000_0013);
pub const INO: Ino = Ino(0x1_0000_0014);
pub const PARENT: Ino = Ino(0x1_0000_0015);
pub const SEQUENCE: Sequence = Sequence(0x1_0000_0016);
pub const SESSION: SessionId = SessionId(0xf1e2_d3c4_b5a6_9788);
pub const INCARNATION: Incarnation = Incarnation(0xe1d2_c3b4_a596_8778);
pub const DISK: DiskId = DiskId(0xd1c2_b3a4_9586);
pub const SERVER: ServerId = ServerId(300);
pub const KEY: BlockKey = BlockKey { class: DEPTH, ino: INO, index: BlockIndex(0x1_0000_0017) };
pub const CHAIN: ChainId = ChainId { class: TARGET, slot: Slot(1679) };
pub const STAMP: Stamp = Stamp { epoch: Epoch(0x1_0000_0018), counter: 0x1_0000_0019 };
pub const WRITE: WriteId = WriteId { session: SESSION, sequence: SEQUENCE };
pub const SUM: PageSum = PageSum(0x8182_8384_8586_8788);

pub fn servers<const N: usize>(ids: [u16; N]) -> Vec<ServerId> {
    ids.map(ServerId).into()
}

/// Ends with a byte that is not UTF-8.
pub fn name(start: &str) -> Name {
    Name([start.as_bytes(), b"\xff"].concat().into())
}

pub fn time(seconds: i64) -> Timestamp {
    Timestamp { seconds, nanoseconds: 999_999_999 }
}

pub fn block_state() -> BlockState {
    BlockState { stamp: STAMP, generation: GENERATION, writers: vec![WRITE] }
}

pub fn attr() -> Attr {
    Attr {
        ino: INO,
        kind: Kind::File,
        mode: 0o4755,
        uid: 100_001,
        gid: 100_002,
        links: 4,
        device: 100_003,
        size: 1 << 50,
        pages: 1 << 35,
        atime: time(-5),
        mtime: time(1 << 33),
        ctime: time(6),
        btime: time(7),
        class: Some(DEPTH),
        generation: GENERATION,
        cutting: true,
        version: Version(8),
        data_version: Version(9),
        has_xattrs: false,
        former_class: Some(TARGET),
    }
}

pub fn lock() -> HeldLock {
    let (owner, kind) = (LockOwner(1 << 60), LockKind::Exclusive);
    HeldLock { session: SESSION, owner, bytes: 10..u64::MAX, kind, pid: 100_004 }
}

pub fn scrub_pass() -> Pass {
    let findings = Findings {
        blocks: 11,
        bytes: 1 << 40,
        pages_mended: 12,
        copies_replaced: 13,
        blocks_freed: 14,
        blocks_damaged: 15,
        damaged_files: [(INO, "/a/b".into())].into(),
    };
    let chains_checked = [CHAIN, ChainId { class: DEPTH, slot: Slot(16) }].into();
    Pass { id: PassId(1 << 61), is_running: true, chains_checked, findings }
}

pub fn server_spec() -> ServerSpec {
    let (name, address, zone) = ("s1".into(), "host:7400".into(), Some("rack".into()));
    ServerSpec { name, address, zone, weight: 200, witness: true }
}

pub fn history() -> History {
    History { watched_seconds: 21, down_seconds: 22, failures: 23, repairs: 24, repair_seconds: 25 }
}

pub fn layout() -> Layout {
    Layout { rings: vec![servers([1, 2]), servers([3])], homes: servers([3, 2, 1]) }
}

pub fn plans() -> Plans {
    let plan = Plan { copies: 150, servers: servers([2, 3]), meets_target: true };
    Plans { by_home: [(SERVER, plan)].into(), risks_per_million: [(SERVER, 100_005)].into() }
}

/// It has a few slots only, which the encoding allows.
pub fn map() -> ClusterMap {
    let server = |id, health| {
        let (spec, history) = (server_spec(), history());
        (ServerId(id), Server { spec, disk: Some(DISK), health, full: false, history })
    };
    let chain = Chain {
        epoch: Epoch(31),
        current: servers([2, 3, 1]),
        readers: 2,
        joining: Some(SERVER),
        lost_data: true,
    };
    ClusterMap {
        epoch: EPOCH,
        block_size: BlockSize::try_from(256 << 10).unwrap(),
        servers: [
            server(1, Health::Up(INCARNATION)),
            server(2, Health::Down),
            server(3, Health::Bridged),
        ]
        .into(),
        next_server: ServerId(301),
        layout: layout(),
        classes: [(DEPTH, vec![chain])].into(),
        plans: [(TARGET, plans())].into(),
        revoked: [Serial(1 << 62)].into(),
    }
}
