//! The filesystem as one mount sees it. Nothing here knows of FUSE.
//!
//! Any call's future may be dropped at any wait, when its time is up or its caller is killed.

mod attributes;
mod create;
mod describe;
mod io;
pub mod listing;
mod names;
mod opening;
pub mod space;
#[cfg(test)]
mod tests;
mod xattrs;

use std::sync::Arc;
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
pub use self::io::Write;
use self::listing::Listings;
pub use self::opening::{OpenParams, OpenedFile};
use self::space::Capacity;
use crate::cache::KernelCache;
use crate::error::{CallError, Result};
use crate::file::FileContext;
use crate::metadata::{CLEANUP_PERIOD, Metadata};
use crate::open::{Handles, OpenFiles};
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

/// Turns each call into work for its parts, and has no state beside theirs.
pub struct Filesystem {
    metadata: Arc<Metadata>,
    data: Arc<FileContext>,
    open_files: Arc<OpenFiles>,
    handles: Handles,
    pub listings: Listings,
    pub capacity: Capacity,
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
            listings: Listings::new(metadata.clone()),
            capacity: Capacity::new(metadata.clone(), class),
            metadata,
            data,
            timeout: options.timeout,
            class,
        });
        tokio::spawn(fs.clone().clean_up());
        fs.capacity.usage().await?;
        Ok(fs)
    }

    /// Sends all that is left, and ends the session. Fails for a loss that no sync has reported, and
    /// with `TimedOut` for changes that the servers do not take in time.
    pub async fn disconnect(&self) -> Result<()> {
        let session = &self.metadata.session;
        let send_changes = async {
            join_all(self.data.dirty_files().iter().map(|file| file.flush_now())).await;
            session.queue.drain_promised().await;
        };
        timeout(self.timeout, send_changes).await.map_err(|_| CallError::TimedOut)?;
        session.end();
        // It only spares other clients the wait for this session to expire.
        let _ = timeout(DISCONNECT_TIMEOUT, self.metadata.submit(Operation::Disconnect)).await;
        self.metadata.cache().unreported_loss().map_or(Ok(()), Err)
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
