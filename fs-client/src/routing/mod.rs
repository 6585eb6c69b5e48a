//! Takes each read and write to a server that can do it, through any failover.

mod batches;
mod extras;
mod load;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use ringfs_common::cluster::ids::ServerId;
use ringfs_common::cluster::map::{Chain, ClusterMap};
use ringfs_common::cluster::placement::{BlockKey, ChainId};
use ringfs_common::net::client::ClusterClient;
use ringfs_common::net::prober::PeerProber;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{BlockRead, Feedback, ReadBlock, Source, WriteBlock};
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};

pub use self::batches::AwaitedBlock;
use self::extras::ExtraCopies;
use self::load::Loads;
use crate::trace::{self, Calls};

/// A new map ends the pause at once, so this only paces retries under an unchanged one.
const MIN_RETRY_PAUSE: Duration = Duration::from_millis(5);
const MAX_RETRY_PAUSE: Duration = Duration::from_millis(100);

pub struct Router {
    cluster: Arc<ClusterClient>,
    /// Knows which servers this client cannot reach.
    prober: Arc<PeerProber>,
    loads: Loads,
    extras: ExtraCopies,
    /// Random, and sent with each read, so that a server can tell many readers from one.
    client_group: u8,
    prober_task: AbortHandle,
}

impl Router {
    /// Call it inside the runtime.
    pub fn new(cluster: Arc<ClusterClient>) -> Arc<Self> {
        let prober = Arc::new(PeerProber::new(cluster.clone()));
        let task_prober = prober.clone();
        let prober_task = tokio::spawn(async move { task_prober.probe().await }).abort_handle();
        Arc::new(Self {
            cluster,
            prober,
            loads: Loads::default(),
            extras: ExtraCopies::default(),
            client_group: rand::random(),
            prober_task,
        })
    }

    /// Has no deadline, and fails only with an error that waiting would not cure.
    pub async fn read(
        &self,
        key: BlockKey,
        bytes: Range<u32>,
    ) -> Result<(BlockRead, Bytes), Error> {
        let mut pause = MIN_RETRY_PAUSE;
        loop {
            let map = self.available(key.chain()).await;
            let chain = map.chain(key.chain()).expect("the chain is available");
            let attempt = self.read_from_any(chain, key, &bytes);
            if let Some(result) =
                self.result_or_back_off(key.chain(), chain, attempt, &mut pause).await
            {
                return result;
            }
        }
    }

    /// Fills in the epoch. Has no deadline, and fails only with an error that waiting would not cure.
    pub async fn write(&self, mut write: WriteBlock, payload: Bytes) -> Result<(), Error> {
        let id = write.key.chain();
        let mut pause = MIN_RETRY_PAUSE;
        loop {
            let map = self.available(id).await;
            let chain = map.chain(id).expect("the chain is available");
            write.epoch = chain.epoch;
            // If only this client is cut off from the head, its successor passes the write on.
            let reachable =
                chain.current.iter().find(|&&member| !self.prober.is_unreachable(member));
            let server = *reachable.unwrap_or(&chain.current[0]);
            log::debug!(
                "{} {} sent to server {} at epoch {}",
                trace::block(write.key.ino, write.key.index),
                trace::write(write.id),
                map.name(server),
                write.epoch
            );
            let call = self.cluster.network().call_with(server, &write, payload.clone());
            let attempt = self.prober.guard(server, call);
            if let Some(result) = self.result_or_back_off(id, chain, attempt, &mut pause).await {
                return result.map(drop);
            }
        }
    }

    async fn available(&self, id: ChainId) -> Arc<ClusterMap> {
        self.cluster.map_where(|map| map.chain(id).is_some_and(Chain::is_available)).await
    }

    /// The attempt's result if it is final. Otherwise it waits until another attempt makes sense.
    async fn result_or_back_off<T>(
        &self,
        id: ChainId,
        chain: &Chain,
        attempt: impl Future<Output = Result<T, Error>>,
        pause: &mut Duration,
    ) -> Option<Result<T, Error>> {
        let result = tokio::select! {
            biased;
            result = attempt => result,
            error = self.cluster.chain_changed(id, chain.epoch) => Err(error),
        };
        match result {
            Err(error) if error.is_transient() => {
                let _ = timeout(*pause, self.cluster.chain_changed(id, chain.epoch)).await;
                *pause = MAX_RETRY_PAUSE.min(*pause * 2);
                None
            }
            result => Some(result),
        }
    }

    /// Asks the member that should answer soonest, and the next one too if it fails or is late.
    async fn read_from_any(
        &self,
        chain: &Chain,
        key: BlockKey,
        bytes: &Range<u32>,
    ) -> Result<(BlockRead, Bytes), Error> {
        let mut untried = chain.readers().to_vec();
        let is_outside = |holder: &ServerId| !chain.readers().contains(holder);
        untried.extend(self.extras.holders(key).into_iter().filter(is_outside));
        let mut attempts = FuturesUnordered::new();
        let mut failure: Option<Error> = None;
        loop {
            let next = self.loads.take_fastest(&mut untried, bytes.len());
            let hedge_delay =
                next.as_ref().map(load::PendingRead::hedge_delay).filter(|_| !untried.is_empty());
            attempts.extend(next.map(|pending| self.read_from(pending, chain, key, bytes.clone())));
            tokio::select! {
                biased;
                reply = attempts.next() => match reply {
                    Some(Ok(reply)) => return Ok(reply),
                    Some(Err(None)) => {}
                    // The read fails for good only if every member's failure is for good.
                    Some(Err(Some(error))) => failure = failure.filter(Error::is_transient).or(Some(error)),
                    None => return Err(failure.unwrap_or(Error::NotReady)),
                },
                () = async { sleep(hedge_delay.unwrap_or_default()).await }, if hedge_delay.is_some() => {}
            }
        }
    }

    /// The failure of an extra copy says nothing about the block, and has no error.
    async fn read_from(
        &self,
        pending: load::PendingRead<'_>,
        chain: &Chain,
        key: BlockKey,
        bytes: Range<u32>,
    ) -> Result<(BlockRead, Bytes), Option<Error>> {
        let server = pending.server();
        let source = if chain.readers().contains(&server) { Source::Member } else { Source::Extra };
        let wait_micros = pending.usual_wait().as_micros().try_into().unwrap_or(u32::MAX);
        let feedback = Feedback { client_group: self.client_group, wait_micros };
        let read = ReadBlock { key, epoch: chain.epoch, bytes, source, feedback };
        let call = self.cluster.network().call_with(server, &read, Bytes::new());
        let reply = self.prober.guard(server, call).await;
        log::debug!(
            "{}{} read of {:?} from server {}: {:?}",
            Calls::current(),
            trace::block(key.ino, key.index),
            read.bytes,
            self.cluster.map().name(server),
            reply.as_ref().map(|(_, found)| found.len())
        );
        match &reply {
            Ok((read, _)) => self.extras.record(key, &read.extras),
            Err(_) => self.extras.forget(key, server),
        }
        // A holder that has no copy lease is not a slow server.
        if reply.is_ok() || source == Source::Member {
            pending.finish(reply.is_ok());
        }
        reply.map_err(|error| (source == Source::Member).then_some(error))
    }
}

impl Drop for Router {
    fn drop(&mut self) {
        self.prober_task.abort();
    }
}
