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
use ringfs_common::clock::Clock;
use ringfs_common::ids::Ino;
use ringfs_common::link::Link;
use ringfs_common::placement::Class;
use ringfs_common::rpc::Call;
use ringfs_common::wire::Error;
use ringfs_common::wire::inode::{Attr, Name};
use ringfs_common::wire::namespace::{
    AwaitInode, Extents, FsError, FsResult, GetAttr, GetExtents, HOLD, Obstacle, Operation,
};
use tokio::sync::oneshot;
use tokio::time::Instant;

pub use self::create::Making;
pub use self::io::Write;
pub use self::lookup::Reach;
use self::pipeline::Haste;
use self::session::Session;
pub use self::table::Cached;
use self::table::{PrivateFile, Table};
use crate::fault::{Fault, Result};
use crate::file::{Buffers, File};
use crate::options::Options;
use crate::routing::Router;

const FAREWELL_LIMIT: Duration = Duration::from_secs(2);

/// The process or thread that made a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Caller {
    pub pid: u32,
    pub uid: u32,
    pub gid: u32,
}

/// The caches above the filesystem. No method may block, for the table may be locked.
pub trait Kernel: Send + Sync {
    fn forget_attributes(&self, ino: Ino);

    /// The receiver hears when the pages are gone.
    fn forget_pages(&self, ino: Ino) -> oneshot::Receiver<()>;

    fn forget_name(&self, parent: Ino, name: &Name);

    /// The receiver hears when no name is left to forget.
    fn names_forgotten(&self) -> oneshot::Receiver<()>;

    /// `false` if it cannot be told.
    fn is_renaming(&self, pid: u32) -> bool;
}

pub struct Filesystem {
    pub(crate) link: Arc<Link>,
    pub(crate) router: Arc<Router>,
    pub(crate) session: Session,
    pub(crate) buffers: Buffers,
    pub(crate) timeout: Duration,
    pub(crate) is_read_only: bool,
    class: Class,
    /// Every change to a directory must reach the leader before its call returns.
    is_dir_sync: bool,
    kernel: Arc<dyn Kernel>,
    table: Mutex<Table>,
    handles: handles::Handles,
    space: Mutex<Option<(Instant, space::Usage)>>,
}

impl Filesystem {
    /// Starts a session. It waits for the cluster without limit.
    pub async fn connect(
        link: Arc<Link>,
        class: Class,
        options: &Options,
        kernel: Arc<dyn Kernel>,
        clock: Arc<dyn Clock>,
    ) -> Result<Arc<Self>> {
        let fs = Arc::new(Self {
            router: Router::new(link.clone()),
            link,
            session: Session::new(clock),
            buffers: Buffers::new(options.memory),
            timeout: options.timeout,
            is_read_only: options.flags.read_only,
            class,
            is_dir_sync: options.flags.dir_sync || options.flags.sync,
            table: Mutex::new(Table::new(kernel.clone(), options.memory)),
            kernel,
            handles: handles::Handles::default(),
            space: Mutex::default(),
        });
        tokio::spawn(fs.clone().keep_submitting());
        fs.submit(Operation::Connect).await?;
        tokio::spawn(fs.clone().keep_renewing());
        tokio::spawn(fs.clone().keep_tidy());
        fs.session.trusted().await;
        fs.refresh(Ino::ROOT).await?;
        fs.usage().await?;
        Ok(fs)
    }

    /// Sends all that is left, and ends the session. Fails for a loss that no sync has reported.
    pub async fn disconnect(&self) -> Result<()> {
        for file in self.open_files() {
            file.flush_now().await;
        }
        self.session.drain().await;
        self.session.end();
        // It only spares other clients the wait for this session to expire.
        let _ = tokio::time::timeout(FAREWELL_LIMIT, self.submit(Operation::Disconnect)).await;
        self.table.lock().unreported_refusal().map_or(Ok(()), Err)
    }

    pub(crate) fn open_files(&self) -> Vec<Arc<File>> {
        self.table.lock().files().cloned().collect()
    }

    /// Runs an operation, waiting out other clients' leases and truncates.
    async fn submit(&self, operation: Operation) -> Result<Vec<Attr>> {
        loop {
            match self.session.send(operation.clone(), Haste::Now).await {
                Err(Fault::Namespace(FsError::Busy(ino))) => {
                    self.await_obstacle(ino).await?;
                }
                result => return result,
            }
        }
    }

    async fn await_obstacle(&self, ino: Ino) -> Result<()> {
        match self.await_inode(ino, Obstacle::Busy).await {
            // What stood in the way is gone altogether.
            Err(Fault::Namespace(FsError::Stale)) => Ok(()),
            result => result.map(drop),
        }
    }

    /// Asks the leader, waiting out other clients' leases. Also tells when it was asked.
    async fn query<C, T>(&self, call: &C, hold: Duration) -> Result<(T, Instant)>
    where
        C: Call<Reply = FsResult<T>>,
    {
        loop {
            let asked = Instant::now();
            match self.link.call_leader_held(call, hold).await {
                Ok(Err(FsError::Busy(_))) => {}
                Err(Error::SessionExpired) => self.session.probe().await?,
                reply => return Ok((reply??, asked)),
            }
        }
    }

    /// Waits until the leader has this client's queued changes to the inode.
    async fn settle(&self, ino: Ino) {
        if self.table.lock().has_queued(ino) {
            self.session.drain().await;
        }
    }

    /// Until a publish of ours is answered, another client's change can pass for it.
    async fn settle_data(&self, ino: Ino) {
        if self.table.lock().changing_data.contains(&ino) {
            self.session.drain().await;
        }
    }

    /// As [`Self::settle`], and reports a queued change that the leader has refused.
    async fn confirm(&self, ino: Ino) -> Result<()> {
        self.settle(ino).await;
        self.table.lock().node(ino)?.refusal.take().map_or(Ok(()), Err)
    }

    pub(crate) async fn refresh(&self, ino: Ino) -> Result<()> {
        self.settle(ino).await;
        let (attr, asked) =
            self.query(&GetAttr { session: self.session.id, ino }, Duration::ZERO).await?;
        self.table.lock().absorb(&attr, asked);
        Ok(())
    }

    pub(crate) async fn await_inode(&self, ino: Ino, obstacle: Obstacle) -> Result<Attr> {
        let call = AwaitInode { session: self.session.id, ino, obstacle };
        let (attr, asked) = self.query(&call, HOLD).await?;
        self.table.lock().absorb(&attr, asked);
        Ok(attr)
    }

    pub(crate) async fn extents(&self, call: GetExtents) -> Result<Extents> {
        self.settle(call.ino).await;
        let (extents, asked) = self.query(&call, Duration::ZERO).await?;
        self.table.lock().absorb(&extents.attr, asked);
        Ok(extents)
    }

    /// Whether no other client can know of the inode yet.
    pub(crate) fn is_private(&self, ino: Ino) -> bool {
        self.private_file(ino).is_some()
    }

    pub(crate) fn private_file(&self, ino: Ino) -> Option<PrivateFile> {
        self.session.is_trusted().then(|| self.table.lock().private_file(ino)).flatten()
    }

    pub(crate) fn distrust_pages(&self, ino: Ino) {
        self.table.lock().distrust_pages(ino);
    }

    pub fn forget(&self, ino: Ino, lookups: u64) {
        self.table.lock().forget(ino, lookups);
    }
}
