//! Gathers what the parts of a server have to tell an administrator.

use std::sync::Arc;

use ringfs_common::wire::notice::Notice;

pub(crate) trait NoticeSource: Send + Sync {
    /// Those that stand now. It never waits for a disk or another server.
    fn notices(&self) -> Vec<Notice>;
}

#[derive(Clone, Default)]
pub(crate) struct Notices(pub Vec<Arc<dyn NoticeSource>>);

impl Notices {
    pub fn all(&self) -> Vec<Notice> {
        self.0.iter().flat_map(|source| source.notices()).collect()
    }
}
