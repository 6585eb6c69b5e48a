//! Bounds the memory of the requests that a server is receiving and handling.
//!
//! Each kind of traffic has its own pool, so none can starve another. The servers' data pool is the
//! one whose holders wait on each other, round the ring. Each of its requests stems from one that a
//! client pool has admitted somewhere, so it is sized for all the cluster's client pools at once,
//! and cannot be full on every server of a ring. Only a server's predecessors really fill it.

use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::util::buffer::PAGE_BYTES;
use crate::wire::Method;
use crate::wire::block::{FetchPages, ReadBlock, ReadBlocks};
use crate::wire::rpc::{Lane, MAX_HEAD_BYTES, MAX_PAYLOAD_BYTES, Role, decode};

/// Pools count in units of this many bytes.
const UNIT_BYTES: usize = 1024;
/// How many data requests of clients a server handles at once, however small they are.
pub const CLIENT_DATA_REQUESTS: usize = 512;
/// Covers a call's task and a usual reply.
const CONTROL_REQUEST_BYTES: usize = 4 << 10;
/// Room for two of the largest heads.
const MIN_POOL_BYTES: usize = 2 * MAX_HEAD_BYTES;
/// More would only lengthen the queue at the disk.
const MAX_MEMORY_BYTES: u64 = 16 << 30;

struct Pool {
    units: Semaphore,
    /// What one connection may hold, and so also the most that one request is charged.
    share_units: usize,
    min_units: usize,
}

impl Pool {
    fn new(bytes: usize, min_request_bytes: usize) -> Self {
        let units = bytes.max(MIN_POOL_BYTES) / UNIT_BYTES;
        let min_units = min_request_bytes.div_ceil(UNIT_BYTES);
        Self { units: Semaphore::new(units), share_units: units / 2, min_units }
    }
}

pub struct Budgets {
    client_control: Pool,
    client_polls: Pool,
    client_data: Pool,
    server_control: Pool,
    server_data: Pool,
    /// How many servers `server_data` has been sized for.
    cluster_size: AtomicUsize,
}

/// One connection's part of the client pools: half, so that a stalled client leaves the rest.
pub struct Shares([Semaphore; 3]);

/// Held until the reply has been handed to the connection.
pub struct Admission<'a> {
    _share: Option<SemaphorePermit<'a>>,
    _units: Option<SemaphorePermit<'a>>,
}

impl Budgets {
    pub fn new(memory: u64) -> Self {
        let memory = usize::try_from(memory.min(MAX_MEMORY_BYTES)).unwrap_or(usize::MAX);
        let control = || Pool::new(memory / 16, CONTROL_REQUEST_BYTES);
        let data = || Pool::new(memory / 4, memory / 4 / CLIENT_DATA_REQUESTS);
        Self {
            client_control: control(),
            client_polls: control(),
            client_data: data(),
            server_control: control(),
            server_data: data(),
            cluster_size: AtomicUsize::new(0),
        }
    }

    pub fn fit_cluster(&self, servers: usize) {
        let added = servers.saturating_sub(self.cluster_size.fetch_max(servers, Ordering::Relaxed));
        self.server_data.units.add_permits(added * 2 * self.client_data.share_units);
    }

    /// Streams are a budget too: a server's data connection must take all that the pool does.
    pub fn server_data_streams(&self) -> u32 {
        ((self.cluster_size.load(Ordering::Relaxed) + 1) * CLIENT_DATA_REQUESTS) as u32
    }

    fn client_pools(&self) -> [&Pool; 3] {
        [&self.client_control, &self.client_polls, &self.client_data]
    }

    pub fn shares(&self) -> Shares {
        Shares(self.client_pools().map(|pool| Semaphore::new(pool.share_units)))
    }

    /// Waits for room. Requests are admitted in the order in which they came.
    pub async fn admit<'a>(
        &'a self,
        shares: &'a Shares,
        role: Role,
        method: Method,
        bytes: usize,
    ) -> Admission<'a> {
        let client = |index: usize| (self.client_pools()[index], Some(&shares.0[index]));
        let is_poll = matches!(
            method,
            Method::WatchMap | Method::Renew | Method::RenewV2 | Method::AwaitInode
        );
        let (pool, share) = match (role, method.lane()) {
            (Role::Server(_), Lane::Control) => (&self.server_control, None),
            (Role::Server(_), Lane::Data) => (&self.server_data, None),
            (_, Lane::Control) => client(usize::from(is_poll)),
            (_, Lane::Data) => client(2),
        };
        let units = bytes.div_ceil(UNIT_BYTES).max(pool.min_units).min(pool.share_units) as u32;
        let _share = match share {
            Some(share) => share.acquire_many(units).await.ok(),
            None => None,
        };
        Admission { _share, _units: pool.units.acquire_many(units).await.ok() }
    }
}

/// Whether a short request can ask for a long reply, which must then be charged for.
pub fn asks_for_data(method: Method) -> bool {
    matches!(method, Method::ReadBlock | Method::ReadBlocks | Method::FetchPages)
}

/// How long the reply to such a request can be.
pub fn reply_bytes(method: Method, head: &[u8]) -> usize {
    let asked = match method {
        Method::ReadBlock => decode(head).map(|read: ReadBlock| read.bytes.len()),
        Method::ReadBlocks => decode(head).map(|reads: ReadBlocks| reads.bytes()),
        Method::FetchPages => decode(head)
            .map(|fetch: FetchPages| fetch.pages.len().saturating_mul(PAGE_BYTES as usize)),
        _ => Ok(0),
    };
    asked.unwrap_or(0).min(MAX_PAYLOAD_BYTES)
}
