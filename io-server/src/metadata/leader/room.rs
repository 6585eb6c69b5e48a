//! Keeps the namespace from growing while the voters that have room are no majority.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use openraft::async_runtime::WatchReceiver;
use parking_lot::Mutex;
use ringfs_common::cluster::ids::ServerId;
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::util::clock::{BootClock, Clock};
use ringfs_common::wire::Error;
use ringfs_common::wire::namespace::{Operation, SESSION_TIMEOUT, Submit};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::Leadership;
use crate::metadata::blocking::blocking;
use crate::metadata::namespace::{Access, Command, SHORTAGE_LEVEL, Shortage};
use crate::metadata::raft_node::RESTART_GRACE;
use crate::metadata::room_keeper::{GetNamespaceSize, GetRoom, RoomReply};

/// While the namespace grows, and while it does not.
const BUSY_POLL_PERIOD: Duration = Duration::from_millis(50);
const IDLE_POLL_PERIOD: Duration = Duration::from_secs(1);
/// A voter that takes longer counts as it last answered, until its reply comes in a later round.
const ROUND_LIMIT: Duration = Duration::from_millis(100);
const ASK_LIMIT: Duration = Duration::from_secs(5);
/// A client answers no create by itself while its map has a full server. By this time it has sent
/// those that it had answered before, or has lost its session.
const QUEUE_LIMIT: Duration = SESSION_TIMEOUT.saturating_add(Duration::from_secs(3));
/// Between the checkpoints that are made only to learn the namespace's size.
const SIZE_SPACING: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct RoomTracker {
    state: Mutex<State>,
    /// A batch may have added to the namespace.
    grown: Notify,
    /// The namespace's size, and when it was measured. Held while it is.
    size: tokio::sync::Mutex<Option<(u64, Instant)>>,
}

#[derive(Default)]
struct State {
    /// The voters that have said so.
    low: BTreeSet<ServerId>,
    /// The voters that are down, and since when.
    down: BTreeMap<ServerId, Instant>,
    /// No majority can do without them.
    is_short: bool,
    /// Since when the map has had a full server.
    full_since: Option<Instant>,
}

impl Leadership {
    /// The voters for whose sake the namespace may not grow, if that is so.
    pub fn voters_without_room(&self) -> Vec<ServerId> {
        let state = self.room.state.lock();
        state.low.iter().copied().filter(|_| state.is_short).collect()
    }

    /// The log entry for a batch.
    pub(super) fn command_for(&self, access: Access, batch: Submit) -> Result<Command, Error> {
        let operations = || batch.operations.iter().map(|timed| &timed.operation);
        if !operations().any(may_grow) {
            return Ok(Command::Submit(access, batch));
        }
        self.room.grown.notify_one();
        let (is_short, full_since) = {
            let state = self.room.state.lock();
            (state.is_short, state.full_since)
        };
        if !is_short || self.node.machine.summary.borrow().level < SHORTAGE_LEVEL {
            return Ok(Command::Submit(access, batch));
        }
        if full_since.is_some_and(|since| since.elapsed() > QUEUE_LIMIT) {
            return Ok(Command::SubmitWithoutRoom(access, batch, Shortage::RefuseAll));
        }
        for operation in operations() {
            if let Operation::Create { parent, .. } = *operation
                && self.read(|namespace| namespace.lease_holder(parent))? == Some(batch.session)
            {
                self.sessions.lock().recall(batch.session, parent);
            }
        }
        Ok(Command::SubmitWithoutRoom(access, batch, Shortage::HonourLeases))
    }

    pub(super) async fn track_room(&self) -> Result<(), Error> {
        let network = self.node.peers.cluster.network();
        let ask = |server| async move {
            (server, timeout(ASK_LIMIT, network.call(server, &GetRoom)).await)
        };
        let (mut asked, mut replies) = (BTreeSet::new(), FuturesUnordered::new());
        loop {
            let members =
                self.node.raft.server_metrics().borrow_watched().membership_config.clone();
            let voters: BTreeSet<_> = members.voter_ids().map(|voter| voter.server()).collect();
            let map = self.node.machine.map();
            let is_due = |&server: &ServerId| map.is_up(server) && asked.insert(server);
            replies.extend(voters.iter().copied().filter(is_due).map(ask));
            let end = Instant::now() + ROUND_LIMIT;
            while let Ok(Some((server, reply))) = timeout_at(end, replies.next()).await {
                asked.remove(&server);
                match reply {
                    Ok(Ok(RoomReply::Enough)) => self.room.state.lock().low.remove(&server),
                    Ok(Ok(RoomReply::Low)) => self.room.state.lock().low.insert(server),
                    _ => continue,
                };
            }
            self.review_room(&voters, &map);
            sleep(BUSY_POLL_PERIOD).await;
            if replies.is_empty() {
                let _ = timeout(BootClock.until_next(IDLE_POLL_PERIOD), self.room.grown.notified())
                    .await;
            }
        }
    }

    fn review_room(&self, voters: &BTreeSet<ServerId>, map: &ClusterMap) {
        let mut state = self.room.state.lock();
        state.low.retain(|server| voters.contains(server));
        let since =
            |&server| (server, state.down.get(&server).copied().unwrap_or_else(Instant::now));
        state.down = voters.iter().filter(|&&server| !map.is_up(server)).map(since).collect();
        // The reserve covers a restart, which should not cost programs an error.
        let is_gone =
            |server| state.down.get(server).is_some_and(|at| at.elapsed() > RESTART_GRACE);
        let with_room = voters.difference(&state.low).filter(|server| !is_gone(*server)).count();
        let is_short = !state.low.is_empty() && with_room <= voters.len() / 2;
        match (std::mem::replace(&mut state.is_short, is_short), is_short) {
            (false, true) => log::warn!("the voters are short of room: the namespace may not grow"),
            (true, false) => log::info!("the namespace may grow again"),
            _ => {}
        }
        let has_full = map.servers.values().any(|server| server.full);
        state.full_since = has_full.then(|| state.full_since.unwrap_or_else(Instant::now));
    }

    pub async fn namespace_size(&self, _: GetNamespaceSize) -> Result<u64, Error> {
        let mut size = self.room.size.lock().await;
        if let Some((bytes, _)) = size.filter(|(_, at)| at.elapsed() < SIZE_SPACING) {
            return Ok(bytes);
        }
        // A snapshot is the last checkpoint, which may lack the deletes that make it fit.
        let image = self.node.machine.checkpoint().await.map_err(|_| Error::DiskFailed)?;
        let bytes = blocking(move || image.copy_bytes()).await;
        let bytes = bytes.map_err(|error| self.node.watchdog.fail_reading(&error))?;
        *size = Some((bytes, Instant::now()));
        Ok(bytes)
    }
}

fn may_grow(operation: &Operation) -> bool {
    matches!(
        operation,
        Operation::Create { .. }
            | Operation::Link { .. }
            | Operation::SetXattr { .. }
            | Operation::RenameWithWhiteout { .. }
            | Operation::Allocate { .. }
    )
}
