//! Sends a snapshot to a follower, page by page.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use openraft::errors::Unreachable;
use ringfs_common::wire::Error;
use ringfs_common::wire::rpc::encode;

use super::messages::RaftSnapshot;
use super::outbound::Connection;
use super::types::{Types, Vote};
use crate::metadata::blocking::blocking;
use crate::metadata::rows::Image;

/// A page of a snapshot shares its connection with file data, and is flushed before the reply.
const PAGE_LIMIT: Duration = Duration::from_secs(30);

impl Connection {
    pub(super) async fn send_image(
        &mut self,
        vote: Vote,
        image: &Arc<Image>,
    ) -> Result<Vote, Unreachable<Types>> {
        self.marks_sent = None;
        self.send_marks(vote).await?;
        let _sending = self.peers.snapshots_in_flight.clone();
        let transfer = rand::random();
        let mut after = Bytes::new();
        for page in 0.. {
            let (image, start) = (image.clone(), after.clone());
            let rows = blocking(move || image.chunk_after(&start)).await;
            let rows = rows.map_err(|error| {
                self.peers.watchdog.fail_reading(&error);
                Unreachable::new(&error)
            })?;
            let call = RaftSnapshot { to: self.to, vote: vote.into(), transfer, page };
            if let Some(vote) = self.call_with(call, encode(&rows), PAGE_LIMIT).await? {
                return Ok(vote.into());
            }
            let Some((last, _)) = rows.last() else { break };
            after = last.clone();
        }
        Err(Unreachable::new(&Error::Malformed))
    }
}
