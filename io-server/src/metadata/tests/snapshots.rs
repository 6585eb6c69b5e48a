//! Transfers that are slow, interrupted or given up.

use std::sync::Arc;

use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::Method;
use ringfs_common::wire::namespace::{Operation, XattrMode};
use tokio::sync::Semaphore;

use super::cluster::{Cluster, until};
use super::mount::Mount;
use crate::metadata::disk::numbered;
use crate::metadata::namespace::tests::build::name;
use crate::metadata::stored::{Content, StoredEntry};

/// Of the snapshot: 18 files fill one.
const PAGES: usize = 24;
const VALUE_BYTES: usize = 60_000;

struct Scene {
    cluster: Cluster,
    mount: Mount,
    files: Vec<Ino>,
    behind: u16,
    permits: Arc<Semaphore>,
}

impl Scene {
    /// One voter needs a snapshot, and gets a page for each permit.
    async fn new() -> Self {
        let cluster = Cluster::running(3, 0).await;
        let mut mount = Mount::new(&cluster).await;
        let behind = (cluster.leader().await + 1) % 3;
        cluster.kill(behind).await;
        let mut files = Vec::new();
        for number in 0..18 * PAGES {
            files.push(mount.create(&number.to_string()).await.ino);
        }
        let leader = cluster.server(cluster.leader().await);
        let missed = leader.node().machine.read().header().applied.map(|entry| entry.index);
        let permits = Arc::new(Semaphore::new(0));
        cluster.network.lock().page_permits = Some(permits.clone());
        let mut scene = Self { cluster, mount, files, behind, permits };
        for round in 0..2 {
            scene.rewrite(18 * PAGES, round).await;
        }
        // The log is kept for a follower that has answered lately.
        until("the log is purged", || leader.node().peers.retention.is_given_up(missed)).await;
        scene.cluster.start(behind).await;
        scene
    }

    async fn rewrite(&mut self, files: usize, byte: u8) {
        for some in self.files[..files].chunks(10) {
            let set = |&ino: &Ino| Operation::SetXattr {
                ino,
                name: name("user.big"),
                value: vec![byte; VALUE_BYTES].into(),
                mode: XattrMode::Either,
                clear_setgid: false,
            };
            let results = self.mount.submit(some.iter().map(set).collect()).await.unwrap();
            assert!(results.iter().all(Result::is_ok));
        }
    }

    async fn pass_page(&self) {
        self.permits.add_permits(1);
        until("a page has gone", || self.permits.available_permits() == 0).await;
    }

    fn files_named(&self, server: u16, prefix: &str) -> usize {
        numbered(&self.cluster.server(server).node().path, prefix).unwrap().len()
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slow_snapshot_is_sent_once_under_load_and_the_logs_memory_stays_bounded() {
    let mut scene = Scene::new().await;
    let leader = scene.cluster.leader().await;
    let log = scene.cluster.server(leader).node().log.clone();
    let bytes = |entry: &StoredEntry| match &entry.content {
        Content::Command(command) => command.len(),
        _ => 0,
    };
    // 140 MB in all.
    for page in 0..PAGES as u8 - 1 {
        if page == 5 {
            scene.cluster.network.lock().lost_replies.insert(Method::RaftSnapshot);
        }
        scene.pass_page().await;
        scene.rewrite(100, page).await;
        let in_memory: usize = log.inspect(|log| log.entries.iter().map(bytes).sum());
        assert!(in_memory < 64 << 20, "{in_memory}");
    }
    scene.rewrite(1, u8::MAX).await;
    // Too few for it to have started over.
    scene.permits.add_permits(5);
    let node = scene.cluster.server(scene.behind).node();
    let value = || node.machine.read().get_xattr(scene.files[0], &name("user.big")).ok();
    until("it has caught up", || value().is_some_and(|value| value[0] == u8::MAX)).await;
    until("the leader's log is short again", || scene.files_named(leader, "log-") <= 8).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_abandoned_snapshot_leaves_the_disk() {
    let scene = Scene::new().await;
    scene.pass_page().await;
    until("it has begun", || scene.files_named(scene.behind, "incoming-") == 1).await;
    scene.cluster.kill(scene.cluster.leader().await).await;
    until("it is gone", || scene.files_named(scene.behind, "incoming-") == 0).await;
}
