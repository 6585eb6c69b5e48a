//! Mounts and unmounts.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fuser::{Config, MountOption, Session, SessionACL};
use nix::mount::MsFlags;
use ringfs_common::cluster::placement::Class;
use ringfs_common::net::client::ClusterClient;
use ringfs_common::util::clock::BootClock;
use tokio::sync::oneshot;

use super::calls::FuseHandler;
use super::invalidate::KernelInvalidator;
use super::mount_point::{MountPoint, top_mount};
use crate::control::{self, Unmount};
use crate::error::CallError;
use crate::fs::Filesystem;
use crate::options::{AccessTimes, Options};

/// One request of the largest size, which is also a block. The kernel's own figure is 128.
const READ_AHEAD_KIB: u32 = 1024;

#[derive(Debug, thiserror::Error)]
pub enum MountError {
    #[error("mount point {0:?} does not exist: make it with mkdir")]
    Missing(PathBuf),
    #[error("mount point {0:?} is not a directory: give an empty directory")]
    NotDirectory(PathBuf),
    #[error(
        "mount point {0:?} is busy, as something is mounted there: unmount that, or give another"
    )]
    Busy(PathBuf),
    #[error(
        "mount point {0:?} is busy with a mount whose process has died: run `fusermount3 -uz` on it"
    )]
    Dead(PathBuf),
    #[error(
        "cannot mount on {path:?}: {cause}; check that fuse3 is installed and that you own the directory"
    )]
    Kernel { path: PathBuf, cause: io::Error },
    /// The session could not be started, or ended with a loss.
    #[error("{0}")]
    Session(String),
    #[error(
        "the servers did not take the last changes within {0:?}: what was not synced may be lost"
    )]
    Unsent(Duration),
}

/// The absolute path, if something can be mounted there.
pub fn check_mount_point(path: &Path) -> Result<PathBuf, MountError> {
    let explain = |cause: io::Error| match cause.kind() {
        io::ErrorKind::NotFound => MountError::Missing(path.into()),
        io::ErrorKind::NotConnected => MountError::Dead(path.into()),
        _ => MountError::Kernel { path: path.into(), cause },
    };
    let absolute = path.canonicalize().map_err(explain)?;
    let metadata = absolute.metadata().map_err(explain)?;
    if !metadata.is_dir() {
        return Err(MountError::NotDirectory(path.into()));
    }
    // An automounter's own mount is there to be mounted over.
    if top_mount(&absolute).is_some_and(|(_, kind)| kind != "autofs") {
        absolute.read_dir().map_err(explain)?;
        return Err(MountError::Busy(path.into()));
    }
    Ok(absolute)
}

pub struct Mount {
    fs: Arc<Filesystem>,
    path: PathBuf,
    ended: oneshot::Receiver<io::Result<()>>,
}

impl Mount {
    /// Returns once the mount is usable. It waits for the cluster without limit.
    pub async fn new(
        cluster: Arc<ClusterClient>,
        class: Class,
        options: &Options,
        source: &Path,
        path: PathBuf,
    ) -> Result<Self, MountError> {
        let invalidator = KernelInvalidator::new();
        let fs =
            Filesystem::connect(cluster, class, options, invalidator.clone(), Arc::new(BootClock))
                .await;
        let fs =
            fs.map_err(|error| MountError::Session(format!("cannot start a session: {error}")))?;
        let calls = FuseHandler { fs: fs.clone(), runtime: tokio::runtime::Handle::current() };
        let (report, ended) = oneshot::channel();
        let mounted = Session::new(calls, &path, &config(options, source)).and_then(|session| {
            invalidator.start(session.notifier())?;
            std::thread::Builder::new()
                .name("ringfs-fuse".into())
                .spawn(|| report.send(session.run()))
        });
        if let Err(cause) = mounted {
            let _ = fs.disconnect().await;
            return Err(MountError::Kernel { path, cause });
        }
        let shown = MsFlags::MS_STRICTATIME | MsFlags::MS_NODIRATIME | MsFlags::MS_LAZYTIME;
        if options.kernel_flags().intersects(shown) {
            // The library cannot set these. They only show in the mount table, and only root may.
            let _ = control::set_kernel_flags(&path, options.kernel_flags());
        }
        if let Some((device, _)) = top_mount(&path) {
            // Only root may. For others, reads arrive in smaller requests.
            let _ = std::fs::write(
                format!("/sys/class/bdi/{device}/read_ahead_kb"),
                READ_AHEAD_KIB.to_string(),
            );
            invalidator.mount_point.get_or_init(|| MountPoint { path: path.clone(), device });
        }
        Ok(Self { fs, path, ended })
    }

    /// Serves until it is unmounted or `stop` resolves, and then sends what is left.
    pub async fn serve(mut self, stop: impl Future<Output = ()>) -> Result<(), MountError> {
        let collected = tokio::select! {
            _ = &mut self.ended => Ok(()),
            () = stop => {
                let path = self.path.clone();
                let detach = move || control::detach(&path, Unmount::Lazy);
                let _ = tokio::task::spawn_blocking(detach).await;
                self.fs.collect_stores().await
            }
        };
        self.fs.disconnect().await.and(collected).map_err(|error| match error {
            CallError::TimedOut => MountError::Unsent(self.fs.timeout),
            _ => MountError::Session(format!("changes that were not synced are lost: {error}")),
        })
    }
}

/// `mount -a` knows a mount by its source, so that is the configuration file, as in fstab.
fn config(options: &Options, source: &Path) -> Config {
    // It travels in a list of options.
    let source = source.to_str().filter(|source| !source.contains([',', '\\'])).unwrap_or("ringfs");
    let flags = options.flags;
    let chosen = [
        (flags.read_only, MountOption::RO),
        (flags.suid, MountOption::Suid),
        (flags.dev, MountOption::Dev),
        (flags.no_exec, MountOption::NoExec),
        (options.access_times() == AccessTimes::Never, MountOption::NoAtime),
        (flags.sync, MountOption::Sync),
        (flags.dir_sync, MountOption::DirSync),
        (true, MountOption::DefaultPermissions),
        (true, MountOption::FSName(source.into())),
        // The library leaves its own subtype option out when root mounts.
        (true, MountOption::CUSTOM("subtype=ringfs".into())),
    ];
    let mut config = Config::default();
    config.mount_options =
        chosen.into_iter().filter(|(is_on, _)| *is_on).map(|(_, option)| option).collect();
    config.acl = if options.allows_others() { SessionACL::All } else { SessionACL::Owner };
    // These threads take each call as far as it goes without waiting.
    config.n_threads =
        Some(std::thread::available_parallelism().map_or(2, usize::from).clamp(2, 8));
    config
}
