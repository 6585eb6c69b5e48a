//! A voter that has stepped aside for room still holds its history.

use std::sync::Arc;

use futures::future::join_all;
use ringfs_common::cluster::level::Level;
use ringfs_common::wire::namespace::Operation;

use super::cluster::{Cluster, eventually, until};
use super::damage::{at_level, await_all_voting, kinds, put_back, start, stop, take_copy};
use super::mount::Mount;
use super::recovery::{assert_cancelled, plan, settle};
use crate::metadata::aside::Cause;
use crate::metadata::raft_node::RaftNode;
use crate::metadata::recovery::{Source, recover};

/// It stays aside while the former node is held, which locks its files.
async fn run_out_of_room(cluster: &Cluster, id: u16) -> Arc<RaftNode> {
    let former = cluster.server(id).node();
    former.watchdog.step_aside(Cause::Full);
    until("it has stepped aside", || kinds(cluster, id) == ["voter_full"]).await;
    former
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_voter_does_not_serve_under_a_leader_of_another_history() {
    let cluster = at_level(Level::LATEST).await;
    stop(&cluster, &[2, 0, 1]).await;
    (0..2).for_each(|id| take_copy(&cluster, id));
    start(&cluster, &[0, 1, 2]).await;
    let mut mount = Mount::new(&cluster).await;
    mount.create("kept").await;
    mount.run(Operation::ReserveInodes).await.unwrap();
    await_all_voting(&cluster, 2).await;
    Mount::new(&cluster).await;
    stop(&cluster, &[2, 0, 1]).await;

    (0..2).for_each(|id| put_back(&cluster, id));
    cluster.start(2).await;
    let _former = run_out_of_room(&cluster, 2).await;
    start(&cluster, &[0, 1]).await;
    assert!(!*cluster.server(2).may_serve.borrow());
    until("it says so", || kinds(&cluster, 2) == ["metadata_contradicted"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_voter_cancels_a_recovery_from_an_older_namespace() {
    let cluster = Cluster::running(3, 0).await;
    let mut mount = Mount::new(&cluster).await;
    settle(&cluster).await;
    cluster.kill(0).await;
    mount.create("later").await;
    settle(&cluster).await;
    let former = run_out_of_room(&cluster, 1).await;
    cluster.kill(2).await;
    let (view, last) = (cluster.server(1).voter_view(), former.log.last().unwrap());
    assert_eq!(
        (view.last_entry, view.voters.len(), view.votes),
        ((last.term, last.index), 3, false)
    );
    let mistake = plan(&cluster, 0, Source::OwnLog, &[2]);
    eventually("the files are closed", async || recover(&mistake).ok()).await;
    until("there is no leader", || !cluster.server(1).node().has_leader()).await;
    cluster.start(0).await;
    assert_cancelled(&cluster, 0, "newer namespace").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn voters_compact_only_while_the_others_are_a_majority() {
    let cluster = Cluster::running(3, 0).await;
    await_all_voting(&cluster, 1).await;
    let may_stop = async |id| cluster.server(id).take_turn(&cluster.server(id).node()).await;
    let first = eventually("one has its turn", async || {
        let turns = join_all((0..3).map(may_stop)).await;
        assert!(turns.iter().filter(|&&has_turn| has_turn).count() <= 1, "{turns:?}");
        match turns.iter().position(|&has_turn| has_turn) {
            Some(id) => Some(id as u16),
            None => may_stop(0).await.then_some(0),
        }
    });
    let first = first.await;
    assert!(!may_stop((first + 1) % 3).await);
    cluster.kill(first).await;
    assert!(!may_stop((first + 1) % 3).await);
}
