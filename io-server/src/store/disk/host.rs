//! A real folder.

use std::fs::{self, File, OpenOptions};
use std::io::{self, IoSlice};
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::resource::{Resource, getrlimit};
use parking_lot::Mutex;
use ringfs_common::cluster::placement::scramble;
use ringfs_common::util::buffer::AlignedBuffer;
use tokio::sync::oneshot;

use super::quick::QuickReads;
use super::{Access, Disk, DiskFile, Piece, Usage, aio, every_write};
use crate::data_folder::lock_soon;
use crate::store::format::INDEX_FILE;

/// Drawn by the kernel at each boot, so it differs between clones of one image, which share their
/// machine id and filesystem UUIDs. Containers on one machine see the same.
const BOOT_ID: &str = "/proc/sys/kernel/random/boot_id";

pub struct HostDisk {
    path: PathBuf,
    folder: File,
    /// Has the index's files, if this folder does not.
    index: Option<Box<HostDisk>>,
}

impl HostDisk {
    pub fn new(path: &Path) -> io::Result<Self> {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        File::open(path.join(".."))?.sync_all()?;
        let folder = File::open(path)?;
        // A killed process may have left a rename unflushed.
        folder.sync_all()?;
        Ok(Self { path: path.to_owned(), folder, index: None })
    }

    pub fn with_index_on(self, index: Option<Self>) -> Self {
        Self { index: index.map(Box::new), ..self }
    }

    /// Until the last thread that uses this has ended. Those of a store that was just closed take a moment.
    pub fn lock(&self) -> io::Result<()> {
        match lock_soon(&self.folder) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                Err(io::Error::other("a request from before it failed has not ended"))
            }
            locked => locked,
        }
    }

    fn holder_of(&self, name: &str) -> &Self {
        self.index.as_deref().filter(|_| name.starts_with(INDEX_FILE)).unwrap_or(self)
    }

    fn path_of(&self, name: &str) -> PathBuf {
        self.holder_of(name).path.join(name)
    }
}

impl Disk for HostDisk {
    fn exists(&self, name: &str) -> io::Result<bool> {
        self.path_of(name).try_exists()
    }

    fn create(&self, name: &str) -> io::Result<()> {
        let mut options = OpenOptions::new();
        options.write(true).create(true).truncate(true).mode(0o600);
        options.open(self.path_of(name))?.sync_all()?;
        self.holder_of(name).folder.sync_all()
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path_of(from), self.path_of(to))?;
        self.holder_of(to).folder.sync_all()
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn DiskFile>> {
        let path = self.path_of(name);
        check_size_limit(&path)?;
        let open =
            |flags| OpenOptions::new().read(true).write(true).custom_flags(flags).open(&path);
        // Access times would make reads wait for the filesystem's journal. Only the owner may
        // turn them off.
        let open = |flags| open(flags | libc::O_NOATIME).or_else(|_| open(flags));
        if access == Access::Direct {
            match open(libc::O_DIRECT) {
                Ok(file) => {
                    let (contexts, quick) = (Some(Mutex::default()), OnceLock::new());
                    return Ok(Arc::new(HostFile { file, contexts, quick }));
                }
                Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                    log::info!("{path:?} allows no direct I/O; using the page cache");
                }
                Err(error) => return Err(error),
            }
        }
        Ok(Arc::new(HostFile { file: open(0)?, contexts: None, quick: None.into() }))
    }

    #[allow(clippy::useless_conversion, reason = "the fields are narrower on some targets")]
    fn usage(&self) -> io::Result<Usage> {
        let stats = nix::sys::statvfs::fstatvfs(&self.folder)?;
        let unit = u64::from(stats.fragment_size());
        Ok(Usage {
            total_bytes: u64::from(stats.blocks()).saturating_mul(unit),
            free_bytes: u64::from(stats.blocks_available()).saturating_mul(unit),
        })
    }

    fn volume(&self) -> io::Result<u64> {
        let boot = fs::read(BOOT_ID)
            .map_err(|error| io::Error::new(error.kind(), format!("{BOOT_ID}: {error}")))?;
        let device = scramble(self.folder.metadata()?.dev());
        Ok(boot.into_iter().fold(device, |hash, byte| scramble(hash ^ u64::from(byte))))
    }
}

/// The limit refuses even overwrites past it, which would pass for a disk that is full.
fn check_size_limit(path: &Path) -> io::Result<()> {
    let (bytes, (limit, _)) = (path.metadata()?.len(), getrlimit(Resource::RLIMIT_FSIZE)?);
    if bytes > limit {
        let why = format!("{path:?} has {bytes} bytes, and `ulimit -f` allows {limit}: raise that");
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, why));
    }
    Ok(())
}

struct HostFile {
    file: File,
    /// The idle ones. `None` for a buffered file, which gains nothing from them.
    contexts: Option<Mutex<Vec<aio::Context>>>,
    /// `None` for a buffered file, whose reads block, or where the system refuses them.
    quick: OnceLock<Option<QuickReads>>,
}

impl HostFile {
    /// Runs transfers side by side where that is possible. The caller finishes what is left.
    fn together(
        &self,
        count: usize,
        run: impl FnOnce(&mut aio::Context) -> aio::Outcomes,
    ) -> aio::Outcomes {
        if let Some(contexts) = self.contexts.as_ref().filter(|_| count > 1) {
            let idle = contexts.lock().pop();
            if let Some(mut context) = idle.or_else(|| aio::Context::new().ok()) {
                let outcomes = run(&mut context);
                contexts.lock().push(context);
                return outcomes;
            }
        }
        (0..count).map(|_| Ok(0)).collect()
    }

    /// Writes what is left after the first `done` bytes.
    fn finish_write(&self, offset: u64, mut slices: &mut [IoSlice], done: usize) -> io::Result<()> {
        let (mut offset, mut step) = (offset, done);
        loop {
            IoSlice::advance_slices(&mut slices, step);
            offset += step as u64;
            if slices.is_empty() {
                return Ok(());
            }
            step = match nix::sys::uio::pwritev(&self.file, slices, offset as libc::off_t) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => written,
                Err(nix::Error::EINTR) => 0,
                Err(error) => return Err(error.into()),
            };
        }
    }
}

fn join_neighbours<'a>(pieces: &[Piece<'a>]) -> Vec<(u64, Vec<IoSlice<'a>>)> {
    let mut writes: Vec<(u64, Vec<IoSlice>)> = Vec::new();
    let mut end = 0;
    for &(offset, bytes) in pieces {
        match writes.last_mut() {
            Some((_, slices)) if offset == end && slices.len() < libc::UIO_MAXIOV as usize => {
                slices.push(IoSlice::new(bytes));
            }
            _ => writes.push((offset, vec![IoSlice::new(bytes)])),
        }
        end = offset + bytes.len() as u64;
    }
    writes
}

impl DiskFile for HostFile {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }

    fn read_scattered(&self, parts: &mut [(u64, &mut [u8])]) -> io::Result<()> {
        let started = self.together(parts.len(), |context| context.read(self.file.as_fd(), parts));
        parts.iter_mut().zip(started).try_for_each(|((offset, buffer), done)| {
            done.and_then(|done| self.read(*offset + done as u64, &mut buffer[done..]))
        })
    }

    fn start_read(&self, offset: u64, len: usize) -> Option<oneshot::Receiver<AlignedBuffer>> {
        self.quick.get_or_init(|| QuickReads::new().ok()).as_ref()?.start(&self.file, offset, len)
    }

    fn write(&self, pieces: &[Piece]) -> io::Result<()> {
        let mut writes = join_neighbours(pieces);
        let started =
            self.together(writes.len(), |context| context.write(self.file.as_fd(), &writes));
        every_write(
            writes
                .iter_mut()
                .zip(started)
                .map(|((offset, slices), done)| self.finish_write(*offset, slices, done?)),
        )
    }

    fn flush(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn size(&self) -> io::Result<u64> {
        let metadata = self.file.metadata()?;
        if metadata.nlink() == 0 {
            return Err(io::Error::new(io::ErrorKind::NotFound, "it has been deleted"));
        }
        Ok(metadata.len())
    }

    fn resize(&self, bytes: u64) -> io::Result<()> {
        self.file.set_len(bytes)
    }

    fn punch(&self, bytes: Range<u64>) -> io::Result<()> {
        let mode = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        let (offset, length) =
            (bytes.start as libc::off_t, (bytes.end - bytes.start) as libc::off_t);
        loop {
            match fallocate(&self.file, mode, offset, length) {
                Err(nix::Error::EINTR) => {}
                outcome => return Ok(outcome?),
            }
        }
    }
}
