//! Having the servers free, trim or copy files' blocks.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use futures::future::try_join_all;
use ringfs_common::cluster::ids::{BlockIndex, Ino, ServerId};
use ringfs_common::cluster::map::{Chain, ClusterMap};
use ringfs_common::cluster::placement::{BlockKey, Class, SLOTS};
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{BlockJob, Progress, Reclaim};
use ringfs_common::wire::rpc::Call;
use tokio::time::timeout;

use super::Leadership;
use crate::metadata::namespace::LeaderCommand;

/// Servers keep these calls short, so one that takes this long has lost its reply.
const CALL_LIMIT: Duration = Duration::from_secs(30);

/// The first block of these bytes of a file in each chain that holds some of them.
pub(super) fn first_blocks(
    map: &ClusterMap,
    ino: Ino,
    class: Class,
    bytes: Range<u64>,
) -> impl Iterator<Item = BlockKey> + use<> {
    let index = |offset| map.block_size.locate(offset).0.0;
    let indexes = (!bytes.is_empty()).then(|| index(bytes.start)..=index(bytes.end - 1));
    let key = move |index| BlockKey { class, ino, index: BlockIndex(index) };
    indexes.into_iter().flatten().take(SLOTS.into()).map(key)
}

/// Whether every chain that holds some of these bytes of a file takes writes.
pub fn is_reachable(map: &ClusterMap, ino: Ino, class: Class, bytes: Range<u64>) -> bool {
    first_blocks(map, ino, class, bytes)
        .all(|key| map.chain(key.chain()).is_some_and(Chain::is_available))
}

pub(super) struct PlacedJob {
    job: BlockJob,
    /// The members of the chains that it may have work in. `None` for all servers.
    servers: Option<BTreeSet<ServerId>>,
}

impl PlacedJob {
    pub fn anywhere(job: BlockJob) -> Self {
        Self { job, servers: None }
    }

    /// `blocks` has one in each chain concerned.
    pub fn on(map: &ClusterMap, job: BlockJob, blocks: impl Iterator<Item = BlockKey>) -> Self {
        let chains = blocks.filter_map(|key| map.chain(key.chain()));
        Self { job, servers: Some(chains.flat_map(Chain::members).collect()) }
    }

    fn for_server(&self, server: ServerId) -> Option<BlockJob> {
        self.servers.as_ref().is_none_or(|servers| servers.contains(&server)).then_some(self.job)
    }
}

impl Leadership {
    /// Succeeds once the jobs are done on every chain that is available in `map`. It fails as
    /// soon as there is a newer map, as heads may have changed.
    pub(super) async fn run_block_jobs(
        &self,
        map: &ClusterMap,
        jobs: Vec<PlacedJob>,
    ) -> Result<(), Error> {
        if jobs.is_empty() {
            return Ok(());
        }
        let run = |server| {
            let chores = jobs.iter().filter_map(|job| job.for_server(server)).collect();
            self.run_on(server, Reclaim { epoch: map.epoch, chores })
        };
        self.on_storing_servers(map, run).await
    }

    /// It fails as soon as there is a newer map.
    pub(super) async fn on_storing_servers<F: Future<Output = Result<(), Error>>>(
        &self,
        map: &ClusterMap,
        run: impl Fn(ServerId) -> F,
    ) -> Result<(), Error> {
        let servers =
            map.servers.iter().filter(|(_, server)| server.is_up() && !server.spec.witness);
        let all = try_join_all(servers.map(|(&server, _)| run(server)));
        tokio::select! {
            done = all => done.map(drop),
            newer = self.node.peers.cluster.map_at(map.epoch.next()) => {
                Err(Error::WrongEpoch(newer.epoch))
            }
        }
    }

    pub(super) async fn drop_stray_extents(&self, mut inos: Vec<Ino>) -> Result<(), Error> {
        loop {
            let mut left = Vec::new();
            for ino in inos {
                left.extend(
                    self.read(|namespace| namespace.has_stray_extents(ino))?.then_some(ino),
                );
            }
            if left.is_empty() {
                return Ok(());
            }
            self.commit_as_leader(LeaderCommand::DropStrayExtents(left.clone())).await?;
            inos = left;
        }
    }

    async fn run_on(&self, server: ServerId, call: Reclaim) -> Result<(), Error> {
        let copies = call.chores.iter().any(|job| matches!(job, BlockJob::Copy { .. }));
        while !call.chores.is_empty() {
            let _copying = if copies { Some(self.copying.read().await) } else { None };
            if self.call_job(server, &call).await? == Progress::Done {
                break;
            }
        }
        Ok(())
    }

    pub(super) async fn call_job<C: Call>(
        &self,
        server: ServerId,
        call: &C,
    ) -> Result<C::Reply, Error> {
        let reply = timeout(CALL_LIMIT, self.node.peers.cluster.network().call(server, call));
        reply.await.map_err(|_| Error::Unreachable)?
    }
}
