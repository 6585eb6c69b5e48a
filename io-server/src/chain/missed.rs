//! The head of a chain that is short of members has each changed block recorded by the leader.
//! A former member's other blocks are then known to be current, even if this disk is lost.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_common::cluster::ids::Epoch;
use ringfs_common::cluster::map::MissedBlocks;
use ringfs_common::cluster::placement::{BlockKey, ChainId};
use ringfs_common::planted::Bug;
use ringfs_common::wire::Error;
use ringfs_common::wire::copies::RecordMissed;
use tokio::time::timeout;

use super::{ChainView, Replica};

/// Outlasts an election. The change then fails, and its sender tries again.
const RECORD_LIMIT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct MissedRecorder {
    /// What the leader has confirmed, each for one epoch of its chain.
    recorded: Mutex<BTreeMap<ChainId, (Epoch, MissedBlocks)>>,
    /// They go together in the next call.
    waiting: Mutex<BTreeSet<(BlockKey, Epoch)>>,
    /// Held during a call.
    calling: tokio::sync::Mutex<()>,
}

impl MissedRecorder {
    fn has(&self, key: BlockKey, epoch: Epoch) -> bool {
        let recorded = self.recorded.lock();
        recorded.get(&key.chain()).is_some_and(|(at, missed)| *at == epoch && missed.contains(key))
    }

    fn add(&self, key: BlockKey, epoch: Epoch) {
        let mut recorded = self.recorded.lock();
        let (at, missed) = recorded.entry(key.chain()).or_default();
        if *at != epoch {
            (*at, *missed) = (epoch, MissedBlocks::default());
        }
        missed.insert(key);
    }
}

impl Replica {
    /// Nothing that rests on this server's copy of the block may be acknowledged before this.
    pub(super) async fn record_missed(&self, view: &ChainView, key: BlockKey) -> Result<(), Error> {
        let chain = view.chain();
        let is_due = chain.head() == Some(self.me) && view.map.is_short(key.chain());
        if !is_due || self.missed.has(key, chain.epoch) || Bug::NoMissedWrites.is_planted() {
            return Ok(());
        }
        // Boxed, so that every write does not carry room for this rare wait.
        Box::pin(self.ask_to_record(key, chain.epoch)).await
    }

    async fn ask_to_record(&self, key: BlockKey, epoch: Epoch) -> Result<(), Error> {
        let recorder = &self.missed;
        recorder.waiting.lock().insert((key, epoch));
        let _turn = recorder.calling.lock().await;
        recorder.waiting.lock().remove(&(key, epoch));
        if recorder.has(key, epoch) {
            return Ok(());
        }
        self.check_serving(key.chain(), epoch)?;
        let others = std::mem::take(&mut *recorder.waiting.lock());
        let blocks = [(key, epoch)].into_iter().chain(others).take(RecordMissed::MAX_BLOCKS);
        let call = RecordMissed { blocks: blocks.collect() };
        let verdicts = match timeout(RECORD_LIMIT, self.cluster.call_leader(&call)).await {
            Ok(Ok(verdicts)) => verdicts,
            // While such a server runs, the cluster keeps no former members.
            Ok(Err(Error::UnknownProtocol(1))) => vec![true; call.blocks.len()],
            Ok(Err(_)) | Err(_) => return Err(Error::NotReady),
        };
        for (&(key, epoch), _) in
            call.blocks.iter().zip(verdicts).filter(|(_, is_current)| *is_current)
        {
            recorder.add(key, epoch);
        }
        recorder.has(key, epoch).then_some(()).ok_or(Error::NotReady)
    }
}
