//! Removes the orphans that nobody has open, and then frees their blocks.

use std::time::Duration;

use ringfs_common::cluster::ids::{Generation, Ino};
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::BlockJob;
use tokio::time::{Instant, sleep};

use super::Leadership;
use super::block_jobs::{PlacedJob, first_blocks, is_reachable};
use crate::metadata::namespace::{LeaderCommand, PendingDelete};

/// Lets deletes gather, so that many share each log entry and each call.
const GATHER: Duration = Duration::from_millis(200);
/// Under deletes that never pause, their space still comes back within three seconds.
const MAX_GATHERS: usize = 15;
/// One entry of this many takes a few milliseconds to apply, even if no row is cached. Each commit of
/// another user's call can wait behind one.
const BATCH_FILES: usize = 256;

impl Leadership {
    /// Freeing costs more than unlinking, so it lets a burst of deletes end, unless space is short.
    async fn await_pause_in_deletes(&self) {
        let orphaned = || self.node.machine.summary.borrow().header.counts.orphaned;
        for _ in 0..MAX_GATHERS {
            let before = orphaned();
            sleep(GATHER).await;
            if orphaned() == before || self.node.machine.map().servers.values().any(|s| s.full) {
                break;
            }
        }
    }

    pub(super) async fn remove_closed_orphans(&self) -> Result<(), Error> {
        loop {
            self.await_pause_in_deletes().await;
            let mut from = Ino(0);
            let mut is_any_open = false;
            loop {
                let (orphans, closed) = self.read(|namespace| {
                    let orphans = namespace.orphans(from, BATCH_FILES)?;
                    let live = namespace.live_sessions()?;
                    let is_unsure = self.leases.lock().may_hide_opens(Instant::now());
                    let candidates = if is_unsure { &[][..] } else { &orphans };
                    let closed = self.sessions.lock().mark_for_removal(&live, candidates);
                    Ok((orphans, closed))
                })?;
                is_any_open |= closed.len() < orphans.len();
                if !closed.is_empty() {
                    self.commit_as_leader(LeaderCommand::RemoveOrphans(closed)).await?;
                    self.sessions.lock().clear_removal_marks();
                }
                let Some(last) = orphans.get(BATCH_FILES - 1) else { break };
                from = last.next();
                tokio::task::yield_now().await;
            }
            if !is_any_open {
                self.node.machine.orphaned.notified().await;
            }
        }
    }

    /// Passes over each file once per map, so those that wait for a chain cost nothing meanwhile.
    pub(super) async fn finish_deletes(&self) -> Result<(), Error> {
        let cluster = &self.node.peers.cluster;
        loop {
            let map = self.node.machine.map();
            let mut from = 0;
            let mut is_any_waiting = false;
            while self.node.machine.map().epoch == map.epoch {
                let deletes =
                    self.read(|namespace| namespace.pending_deletes(from, BATCH_FILES))?;
                if let Some(&(last, _)) = deletes.last() {
                    from = last + 1;
                    is_any_waiting |= !self.free(&map, deletes).await?;
                    tokio::task::yield_now().await;
                    continue;
                }
                tokio::select! {
                    () = self.node.machine.delete_queued.notified() => {}
                    _ = cluster.map_at(map.epoch.next()), if is_any_waiting => sleep(GATHER).await,
                }
            }
        }
    }

    /// Returns whether all could be freed. The others keep all their blocks until they can.
    async fn free(
        &self,
        map: &ClusterMap,
        mut deletes: Vec<(u64, PendingDelete)>,
    ) -> Result<bool, Error> {
        let count = deletes.len();
        deletes.retain(|(_, file)| is_reachable(map, file.ino, file.class, 0..file.highest_size));
        if !deletes.is_empty() {
            let has_old_writer = self.sessions.lock().has_writer_of_protocol_1();
            let delete = |&(_, PendingDelete { ino, class, highest_size }): &_| {
                let (attr, may_overrun) =
                    self.read(|namespace| Ok((namespace.attr(ino)?, namespace.may_overrun(ino)?)))?;
                let before = match &attr {
                    None => Generation::MAX,
                    // The file may have moved back, if a `FinishDeletes` that had timed out took effect.
                    Some(attr) => attr.leftovers_before(class).unwrap_or(Generation(0)),
                };
                let job = BlockJob::Delete { ino, class, before };
                Ok(match may_overrun || has_old_writer || attr.is_some() {
                    true => PlacedJob::anywhere(job),
                    false => {
                        PlacedJob::on(map, job, first_blocks(map, ino, class, 0..highest_size))
                    }
                })
            };
            let jobs = deletes.iter().map(delete).collect::<Result<_, Error>>()?;
            let blocks: Vec<_> = deletes
                .iter()
                .map(|(_, file)| first_blocks(map, file.ino, file.class, 0..file.highest_size))
                .collect();
            let no_copying = self.copying.write().await;
            self.run_removals(map, jobs, blocks.into_iter().flatten()).await?;
            drop(no_copying);
            self.drop_stray_extents(deletes.iter().map(|(_, file)| file.ino).collect()).await?;
            self.commit_as_leader(LeaderCommand::FinishDeletes(
                deletes.iter().map(|&(ticket, _)| ticket).collect(),
            ))
            .await?;
        }
        Ok(deletes.len() == count)
    }
}
