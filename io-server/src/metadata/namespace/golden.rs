//! The commands in the Raft log, and the namespace's rows.

use std::sync::Arc;

use ringfs_common::cluster::ids::*;
use ringfs_common::cluster::level::Level;
use ringfs_common::cluster::map::{
    Absence, AdminChange, Admission, GiveUp, MapChange, RecordChange, Takeover,
};
use ringfs_common::wire::namespace::{Cookie, Operation, Submit, TimedOperation};
use ringfs_golden::{Golden, assert_same};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Shortage;
use super::schema::*;
use super::{Command, InoRanges, LeaderCommand, Narrowing, WriteSet};
use crate::golden::block_calls::{DEFERRED, note_truncates};
use crate::golden::copy_calls::{DISK_COUNT, VOLUME, former_member};
use crate::golden::disk_calls::disk_counts;
use crate::golden::samples::*;
use crate::metadata::disk::SMALL_CACHE_BYTES;
use crate::metadata::golden::{node, position, term_mark};
use crate::metadata::rows::{Database, Image, Key, Rows, Table};
use crate::metadata::stored::Members;

const MOVE: Move = Move { from: DEPTH, to: TARGET, generation: GENERATION };

pub fn cases(golden: &mut Golden) {
    commands(golden);
    map_changes(golden);
    // Nothing but the source lists the tables.
    let mut tags = include_str!("schema.rs").split("Table::new(b'").skip(1).peekable();
    assert!(tags.peek().is_some(), "the tables are declared elsewhere");
    tags.for_each(|tag| golden.require(format!("a row with the tag {}", &tag[..1]), false));
    let scratch = tempfile::tempdir().unwrap();
    let blank = Database::create(&scratch.path().join("database"), SMALL_CACHE_BYTES).unwrap();
    let mut rows = RowCases { golden, blank };
    header_rows(&mut rows);
    inode_rows(&mut rows);
    session_rows(&mut rows);
    job_rows(&mut rows);
}

fn truncate(purpose: TruncationPurpose) -> Truncation {
    Truncation {
        class: DEPTH,
        generation: GENERATION,
        size: 1 << 50,
        highest_size: 1 << 51,
        by: Some(SESSION),
        former_class: Some(TARGET),
        purpose,
    }
}

fn ranges(ino: Ino) -> InoRanges {
    let mut ranges = InoRanges::default();
    ranges.extend([ino]);
    ranges
}

fn commands(golden: &mut Golden) {
    for (name, access) in [("read-only", Access::ReadOnly), ("read-write", Access::ReadWrite)] {
        let operations =
            vec![TimedOperation { at: time(11), operation: Operation::Acquire { ino: INO } }];
        let submit =
            Submit { session: SESSION, sequence: SEQUENCE, round: Sequence(12), operations };
        golden.value(&format!("command/submit/{name}"), &Command::Submit(access, submit));
    }
    for (name, shortage) in [("leases", Shortage::HonourLeases), ("all", Shortage::RefuseAll)] {
        let submit = Submit {
            session: SESSION,
            sequence: SEQUENCE,
            round: Sequence(12),
            operations: vec![],
        };
        let command = Command::SubmitWithoutRoom(Access::ReadWrite, submit, shortage);
        golden.value(&format!("command/submit-without-room/{name}"), &command);
    }
    for (name, command) in [
        (
            "bootstrap",
            LeaderCommand::Bootstrap {
                map: map().into(),
                uid: 100_013,
                gid: 100_014,
                at: time(15),
            },
        ),
        ("expire", LeaderCommand::Expire(vec![SESSION])),
        ("collect", LeaderCommand::RemoveOrphans(vec![INO])),
        ("retire", LeaderCommand::FinishDeletes(vec![1 << 35])),
        (
            "finish-truncates",
            LeaderCommand::FinishTruncations(vec![(INO, truncate(TruncationPurpose::Truncate))]),
        ),
        ("resume", LeaderCommand::Resume(map().into())),
        ("finish-copies", LeaderCommand::FinishCopies(vec![(INO, MOVE)])),
        ("drop-stray-extents", LeaderCommand::DropStrayExtents(vec![INO])),
        ("raise-level", LeaderCommand::RaiseLevel(Level(2))),
        ("mark-term", LeaderCommand::MarkTerm(1 << 63)),
        ("release-stray-holds", LeaderCommand::ReleaseStrayHolds),
        ("mark-all-overrun", LeaderCommand::MarkAllOverrun),
        ("drop-retired-extents", LeaderCommand::DropRetiredExtents),
        ("add-to-write-set", LeaderCommand::AddToWriteSet(SESSION, INO)),
        (
            "narrow-write-sets",
            LeaderCommand::NarrowWriteSets(vec![
                Narrowing { session: SESSION, since: Some(1 << 35), open: ranges(INO) },
                Narrowing { session: SESSION, since: None, open: InoRanges::default() },
            ]),
        ),
    ] {
        golden.value(&format!("command/{name}"), &Command::Leader(TERM, command));
    }
}

fn map_changes(golden: &mut Golden) {
    let admission = Admission {
        server: SERVER,
        disk: DISK,
        incarnation: INCARNATION,
        address: "host:7402".into(),
        expendable: [DEPTH, TARGET].into(),
    };
    let takeover =
        Takeover { chain: CHAIN, epoch: EPOCH, server: SERVER, incarnation: INCARNATION };
    for (name, change) in [
        ("missed", RecordChange::Missed(vec![(KEY, EPOCH)])),
        ("counted", RecordChange::Counted(vec![(SERVER, INCARNATION, DISK_COUNT)])),
        ("replace-joining", RecordChange::ReplaceJoining(vec![(CHAIN, EPOCH, SERVER)])),
        ("volumes", RecordChange::Volumes([(SERVER, VOLUME)].into())),
        ("counted-disks", RecordChange::CountedDisks(vec![(SERVER, INCARNATION, disk_counts())])),
        ("absent", RecordChange::Absent(SERVER, INCARNATION, [CHAIN].into())),
        (
            "give-up",
            RecordChange::GiveUp {
                server: SERVER,
                chains: vec![(CHAIN, GiveUp::AcceptLoss)],
                takeovers: vec![takeover],
            },
        ),
        ("defer", RecordChange::Defer(vec![DEFERRED])),
        ("freed", RecordChange::Freed(vec![DEFERRED])),
        ("outdate", RecordChange::Outdate(DISK)),
        (
            "admit",
            RecordChange::Admit {
                admission: admission.clone(),
                is_restored: true,
                takeovers: vec![takeover],
            },
        ),
    ] {
        let command = Command::Leader(TERM, LeaderCommand::ChangeRecords(change));
        golden.value(&format!("command/change-records/{name}"), &command);
    }
    for (name, change) in [
        ("down", MapChange::Down(vec![(SERVER, INCARNATION)])),
        ("admit", MapChange::Admit(admission)),
        ("bridge", MapChange::Bridge(SERVER)),
        ("set-full", MapChange::SetFull(SERVER, true)),
        ("caught-up", MapChange::CaughtUp(vec![(CHAIN, EPOCH)])),
        ("release", MapChange::Release(SERVER, EPOCH)),
        ("use-class", MapChange::UseClass(DEPTH)),
        ("drop-class", MapChange::DropClass(DEPTH)),
        ("admin", MapChange::Admin(AdminChange::RemoveServer(SERVER))),
        ("observe", MapChange::Observe(vec![(SERVER, history())])),
        ("place", MapChange::Place(TARGET, plans())),
        ("inherit-losses", MapChange::InheritLosses { from: DEPTH, to: TARGET }),
    ] {
        let command = Command::Leader(TERM, LeaderCommand::ChangeMap(change));
        golden.value(&format!("command/change-map/{name}"), &command);
    }
}

struct RowCases<'a> {
    golden: &'a mut Golden,
    blank: Arc<Image>,
}

impl RowCases<'_> {
    fn row<K, V>(&mut self, name: &str, table: fn() -> Table<K, V>, key: K, value: V)
    where
        K: Key + Clone + Serialize,
        V: Serialize + DeserializeOwned,
    {
        let mut rows = Rows::new(self.blank.clone());
        rows.put(table(), key.clone(), &value);
        let changes = rows.start_saving();
        let (key_bytes, value_bytes) = changes.first_key_value().unwrap();
        self.golden.bytes(&format!("row/{name}/key"), key_bytes);
        self.golden.bytes(&format!("row/{name}/value"), value_bytes.as_ref().unwrap());
        self.golden.cover(&value);
        self.golden.require(format!("a row with the tag {}", char::from(key_bytes[0])), true);
        assert_same(&rows.scan(table(), key.clone()).next().unwrap().unwrap(), &(key, value));
    }
}

fn header_rows(rows: &mut RowCases) {
    let members = Members { voters: vec![[node(1), node(2)].into()], learners: [node(3)].into() };
    let header = Header {
        applied: Some(position(21)),
        members: Some((position(22), members)),
        next_ino: INO,
        counts: Counts {
            inodes: 1 << 35,
            files: [(DEPTH, 23)].into(),
            sessions: 24,
            truncates: 25,
            orphaned: 26,
            copies_due: 27,
            deletes_queued: 28,
            ended_tickets: [29, 30],
        },
        recovery: Some(Recovery { lost: servers([4]), source: position(31), discards_newer: true }),
    };
    rows.row("version", || LEVEL, (), Level::FIRST);
    rows.row("version-2", || LEVEL, (), Level(2));
    rows.row("header", || HEADER, (), header);
    rows.row("term-mark", || TERM_MARKS, !TERM.0, term_mark());
    rows.row("map", || MAP, (), map());
    rows.row("former-members", || FORMER_MEMBERS, (3, 152), (CHAIN, vec![former_member()]));
    let disks = [(DISK, DISK_COUNT)];
    rows.row("disks", || DISKS, (), disks.into());
    let members = [(DiskId(153), ChangeCount(154))].into();
    rows.row("member-disks", || MEMBER_DISKS, (), [(DISK, members)].into());
    let absence = Absence { disk: DISK, chains: [CHAIN].into() };
    rows.row("absences", || ABSENCES, (), [(SERVER, absence)].into());
    rows.row("deferred-truncates", || DEFERRED_TRUNCATES, (), note_truncates().truncates);
    rows.row("volumes", || VOLUMES, (), [(SERVER, VOLUME)].into());
}

fn inode_rows(rows: &mut RowCases) {
    let cookie = Cookie(1 << 36);
    let inode = Inode {
        attr: attr(),
        primary_link: Some((PARENT, cookie)),
        lease_queue: vec![SESSION],
        mtime_set_at: Some(time(41)),
        xattr_bytes: 100_042,
        leading_pages: 1 << 37,
        is_tmpfile: true,
        entries: 43,
        last_cookie: Cookie(44),
    };
    rows.row("inode", || INODES, INO, inode);
    rows.row("name", || NAMES, (PARENT, name("file")), (INO, cookie));
    rows.row("cookie", || COOKIES, (PARENT, cookie), (INO, name("file")));
    rows.row("hard-link", || HARD_LINKS, (INO, (PARENT, cookie)), ());
    rows.row("extent", || EXTENTS, (INO, 1 << 39), 1 << 38);
    rows.row("overrun", || OVERRUNS, INO, PARENT);
    rows.row("allocation", || ALLOCATIONS, INO, vec![45..46, 47..1 << 38]);
    rows.row("symlink-target", || SYMLINK_TARGETS, INO, "target".into());
    rows.row("xattr", || XATTRS, (INO, name("user.a")), "value".into());
    rows.row("locks", || LOCKS, INO, vec![lock()]);
}

fn session_rows(rows: &mut RowCases) {
    let session = Session {
        access: Access::ReadWrite,
        sequence: SEQUENCE,
        ranges: vec![INO],
        ended: Some((1, 51)),
    };
    rows.row("session", || SESSIONS, SESSION, session);
    rows.row("live-session", || LIVE_SESSIONS, SESSION, Access::ReadWrite);
    rows.row("last-reply", || REPLIES, SESSION, "reply".into());
    rows.row("claim", || HELD_INODES, (SESSION, INO), ());
    rows.row("extent-base", || EXTENT_BASES, INO, 1 << 49);
    rows.row("retired-extents", || RETIRED_EXTENTS, INO, ());
    rows.row("stray-holds", || STRAY_HOLDS, SESSION, ());
    let set = WriteSet { since: 1 << 35, settled: ranges(INO), recent: ranges(PARENT) };
    rows.row("write-set", || WRITE_SETS, SESSION, set);
    rows.row("solitude", || SOLITUDES, INO, ());
    for (name, reason) in
        [("disconnected", EndReason::Disconnected), ("expired", EndReason::Expired)]
    {
        rows.row(&format!("ended/{name}"), || ENDED, (reason as u64, 52), SESSION);
        rows.golden.cover(&reason);
    }
    rows.row("range", || INO_RANGES, INO, ());
    rows.row("used-numbers", || USED_INOS, (INO, 53), 1 << 63 | 54);
}

fn job_rows(rows: &mut RowCases) {
    rows.row("orphan", || ORPHANS, INO, ());
    rows.row(
        "garbage",
        || PENDING_DELETES,
        61,
        PendingDelete { ino: INO, class: DEPTH, highest_size: 1 << 51 },
    );
    rows.row("truncate", || TRUNCATIONS, INO, truncate(TruncationPurpose::Truncate));
    rows.row("truncate/for-move", || TRUNCATIONS, INO, truncate(TruncationPurpose::Move));
    rows.row("move", || MOVES, INO, MOVE);
    rows.row("reversal/possible", || REVERSALS, INO, Reversal::Possible);
    rows.row("reversal/requested", || REVERSALS, INO, Reversal::Requested);
}
