//! Receives a snapshot from the leader.

use bytes::Bytes;
use ringfs_common::wire::Error;
use ringfs_common::wire::rpc::{Peer, decode};
use tokio::time::{Instant, sleep};

use super::aside::Cause;
use super::blocking::blocking;
use super::disk::is_full;
use super::raft::machine::snapshot_meta;
use super::raft::messages::{RaftSnapshot, WireVote};
use super::raft::snapshot::{Incoming, STALL_LIMIT, SnapshotData, Transfer, TransferState};
use super::raft::types::Vote;
use super::raft_handler::{Reply, is_from, stopped};
use super::raft_node::RaftNode;
use super::rows::Row;

impl RaftNode {
    pub async fn on_snapshot(
        &self,
        peer: Peer,
        call: RaftSnapshot,
        payload: Bytes,
    ) -> Reply<Option<WireVote>> {
        let vote = Vote::from(call.vote);
        if let Err(rejection) = self.admit(peer, call.to, &vote)? {
            return Ok(Err(rejection));
        }
        self.check_leader(vote, None, None).map_err(stopped)?;
        let rows: Vec<Row> = decode(&payload)?;
        let is_last = rows.is_empty();
        let mut receiving = self.inbound.receiving.lock().await;
        let own = receiving.as_ref().filter(|transfer| transfer.id == call.transfer);
        match own.map(|transfer| (call.page.checked_sub(transfer.page), &transfer.state)) {
            // The leader did not get the answer.
            Some((Some(0), TransferState::Receiving(_))) => return Ok(Ok(None)),
            Some((Some(0), TransferState::Installed(vote))) => return Ok(Ok(Some(*vote))),
            Some((Some(1), TransferState::Receiving(_))) => {}
            None if call.page == 0 => {}
            _ => return Err(Error::NotReady),
        }
        let (folder, cache_bytes, former) = (self.path.clone(), self.cache_bytes, receiving.take());
        let incoming = blocking(move || {
            let mut incoming = match former.filter(|_| call.page > 0).map(|former| former.state) {
                Some(TransferState::Receiving(incoming)) => incoming,
                _ => Incoming::create(&folder, cache_bytes)?,
            };
            incoming.add(&rows).map(|()| incoming)
        });
        let incoming = incoming.await.map_err(|error| {
            log::error!("cannot store the namespace that the leader sends: {error}");
            if is_full(&error) {
                // Or each attempt would fill the disk again.
                self.watchdog.step_aside(Cause::Full);
            }
            Error::DiskFailed
        })?;
        let transfer =
            |state| Transfer { id: call.transfer, page: call.page, taken: Instant::now(), state };
        if !is_last {
            *receiving = Some(transfer(TransferState::Receiving(incoming)));
            return Ok(Ok(None));
        }
        let meta = snapshot_meta(incoming.image()).map_err(|_| Error::Malformed)?;
        if !is_from(&vote, meta.last_log_id) {
            return Err(Error::Malformed);
        }
        self.check_leader(vote, meta.last_log_id.map(Into::into), None).map_err(stopped)?;
        let snapshot = openraft::Snapshot { meta, snapshot: SnapshotData::Received(incoming) };
        let response = self.raft.install_full_snapshot(vote, snapshot).await;
        let own_vote = response.map_err(stopped)?.vote.into();
        *receiving = Some(transfer(TransferState::Installed(own_vote)));
        Ok(Ok(Some(own_vote)))
    }

    /// A leader that dies, or no longer wants this node, does not say so. Never returns.
    pub async fn drop_abandoned_snapshots(&self) {
        loop {
            sleep(STALL_LIMIT / 4).await;
            let is_abandoned = |transfer: &mut Transfer| transfer.taken.elapsed() > STALL_LIMIT;
            if let Some(transfer) = self.inbound.receiving.lock().await.take_if(is_abandoned) {
                blocking(move || drop(transfer)).await;
            }
        }
    }
}
