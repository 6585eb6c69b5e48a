//! Just enough of a client.

use std::ops::Range;
use std::sync::Arc;

use ringfs_common::cluster::ids::{Ino, Sequence, SessionId};
use ringfs_common::net::client::ClusterClient;
use ringfs_common::wire::Error;
use ringfs_common::wire::inode::{Attr, Kind};
use ringfs_common::wire::lease::{Asker, LeaseReport, OpenV2};
use ringfs_common::wire::namespace::{
    Checked, FsResult, GetAttr, LONG_POLL_LIMIT, Lookup, Open, OpenFile, Operation, Outcome, Renew,
    RenewV2, Renewed, Submit,
};
use ringfs_common::wire::rpc::{Call, Role};

use super::cluster::{Cluster, DEADLINE};
use crate::metadata::namespace::tests::build::{attrs, create, name, timed};

pub struct Mount {
    link: Arc<ClusterClient>,
    pub session: SessionId,
    sequence: Sequence,
    round: Sequence,
    inodes: Range<u64>,
}

impl Mount {
    pub async fn new(cluster: &Cluster) -> Self {
        let mut mount = Self::connect(cluster).await;
        mount.renew(&[]).await;
        mount
    }

    /// It has not renewed yet.
    pub async fn connect(cluster: &Cluster) -> Self {
        let mut mount = Self {
            link: cluster.link(Role::Client),
            session: SessionId(rand::random()),
            sequence: Sequence(0),
            round: Sequence(0),
            inodes: 0..0,
        };
        mount.run(Operation::Connect).await.unwrap();
        let Ok(Outcome::Inodes(inodes)) = mount.run(Operation::ReserveInodes).await else {
            panic!("no inode numbers");
        };
        mount.inodes = inodes;
        mount
    }

    pub async fn call<C: Call>(&self, call: &C) -> Result<C::Reply, Error> {
        let reply =
            tokio::time::timeout(DEADLINE, self.link.call_leader_held(call, LONG_POLL_LIMIT)).await;
        reply.unwrap_or_else(|_| panic!("no leader answered {:?}", C::METHOD))
    }

    pub async fn submit(&mut self, all: Vec<Operation>) -> Result<Vec<FsResult<Outcome>>, Error> {
        self.sequence = self.sequence.next();
        let (session, sequence, round) = (self.session, self.sequence, self.round);
        let operations = all.into_iter().map(timed).collect();
        self.call(&Submit { session, sequence, round, operations }).await
    }

    pub async fn run(&mut self, operation: Operation) -> FsResult<Outcome> {
        self.submit(vec![operation]).await.unwrap().remove(0)
    }

    pub async fn change(&mut self, operation: Operation) -> Attr {
        attrs(self.run(operation).await.unwrap()).remove(0)
    }

    pub fn next_ino(&mut self) -> Ino {
        Ino(self.inodes.next().unwrap())
    }

    pub async fn create(&mut self, file: &str) -> Attr {
        let ino = self.next_ino();
        self.change(create(Ino::ROOT, file, ino, Kind::File)).await
    }

    pub async fn lookup(&self, file: &str) -> FsResult<Option<Attr>> {
        let call =
            Lookup { session: self.session, parent: Ino::ROOT, name: name(file), via: vec![] };
        self.call(&call).await.unwrap().map(current)
    }

    pub async fn attr(&self, ino: Ino) -> FsResult<Attr> {
        self.call(&GetAttr { session: self.session, ino }).await.unwrap()
    }

    pub async fn open(&self, ino: Ino) -> FsResult<Attr> {
        let call = Open { session: self.session, round: self.round, ino, via: vec![] };
        self.call(&call).await.unwrap().map(current)
    }

    pub async fn open_v2(&self, ino: Ino, writes: bool) -> FsResult<Attr> {
        let asker = Asker { session: self.session, round: self.round };
        self.call(&OpenV2 { asker, ino, writes }).await.unwrap().map(|(attr, _)| attr)
    }

    /// Sends changes to the list of the last round.
    pub async fn renew_v2(&mut self, open: &[&Attr], closed: &[Ino]) -> Option<Renewed> {
        let (base, closed) = (Some(self.round), closed.to_vec());
        let (renew, leases) = (self.next_round(open), LeaseReport::default());
        let call = RenewV2 { renew, base, closed, is_complete: true, leases, wants_disks: false };
        self.call(&call).await.unwrap().map(|reply| reply.renewed)
    }

    pub async fn try_renew(&mut self, open: &[&Attr]) -> Result<Renewed, Error> {
        let renew = self.next_round(open);
        self.call(&renew).await
    }

    fn next_round(&mut self, open: &[&Attr]) -> Renew {
        self.round = self.round.next();
        let list =
            |&&Attr { ino, version, generation, .. }: &_| OpenFile { ino, version, generation };
        let open = open.iter().map(list).collect();
        Renew { session: self.session, round: self.round, open }
    }

    pub async fn renew(&mut self, open: &[&Attr]) -> Renewed {
        self.try_renew(open).await.unwrap()
    }
}

fn current<T>(checked: Checked<T>) -> T {
    let Checked::Current(value) = checked else { panic!("no step was named") };
    value
}
