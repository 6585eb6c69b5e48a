//! What all descriptors of one file share, and the calls that its exclusive lease speeds up.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use ringfs_common::cluster::ids::Generation;
use ringfs_common::wire::inode::Attr;
use ringfs_common::wire::namespace::{HeldLock, Operation};
use tokio::sync::{MutexGuard, Notify};

use super::lease::{FileLease, Scope};
use super::lock_table::LockTable;
use super::mappings::Mappings;
use crate::cache::OpenState;
use crate::error::{CallError, Result};
use crate::file::File;
use crate::metadata::Metadata;
use crate::session::Urgency;

/// Under one lock, as the lease's end hands the locks over.
#[derive(Default)]
pub(super) struct State {
    pub lease: FileLease,
    pub locks: LockTable,
    pub mappings: Mappings,
    /// The handles whose asynchronous reads the kernel ends at the size that it last heard of.
    pub direct_readers: usize,
    /// The leader has been told that this session may write to the file.
    is_known_writer: bool,
    /// A later lease on the inode is not this one's.
    is_closed: bool,
}

pub struct OpenFile {
    pub data: Arc<File>,
    pub(super) metadata: Arc<Metadata>,
    /// Locked after the cache.
    pub(super) state: Mutex<State>,
    /// Held through an append, and while the lease is requested or released.
    pub(super) lease_guard: tokio::sync::Mutex<()>,
    /// Notified when the locks that this mount grants have changed, or it stops granting them.
    pub(super) locks_changed: Notify,
    /// The kernel has been filling its cache.
    pub has_cached_reads: AtomicBool,
    /// The kernel is about to be told that the file has grown.
    is_growth_queued: Arc<AtomicBool>,
}

impl OpenFile {
    pub(super) fn new(metadata: Arc<Metadata>, data: Arc<File>) -> Arc<Self> {
        Arc::new(Self {
            data,
            metadata,
            state: Mutex::default(),
            lease_guard: Default::default(),
            locks_changed: Notify::new(),
            has_cached_reads: AtomicBool::new(false),
            is_growth_queued: Arc::default(),
        })
    }

    pub(super) fn is_known_writer(&self) -> bool {
        self.state.lock().is_known_writer
    }

    pub fn mark_known_writer(&self) {
        self.state.lock().is_known_writer = true;
    }

    fn holds(&self, scope: Scope) -> bool {
        self.state.lock().lease.covers(scope)
    }

    /// Nobody can refuse the lease of a file that nobody else knows of. Tells whether it is one.
    pub(super) fn inherit_lease(&self, scope: Scope, _: &MutexGuard<'_, ()>) -> bool {
        // Held, so that the directory's release cannot come first.
        let cache = self.metadata.cache();
        let is_private = cache.private_directory(self.data.ino).is_some();
        let lease = &mut self.state.lock().lease;
        if is_private && !lease.covers(scope) {
            self.metadata.session.queue.push_no_reply(scope.request(self.data.ino), Urgency::Later);
            lease.begin_request();
            lease.take_grant(scope);
        }
        is_private
    }

    /// It does not wait for another holder.
    pub(super) async fn request_lease(
        self: &Arc<Self>,
        scope: Scope,
        _: &MutexGuard<'_, ()>,
    ) -> bool {
        if self.holds(scope) {
            return true;
        }
        self.state.lock().lease.begin_request();
        let is_granted =
            self.metadata.session.queue.ask(scope.request(self.data.ino)).await.is_ok()
                && self.state.lock().lease.take_grant(scope);
        if !is_granted {
            self.yield_lease();
        }
        is_granted
    }

    /// Returns the offset.
    pub async fn append(&self, data: Vec<u8>, failures: u64) -> Result<u64> {
        let (metadata, ino, scope) = (&self.metadata, self.data.ino, Scope::AppendsAndLocks);
        // A recall waits behind this, so each holder of the lease gets at least one append done.
        let guard = self.lease_guard.lock().await;
        metadata.session.wait_until_valid().await;
        if self.holds(scope) && metadata.has_valid_leases() {
            // Another client may have written past the end. Nothing tells of that for a removed file.
            if metadata.cache().attr(ino)?.links > 0 {
                metadata.make_current(ino).await?;
            }
        }
        while !self.holds(scope) && !self.inherit_lease(scope, &guard) {
            self.state.lock().lease.begin_request();
            match metadata.submit(scope.request(ino)).await {
                Err(CallError::SessionLost) => continue,
                acquired => acquired?,
            };
            self.state.lock().lease.take_grant(scope);
        }
        self.state.lock().lease.note_append();
        self.data.write(None, data, failures).await
    }

    /// Waits until every change so far is durable, and shows to any other client that asks.
    pub async fn sync(self: &Arc<Self>) {
        if self.data.is_clean() {
            return;
        }
        let is_frequent = self.state.lock().lease.note_call() && self.metadata.has_valid_leases();
        if self.data.has_only_overwrites() && self.sync_overwrites(is_frequent).await {
            return;
        }
        self.data.flush_now().await;
        if is_frequent && self.data.has_unknown_extents() {
            self.data.learn_extents().await;
        }
    }

    /// Tells whether their publish can wait.
    async fn sync_overwrites(self: &Arc<Self>, wants_lease: bool) -> bool {
        let (metadata, ino, scope) = (&self.metadata, self.data.ino, Scope::Everything);
        let lease = async {
            let Ok(guard) = self.lease_guard.try_lock() else { return self.holds(scope) };
            self.holds(scope)
                || self.inherit_lease(scope, &guard)
                || wants_lease && self.request_lease(scope, &guard).await
        };
        let write = async { self.data.write_back().await };
        let mut write = std::pin::pin!(futures::future::maybe_done(write));
        // The writes leave before the lease is asked for.
        let _ = futures::poll!(write.as_mut());
        if !lease.await {
            return false;
        }
        write.await;
        metadata.wait_for_queued(ino).await;
        // Last, the lease: a recall that comes later publishes these writes before it lets go.
        metadata.make_current(ino).await.is_ok()
            && self.data.has_only_overwrites()
            && self.holds(scope)
            && metadata.session.is_valid()
    }

    /// For another client's sake.
    pub(super) fn yield_lease(self: &Arc<Self>) {
        self.state.lock().lease.back_off();
        tokio::spawn(self.clone().release_lease());
    }

    /// The next holder must find the size published, and the locks at the leader.
    async fn release_lease(self: Arc<Self>) {
        // Before the guard, for which an append may wait with a page locked.
        let _release = self.collect_stores_for_release().await;
        let _guard = self.lease_guard.lock().await;
        self.state.lock().lease.narrow();
        self.data.flush_now().await;
        let (queue, ino) = (&self.metadata.session.queue, self.data.ino);
        let mut state = self.state.lock();
        if !state.is_closed {
            for HeldLock { owner, bytes, kind, pid, .. } in state.locks.end_granting() {
                let lock = Operation::Lock { ino, owner, bytes, kind: Some(kind), pid };
                queue.push_no_reply(lock, Urgency::Later);
            }
            state.lease.end();
            queue.push_no_reply(Operation::Release { ino }, Urgency::Now);
        }
        self.locks_changed.notify_waiters();
    }

    /// Gives back what is idle, and tells whether nothing is left that can become so.
    pub(super) fn clean_up(self: &Arc<Self>) -> bool {
        self.data.free_idle_read_ahead();
        let state = self.state.lock();
        // Others would wait for the locks as long as for the lease.
        let guards_only_locks = state.locks.local().is_some_and(|locks| !locks.is_empty())
            && !state.lease.covers(Scope::Everything);
        if !state.lease.can_be_idle() || guards_only_locks {
            return true;
        }
        if state.lease.is_idle() && self.lease_guard.try_lock().is_ok() {
            tokio::spawn(self.clone().release_lease());
        }
        false
    }

    /// Its changes are published, and its locks gone.
    pub(super) fn close(&self) {
        self.data.drop_read_ahead();
        let unsynced = self.data.failure_reports().unsynced();
        if let Some(loss) = unsynced {
            self.metadata.cache().keep_loss(self.data.ino, &loss.cause, loss.is_reported);
        }
        let mut state = self.state.lock();
        state.is_closed = true;
        if state.lease.end() {
            let release = Operation::Release { ino: self.data.ino };
            self.metadata.session.queue.push_no_reply(release, Urgency::Later);
        }
    }
}

impl OpenState for OpenFile {
    fn update_attr(&self, attr: &Attr) {
        let has_grown = attr.size > self.data.size() && self.state.lock().direct_readers > 0;
        self.data.update_attr(attr);
        if has_grown && !self.is_growth_queued.swap(true, Ordering::SeqCst) {
            let (metadata, ino) = (self.metadata.clone(), attr.ino);
            let is_queued = self.is_growth_queued.clone();
            let on_turn = move || is_queued.store(false, Ordering::SeqCst);
            tokio::spawn(async move { metadata.show_to_kernel(ino, on_turn).await });
        }
    }

    fn apply_unpublished(&self, attr: &mut Attr) {
        self.data.apply_unpublished(attr);
    }

    fn generation(&self) -> Generation {
        self.data.generation()
    }

    fn forget_contents(&self) {
        self.data.forget_contents();
    }

    fn is_publish_discarded(&self) -> bool {
        self.data.is_publish_discarded()
    }

    fn on_recall(self: Arc<Self>) {
        self.yield_lease();
    }

    fn on_session_expired(&self) {
        let mut state = self.state.lock();
        let (had_locks, had_appended) = (state.locks.mark_lost(), state.lease.has_appended());
        state.lease.end();
        state.is_known_writer = false;
        drop(state);
        if had_locks {
            log::error!("a lock on inode {} is lost: {}", self.data.ino, CallError::SessionLost);
        }
        self.data.on_session_expired(had_locks || had_appended);
        self.locks_changed.notify_waiters();
    }
}
