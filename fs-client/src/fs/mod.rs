//! The filesystem as one mount sees it. Nothing here knows of FUSE.
//!
//! Any call's future may be dropped at any wait, when its time is up or its caller is killed.

mod attributes;
mod create;
mod describe;
mod file_lease;
pub mod handles;
mod io;
mod leases;
pub mod listing;
pub mod locks;
mod lookup;
mod names;
pub mod pipeline;
mod remove;
mod renew;
pub mod session;
pub mod space;
mod table;
#[cfg(test)]
mod tests;
mod xattrs;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_common::cluster::ids::Ino;
use ringfs_common::cluster::placement::Class;
use ringfs_common::net::client::ClusterClient;
use ringfs_common::util::clock::Clock;
use ringfs_common::wire::Error;
use ringfs_common::wire::inode::{Attr, Name};
use ringfs_common::wire::namespace::{
    AwaitInode, Extents, FsError, FsResult, GetAttr, GetExtents, LONG_POLL_LIMIT, Operation,
    WaitReason,
};
use ringfs_common::wire::rpc::Call;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};

pub use self::create::CreateParams;
pub use self::io::Write;
pub use self::lookup::AccessedBy;
use self::pipeline::Urgency;
use self::session::Session;
pub use self::table::CachedAttr;
use self::table::{InodeTable, PrivateFile};
use crate::error::{CallError, Result};
use crate::file::{Buffers, File};
use crate::options::Options;
use crate::routing::Router;
use crate::trace::Calls;

const DISCONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// The process or thread that made a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Caller {
    pub pid: u32,
    pub uid: u32,
    pub gid: u32,
}

/// The caches above the filesystem. No method may block, for the table may be locked.
pub trait KernelCache: Send + Sync {
    fn invalidate_attributes(&self, ino: Ino);

    /// The receiver resolves when the pages are gone.
    fn invalidate_pages(&self, ino: Ino) -> oneshot::Receiver<()>;

    fn invalidate_name(&self, parent: Ino, name: &Name);

    /// The receiver resolves when no name is left to invalidate.
    fn names_invalidated(&self) -> oneshot::Receiver<()>;

    /// `false` if it cannot be told.
    fn is_renaming(&self, pid: u32) -> bool;
}

pub struct Filesystem {
    /// The cluster map, and calls to the leader.
    pub(crate) cluster: Arc<ClusterClient>,
    /// Reads and writes of blocks.
    pub(crate) router: Arc<Router>,
    /// Queues changes to the namespace, and knows how long the leases hold.
    pub(crate) session: Session,
    /// The memory for buffered writes and read-ahead.
    pub(crate) buffers: Buffers,
    /// How long a call waits for the servers before it gives EIO.
    pub(crate) timeout: Duration,
    pub(crate) is_read_only: bool,
    /// The mirror depth or reliability of new files, where their directory does not set one.
    class: Class,
    /// Every change to a directory must reach the leader before its call returns.
    is_dir_sync: bool,
    /// To invalidate what the kernel has cached.
    kernel: Arc<dyn KernelCache>,
    /// Cached inodes, open files and directory leases. Locked before any file's state.
    table: Mutex<InodeTable>,
    handles: handles::Handles,
    /// The last answer to `statfs`, and when it was fetched.
    space: Mutex<Option<(Instant, space::Usage)>>,
}

impl Filesystem {
    /// Starts a session. It waits for the cluster without limit.
    pub async fn connect(
        cluster: Arc<ClusterClient>,
        class: Class,
        options: &Options,
        kernel: Arc<dyn KernelCache>,
        clock: Arc<dyn Clock>,
    ) -> Result<Arc<Self>> {
        let fs = Arc::new(Self {
            router: Router::new(cluster.clone()),
            cluster,
            session: Session::new(clock),
            buffers: Buffers::new(options.memory),
            timeout: options.timeout,
            is_read_only: options.flags.read_only,
            class,
            is_dir_sync: options.flags.dir_sync || options.flags.sync,
            table: Mutex::new(InodeTable::new(kernel.clone(), options.memory)),
            kernel,
            handles: handles::Handles::default(),
            space: Mutex::default(),
        });
        tokio::spawn(fs.clone().submit_loop());
        fs.submit(Operation::Connect).await?;
        tokio::spawn(fs.clone().renew_loop());
        tokio::spawn(fs.clone().cleanup_loop());
        fs.session.wait_until_valid().await;
        fs.refresh(Ino::ROOT).await?;
        fs.usage().await?;
        Ok(fs)
    }

    /// Sends all that is left, and ends the session. Fails for a loss that no sync has reported, and
    /// with `TimedOut` for changes that the servers do not take in time.
    pub async fn disconnect(&self) -> Result<()> {
        let send_changes = async {
            for file in self.open_files() {
                file.flush_now().await;
            }
            self.session.drain_deferred_changes().await;
        };
        timeout(self.timeout, send_changes).await.map_err(|_| CallError::TimedOut)?;
        self.session.end();
        // It only spares other clients the wait for this session to expire.
        let _ = timeout(DISCONNECT_TIMEOUT, self.submit(Operation::Disconnect)).await;
        self.table.lock().unreported_error().map_or(Ok(()), Err)
    }

    pub(crate) fn open_files(&self) -> Vec<Arc<File>> {
        self.table.lock().files().cloned().collect()
    }

    /// Runs an operation, waiting for other clients' leases and truncates.
    async fn submit(&self, operation: Operation) -> Result<Vec<Attr>> {
        loop {
            match self.session.queue_with_reply(operation.clone(), Urgency::Now).await {
                Err(CallError::Namespace(FsError::Busy(ino))) => {
                    self.wait_while_busy(ino).await?;
                }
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

    /// Asks the leader, waiting for other clients' leases. Also tells when it was asked.
    async fn query<C, T>(&self, call: &C, hold: Duration) -> Result<(T, Instant)>
    where
        C: Call<Reply = FsResult<T>>,
    {
        loop {
            let requested_at = Instant::now();
            log::debug!("{}asking the leader: {call:?}", Calls::current());
            match self.cluster.call_leader_held(call, hold).await {
                Ok(Err(FsError::Busy(_))) => {}
                Err(Error::SessionExpired) => self.session.probe().await?,
                reply => return Ok((reply??, requested_at)),
            }
        }
    }

    /// Waits until the leader has this client's queued changes to the inode.
    async fn wait_for_queued(&self, ino: Ino) {
        if self.table.lock().has_queued(ino) {
            self.session.drain().await;
        }
    }

    /// Until a publish of ours is answered, another client's change can pass for it.
    async fn wait_for_own_data_change(&self, ino: Ino) {
        if self.table.lock().data_changes_in_flight.contains(&ino) {
            self.session.drain().await;
        }
    }

    /// As [`Self::wait_for_queued`], and reports a queued change that the leader has refused.
    async fn sync_metadata(&self, ino: Ino) -> Result<()> {
        self.wait_for_queued(ino).await;
        self.table.lock().inode(ino)?.deferred_error.take().map_or(Ok(()), Err)
    }

    pub(crate) async fn refresh(&self, ino: Ino) -> Result<()> {
        self.wait_for_queued(ino).await;
        let (attr, requested_at) =
            self.query(&GetAttr { session: self.session.id, ino }, Duration::ZERO).await?;
        self.table.lock().merge_attr(&attr, requested_at);
        Ok(())
    }

    pub(crate) async fn await_inode(&self, ino: Ino, reason: WaitReason) -> Result<Attr> {
        let call = AwaitInode { session: self.session.id, ino, obstacle: reason };
        let (attr, requested_at) = self.query(&call, LONG_POLL_LIMIT).await?;
        self.table.lock().merge_attr(&attr, requested_at);
        Ok(attr)
    }

    pub(crate) async fn extents(&self, call: GetExtents) -> Result<Extents> {
        self.wait_for_queued(call.ino).await;
        let (extents, requested_at) = self.query(&call, Duration::ZERO).await?;
        self.table.lock().merge_attr(&extents.attr, requested_at);
        Ok(extents)
    }

    /// Whether no other client can know of the inode yet: it was created under a lease that
    /// still holds.
    pub(crate) fn is_private(&self, ino: Ino) -> bool {
        self.private_file(ino).is_some()
    }

    pub(crate) fn private_file(&self, ino: Ino) -> Option<PrivateFile> {
        self.session.is_valid().then(|| self.table.lock().private_file(ino)).flatten()
    }

    pub(crate) fn mark_pages_stale(&self, ino: Ino) {
        self.table.lock().mark_pages_stale(ino);
    }

    pub fn forget(&self, ino: Ino, lookups: u64) {
        self.table.lock().forget(ino, lookups);
    }
}
