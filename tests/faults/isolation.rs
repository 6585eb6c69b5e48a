//! One user's work, or death, must not stall the others.

use std::fs;
use std::time::{Duration, Instant};

use ringfs_common::admin::Connection;
use ringfs_common::cluster::ids::{Ino, Sequence, SessionId};
use ringfs_common::cluster::placement::Class;
use ringfs_common::config::ClientConfig;
use ringfs_common::wire::cluster::{GetStatus, Locate};
use ringfs_common::wire::inode::{Kind, Name, NewInode, Timestamp};
use ringfs_common::wire::namespace::{
    MAX_BATCH_OPERATIONS, Operation, Outcome, RenameMode, Submit, TimedOperation,
};
use ringfs_harness::{Cluster, Signal};

struct Session {
    connection: Connection,
    sequence: Sequence,
}

impl Session {
    async fn submit(&mut self, operations: impl IntoIterator<Item = Operation>) -> Vec<Outcome> {
        self.sequence = self.sequence.next();
        let timed = |operation| TimedOperation { at: Timestamp::now(), operation };
        let operations = operations.into_iter().map(timed).collect();
        let batch = Submit {
            session: SessionId(1),
            sequence: self.sequence,
            round: Sequence(0),
            operations,
        };
        let results = self.connection.client.call_leader(&batch).await.unwrap();
        results.into_iter().map(Result::unwrap).collect()
    }
}

fn dial(cluster: &Cluster) -> Connection {
    Connection::dial(&ClientConfig::load(&cluster.config("client")).unwrap()).unwrap()
}

fn name() -> Name {
    b"d"[..].into()
}

fn make_directory(parent: Ino, name: Name, ino: Ino) -> Operation {
    let (kind, target, class) = (Kind::Directory, Default::default(), Class::Depth(1));
    let new =
        NewInode { ino, kind, mode: 0o755, umask: 0, uid: 0, gid: 0, device: 0, target, class };
    Operation::Create { parent, name: Some(name), new }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_namespace_that_is_busy_for_seconds_causes_no_election_and_no_failover() {
    const BUSY: Duration = Duration::from_secs(2);
    let cluster = Cluster::init(ringfs_harness::Setup { servers: 3, ..Default::default() });
    for server in 0..3 {
        cluster.start_server_by(server, cluster.server_command(server).env("RINGFS_THREADS", "1"));
    }
    cluster.wait_healthy();
    let mut session = Session { connection: dial(&cluster), sequence: Sequence(0) };
    let client = session.connection.client.clone();
    let state = async || {
        let epoch = client.call_leader(&GetStatus).await.unwrap().epoch;
        (client.call_leader(&Locate).await.unwrap(), epoch)
    };
    let before = state().await;
    session.submit([Operation::Connect]).await;

    // Moving a directory checks the whole path above its new place. That grows until one log
    // entry keeps every voter busy for long enough.
    let (mut deepest, mut inos, mut took) = (Ino::ROOT, 0..0, Duration::ZERO);
    let mut batches = 1;
    while took < BUSY {
        for _ in 0..batches {
            if inos.is_empty() {
                let reserved = session.submit([Operation::ReserveInodes]).await;
                let [Outcome::Inodes(range)] = &reserved[..] else { panic!("no inode numbers") };
                inos = range.clone();
            }
            let chain = inos.by_ref().take(MAX_BATCH_OPERATIONS).map(Ino);
            let chain =
                chain.map(|ino| make_directory(std::mem::replace(&mut deepest, ino), name(), ino));
            session.submit(chain.collect::<Vec<_>>()).await;
        }
        batches += batches / 2 + 1;
        let moved = |from: (Ino, &[u8]), to: (Ino, &[u8])| Operation::Rename {
            parent: from.0,
            name: from.1.into(),
            new_parent: to.0,
            new_name: to.1.into(),
            mode: RenameMode::NoReplace,
        };
        let parent = Ino(deepest.0 - 1);
        let (here, above) = ((parent, &b"d"[..]), (Ino(parent.0 - 1), &b"moved"[..]));
        let moves = [moved(here, above), moved(above, here)].into_iter().cycle();
        let began = Instant::now();
        session.submit(moves.take(MAX_BATCH_OPERATIONS)).await;
        took = began.elapsed();
    }
    cluster.wait_healthy();
    assert_eq!(state().await, before);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_overwrite_does_not_wait_for_a_mount_that_died_with_the_leader() {
    let cluster = Cluster::start(3);
    let (dying, other) = (cluster.mount(2), cluster.mount(2));
    fs::write(other.join("file"), "former").unwrap();
    assert_eq!(fs::read(dying.join("file")).unwrap(), b"former");
    // Several times what the leader takes to record that a new mount writes nothing.
    std::thread::sleep(Duration::from_secs(4));
    let leader = cluster.leader();
    dying.signal(Signal::SIGKILL);
    cluster.kill(&[leader]);
    fs::write(other.join("file"), "new").unwrap();
    let sessions = dial(&cluster).ask(&GetStatus).await.unwrap().sessions;
    assert_eq!(sessions, 2, "the overwrite waited for the session to expire");
    assert_eq!(fs::read(other.join("file")).unwrap(), b"new");
}
