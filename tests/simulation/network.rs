//! A network that delays, loses, repeats and reorders messages, and can be cut in one direction.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use ringfs_common::cluster::ids::ServerId;
use ringfs_common::cluster::placement::{BlockKey, scramble};
use ringfs_common::wire::block::{Feedback, Forward, ReadBlock, Source, WriteBlock};
use ringfs_common::wire::rpc::{Frame, Handler, Network, Peer, Role, decode, encode};
use ringfs_common::wire::{Error, Method};
use tokio::sync::oneshot;

use crate::world::World;

/// Servers have their ids, and clients the numbers after them.
pub type HostId = usize;

#[derive(Default)]
pub struct NetworkState {
    /// How many faults block each direction.
    pub cuts: BTreeMap<(HostId, HostId), u32>,
    /// The share of messages that are lost, and that are repeated or very late.
    pub noise: f64,
    /// When a write last arrived for each block after its sender had stopped waiting.
    pub strays: BTreeMap<BlockKey, tokio::time::Instant>,
    /// The latest forward that would make a block, with its sender and its receiver.
    pub last_creation: Option<(HostId, HostId, Frame)>,
    /// Sums up every delivery and its time.
    pub trace: u64,
    pub reads_of_extra_copies: u64,
}

impl NetworkState {
    pub fn is_open(&self, from: HostId, to: HostId) -> bool {
        self.cuts.get(&(from, to)).is_none_or(|&faults| faults == 0)
    }
}

pub struct Socket {
    pub world: Arc<World>,
    pub host: HostId,
}

#[async_trait]
impl Network for Socket {
    async fn exchange(&self, to: ServerId, method: Method, request: Frame) -> Result<Frame, Error> {
        let (world, route) = (&self.world, (self.host, usize::from(to.0)));
        let noise = world.network.lock().noise;
        if route.0 != route.1 && world.rng.chance(noise) {
            let (world, request) = (world.clone(), request.clone());
            tokio::spawn(async move {
                world.rng.sleep(0..2500).await;
                let (unheard, _) = oneshot::channel();
                deliver(world, route, method, request, unheard).await;
            });
        }
        let (reply, replied) = oneshot::channel();
        tokio::spawn(deliver(world.clone(), route, method, request, reply));
        match replied.await {
            Ok(frame) => Ok(frame),
            Err(_) => {
                // A refused connection fails at once, and a silent one only when it times out.
                world.rng.sleep(1..world.rng.pick(&[2, 20, 1000])).await;
                Err(Error::Unreachable)
            }
        }
    }

    fn set_address(&self, _: ServerId, _: &str) {}

    fn servers(&self) -> Vec<ServerId> {
        self.world.server_ids().collect()
    }
}

/// Whether a message arrives. In a partition it may wait for that to heal, as QUIC's would.
async fn travel(world: &World, from: HostId, to: HostId) -> bool {
    if from == to {
        return true;
    }
    let noise = world.network.lock().noise;
    world.rng.sleep(if world.rng.chance(noise) { 0..400 } else { 0..3 }).await;
    if !world.network.lock().is_open(from, to) {
        world.rng.sleep(100..2000).await;
    }
    world.network.lock().is_open(from, to) && !world.rng.chance(noise)
}

async fn deliver(
    world: Arc<World>,
    (from, to): (HostId, HostId),
    method: Method,
    mut request: Frame,
    reply: oneshot::Sender<Frame>,
) {
    if !travel(&world, from, to).await {
        return;
    }
    let (process, node) = world.server(to, |server| (server.process.clone(), server.node.clone()));
    let now = world.start.elapsed().as_millis() as u64;
    let event = now << 24 | (from << 16 | to << 8 | method as usize) as u64;
    world.network.lock().note(event);
    let role = match world.server_ids().nth(from) {
        Some(server) => Role::Server(server),
        None => Role::Admin,
    };
    let written =
        (method == Method::WriteBlock).then(|| decode::<WriteBlock>(&request.head).unwrap().key);
    if method == Method::Forward && is_creation(&decode(&request.head).unwrap()) {
        world.network.lock().last_creation = Some((from, to, request.clone()));
    }
    let mut source = Source::Member;
    if method == Method::ReadBlock {
        let mut read: ReadBlock = decode(&request.head).unwrap();
        read.feedback = Feedback {
            client_group: from as u8,
            wait_micros: if world.has_slow_reads { 500_000 } else { 0 },
        };
        source = read.source;
        request.head = encode(&read);
    }
    let peer = Peer { role, serial: Default::default() };
    let handled = process.spawn(async move { node.handle(peer, method, request).await }).await;
    if let Some(key) = written.filter(|_| reply.is_closed()) {
        world.network.lock().strays.insert(key, tokio::time::Instant::now());
    }
    if let Ok(frame) = handled
        && travel(&world, to, from).await
    {
        world.network.lock().reads_of_extra_copies +=
            u64::from(source == Source::Extra && !frame.payload.is_empty());
        let _ = reply.send(frame);
    }
}

impl NetworkState {
    fn note(&mut self, event: u64) {
        self.trace = scramble(self.trace ^ event);
    }
}

fn is_creation(forward: &Forward) -> bool {
    forward.from.is_none() && forward.to.is_some()
}
