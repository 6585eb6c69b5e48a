//! Backups, and the ways back after a majority of voters is lost.

use std::path::Path;

use ringfs_common::cluster::ids::ServerId;
use ringfs_common::cluster::map::MapChange;
use ringfs_common::cluster::placement::Class;
use ringfs_common::wire::Method;
use ringfs_common::wire::block::BlockJob;
use ringfs_common::wire::namespace::FsError;
use ringfs_common::wire::rpc::Role;

use super::cluster::{Cluster, eventually, until};
use super::mount::Mount;
use crate::metadata::backup::{self, BackupError};
use crate::metadata::disk::NAMESPACE_FILE;
use crate::metadata::era::Era;
use crate::metadata::folder::Folder;
use crate::metadata::namespace::tests::build::{CLASS, publish, truncate};
use crate::metadata::recovery::{
    CancelError, Plan, RecoveryError, Source, cancel, discard, inspect, recover,
};
use crate::metadata::{Metadata, pending};

const CLUSTER: u64 = 77;

pub fn plan(cluster: &Cluster, id: u16, source: Source, lost: &[u16]) -> Plan {
    let settings = cluster.settings(id);
    let lost = lost.iter().map(|id| format!("s{id}")).collect();
    let (me, disk, folder) = (settings.me, settings.disk, settings.folder);
    Plan { me, disk, folder, source, lost, discards_newer: false }
}

fn from_backup(path: &Path) -> Source {
    Source::Backup { path: path.into(), cluster: CLUSTER }
}

/// Waits until every running server has stored the leader's map and log.
pub async fn settle(cluster: &Cluster) {
    let leader = cluster.server(cluster.leader().await).node();
    let is_settled = |server: &std::sync::Arc<Metadata>| {
        let stored = Folder(cluster.settings(server.node().id.server().0).folder).last_map();
        stored.unwrap().is_some_and(|map| map.epoch == leader.machine.map().epoch)
            && server.node().log.last() == leader.log.last()
    };
    until("all have caught up", || cluster.servers().iter().all(is_settled)).await;
}

/// Waits until a recovery that nothing holds up would have ended, and checks that it has not.
async fn assert_recovery_waits(cluster: &Cluster, id: u16, asked: u16) {
    let rounds = || cluster.network.lock().calls.get(&(ServerId(asked), Method::Hello)).copied();
    let before = rounds().unwrap_or(0);
    until("it has asked again and again", || rounds() > Some(before + 4)).await;
    assert!(cluster.server(id).node().recovery().is_some());
}

#[tokio::test(flavor = "multi_thread")]
async fn one_voter_of_five_carries_on_and_the_lost_majority_then_joins_it() {
    let cluster = Cluster::running(5, 0).await;
    let file = Mount::new(&cluster).await.create("before").await;
    settle(&cluster).await;
    for id in 0..5 {
        cluster.kill(id).await;
    }
    let folder = cluster.settings(3).folder;
    let held = eventually("the files are closed", async || inspect(&folder).ok()).await.unwrap();
    assert_eq!(held.voters, ["s0", "s1", "s2", "s3", "s4"]);
    let unknown = recover(&plan(&cluster, 3, Source::OwnLog, &[9]));
    assert!(matches!(unknown, Err(RecoveryError::UnknownServer(_))));
    assert_eq!(recover(&plan(&cluster, 3, Source::OwnLog, &[0, 1, 2])).unwrap().awaited, ["s4"]);
    cluster.start(3).await;
    assert_recovery_waits(&cluster, 3, 4).await;
    cluster.start(4).await;
    cluster.admit(3).await;
    cluster.admit(4).await;
    cluster.await_voters(|voters| voters == [3, 4]).await;
    let mut mount = Mount::new(&cluster).await;
    assert_eq!(mount.lookup("before").await.unwrap().unwrap().ino, file.ino);
    mount.create("after").await;

    // Out of reach, the three can still elect one another. Back in reach, they must give up.
    cluster.network.lock().partitioned.extend((0..3).map(ServerId));
    for id in 0..3 {
        cluster.start(id).await;
    }
    until("they have a leader", || cluster.leaders().iter().any(|&id| id < 3)).await;
    cluster.network.lock().partitioned.clear();
    let has_given_up = |id| cluster.server(id).node().peers.era > Era(0);
    until("their leader gives up", || (0..3).any(has_given_up)).await;
    until("all give up", || (0..3).all(has_given_up)).await;
    for id in 0..3 {
        cluster.admit(id).await;
    }
    cluster.await_voters(|voters| voters.len() == 5).await;
    assert!(mount.lookup("after").await.unwrap().is_some());
}

#[tokio::test(flavor = "multi_thread")]
async fn an_old_backup_reuses_no_number_and_trusts_no_stale_copy() {
    let cluster = Cluster::running(3, 0).await;
    let scratch = tempfile::tempdir().unwrap();
    let path = scratch.path().join("backup");
    cluster.try_change(MapChange::UseClass(Class::Depth(2))).await.unwrap();
    let mut mount = Mount::new(&cluster).await;
    let old = mount.create("old").await;
    mount.change(publish(&old, 5000, &[(0, 2)])).await;
    backup::save(&cluster.link(Role::Admin), CLUSTER, &path).await.unwrap();

    let later_generation = mount.change(truncate(old.ino, 9000)).await.generation;
    let later_ino = Mount::new(&cluster).await.create("new").await.ino;
    cluster.kill(0).await;
    cluster.mark_down(0).await;
    settle(&cluster).await;
    let later_map = cluster.current_map().await;
    for id in [1, 2] {
        cluster.kill(id).await;
        let folder = cluster.settings(id).folder;
        std::fs::write(folder.join("era-0").join(NAMESPACE_FILE), "damaged").unwrap();
        // It makes no difference whether a server finds the damage, or is told of it.
        if id == 1 {
            discard(&folder).unwrap();
        }
        cluster.start(id).await;
        assert!(cluster.server(id).node().aside.is_some());
    }
    // On the server that missed the writes, and believes that its copies are current.
    recover(&plan(&cluster, 0, from_backup(&path), &[])).unwrap();
    cluster.start(0).await;
    let map = cluster.current_map().await;
    for (id, chain) in map.chains() {
        assert_eq!(chain.current, later_map.chain(id).unwrap().current);
        assert!(chain.epoch > later_map.epoch && !chain.is_available());
    }
    for id in 0..3 {
        cluster.admit(id).await;
    }
    let mut mount = Mount::new(&cluster).await;
    assert_eq!(mount.lookup("new").await, Ok(None));
    assert_eq!(mount.attr(later_ino).await, Err(FsError::Stale));
    assert!(mount.create("newer").await.ino > later_ino);
    let cut = async || mount.attr(old.ino).await.ok().filter(|attr| !attr.cutting);
    let restored = eventually("the file is trimmed", cut).await;
    assert!(restored.size == 5000 && restored.generation > later_generation);
    let trim =
        BlockJob::Cut { ino: old.ino, class: CLASS, size: 5000, generation: restored.generation };
    assert!(cluster.network.lock().jobs.iter().any(|(_, job)| *job == trim));
    cluster.await_voters(|voters| voters == [0, 1, 2]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_that_is_not_whole_or_not_ours_is_refused() {
    let cluster = Cluster::running(1, 0).await;
    let scratch = tempfile::tempdir().unwrap();
    let (path, admin) = (scratch.path().join("backup"), cluster.link(Role::Admin));
    backup::save(&admin, CLUSTER, &path).await.unwrap();
    assert!(matches!(backup::save(&admin, CLUSTER, &path).await, Err(BackupError::Exists(_))));
    cluster.kill(0).await;
    let sound = std::fs::read(&path).unwrap();
    let flipped = |at: usize| [&sound[..at], &[sound[at] ^ 2], &sound[at + 1..]].concat();
    for (bytes, message) in [
        (flipped(0), "not a ringfs metadata backup"),
        (flipped(8), "format version 3"),
        (flipped(12), "another cluster"),
        (flipped(sound.len() / 2), "fails its checksum"),
        (sound[..sound.len() - 9].to_vec(), "cut short"),
    ] {
        std::fs::write(&path, bytes).unwrap();
        let error = recover(&plan(&cluster, 0, from_backup(&path), &[])).unwrap_err().to_string();
        assert!(error.contains(message), "{error}");
        assert_eq!(Folder(cluster.settings(0).folder).latest_era().unwrap(), Some(Era(0)));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_that_has_lost_its_vote_is_not_recovered_from_unasked() {
    let cluster = Cluster::running(6, 0).await;
    until("it has the namespace", || cluster.server(4).node().machine.map().epoch.0 > 0).await;
    cluster.kill(4).await;
    cluster.mark_down(4).await;
    cluster.await_voters(|voters| voters == [0, 1, 2, 3, 5]).await;
    for change in 0..20 {
        cluster.try_change(MapChange::SetFull(ServerId(0), change % 2 == 0)).await.unwrap();
    }
    cluster.start(4).await;
    let map = cluster.current_map().await;
    cluster.server(4).node().peers.cluster.offer_map(map.clone());
    let folder = Folder(cluster.settings(4).folder);
    until("it has the map", || folder.last_map().unwrap().is_some_and(|m| m.epoch == map.epoch))
        .await;
    cluster.kill(4).await;
    let mut plan = plan(&cluster, 4, Source::OwnLog, &[0, 1, 2, 3, 5]);
    eventually("the files are closed", async || inspect(&folder.0).ok()).await;
    assert!(matches!(recover(&plan), Err(RecoveryError::FormerVoter)));
    plan.discards_newer = true;
    recover(&plan).unwrap();
}

pub async fn assert_cancelled(cluster: &Cluster, id: u16, reason: &str) {
    until("it is back in its era", || cluster.server(id).node().peers.era == Era(0)).await;
    let cancelled = pending::last_cancelled(&Folder(cluster.settings(id).folder)).unwrap();
    assert!(cancelled.reason.contains(reason), "{}", cancelled.reason);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_recovery_made_by_mistake_harms_nothing_and_is_cancelled() {
    let cluster = Cluster::running(3, 0).await;
    let mut mount = Mount::new(&cluster).await;
    settle(&cluster).await;
    cluster.kill(0).await;
    let mut forced = Plan { discards_newer: true, ..plan(&cluster, 0, Source::OwnLog, &[1, 2]) };
    eventually("the files are closed", async || recover(&forced).ok()).await;
    // A second one lies on top of the first, as 0.1.0 would have left it.
    std::fs::remove_file(recover(&forced).unwrap().folder.join("requested")).unwrap();
    mount.create("meanwhile").await;
    cluster.start(0).await;
    assert_cancelled(&cluster, 0, "has a leader").await;

    // With no leader left, it is the newer namespace on another server that ends it.
    settle(&cluster).await;
    cluster.kill(0).await;
    forced.discards_newer = false;
    eventually("the files are closed", async || recover(&forced).ok()).await;
    mount.create("later").await;
    cluster.kill(2).await;
    until("there is no leader", || !cluster.server(1).node().has_leader()).await;
    cluster.start(0).await;
    assert_cancelled(&cluster, 0, "newer namespace").await;
    assert!(mount.lookup("meanwhile").await.unwrap().is_some());
    assert!(mount.lookup("later").await.unwrap().is_some());
    assert_eq!(Era::of(cluster.current_map().await.epoch), Era(0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_recovery_that_is_too_old_or_half_cancelled_never_takes_effect() {
    let cluster = Cluster::running(1, 0).await;
    for (file, contents, reason) in [("requested", "1000", "a day"), ("cancelled", "why", "why")] {
        cluster.kill(0).await;
        let plan = plan(&cluster, 0, Source::OwnLog, &[]);
        let recovered = eventually("the files are closed", async || recover(&plan).ok()).await;
        std::fs::write(recovered.folder.join(file), contents).unwrap();
        cluster.start(0).await;
        assert_cancelled(&cluster, 0, reason).await;
    }
}

/// Stops every server, as if a recovery on server 0 had crashed once `entered` was in its era.
async fn stop_after_one_has_entered(cluster: &Cluster, entered: u16) -> Era {
    settle(cluster).await;
    for server in cluster.servers() {
        cluster.kill(server.node().id.server().0).await;
    }
    let plan = plan(cluster, 0, Source::OwnLog, &[]);
    eventually("the files are closed", async || recover(&plan).ok()).await;
    let era = Folder(plan.folder).latest_era().unwrap().unwrap();
    Folder(cluster.settings(entered).folder).create_era(era).unwrap();
    era
}

#[tokio::test(flavor = "multi_thread")]
async fn a_voter_whose_first_question_was_lost_still_hears_of_the_new_era() {
    let cluster = Cluster::running(5, 0).await;
    let era = stop_after_one_has_entered(&cluster, 1).await;
    let pre_votes =
        || cluster.network.lock().calls.get(&(ServerId(1), Method::RaftPreVote)).copied();
    let before = pre_votes();
    cluster.start(2).await;
    until("it stands for election", || pre_votes() > before).await;
    // It has no vote in the new era, so it asks nobody.
    cluster.start(1).await;
    until("it has heard", || cluster.server(2).node().peers.era == era).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leader_of_the_old_era_gives_up_once_it_reaches_any_server_of_the_new() {
    for is_voter in [true, false] {
        let cluster = Cluster::running(6, 0).await;
        let voters = cluster.voters().await;
        let entered = (1..6).find(|id| voters.contains(id) == is_voter).unwrap();
        // Server 0 needs the namespace, and only voters can settle.
        assert!(voters.contains(&0));
        let outsider = (1..6).find(|id| !voters.contains(id)).unwrap();
        cluster.kill(outsider).await;
        let era = stop_after_one_has_entered(&cluster, entered).await;
        let others = || voters.iter().copied().filter(|&id| id != 0 && id != entered);
        for id in others() {
            cluster.start(id).await;
        }
        let leader = cluster.server(cluster.leader().await);
        cluster.start(entered).await;
        until("the leader gives up", || leader.node().peers.era == era).await;
        let has_heard = |id| cluster.server(id).node().peers.era == era;
        until("all have heard", || others().all(has_heard)).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_crash_after_one_server_has_entered_the_new_era_does_not_revive_the_old() {
    let cluster = Cluster::running(5, 0).await;
    let file = Mount::new(&cluster).await.create("file").await;
    let era = stop_after_one_has_entered(&cluster, 1).await;
    for id in 1..5 {
        cluster.start(id).await;
    }
    until("all have heard", || (2..5).all(|id| cluster.server(id).node().peers.era == era)).await;
    cluster.start(0).await;
    assert_eq!(Mount::new(&cluster).await.lookup("file").await.unwrap().unwrap().ino, file.ino);
    assert_eq!(Era::of(cluster.current_map().await.epoch), era);
    assert!(pending::is_announced(&Folder(cluster.settings(0).folder).era_path(era)));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_announced_recovery_is_cancelled_only_if_no_server_has_entered_its_era() {
    for has_entered in [false, true] {
        let cluster = Cluster::running(2, 0).await;
        Mount::new(&cluster).await.create("file").await;
        settle(&cluster).await;
        cluster.kill(0).await;
        cluster.kill(1).await;
        let plan = Plan { discards_newer: true, ..plan(&cluster, 0, Source::OwnLog, &[]) };
        let path = eventually("the files are closed", async || recover(&plan).ok()).await.folder;
        let era = Folder(plan.folder.clone()).latest_era().unwrap().unwrap();
        // As a crash during the announcement leaves it, more than a day later.
        pending::note_announced(&path).unwrap();
        std::fs::write(path.join("requested"), "1000").unwrap();
        if has_entered {
            Folder(cluster.settings(1).folder).create_era(era).unwrap();
        }
        assert!(matches!(cancel(&plan.folder), Err(CancelError::Announced)));

        cluster.start(0).await;
        let waits = || !cluster.server(0).node().resumption.progress().blockers.is_empty();
        until("it waits for the silent server", waits).await;
        cluster.start(1).await;
        if !has_entered {
            assert_cancelled(&cluster, 0, "a day").await;
        }
        assert!(Mount::new(&cluster).await.lookup("file").await.unwrap().is_some());
        assert_eq!(Era::of(cluster.current_map().await.epoch) == era, has_entered);
    }
}
