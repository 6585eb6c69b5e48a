//! Leads the kernel to where other clients have moved its directories, and to files that they have grown.

use std::time::Duration;

use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::lease::GetPath;
use tokio::time::{Instant, timeout};

use super::Metadata;
use crate::error::{CallError, Result};

/// The caller may hold a lock that the walk needs. The walk then goes on by itself.
const WALK_TIMEOUT: Duration = Duration::from_millis(800);

impl Metadata {
    /// Programs wait for one another here, or a rename would overtake the walk. The walk's own calls
    /// pass.
    pub async fn follow_moves(&self, pid: u32) -> Result<()> {
        let mut walker = self.kernel.walker();
        let _turn = tokio::select! {
            biased;
            Ok(_) = walker.wait_for(|&walker| walker == Some(pid)) => return Ok(()),
            turn = self.following_moves.lock() => turn,
        };
        let moved = self.cache().moved_directories();
        for ino in moved {
            self.follow_move(ino).await?;
        }
        Ok(())
    }

    /// Has the kernel ask for a file's attributes. `on_turn` is called before they are given.
    pub async fn show_to_kernel(&self, ino: Ino, on_turn: impl FnOnce()) {
        let found = self.query(&GetPath { ino }, Duration::ZERO).await;
        let _turn = self.following_moves.lock().await;
        on_turn();
        if let Some(path) = found.as_ref().ok().and_then(|(_, path)| path.strip_prefix(b"/")) {
            let _ = timeout(WALK_TIMEOUT, self.kernel.look_up(path)).await;
        }
    }

    async fn follow_move(&self, ino: Ino) -> Result<()> {
        let asked = Instant::now();
        let (parent, path) = match self.query(&GetPath { ino }, Duration::ZERO).await {
            Err(CallError::Namespace(_)) => {
                self.cache().forget_move(ino);
                return Ok(());
            }
            found => found?,
        };
        let is_due = self.cache().kernel_has_elsewhere(ino, parent);
        if let Some(path) = path.strip_prefix(b"/").filter(|_| is_due)
            && let Ok(Ok(false)) = timeout(WALK_TIMEOUT, self.kernel.look_up(path)).await
        {
            self.cache().note_failed_walk(ino);
        } else {
            self.cache().note_followed(ino, parent, asked);
        }
        Ok(())
    }
}
