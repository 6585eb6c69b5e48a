//! Voters whose files are damaged, or put back from old copies.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use openraft::raft::VoteRequest;
use ringfs_common::cluster::ids::ServerId;
use ringfs_common::cluster::level::Level;
use ringfs_common::wire::Error;
use ringfs_common::wire::namespace::Operation;
use ringfs_common::wire::rpc::Role;

use super::cluster::{Cluster, eventually, until};
use super::mount::Mount;
use crate::consensus::Consensus;
use crate::metadata::disk::NAMESPACE_FILE;
use crate::metadata::era::Era;
use crate::metadata::raft::messages::{Address, RaftVote, Rejoin};
use crate::metadata::raft::types::Vote;
use crate::metadata::recovery::{Plan, Source, discard, inspect, recover};
use crate::metadata::stored::Position;
use crate::notices::NoticeSource;

fn path(cluster: &Cluster, id: u16, name: &str) -> PathBuf {
    cluster.settings(id).folder.join(name)
}

pub fn kinds(cluster: &Cluster, id: u16) -> Vec<String> {
    cluster.server(id).notices().into_iter().map(|notice| notice.kind).collect()
}

pub async fn stop(cluster: &Cluster, ids: &[u16]) {
    for &id in ids {
        cluster.kill(id).await;
        let folder = cluster.settings(id).folder;
        eventually("the files are closed", async || inspect(&folder).ok()).await;
    }
}

pub async fn start(cluster: &Cluster, ids: &[u16]) {
    for &id in ids {
        cluster.start(id).await;
    }
}

pub fn take_copy(cluster: &Cluster, id: u16) {
    let folder = cluster.settings(id).folder;
    let copied =
        Command::new("cp").arg("-r").arg(&folder).arg(folder.with_extension("old")).status();
    assert!(copied.unwrap().success());
}

pub fn put_back(cluster: &Cluster, id: u16) {
    let folder = cluster.settings(id).folder;
    fs::remove_dir_all(&folder).unwrap();
    fs::rename(folder.with_extension("old"), folder).unwrap();
}

pub async fn await_all_voting(cluster: &Cluster, inodes: u64) {
    let has_all = |id| {
        let census = cluster.server(id).census();
        (census.inodes, census.voters.len()) == (inodes, 3)
    };
    until("all three vote, with every file", || (0..3).all(has_all)).await;
}

async fn ask_vote(cluster: &Cluster, id: u16, last: Option<Position>) -> Result<(), Error> {
    let (node, candidate) = (cluster.server(id).node().id, cluster.server(1).node().id);
    let request = VoteRequest::new(Vote::new(1, candidate), last.map(Into::into));
    let call = RaftVote(Address { node, era: Era(0) }, request.into());
    cluster.link(Role::Server(ServerId(1))).network().call(ServerId(id), &call).await.map(drop)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_voter_that_has_forgotten_never_helps_a_candidate_that_lacks_its_removal() {
    let cluster = Cluster::running(3, 0).await;
    Mount::new(&cluster).await.create("file").await;
    stop(&cluster, &[0, 1, 2]).await;
    let database = format!("era-0/{NAMESPACE_FILE}");
    fs::write(path(&cluster, 0, &database), "damaged").unwrap();
    start(&cluster, &[0, 1]).await;
    let before = cluster.server(1).node().log.last();
    assert_eq!(kinds(&cluster, 0), ["metadata_damaged"]);
    assert_eq!(ask_vote(&cluster, 0, before).await, Err(Error::NotReady));
    assert_eq!(fs::read(path(&cluster, 0, &database)).unwrap(), b"damaged");

    cluster.start(2).await;
    await_all_voting(&cluster, 2).await;
    assert_eq!(kinds(&cluster, 0), ["metadata_rebuilt"]);
    assert_eq!(fs::read(path(&cluster, 0, &format!("damaged/{database}"))).unwrap(), b"damaged");
    stop(&cluster, &[0]).await;
    cluster.start(0).await;
    let latest = cluster.server(0).node().log.last();
    eventually("it votes again", async || ask_vote(&cluster, 0, latest).await.ok()).await;
    assert_eq!(ask_vote(&cluster, 0, before).await, Err(Error::NotReady));

    let for_another = Rejoin { node: cluster.server(0).node().id };
    let reply = cluster.link(Role::Server(ServerId(1))).call_leader(&for_another).await;
    assert_eq!(reply.err(), Some(Error::Forbidden));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_voter_that_is_put_back_alone_catches_up() {
    let cluster = at_level(Level::LATEST).await;
    let mut mount = Mount::new(&cluster).await;
    stop(&cluster, &[0]).await;
    take_copy(&cluster, 0);
    cluster.start(0).await;
    mount.create("first").await;
    cluster.server(cluster.leader().await).hand_over().await;
    mount.create("second").await;
    await_all_voting(&cluster, 3).await;
    stop(&cluster, &[0]).await;
    put_back(&cluster, 0);
    cluster.start(0).await;
    await_all_voting(&cluster, 3).await;
    assert!(kinds(&cluster, 0).is_empty());
    cluster.kill(1).await;
    mount.create("third").await;
}

pub async fn at_level(level: Level) -> Cluster {
    raised(Cluster::running(3, 0).await, level).await
}

async fn raised(cluster: Cluster, level: Level) -> Cluster {
    let raise = async || {
        let leader = cluster.server(cluster.leader().await);
        leader.raise_level(leader.confirm_leadership().await.ok()?.0, level).await.ok()
    };
    eventually("the level is raised", raise).await;
    cluster
}

/// Server 2 alone has the file "kept", and the others have gone on without it. Their log is the
/// longer and mostly of the same term, so that no position need show it.
async fn with_two_histories(level: Level) -> Cluster {
    let cluster = at_level(level).await;
    stop(&cluster, &[2, 0, 1]).await;
    (0..2).for_each(|id| take_copy(&cluster, id));
    start(&cluster, &[0, 1]).await;
    cluster.leader().await;
    cluster.start(2).await;
    // With no marks, only other terms can show it.
    for _ in 0..if level == Level::FIRST { 3 } else { 0 } {
        cluster.server(cluster.leader().await).hand_over().await;
    }
    let mut mount = Mount::new(&cluster).await;
    mount.create("kept").await;
    // So that its log says that the file is committed.
    mount.run(Operation::ReserveInodes).await.unwrap();
    await_all_voting(&cluster, 2).await;
    Mount::new(&cluster).await;
    stop(&cluster, &[2, 0, 1]).await;
    let held = inspect(&cluster.settings(2).folder).unwrap().unwrap();

    (0..2).for_each(|id| put_back(&cluster, id));
    start(&cluster, &[0, 1]).await;
    let mut mount = Mount::new(&cluster).await;
    for number in 0..20 {
        mount.create(&number.to_string()).await;
    }
    for _start in 0..2 {
        cluster.start(2).await;
        cluster.server(2).contradicted().await;
        until("it says so", || kinds(&cluster, 2) == ["metadata_contradicted"]).await;
        assert_eq!(mount.lookup("kept").await, Ok(None));
        stop(&cluster, &[2]).await;
        let now = inspect(&cluster.settings(2).folder).unwrap().unwrap();
        assert_eq!((now.term, now.index), (held.term, held.index));
    }
    cluster
}

#[tokio::test(flavor = "multi_thread")]
async fn a_contradicted_voter_keeps_its_history_and_the_cluster_can_go_back_to_it() {
    let cluster = with_two_histories(Level::LATEST).await;
    stop(&cluster, &[0, 1]).await;
    (0..2).for_each(|id| drop(discard(&cluster.settings(id).folder).unwrap()));
    let settings = cluster.settings(2);
    let (me, disk, folder) = (settings.me, settings.disk, settings.folder);
    let plan =
        Plan { me, disk, folder, source: Source::OwnLog, lost: vec![], discards_newer: false };
    recover(&plan).unwrap();
    start(&cluster, &[0, 1, 2]).await;
    for id in 0..3 {
        cluster.admit(id).await;
    }
    await_all_voting(&cluster, 2).await;
    assert!(Mount::new(&cluster).await.lookup("kept").await.unwrap().is_some());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_contradicted_voter_can_give_its_history_up() {
    let cluster = with_two_histories(Level::FIRST).await;
    discard(&cluster.settings(2).folder).unwrap();
    cluster.start(2).await;
    await_all_voting(&cluster, 21).await;
    assert!(path(&cluster, 2, "damaged/era-0/contradicted").exists());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_that_is_no_member_any_more_compares_its_history_before_it_serves() {
    let cluster = raised(Cluster::running(7, 0).await, Level::LATEST).await;
    let has_marks = |id| !cluster.server(id).node().history().marks.is_empty();
    until("the voters have a mark", || (0..5).all(has_marks)).await;
    // Server 4 merely loses its vote.
    stop(&cluster, &[4]).await;
    cluster.mark_down(4).await;
    cluster.await_voters(|voters| voters == [0, 1, 2, 3, 5]).await;
    stop(&cluster, &[0, 1, 2, 3, 5]).await;
    (0..3).for_each(|id| take_copy(&cluster, id));
    start(&cluster, &[0, 1, 2, 3]).await;
    let mut mount = Mount::new(&cluster).await;
    mount.create("kept").await;
    until("server 3 has the file", || cluster.server(3).census().inodes == 2).await;
    let applied = cluster.server(3).node().machine.summary.borrow().header.applied;
    // So that its log says that the file is committed.
    mount.run(Operation::ReserveInodes).await.unwrap();
    until("it has a later entry", || cluster.server(3).node().log.last() > applied).await;
    stop(&cluster, &[3, 0, 1, 2]).await;

    (0..3).for_each(|id| put_back(&cluster, id));
    start(&cluster, &[0, 1, 2, 5]).await;
    cluster.mark_down(3).await;
    cluster.await_voters(|voters| voters == [0, 1, 2, 5, 6]).await;
    Mount::new(&cluster).await.create("other").await;
    start(&cluster, &[3, 4]).await;
    until("it says so", || kinds(&cluster, 3) == ["metadata_contradicted"]).await;
    assert!(!*cluster.server(3).may_serve.borrow());
    until("the other may serve", || *cluster.server(4).may_serve.borrow()).await;
    assert!(kinds(&cluster, 4).is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn the_leader_names_a_voter_that_is_up_and_takes_no_entries() {
    let cluster = Cluster::running(3, 0).await;
    let cut_off = (cluster.leader().await + 1) % 3;
    cluster.network.lock().partitioned.insert(ServerId(cut_off));
    let behind = async || cluster.server(cluster.leader().await).voters_behind();
    let named =
        eventually("it is named", async || Some(behind().await).filter(|all| !all.is_empty()));
    assert_eq!(named.await, [ServerId(cut_off)]);
    assert_eq!(kinds(&cluster, cluster.leader().await), ["voter_behind"]);
    cluster.network.lock().partitioned.clear();
    eventually("it has caught up", async || behind().await.is_empty().then_some(())).await;
}
