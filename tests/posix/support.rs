//! Two mounts of one cluster, and the calls that the standard library lacks.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Barrier, LazyLock};

use nix::errno::Errno;
use nix::sched::{CloneFlags, unshare};
use ringfs_harness::{Cluster, Mount, succeed, wait_until};

/// Also the size of a block.
pub const MIB: usize = 1 << 20;
pub const PAGE: usize = 4096;

pub struct Clients {
    pub a: Mount,
    pub b: Mount,
    pub cluster: Cluster,
}

impl Clients {
    /// For a test that harms the cluster or a mount.
    pub fn start(options: &str) -> Self {
        keep_descriptors_private();
        Self::launch(options)
    }

    fn launch(options: &str) -> Self {
        let cluster = Cluster::start(3);
        let [a, b] = [(); 2].map(|()| cluster.mount_with(&["-o", options]));
        Self { a, b, cluster }
    }
}

/// The sandbox clears it away when the process ends.
pub static SHARED: LazyLock<Clients> = LazyLock::new(|| Clients::launch("suid,dev"));

/// Else each program that another test starts would inherit this test's files and close them,
/// which flushes their writes, takes their errors, and waits for a frozen mount.
fn keep_descriptors_private() {
    // Its descriptors must outlast this thread.
    LazyLock::force(&SHARED);
    unshare(CloneFlags::CLONE_FILES).unwrap();
}

/// A new directory of the shared cluster, as each of its two mounts shows it.
pub fn two_views() -> (PathBuf, PathBuf) {
    static MADE: AtomicUsize = AtomicUsize::new(0);
    keep_descriptors_private();
    let name = format!("test{}", MADE.fetch_add(1, Ordering::Relaxed));
    fs::create_dir(SHARED.a.join(&name)).unwrap();
    (SHARED.a.join(&name), SHARED.b.join(&name))
}

/// For reading and writing. It makes the file if need be.
#[track_caller]
pub fn open(path: impl AsRef<Path>) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

/// Reads to the end, without opening the file again.
#[track_caller]
pub fn contents(file: &File) -> Vec<u8> {
    let (mut all, mut piece) = (Vec::new(), vec![0; MIB]);
    loop {
        match file.read_at(&mut piece, all.len() as u64).unwrap() {
            0 => return all,
            len => all.extend(&piece[..len]),
        }
    }
}

/// Names the first difference, where `assert_eq` would print megabytes.
#[track_caller]
pub fn assert_holds(path: impl AsRef<Path>, expected: &[u8]) {
    let found = fs::read(path).unwrap();
    assert_eq!(found.len(), expected.len(), "the size");
    if found != expected {
        let offset = found.iter().zip(expected).position(|(found, expected)| found != expected);
        panic!("the bytes differ at {offset:?}");
    }
}

#[track_caller]
pub fn names(directory: &Path) -> Vec<OsString> {
    let mut names: Vec<_> = directory.read_dir().unwrap().map(|e| e.unwrap().file_name()).collect();
    names.sort();
    names
}

pub fn disk_usage(path: &Path) -> usize {
    File::open(path).unwrap().metadata().unwrap().blocks() as usize * 512
}

pub fn errno<T>(result: io::Result<T>) -> Result<(), Errno> {
    result.map(drop).map_err(|error| Errno::from_raw(error.raw_os_error().unwrap()))
}

/// Runs a script that must succeed, and returns what it printed.
#[track_caller]
pub fn shell(directory: &Path, script: &str) -> String {
    succeed(Command::new("bash").args(["-euo", "pipefail", "-c", script]).current_dir(directory))
}

/// Starts both at the same moment.
pub fn race<A: Send, B>(first: impl FnOnce() -> A + Send, second: impl FnOnce() -> B) -> (A, B) {
    let start = Barrier::new(2);
    std::thread::scope(|scope| {
        let first = scope.spawn(|| (start.wait(), first()).1);
        start.wait();
        let second = second();
        (first.join().unwrap(), second)
    })
}

/// Waits until `/proc/PID/FILE` starts with `call`.
pub fn wait_for_call(child: &Child, file: &str, call: &str) {
    let path = format!("/proc/{}/{file}", child.id());
    wait_until("the program waits", || fs::read_to_string(&path).unwrap().starts_with(call));
}

pub fn end_of(mut child: Child) -> ExitStatus {
    wait_until("the program has ended", || child.try_wait().unwrap().is_some());
    child.wait().unwrap()
}
