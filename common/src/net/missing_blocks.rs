//! Asks the heads of chains which blocks do not exist, and tells them of one that is gone.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::future::try_join_all;
use tokio::time::timeout;

use super::client::ClusterClient;
use crate::cluster::ids::ServerId;
use crate::cluster::map::Chain;
use crate::cluster::placement::BlockKey;
use crate::wire::Error;
use crate::wire::health::{FindMissing, ReportLost};

/// A full batch may need a disk's read for each block.
const FIND_LIMIT: Duration = Duration::from_secs(60);
/// A program waits for its error meanwhile.
const REPORT_LIMIT: Duration = Duration::from_secs(1);

impl ClusterClient {
    fn head_of(&self, key: BlockKey) -> Result<ServerId, Error> {
        self.map().chain(key.chain()).and_then(Chain::head).ok_or(Error::NotReady)
    }

    /// One attempt, for at most [`FindMissing::MAX_BLOCKS`]. It fails if a chain does not serve.
    pub async fn missing_blocks(&self, blocks: &[BlockKey]) -> Result<BTreeSet<BlockKey>, Error> {
        let mut by_head = BTreeMap::<ServerId, Vec<BlockKey>>::new();
        for &key in blocks {
            by_head.entry(self.head_of(key)?).or_default().push(key);
        }
        let ask = |(head, blocks)| async move {
            self.network().call(head, &FindMissing { blocks }).await
        };
        let replies = timeout(FIND_LIMIT, try_join_all(by_head.into_iter().map(ask))).await;
        Ok(replies.map_err(|_| Error::Unreachable)??.into_iter().flatten().collect())
    }

    /// If the head does not hear of it, the next read or scrub finds the loss again.
    pub async fn report_lost(&self, key: BlockKey) {
        if let Ok(head) = self.head_of(key) {
            let _ = timeout(REPORT_LIMIT, self.network().call(head, &ReportLost { key })).await;
        }
    }
}
