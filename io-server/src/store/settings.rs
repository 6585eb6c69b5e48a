//! What a store may use, and how that is shared out.

use std::sync::atomic::AtomicBool;
use std::time::Duration;

#[derive(Clone, Debug)]
pub struct StoreSettings {
    /// For the index, its caches and the list of free space. Payloads in flight are the caller's.
    pub memory_bytes: usize,
    /// A disk that makes no progress for this long has failed.
    pub hang_timeout: Duration,
    /// How often an idle disk is written to, so that its death is noticed before a client needs it.
    pub probe_interval: Duration,
    /// Refuse a folder that holds no store, rather than make an empty one.
    pub must_exist: bool,
}

impl Default for StoreSettings {
    fn default() -> Self {
        Self {
            // A quarter of a server's memory.
            memory_bytes: 64 << 20,
            // Longer than a sound disk pauses, and short beside a client's timeout.
            hang_timeout: Duration::from_secs(5),
            probe_interval: Duration::from_secs(10),
            must_exist: false,
        }
    }
}

/// Three eighths go to recent records, three to changes, one to redb and one to free extents.
impl StoreSettings {
    pub(super) fn record_cache_bytes(&self) -> usize {
        self.memory_bytes / 8 * 3
    }

    /// This many bytes of changed records start a checkpoint.
    pub(super) fn checkpoint_bytes(&self) -> usize {
        self.memory_bytes / 8
    }

    /// This many make writes wait. As many again may be on their way into the index.
    pub(super) fn max_changed_bytes(&self) -> usize {
        self.memory_bytes / 16 * 3
    }

    pub(super) fn index_cache_bytes(&self) -> usize {
        self.memory_bytes / 8
    }

    /// For each of two sets, which may overshoot to twice this, at 64 bytes an extent.
    pub(super) fn max_free_extents(&self) -> usize {
        (self.memory_bytes / 8 / 256).max(8)
    }
}

/// What a store may do only once its server has said so.
#[derive(Default)]
pub struct Allowed {
    /// Further data files, which the first release cannot read.
    pub segments: AtomicBool,
    /// Defragmenting. It raises the count of changes, which would hide that a folder was put back.
    pub rewrites: AtomicBool,
}
