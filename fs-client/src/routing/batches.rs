//! Reads the starts of many blocks with one call to each server. It makes a single attempt.

use std::collections::BTreeMap;
use std::pin::pin;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{Shared, join_all};
use ringfs_common::cluster::ids::ServerId;
use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::wire::block::{BlockRead, Feedback, ReadBlock, ReadBlocks, Source};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::Router;
use super::load::REQUEST_COST;

/// Dropped if the read fails.
pub struct Answer {
    block: oneshot::Sender<(BlockRead, Bytes)>,
    /// Dropped once the read is overdue.
    on_time: Option<oneshot::Sender<()>>,
}

/// A block that has been asked for together with others.
#[derive(Clone)]
pub struct AwaitedBlock {
    block: Shared<oneshot::Receiver<(BlockRead, Bytes)>>,
    overdue: Shared<oneshot::Receiver<()>>,
}

impl AwaitedBlock {
    pub fn new() -> (Answer, Self) {
        let ((sender, block), (on_time, overdue)) = (oneshot::channel(), oneshot::channel());
        let answer = Answer { block: sender, on_time: Some(on_time) };
        (answer, Self { block: block.shared(), overdue: overdue.shared() })
    }

    /// `None` if the reader does better to ask by itself. Later readers may still find theirs.
    pub async fn wait(self) -> Option<(BlockRead, Bytes)> {
        tokio::select! {
            biased;
            block = self.block => block.ok(),
            _ = self.overdue => None,
        }
    }
}

#[derive(Default)]
struct Batch {
    reads: Vec<ReadBlock>,
    answers: Vec<Answer>,
    bytes: usize,
}

impl Batch {
    fn has_room(&self, len: u32) -> bool {
        self.reads.len() < ReadBlocks::MAX_READS
            && self.bytes + len as usize <= ReadBlocks::MAX_BYTES
    }
}

impl Router {
    pub(crate) async fn read_together(&self, reads: Vec<(BlockKey, u32, Answer)>) {
        let (map, mut full) = (self.cluster.map(), Vec::new());
        let mut open: BTreeMap<ServerId, Batch> = BTreeMap::new();
        for (key, len, answer) in reads {
            let Some(chain) = map.chain(key.chain()).filter(|it| it.is_available()) else {
                continue;
            };
            let mut readers = chain.readers().to_vec();
            readers.retain(|&server| !self.prober.is_unreachable(server));
            let chosen = readers.iter().copied().find(|server| open.contains_key(server));
            let Some(server) = chosen.or_else(|| self.loads.fastest(&readers)) else { continue };
            let batch = open.entry(server).or_default();
            if !batch.has_room(len) {
                full.push((server, std::mem::take(batch)));
            }
            let feedback = Feedback { client_group: self.client_group, wait_micros: 0 };
            let (epoch, source) = (chain.epoch, Source::Member);
            batch.reads.push(ReadBlock { key, epoch, bytes: 0..len, source, feedback });
            batch.answers.push(answer);
            batch.bytes += len as usize;
        }
        join_all(full.into_iter().chain(open).map(|(server, it)| self.send_batch(server, it)))
            .await;
    }

    async fn send_batch(&self, server: ServerId, Batch { reads, mut answers, bytes }: Batch) {
        // Each of them goes to the disk.
        let cost = bytes + (reads.len() - 1) * REQUEST_COST as usize;
        let Some(pending) = self.loads.take_fastest(&mut vec![server], cost) else { return };
        let call = ReadBlocks { reads };
        let call = self.cluster.network().call_with(server, &call, Bytes::new());
        let mut call = pin!(self.prober.guard(server, call));
        let reply = match timeout(pending.hedge_delay(), &mut call).await {
            Ok(reply) => reply,
            Err(_) => {
                answers.iter_mut().for_each(|answer| answer.on_time = None);
                call.await
            }
        };
        pending.finish(reply.is_ok());
        let Ok((results, mut payload)) = reply else { return };
        for (result, answer) in results.into_iter().zip(answers) {
            let Ok((read, len)) = result else { continue };
            if payload.len() < len as usize {
                return;
            }
            let _ = answer.block.send((read, payload.split_to(len as usize)));
        }
    }
}
