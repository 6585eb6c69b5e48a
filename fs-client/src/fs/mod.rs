//! The filesystem as one mount sees it. Nothing here knows of FUSE.
//!
//! Any call's future may be dropped at any wait, when its time is up or its caller is killed.

mod access_times;
mod attributes;
mod create;
mod describe;
mod holes;
mod io;
pub mod listing;
mod names;
mod opening;
mod privileges;
mod settings;
pub mod space;
#[cfg(test)]
mod tests;
mod write;
mod xattrs;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::future::join_all;
use ringfs_common::cluster::ids::Ino;
use ringfs_common::cluster::placement::Class;
use ringfs_common::net::client::ClusterClient;
use ringfs_common::util::clock::Clock;
use ringfs_common::wire::inode::Name;
use ringfs_common::wire::namespace::Operation;
use tokio::time::{sleep, timeout};

pub use self::create::CreateParams;
use self::listing::Listings;
pub use self::opening::{OpenParams, OpenedFile};
use self::settings::Settings;
use self::space::Capacity;
pub use self::write::{Write, WriteKind};
use crate::cache::KernelCache;
use crate::error::{CallError, Result};
use crate::file::FileContext;
use crate::metadata::{CLEANUP_PERIOD, Metadata};
use crate::open::{DropBehind, Handles, OpenFiles};
use crate::options::Options;

const DISCONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// A directory, and a name in it.
type Place = (Ino, Name);

/// The process or thread that made a call.
#[derive(Clone, Copy, Debug)]
pub struct Caller {
    /// 0 for one outside this client's pid namespace.
    pub pid: u32,
    pub uid: u32,
    pub gid: u32,
}

/// Turns each call into work for its parts, and has little state beside theirs.
pub struct Filesystem {
    metadata: Arc<Metadata>,
    data: Arc<FileContext>,
    open_files: Arc<OpenFiles>,
    handles: Handles,
    drop_behind: Option<DropBehind>,
    pub listings: Listings,
    pub capacity: Capacity,
    pub settings: Settings,
    /// No call succeeds any more.
    is_stopping: AtomicBool,
    /// How long a call waits for the servers before it gives EIO.
    pub timeout: Duration,
    /// The mirror depth or reliability of new files, where their directory does not set one.
    class: Class,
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
        let metadata = Metadata::connect(cluster, options, kernel, clock).await?;
        let data = FileContext::new(metadata.clone(), options);
        let fs = Arc::new(Self {
            open_files: OpenFiles::new(metadata.clone(), data.clone()),
            handles: Handles::default(),
            drop_behind: options.drops_behind.then(|| DropBehind::new(metadata.kernel.clone())),
            listings: Listings::new(metadata.clone()),
            capacity: Capacity::new(metadata.clone(), class),
            settings: Settings::new(options),
            is_stopping: AtomicBool::new(false),
            metadata,
            data,
            timeout: options.timeout,
            class,
        });
        tokio::spawn(fs.clone().clean_up());
        fs.capacity.usage().await?;
        Ok(fs)
    }

    /// Before and after each call. What a call has done by then, [`Self::disconnect`] will send.
    pub fn check_serving(&self) -> Result<()> {
        if self.is_stopping.load(Ordering::SeqCst) { Err(CallError::Stopping) } else { Ok(()) }
    }

    /// How many bytes of writes can be under way at once.
    pub fn write_window(&self) -> usize {
        self.data.write_window()
    }

    /// For a stop while programs still have files mapped.
    pub async fn collect_stores(&self) -> Result<()> {
        let files = self.open_files.all();
        let all = join_all(files.iter().map(|file| file.collect_stores(0..u64::MAX)));
        timeout(self.timeout, all).await.map(drop).map_err(|_| CallError::TimedOut)
    }

    async fn send_all(&self) {
        join_all(self.data.dirty_files().iter().map(|file| file.flush_now())).await;
        self.metadata.session.queue.drain_promised().await;
    }

    fn check_losses(&self) -> Result<()> {
        // In this order, as a file's close hands its loss to the cache.
        let open = self.open_files.unreported_loss();
        open.or_else(|| self.metadata.cache().unreported_loss()).map_or(Ok(()), Err)
    }

    /// Sends every change so far. Fails for a loss that no program has been told of.
    pub async fn sync_all(&self) -> Result<()> {
        self.send_all().await;
        self.check_losses()
    }

    /// As [`Self::sync_all`], and ends the session. Fails with `TimedOut` for changes that the
    /// servers do not take in time.
    pub async fn disconnect(&self) -> Result<()> {
        self.is_stopping.store(true, Ordering::SeqCst);
        timeout(self.timeout, self.send_all()).await.map_err(|_| CallError::TimedOut)?;
        self.metadata.session.end();
        // It only spares other clients the wait for this session to expire.
        let _ = timeout(DISCONNECT_TIMEOUT, self.metadata.submit(Operation::Disconnect)).await;
        self.check_losses()
    }

    pub fn forget(&self, ino: Ino, lookups: u64) {
        self.metadata.cache().forget(ino, lookups);
    }

    async fn clean_up(self: Arc<Self>) {
        loop {
            sleep(CLEANUP_PERIOD).await;
            self.handles.clean_up();
            self.data.clean_up();
        }
    }
}
