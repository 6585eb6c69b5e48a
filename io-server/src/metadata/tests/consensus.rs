//! Bootstrap, elections, and the care of the voters.

use std::sync::Arc;

use bytes::Bytes;
use ringfs_common::cluster::ids::{Ino, ServerId, Term};
use ringfs_common::cluster::map::MapChange;
use ringfs_common::cluster::placement::Class;
use ringfs_common::wire::namespace::{Operation, XattrMode};
use ringfs_common::wire::rpc::Role;
use ringfs_common::wire::{Error, Method};

use super::cluster::{Cluster, eventually, until};
use super::mount::Mount;
use crate::consensus::Consensus;
use crate::metadata::disk::numbered;
use crate::metadata::era::Era;
use crate::metadata::namespace::tests::build::name;
use crate::metadata::node_id::NodeId;
use crate::metadata::raft::messages::{Address, RaftRejection, RaftVote};
use crate::metadata::raft::types::Vote;

fn calls(cluster: &Cluster, to: u16, method: Method) -> usize {
    cluster.network.lock().calls.get(&(ServerId(to), method)).copied().unwrap_or(0)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lone_server_keeps_its_namespace_through_a_restart() {
    let cluster = Cluster::running(1, 0).await;
    let mut mount = Mount::new(&cluster).await;
    let file = mount.create("kept").await;
    cluster.kill(0).await;
    cluster.start(0).await;
    assert_eq!(mount.lookup("kept").await, Ok(Some(file)));
}

#[tokio::test(flavor = "multi_thread")]
async fn bootstrap_waits_for_every_server_and_prefers_witnesses() {
    let cluster = Cluster::new(6, 1);
    for id in [0, 1, 2, 3, 4, 6] {
        cluster.start(id).await;
    }
    until("the first server has asked again", || calls(&cluster, 5, Method::Hello) > 3).await;
    assert_eq!(cluster.server(0).node().log.last(), None);
    cluster.start(5).await;
    assert_eq!(cluster.voters().await, [0, 1, 2, 3, 6]);
    assert_eq!(calls(&cluster, 4, Method::RaftAppend), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bootstrap_that_stops_after_its_first_entry_goes_on_after_a_restart() {
    let cluster = Cluster::new(3, 0);
    cluster.start(0).await;
    let node = |id| NodeId::new(ServerId(id), cluster.settings(id).disk);
    let voters: std::collections::BTreeSet<_> = (0..3).map(node).collect();
    cluster.server(0).node().raft.initialize(voters).await.unwrap();
    cluster.kill(0).await;
    for id in 0..3 {
        cluster.start(id).await;
    }
    Mount::new(&cluster).await.create("file").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wiped_first_server_never_bootstraps_again_even_if_only_a_non_voter_remembers() {
    let mut cluster = Cluster::running(6, 0).await;
    let folder = crate::metadata::Folder(cluster.settings(5).folder);
    until("the map is stored", || folder.last_map().unwrap().is_some_and(|map| map.epoch.0 > 1))
        .await;
    for id in 0..6 {
        cluster.kill(id).await;
    }
    (0..5).for_each(|id| cluster.replace_disk(id));
    for id in (0..6).rev() {
        cluster.start(id).await;
    }
    let first = cluster.server(0).node();
    first.bootstrap_if_first().await;
    assert_eq!(first.log.last(), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_blank_disk_refuses_its_predecessors_calls_and_then_takes_its_place() {
    let mut cluster = Cluster::running(3, 0).await;
    let mut mount = Mount::new(&cluster).await;
    let file = mount.create("file").await;
    let former = cluster.server(0).node().id;
    cluster.kill(0).await;
    cluster.mark_down(0).await;
    cluster.replace_disk(0);
    cluster.start(0).await;
    let vote = Vote::new(99, cluster.server(1).node().id);
    let call = RaftVote(
        Address { node: former, era: Era(0) },
        openraft::raft::VoteRequest::new(vote, None).into(),
    );
    let reply = cluster.link(Role::Server(ServerId(1))).network().call(ServerId(0), &call).await;
    assert_eq!(reply.map(Result::err), Ok(Some(RaftRejection::WrongNode)));
    cluster.admit(0).await;
    let replaced =
        || !cluster.server(0).node().has_member(former) && cluster.server(0).census().inodes == 2;
    until("the new disk votes", replaced).await;
    cluster.kill(1).await;
    assert_eq!(mount.lookup("file").await, Ok(Some(file)));
}

#[tokio::test(flavor = "multi_thread")]
async fn no_two_leaders_hold_a_lease_through_partitions_hand_overs_and_restarts() {
    let cluster = Arc::new(Cluster::running(3, 0).await);
    let mut mount = Mount::new(&cluster).await;
    let watched = cluster.clone();
    let watcher = tokio::spawn(async move {
        // A term that serves after a later one has is a leader that outlived its lease.
        let mut latest = Term(0);
        loop {
            for server in watched.servers() {
                if let Ok((term, _)) = server.confirm_leadership().await {
                    assert!(term >= latest);
                    latest = term;
                }
            }
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        }
    });
    for round in 0..3 {
        let leader = cluster.leader().await;
        cluster.server(leader).hand_over().await;
        let file = mount.create(&format!("handed-{round}")).await;

        let leader = cluster.leader().await;
        let (old, follower) = (cluster.server(leader), (leader + 1) % 3);
        let term = old.leader().unwrap().term;
        cluster.network.lock().partitioned.insert(ServerId(leader));
        cluster.kill(follower).await;
        cluster.start(follower).await;
        mount.create(&format!("cut-{round}")).await;
        assert!(old.confirm_leadership().await.is_err());
        cluster.network.lock().partitioned.clear();
        assert_eq!(mount.lookup(&format!("handed-{round}")).await, Ok(Some(file)));

        let new = cluster.server(cluster.leader().await);
        let late = new.propose(term, MapChange::UseClass(Class::Depth(3))).await;
        assert!(matches!(late, Err(Error::NotLeader { .. })));
        assert!(!cluster.current_map().await.classes.contains_key(&Class::Depth(3)));
    }
    watcher.abort();
    assert!(watcher.await.unwrap_err().is_cancelled());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restarted_voter_keeps_its_promise_to_the_leader() {
    let cluster = Cluster::running(3, 0).await;
    let follower = (cluster.leader().await + 1) % 3;
    until("it has voted", || cluster.server(follower).node().log.has_voted()).await;
    cluster.kill(follower).await;
    cluster.network.lock().partitioned.extend([ServerId(follower), ServerId(9)]);
    let restarted = tokio::time::Instant::now();
    cluster.start(follower).await;
    let node = cluster.server(follower).node();
    let vote = Vote::new(99, NodeId::new(ServerId(9), Default::default()));
    let request = openraft::raft::VoteRequest::new(vote, node.log.last().map(Into::into));
    let call = RaftVote(Address { node: node.id, era: Era(0) }, request.into());
    let link = cluster.link(Role::Server(ServerId(9)));
    let ask = async || link.network().call(ServerId(follower), &call).await.ok()?.ok();
    assert!(eventually("it votes again", ask).await.is_granted);
    assert!(restarted.elapsed() >= crate::metadata::raft::lease::READ_LEASE);
}

#[tokio::test(flavor = "multi_thread")]
async fn four_alternate_servers_of_eight_can_die_one_after_another() {
    let cluster = Cluster::running(8, 0).await;
    let mut mount = Mount::new(&cluster).await;
    for id in [0, 2, 4, 6] {
        cluster.kill(id).await;
        cluster.mark_down(id).await;
        if id < 6 {
            cluster.await_voters(|voters| voters.len() == 5 && !voters.contains(&id)).await;
        }
        mount.create(&format!("after-{id}")).await;
    }
    assert_eq!(cluster.voters().await, [1, 3, 5, 6, 7]);
    assert!(mount.lookup("after-0").await.unwrap().is_some());

    cluster.start(0).await;
    let returned = cluster.server(0).node();
    until("it stops standing for election", || *returned.peers.is_voted_out.borrow()).await;
    cluster.admit(0).await;
    cluster.await_voters(|voters| voters == [0, 1, 3, 5, 7]).await;
    assert!(!*returned.peers.is_voted_out.borrow());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replaced_voter_is_dismissed_under_a_leader_that_it_never_knew() {
    let cluster = Cluster::running(6, 0).await;
    cluster.kill(0).await;
    cluster.mark_down(0).await;
    cluster.await_voters(|voters| voters == [1, 2, 3, 4, 5]).await;
    let successor = cluster.server(5).node().id;
    let hand_over = async || {
        let leader = cluster.leader().await;
        if leader != 5 {
            let _ = cluster.server(leader).node().raft.trigger().transfer_leader(successor).await;
        }
        (leader == 5).then_some(())
    };
    eventually("the new voter leads", hand_over).await;

    cluster.start(0).await;
    let returned = cluster.server(0).node();
    until("it stops standing for election", || *returned.peers.is_voted_out.borrow()).await;
    // The answer puts the flag back at once.
    let flag = returned.peers.is_voted_out.subscribe();
    until("it asks again later", || flag.has_changed().unwrap()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_voters_follow_the_deepest_class() {
    let cluster = Cluster::running(8, 0).await;
    cluster.try_change(MapChange::UseClass(Class::Depth(4))).await.unwrap();
    cluster.await_voters(|voters| voters.len() == 7).await;
    cluster.try_change(MapChange::DropClass(Class::Depth(4))).await.unwrap();
    cluster.await_voters(|voters| voters.len() == 5).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_log_stays_bounded_and_a_voter_that_fell_behind_gets_a_snapshot() {
    let cluster = Cluster::running(3, 0).await;
    let mut mount = Mount::new(&cluster).await;
    let behind = (cluster.leader().await + 1) % 3;
    cluster.kill(behind).await;
    let mut files = Vec::new();
    for number in 0..64 {
        files.push(mount.create(&number.to_string()).await.ino);
    }
    for round in 0..40u8 {
        let set = |&ino: &Ino| Operation::SetXattr {
            ino,
            name: name("user.big"),
            value: Bytes::from(vec![round; 40_000]),
            mode: XattrMode::Either,
            clear_setgid: false,
        };
        let results = mount.submit(files.iter().map(set).collect()).await.unwrap();
        assert!(results.iter().all(Result::is_ok));
        mount.create(&format!("round-{round}")).await;
    }
    let leader = cluster.leader().await;
    let path = cluster.server(leader).node().path.clone();
    // For a second or two the voter may still pass for one that is catching up.
    until("most of the 40 segments are gone", || numbered(&path, "log-").unwrap().len() < 20).await;

    cluster.start(behind).await;
    until("it has caught up", || cluster.server(behind).census().inodes == 105).await;
    assert!(calls(&cluster, behind, Method::RaftSnapshot) > 2);
    for id in 0..3 {
        cluster.kill(id).await;
    }
    cluster.start(behind).await;
    cluster.start(leader).await;
    let node = cluster.server(behind).node();
    let value = || node.machine.read().get_xattr(files[63], &name("user.big")).ok();
    until("it has replayed its log", || value() == Some(vec![39; 40_000].into())).await;
    mount.create("after").await;
}
