//! Has the blocks of files that change their class copied. The deleter then frees the old copies.

use std::time::Duration;

use ringfs_common::cluster::ids::{Generation, Ino};
use ringfs_common::wire::Error;
use ringfs_common::wire::block::BlockJob;
use ringfs_common::wire::inode::MAX_FILE_BYTES;
use ringfs_common::wire::namespace::{ClearClass, FsError, FsResult};
use tokio::time::sleep;

use super::block_jobs::is_reachable;
use super::{Leadership, RETRY_PAUSE};
use crate::metadata::namespace::{LeaderCommand, Move};

/// Small files share a flush, and one huge file holds up no more than these.
const BATCH_FILES: usize = 64;
/// Before a copy that failed, as for lack of space, is tried again.
const FAILURE_PAUSE: Duration = Duration::from_secs(1);

impl Leadership {
    /// A block that is left in the class would pass for one that has been moved there already.
    pub async fn clear_class(
        &self,
        call: ClearClass,
    ) -> Result<FsResult<Option<Generation>>, Error> {
        let (ClearClass { ino, class }, map) = (call, self.node.machine.map());
        let Some(attr) = self.read(|namespace| namespace.attr(ino))? else {
            return Ok(Err(FsError::Stale));
        };
        let Some(before) = attr.leftovers_before(class) else { return Ok(Ok(None)) };
        // Only a move or a restore leaves blocks behind, and each starts a generation.
        if attr.generation > Generation(0) {
            if !is_reachable(&map, ino, class, 0..MAX_FILE_BYTES) {
                return Ok(Ok(None));
            }
            self.run_block_jobs(&map, vec![BlockJob::Delete { ino, class, before }]).await?;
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
                if !ready.is_empty() {
                    let copy = |&(ino, Move { from, to, generation }): &_| BlockJob::Copy {
                        ino,
                        from,
                        to,
                        generation,
                    };
                    match self.run_block_jobs(&map, ready.iter().map(copy).collect()).await {
                        Ok(()) => {
                            drop(self.commit_as_leader(LeaderCommand::FinishCopies(ready)).await?)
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
}
