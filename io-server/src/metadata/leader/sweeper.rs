//! Removes the orphans that nobody has open, and then frees their blocks.

use std::time::Duration;

use ringfs_common::ids::{Generation, Ino};
use ringfs_common::map::ClusterMap;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::Chore;
use tokio::time::sleep;

use super::Leadership;
use super::chores::is_reachable;
use crate::metadata::namespace::{Decree, Garbage};

/// Lets deletes gather, so that many share each log entry and each call.
const GATHER: Duration = Duration::from_millis(200);
/// Under deletes that never pause, their space still comes back within three seconds.
const MOST_GATHERS: usize = 15;
/// One entry of this many takes a few milliseconds to apply.
const BATCH_FILES: usize = 1024;

impl Leadership {
    /// Freeing costs more than unlinking, so it lets a burst of deletes end, unless space is short.
    async fn await_lull(&self) {
        let orphaned = || self.node.machine.summary.borrow().header.counts.orphaned;
        for _ in 0..MOST_GATHERS {
            let before = orphaned();
            sleep(GATHER).await;
            if orphaned() == before || self.node.machine.map().servers.values().any(|s| s.full) {
                break;
            }
        }
    }

    pub(super) async fn collect_orphans(&self) -> Result<(), Error> {
        loop {
            self.await_lull().await;
            let mut from = Ino(0);
            let mut is_any_open = false;
            loop {
                let (orphans, closed) = self.read(|namespace| {
                    let orphans = namespace.orphans(from, BATCH_FILES)?;
                    let live = namespace.live_sessions()?;
                    let closed = self.presence.lock().doom(&live, &orphans);
                    Ok((orphans, closed))
                })?;
                is_any_open |= closed.len() < orphans.len();
                if !closed.is_empty() {
                    self.decree(Decree::Collect(closed)).await?;
                    self.presence.lock().spare();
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
    pub(super) async fn free_garbage(&self) -> Result<(), Error> {
        let link = &self.node.peers.link;
        loop {
            let map = self.node.machine.map();
            let mut from = 0;
            let mut is_any_waiting = false;
            while self.node.machine.map().epoch == map.epoch {
                let garbage = self.read(|namespace| namespace.garbage(from, BATCH_FILES))?;
                if let Some(&(last, _)) = garbage.last() {
                    from = last + 1;
                    is_any_waiting |= !self.free(&map, garbage).await?;
                    tokio::task::yield_now().await;
                    continue;
                }
                tokio::select! {
                    () = self.node.machine.discarded.notified() => {}
                    _ = link.map_at(map.epoch.next()), if is_any_waiting => sleep(GATHER).await,
                }
            }
        }
    }

    /// Returns whether all could be freed. The others keep all their blocks until they can.
    async fn free(
        &self,
        map: &ClusterMap,
        mut garbage: Vec<(u64, Garbage)>,
    ) -> Result<bool, Error> {
        let count = garbage.len();
        garbage.retain(|(_, file)| is_reachable(map, file.ino, file.class, 0..file.highest_size));
        if !garbage.is_empty() {
            let delete = |&(_, Garbage { ino, class, .. }): &_| {
                let before = match self.read(|namespace| namespace.attr(ino))? {
                    None => Generation::MAX,
                    // The file may have moved back, if a `Retire` that had timed out took effect.
                    Some(attr) => attr.leftovers_before(class).unwrap_or(Generation(0)),
                };
                Ok(Chore::Delete { ino, class, before })
            };
            let deletes = garbage.iter().map(delete).collect::<Result<_, Error>>()?;
            let no_copying = self.copying.write().await;
            self.run_chores(map, deletes).await?;
            drop(no_copying);
            self.drop_stray_extents(garbage.iter().map(|(_, file)| file.ino).collect()).await?;
            self.decree(Decree::Retire(garbage.iter().map(|&(ticket, _)| ticket).collect()))
                .await?;
        }
        Ok(garbage.len() == count)
    }
}
