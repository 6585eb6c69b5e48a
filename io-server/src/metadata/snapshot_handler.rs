//! Receives a snapshot from the leader.

use bytes::Bytes;
use ringfs_common::wire::Error;
use ringfs_common::wire::rpc::{Peer, decode};

use super::blocking::blocking;
use super::raft::machine::snapshot_meta;
use super::raft::messages::{RaftSnapshot, WireVote};
use super::raft::snapshot::{Incoming, SnapshotData};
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
        let begun = receiving.take_if(|(due, _)| *due == (call.transfer, call.page));
        if begun.is_none() && call.page > 0 {
            return Err(Error::NotReady);
        }
        let (folder, cache_bytes, abandoned) =
            (self.path.clone(), self.cache_bytes, receiving.take());
        let incoming = blocking(move || {
            drop(abandoned);
            let mut incoming = match begun {
                Some((_, incoming)) => incoming,
                None => Incoming::create(&folder, cache_bytes)?,
            };
            incoming.add(&rows).map(|()| incoming)
        });
        let incoming = incoming.await.map_err(|error| {
            log::error!("cannot store the namespace that the leader sends: {error}");
            Error::DiskFailed
        })?;
        if !is_last {
            *receiving = Some(((call.transfer, call.page + 1), incoming));
            return Ok(Ok(None));
        }
        let meta = snapshot_meta(incoming.image()).map_err(|_| Error::Malformed)?;
        if !is_from(&vote, meta.last_log_id) {
            return Err(Error::Malformed);
        }
        self.check_leader(vote, meta.last_log_id.map(Into::into), None).map_err(stopped)?;
        let snapshot = openraft::Snapshot { meta, snapshot: SnapshotData::Received(incoming) };
        let response = self.raft.install_full_snapshot(vote, snapshot).await;
        Ok(Ok(Some(response.map_err(stopped)?.vote.into())))
    }
}
