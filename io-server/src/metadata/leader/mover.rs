//! Has the blocks of files that change their class moved. The deleter frees what is left behind.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_common::cluster::ids::{Generation, Ino};
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::BlockJob;
use ringfs_common::wire::inode::MAX_FILE_BYTES;
use ringfs_common::wire::namespace::{ClearClass, FsError, FsResult};
use ringfs_common::wire::notice::Notice;
use ringfs_common::wire::room::StopMove;
use tokio::time::{Instant, sleep};

use super::block_jobs::{PlacedJob, is_reachable};
use super::{Leadership, RETRY_PAUSE};
use crate::metadata::namespace::{LeaderCommand, Move, Namespace, Truncation};

/// Small files share a flush, and one huge file holds up no more than these.
const BATCH_FILES: usize = 64;
/// Before a copy that failed, as for lack of space, is tried again.
const FAILURE_PAUSE: Duration = Duration::from_secs(1);
/// A move that has not run out of room again within this time has gone on, or ended.
const PAUSE_LIFE: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(100);

/// Which move of each file last ran out of room, and when.
#[derive(Default)]
pub struct PausedMoves(Mutex<BTreeMap<Ino, (Move, Instant)>>);

impl PausedMoves {
    fn note(&self, (ino, moving): (Ino, Move)) {
        let mut paused = self.0.lock();
        paused.retain(|_, (_, at)| at.elapsed() < PAUSE_LIFE);
        paused.insert(ino, (moving, Instant::now()));
    }

    fn forget(&self, moves: &[(Ino, Move)]) {
        self.0.lock().retain(|paused, _| moves.iter().all(|(ino, _)| ino != paused));
    }

    /// Waits for the next attempt of a paused move, as room may have been made since the last.
    async fn still_lacks_room(&self, ino: Ino, moving: Move) -> bool {
        let asked = Instant::now();
        loop {
            let last = self.0.lock().get(&ino).copied();
            match last.filter(|&(paused, at)| paused == moving && at.elapsed() < PAUSE_LIFE) {
                Some((_, at)) if at < asked => sleep(POLL).await,
                last => return last.is_some(),
            }
        }
    }

    pub fn notice(&self) -> Option<Notice> {
        let paused = self.0.lock();
        let mut inos = paused.iter().filter(|(_, (_, at))| at.elapsed() < PAUSE_LIFE);
        let (first, others) = (inos.next()?.0, inos.count());
        let others = if others > 0 { format!(" and {others} more") } else { String::new() };
        Some(Notice::warning(
            "depth_change_paused",
            format!("the change of depth of inode {first}{others} has paused, to leave users room"),
            format!(
                "delete files or run `ringfs ring add`, and it goes on by itself; or undo it with \
                 `ringfs depth FILE` and the former depth, unless it is an undo itself (`find MOUNT -inum {first}` names the file)"
            ),
        ))
    }
}

impl Leadership {
    /// A block that is left in the class would pass for one that has been moved there already.
    /// For a file that is moving, it fails with `NoSpace` if that move has paused.
    pub async fn clear_class(
        &self,
        call: ClearClass,
    ) -> Result<FsResult<Option<Generation>>, Error> {
        let (ClearClass { ino, class }, map) = (call, self.node.machine.map());
        let Some(attr) = self.read(|namespace| namespace.attr(ino))? else {
            return Ok(Err(FsError::Stale));
        };
        if self.read(|namespace| namespace.can_reverse_to(&attr, class))? {
            // Such a mount would take the undo for a truncate, and forget how far it has written.
            let live = self.read(Namespace::live_sessions)?;
            let must_wait = self.sessions.lock().may_be_open_in_protocol_1(&live, ino);
            return Ok(Ok((!must_wait).then_some(attr.generation)));
        }
        if attr.former_class.is_some() {
            // An attempt that began before an undo may yet fail, which says nothing of the undo.
            let is_paused = match self.read(|namespace| namespace.move_unless_reversed(ino))? {
                Some(moving) => self.paused_moves.still_lacks_room(ino, moving).await,
                None => false,
            };
            return Ok(if is_paused { Err(FsError::NoSpace) } else { Ok(None) });
        }
        let is_freeing = self.read(|namespace| Ok(namespace.has_deferred_truncate(ino)))?;
        let Some(before) = attr.leftovers_before(class).filter(|_| !is_freeing) else {
            return Ok(Ok(None));
        };
        // Only a move or a restore leaves blocks behind, and each starts a generation.
        if attr.generation > Generation(0) {
            if !is_reachable(&map, ino, class, 0..MAX_FILE_BYTES) {
                return Ok(Ok(None));
            }
            self.remove_leftovers(&map, (ino, class), before).await?;
        }
        Ok(Ok(Some(attr.generation)))
    }

    pub(super) async fn copy_moving_files(&self) -> Result<(), Error> {
        loop {
            let map = self.node.machine.map();
            let (mut is_any_waiting, mut has_failed) = (false, false);
            let mut next = Some(Ino(0));
            while let Some(first) = next {
                let moves = self.read(|namespace| namespace.moves(first, BATCH_FILES))?;
                next = moves.get(BATCH_FILES - 1).map(|(last, ..)| last.next());
                let mut ready = Vec::new();
                for (ino, moving, size) in moves {
                    let Some(size) = size else { continue };
                    let classes = [moving.from, moving.to];
                    if classes.into_iter().all(|class| is_reachable(&map, ino, class, 0..size)) {
                        ready.push((ino, moving));
                    } else {
                        is_any_waiting = true;
                    }
                }
                let mut batches = Vec::from_iter((!ready.is_empty()).then_some(ready));
                while let Some(batch) = batches.pop() {
                    match self.move_files(&map, &batch).await {
                        Ok(()) => self.paused_moves.forget(&batch),
                        // One at a time, so that only those that need room wait for it.
                        Err(Error::NoSpace) if batch.len() > 1 => {
                            batches.extend(batch.chunks(1).map(Vec::from));
                        }
                        Err(Error::NoSpace) => {
                            self.paused_moves.note(batch[0]);
                            has_failed = true;
                        }
                        // A block that cannot settle must not hold up the later batches.
                        Err(Error::NotReady) => has_failed = true,
                        Err(error) if error.is_transient() => return Err(error),
                        Err(_) => has_failed = true,
                    }
                }
                tokio::task::yield_now().await;
            }
            tokio::select! {
                () = self.node.machine.copy_due.notified() => {}
                _ = self.node.peers.cluster.map_at(map.epoch.next()), if is_any_waiting => {}
                () = sleep(FAILURE_PAUSE), if has_failed => {}
            }
            // Also lets the files of one `ringfs depth` gather.
            sleep(RETRY_PAUSE).await;
        }
    }

    async fn move_files(&self, map: &ClusterMap, moves: &[(Ino, Move)]) -> Result<(), Error> {
        let copy = |&(ino, Move { from, to, generation }): &_| BlockJob::Copy {
            ino,
            from,
            to,
            generation,
        };
        self.run_block_jobs(map, moves.iter().map(copy).map(PlacedJob::anywhere).collect()).await?;
        self.commit_as_leader(LeaderCommand::FinishCopies(moves.into())).await.map(drop)
    }

    /// For those that are being undone. Otherwise a block could pass a later truncate, from the class
    /// that it trims second to the one that it has trimmed.
    pub(super) async fn stop_moves(
        &self,
        map: &ClusterMap,
        truncations: &[(Ino, Truncation)],
    ) -> Result<(), Error> {
        for &(ino, Truncation { former_class, generation, .. }) in truncations {
            if let Some(from) = former_class
                && self.read(|namespace| namespace.is_reversal_requested(ino))?
            {
                let call = StopMove { epoch: map.epoch, ino, from, generation };
                self.on_storing_servers(map, |server| self.call_job(server, &call)).await?;
            }
        }
        Ok(())
    }
}
