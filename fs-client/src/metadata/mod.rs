//! The namespace as this mount sees it: from the cache where a lease allows, or else from the leader.
//!
//! Any call's future may be dropped at any wait, when its time is up or its caller is killed.

mod disks;
mod list_ahead;
mod moves;
mod pipeline;
mod queries;
mod recalls;
mod renew;
mod turns;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use ringfs_common::cluster::ids::{Ino, LeaseEpoch};
use ringfs_common::cluster::level::Level;
use ringfs_common::net::client::ClusterClient;
use ringfs_common::util::clock::Clock;
use ringfs_common::wire::inode::Attr;
use ringfs_common::wire::namespace::{FsError, Operation, WaitReason};
use tokio::time::sleep;

use self::disks::DiskWatch;
use self::list_ahead::Walk;
use self::pipeline::Pipeline;
use self::renew::Renewer;
use crate::cache::{Cache, KernelCache, names_of};
use crate::error::{CallError, Result};
use crate::options::Options;
use crate::session::{Deadline, Session};

/// Short beside the life of an idle exclusive lease.
pub const CLEANUP_PERIOD: Duration = Duration::from_millis(200);

pub struct Metadata {
    /// The cluster map, and calls to the leader.
    pub cluster: Arc<ClusterClient>,
    pub session: Session,
    pub kernel: Arc<dyn KernelCache>,
    pub disks: DiskWatch,
    /// Locked before any file's state.
    cache: Mutex<Cache>,
    walk: Mutex<Walk>,
    following_moves: tokio::sync::Mutex<()>,
    /// The cache's, to be read without its lock.
    leases_valid_until: Arc<Deadline>,
}

/// Keeps an inode in the cache, from when it gets there. Dropping it locks the cache.
pub struct PinnedInode<'a>(&'a Metadata, Ino);

impl Drop for PinnedInode<'_> {
    fn drop(&mut self) {
        self.0.cache().unpin(self.1);
    }
}

impl Metadata {
    /// Starts a session. It waits for the cluster without limit.
    pub async fn connect(
        cluster: Arc<ClusterClient>,
        options: &Options,
        kernel: Arc<dyn KernelCache>,
        clock: Arc<dyn Clock>,
    ) -> Result<Arc<Self>> {
        let session = Session::new(clock.clone());
        let leases_valid_until = Arc::new(Deadline::new(clock));
        let cache =
            Cache::new(kernel.clone(), session.queue.clone(), leases_valid_until.clone(), options);
        let metadata = Arc::new(Self {
            disks: DiskWatch::new(cluster.clone()),
            cluster,
            session,
            kernel,
            cache: Mutex::new(cache),
            following_moves: Default::default(),
            walk: Mutex::default(),
            leases_valid_until,
        });
        tokio::spawn(Pipeline::new(metadata.clone()).run());
        metadata.submit(Operation::Connect).await?;
        tokio::spawn(Renewer::new(metadata.clone()).run());
        tokio::spawn(metadata.clone().clean_up());
        metadata.session.wait_until_valid().await;
        metadata.refresh(Ino::ROOT).await?;
        Ok(metadata)
    }

    pub fn cache(&self) -> MutexGuard<'_, Cache> {
        self.cache.lock()
    }

    /// Never with a leader that grants none.
    pub fn has_valid_leases(&self) -> bool {
        self.leases_valid_until.is_ahead()
    }

    /// Only such a cluster's leader gives an epoch of leases.
    pub fn is_past_first_level(&self) -> bool {
        self.cache().leases.epoch() != LeaseEpoch::default()
    }

    pub fn pin(&self, ino: Ino) -> PinnedInode<'_> {
        self.cache().pin(ino);
        PinnedInode(self, ino)
    }

    /// Makes a change here if a lease allows that, and otherwise at the leader.
    pub async fn change(&self, operation: Operation) -> Result<()> {
        self.session.queue.wait_for_room().await;
        let map = self.cluster.map();
        if self.cache().make_locally(&operation, &map) {
            return Ok(());
        }
        if let Some(&(directory, _)) = names_of(&operation).first()
            && self.take_turn(directory).await
        {
            // The name may have changed in the others' turns.
            for (parent, name) in names_of(&operation) {
                self.find(parent, name).await?;
            }
            self.make_current(directory).await?;
            if self.cache().make_locally(&operation, &map) {
                return Ok(());
            }
        }
        if self.cache().moves_directory(&operation) {
            // The leader can tell that it fails, and spare others' mounts below it, only if it is first.
            self.session.queue.drain_promised().await;
        }
        self.submit(operation).await.map(drop)
    }

    /// Has the leader run an operation, waiting for other clients' exclusive leases and truncates.
    pub async fn submit(&self, operation: Operation) -> Result<Vec<Attr>> {
        if operation.since() > Level::FIRST && !self.is_past_first_level() {
            return Err(CallError::Unsupported);
        }
        loop {
            let reply = self.cache().submit(&operation);
            match reply.await {
                Err(CallError::Namespace(FsError::Busy(ino))) => self.wait_while_busy(ino).await?,
                result => return result,
            }
        }
    }

    async fn wait_while_busy(&self, ino: Ino) -> Result<()> {
        match self.await_inode(ino, WaitReason::Busy).await {
            // What stood in the way is gone altogether.
            Err(CallError::Namespace(FsError::Stale)) => Ok(()),
            result => result.map(drop),
        }
    }

    /// Waits until the leader has this client's queued changes to the inode.
    pub async fn wait_for_queued(&self, ino: Ino) {
        let unsent = self.cache().unsent_through(ino);
        self.session.queue.drain_through(unsent).await;
    }

    /// As [`Self::wait_for_queued`], and reports a queued change that the leader has refused.
    pub async fn sync(&self, ino: Ino) -> Result<()> {
        self.wait_for_queued(ino).await;
        self.cache().take_loss(ino).map_or(Ok(()), Err)
    }

    /// Has the kernel drop the pages that another client has changed, as far as is known by now.
    pub async fn drop_stale_pages(&self, ino: Ino) {
        if self.cache().has_data_change_in_flight(ino) {
            self.session.queue.drain().await;
        }
        let stale = self.cache().stale_pages(ino);
        if let Some(changes) = stale {
            let _ = self.kernel.invalidate_pages(ino).await;
            self.cache().mark_pages_dropped(ino, changes);
        }
    }

    async fn clean_up(self: Arc<Self>) {
        loop {
            sleep(CLEANUP_PERIOD).await;
            self.cache().clean_up();
            while self.cache().evict_some() {
                tokio::task::yield_now().await;
            }
        }
    }
}
