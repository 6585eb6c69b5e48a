//! Many sessions with no kernel mounts, for `bench/run bystander`. Each has its own connections,
//! renews as a mount does, and makes and removes a file every two seconds.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::Parser;
use ringfs_common::admin::Connection;
use ringfs_common::cluster::ids::{Ino, Sequence, SessionId};
use ringfs_common::cluster::placement::Class;
use ringfs_common::config::ClientConfig;
use ringfs_common::net::client::ClusterClient;
use ringfs_common::wire::inode::{Kind, Name, NewInode, Timestamp};
use ringfs_common::wire::lease::LeaseReport;
use ringfs_common::wire::namespace::{
    LONG_POLL_LIMIT, Operation, Outcome, Renew, RenewV2, Submit, TimedOperation,
};
use tokio::sync::{Barrier, Semaphore, SemaphorePermit, watch};
use tokio::time::sleep;

const CHANGE_PERIOD: Duration = Duration::from_secs(2);
/// One thread makes every session's handshakes, and would time out if it had more at once.
const CONNECTING_AT_ONCE: usize = 32;
/// Of each session, once all have connected.
const CHANGES: usize = 4;

#[derive(Parser)]
struct Arguments {
    /// The cluster's client.toml
    config: PathBuf,
    /// The inode number of the directory that gets the files
    directory: u64,
    sessions: usize,
}

struct Session<'a> {
    client: &'a ClusterClient,
    id: SessionId,
    round: watch::Sender<Sequence>,
}

impl Session<'_> {
    async fn submit(&self, sequence: &mut Sequence, all: Vec<Operation>) -> Result<Vec<Outcome>> {
        *sequence = sequence.next();
        let timed = |operation| TimedOperation { at: Timestamp::now(), operation };
        let (operations, round) = (all.into_iter().map(timed).collect(), *self.round.borrow());
        let batch = Submit { session: self.id, sequence: *sequence, round, operations };
        Ok(self.client.call_leader(&batch).await?.into_iter().collect::<Result<_, _>>()?)
    }

    async fn keep_renewing(&self) -> Result<()> {
        let (mut base, mut leases) = (None, LeaseReport::default());
        loop {
            self.round.send_modify(|round| *round = round.next());
            let round = *self.round.borrow();
            let renew = Renew { session: self.id, round, open: Vec::new() };
            let (closed, report) = (Vec::new(), leases.clone());
            let call = RenewV2 {
                renew,
                base,
                closed,
                is_complete: true,
                leases: report,
                wants_disks: false,
            };
            let reply = self.client.call_leader_held(&call, LONG_POLL_LIMIT).await?;
            base = reply.as_ref().map(|_| round);
            if let Some(news) = reply.and_then(|reply| reply.leases) {
                (leases.epoch, leases.is_reclaimed) = (news.epoch, true);
                leases.received = news.recalls.last().map_or(leases.received, |&(id, _)| id);
            }
        }
    }

    async fn run(&self, parent: Ino, turn: SemaphorePermit<'_>, all_live: &Barrier) -> Result<()> {
        let sequence = &mut Sequence(0);
        let started =
            self.submit(sequence, vec![Operation::Connect, Operation::ReserveInodes]).await?;
        drop(turn);
        let Some(Outcome::Inodes(inos)) = started.last() else { bail!("no inode numbers") };
        let change = async {
            all_live.wait().await;
            sleep(CHANGE_PERIOD.mul_f64(rand::random())).await;
            for ino in inos.clone().take(CHANGES).map(Ino) {
                let name = Name::from(ino.to_string().as_bytes());
                let unlink = Operation::Unlink { parent, name: name.clone(), expect: None };
                let create = Operation::Create { parent, name: Some(name), new: new_file(ino) };
                self.submit(sequence, vec![create, unlink]).await?;
                sleep(CHANGE_PERIOD).await;
            }
            anyhow::Ok(())
        };
        tokio::select! {
            result = self.keep_renewing() => result?,
            result = change => result?,
        }
        self.submit(sequence, vec![Operation::Disconnect]).await.map(drop)
    }
}

fn new_file(ino: Ino) -> NewInode {
    let (target, class) = (Default::default(), Class::Depth(2));
    NewInode {
        ino,
        kind: Kind::File,
        mode: 0o644,
        umask: 0,
        uid: 0,
        gid: 0,
        device: 0,
        target,
        class,
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let config = ClientConfig::load(&arguments.config)?;
    let (connecting, all_live) =
        (Semaphore::new(CONNECTING_AT_ONCE), Barrier::new(arguments.sessions));
    let run = async |_| {
        let turn = connecting.acquire().await?;
        let connection = Connection::dial(&config)?;
        let (client, id) = (&*connection.client, SessionId(rand::random()));
        let session = Session { client, id, round: Default::default() };
        session.run(Ino(arguments.directory), turn, &all_live).await?;
        connection.close().await;
        anyhow::Ok(())
    };
    futures::future::try_join_all((0..arguments.sessions).map(run)).await.map(drop)
}
