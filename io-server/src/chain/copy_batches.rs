//! Sends small blocks to a joining member together, so that they share a call and a flush.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use parking_lot::Mutex;
use ringfs_common::cluster::ids::ServerId;
use ringfs_common::util::buffer::AlignedBuffer;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::{CopyBlocks, Forward, Forwarded};
use ringfs_common::wire::room::ClaimRoom;
use tokio::sync::{Semaphore, oneshot};

use super::change::BlockChange;
use super::{Replica, pages};

/// A longer block fills a call well enough by itself.
pub(super) const SMALL_BLOCK_BYTES: usize = 128 << 10;
const MAX_BATCH_BYTES: usize = 1 << 20;
/// One travels while the other is flushed. The rest gather meanwhile.
const CALLS_AT_ONCE: usize = 2;

type Outcome = Result<Forwarded, Error>;

struct Queue {
    waiting: Mutex<VecDeque<(BlockChange, Bytes, oneshot::Sender<Outcome>)>>,
    calls: Semaphore,
}

#[derive(Default)]
pub(super) struct CopyBatches(Mutex<BTreeMap<ServerId, Arc<Queue>>>);

impl CopyBatches {
    fn queue(&self, member: ServerId) -> Arc<Queue> {
        let new =
            || Arc::new(Queue { waiting: Mutex::default(), calls: Semaphore::new(CALLS_AT_ONCE) });
        self.0.lock().entry(member).or_insert_with(new).clone()
    }
}

impl Replica {
    /// Whoever gets a turn sends what is waiting. The member claims the room.
    pub(super) async fn copy_in_batch(
        &self,
        to: ServerId,
        change: BlockChange,
        data: Bytes,
    ) -> Outcome {
        let (queue, (reply, mut answer)) = (self.copy_batches.queue(to), oneshot::channel());
        queue.waiting.lock().push_back((change, data, reply));
        loop {
            let _turn = tokio::select! {
                biased;
                outcome = &mut answer => return outcome.unwrap_or(Err(Error::NotReady)),
                turn = queue.calls.acquire(), if !queue.waiting.lock().is_empty() => turn,
            };
            self.send_batch(to, &queue).await;
        }
    }

    async fn send_batch(&self, to: ServerId, queue: &Queue) {
        let batch: Vec<_> = {
            let (mut waiting, mut bytes) = (queue.waiting.lock(), 0);
            let fitting = waiting.iter().take(CopyBlocks::MAX_BLOCKS).take_while(|(_, data, _)| {
                bytes += data.len();
                bytes <= MAX_BATCH_BYTES
            });
            let count = fitting.count();
            waiting.drain(..count).collect()
        };
        if batch.is_empty() {
            return;
        }
        let mut payload =
            AlignedBuffer::with_capacity(batch.iter().map(|(_, data, _)| data.len()).sum());
        batch.iter().for_each(|(_, data, _)| payload.extend_from_slice(data));
        let call = CopyBlocks {
            forwards: batch.iter().map(|(change, ..)| self.numbered(change)).collect(),
        };
        let sent =
            self.prober.guard(to, self.cluster.network().call_with(to, &call, payload.freeze()));
        // Writes to these blocks wait meanwhile.
        let reply = tokio::select! {
            biased;
            reply = sent => reply.map(|(outcomes, _)| outcomes),
            map = self.cluster.map_where(|map| !map.is_up(to)) => Err(Error::WrongEpoch(map.epoch)),
        };
        let outcomes = reply.unwrap_or_else(|error| vec![Err(error); batch.len()]);
        batch
            .into_iter()
            .zip(outcomes)
            .for_each(|((.., reply), outcome)| drop(reply.send(outcome)));
    }

    pub(crate) async fn receive_copies(
        &self,
        call: CopyBlocks,
        mut payload: Bytes,
    ) -> Result<Vec<Outcome>, Error> {
        let length = |forward: &Forward| pages::data_bytes(&forward.runs);
        let total: usize = call.forwards.iter().map(length).sum();
        if call.forwards.len() > CopyBlocks::MAX_BLOCKS || total != payload.len() {
            return Err(Error::Malformed);
        }
        let receive = |forward: Forward| {
            let data = payload.split_to(length(&forward));
            async move {
                self.grant_room(ClaimRoom { key: forward.key, bytes: data.len() as u32 }).await?;
                self.receive(forward, data).await
            }
        };
        Ok(join_all(call.forwards.into_iter().map(receive)).await)
    }
}
