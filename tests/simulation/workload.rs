//! Clients that write, punch, read, truncate and delete.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use futures::future::join_all;
use ringfs_common::cluster::ids::{BlockIndex, Generation, Ino, Sequence, SessionId};
use ringfs_common::cluster::map::{ClusterMap, RecordChange};
use ringfs_common::cluster::placement::{BlockKey, Class};
use ringfs_common::net::client::ClusterClient;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{
    BlockJob, Edit, IfAbsent, Progress, Reclaim, WriteBlock, WriteId,
};
use ringfs_fs_client::routing::Router;
use ringfs_io_server::consensus::Consensus;
use tokio::time::Instant;

use crate::consensus::Voter;
use crate::history::{CELLS, USED_BYTES, bytes_of, fill};
use crate::network::{HostId, Socket};
use crate::world::{SLOTS, Violation, World};

pub const CLIENTS: usize = 2;
const BLOCKS: u64 = 2;

pub struct Client {
    session: SessionId,
    sequence: AtomicU64,
    pub cluster: Arc<ClusterClient>,
    pub router: Arc<Router>,
}

impl Client {
    pub fn start(world: &Arc<World>, host: HostId) -> Self {
        let cluster = ClusterClient::new(Arc::new(Socket { world: world.clone(), host }));
        let following = cluster.clone();
        tokio::spawn(async move { following.follow_map().await });
        let router = Router::new(cluster.clone());
        Self { session: SessionId(host as u64), sequence: AtomicU64::new(1), cluster, router }
    }
}

#[derive(Clone, Copy)]
pub struct File {
    pub ino: Ino,
    class: Class,
    generation: Generation,
}

impl File {
    /// The simulated map has few slots, so only some inode numbers will do.
    pub fn create(world: &World) -> Self {
        let class = world.rng.pick(&world.classes);
        loop {
            let ino = Ino(world.next_ino.fetch_add(1, Ordering::Relaxed));
            let file = Self { ino, class, generation: Generation(0) };
            if file.keys().all(|key| key.chain().slot.0 < SLOTS) {
                return file;
            }
        }
    }

    pub fn keys(self) -> impl Iterator<Item = BlockKey> {
        let Self { class, ino, .. } = self;
        (0..BLOCKS).map(move |index| BlockKey { class, ino, index: BlockIndex(index) })
    }
}

/// Works on one file after another until the faults end, and returns the last.
pub async fn use_files(world: &Arc<World>, clients: &[Client]) -> File {
    let mut file = File::create(world);
    while !world.have_faults_ended() {
        let writers = (0..CLIENTS).flat_map(|client| file.keys().map(move |key| (client, key)));
        let writers = writers.map(|(client, key)| write_some(world, clients, client, file, key));
        let readers = clients.iter().flat_map(|client| file.keys().map(move |key| (client, key)));
        let readers = readers.map(|(client, key)| read_some(world, client, key));
        futures::join!(join_all(writers), join_all(readers));
        match world.rng.below(6) {
            0 => truncate(world, &clients[0], &mut file).await,
            1 => {
                let began = Instant::now();
                reclaim(
                    world,
                    &clients[1],
                    file,
                    BlockJob::Delete { ino: file.ino, class: file.class, before: Generation::MAX },
                )
                .await;
                join_all(file.keys().map(|key| read_deleted(world, &clients[0], key, began))).await;
                world.deleted.lock().insert(file.ino, began);
                file = File::create(world);
            }
            _ => {}
        }
    }
    file
}

async fn write_some(world: &World, clients: &[Client], owner: usize, file: File, key: BlockKey) {
    let client = &clients[owner];
    for _ in 0..world.rng.below(5) {
        world.rng.sleep(0..world.rng.pick(&[3, 400])).await;
        let cells: Vec<_> =
            (owner..CELLS).step_by(CLIENTS).filter(|_| world.rng.chance(0.7)).collect();
        let sequence = Sequence(client.sequence.fetch_add(1, Ordering::Relaxed));
        let (mut edits, mut payload) = (Vec::new(), Vec::new());
        for &cell in &cells {
            let value = if world.rng.chance(0.1) { 0 } else { sequence.0 };
            world.history.lock().begin_change(key, cell, value);
            if value == 0 {
                edits.push(Edit::Zero(bytes_of(cell)));
            } else {
                edits.push(Edit::Data(bytes_of(cell)));
                payload.extend(fill(value));
            }
        }
        let id = WriteId { session: client.session, sequence };
        let (epoch, generation) = (Default::default(), file.generation);
        let write = WriteBlock {
            key,
            epoch,
            id,
            generation,
            edits,
            if_absent: IfAbsent::MakeAnyway,
            former_class: None,
        };
        let result = client.router.write(write, Bytes::from(payload)).await;
        world.log_event(format_args!("write {sequence} to {cells:?} of {key}: {result:?}"));
        match result {
            Ok(()) => cells.iter().for_each(|&cell| world.history.lock().acknowledge(key, cell)),
            Err(Error::NoSpace) if world.history.lock().writes_can_fail => {}
            Err(error) => world
                .report_violation((Violation::CallFailed, format!("a write to {key}: {error}"))),
        }
    }
}

async fn read_some(world: &World, client: &Client, key: BlockKey) {
    let (reads, pauses) =
        if world.has_slow_reads { (30, [3, 30, 200]) } else { (8, [3, 200, 800]) };
    for _ in 0..world.rng.below(reads) {
        world.rng.sleep(0..world.rng.pick(&pauses)).await;
        read(world, client, key).await;
    }
}

pub async fn read(world: &World, client: &Client, key: BlockKey) {
    let start = world.history.lock().begin_read(key);
    let checked = match client.router.read(key, 0..USED_BYTES).await {
        Ok((_, bytes)) => world.history.lock().end_read(start, &bytes),
        Err(error) => Err((Violation::CallFailed, format!("a read of {key}: {error}"))),
    };
    checked.unwrap_or_else(|violation| world.report_violation(violation));
}

async fn read_deleted(world: &World, client: &Client, key: BlockKey, began: Instant) {
    let read = client.router.read(key, 0..USED_BYTES).await;
    if read.is_ok_and(|(block, _)| block.generation.is_some()) {
        world.resurrected.lock().push((key, began));
    }
}

async fn truncate(world: &Arc<World>, client: &Client, file: &mut File) {
    let (block, first_cell) = (BlockIndex(world.rng.below(2) as u64), world.rng.below(CELLS));
    let cells = file.keys().flat_map(|key| (0..CELLS).map(move |cell| (key, cell)));
    let dropped: Vec<_> =
        cells.filter(|&(key, cell)| (key.index, cell) >= (block, first_cell)).collect();
    for &(key, cell) in &dropped {
        world.history.lock().begin_change(key, cell, 0);
    }
    file.generation = file.generation.next();
    let File { ino, class, generation } = *file;
    let size =
        client.cluster.map().block_size.start_of(block) + u64::from(bytes_of(first_cell).start);
    reclaim(world, client, *file, BlockJob::Cut { ino, class, size, generation }).await;
    for (key, cell) in dropped {
        world.history.lock().acknowledge(key, cell);
    }
}

/// Does what the leader's deleter and truncator do.
pub async fn reclaim(world: &Arc<World>, client: &Client, file: File, job: BlockJob) {
    world.log_event(format_args!("{job:?} begins"));
    loop {
        let has_heads = |map: &ClusterMap| {
            file.keys().all(|key| map.chain(key.chain()).is_some_and(|chain| chain.is_available()))
        };
        let map = client.cluster.map_where(has_heads).await;
        let call = Reclaim { epoch: map.epoch, chores: vec![job] };
        let servers = world.server_ids().filter(|&server| map.is_up(server));
        let replies = join_all(servers.map(|to| client.cluster.network().call(to, &call))).await;
        if replies.iter().all(|reply| *reply == Ok(Progress::Done))
            && record_removals(world, &map, file, job).await
        {
            return world.log_event(format_args!("{job:?} is done"));
        }
        world.rng.sleep(10..100).await;
    }
}

/// Tells whether the map still holds. A truncate removes no block here, so the heads record all of it.
async fn record_removals(world: &Arc<World>, map: &ClusterMap, file: File, job: BlockJob) -> bool {
    if !matches!(job, BlockJob::Delete { .. }) {
        return true;
    }
    let (blocks, term, leader) = {
        let log = world.log.lock();
        (log.records.unrecorded(map, file.keys()), log.term, log.leader)
    };
    let voter = Voter { world: world.clone(), host: leader.unwrap_or_default() };
    (blocks.is_empty() || voter.record(term, RecordChange::Missed(blocks)).await.is_ok())
        && world.log.lock().map.epoch == map.epoch
}
