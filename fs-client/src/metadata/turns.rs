//! Takes turns with other clients at a directory that they all keep changing.

use std::sync::Arc;
use std::time::Duration;

use ringfs_common::cluster::ids::Ino;
use tokio::time::{Instant, sleep, sleep_until};

use super::Metadata;
use crate::error::Result;

/// Lets those who waited through this mount's turn come first, and parts two that were both refused.
const MAX_PAUSE: Duration = Duration::from_millis(3);

impl Metadata {
    /// Tells whether it has waited. The lease may have been refused all the same.
    pub(super) async fn take_turn(&self, directory: Ino) -> bool {
        let wants_turn = self.cache().wants_turn(directory);
        if wants_turn {
            Box::pin(self.wait_for_turn(directory)).await;
        }
        wants_turn
    }

    async fn wait_for_turn(&self, directory: Ino) {
        self.session.queue.drain().await;
        while self.cache().wants_turn(directory) {
            self.cache().make_way(directory);
            sleep(rand::random_range(MAX_PAUSE / 3..MAX_PAUSE)).await;
            if self.wait_while_busy(directory).await.is_err() {
                return;
            }
            self.cache().request_turn(directory);
            self.session.queue.drain().await;
        }
    }

    /// That is quicker than asking for each name. It stops at a part that could not be kept.
    pub(super) async fn list_for_turn(&self, directory: Ino) -> Result<()> {
        let mut last = None;
        while let Some(after) = { self.cache().listing_for_turn(directory) }
            && last.replace(after) < Some(after)
        {
            Box::pin(self.fetch_listing(directory, after)).await?;
        }
        Ok(())
    }

    pub(super) async fn end_turn(self: Arc<Self>, directory: Ino, due: Instant) {
        let mut next = Some(due);
        while let Some(due) = next {
            sleep_until(due).await;
            next = self.cache().end_turn(directory);
        }
    }
}
