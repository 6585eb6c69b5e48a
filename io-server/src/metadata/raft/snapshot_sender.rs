//! Sends a snapshot to a follower, page by page.

use std::time::Duration;

use bytes::Bytes;
use openraft::errors::Unreachable;
use openraft::type_config::alias::SnapshotOf;
use ringfs_common::wire::Error;
use ringfs_common::wire::rpc::encode;
use tokio::time::{sleep, timeout};

use super::messages::{RaftSnapshot, WireVote};
use super::outbound::Connection;
use super::snapshot::{STALL_LIMIT, SnapshotData};
use super::types::{Types, Vote};
use crate::metadata::blocking::blocking;

const RETRY_PAUSE: Duration = Duration::from_millis(100);

impl Connection {
    pub(super) async fn send_snapshot(
        &mut self,
        vote: Vote,
        snapshot: &SnapshotOf<Types, SnapshotData>,
    ) -> Result<Vote, Unreachable<Types>> {
        self.marks_sent = None;
        self.send_marks(vote).await?;
        let index = snapshot.meta.last_log_id.map_or(0, |last| last.index);
        let transfer = rand::random();
        let mut after = Bytes::new();
        self.peers.retention.hold(self.to.node, index);
        for page in 0.. {
            let (image, start) = (snapshot.snapshot.image().clone(), after.clone());
            let rows = blocking(move || image.chunk_after(&start)).await;
            let rows = rows.map_err(|error| {
                self.peers.watchdog.fail_reading(&error);
                Unreachable::new(&error)
            })?;
            let call = RaftSnapshot { to: self.to, vote: vote.into(), transfer, page };
            let installed = self.send_page(&call, encode(&rows)).await?;
            self.peers.retention.hold(self.to.node, index);
            if let Some(vote) = installed {
                return Ok(vote.into());
            }
            let Some((last, _)) = rows.last() else { break };
            after = last.clone();
        }
        Err(Unreachable::new(&Error::Malformed))
    }

    /// A long transfer would never end if each lost connection started it over.
    async fn send_page(
        &self,
        call: &RaftSnapshot,
        rows: Bytes,
    ) -> Result<Option<WireVote>, Unreachable<Types>> {
        let (network, server) = (self.peers.cluster.network(), self.to.node.server());
        let keep_trying = async {
            loop {
                match network.call_with(server, call, rows.clone()).await {
                    Err(Error::Unreachable) if call.page > 0 => sleep(RETRY_PAUSE).await,
                    reply => return reply.map(|(reply, _)| reply),
                }
            }
        };
        self.accept(timeout(STALL_LIMIT, keep_trying).await.unwrap_or(Err(Error::Unreachable)))
    }
}
