//! Stores through shared mappings, which stay in the kernel until it is made to send them.
//!
//! The only way to make it is to have it drop the pages, so that is done only where one may be dirty.

use std::ops::Range;

use super::OpenFile;
use crate::process::Thread;

/// Past this many, the pages are dropped without a look at who maps them.
const MAX_UNLOCKERS: usize = 16;

#[derive(Default)]
pub struct Mappings {
    /// The handles that are open for reading and writing. A writable mapping keeps one alive.
    pub handles: usize,
    /// Those of them whose descriptor may be gone, so that no `close` is left to send the stores.
    pub closed_handles: usize,
    /// They have unlocked under the file's lease, and their stores are to go out at its end.
    unlockers: Vec<Thread>,
    /// Releases of the lease that have taken those.
    releases: usize,
}

/// While it lasts, an unlock leaves nothing to the lease's end.
pub struct LeaseRelease<'a>(&'a OpenFile);

impl Drop for LeaseRelease<'_> {
    fn drop(&mut self) {
        self.0.state.lock().mappings.releases -= 1;
    }
}

impl OpenFile {
    pub fn may_be_mapped(&self) -> bool {
        self.state.lock().mappings.handles > 0
    }

    pub fn may_be_mapped_after_close(&self) -> bool {
        self.state.lock().mappings.closed_handles > 0
    }

    /// Returns once this client has been given the stores in these bytes.
    pub async fn collect_stores(&self, bytes: Range<u64>) {
        if self.may_be_mapped() {
            let _ = self.metadata.kernel.invalidate_range(self.data.ino, bytes).await;
        }
    }

    /// No other client can take a lock while this one grants them, so until then they can wait.
    pub(super) async fn collect_stores_for_unlock(&self, thread: Thread) {
        {
            let mut state = self.state.lock();
            let grants_locks = state.locks.local().is_some();
            let mappings = &mut state.mappings;
            if mappings.handles == 0 {
                return;
            }
            if grants_locks && mappings.releases == 0 {
                if !mappings.unlockers.contains(&thread)
                    && mappings.unlockers.len() <= MAX_UNLOCKERS
                {
                    mappings.unlockers.push(thread);
                }
                return;
            }
        }
        self.collect_stores_of(&[thread]).await;
    }

    pub(super) async fn collect_stores_for_release(&self) -> LeaseRelease<'_> {
        let unlockers = {
            let mappings = &mut self.state.lock().mappings;
            mappings.releases += 1;
            // Left in place, as a second release may overtake this one.
            mappings.unlockers.clone()
        };
        let release = LeaseRelease(self);
        self.collect_stores_of(&unlockers).await;
        self.state.lock().mappings.unlockers.clear();
        release
    }

    async fn collect_stores_of(&self, threads: &[Thread]) {
        if threads.len() > MAX_UNLOCKERS || threads.iter().any(|it| it.may_map(self.data.ino)) {
            self.collect_stores(0..u64::MAX).await;
        }
    }
}
