//! An overwrite changes neither size nor extents, so it is durable once it is on its chains.

use std::ops::Range;
use std::sync::Arc;

use futures::future::join_all;
use ringfs_common::wire::namespace::GetExtents;

use super::{File, State};

impl State {
    fn has_only_overwrites(&self) -> bool {
        self.changes.are_all_overwrites() && !self.writes.has_failed()
    }
}

impl File {
    pub fn is_clean(&self) -> bool {
        self.state.lock().changes.is_clean()
    }

    /// Whether the unpublished changes are all overwrites.
    pub fn has_only_overwrites(&self) -> bool {
        self.state.lock().has_only_overwrites()
    }

    /// Waits until the writes so far are on their chains, or have failed.
    pub async fn write_back(self: &Arc<Self>) {
        let change = {
            let mut state = self.state.lock();
            self.send_all(&mut state);
            state.changes.last()
        };
        self.wait_until(|state| state.writes.have_ended_through(change).then_some(())).await;
    }

    /// Waits until another client's direct read would get these bytes, or their write has failed.
    pub async fn write_through(self: &Arc<Self>, bytes: Range<u64>) {
        if bytes.end > self.state.lock().view.attr().size {
            return self.flush_for_others().await;
        }
        let part = |(index, part)| async move { self.await_own_writes(index, &part).await };
        join_all(self.split(bytes).map(part)).await;
    }

    /// Whether a write inside the file could not be told from an overwrite.
    pub fn has_unknown_extents(&self) -> bool {
        self.state.lock().extents.has_missed()
    }

    /// Asks the leader for the extents that such a write was among.
    pub async fn learn_extents(&self) {
        let Some(pages) = self.state.lock().extents.take_wanted() else { return };
        let call =
            GetExtents { ino: self.ino, pages: pages.clone(), limit: GetExtents::MAX_EXTENTS };
        let Ok(extents) = self.context.metadata.extents(call).await else { return };
        let mut state = self.state.lock();
        if state.view.attr().version == extents.attr.version && state.has_only_overwrites() {
            let last = extents.written.get(GetExtents::MAX_EXTENTS as usize - 1);
            let examined = pages.start..last.map_or(pages.end, |last| last.end);
            state.extents.add_examined(examined, extents.written);
        }
    }
}
