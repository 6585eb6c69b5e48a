//! A mount that loses its power with the servers, in the middle of its writes.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::JoinHandle;

use ringfs_harness::*;

const PAGE: usize = 4096;
const PAGES: usize = 160;
const ROUNDS_PER_SYNC: u64 = 3;

pub struct DyingClient {
    mount: Mount,
    name: PathBuf,
    /// The last round that a sync has covered.
    synced: Arc<AtomicU64>,
    writer: JoinHandle<()>,
}

fn page(round: u64) -> Vec<u8> {
    round.to_le_bytes().repeat(PAGE / 8)
}

impl DyingClient {
    /// It overwrites one file again and again, and returns after the first sync.
    pub fn start(cluster: &Cluster) -> Self {
        let (mount, synced) = (cluster.mount(2), Arc::new(AtomicU64::new(0)));
        let name = PathBuf::from(format!("file-of-{}", mount.name));
        let (path, progress) = (mount.join(&name), synced.clone());
        let write = move || -> std::io::Result<()> {
            let file = File::create(path)?;
            for round in 1.. {
                file.write_all_at(&page(round).repeat(PAGES), 0)?;
                if round % ROUNDS_PER_SYNC == 0 {
                    file.sync_all()?;
                    progress.store(round, Ordering::Relaxed);
                }
            }
            Ok(())
        };
        let writer = std::thread::spawn(move || {
            // A program that the test starts would inherit the file.
            nix::sched::unshare(nix::sched::CloneFlags::CLONE_FILES).unwrap();
            write().expect_err("only the power cut ends it");
        });
        wait_until("it has synced", || synced.load(Ordering::Relaxed) > 0);
        Self { mount, name, synced, writer }
    }

    pub fn kill(&self) {
        assert!(!self.writer.is_finished(), "a write failed before the power did");
        self.mount.signal(Signal::SIGKILL);
    }

    /// Each page is whole, and from the last synced round or a later one.
    pub fn check(self, mount: &Path) {
        self.writer.join().unwrap();
        let (synced, bytes) =
            (self.synced.load(Ordering::Relaxed), fs::read(mount.join(self.name)).unwrap());
        assert_eq!(bytes.len(), PAGES * PAGE);
        for found in bytes.chunks(PAGE) {
            assert!((synced..=synced + ROUNDS_PER_SYNC).any(|round| found == page(round)));
        }
    }
}
