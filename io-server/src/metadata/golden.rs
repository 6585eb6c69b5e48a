//! The Raft messages, which embed openraft's types, and the metadata's files.

use std::fs;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use openraft::impls::leader_id_std::LeaderId;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, TransferLeaderError, TransferLeaderRequest,
    VoteRequest, VoteResponse,
};
use openraft::{EntryPayload, Membership};
use ringfs_common::cluster::ids::ServerId;
use ringfs_common::net::client::ClusterClient;
use ringfs_common::wire::backup::{BackupFile, BackupList, ListBackups};
use ringfs_common::wire::cluster::Leader;
use ringfs_common::wire::inode::Timestamp;
use ringfs_common::wire::namespace::ListXattrs;
use ringfs_common::wire::origin::{GetOrigin, Origin, OriginReport, Stranger};
use ringfs_common::wire::rpc::{Frame, Network, answer, answer_with, decode, encode};
use ringfs_common::wire::{Error, Method};
use ringfs_golden::Golden;

use super::activity::{Activity, GetActivity};
use super::backup::{self, Backup, Label};
use super::disk::SMALL_CACHE_BYTES;
use super::era::Era;
use super::folder::{Folder, REMOVAL};
use super::leader::CountReachable;
use super::namespace::TermMark;
use super::node_id::NodeId;
use super::raft::messages::*;
use super::raft::types::{Entry, LogId, Proposal, Vote};
use super::room_keeper::{GetNamespaceSize, GetRoom, RoomReply};
use super::rows::pages::{SUMS, Sums};
use super::rows::{Database, Image, Row};
use super::stored::Position;
use crate::golden::CallCases;
use crate::golden::samples::*;

pub async fn cases(golden: &mut Golden) {
    appends(golden);
    elections(golden);
    other_calls(golden);
    super::raft::log::golden::cases(golden);
    super::namespace::golden::cases(golden);
    last_map(golden);
    rebuilds(golden);
    copies_of_rows(golden).await;
}

pub fn node(server: u16) -> NodeId {
    NodeId::new(ServerId(server), DISK)
}

pub fn vote(term: u64) -> Vote {
    Vote { leader_id: LeaderId { term, voted_for: node(1) }, committed: true }
}

pub fn position(index: u64) -> Position {
    Position { term: TERM, index }
}

fn log_id(index: u64) -> LogId {
    LogId::new(TERM.0.into(), index)
}

/// One of each kind, at the indexes 11 to 13.
pub fn entries() -> [(&'static str, Entry); 3] {
    let voters = vec![[node(1), node(2)].into(), [node(2), node(3)].into()];
    let members = Membership::new_with_defaults(voters, [node(4)]);
    [
        ("blank", 11, EntryPayload::Blank),
        ("command", 12, EntryPayload::Normal(Proposal("command".into()))),
        ("members", 13, EntryPayload::Membership(members)),
    ]
    .map(|(name, index, payload)| (name, Entry { log_id: log_id(index), payload }))
}

fn address() -> Address {
    Address { node: node(300), era: Era(200) }
}

fn appends(golden: &mut Golden) {
    for (name, entry) in entries() {
        let request = AppendEntriesRequest {
            vote: vote(21),
            prev_log_id: Some(log_id(10)),
            entries: vec![entry],
            leader_commit: Some(log_id(9)),
        };
        golden.request(&format!("raft-append/{name}"), RaftAppend(address(), request.into()));
    }
    for (name, reply) in [
        ("success", Ok(AppendEntriesResponse::Success)),
        ("partial-success", Ok(AppendEntriesResponse::PartialSuccess(Some(log_id(1 << 35))))),
        ("conflict", Ok(AppendEntriesResponse::Conflict)),
        ("higher-vote", Ok(AppendEntriesResponse::HigherVote(vote(1 << 36)))),
        ("wrong-node", Err(RaftRejection::WrongNode)),
        ("superseded", Err(RaftRejection::Superseded(Era(201)))),
        ("dismissed", Err(RaftRejection::NotVoter)),
    ] {
        golden.reply::<RaftAppend>(&format!("raft-append/{name}"), reply.map(Into::into));
    }
}

fn elections(golden: &mut Golden) {
    let last_log_id = Some(log_id(31));
    let request = |leadership_transfer| {
        VoteRequest { vote: vote(32), last_log_id, leadership_transfer }.into()
    };
    let reply =
        |vote_granted| Ok(VoteResponse { vote: vote(33), vote_granted, last_log_id }.into());
    golden.call("raft-vote", RaftVote(address(), request(true)), reply(true));
    golden.call("raft-pre-vote", RaftPreVote(address(), request(false)), reply(false));
    golden.reply::<RaftVote>("raft-vote/rejected", Err(RaftRejection::NotVoter));
    golden.reply::<RaftPreVote>("raft-pre-vote/rejected", Err(RaftRejection::NotVoter));

    let request = TransferLeaderRequest::new(vote(34), node(2), last_log_id);
    golden.call("raft-transfer", RaftTransfer(address(), request.into()), Ok(Ok(())));
    let changed = TransferLeaderError::VoteChanged { expected: vote(35), actual: vote(36) };
    let behind =
        TransferLeaderError::LogNotFlushed { expected: last_log_id, actual: Some(log_id(30)) };
    golden.reply::<RaftTransfer>("raft-transfer/vote-changed", Ok(Err(changed.into())));
    golden.reply::<RaftTransfer>("raft-transfer/log-not-flushed", Ok(Err(behind.into())));
    golden.reply::<RaftTransfer>("raft-transfer/rejected", Err(RaftRejection::NotVoter));
}

fn other_calls(golden: &mut Golden) {
    let snapshot =
        RaftSnapshot { to: address(), vote: vote(41).into(), transfer: 1 << 63, page: 42 };
    golden.call("raft-snapshot", snapshot, Ok(Some(vote(43).into())));
    golden.reply::<RaftSnapshot>("raft-snapshot/rejected", Err(RaftRejection::NotVoter));
    golden.call("backup", Backup { id: 1 << 63, after: "key".into() }, true);

    let reply = |[is_bootstrapped, is_leading, is_recovering]: [bool; 3], map| HelloReply {
        node: node(1),
        era: Era(202),
        is_bootstrapped,
        is_leading,
        is_recovering,
        last_entry: Some(position(44)),
        map,
    };
    golden.call("hello", Hello::Ask, reply([true, false, false], None));
    golden.call(
        "hello/ask-for-map",
        Hello::AskForMap(EPOCH),
        reply([true, true, false], Some(map().into())),
    );
    golden.request("hello/farewell", Hello::ShuttingDown);

    let activity = Activity { has_leader: true, can_vote: false, idle: Duration::new(45, 46) };
    golden.call("get-activity", GetActivity, activity);
    golden.call("count-reachable", CountReachable, 52);
    let made = Timestamp { seconds: 47, nanoseconds: 48 };
    golden.value("backup-label", &Label { made, server: "s1".into() }.before(&[]));
    let file = BackupFile { path: "path".into(), made, bytes: 49, is_current: true };
    let list = BackupList { interval: Duration::new(50, 51), files: vec![file] };
    golden.call("list-backups", ListBackups, list);
    for (name, [has_run, has_leader, sees_two]) in
        [("get-origin", [true, false, false]), ("get-origin/led", [true, true, false])]
    {
        let report = OriginReport {
            origin: 0x1a2b_3c4d_1e6f_7081.into(),
            disks: [DISK].into(),
            has_run,
            has_leader,
            sees_two,
            stranger: Some(Stranger {
                origin: Origin::Unnamed,
                host: "host".into(),
                is_server: false,
            }),
            inodes: 52,
            stored_bytes: 53,
        };
        golden.call(name, GetOrigin, report);
    }
}

pub fn term_mark() -> TermMark {
    TermMark { term: TERM, nonce: 1 << 63, first: 1 << 35, last: 1 << 36 }
}

fn rebuilds(golden: &mut Golden) {
    let marks = RaftMarks { to: address(), vote: vote(51).into(), marks: vec![term_mark()] };
    golden.call("raft-marks", marks, Ok(()));
    golden.reply::<RaftMarks>("raft-marks/rejected", Err(RaftRejection::NotVoter));
    let removal = Removal { era: Era(204), leader: vote(52).into(), applied: position(53) };
    golden.call("rejoin", Rejoin { node: node(2) }, removal);
    let marks = LeaderMarks { term: TERM, is_member: true, marks: vec![term_mark()] };
    golden.call("get-marks", GetMarks { node: node(2) }, marks);
    golden.call("get-room", GetRoom, RoomReply::Enough);
    golden.reply::<GetRoom>("get-room/low", RoomReply::Low);
    golden.call("get-namespace-size", GetNamespaceSize, 1 << 40);
    golden.bytes("removed-at", &REMOVAL.encode(&removal.applied));
    let sums = Sums { header: "header".into(), pages: vec![0, 1 << 31] };
    golden.bytes("namespace-sums", &SUMS.encode(&sums));
}

fn last_map(golden: &mut Golden) {
    let scratch = tempfile::tempdir().unwrap();
    let folder = Folder(scratch.path().into());
    folder.save_last_map(&map()).unwrap();
    golden.bytes("last-map", &fs::read(scratch.path().join("last-map")).unwrap());
    assert_eq!(folder.last_map().unwrap(), Some(map()));
    golden.value("first-term-of-era-3", &Era(3).first_term());
}

/// Rows as redb holds them, in a snapshot's page, and in a backup.
async fn copies_of_rows(golden: &mut Golden) {
    let scratch = tempfile::tempdir().unwrap();
    let (database, backup) = (scratch.path().join("database"), scratch.path().join("backup"));
    let rows: Vec<Row> = vec![("a".into(), "first".into()), ("b".into(), "second".into())];
    let blank = Database::create(&database, SMALL_CACHE_BYTES).unwrap();
    drop(blank.database().add(&rows).unwrap());
    drop(blank);
    crate::golden::redb_rows(golden, "namespace", &redb::Database::open(&database).unwrap());

    let image = Database::open(&database, SMALL_CACHE_BYTES).unwrap();
    for (name, after, expected) in [("rows", "", &rows[..]), ("last", "b", &[])] {
        let page = image.chunk_after(after.as_bytes()).unwrap();
        golden.value(&format!("snapshot-page/{name}"), &page);
        assert_eq!(decode::<Vec<Row>>(&encode(&page)).unwrap(), expected);
    }

    let (cluster, cluster_id) =
        (ClusterClient::new(Arc::new(BackupSource(image))), 0xc1b2_a394_8576_6758);
    cluster.offer_leader(Leader { term: TERM, server: SERVER });
    backup::save(&cluster, cluster_id, &backup).await.unwrap();
    golden.bytes("backup", &fs::read(&backup).unwrap());
    let mut read = Vec::new();
    backup::read(&backup, cluster_id, |page| {
        read.extend_from_slice(page);
        Ok(())
    })
    .unwrap();
    assert_eq!(read, rows);
}

/// A leader that answers just enough for a backup.
struct BackupSource(Arc<Image>);

#[async_trait]
impl Network for BackupSource {
    async fn exchange(&self, _: ServerId, method: Method, request: Frame) -> Result<Frame, Error> {
        let page = |call: Backup, _: Bytes| async move {
            Ok((true, encode(&self.0.chunk_after(&call.after).unwrap())))
        };
        Ok(match method {
            Method::Backup => answer_with(request, page).await,
            _ => answer(request, |_: ListXattrs| async { Ok(Ok(Vec::new())) }).await,
        })
    }

    fn set_address(&self, _: ServerId, _: &str) {}

    fn servers(&self) -> Vec<ServerId> {
        vec![SERVER]
    }
}
