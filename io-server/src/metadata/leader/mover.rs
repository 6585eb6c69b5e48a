//! Has the blocks of files that change their class copied. The sweeper then frees the old copies.

use ringfs_common::ids::Ino;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::Chore;
use tokio::time::sleep;

use super::chores::is_reachable;
use super::{Leadership, RETRY_PAUSE};
use crate::metadata::namespace::{Decree, Move};

/// Small files share a flush, and one huge file holds up no more than these.
const BATCH_FILES: usize = 64;

impl Leadership {
    pub(super) async fn copy_moving_files(&self) -> Result<(), Error> {
        loop {
            let map = self.node.machine.map();
            let mut is_any_waiting = false;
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
                    let copy = |&(ino, Move { from, to, .. }): &_| Chore::Copy { ino, from, to };
                    self.run_chores(&map, ready.iter().map(copy).collect()).await?;
                    self.decree(Decree::FinishCopies(ready)).await?;
                }
                tokio::task::yield_now().await;
            }
            tokio::select! {
                () = self.node.machine.copy_due.notified() => {}
                _ = self.node.peers.link.map_at(map.epoch.next()), if is_any_waiting => {}
            }
            // Also lets the files of one `ringfs depth` gather.
            sleep(RETRY_PAUSE).await;
        }
    }
}
